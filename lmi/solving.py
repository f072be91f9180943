"""Scale, solve and check a user's problem, in rounds, until there is evidence for one answer."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from time import perf_counter
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from lmi import evidence, interior
from lmi.arrays import Array, frozen
from lmi.deadline import Deadline
from lmi.errors import AccuracyWarning, InfeasibleError, InputError, SolverError, UnboundedError
from lmi.problem import Problem
from lmi.residuals import REACH
from lmi.solution import Claim, Solution, Timing
from lmi.solvers import Settings, can_fall_back, extended, run, solver_name
from lmi.solvers.balance import balanced_rows, entry_sizes
from lmi.solvers.path import Stop, follow
from lmi.solvers.refinement import Refinement
from lmi.solvers.rewriting import homogenised, on_the_equalities, without_empty_rows
from lmi.solvers.threads import one_thread

#: `solve` returns a point only if its gap is below this share of the objective.
GAP_LIMIT = 1e-4
#: Another round is tried while the gap is above this share.
_GAP_TARGET = 1e-5
#: An optimum of 0 has no share. The gap must then have shrunk to this share of the objective's size in the data.
ZERO_GAP = 1e-9
#: The margin in each round, relative to each row's size. The structured solver stays inside without one.
_MARGINS = {"structured": (0.0, 0.0, 1e-12), "other": (1e-8, 1e-8, 1e-6)}
_LIFTS = 5
_FURTHER_REFINEMENTS = 12  # how long to seek a dual point with no qualification, once there is one with


class _Point(NamedTuple):
    objective: float
    values: Array
    solver: str
    iterations: int


class _Search:
    """What is known of one problem so far: its best checked point, and its best checked bound."""

    def __init__(self, problem: Problem, deadline: Deadline, *, scaled: bool = False) -> None:
        self.problem, self.deadline, start = problem, deadline, perf_counter()
        self.rows = [np.ones(F.order) for F in problem.inequalities.values()] if scaled else balanced_rows(problem)
        self.timing = Timing(build=perf_counter() - start)
        self.aimed = bool(problem.cost.any() or problem.weights)
        self.best: _Point | None = None
        self.bound, self.margin_cost, self.qualified = -np.inf, 0.0, False
        self.claims: list[tuple[Claim, str]] = []
        self.failures: list[str] = []
        self._judge = evidence.Judge(problem)
        self._judged: set[int] = set()

    @cached_property
    def _data_sizes(self) -> dict[str, Array]:
        return entry_sizes(self.problem)

    def dash(self) -> bool:
        """Return whether a bold solve, or up to two more in the scaling of the last answer, settle the problem."""
        rows, stop = self.rows, Stop(cutoff=1e30, deadline=self.deadline)
        for turn in range(3):
            settings = Settings(rows, self._shifts(0.0), stop, precise=turn > 0, lifts=0 if turn else _LIFTS)
            claim, start = run(self.problem, "structured", settings), perf_counter()
            met_a_point = claim.direction is not None
            if not (met_a_point and claim.status in ("optimal", "settled", "stalled")):
                self.timing += claim.timing
                break
            passed = self._take_point(claim._replace(points=claim.points[-1:]), "structured") is None
            closed = passed and self._closes_quickly(claim, inside=turn == 0)
            self.timing += claim.timing + Timing(check=perf_counter() - start)
            if closed:
                return True
            if turn and not self.is_within(GAP_LIMIT):
                break
            rows = self._rows_at(claim.points[-1], rows)
        self.best, self.bound, self.qualified = None, -np.inf, False  # a point far out would mislead the rounds
        return False

    def rounds(self, solver: str) -> None:
        """Solve until the gap closes. Each round after the first takes its scaling from the last iterate."""
        rows = self.rows
        for turn, margin in enumerate(_MARGINS.get(solver, _MARGINS["other"])):
            if self.deadline.passed:
                self.failures.append("the time limit was reached")
                return
            stop = Stop(cutoff=1e30, deadline=self.deadline)
            claim = run(self.problem, solver, Settings(rows, self._shifts(margin, turn > 0), stop, precise=turn > 0))
            start = perf_counter()
            self.claims.append((claim, solver))
            self._take(claim, solver)
            if self.best is None and turn == 0:
                self._refute(claim, solver)
            self.timing += claim.timing + Timing(check=perf_counter() - start)
            if self.is_within(_GAP_TARGET):
                return
            if self.best is not None and self.aimed:
                self.failures.append(
                    f"{solver} reached {self.best.objective:.6g} but did not show it to be the minimum"
                )
                self._require_bounded(claim)
            if turn == 0 and solver == "structured" and claim.iterations:
                self._extend_precision()
                if self.is_within(_GAP_TARGET):
                    return
            if claim.points and np.isfinite(claim.points[-1]).all():
                rows = self._rows_at(claim.points[-1], rows)

    def _shifts(self, margin: float, everywhere: bool = False) -> list[float]:
        """Where the scale is free, any solution has a multiple with a margin of 1."""
        problem = self.problem
        strict = 1.0 if problem.homogeneous and not self.aimed else margin
        return [strict if name in problem.strict else margin * everywhere for name in problem.inequalities]

    def _rows_at(self, point: Array, rows: list[Array]) -> list[Array]:
        found = []
        for matrix, old in zip(self.problem.inequalities.values(), rows, strict=True):
            sizes = np.sqrt(np.diag(evidence.evaluate(self.problem, matrix, point, np.abs)))
            found.append(np.where((sizes > 0) & (sizes < 1e100), np.maximum(sizes, 1e-6 * old), old))
        return found

    def _take(self, claim: Claim, solver: str, *, lenient: bool = False) -> None:
        """Keep a claim's point and its bound, where they pass their checks and improve on what is known."""
        if (failure := self._take_point(claim, solver, lenient=lenient)) is not None:
            self.failures.append(failure)
        if self.best is None or claim.factors is None or not self.aimed or (lenient and id(claim) in self._judged):
            return
        self._judged.add(id(claim))
        if not self._closes_quickly(claim):
            self._take_bounds(self._near_best().candidates(claim.factors, self.problem.cost))

    def _take_point(self, claim: Claim, solver: str, *, lenient: bool = False) -> str | None:
        """Return why none of a claim's points passes, if none does."""
        failure = f"{solver} ended with {claim.status!r} and no point"
        for point in claim.points[::-1]:
            if not (broken := evidence.failures(self.problem, point, lambda: self._data_sizes, lenient=lenient)):
                found = _Point(evidence.objective(self.problem, point), point, solver, claim.iterations)
                self.best = found if self.best is None or found.objective < self.best.objective else self.best
                return None
            failure = f"{solver} ended with {claim.status!r}, at a point that breaks {broken[0]!r}"
        return failure

    @property
    def _is_closed(self) -> bool:
        return self.is_within(_GAP_TARGET) and not self.qualified

    def _closes_quickly(self, claim: Claim, *, inside: bool = False) -> bool:
        """Try the dual point as it is and then, unless it must lie `inside`, its lasting part."""
        assert self.best is not None and claim.factors is not None
        self._keep_bound(interior.lower_bound(self.problem, claim.factors, self.best.values), 0.0, False)
        if not (self._is_closed or inside or claim.lasting is None):
            self._take_bounds(self._near_best().candidates(claim.lasting(), self.problem.cost))
        return self._is_closed

    def _near_best(self) -> Refinement:
        assert self.best is not None
        problem, useless = self.problem, -np.inf
        if not (problem.weights or problem.margin):
            value = float(problem.cost @ self.best.values)
            useless = value - 2 * max(GAP_LIMIT * abs(value), ZERO_GAP * self._objective_size())
        return Refinement(problem, self._rows_at(self.best.values, self.rows), self.deadline, useless)

    def _keep_bound(self, bound: float, margin_cost: float, qualified: bool) -> None:
        # A bound that needs no qualification is worth a little of the gap.
        preference = 1e-7 * abs(bound) * (self.qualified - qualified) if bound > -np.inf else 0.0
        if bound + margin_cost + preference > self.bound + self.margin_cost:
            self.bound, self.margin_cost, self.qualified = bound, margin_cost, qualified

    def _take_bounds(self, candidates: Iterable[tuple[evidence.Dual, evidence.Balance]]) -> None:
        further = _FURTHER_REFINEMENTS
        for dual, balance in candidates:
            self._keep_bound(*self._judge.lower_bound(dual, balance, 1 / self._sizes))
            if self.is_within(_GAP_TARGET) and not (self.qualified and (further := further - 1)):
                return

    def _extend_precision(self) -> None:
        """Follow the path once more, in a form that loses no digits however thin the feasible sets are."""
        if not (self.aimed and extended.is_practical(self.problem)) or self.deadline.passed:
            return
        start = perf_counter()
        with suppress(np.linalg.LinAlgError):
            program = extended.ExtendedProgram(self.problem, self.rows)
            outcome = follow(program, Stop(cutoff=1e30, deadline=self.deadline))
            self._take(Claim(outcome.status, outcome.points, iterations=outcome.iterations), "structured")
            if self.best is not None and outcome.status in ("optimal", "settled"):
                dual = program.polished()
                self._take_bounds([(dual, evidence.balance(self.problem, dual, self.problem.cost))])
        self.timing += Timing(solve=perf_counter() - start)

    def accept_lenient(self) -> None:
        """Only once nothing better is to be had, let a non-strict inequality hold to its tolerance."""
        for claim, solver in self.claims:
            if not self.is_within(GAP_LIMIT):
                self._take(claim, solver, lenient=True)

    @property
    def gap(self) -> float:
        assert self.best is not None
        return abs(self.best.objective - self.bound - self.margin_cost) if self.aimed else 0.0

    def is_within(self, share: float) -> bool:
        if self.best is None:
            return False
        # A change of units shifts a log det, so its gap is measured against its weight.
        size = max(self.problem.weights.values(), default=0.0)
        if self.gap <= share * max(size, abs(float(self.problem.cost @ self.best.values))):
            return True
        optimum_may_be_zero = self.bound <= self.problem.objective.constant[0, 0] + self.gap * share
        return optimum_may_be_zero and self.gap <= ZERO_GAP * self._objective_size()

    def _objective_size(self) -> float:
        """Return the least that any one unknown adds to the objective while it moves an inequality by its own size."""
        cost = np.abs(self.problem.cost) / self._sizes
        return float(cost[cost > 0].min()) if cost.any() else 0.0

    @cached_property
    def _sizes(self) -> Array:
        """How far each unknown moves the balanced inequalities, or 1 if not at all."""
        sizes = np.zeros(self.problem.size)
        for matrix, rows in zip(self.problem.inequalities.values(), self.rows, strict=True):
            halves = [replace(term, left=np.abs(term.left), right=np.abs(term.right)) for term in matrix.halves]
            sizes += self.problem.gradient(halves, 1 / np.outer(rows, rows))
        return np.where(sizes > 0, sizes, 1.0)

    def _refute(self, claim: Claim, solver: str) -> None:
        """Raise `InfeasibleError` if a dual ray of this problem, or of its homogeneous form, passes the check."""
        problem = self.problem
        self._raise_if_refuted(self._ray(claim))
        self._raise_if_refuted(self._refutation(self._refinement().conflict()))
        if problem.homogeneous and not self.aimed:
            return
        for other in [self, _Search(homogenised(problem), self.deadline)][not self.aimed : 1 + bool(problem.strict)]:
            shifts = [
                float(other.problem.homogeneous and name in other.problem.strict) for name in other.problem.inequalities
            ]
            settings = Settings(other.rows, shifts, Stop(cutoff=1e30, deadline=self.deadline), feasibility=True)
            claim = run(other.problem, solver, settings)
            self._raise_if_refuted(other._ray(claim))
            if other is self:
                self._take(claim._replace(factors=None), solver)
                if self.best is not None:
                    return

    def _refinement(self) -> Refinement:
        return Refinement(self.problem, self.rows, self.deadline)

    def _ray(self, claim: Claim) -> str | None:
        if claim.factors is None:
            return None
        return self._refutation(self._refinement().candidates(claim.factors, 0 * self.problem.cost))

    def _refutation(self, candidates: Iterable[tuple[evidence.Dual, evidence.Balance]]) -> str | None:
        """Return a qualification, perhaps empty, if one of these dual points rules out every point."""
        outcomes = (self._judge.refutes(*pair, self.rows, 1 / self._sizes) for pair in candidates)
        first = next((outcome for outcome in outcomes if outcome is not None), None)
        return "" if first and "" in islice(outcomes, _FURTHER_REFINEMENTS) else first

    def _raise_if_refuted(self, qualification: str | None) -> None:
        if qualification is not None:
            names = ", ".join(map(repr, [*self.problem.inequalities, *self.problem.equalities]))
            raise InfeasibleError(f"the inequalities {names} cannot all hold{qualification}")

    def _require_bounded(self, claim: Claim) -> None:
        unlimited = self.qualified or not self.bound > -np.sqrt(REACH)
        if unlimited and any(evidence.is_unbounded_along(self.problem, d) for d in self._directions(claim)):
            raise UnboundedError(
                "the problem is unbounded: the objective falls without end; add a constraint that limits it"
            )

    def _directions(self, claim: Claim) -> Iterator[list[Array]]:
        """Yield the direction of the iterates, and then that direction without the entries that stayed behind."""
        assert self.best is not None
        if claim.direction is None:
            stop = Stop(deadline=self.deadline)
            claim = run(self.problem, "structured", Settings(self.rows, self._shifts(0.0), stop))
        if claim.direction is not None and np.isfinite(claim.direction).all():
            moved = np.abs(claim.direction) * self._sizes
            for dust in (0.0, 1e-20, 1e-12, 1e-6, 1e-2):
                yield on_the_equalities(self.problem, claim.direction * (moved >= dust * moved.max()), self._sizes)

    def solution(self, problem: Problem, asked: str) -> Solution:
        """`problem` is the user's own, before any rewriting."""
        assert self.best is not None
        best, entries = self.best, self.problem.split(frozen(self.best.values))
        margins = {name: evidence.margin(self.problem, F, best.values) for name, F in problem.inequalities.items()}
        return Solution(
            best.objective,
            MappingProxyType(margins),
            self.gap,
            self.margin_cost,
            best.solver,
            best.iterations,
            self.timing,
            MappingProxyType(entries),
            None if best.solver == asked else self.failures[0],
        )


def propose(problem: Problem, deadline: Deadline) -> Solution:
    """Return a checked point that seems to be the least, of a problem that is already scaled. It has no bound."""
    with one_thread(), np.errstate(all="ignore"):
        search, stop = _Search(without_empty_rows(problem), deadline, scaled=True), Stop(cutoff=1e30, deadline=deadline)
        claim = run(search.problem, "structured", Settings(search.rows, search._shifts(0.0), stop))
        search._take(claim._replace(factors=None), "structured")
        deadline.enforce()
        if search.best is None:
            raise SolverError("undecided: " + search.failures[0])
        return search.solution(problem, "structured")


def solve(problem: Problem, solver: str = "structured", time_limit: float | None = None) -> Solution:
    """Solve a problem in any units, and check the answer.

    Parameters
    ----------
    problem : Problem
    solver : str
        "structured", which falls back to Clarabel if it stalls, or "clarabel", "scs", "sdpa", "cvxopt", "mosek",
        "copt", "csdp" or "qics".
    time_limit : float, optional
        Seconds.

    Raises
    ------
    InfeasibleError
        If a checked dual ray shows that there is no solution.
    UnboundedError
        If a checked point and a checked direction show that there is no minimum.
    SolverError
        If there is no evidence for any answer.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmi.Problem, found {type(problem).__name__}")
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit >= 0):
        raise InputError(f"time_limit must be a number of seconds, found {time_limit!r}")
    solver = solver_name(solver)
    with one_thread(), np.errstate(all="ignore"):
        search = _Search(without_empty_rows(problem), Deadline(time_limit))
        if not (solver == "structured" and search.aimed and interior.applies(search.problem) and search.dash()):
            search.rounds(solver)
        search.accept_lenient()
        small = can_fall_back(problem.size, [matrix.order for matrix in problem.inequalities.values()])
        if not search.is_within(GAP_LIMIT) and solver == "structured" and small and not problem.weights:
            search.rounds("clarabel")
        if search.is_within(GAP_LIMIT):
            if search.qualified:
                warnings.warn(
                    f"the point holds, and is the least{evidence.QUALIFICATION}", AccuracyWarning, stacklevel=2
                )
            return search.solution(problem, solver)
    raise SolverError("undecided: " + "; ".join(dict.fromkeys(search.failures)))
