"""Whether linear limits hold on a polytope {H·x ≤ b} that holds the origin.

For any multipliers Λ ≥ 0, row·x ≤ Λ·b + (row - Λ·H)·x on the set. The last term is charged at the most that it can
reach there, so the multipliers have no tolerance of their own. One state of the set shows that a limit does not hold.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lmi.arrays import EPS, Array
from lmi.exact import Exact
from lmi.precise import solve
from robustmpc.proofs.endless import least_bound
from robustmpc.proofs.reach import BITS, Reach, Region
from robustmpc.systems.arguments import LARGEST
from robustmpc.systems.sets import Multipliers, Polytope

#: A limit may be passed by this share of its room: a maximal set meets its limits with equality.
TOLERANCE = 1e-8
#: A limit through the origin has no room. It may be passed by this share of its own terms at the state.
ROUNDING = 2e-13
#: Far below any pivot, and far above the precision.
_RIDGE = 1e-150


class Rows(NamedTuple):
    """Limits rows·x ≤ room, in floats. `terms` has the same sums in absolute values, and `exact` gives some unrounded.

    The tolerance is a share of `size`.
    """

    rows: Array
    terms: Array
    room: Array
    exact: Callable[[Array], Exact]
    size: Array


def margins(region: Region, limits: Rows, found: Multipliers) -> Array:
    """Return a lower bound on each limit's relative margin over the set; minus infinity where there is none."""
    usable = found.fits(len(region.b), len(limits.room)) and (region.b >= 0).all()
    if not (usable and all(np.isfinite(part).all() for part in (found.weights, region.A, limits.terms, limits.room))):
        return np.full(len(limits.room), -np.inf)
    reach, weights, faces = Reach(region), np.maximum(found.weights, 0), region.A[found.faces]
    rounding = 4 * EPS * (sum(faces.shape[1:]) + 4)
    residual = np.abs(limits.rows - (weights[:, None] @ faces)[:, 0])
    residual += rounding * (limits.terms + (weights[:, None] @ np.abs(faces))[:, 0]) + 1e-300
    taken = (weights * region.b[found.faces]).sum(axis=1) + residual @ reach.box
    shares = _shares(limits.room - taken * (1 + rounding), limits.size)
    if len(doubtful := np.flatnonzero(~(shares >= -TOLERANCE))):
        own = Multipliers(found.faces[doubtful], weights[doubtful])
        shares[doubtful] = _exact_margins(region, reach, limits, doubtful, own)
    return shares


def _shares(slack: Array, size: Array) -> Array:
    slack = np.where(np.isnan(slack), -np.inf, slack)
    return np.divide(slack, size, out=np.where(slack < 0, -np.inf, 0.0), where=size > 0)


def _exact_margins(region: Region, reach: Reach, limits: Rows, chosen: Array, found: Multipliers) -> Array:
    """The same with no rounding. Where the set has no end, the multipliers are then moved to leave no residual."""
    used, places = np.unique(found.faces, return_inverse=True)
    faces, sides = region.exact(used)[places.reshape(found.faces.shape)], region.b[found.faces]
    rows, room, size = limits.exact(chosen), limits.room[chosen], limits.size[chosen]

    def judged(k: slice, weights: Exact) -> tuple[Array, Exact]:
        residual = rows[k] - (weights[:, None] @ faces[k])[:, 0]
        slack, charge = (-(weights * sides[k]).sum(1) + room[k]).rounded(), reach.of(residual)
        negligible = (np.abs(residual.rounded()) <= ROUNDING * np.abs(rows[k].rounded())).all(axis=1)
        extent = reach.of(rows[k])
        negligible |= (charge <= ROUNDING * extent) & (extent < 1e-30 * LARGEST * np.abs(rows[k].rounded()).max(axis=1))
        return _shares(slack - np.where((room[k] == 0) & negligible, 0, charge), size[k]), residual

    shares, residual = judged(slice(None), Exact.of(found.weights))
    for k in np.flatnonzero(~(shares >= -TOLERANCE)):
        if (weights := _moved(found.weights[k], faces[k], residual[k], reach)) is not None:
            shares[k] = max(shares[k], judged(slice(k, k + 1), weights)[0][0])
        endless = not shares[k] >= -TOLERANCE and reach.box.max() > 1e50
        if endless and (bound := least_bound(region, rows[k])) is not None and bound < LARGEST:
            shares[k] = max(shares[k], _shares(np.array(float(Fraction(room[k]) - bound)), size[k]))
        if not shares[k] >= -1:
            break
    return shares


def _moved(weights: Array, faces: Exact, residual: Exact, reach: Reach) -> Exact | None:
    """Return the nearest multipliers whose residual is 0 in the directions in which the set has no end."""
    terms = weights @ np.abs(faces.rounded()) @ np.abs(reach.beyond.rounded()) * (reach.box > 1e50)
    endless = terms > 1e-250
    if not endless.any():
        return None
    scaled = reach.beyond[:, endless] * (1 / terms[endless])
    effect = ((faces * weights[:, None]) @ scaled).precise(BITS)
    missed = (residual[None] @ scaled).precise(BITS)
    changes = effect @ solve(effect.T @ effect + _RIDGE * np.eye(endless.sum()), missed.T)
    shares = Exact.of(changes).T + 1.0
    return shares * weights * (shares.integers > 0)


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
