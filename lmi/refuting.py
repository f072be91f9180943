"""The search for evidence that a problem has no solution, or no minimum."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from lmi import evidence
from lmi.arrays import Array
from lmi.errors import InfeasibleError, UnboundedError
from lmi.problem import Problem
from lmi.residuals import REACH
from lmi.search import FURTHER_REFINEMENTS, Search
from lmi.solution import Claim
from lmi.solvers import Settings, run
from lmi.solvers.path import Stop
from lmi.solvers.refinement import Refinement
from lmi.solvers.rewriting import on_the_equalities

#: A direction is tried without its entries below each of these shares of the largest.
_DUST = (0.0, 1e-20, 1e-12, 1e-6, 1e-2)


def infeasible(problem: Problem, *, qualified: bool = False) -> InfeasibleError:
    qualification = evidence.QUALIFICATION if qualified else ""
    return InfeasibleError(f"the inequalities {', '.join(map(repr, problem.names))} cannot all hold{qualification}")


def require_no_ray(search: Search, claim: Claim, original: Problem | None = None) -> None:
    """Raise `InfeasibleError` if a claim's dual point can be refined to a ray. Its message is about the `original`."""
    if claim.factors is not None:
        refinement = Refinement(search.problem, search.balanced_rows, search.deadline)
        require_none_refutes(search, refinement.candidates(claim.factors, np.zeros(search.problem.size)), original)


def require_consistent_equalities(search: Search) -> None:
    require_none_refutes(search, Refinement(search.problem, search.balanced_rows, search.deadline).conflict())


def require_none_refutes(
    search: Search, candidates: Iterable[tuple[evidence.Dual, evidence.Balance]], original: Problem | None = None
) -> None:
    findings = (search.judge.refutes(*pair, search.balanced_rows, search.units) for pair in candidates)
    for finding in findings:
        if finding is not evidence.Refutation.NONE:
            is_whole = finding is evidence.Refutation.WHOLE
            is_whole = is_whole or evidence.Refutation.WHOLE in islice(findings, FURTHER_REFINEMENTS)
            raise infeasible(original or search.problem, qualified=not is_whole)


def require_bounded(search: Search, claim: Claim) -> None:
    """Raise `UnboundedError` if the iterates of a claim head along a direction that passes the check."""
    if not search.bound.qualified and search.bound.value > -np.sqrt(REACH):
        return
    if any(evidence.is_unbounded_along(search.problem, direction) for direction in _directions(search, claim)):
        raise UnboundedError(
            "the problem is unbounded: the objective falls without end; add a constraint that limits it"
        )


def _directions(search: Search, claim: Claim) -> Iterator[list[Array]]:
    """Yield the direction of the iterates, and then that direction without the entries that stayed behind."""
    if claim.direction is None:
        settings = Settings(search.balanced_rows, search.shifts(0.0), Stop(deadline=search.deadline), explicit=True)
        claim = run(search.problem, "structured", settings)
    if claim.direction is not None and np.isfinite(claim.direction).all():
        moved = np.abs(claim.direction) / search.units
        for dust in _DUST:
            swept = np.where(moved >= dust * moved.max(), claim.direction, 0.0)
            yield on_the_equalities(search.problem, swept, 1 / search.units)
