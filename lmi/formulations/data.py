"""The data of a robust-control problem and of its answer, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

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
class Bound:
    """A signal is centre + radii·ξ, where each |ξᵢ| ≤ 1 or, if `euclidean`, |ξ| ≤ 1."""

    centre: Array
    radii: Array
    euclidean: bool = False

    def reach(self, rows: Array) -> Array:
        """Return how far each row's value can move from that at the centre."""
        return np.linalg.norm(rows * self.radii, ord=2 if self.euclidean else 1, axis=-1)

    def holds(self, value: Array) -> bool:
        distance = np.abs(value - self.centre) - 1e-12 * (np.abs(self.centre) + self.radii)
        return bool(((np.linalg.norm(distance.clip(0)) if self.euclidean else distance) <= self.radii).all())


@dataclass(frozen=True, eq=False)
class Specification:
    """A system, weights and limits. With `gamma`, the cost gains |z|², and the gain from w to z is bounded.

    z is Cz·x + Dz·u. With `disturbance`, the limits hold for every such w. The centre must be an equilibrium under its
    centre, unless there is a `drift`: a constant that adds to the next state. What the centre then misses of being an
    equilibrium counts as one more disturbance. With `free_move`, the first input need not be K·x.
    """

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
    Dz: Array | None = None
    disturbance: Bound | None = None
    drift: Array | None = None
    free_move: bool = False

    @property
    def n_x(self) -> int:
        return len(self.Q)

    @property
    def n_u(self) -> int:
        return len(self.R)

    @property
    def state_weight(self) -> Array:
        return self.Q if self.gamma is None else self.Q + self.Cz.T @ self.Cz

    @property
    def input_weight(self) -> Array:
        return self.R if self.gamma is None or self.Dz is None else self.R + self.Dz.T @ self.Dz

    @property
    def limit_names(self) -> str:
        return " and ".join(dict.fromkeys(limit.name for limit in self.limits))

    def plain(self) -> "Specification":
        """Return the problem without limits, and without all that matters only to them."""
        centres = {} if self.disturbance is None else {"x_centre": 0 * self.x_centre, "u_centre": 0 * self.u_centre}
        return replace(self, limits=(), disturbance=None, drift=None, free_move=False, **centres)  # type: ignore[arg-type]

    def groups(self) -> Array:
        """Return which columns of `pushes` belong to each group of disturbances. A group has a length of at most 1."""
        assert self.disturbance is not None
        count = int(np.count_nonzero(self.disturbance.radii))
        owners = np.arange(count) * (not self.disturbance.euclidean)
        owners = np.append(owners, [owners.max(initial=-1) + 1] * (self.drift is not None))
        return 1.0 * (owners == np.arange(owners.max() + 1)[:, None])

    def pushes(self, number: Callable[[Array], Any] = np.asarray) -> Any:
        """Return, for each vertex, what each disturbance at its largest adds to the next state and the channels' q."""
        assert self.disturbance is not None
        n, c, (centre, radii) = self.n_x, self.channels, (self.disturbance.centre, self.disturbance.radii)
        leaving = np.zeros((0, n + self.n_u + len(radii))) if c is None else np.hstack([c.Cx, c.Cu, c.Cw])
        rows = np.array([np.vstack([np.hstack(vertex), leaving]) for vertex in self.vertices])
        columns = np.pad(np.diag(radii)[:, radii > 0], ((n + self.n_u, 0), (0, int(self.drift is not None))))
        if self.drift is None:
            return number(rows) @ number(columns[None])
        columns[:, -1] = np.concatenate([self.x_centre, self.u_centre, centre])
        own = np.zeros((2, 1, rows.shape[1], columns.shape[1]))
        own[:, 0, :n, -1] = self.drift, -self.x_centre
        return number(rows) @ number(columns[None]) + number(own[0]) + number(own[1])


@dataclass(frozen=True, eq=False)
class Design:
    """A gain with what proves it: Lyapunov matrices, their level, and the multipliers of the channels.

    `limit_multipliers` has a row of multipliers for each next-state limit of a norm-bounded system, in order.
    `shares` has the λ of each group of disturbances, and `move` a free first input, less the centre's.
    `extra_multipliers` serve the inequality of either. `K` may be a stack, with one gain per vertex. With an
    `auxiliary` gain, the law is K·x saturated at the limits.
    """

    K: Array
    lyapunov: tuple[Array, ...]
    level: float
    gamma: float | None
    multipliers: Array
    limit_multipliers: Array
    shares: Array | None = None
    move: Array | None = None
    extra_multipliers: Array | None = None
    auxiliary: Array | None = None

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
    invariance : ndarray, shape (vertices, rows, any), or None
        Under a disturbance, for the rows of the next state and of the channels' outputs.
    contractions : (low, high)
        The range of λ that it speaks of.
    """

    decrease: Array
    state: Array
    limits: tuple[Array, ...] = ()
    coupling: Array | None = None
    invariance: Array | None = None
    contractions: tuple[float, float] = (0.0, 1.0)
