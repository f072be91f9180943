"""Solve a problem in joint form, by one of the structured solver's paths or by another solver."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.solution import Timing
from lmi.solvers import MEMORY_LIMIT, Settings, compiled, memory, run
from lmi.solvers.cholesky import SLOW_ORDER
from lmi.solvers.joint import compiled as compiled_path
from lmi.solvers.joint.direct import DirectProgram
from lmi.solvers.joint.general import general
from lmi.solvers.joint.iterative import CompiledIterative, IterativeProgram
from lmi.solvers.joint.problem import JointClaim, JointProblem
from lmi.solvers.path import Program, Stop, follow

#: From this many unknowns on, the iterative path is several times the faster, which makes up for its looser bound.
_LOOSE_FROM = 1200
#: In the kernel it is the faster from this many on, though it ends with a factorisation for the sake of the full bound.
_COMPILED_FROM = 400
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
    fewest = _LOOSE_FROM if compiled.KERNEL is None else _COMPILED_FROM
    iterative = single and unknowns >= fewest and memory("iterative", unknowns, orders) <= MEMORY_LIMIT
    if direct and compiled.KERNEL is not None and not (iterative and unknowns >= _LOOSE_FROM):
        direct = ["compiled", *direct]
    return ["iterative", *direct] if iterative else direct


def has_loose_bound(path: str, unknowns: int) -> bool:
    """Return whether a lower bound within `BOUND_GAP` must do, since a closer one would cost too much."""
    return path == "iterative" and (compiled.KERNEL is None or unknowns >= _LOOSE_FROM)


def _budget(problem: JointProblem) -> float:
    """Return how many steps of conjugate gradients cost about as much as the direct path, if that fits in memory."""
    if memory("structured", problem.unknowns, []) > MEMORY_LIMIT:
        return _MOST_STEPS
    return min(max(_FEWEST_STEPS, 0.2 * (problem.unknowns / problem.order) ** 3), _MOST_STEPS)


def _program(problem: JointProblem, path: str, stop: Stop) -> Program:
    if path != "iterative":
        return DirectProgram(problem, stop.deadline)
    if compiled.KERNEL is None or len(problem.stacks) > compiled.MOST_STACKS:
        return IterativeProgram(problem, stop, _budget(problem))
    return CompiledIterative(problem, stop, _budget(problem), problem.unknowns < _LOOSE_FROM)


def follow_path(problem: JointProblem, path: str, stop: Stop, waypoint: Array | None = None) -> JointClaim:
    # The compiled path looks at the time only between iterations.
    hurried = stop.deadline.left is not None and problem.unknowns >= SLOW_ORDER
    if path == "compiled" and not hurried and len(problem.stacks) <= compiled.MOST_STACKS:
        return compiled_path.follow(problem, stop, waypoint)
    start, program = perf_counter(), _program(problem, path, stop)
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
