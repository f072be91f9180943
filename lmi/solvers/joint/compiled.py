"""The compiled path: the whole direct iteration in C, which can start from a waypoint of an earlier solve."""

from itertools import accumulate, pairwise
from math import prod
from time import perf_counter

import numpy as np

from lmi.arrays import Array
from lmi.solution import Timing
from lmi.solvers import compiled, path
from lmi.solvers.joint.problem import JointClaim, JointPoint, JointProblem

_STATUSES = ("optimal", "stalled", "cut off", "time limit")
_MOST_ITERATIONS = 80  # past this, the direct path's scaling is the more accurate
#: Above this many unknowns per row of the inequalities, a solve costs far less than a factorisation.
_REPEAT_CORRECTOR = 3
#: A waypoint is the last iterate with a relative gap above this. A later one would leave no room for a new state.
_WAYPOINT_GAP = 1e-3
#: The start is cold if a waypoint misses an inequality by more than this many times its slack.
_FARTHEST = 2000.0


def follow(problem: JointProblem, stop: path.Stop, earlier: Array | None = None) -> JointClaim:
    """`earlier` is any waypoint. One that does not fit the problem, or does not lead to the optimum, is dropped."""
    start, (stacks, cost, dual_size, _), order, left = perf_counter(), problem, problem.order, stop.deadline.left
    shapes = [(count, rows, rows) for count, rows, _ in (stack.L.shape for stack in stacks)]
    edges = [0, *accumulate(map(prod, shapes))]
    point, duals = JointPoint(np.empty((order, order)), np.empty(len(cost))), np.empty(edges[-1])
    waypoint = np.empty(2 * (len(duals) + order * order + len(cost)))
    arrays = (cost, *point, duals, np.empty(0) if earlier is None else earlier, waypoint)
    first = (path.FIRST_SLACK, path.FIRST_DUAL * dual_size, _FARTHEST, _WAYPOINT_GAP)
    ends = (stop.enough, stop.cutoff, stop.smallest, stop.tolerance, path.FLOOR, np.inf if left is None else left)
    correctors = 2 if problem.unknowns > _REPEAT_CORRECTOR * shapes[0][0] * shapes[0][1] else 1
    status, iterations, feasible, bounded, factor = compiled.KERNEL.solve_direct(
        tuple([stack.contiguous() for stack in stacks]),
        *(*arrays, *first, *ends, stop.bounded, correctors, min(_MOST_ITERATIONS, path.MAX_ITERATIONS)),
    )
    factors = [duals[a:b].reshape(shape) for (a, b), shape in zip(pairwise(edges), shapes, strict=True)]
    points, timing = [point] if feasible else [], Timing(0.0, perf_counter() - start, 0.0, factor)
    return JointClaim(_STATUSES[status], points, factors if bounded else None, point, iterations, timing, waypoint)
