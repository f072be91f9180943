"""Whether a known plant is one of those that an uncertain system allows."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import Channels, Vertex

#: A plant may miss the system by this share of each entry, which is rounding.
_TOLERANCE = 1e-12


def nearest_mixture(corners: Array, point: Array, units: Array) -> Array:
    """Return the weights, which add up to 1, of the mixture of rows that comes nearest to a point in these units."""
    from scipy.optimize import nnls

    offsets = ((corners - point) / np.where(units > 0, units, 1.0)).T
    matrix = np.vstack([offsets, np.ones(len(corners))])
    weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * sum(matrix.shape))[0]
    return weights / (weights.sum() or 1.0)


def covers(
    vertices: Sequence[Vertex], channels: Channels | None, plant: Vertex, *, with_disturbance: bool = False
) -> bool:
    """Return True if A and B, and Bw if asked, are found to mix the vertices or to come from the channels."""
    count = 3 if with_disturbance else 2
    if [part.shape for part in plant[:count]] != [part.shape for part in vertices[0][:count]]:
        return False
    corners, point = np.array([np.hstack(vertex[:count]) for vertex in vertices]), np.hstack(plant[:count])
    if channels is None:
        flat = corners.reshape(len(corners), -1)
        found = np.tensordot(nearest_mixture(flat, point.ravel(), np.ptp(flat, axis=0)), corners, 1)
    else:
        found = corners[0] + _through_channels(channels, point - corners[0])
    return bool(
        (
            np.abs(found - point) <= _TOLERANCE * np.maximum(np.abs(corners).max(axis=0), np.abs(found - corners[0]))
        ).all()
    )


def _through_channels(c: Channels, change: Array) -> Array:
    """Return the change that gains of norm at most 1 make, near the one that is wanted."""
    entering = np.hsplit(c.H, np.cumsum(c.p_sizes)[:-1])
    leaving = np.vsplit(np.hstack([c.Cx, c.Cu, c.Cw])[:, : change.shape[1]], np.cumsum(c.q_sizes)[:-1])
    total = np.zeros_like(change)
    for H, C in zip(entering, leaving, strict=True):  # exact where the channels enter different states
        gain = np.linalg.pinv(H) @ (change - total) @ np.linalg.pinv(C)
        total += H @ gain @ C / max(1.0, float(np.linalg.norm(gain, 2)))
    return total
