"""Whether linear limits hold on a polytope {H·x ≤ b} that holds the origin.

Multipliers Λ ≥ 0 with Λ·H = rows and Λ·b ≤ room show that they do. One state of the set shows that they do not.
"""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.exact import Exact
from robustmpc.systems.sets import Multipliers, Polytope

#: A limit may be passed by this share of its room: a maximal set meets its limits with equality.
TOLERANCE = 1e-8
#: Λ·H may miss a row by this share of its terms, which is the rounding of the faces themselves.
ROUNDING = 2e-13


class Rows(NamedTuple):
    """Limits rows·x ≤ room. `terms` has the rows in absolute values, as computed from the user's data."""

    rows: Array
    terms: Array
    room: Array


def margins(region: Polytope, limits: Rows, found: Multipliers) -> Array:
    """Return a lower bound on each limit's relative margin over the set; minus infinity where there is none."""
    if not found.fits(region, len(limits.room)) or (region.b < 0).any():
        return np.full(len(limits.room), -np.inf)
    weights, faces = np.maximum(found.weights, 0)[:, None, :], region.A[found.faces]
    residual, terms = limits.rows - (weights @ faces)[:, 0], limits.terms + (weights @ np.abs(faces))[:, 0]
    slack = limits.room - (weights[:, 0] * region.b[found.faces]).sum(axis=1)
    shares = np.divide(slack, limits.room, out=np.where(slack < 0, -np.inf, 0.0), where=limits.room > 0)
    matched = (np.abs(residual) <= ROUNDING * terms).all(axis=1) & np.isfinite(terms).all(axis=1)
    return np.where(matched, shares, -np.inf)


def breaks(region: Polytope | None, limits: Rows, x: Array) -> tuple[int, float] | None:
    """Return a limit that a state of the set passes beyond doubt, and its relative margin there."""
    if not np.isfinite(x).all():
        return None
    if region is not None:
        allowed = region.b + (region.b == 0) * ROUNDING * (np.abs(region.A) @ np.abs(x))
        if ((Exact.of(region.A) @ x - allowed).integers > 0).any():
            return None
    values = limits.rows @ x
    doubt = TOLERANCE * np.abs(limits.room) + np.where(limits.room == 0, TOLERANCE, 4 * ROUNDING) * (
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
