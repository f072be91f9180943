"""The remedies for a problem that the engine has not settled, the cheapest first.

Each stage adds to what the `Search` knows, or raises the error that it has found evidence for.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter

import numpy as np

from lmi import evidence, refuting
from lmi.search import GAP_LIMIT, GAP_TARGET, Bound, Search
from lmi.solution import Claim, Timing
from lmi.solvers import Settings, extended, is_small, run
from lmi.solvers.path import Stop, follow
from lmi.solvers.rewriting import homogenised

Stage = Callable[[Search, str], None]
#: With no feasible point, a dual objective above this suggests that there is none.
_CUTOFF = 1e30
#: A problem is large past this many unknowns.
_LARGE = 200


def _stop(search: Search) -> Stop:
    return Stop(cutoff=_CUTOFF, deadline=search.deadline)


def _take(search: Search, claim: Claim, solver: str, *, lenient: bool = False) -> None:
    """Keep a claim's point and its bound, where they pass their checks and improve on what is known."""
    search.take_point(claim, solver, lenient=lenient)
    _take_quick_bounds(search, claim)
    if search.best is not None and claim.factors is not None and not search.is_closed:
        search.take_refined_dual(claim.factors)


def _take_quick_bounds(search: Search, claim: Claim) -> None:
    """Try the dual point as it is, and then without the directions that vanish at the optimum."""
    if search.best is None or claim.factors is None or search.is_closed:
        return
    search.take_inner_dual(claim.factors)
    if not search.is_closed and claim.binding is not None:
        search.take_refined_dual(claim.binding())


def _follow_the_last_point(search: Search, claim: Claim) -> None:
    if claim.points and np.isfinite(claim.points[-1]).all():
        search.rows = search.rows_at(claim.points[-1], search.rows)


def _has_converged(claim: Claim) -> bool:
    return claim.direction is not None and claim.status in ("optimal", "settled", "stalled")


def rescaled_solve(search: Search, solver: str) -> None:
    """Solve with explicit coefficients, in the scaling of the engine's answer."""
    if not (search.claims and search.problem.has_objective and is_small(search.problem, precise=True)):
        return
    last, _ = search.claims[-1]
    if not _has_converged(last) or (len(search.claims) > 1 and not search.is_within(GAP_LIMIT)):
        return
    _follow_the_last_point(search, last)
    claim = run(search.problem, solver, Settings(search.rows, search.shifts(0.0), _stop(search), precise=True))
    search.timing += claim.timing
    search.claims.append((claim, solver))
    with search.checking():
        if search.take_point(claim._replace(points=claim.points[-1:]), solver):
            _take_quick_bounds(search, claim)


def early_extended_precision(search: Search, solver: str) -> None:
    """Where two solves have converged, the dual point is what is missing, and floats will not find it."""
    if len(search.claims) > 1 and _has_converged(search.claims[-1][0]) and not search.is_within(GAP_TARGET):
        extended_precision(search, solver)


def fresh_start(search: Search, solver: str) -> None:
    """A point that is far out would mislead the stages that follow, so one with no close bound is dropped."""
    if not search.is_within(GAP_LIMIT):
        search.best, search.bound = None, Bound()
    search.claims.clear()
    search.failures.clear()


def careful_solve(search: Search, solver: str, margin: float, precise: bool = False) -> None:
    """Solve with a margin relative to each row's size. A precise solve takes its scaling from the one before."""
    if precise and search.claims:
        _follow_the_last_point(search, search.claims[-1][0])
    else:
        search.rows = search.balanced_rows
    shifts = search.shifts(margin, everywhere=precise)
    claim = run(search.problem, solver, Settings(search.rows, shifts, _stop(search), precise=precise, explicit=True))
    search.timing += claim.timing
    search.claims.append((claim, solver))
    with search.checking():
        _take(search, claim, solver)
        if search.best is not None and not search.is_within(GAP_TARGET):
            search.failures.append(
                f"{solver} reached {search.best.objective:.6g} but did not show it to be the minimum"
            )
            refuting.require_bounded(search, claim)


def refutation(search: Search, solver: str) -> None:
    """With no point yet, look for a dual ray: in the last claim, in the equalities, and then with no objective."""
    if search.best is not None:
        return
    problem = search.problem
    refuting.require_no_ray(search, search.claims[-1][0])
    refuting.require_consistent_equalities(search)
    if problem.has_objective:
        claim = _any_point(search, solver)
        refuting.require_no_ray(search, claim)
        search.take_point(claim, solver)


def homogeneous_refutation(search: Search, solver: str) -> None:
    """Strict inequalities may conflict although their closures do not. A new unknown on the constants shows that."""
    problem = search.problem
    if search.best is None and problem.strict and (problem.has_objective or not problem.homogeneous):
        homogeneous = Search(homogenised(problem), search.deadline)
        refuting.require_no_ray(homogeneous, _any_point(homogeneous, solver), problem)


def _any_point(search: Search, solver: str) -> Claim:
    problem = search.problem
    shifts = [1.0 if problem.homogeneous and name in problem.strict else 0.0 for name in problem.inequalities]
    return run(problem, solver, Settings(search.balanced_rows, shifts, _stop(search), feasibility=True, explicit=True))


def extended_precision(search: Search, solver: str) -> None:
    """Follow the path once more, in a form that loses no digits however thin the feasible sets are."""
    problem, start = search.problem, perf_counter()
    if search.tried_extended or not (problem.has_objective and search.claims[-1][0].iterations):
        return
    if not extended.is_practical(problem):
        return
    search.tried_extended = True
    with suppress(np.linalg.LinAlgError):
        program = extended.ExtendedProgram(problem, search.balanced_rows)
        outcome = follow(program, _stop(search))
        search.take_point(Claim(outcome.status, outcome.points, iterations=outcome.iterations), solver)
        if search.best is not None and outcome.status in ("optimal", "settled"):
            dual = program.polished()
            search.take_exact_duals([(dual, evidence.balance(problem, dual, problem.cost))])
        if search.best is None and outcome.status == "cut off":
            dual = program.polished()
            refuting.require_none_refutes(search, [(dual, evidence.balance(problem, dual, 0 * problem.cost))])
    search.timing += Timing(solve=perf_counter() - start)


def lenient_points(search: Search, solver: str) -> None:
    """Only once nothing better is to be had, let a non-strict inequality hold to its tolerance."""
    is_judged = search.best is not None
    for claim, own_solver in search.claims:
        if search.is_within(GAP_LIMIT):
            return
        if is_judged and claim is search.claims[-1][0]:
            search.take_point(claim, own_solver, lenient=True)
        else:
            _take(search, claim, own_solver, lenient=True)


#: The structured solver stays inside with no margin.
STRUCTURED: Sequence[Stage] = (
    rescaled_solve,
    rescaled_solve,
    early_extended_precision,
    fresh_start,
    partial(careful_solve, margin=0.0),
    refutation,
    homogeneous_refutation,
    extended_precision,
    partial(careful_solve, margin=0.0, precise=True),
    partial(careful_solve, margin=1e-12, precise=True),
    lenient_points,
)
#: Another solver ends on the boundary, so it needs a margin.
OTHER: Sequence[Stage] = (
    partial(careful_solve, margin=1e-8),
    refutation,
    homogeneous_refutation,
    partial(careful_solve, margin=1e-8, precise=True),
    partial(careful_solve, margin=1e-6, precise=True),
    lenient_points,
)


def _is_good_enough(search: Search) -> bool:
    """On a large problem each stage takes seconds, which is too long for one more digit of an answer that will do."""
    if search.problem.size > _LARGE and search.is_within(GAP_LIMIT) and not search.bound.qualified:
        return True
    return search.is_within(GAP_TARGET)


def run_stages(search: Search, solver: str) -> None:
    for stage in STRUCTURED if solver == "structured" else OTHER:
        if _is_good_enough(search):
            return
        if search.deadline.passed:
            search.failures.append("the time limit was reached")
            return
        stage(search, solver)
