"""The compiled path: the whole iteration in C. It is absent where the package was installed with no compiler."""

import os
from importlib import import_module
from time import perf_counter
from typing import Any

import numpy as np

from lmi.solution import Timing
from lmi.solvers import path
from lmi.solvers.joint.problem import JointClaim, JointPoint, JointProblem

_STATUSES = ("optimal", "stalled", "cut off", "time limit")
MOST_STACKS = 16  # as in the kernel
_MOST_ITERATIONS = 80  # past this, the direct path's scaling is the more accurate
#: Above this many unknowns per row of the inequalities, a solve costs far less than a factorisation.
_REPEAT_CORRECTOR = 3


def _load() -> Any:
    try:
        return None if os.environ.get("ROBUSTMPC_NO_KERNEL") else import_module("lmi.solvers.joint._kernel")
    except ImportError:
        return None


KERNEL = _load()


def follow(problem: JointProblem, stop: path.Stop) -> JointClaim:
    start, (stacks, cost, dual_size, _), order, left = perf_counter(), problem, problem.order, stop.deadline.left
    point = JointPoint(np.empty((order, order)), np.empty(len(cost)))
    duals = tuple([np.empty((count, rows, rows)) for count, rows, _ in (stack.L.shape for stack in stacks)])
    first = (path.FIRST_SLACK, path.FIRST_DUAL * dual_size)
    ends = (stop.enough, stop.cutoff, stop.smallest, stop.tolerance, path.FLOOR, np.inf if left is None else left)
    correctors = 2 if problem.unknowns > _REPEAT_CORRECTOR * duals[0].shape[0] * duals[0].shape[1] else 1
    status, iterations, feasible, bounded, factor = KERNEL.solve(
        stacks, cost, *point, duals, *first, *ends, stop.bounded, correctors, min(_MOST_ITERATIONS, path.MAX_ITERATIONS)
    )
    timing = Timing(0.0, perf_counter() - start, 0.0, factor)
    return JointClaim(_STATUSES[status], [point] * feasible, duals if bounded else None, point, iterations, timing)
