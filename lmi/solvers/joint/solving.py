"""Solve a problem in joint form, by one of the structured solver's paths or by another solver."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from lmi.solution import Timing
from lmi.solvers import MEMORY_LIMIT, Settings, memory, run
from lmi.solvers.cholesky import SLOW_ORDER
from lmi.solvers.joint import compiled
from lmi.solvers.joint.direct import DirectProgram
from lmi.solvers.joint.general import general
from lmi.solvers.joint.iterative import IterativeProgram
from lmi.solvers.joint.problem import JointClaim, JointProblem
from lmi.solvers.path import Stop, follow

#: From this many unknowns on, the iterative path is several times the faster, which makes up for its looser bound.
_ITERATIVE_FROM = 1200
#: The most states and inputs together. A step then takes minutes.
MOST_SIGNALS = 400
_FEWEST_STEPS, _MOST_STEPS = 1500, 30_000


class Method(NamedTuple):
    """A solver, with the structured one's path, or the form, margin and accuracy that another one gets."""

    solver: str = "structured"
    path: str = "direct"
    margin: float = 0.0
    precise: bool = False
    form: str = "joint"


def paths(unknowns: int, orders: list[int], single: bool) -> list[str]:
    """Return the paths that fit in memory, the fastest first. `single` says that there is one large inequality."""
    direct = ["direct"] if memory("structured", unknowns, orders) <= MEMORY_LIMIT else []
    if single and unknowns >= _ITERATIVE_FROM and memory("iterative", unknowns, orders) <= MEMORY_LIMIT:
        return ["iterative", *direct]
    return ["compiled", *direct] if direct and compiled.KERNEL is not None else direct


def _budget(problem: JointProblem) -> float:
    """Return how many steps of conjugate gradients cost about as much as the direct path, if that fits in memory."""
    if memory("structured", problem.unknowns, []) > MEMORY_LIMIT:
        return _MOST_STEPS
    return min(max(_FEWEST_STEPS, 0.2 * (problem.unknowns / problem.order) ** 3), _MOST_STEPS)


def follow_path(problem: JointProblem, path: str, stop: Stop) -> JointClaim:
    # The kernel looks at the time only between iterations.
    hurried = stop.deadline.left is not None and problem.unknowns >= SLOW_ORDER
    if path == "compiled" and not hurried and len(problem.stacks) <= compiled.MOST_STACKS:
        return compiled.follow(problem, stop)
    start = perf_counter()
    program = (
        IterativeProgram(problem, stop, _budget(problem))
        if path == "iterative"
        else DirectProgram(problem, stop.deadline)
    )
    outcome = follow(program, stop)
    timing = Timing(solve=perf_counter() - start, factor=program.factor_seconds)
    return JointClaim(outcome.status, outcome.points, outcome.dual, outcome.last, outcome.iterations, timing)


def run_other(problem: JointProblem, method: Method, stop: Stop) -> JointClaim:
    """Such a solver ends on the boundary, so every inequality gets a margin."""
    start = perf_counter()
    posed, rows, point = general(problem, method.form)
    built = Timing(build=perf_counter() - start)
    claim = run(posed, method.solver, Settings(rows, [method.margin] * len(rows), stop, precise=method.precise))
    points, factors = [point(values) for values in claim.points if np.isfinite(values).all()], None
    if claim.factors is not None and method.form == "joint":
        remaining = iter(claim.factors)
        factors = [np.array([next(remaining) for _ in stack.U]) for stack in problem.stacks]
    return JointClaim(
        claim.status, points, factors, points[-1] if points else None, claim.iterations, built + claim.timing
    )
