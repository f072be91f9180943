"""An incident on the line of a case."""

import os
from collections.abc import Mapping
from typing import Any

from lmi.errors import InputError
from robustmpc.cases.base import Case
from robustmpc.cases.loading import load_case
from robustmpc.cases.loop import LoopCase
from robustmpc.cases.open_line import OpenLineCase
from robustmpc.studies.incidents.dispatch import answer
from robustmpc.studies.incidents.report import Incident

#: What a revised timetable has no use for. Keys of the first kind are in most files, for the sake of other commands.
_NOT_PLANNED_WITH = (
    *("state", "steps", "seed", "gamma", "horizon", "tube_horizon", "uncertainty", "solver", "time_limit", "soft"),
    *("terminal_set", "terminal_cost", "terminal_gain", "first_difference", "stages_per_rate", "through_dynamics"),
)
_NOTED_IN_A_FILE = ("terminus_margin", "Q", "R", "rate_weight", "headway_weight", "free_move")


def line_of(case: Case | str | os.PathLike[str], job: str, changes: Any = None) -> LoopCase | OpenLineCase:
    loaded = case if isinstance(case, Case) else load_case(case, changes)
    if not isinstance(loaded, LoopCase | OpenLineCase):
        raise InputError(f"{job} needs a case with model 'loop' or 'open-line', found {loaded.model!r}")
    return loaded


def incident(case: Case | str | os.PathLike[str], delays: Mapping[Any, float]) -> Incident:
    """Find a revised timetable that brings late trains back on time, and prove that it can be kept.

    Parameters
    ----------
    case : Case, name or path
        A loop or an open line. Its limits apply, and its state does not: all other trains have kept time so far.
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
    >>> case = rm.load_case("loop-18x14", {"headway": 150})
    >>> print(rm.incident(case, {8: 60}).orders[0].station)
    12
    """
    line = line_of(case, "an incident")
    line.note_unused("an incident", _NOT_PLANNED_WITH, _NOTED_IN_A_FILE)
    return answer(line.service(), delays, has_headway=line.line.headway is not None)
