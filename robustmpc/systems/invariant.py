"""Invariant sets of a closed loop, and the test of a set against linear limits."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.systems.sets import Ellipsoid, Polytope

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


def farthest(A: Array, b: Array, direction: Array, cap: float) -> tuple[float, Array]:
    """Return max direction·x over {A·x ≤ b}, but at most `cap`, and a point that attains it.

    The set must hold the origin. The cap keeps the LP bounded, so that there is always a point to show.
    """
    rows, limits = np.vstack([A, direction]), np.append(b, cap)
    # HiGHS's tolerances are absolute, and it drops small entries: balance the columns, the rows and the set's size.
    columns = np.abs(rows).max(axis=0)
    columns[columns == 0] = 1.0
    norms = np.linalg.norm(rows / columns, axis=1)
    if norms[-1] == 0:
        return 0.0, np.zeros(len(direction))
    norms[norms == 0] = 1.0
    rows, limits = rows / columns / norms[:, None], limits / norms
    size = float(np.median(limits[limits > 0]))
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for settings in (options, {"presolve": False}):
        result = linprog(-rows[-1], rows, limits / size, bounds=(None, None), options=settings)
        if result.status == 0:
            point = result.x * size / columns
            return float(direction @ point), point
    raise SolverError(f"a linear program over a polytope failed: {result.message}")
