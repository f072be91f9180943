"""How much of a limit on the next state a bounded disturbance takes in one step, from above and from below.

A group of rows gains D·ξ + Σ Gᵢ·pᵢ, where ξ is the disturbance and |pᵢ| ≤ |Eᵢ·ξ|. The overestimate can show that a
disturbance fits, and only the underestimate that it does not.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, block_sums
from lmi.formulations.data import Limit, Specification

#: Every corner of a box of disturbances is tried while that takes no more than this many products.
_MOST_WORK = 2e7
_ROUNDING = 1e-12  # covers the norms and the sums below


class Share(NamedTuple):
    """For each group of a limit's rows: a value that some disturbance reaches, and one that none passes."""

    least: Array
    most: Array


def radii(spec: Specification, limit: Limit, *, ample: bool = False) -> Array:
    """Return how far each row may move with the state, once w has had its share: too little, or too much if `ample`."""
    room = limit.radii(spec.x_centre, spec.u_centre)
    if spec.disturbance is None or limit.signal == "input":
        return room
    least, most = share(spec, limit)
    rounding = 2 * EPS * np.abs(room) * (most > 0)
    return room - least + rounding if ample else room - most - rounding


def share(spec: Specification, limit: Limit) -> Share:
    assert spec.disturbance is not None
    n, channels, pushes = spec.n_x, spec.channels, spec.pushes()
    error = 4 * EPS * (2 * n + spec.n_u + len(spec.disturbance.radii) + 8) * spec.pushes(np.abs)
    direct = limit.groups(limit.C @ pushes[:, :n])  # vertices, groups, rows, disturbances
    doubt = limit.groups(np.abs(limit.C) @ error[:, :n]).sum(axis=(2, 3)).max(axis=0)
    gains, leaving, sizes = np.zeros((direct.shape[1], 0)), pushes[0, n:], tuple[int, ...]()
    if channels is not None:
        entering = np.split(limit.groups(limit.C @ channels.H), np.cumsum(channels.p_sizes)[:-1], axis=2)
        gains, sizes = np.column_stack([_spectral(G) for G in entering]), channels.q_sizes
        terms = block_sums(limit.groups(np.abs(limit.C) @ np.abs(channels.H)).sum(axis=1), channels.p_sizes)
        doubt = doubt + terms @ block_sums(error[0, n:].sum(axis=1), sizes)

    points, complete = _trial_points(spec, direct, leaving)
    own = np.linalg.norm(direct @ points, axis=2).max(axis=0)  # groups, points
    passed = np.sqrt(block_sums(np.square(leaving @ points).T, sizes)).T if sizes else np.zeros((0, points.shape[1]))
    summed = (own + gains @ passed).max(axis=1)
    least = summed
    if direct.shape[2] > 1:  # on several rows, the parts need not point the same way
        least = np.maximum(own.max(axis=1), (gains * passed.max(axis=1)).max(axis=1, initial=0))
    most = summed
    if not complete:
        outputs = np.split(leaving, np.cumsum(sizes)[:-1]) if sizes else []
        most = _largest(spec, direct).max(axis=0) + gains @ np.array([_largest(spec, E) for E in outputs])
    return Share(np.maximum(least * (1 - _ROUNDING) - doubt, 0), most * (1 + _ROUNDING) + doubt)


def _spectral(matrices: Array) -> Array:
    return np.linalg.norm(matrices, ord=2, axis=(-2, -1))


def _largest(spec: Specification, matrices: Array) -> Array:
    """Return at least the largest |matrix·ξ|: by each group of disturbances alone, or by the ball around them all."""
    groups = spec.groups() > 0
    apart = sum(_spectral(matrices[..., group]) for group in groups)
    return np.minimum(apart, np.sqrt(len(groups)) * _spectral(matrices))


def _trial_points(spec: Specification, direct: Array, leaving: Array) -> tuple[Array, bool]:
    """Return disturbances as columns, and whether the worst is surely among them, as it is among a box's corners."""
    groups = spec.groups()
    count = groups.shape[1]
    if len(groups) == count and 2.0**count * (direct.size + leaving.size) <= _MOST_WORK:
        return np.array(list(product((1.0, -1.0), repeat=count))).T, True
    worst = direct[np.abs(direct).sum(axis=(2, 3)).argmax(axis=0), np.arange(direct.shape[1])]
    directions = np.vstack([np.linalg.svd(worst, full_matrices=False)[2][:, 0], leaving])
    lengths = np.sqrt(np.square(directions) @ groups.T) @ groups
    return (directions / np.where(lengths > 0, lengths, 1.0)).T, False
