"""Invariant sets of a closed loop, and the test of a set against linear limits."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.systems.sets import Ellipsoid, Polytope, farthest

#: A relative margin above minus this counts as holding: the Riccati cost and a maximal set hold with equality.
TOLERANCE = 1e-8
MAX_ITERATIONS = 200
MAX_ROWS = 1500


def headroom(region: Polytope | Ellipsoid | None, row: Array, room: float) -> tuple[float, Array]:
    """Return the relative margin of row·x ≤ room over a region, None being all states, and the worst state.

    The margin is no lower than -1.
    """
    if not row.any():
        return float(np.sign(room)), np.zeros(len(row))
    if isinstance(region, Ellipsoid):
        worst = np.linalg.solve(region.P, row)
        worst *= np.sqrt(region.level / (row @ worst))
        return max(room / float(row @ worst) - 1, -1.0) if row @ worst > room else 1 - float(row @ worst) / room, worst
    if region is None:
        return -1.0, row * (2 * abs(room) or 1.0) / (row @ row)
    size = abs(room) or float(np.linalg.norm(row)) * _radius(region)
    value, worst = farthest(region.A, region.b, row, max(room, 0) + size)
    return max((room - value) / size, -1.0), worst


def _radius(region: Polytope) -> float:
    """Return the distance to the nearest face that does not touch the origin; 1 for a cone."""
    norms = np.linalg.norm(region.A, axis=1)
    away = (region.b > 0) & (norms > 0)
    return float((region.b[away] / norms[away]).min()) if away.any() else 1.0


def maximal_polytope(loops: Sequence[Array], F: Array, g: Array) -> Polytope:
    """Return the largest subset of {F·x ≤ g} that every loop maps into itself (Gilbert and Tan 1991)."""
    region, newest = Polytope(F, g), list(zip(F, g, strict=True))
    for _ in range(MAX_ITERATIONS):
        candidates, newest = [(row @ loop, room) for row, room in newest for loop in loops], []
        for row, room in candidates:
            if headroom(region, row, room)[0] < -TOLERANCE / 10:
                region = Polytope(np.vstack([region.A, row]), np.append(region.b, room))
                newest.append((row, room))
        if not newest:
            return region
        if len(region.b) > MAX_ROWS:
            break
    raise SolverError(
        f"the maximal invariant polytope did not converge within {MAX_ITERATIONS} iterations and {MAX_ROWS} rows; "
        "try terminal_set='ellipsoid', or limit every state on both sides"
    )


def largest_level(P: Array, F: Array, g: Array) -> float:
    """Return the largest level at which the ellipsoid of P lies inside {F·x ≤ g}. No row of F may be zero."""
    return float((g**2 / np.einsum("ij,ji->i", F, np.linalg.solve(P, F.T))).min())
