"""One time limit for a call and all the solver runs within it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

from lmi.errors import SolverError


class Deadline:
    """The moment `seconds` from now, or never."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds
        self._end = None if seconds is None else perf_counter() + seconds

    @property
    def left(self) -> float | None:
        return None if self._end is None else max(self._end - perf_counter(), 0.0)

    @property
    def passed(self) -> bool:
        return self._end is not None and perf_counter() >= self._end

    def enforce(self) -> None:
        if self.passed:
            raise SolverError(f"the time limit of {self.seconds:g} s was reached")

    @contextmanager
    def enforced(self) -> Iterator["Deadline"]:
        """Make it the one `in_force`, which long arithmetic heeds. It suits work that has no partial result."""
        token = _IN_FORCE.set(self)
        try:
            yield self
        finally:
            _IN_FORCE.reset(token)


NEVER = Deadline()
_IN_FORCE = ContextVar("deadline", default=NEVER)


def in_force() -> Deadline:
    return _IN_FORCE.get()
