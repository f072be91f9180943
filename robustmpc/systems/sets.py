"""Convex sets of states."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.systems import arguments


class Polytope:
    """The set {x : A·x ≤ b}, which may be unbounded.

    Parameters
    ----------
    A : array_like, shape (rows, n_x)
    b : array_like, shape (rows,)
    """

    def __init__(self, A: Any, b: Any) -> None:
        self.A = arguments.matrix("A of the polytope", A)
        self.b = arguments.vector("b of the polytope", b, len(self.A), broadcast=True)

    @property
    def n_x(self) -> int:
        """The number of states."""
        return self.A.shape[1]

    def contains(self, x: Any) -> bool:
        """Return whether the state `x` is in the set."""
        return bool((self.A @ arguments.vector("x", x, self.n_x) <= self.b).all())

    def __repr__(self) -> str:
        return f"Polytope(n_x={self.n_x}, rows={len(self.b)})"


class Ellipsoid:
    """The set {x : x'·P·x ≤ level}.

    Parameters
    ----------
    P : array_like
        Positive definite.
    level : float
    """

    def __init__(self, P: Any, level: float = 1.0) -> None:
        P = arguments.square("P of the ellipsoid", P)
        self.P = arguments.weight("P of the ellipsoid", P, len(P), definite=True)
        self.level = arguments.number("level of the ellipsoid", level)

    @property
    def n_x(self) -> int:
        """The number of states."""
        return len(self.P)

    def contains(self, x: Any) -> bool:
        """Return whether the state `x` is in the set."""
        x = arguments.vector("x", x, self.n_x)
        return bool(x @ self.P @ x <= self.level)

    def __repr__(self) -> str:
        return f"Ellipsoid(n_x={self.n_x}, level={self.level:g})"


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
