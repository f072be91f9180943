"""Solve a problem in joint form, by one of the structured solver's paths or by another solver."""

from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

import lmi
from lmi.arrays import Array
from lmi.solution import Timing
from lmi.solvers import MEMORY_LIMIT, Settings, factor_of, memory, run
from lmi.solvers.joint.direct import DirectProgram
from lmi.solvers.joint.problem import JointPoint, JointProblem
from lmi.solvers.joint.program import row_sizes
from lmi.solvers.path import Stop, follow


class JointClaim(NamedTuple):
    """`points` are feasible on the solver's word, the best last. `factors` has the L of each dual matrix L·L'."""

    status: str
    points: Sequence[JointPoint]
    factors: Sequence[Array] | None
    last: JointPoint | None
    iterations: int
    timing: Timing


def paths(unknowns: int, orders: list[int], single: bool) -> list[str]:
    """Return the paths that fit in memory, the fastest first. `single` says that one inequality is far the largest."""
    return ["direct"] if memory("structured", unknowns, orders) <= MEMORY_LIMIT else []


def follow_path(problem: JointProblem, path: str, stop: Stop) -> JointClaim:
    start = perf_counter()
    program = DirectProgram(problem)
    outcome = follow(program, stop)
    timing = Timing(solve=perf_counter() - start, factor=program.factor_seconds)
    return JointClaim(outcome.status, outcome.points, outcome.dual, outcome.last, outcome.iterations, timing)


def run_other(problem: JointProblem, solver: str, stop: Stop, margin: float, precise: bool) -> JointClaim:
    """Such a solver ends on the boundary, so every inequality gets a margin."""
    start = perf_counter()
    Xi, scalars = lmi.Symmetric("Ξ", problem.order), [lmi.Scalar(f"s{k}") for k in range(len(problem.cost))]
    matrices = [s.matrix_part(k, Xi) + s.scalar_part(k, scalars) for s in problem.stacks for k in range(len(s.U))]
    rows = [sizes for stack in problem.stacks for sizes in row_sizes(stack)] + [np.ones(problem.order)]
    rows += [np.ones(1)] * len(scalars)
    general = lmi.Problem(problem.cost[0] * scalars[0], positive_definite=[*matrices, Xi, *scalars])
    built = Timing(build=perf_counter() - start)
    claim = run(general, solver, Settings(rows, [margin] * len(rows), stop, precise=precise))
    points = []
    for point in claim.points:
        if np.isfinite(point).all():
            entries = general.split(point)
            points.append(JointPoint(factor_of(Xi.matrix(entries[Xi])), np.concatenate([entries[s] for s in scalars])))
    factors = None
    if claim.factors is not None:
        remaining = iter(claim.factors)
        factors = [np.array([next(remaining) for _ in stack.U]) for stack in problem.stacks]
    return JointClaim(
        claim.status, points, factors, points[-1] if points else None, claim.iterations, built + claim.timing
    )
