"""Whether linear limits hold on a polytope {H·x ≤ b} that holds the origin.

Multipliers Λ ≥ 0 with Λ·H = rows and Λ·b ≤ room show that they do. One state of the set shows that they do not.
"""

from typing import NamedTuple

import numpy as np

from lmi.arrays import EPS, Array
from lmi.exact import Exact
from robustmpc.systems.sets import Multipliers, Polytope

#: A limit may be passed by this share of its room: a maximal set meets its limits with equality.
TOLERANCE = 1e-8
#: Along a state in which the set has no bound, Λ·H may miss a row only by this share of its terms, which is rounding.
ROUNDING = 1e-12


class Rows(NamedTuple):
    """Limits rows·x ≤ room. `terms` has the rows in absolute values, as computed from the user's data."""

    rows: Array
    terms: Array
    room: Array


def _excess(region: Polytope, limits: Rows, found: Multipliers, box: Array) -> Array:
    """Return at least each row's largest value on the part of the set within the box; infinity if that is unknown."""
    weights, faces = np.maximum(found.weights, 0), region.A[found.faces]
    terms = limits.terms + (weights[:, None, :] @ np.abs(faces))[:, 0]
    residual = np.abs(limits.rows - (weights[:, None, :] @ faces)[:, 0])
    bounded, rounding = np.isfinite(box), EPS * (2 * region.n_x + weights.shape[1] + 8)
    value = (weights * region.b[found.faces]).sum(axis=1) * (1 + rounding)
    charge = (residual + rounding * terms)[:, bounded] @ box[bounded]
    # A limit through the origin has no room to charge anything to.
    rounded_only = residual <= ROUNDING * terms
    value += np.where((limits.room == 0) & rounded_only.all(axis=1), 0.0, charge)
    return np.where(rounded_only[:, ~bounded].all(axis=1), value, np.inf)


def proved_box(region: Polytope, found: Multipliers | None) -> Array:
    """Return a bound on each |xᵢ| over the set, or infinity. `found` is for the rows of I and then of -I.

    If the part of the set within a box lies strictly inside it, then so does the whole set, which is convex.
    """
    n = region.n_x
    if found is None or not found.fits(region, 2 * n):
        return np.full(n, np.inf)
    claimed = (np.maximum(found.weights, 0) * region.b[found.faces]).sum(axis=1).reshape(2, n).max(axis=0)
    axes = np.vstack([np.eye(n), -np.eye(n)])
    box = np.where(claimed > 0, 2 * claimed, np.inf)
    while True:
        reached = _excess(region, Rows(axes, np.abs(axes), np.ones(2 * n)), found, box).reshape(2, n).max(axis=0)
        if not (failed := np.isfinite(box) & ~(reached < box)).any():
            return box
        box[failed] = np.inf


def margins(region: Polytope, limits: Rows, found: Multipliers, box: Array) -> Array:
    """Return a lower bound on each limit's relative margin over the set."""
    if not found.fits(region, len(limits.room)) or (region.b < 0).any():
        return np.full(len(limits.room), -np.inf)
    slack = limits.room - _excess(region, limits, found, box)
    return np.where(
        limits.room > 0, slack / np.where(limits.room > 0, limits.room, 1.0), np.where(slack < 0, -np.inf, 0.0)
    )


def breaks(region: Polytope | None, limits: Rows, x: Array) -> tuple[int, float] | None:
    """Return a limit that a state of the set passes beyond doubt, and its relative margin there."""
    if not np.isfinite(x).all():
        return None
    if region is not None:
        allowed = region.b + (region.b == 0) * ROUNDING * (np.abs(region.A) @ np.abs(x))
        if ((Exact.of(region.A) @ x - allowed).integers > 0).any():
            return None
    values = limits.rows @ x
    doubt = TOLERANCE * np.abs(limits.room) + np.where(limits.room == 0, TOLERANCE, ROUNDING) * (
        limits.terms @ np.abs(x)
    )
    if not (broken := values - limits.room > doubt).any():
        return None
    shares = np.where(
        broken,
        (limits.room - values) / np.maximum(np.abs(limits.room), np.abs(values) * (limits.room == 0) + 1e-300),
        0,
    )
    return int(shares.argmin()), max(float(shares.min()), -1.0)
