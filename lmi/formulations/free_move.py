"""Robust MPC with one free move before the gain takes over (Lu and Arkun 2000, for a model that is not measured).

The first input u is an unknown of its own, within its true limits. In place of X ⪰ x·x', each vertex has

    [1, g'; g, blockdiag(X - Σ εᵢ·HᵢHᵢ', εᵢ·I, α·I)] ⪰ 0,        g = F·(x, u)

which says that the stage cost, plus the cost bound from the next state, is at most α.
"""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array, block_sums
from lmi.formulations.data import Design, Limit, Specification
from lmi.formulations.kothare import Formulation, Iterate, Posed, Roles, tiled
from lmi.formulations.scaling import Coordinates
from lmi.solvers.joint.problem import FIXED, Stack

#: The solver's scalars are positive, so each is an input plus this much, in units in which an input of 1 costs 1.
_SHIFT = 30.0


class FreeMoveFormulation(Formulation):
    """A signal is kept as an affine function of the move's scalars: its constant first, then one column for each."""

    def __init__(self, spec: Specification, coordinates: Coordinates, roles: Roles) -> None:
        super().__init__(spec, coordinates, roles)
        n, q, (L, R, U, owners, weights) = self.n, len(self._outputs), self._decrease
        self._F, identity = (R - L) / 2, np.eye(1 + U.shape[1])[:, 1:]
        level = np.flatnonzero(owners[0] == roles.level)[: U.shape[1] - n - q]
        parts = [(identity @ U[0][:, level], owners[0][level], weights[0][level])]
        if spec.channels is not None:
            entering = identity[:, :n] @ coordinates.V @ spec.channels.H
            parts.append(self._multiplier_columns(entering, identity[:, n : n + q]))
        self._columns = [np.concatenate(group, axis=-1) for group in zip(*parts, strict=True)]
        self._moves = self._scalars + np.arange(spec.n_u)
        self._scalars += spec.n_u
        #: Scalars that bound the length of each channel's output, where a limit feels the channels.
        felt = spec.channels is not None and any(limit.signal == "next state" for limit in spec.limits)
        self._lengths = self._scalars + np.arange(len(self._channels) * felt)
        self._scalars += len(self._lengths)

    def _signals(self, posed: Posed) -> Array:
        """Return (x̃, ũ)."""
        assert posed.states is not None
        m = self.spec.n_u
        constant = np.append(self.coordinates.V @ posed.states / posed.size, np.full(m, -_SHIFT))
        return np.column_stack([constant, np.eye(self.p, m, -self.n) * _SHIFT / 2])

    def _state_stack(self, posed: Posed, spare: float) -> Stack:
        g, (U, owners, weights) = self._F @ self._signals(posed) * spare, self._columns
        own = self._bordered(g)
        E = np.tile(np.eye(len(U), self.n, -1) @ self._E, (len(g), 1, 1))
        columns = np.concatenate([own[0], np.tile(np.column_stack([np.eye(len(U), 1), U]), (len(g), 1, 1))], axis=2)
        rest = np.concatenate([own[1], [FIXED], owners]), np.concatenate([own[2], [1.0], weights])
        return Stack(E, E, columns, *tiled(len(g), *rest))

    def _bordered(self, g: Array) -> tuple[Array, Array, Array]:
        """Return the columns, owners and weights of [0, g'; g, 0], as a difference of squares."""
        lengths = np.sqrt(np.linalg.norm(g, axis=1, keepdims=True))
        rest = g / np.where(lengths > 0, lengths, 1.0)
        columns = [np.concatenate([lengths, sign * rest], axis=1) for sign in (1, -1)]
        owners = np.append(FIXED, self._moves)
        return np.concatenate(columns, axis=2), np.tile(owners, 2), np.repeat([0.5, -0.5], len(owners))

    def _cone(self, g: Array, radius: float, owner: int) -> Stack:
        """Return |g| ≤ radius·s[owner], for each signal of a stack."""
        (columns, owners, weights), order = self._bordered(g), 1 + g.shape[1]
        columns = np.concatenate([columns, np.tile(np.eye(order), (len(g), 1, 1))], axis=2)
        rest = tiled(len(g), np.append(owners, [owner] * order), np.append(weights, [radius] * order))
        nothing = np.zeros((len(g), order, self.p))
        return Stack(nothing, nothing, columns, *rest)

    def _further(self, posed: Posed) -> list[Stack]:
        signals, c = self._signals(posed), self.spec.channels
        stacks = [self._move_limit(limit, signals, posed.size) for limit in self.spec.limits]
        if c is not None and len(self._lengths):
            outputs = np.split(self._outputs @ signals, np.cumsum(c.q_sizes)[:-1])
            padded = np.array([np.pad(g, ((0, max(c.q_sizes) - len(g)), (0, 0))) for g in outputs])
            cones = self._cone(padded, 1.0, self._lengths[0])
            owners = np.where(cones.owners == self._lengths[0], self._lengths[:, None], cones.owners)
            stacks.append(cones._replace(owners=owners))
        return stacks

    def _move_limit(self, limit: Limit, signals: Array, size: float) -> Stack:
        spec, c = self.spec, self.spec.channels
        g, centre = self._limited_rows(limit) @ signals, spec.u_centre if limit.signal == "input" else spec.x_centre
        g[:, :, 0] += limit.C @ centre / size
        if limit.euclidean:
            return self._cone(g / (limit.upper[0] / size), 1.0, FIXED)
        through = np.zeros((len(limit.C), len(self._lengths)))
        if c is not None and limit.signal == "next state":
            through = np.sqrt(block_sums(np.square(limit.C @ c.H), c.p_sizes)) * self._channels
        sides = []
        for sign, side in ((1, limit.upper), (-1, limit.lower)):
            slack = np.concatenate([-sign * g, np.tile(-through, (len(g), 1, 1))], axis=2)[:, np.isfinite(side)]
            slack[:, :, 0] += sign * side[np.isfinite(side)] / size
            sides += list(slack.reshape(-1, slack.shape[2]))
        weights = np.array(sides) / np.abs(sides).max(axis=1, keepdims=True)
        owners = np.tile(np.concatenate([[FIXED], self._moves, self._lengths]), (len(weights), 1))
        nothing = np.zeros((len(weights), 1, self.p))
        return Stack(nothing, nothing, np.ones((len(weights), 1, weights.shape[1])), owners, weights)

    def design(self, iterate: Iterate, posed: Posed) -> Design:
        assert posed.states is not None
        scaled = (iterate.scalars[self._moves] / 2 - 1) * _SHIFT * posed.size
        move = self.coordinates.gain @ posed.states[:, 0] + self.coordinates.inputs * scaled
        return replace(self._with_extra_multipliers(super().design(iterate, posed)), move=move)
