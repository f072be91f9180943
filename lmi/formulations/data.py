"""The data of a robust-control problem and of its answer, as plain arrays."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lmi.arrays import Array


class Vertex(NamedTuple):
    """x⁺ = A·x + B·u + Bw·w. Bw has no columns where there is no disturbance."""

    A: Array
    B: Array
    Bw: Array


@dataclass(frozen=True, eq=False)
class Channels:
    """Norm-bounded uncertainty: x⁺ gains H·p, where |pᵢ| ≤ |qᵢ| in each channel and q = Cx·x + Cu·u + Cw·w."""

    H: Array
    Cx: Array
    Cu: Array
    Cw: Array
    p_sizes: tuple[int, ...]
    q_sizes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Limit:
    """lower ≤ C·s ≤ upper for the input or the next state s, or, if `euclidean`, |C·s| ≤ upper[0]."""

    name: str
    signal: Literal["input", "next state"]
    C: Array
    lower: Array
    upper: Array
    euclidean: bool = False

    def groups(self, rows: Array) -> Array:
        """Return an array with one row per row of C, split into the groups that are limited together."""
        return rows[..., None, :, :] if self.euclidean else rows[..., None, :]

    def radii(self, x_centre: Array, u_centre: Array) -> Array:
        """Return how far each row may move from its value at the centre: the nearer side, as in li2016's (23)."""
        value = self.C @ (u_centre if self.signal == "input" else x_centre)
        if self.euclidean:
            return np.full(len(self.C), self.upper[0] - np.linalg.norm(value))
        return np.minimum(self.upper - value, value - self.lower)


@dataclass(frozen=True, eq=False)
class Specification:
    """A system, weights and limits. With `gamma`, the cost gains |Cz·x|² and the gain from w to Cz·x is bounded."""

    vertices: tuple[Vertex, ...]
    channels: Channels | None
    Q: Array
    R: Array
    Cz: Array
    x_centre: Array
    u_centre: Array
    gamma: float | None = None
    limits: tuple[Limit, ...] = ()
    per_vertex: bool = False
    gain: Array | None = None

    @property
    def n_x(self) -> int:
        return len(self.Q)

    @property
    def n_u(self) -> int:
        return len(self.R)

    @property
    def state_weight(self) -> Array:
        return self.Q if self.gamma is None else self.Q + self.Cz.T @ self.Cz


@dataclass(frozen=True, eq=False)
class Design:
    """A gain with what proves it: Lyapunov matrices, their level, and the multipliers of the channels.

    `limit_multipliers` has a row of multipliers for each next-state limit of a norm-bounded system, in order.
    """

    K: Array
    lyapunov: tuple[Array, ...]
    level: float
    gamma: float | None
    multipliers: Array
    limit_multipliers: Array

    def __post_init__(self) -> None:
        for matrix in (self.K, *self.lyapunov, self.multipliers, self.limit_multipliers):
            matrix.setflags(write=False)


@dataclass(frozen=True, eq=False)
class DualPoint:
    """Dual matrices of the joint form, each as the factor L of L·L', which is semidefinite whatever its entries.

    Attributes
    ----------
    decrease : ndarray, shape (vertices, matrices, rows, any)
        For each vertex and each Lyapunov matrix of the next step. The rows are those of the next state, of the
        channels' outputs, of Q and of R.
    state : ndarray, shape (matrices, n_x, any)
    limits : tuple of ndarray, shape (copies, groups, rows, any)
        One per limit. It has a copy per vertex for the next state, and otherwise one per Lyapunov matrix. A Euclidean
        limit is one group, and any other has a group per row. The channels' outputs come first in a next-state limit.
    coupling : ndarray, shape (matrices - 1, n_x + n_u, n_x), or None
        With one Lyapunov matrix per vertex, the price of sharing one gain.
    """

    decrease: Array
    state: Array
    limits: tuple[Array, ...] = ()
    coupling: Array | None = None
