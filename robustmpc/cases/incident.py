"""An incident on the line of a case."""

import os
from collections.abc import Mapping
from typing import Any

from lmi.errors import InputError
from robustmpc.cases.base import Case
from robustmpc.cases.loading import load_case
from robustmpc.cases.loop import LoopCase
from robustmpc.cases.open_line import OpenLineCase
from robustmpc.studies.incidents.report import Incident


def incident(case: Case | str | os.PathLike[str], delays: Mapping[Any, float]) -> Incident:
    """Find the orders that bring late trains back to the timetable, and prove that they do.

    Parameters
    ----------
    case : Case, name or path
        A loop or an open line. Its limits apply, and its state does not. The horizon is chosen for you.
    delays : mapping
        The seconds by which each late train has just left a station. A key is the train's number, from 1 for the
        leading one, or the station's name.

    Returns
    -------
    Incident
        Where there is no plan, its verdict says so, and its `remedies` say what would give one.

    Examples
    --------
    >>> import robustmpc as rm
    >>> print(rm.incident("loop-18x14", {8: 60}).orders[0])
    hurry train 8 by 20 s, up to leaving station 12
    """
    loaded = case if isinstance(case, Case) else load_case(case)
    if not isinstance(loaded, LoopCase | OpenLineCase):
        raise InputError(f"an incident needs a case with model 'loop' or 'open-line', found {loaded.model!r}")
    return loaded.dispatch().answer(delays)
