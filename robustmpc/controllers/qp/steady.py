"""The steady state as an unknown of the QP: where it is measured from, and what its distance from the target costs."""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array, symmetrised
from robustmpc.problem.targets import SteadyStates
from robustmpc.proofs.tube import Steady, Tightening, Tube

#: A steady state's distance from the set-point costs this many times as much as going there would.
_OFFSET_PRICE = 1e3
#: What no weight sees counts for this much, in its natural unit, and only decides between ties.
_FAINT = 1e-6
#: Between ties, a steady input that is not the cheapest costs this many times its weight R.
_WASTE_PRICE = 1e3


def tracking(tube: Tube, steady: SteadyStates) -> Tightening:
    """Return the tube with these steady states, under the middle of its disturbance."""
    bound, centre = tube.disturbance, None
    if bound is not None and bound.centre.any():
        centre = steady.exactly_under(tube.vertex.Bw, bound.centre)
    states = Steady(steady.basis, np.zeros(steady.basis.shape[1]), _offset_weight(tube, steady))
    found = Tightening(replace(tube, steady=states, centre=centre))
    anchor = _inner_anchor(found.on_steady, found.centred_room - found.worst)
    return Tightening(replace(found.tube, steady=states._replace(anchor=anchor))) if anchor.any() else found


def _offset_weight(tube: Tube, steady: SteadyStates) -> Array:
    """Q prices the offset. Where Q cannot tell steady states apart, R does, so that inputs never fight for free."""
    _, strengths, right = np.linalg.svd(steady.seen)
    unseen, states = right[int((strengths > 1e-9).sum()) :], steady.basis[: len(tube.vertex.A)]
    wasted = steady.priced @ unseen.T @ unseen
    metric = steady.seen.T @ steady.seen + _FAINT * unseen.T @ unseen
    effort = np.trace(states.T @ tube.terminal_cost @ states) / np.trace(metric)
    return symmetrised(_OFFSET_PRICE * max(effort, tube.horizon) * (metric + _WASTE_PRICE * wasted.T @ wasted))


def _inner_anchor(rows: Array, room: Array) -> Array:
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
