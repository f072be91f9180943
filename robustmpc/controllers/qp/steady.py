"""The steady states of a system, and the one that lies nearest to a set-point."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from lmi.arrays import Array, root, symmetrised
from lmi.precise import Precise
from robustmpc.proofs.equilibria import completed
from robustmpc.proofs.tube import Steady, Tube

#: A steady state's distance from the set-point costs this many times as much as going there would.
_OFFSET_PRICE = 1e3
#: What Q does not weigh counts for this much, in its natural unit, and only decides between ties.
_FAINT = 1e-6


def steady_states(tube: Tube, Q: Array) -> tuple[Tube, Array]:
    """Return the tube with its steady states, and the matrix that gives the θ nearest to a set-point, as Q sees it."""
    (A, B, Bw), own, bound = tube.vertex, len(Q), tube.disturbance
    (n, m), units = B.shape, tube.stage.natural_units(tube.vertex)
    scaled = np.hstack([A - np.eye(n), B]) * units
    free = qr(scaled / np.abs(scaled).max(axis=1, keepdims=True), mode="r", pivoting=True)[1][n:]
    basis, centre = completed(tube.vertex, free, np.diag(units[free]), units).rounded(), None
    if bound is not None and bound.centre.any():
        centre = completed(tube.vertex, free, np.zeros((m, 1)), units, Precise(Bw) @ bound.centre).rounded()[:, 0]

    seen = root(Q) @ basis[:own]
    left, strengths, right = np.linalg.svd(seen) if len(seen) else (np.zeros((0, 0)), np.zeros(0), np.eye(m))
    rank = int((strengths > 1e-9).sum())
    nearest = right[:rank].T / strengths[:rank] @ left[:, :rank].T @ root(Q)
    # Among the steady states that Q cannot tell apart, take the nearest in all states, and then the least input.
    natural = basis / units[:, None] * np.where(np.arange(n + m) < own, 1.0, _FAINT)[:, None]
    missed = np.eye(n + m, own) / units[:, None] - natural @ nearest
    nearest = nearest + right[rank:].T @ np.linalg.pinv(natural @ right[rank:].T) @ missed
    metric = seen.T @ seen + _FAINT * right[rank:].T @ right[rank:]
    effort = np.trace(basis[:n].T @ tube.terminal_cost @ basis[:n]) / np.trace(metric)
    steady = Steady(basis, np.zeros(m), symmetrised(_OFFSET_PRICE * max(effort, tube.horizon) * metric))
    return replace(tube, steady=steady, centre=centre), nearest


def inner_anchor(rows: Array, room: Array) -> Array:
    """Return a θ well inside rows·θ ≤ room: the origin if that is inside, and otherwise one from a linear program."""
    from scipy.optimize import linprog

    felt, count = rows.any(axis=1), rows.shape[1]
    if (room[felt] > 0).all():
        return np.zeros(count)
    norms = np.linalg.norm(rows[felt], axis=1)
    scale = float(np.abs(room[felt] / norms).max()) or 1.0
    faces = np.column_stack([rows[felt] / norms[:, None], np.ones(felt.sum())])
    ends = [(None, None)] * count + [(None, 1.0)]
    found = linprog(-np.eye(count + 1)[-1], faces, room[felt] / norms / scale, bounds=ends, options={"time_limit": 10})
    return np.zeros(count) if found.x is None else found.x[:-1] * scale
