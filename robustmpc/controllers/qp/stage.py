"""One stage of a QP-MPC: its cost and its limits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array, symmetrised
from lmi.errors import InputError
from lmi.formulations.data import Vertex
from robustmpc.systems import arguments
from robustmpc.systems.models import System


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """lower ≤ x·(state) + u·(input) + x_next·(next state) + w·(known disturbance) ≤ upper, at every stage.

    Attributes
    ----------
    x, u, x_next, w : array_like, optional
        Matrices with one row per limit. One that is left out is zero.
    lower, upper : scalar or array_like, optional
    name : str
        Used in messages, followed by the row's label.
    labels : sequence of str, optional
        One per row; the row's index by default.
    """

    x: Any = None
    u: Any = None
    x_next: Any = None
    w: Any = None
    lower: Any = None
    upper: Any = None
    name: str = "constraint"
    labels: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """The cost |x|²_now + |x⁺|²_ahead + |u|²_R + |x⁺ - x|²_difference, and the limits rows·(x, u, x⁺, w) ≤ room."""

    now: Array
    ahead: Array
    R: Array
    difference: Array
    u_lower: Array
    u_upper: Array
    rows: Array
    room: Array
    names: tuple[str, ...]

    def parts(self) -> list[Array]:
        """Return the columns of `rows` that multiply x, u, x⁺ and w."""
        n, m = len(self.now), len(self.R)
        return np.hsplit(self.rows, [n, n + m, 2 * n + m])

    def weight(self, vertex: Vertex, *, difference: bool = True) -> Array:
        """Return the cost as one matrix on (x, u), with x⁺ eliminated."""
        following = np.hstack([vertex.A, vertex.B])
        change = following - np.eye(*following.shape)
        total = block_diag(self.now, self.R) + following.T @ self.ahead @ following
        return symmetrised(total + change.T @ self.difference @ change if difference else total)

    def limits(self, vertex: Vertex) -> tuple[Array, Array, list[str]]:
        """Return all limits, the input bounds too, as (F, g, names) with F·(x, u) ≤ g."""
        on_x, on_u, on_next, _ = self.parts()
        inputs = np.eye(len(self.R), sum(vertex.B.shape), len(self.now))
        F = np.vstack([np.hstack([on_x + on_next @ vertex.A, on_u + on_next @ vertex.B]), inputs, -inputs])
        g = np.concatenate([self.room, self.u_upper, -self.u_lower])
        names = [*self.names, *(f"u_bounds {k} ({side})" for side in ("upper", "lower") for k in range(len(self.R)))]
        finite = np.flatnonzero(np.isfinite(g))
        return F[finite], g[finite], [names[k] for k in finite]

    def closed_limits(self, vertices: Iterable[Vertex], K: Array) -> tuple[Array, Array, list[str]]:
        """Return the limits on x under u = K·x, at every vertex."""
        found, law = [self.limits(vertex) for vertex in vertices], np.vstack([np.eye(len(self.now)), K])
        names = [name for *_, group in found for name in group]
        return np.vstack([F @ law for F, *_ in found]), np.concatenate([g for _, g, _ in found]), names


def limit_rows(system: System, constraints: Iterable[Constraint]) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the constraints as one-sided rows on (x, u, x⁺, w), their right-hand sides and their names."""
    widths = {"x": system.n_x, "u": system.n_u, "x_next": system.n_x, "w": system.n_w}
    rows, room, names = [np.zeros((0, sum(widths.values())))], [np.zeros(0)], []
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(f"constraints must hold Constraint objects, found {type(constraint).__name__}")
        given: dict[str, Array] = {}
        count = None
        for key, width in widths.items():
            if getattr(constraint, key) is not None:
                given[key] = arguments.matrix(f"{key} of {constraint.name}", getattr(constraint, key), count, width)
                count = len(given[key])
        if count is None:
            raise InputError(f"{constraint.name} needs at least one of the matrices x, u, x_next and w")
        labels = range(count) if constraint.labels is None else constraint.labels
        if len(labels) != count:
            raise InputError(f"labels of {constraint.name} must have {count} entries, found {len(labels)}")
        matrix = np.hstack([given.get(key, np.zeros((count, width))) for key, width in widths.items()])
        lower, upper = arguments.bounds(constraint.name, (constraint.lower, constraint.upper), count, around_zero=False)
        for sign, side, word in ((1, upper, "upper"), (-1, lower, "lower")):
            kept = np.flatnonzero(np.isfinite(side))
            rows.append(sign * matrix[kept])
            room.append(sign * side[kept])
            names += [f"{constraint.name} {labels[int(k)]} ({word})" for k in kept]
    return np.vstack(rows), np.concatenate(room), tuple(names)
