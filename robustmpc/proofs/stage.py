"""The data of a QP-MPC, as the user gave them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lmi.arrays import Array, diagonal_scale
from lmi.formulations.data import Vertex
from lmi.precise import Precise, rounded, solve, whitening
from lmi.riccati import PRECISE_STATES, state_weights
from robustmpc.proofs.exact import Number
from robustmpc.systems.sets import Ellipsoid, Polytope

#: "origin", a set, or None for no terminal constraint.
TerminalSet = Polytope | Ellipsoid | str | None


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
    #: What the user called the limits on this stage's input.
    box: str = "u_bounds"

    def parts(self) -> list[Array]:
        """Return the columns of `rows` that multiply x, u, x⁺ and w."""
        n, m = len(self.now), len(self.R)
        return np.hsplit(self.rows, [n, n + m, 2 * n + m])

    def weight(self, vertex: Vertex, number: Number = np.asarray, *, difference: bool = True) -> Any:
        """Return the cost as one matrix on (x, u), with x⁺ eliminated."""
        (n, m), following = vertex.B.shape, number(np.hstack([vertex.A, vertex.B]))
        own = np.block([[self.now, np.zeros((n, m))], [np.zeros((m, n)), self.R]])
        total, change = following.T @ self.ahead @ following + own, following - np.eye(n, n + m)
        total = total + change.T @ self.difference @ change if difference else total
        return (total + total.T) * 0.5

    def natural_units(self, vertex: Vertex) -> Array:
        """Return the size of each state and input that costs 1 within a few steps. It follows a change of units."""
        n, weight = len(vertex.A), self.weight(vertex)
        states = state_weights(vertex.A, vertex.B, weight[:n, :n], weight[n:, n:])
        inputs = np.diag(weight)[n:] + states @ vertex.B**2
        return 1 / diagonal_scale(np.diag(np.concatenate([states, inputs])))

    @cached_property
    def all_limits(self) -> tuple[Array, Array, list[str]]:
        """All limits, the input bounds too, as (rows, room, names) with rows·(x, u, x⁺) ≤ room where w = 0."""
        n, m = len(self.now), len(self.R)
        inputs = np.eye(m, 2 * n + m, n)
        rows, room = (
            np.vstack([self.rows[:, : 2 * n + m], inputs, -inputs]),
            np.concatenate([self.room, self.u_upper, -self.u_lower]),
        )
        names = [*self.names, *(f"{self.box} {k} ({side})" for side in ("upper", "lower") for k in range(m))]
        finite = np.flatnonzero(np.isfinite(room))
        return rows[finite], room[finite], [names[k] for k in finite]

    def limits(self, vertex: Vertex) -> tuple[Array, Array, list[str]]:
        """Return all limits as (F, g, names) with F·(x, u) ≤ g."""
        (rows, room, names), width = self.all_limits, sum(vertex.B.shape)
        return rows[:, :width] + rows[:, width:] @ np.hstack([vertex.A, vertex.B]), room, names

    def closed_limits(self, vertices: Iterable[Vertex], K: Array) -> tuple[Array, Array, list[str]]:
        """Return the limits on x under u = K·x, at every vertex."""
        found, law = [self.limits(vertex) for vertex in vertices], np.vstack([np.eye(len(self.now)), K])
        names = [name for *_, group in found for name in group]
        return np.vstack([F @ law for F, *_ in found]), np.concatenate([g for _, g, _ in found]), names


def working_number(states: int) -> Number:
    """Return high precision, unless there are too many states for it."""
    return Precise if states <= PRECISE_STATES else np.asarray


@dataclass(frozen=True, eq=False)
class Window:
    """The problem of one step: the systems over its horizon, its stage and its terminal ingredients."""

    systems: tuple[Vertex, ...]
    stage: Stage
    first_difference: bool
    terminal_cost: Array | None
    terminal_set: TerminalSet

    @cached_property
    def law(self) -> tuple[list[Any], list[Any]]:
        """The Riccati recursion's gains K and factors M. With u = K·x + M·v, the cost's Hessian in v is 2·I."""
        n, m = self.systems[0].B.shape
        number, (on_x, on_u) = working_number(n), np.split(np.eye(n + m), [n], axis=1)
        P, gains, factors = number(np.zeros((n, n)) if self.terminal_cost is None else self.terminal_cost), [], []
        weights: dict[tuple[int, bool], Any] = {}
        for k, vertex in reversed(list(enumerate(self.systems))):
            key = (id(vertex), k > 0 or self.first_difference)
            if key not in weights:
                weights[key] = self.stage.weight(vertex, number, difference=key[1]), number(np.hstack(vertex[:2]))
            weight, following = weights[key]
            total = weight + following.T @ P @ following
            curvature, coupling = on_u.T @ total @ on_u, on_u.T @ total @ on_x
            gains.append(-solve(curvature, coupling))
            P = on_x.T @ total @ on_x + coupling.T @ gains[-1]
            P = (P + P.T) * 0.5
            if not np.diag(rounded(curvature)).min() > 0:
                raise np.linalg.LinAlgError("the cost is not convex")
            factors.append(
                whitening(curvature, 0.0).T if number is Precise else np.linalg.inv(np.linalg.cholesky(curvature)).T
            )
        return gains[::-1], factors[::-1]
