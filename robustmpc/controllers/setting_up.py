"""The conditions under which a controller does its offline work."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lmi.deadline import Deadline
from lmi.solvers.threads import one_thread


@contextmanager
def setting_up(seconds: float | None) -> Iterator[Deadline]:
    """One thread, no warnings from floats, whose results are checked anyway, and one time limit for all of it."""
    with one_thread(), np.errstate(all="ignore"), Deadline(seconds).enforced() as deadline:
        yield deadline
