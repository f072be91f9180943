"""What a solver claims, and what a checked claim becomes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from lmi.expressions import Expression, Variable
from lmi.formulas import Known, in_order
from lmi.parameters import compute_finite, parameters_of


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
    where the iterates were heading. `binding` gives the factors without what seems to vanish at the optimum.
    `is_on_a_face` says that some inequality is singular at every point.
    """

    status: str
    points: Sequence[Array] = ()
    factors: Sequence[Array] | None = None
    iterations: int = 0
    timing: Timing = Timing()
    direction: Array | None = None
    binding: Callable[[], Sequence[Array]] | None = None
    is_on_a_face: bool = False


class OnDemand(Mapping[Any, Any]):
    """A mapping that is computed at its first use, since most solves never need it. A position serves as a key too."""

    def __init__(self, compute: Callable[[], dict[str, Any]]) -> None:
        self._compute = compute

    @cached_property
    def _found(self) -> dict[str, Any]:
        return self._compute()

    def __getitem__(self, key: str | int) -> Any:
        if isinstance(key, Integral) and -len(self) <= key < len(self):
            return list(self._found.values())[key]
        return self._found[key]  # type: ignore[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def __repr__(self) -> str:
        return repr(self._found)

    def __reduce__(self) -> Any:
        return OnDemand, (partial(dict, self._found),)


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
    duals : mapping of name or position to matrix
        The multiplier of each constraint, a float if it is 1×1. Positions count the constraints of
        `positive_definite`, `positive_semidefinite`, `nonnegative` and `zero`, in this order.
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
    duals: Mapping[Any, Any] = field(default_factory=dict, repr=False)
    _parameters: Mapping[bytes, Array] = field(default_factory=dict, repr=False)

    def value(self, expression: Expression) -> Array:
        """Return the value of a variable or an expression as a matrix. A variable that is in no constraint is 0."""
        if isinstance(expression, Variable) and expression in self.entries:
            return frozen(expression.matrix(self.entries[expression]))
        by_token = {variable.token: entries for variable, entries in self.entries.items()}
        variables = {term.variable for term in expression.terms}
        values = {variable: by_token.get(variable.token, np.zeros(variable.size)) for variable in variables}
        formulas, known = in_order(expression.data()), Known()
        for parameter in parameters_of(formulas):
            if parameter.token not in self._parameters:
                raise InputError(f"parameter {parameter.name!r} is not in the problem, so it has no value")
            known[parameter.formula] = self._parameters[parameter.token]
        compute_finite(formulas, known)
        return frozen(expression.at(known).evaluate(values))

    def __getitem__(self, expression: Expression) -> Array | float:
        matrix = self.value(expression)
        return float(matrix[0, 0]) if matrix.shape == (1, 1) else matrix
