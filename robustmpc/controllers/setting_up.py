"""The conditions under which a controller does its offline work, and says why that fails."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.systems.base import System
from robustmpc.systems.models import is_widened

_WIDENED = "This is for the polytope, which was widened beyond your plants; the widening may be the cause"


@contextmanager
def setting_up(seconds: float | None) -> Iterator[Deadline]:
    """One thread, no warnings from floats, whose results are checked anyway, and one time limit for all of it."""
    with one_thread(), np.errstate(all="ignore"), Deadline(seconds).enforced() as deadline:
        yield deadline


@contextmanager
def blaming_any_widening(system: System) -> Iterator[None]:
    """A design may fail for a vertex that was made up, so the error says that once."""
    try:
        yield
    except (InfeasibleError, SolverError) as error:
        if is_widened(system) and _WIDENED not in str(error) and "time limit" not in str(error):
            error.args = (f"{error}. {_WIDENED}",)
        raise
