"""Convex sets of states."""

from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.systems import arguments

_RANK_TOLERANCE = 1e-13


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


class Multipliers(NamedTuple):
    """For each of some limits, the faces of a polytope and the weights whose sum should imply it.

    `witness` is a state of the polytope that seems to break one of them, if any was met.
    """

    faces: Array
    weights: Array
    witness: Array | None = None

    def fits(self, faces: int, count: int) -> bool:
        shaped = self.faces.ndim == 2 and self.faces.shape == self.weights.shape and len(self.faces) == count
        return bool(shaped and ((self.faces >= 0) & (self.faces < faces)).all())


def round_coordinates(rows: Array, room: Array) -> Array:
    """Return T such that the set looks like a unit ball in x = T·x̃. Directions that no row feels are left out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shown = rows[room > 0] / room[room > 0, None]
        columns = np.abs(shown).max(axis=0, initial=0)
        # A face through the origin has no distance, so it takes its size from the states that the others measure.
        cone = rows[(room == 0) & rows.any(axis=1)]
        norms = np.nan_to_num(np.abs(cone / columns), posinf=0.0).max(axis=1)
        shown = np.vstack([shown, cone / np.where(norms > 0, norms, np.abs(cone).max(axis=1))[:, None]])
    columns = np.abs(shown).max(axis=0, initial=0)
    if not columns.any():
        return np.eye(rows.shape[1])
    live = columns > 0
    _, strengths, turn = np.linalg.svd(shown[:, live] / columns[live], full_matrices=False)
    kept = strengths > _RANK_TOLERANCE * strengths[0]
    T = np.zeros((len(columns), int(kept.sum())))
    T[live] = (turn[kept].T / strengths[kept]) / columns[live, None]
    return T / np.linalg.norm(shown @ T, axis=1).max()
