"""What a solver claims, and what a checked claim becomes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array, frozen
from lmi.expressions import Expression, Variable


@dataclass(frozen=True)
class Timing:
    """Seconds spent on one answer. `factor` is the part of `solve` spent in Cholesky factorisations, if known."""

    build: float = 0.0
    solve: float = 0.0
    check: float = 0.0
    factor: float = 0.0

    @property
    def total(self) -> float:
        """The seconds of building, solving and checking together."""
        return self.build + self.solve + self.check

    def __add__(self, other: "Timing") -> "Timing":
        return Timing(
            self.build + other.build, self.solve + other.solve, self.check + other.check, self.factor + other.factor
        )


class Claim(NamedTuple):
    """A solver's unchecked output, and its own word on it.

    `points` has the best last. `factors` has, for each inequality, the L of its dual matrix L·L'. `direction` is
    where the iterates were heading. `lasting` gives the factors without what seems to vanish at the optimum.
    """

    status: str
    points: Sequence[Array] = ()
    factors: Sequence[Array] | None = None
    iterations: int = 0
    timing: Timing = Timing()
    direction: Array | None = None
    lasting: Callable[[], Sequence[Array]] | None = None


@dataclass(frozen=True)
class Solution:
    """A checked point. ``solution[X]`` is the value of a variable or an expression, a float if it is 1×1.

    Attributes
    ----------
    objective : float
    margins : mapping of name to float
        The smallest eigenvalue of each inequality, recomputed from the problem.
    gap : float
        How far the objective may be above the optimum, from the checked dual point.
    margin_cost : float
        How much lower still the optimum could be without a `margin` that the problem gave.
    solver : str
        The solver that found the point.
    fallback : str or None
        Why the solver that was asked for is not the one that answered.
    iterations : int
    timing : Timing
    """

    objective: float
    margins: Mapping[str, float]
    gap: float
    margin_cost: float
    solver: str
    iterations: int
    timing: Timing
    entries: Mapping[Variable, Array] = field(repr=False)
    fallback: str | None = None

    def value(self, expression: Expression) -> Array:
        """Return the value of a variable or an expression as a matrix."""
        absent = {t.variable: np.zeros(t.variable.size) for t in expression.terms if t.variable not in self.entries}
        return frozen(expression.evaluate({**self.entries, **absent}))

    def __getitem__(self, expression: Expression) -> Array | float:
        matrix = self.value(expression)
        return float(matrix[0, 0]) if matrix.shape == (1, 1) else matrix
