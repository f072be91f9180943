"""What a solver claims, and the check that turns a claim into a solution or into proof that there is none."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from time import perf_counter
from types import MappingProxyType

import numpy as np

from lmi.arrays import EPS, Array, frozen, symmetrised
from lmi.expressions import Expression, Variable
from lmi.problem import Problem

#: A dual ray counts as proof of infeasibility if it rules out every point within this norm.
RAY_RADIUS = 1e8
#: A non-strict inequality may be missed by this much, relative to its largest eigenvalue or to 1.
WEAK_TOLERANCE = 1e-8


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


@dataclass(frozen=True)
class Claim:
    """A solver's unchecked output: its last point, its dual matrices and its own word on them."""

    status: str
    point: Array | None = None
    duals: Mapping[str, Array] | None = None
    iterations: int = 0
    timing: Timing = field(default_factory=Timing)


@dataclass(frozen=True)
class Solution:
    """A checked point. ``solution[X]`` is the value of a variable or an expression, a float if it is 1×1.

    Attributes
    ----------
    objective : float
    margins : mapping of name to float
        The smallest eigenvalue of each inequality, recomputed from the problem.
    gap : float
        How far the objective may be above the optimum, from the dual point.
    margin_cost : float
        How much lower still the optimum could be without the margin.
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


@dataclass(frozen=True)
class Attempt:
    """One solver run after the check. `candidate` is its last point, a true solution only if `failure` is None."""

    candidate: Solution | None
    failure: str | None
    infeasible: bool
    timing: Timing


def check(problem: Problem, claim: Claim, solver: str) -> Attempt:
    """Judge a claim from the problem's own terms. The solver's status only ever appears in the message."""
    start = perf_counter()
    dual = _dual(problem, claim.duals)
    margins: dict[str, float] = {}
    failure: str | None = f"{solver} ended with {claim.status!r} and no usable point"
    point = frozen(claim.point) if claim.point is not None and np.isfinite(claim.point).all() else None
    if point is not None:
        failure = None
        for name, matrix in problem.inequalities.items():
            values = np.linalg.eigvalsh(matrix.evaluate(problem.split(point)))
            margins[name], size = float(values[0]), float(np.abs(values).max())
            least = 4 * matrix.order * EPS * size if name in problem.strict else -WEAK_TOLERANCE * max(size, 1)
            if not margins[name] > least:
                failure = f"{solver} ended with {claim.status!r}, but {name!r} has the eigenvalue {values[0]:.3g}"
    infeasible = failure is not None and dual is not None and _is_ray(problem, *dual)
    timing = claim.timing + Timing(check=perf_counter() - start)
    if point is None:
        return Attempt(None, failure, bool(infeasible), timing)
    cost, margin_cost = float(problem.cost @ point), 0.0
    if not problem.cost.any():
        gap = 0.0
    elif dual is None:
        gap = np.inf
    else:  # weak duality, with the dual residual priced at this point
        margin_cost = dual[2]
        gap = abs(cost - dual[1] - margin_cost) + float(np.abs(problem.cost - dual[0]) @ np.abs(point))
    objective = cost + float(problem.objective.constant[0, 0])
    entries = MappingProxyType(problem.split(point))
    candidate = Solution(
        objective, MappingProxyType(margins), gap, margin_cost, solver, claim.iterations, timing, entries
    )
    return Attempt(candidate, failure, bool(infeasible), timing)


def _dual(problem: Problem, duals: Mapping[str, Array] | None) -> tuple[Array, float, float] | None:
    """Return (g, b, extra) from the semidefinite part of the dual matrices.

    Every feasible y has g·y ≥ b, and every y that also keeps the margin has g·y ≥ b + extra.
    """
    if duals is None or not all(np.isfinite(Z).all() for Z in duals.values()):
        return None
    slope, bound, extra = np.zeros(problem.size), 0.0, 0.0
    for name, matrix in problem.inequalities.items():
        Z = symmetrised(duals[name])
        try:
            np.linalg.cholesky(Z)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(Z)
            Z = (vectors * np.maximum(values, 0)) @ vectors.T
        slope += 2 * problem.gradient(matrix.terms, Z)
        bound -= float(np.vdot(matrix.constant, Z))
        extra += problem.shift(name) * float(np.trace(Z))
    return slope, bound, extra


def _is_ray(problem: Problem, slope: Array, bound: float, extra: float) -> bool:
    """The margin may count against a problem only where its scale is free, so that any solution could keep it."""
    return bool(bound + extra * problem.homogeneous > RAY_RADIUS * np.linalg.norm(slope))
