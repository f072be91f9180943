"""What is known of one problem so far: its best checked point, and its best checked bound."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from math import fsum
from time import perf_counter
from typing import NamedTuple

import numpy as np

from lmi import evidence, interior
from lmi.arrays import EPS, Array
from lmi.deadline import Deadline
from lmi.problem import Problem
from lmi.solution import Claim, Timing
from lmi.solvers.balance import balanced_rows, entry_sizes
from lmi.solvers.refinement import Refinement

#: A point is returned only if its gap is below this share of the objective.
GAP_LIMIT = 1e-4
#: Another stage is tried while the gap is above this share.
GAP_TARGET = 1e-5
#: An optimum of 0 has no share. The gap must then have shrunk to this share of the objective's size in the data.
ZERO_GAP = 1e-9
#: Once there is a dual point with a qualification, so many more are tried for one with none.
FURTHER_REFINEMENTS = 12
#: A bound that needs no qualification is worth this share of itself.
_PREFERENCE = 1e-7


class Point(NamedTuple):
    objective: float
    values: Array
    solver: str
    iterations: int


class Bound(NamedTuple):
    """A number that the objective is never below. `factors` gives the L of each dual matrix L·L' behind it.

    `margin_cost` is what the problem's margin adds to it. If `qualified`, it holds with `evidence.QUALIFICATION`.
    """

    value: float = -np.inf
    factors: Callable[[], Sequence[Array]] | None = None
    margin_cost: float = 0.0
    qualified: bool = False

    @property
    def worth(self) -> float:
        return self.value + self.margin_cost - (_PREFERENCE * abs(self.value) if self.qualified else 0.0)


class Search:
    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem, self.deadline = problem, deadline
        self.best: Point | None = None
        self.bound = Bound()
        self.timing = Timing()
        #: Each claim so far with its solver, and why none has settled the problem.
        self.claims: list[tuple[Claim, str]] = []
        self.failures: list[str] = []
        self.tried_extended = False

    @contextmanager
    def checking(self) -> Iterator[None]:
        start = perf_counter()
        yield
        self.timing += Timing(check=perf_counter() - start)

    @cached_property
    def balanced_rows(self) -> list[Array]:
        start, rows = perf_counter(), balanced_rows(self.problem)
        self.timing += Timing(build=perf_counter() - start)
        return rows

    @cached_property
    def rows(self) -> list[Array]:
        """The size of each row of each inequality in the next solve."""
        return self.balanced_rows

    def rows_at(self, point: Array, rows: list[Array]) -> list[Array]:
        """Return the rows' sizes at a point. A row that has none there keeps its old one."""
        found = []
        for matrix, old in zip(self.problem.inequalities.values(), rows, strict=True):
            sizes = np.sqrt(np.diag(evidence.evaluate(self.problem, matrix, point, np.abs)))
            found.append(np.where((sizes > 0) & (sizes < 1e100), np.maximum(sizes, 1e-6 * old), old))
        return found

    @cached_property
    def units(self) -> Array:
        """The size at which each unknown moves the balanced inequalities by 1, or 1 if it does not move them."""
        effects = np.zeros(self.problem.size)
        for matrix, rows in zip(self.problem.inequalities.values(), self.balanced_rows, strict=True):
            halves = [term.with_factors(np.abs(term.left), np.abs(term.right)) for term in matrix.halves]
            effects += self.problem.gradient(halves, 1 / np.outer(rows, rows))
        return 1 / np.where(effects > 0, effects, 1.0)

    @cached_property
    def objective_size(self) -> float:
        """The least that any one unknown adds to the objective while it moves an inequality by its own size."""
        cost = np.abs(self.problem.cost) * self.units
        return float(cost[cost > 0].min()) if cost.any() else 0.0

    @cached_property
    def judge(self) -> evidence.Judge:
        return evidence.Judge(self.problem)

    @cached_property
    def _entry_sizes(self) -> dict[str, Array]:
        return entry_sizes(self.problem)

    def shifts(self, margin: float, *, everywhere: bool = False) -> list[float]:
        """Return each inequality's margin, relative to its rows. Where the scale is free, a strict one gets 1."""
        problem = self.problem
        strict = 1.0 if not problem.has_objective and problem.homogeneous else margin
        weak = margin if everywhere else 0.0
        return [strict if name in problem.strict else weak for name in problem.inequalities]

    def keep_point(self, values: Array, solver: str, iterations: int) -> None:
        """The point must have passed its check."""
        if self.problem.weights:
            objective = evidence.objective(self.problem, values)
        else:
            objective = fsum([self.problem.objective.constant[0, 0], *(self.problem.cost * values).tolist()])
        if self.best is None or objective < self.best.objective:
            self.best = Point(objective, values, solver, iterations)

    def keep_bound(self, bound: Bound) -> None:
        if bound.worth > self.bound.worth:
            self.bound = bound

    def take_point(self, claim: Claim, solver: str, *, lenient: bool = False) -> bool:
        """Keep the best of a claim's points that passes its check. If none does, note why."""
        failure = f"{solver} ended with {claim.status!r} and no point"
        lenient = lenient or claim.is_on_a_face
        for point in claim.points[::-1]:
            broken = evidence.failures(self.problem, point, lambda: self._entry_sizes, lenient=lenient)
            if not broken:
                self.keep_point(point, solver, claim.iterations)
                return True
            failure = f"{solver} ended with {claim.status!r}, at a point that breaks {broken[0]!r}"
        self.failures.append(failure)
        return False

    def take_inner_dual(self, factors: Sequence[Array]) -> None:
        """Take a dual point as it is. That proves a bound if it has room for its residual."""
        assert self.best is not None
        if interior.applies(self.problem):
            self.keep_bound(Bound(interior.lower_bound(self.problem, factors, self.best.values), lambda: factors))
        else:
            refinement = Refinement(self.problem, self.rows, self.deadline)
            self.take_exact_duals(islice(refinement.candidates(factors, self.problem.cost), 1))

    def take_refined_dual(self, factors: Sequence[Array]) -> None:
        """Refine a dual point until its equations are exact, or until it is seen to be of no use."""
        assert self.best is not None
        problem, useless = self.problem, -np.inf
        if not (problem.weights or problem.margin):
            value = float(problem.cost @ self.best.values)
            useless = value - 2 * max(GAP_LIMIT * abs(value), ZERO_GAP * self.objective_size)
        refinement = Refinement(problem, self.rows_at(self.best.values, self.balanced_rows), self.deadline, useless)
        self.take_exact_duals(refinement.candidates(factors, problem.cost))

    def take_exact_duals(self, candidates: Iterable[tuple[evidence.Dual, evidence.Balance]]) -> None:
        tries_left = FURTHER_REFINEMENTS
        for dual, balance in candidates:
            value, margin_cost, qualified = self.judge.lower_bound(dual, balance, self.units)
            bound = Bound(value, dual.rounded_factors, margin_cost, qualified)
            if bound.worth > self.bound.worth and not self._rounding_decides(dual):
                self.bound = bound
            if self.is_within(GAP_TARGET):
                tries_left -= 1
                if not (self.bound.qualified and tries_left):
                    return

    def _rounding_decides(self, dual: evidence.Dual) -> bool:
        """Return whether a change in the last digits of the data could move a bound by more than the gap's limit.

        Where the best objective is about 0, such a change may be all that keeps the unknowns from their natural sizes.
        """
        assert self.best is not None
        point, objective = self.best.values, self._size_of(self.best)
        if objective < GAP_LIMIT * self.objective_size:
            point, objective = point + np.where(self.problem.cost != 0, self.units, 0.0), self.objective_size
        return EPS * evidence.sensitivity(self.problem, dual, point) > GAP_LIMIT * objective

    def _size_of(self, point: Point) -> float:
        """A change of units shifts a log det, so its gap is measured against its weight."""
        return max([abs(float(self.problem.cost @ point.values)), *self.problem.weights.values()])

    @property
    def gap(self) -> float:
        assert self.best is not None
        if not self.problem.has_objective:
            return 0.0
        return abs(self.best.objective - self.bound.value - self.bound.margin_cost)

    def is_within(self, share: float) -> bool:
        if self.best is None or not (gap := self.gap) < np.inf:
            return False
        if gap <= share * self._size_of(self.best):
            return True
        optimum_may_be_zero = self.bound.value <= self.problem.objective.constant[0, 0] + gap * share
        return optimum_may_be_zero and gap <= ZERO_GAP * self.objective_size

    @property
    def has_relative_gap(self) -> bool:
        """Whether the gap is closed without taking the optimum for 0."""
        return self.best is not None and self.gap <= GAP_TARGET * self._size_of(self.best)

    @property
    def is_closed(self) -> bool:
        return self.is_within(GAP_TARGET) and not self.bound.qualified
