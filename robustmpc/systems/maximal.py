"""The states of a plane from which some input keeps every plant within its limits for ever."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import SolverError
from lmi.formulations.data import Bound, Vertex

_SETTLED = 1e-9


def maximal_set(plants: Sequence[Vertex], w: Bound | None, x: Array, u: Array, deadline: Deadline) -> Array:
    """Return the corners of the maximal robust control invariant set, in order; none if it is empty.

    `x` and `u` have a row of lower limits and one of upper ones, all finite. The box is shrunk to the states that some
    input brings into it, until its area settles. So the result lies just outside the true set, and proves nothing.
    """
    from scipy.optimize import linprog
    from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

    ends = np.hstack([x, u])
    middle, half = ends.mean(axis=0), np.ptp(ends, axis=0) / 2  # the work is in a box from -1 to 1
    box = np.column_stack([np.vstack([np.eye(len(half)), -np.eye(len(half))]), -np.ones(2 * len(half))])
    faces, area = box[box[:, :2].any(axis=1)][:, [0, 1, -1]], np.inf
    while True:
        deadline.enforce()
        rows, normals = [box], faces[:, :2] / half[:2]
        for A, B, Bw in plants:
            motion = normals @ np.hstack([A, B])
            push = 0.0 if w is None else normals @ Bw @ w.centre + w.reach(normals @ Bw)
            rows.append(np.column_stack([motion * half, motion @ middle - normals @ middle[:2] + push + faces[:, 2]]))
        spaces = np.vstack(rows)
        lengths = np.linalg.norm(spaces[:, :-1], axis=1, keepdims=True)
        ball = linprog(-np.eye(len(half) + 1)[-1], np.hstack([spaces[:, :-1], lengths]), -spaces[:, -1], bounds=(-1, 1))
        if ball.x is None or ball.x[-1] < 1e-7:
            return np.zeros((0, 2))
        try:
            hull = ConvexHull(HalfspaceIntersection(spaces, ball.x[:-1]).intersections[:, :2].round(11))
        except QhullError:
            raise SolverError("the maximal set is too thin to be computed") from None
        if hull.volume > area * (1 - _SETTLED):
            return middle[:2] + half[:2] * hull.points[hull.vertices]
        faces, area = hull.equations, hull.volume


def area_of(corners: Array) -> float:
    x, y = (corners - corners[:1]).T
    return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2


def reach_along(corners: Array, centre: Array, ways: Array) -> Array:
    """Return the multiple of each direction that leads from a point inside a polygon to its edge."""
    normals = (np.roll(corners, -1, axis=0) - corners)[:, ::-1] * [1, -1]
    return 1 / (ways @ normals.T / ((corners - centre) * normals).sum(axis=1)).max(axis=1)
