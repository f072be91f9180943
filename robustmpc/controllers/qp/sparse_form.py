"""A QP-MPC's problem in sparse form, whose work grows linearly with the horizon.

The unknown is z = (u₀ … u_{M-1}, x₁ … x_M), and the parameter is (x₀, w₀ … w_{M-1}). The solver sees each signal in
balanced units, and the whole problem divided by the size of the parameter.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lmi.arrays import Array, root
from lmi.deadline import Deadline
from lmi.formulations.data import Vertex
from robustmpc.controllers.qp.solvers import Data, Result, SparseQP
from robustmpc.proofs.plan import Given, Prices
from robustmpc.proofs.stage import Stage, TerminalSet
from robustmpc.systems.sets import Ellipsoid, Polytope

_FAR = 1e6  # a limit further away than this many times the state is brought in to it, which the solver needs


class SparseForm:
    """The matrices, built once, and the way from the user's units to the solver's and back."""

    def __init__(
        self,
        vertices: Sequence[Vertex],
        stage: Stage,
        length: int,
        first_difference: bool,
        terminal_cost: Array | None,
        terminal_set: TerminalSet,
    ) -> None:
        units = stage.natural_units(vertices[0])
        self.vertices, self.stage, self.length, self.terminal_set = vertices, stage, length, terminal_set
        (n, m), n_w = vertices[0].B.shape, vertices[0].Bw.shape[1]
        self.inputs, self.size = length * m, length * (m + n)
        self.units = np.concatenate([np.tile(units[n:], length), np.tile(units[:n], length)])
        # Selectors on the vector (z, x₀, w), stacked over the stages.
        whole = sparse.diags(np.append(self.units, np.ones(n + length * n_w)), format="csr")
        self._u, self._next = whole[: self.inputs], whole[self.inputs : self.size]
        self._now = sparse.vstack([whole[self.size : self.size + n], self._next[:-n]], format="csr")
        self._w, last, change = whole[self.size + n :], self._next[-n:], self._next - self._now

        def staged(matrix: Array, first: bool = True) -> sparse.csr_matrix:
            return sparse.kron(
                sparse.diags(np.append(float(first), np.ones(length - 1))), sparse.csr_matrix(matrix), "csr"
            )

        cost = self._now.T @ staged(stage.now) @ self._now + self._next.T @ staged(stage.ahead) @ self._next
        cost += self._u.T @ staged(stage.R) @ self._u + change.T @ staged(stage.difference, first_difference) @ change
        if terminal_cost is not None:
            cost += last.T @ sparse.csr_matrix(terminal_cost) @ last
        self.cost = sparse.csr_matrix(cost)

        signals = (self._now, self._u, self._next, self._w)
        G = sparse.csr_matrix(sum(staged(part) @ signal for part, signal in zip(stage.parts(), signals, strict=True)))
        self.room = np.tile(stage.room, length)
        if isinstance(terminal_set, Polytope):
            G, self.room = sparse.vstack([G, terminal_set.A @ last], "csr"), np.append(self.room, terminal_set.b)
            G = sparse.csr_matrix(G)
        norms = np.sqrt(np.asarray(G[:, : self.size].power(2).sum(axis=1)).ravel())
        self.row_units = np.where(norms > 0, norms, 1.0)
        self.rows, self.room = sparse.csr_matrix(sparse.diags(1 / self.row_units) @ G), self.room / self.row_units
        self.lower, self.upper = (
            np.append(np.tile(side, length), np.full(length * n, end)) / self.units
            for side, end in ((stage.u_lower, -np.inf), (stage.u_upper, np.inf))
        )
        self._limited = np.isfinite(self.lower), np.isfinite(self.upper)
        self._least_input = max(self.lower.max(), -self.upper.min())
        self.ball = None
        if isinstance(terminal_set, Ellipsoid):
            self.ball = sparse.csc_matrix(root(terminal_set.P / terminal_set.level) @ last[:, : self.size])

        self._window: tuple[int, ...] = ()
        envelope = Vertex(*(np.abs(matrices).max(axis=0) for matrices in zip(*vertices, strict=True)))
        self._pattern = sparse.csc_matrix(abs(self._dynamics([envelope] * length)))
        self._pattern.sort_indices()
        self._use((0,) * length)

    def _dynamics(self, stages: Sequence[Vertex]) -> sparse.csr_matrix:
        """Return the equalities on (z, x₀, w): the dynamics, then x_M = 0 if that is asked for."""
        A, B, Bw = (_block_diagonal(np.array(matrices)) for matrices in zip(*stages, strict=True))
        residual = sparse.diags(1 / self.units[self.inputs :]) @ (
            A @ self._now + B @ self._u + Bw @ self._w - self._next
        )
        n = len(stages[0].A)
        end = sparse.eye(n if self.terminal_set == "origin" else 0, residual.shape[1], self.size - n)
        return sparse.vstack([residual, end], "csr")

    def _use(self, window: tuple[int, ...]) -> None:
        """Switch to the stages with these indices. Only the entries of the equalities change."""
        if window == self._window:
            return
        self.equalities = self._dynamics([self.vertices[k] for k in window])
        cells, A = self._pattern.tocoo(), self._pattern.copy()
        A.data = np.asarray(self.equalities[cells.row, cells.col]).ravel()
        z, given = slice(self.size), slice(self.size, None)
        if self._window:
            self.qp.replace_equalities(A[:, z])
        else:
            self.qp: SparseQP = SparseQP(
                sparse.csc_matrix(2 * self.cost[z, z]), A[:, z], sparse.csc_matrix(self.rows[:, z])
            )
        self._given = sparse.vstack([2 * self.cost[z, given], -self.equalities[:, given], -self.rows[:, given]], "csr")
        self._window = window

    def data(self, given: Given, window: tuple[int, ...]) -> tuple[Data, float]:
        """Return the QP's vectors, divided by the size that is returned with them."""
        self._use(window)
        effect = self._given @ np.concatenate([given.state, given.disturbances], axis=None)
        rows, staged = len(effect) - len(self.room), given.room.size
        h = effect[rows:] + np.concatenate(
            [
                given.room.ravel() / self.row_units[:staged],
                self.room[staged:] + given.eased_end / self.row_units[staged:],
            ]
        )
        # The solution is about as large as the parameter's effect, or as a limit that keeps it from 0.
        size = float(max(np.abs(effect[:rows]).max(), -h.min(initial=0), self._least_input)) or 1.0
        lower, upper = self.lower / size, self.upper / size
        np.maximum(lower, -_FAR, out=lower, where=self._limited[0])
        np.minimum(upper, _FAR, out=upper, where=self._limited[1])
        effect /= size
        return Data(effect[: self.size], effect[self.size : rows], np.minimum(h / size, _FAR), lower, upper), size

    def furthest(self, start: Given, other: Given, window: tuple[int, ...], deadline: Deadline) -> float | None:
        """Return the largest s for which the state start + s·(other - start) has a plan, by one linear program."""
        self._use(window)
        effect = self._given @ np.concatenate([start.state, start.disturbances], axis=None)
        change = self._given @ np.concatenate([other.state - start.state, 0 * start.disturbances], axis=None)
        rows, staged = len(effect) - len(self.room), start.room.size
        room = effect[rows:] + np.append(start.room.ravel() / self.row_units[:staged], self.room[staged:])
        length = float(np.abs(change[self.size :]).max(initial=0))
        if not 0 < length < np.inf:
            return None

        def widened(matrix: sparse.csc_matrix, column: Array) -> sparse.csc_matrix:
            return sparse.hstack([matrix, sparse.csc_matrix(-column[:, None] / length)], "csc")

        count = self.size + 1
        equalities, limits = widened(self.qp.A, change[self.size : rows]), widened(self.qp.G, change[rows:])
        ball = None if self.ball is None else widened(self.ball, np.zeros(self.ball.shape[0]))
        cost = np.append(np.zeros(self.size), -1.0)
        data = Data(cost, effect[self.size : rows], room, np.append(self.lower, 0.0), np.append(self.upper, np.inf))
        found = SparseQP(sparse.csc_matrix((count, count)), equalities, limits).solve_conic(data, ball, deadline)
        return None if found.z is None or not 0 < found.z[-1] < np.inf else float(found.z[-1]) / length

    def restored(self, found: Result, data: Data, size: float) -> tuple[Array | None, Prices]:
        """Return a solver's inputs and multipliers in the user's units. A limit that was brought in has no price."""
        stage, length, inputs, n = self.stage, self.length, slice(self.inputs), len(self.stage.now)
        rows = np.where(data.h < _FAR, size * found.rows / self.row_units, 0.0)
        bounds = found.bounds[inputs]
        bounds = (
            bounds
            * np.where(bounds > 0, data.upper[inputs] < _FAR, data.lower[inputs] > -_FAR)
            * size
            / self.units[inputs]
        )
        staged, terminal = length * len(stage.room), np.zeros(n)
        if isinstance(self.terminal_set, Polytope):
            terminal = rows[staged:]
        elif self.terminal_set == "origin":
            terminal = size * found.equalities[-n:] / self.units[-n:]
        elif self.ball is not None and found.ball is not None:
            terminal = size**2 * (self.ball.T @ found.ball)[-n:] / self.units[-n:]
        prices = Prices(rows[:staged].reshape(length, -1), bounds.reshape(length, -1), terminal)
        if found.z is None:
            return None, prices
        u = (size * found.z[inputs] * self.units[inputs]).reshape(length, -1)
        return np.minimum(np.maximum(u, stage.u_lower), stage.u_upper), prices

    def states(self, z: Array, size: float) -> Array:
        """Return a solver's states x₁ … x_M in the user's units."""
        return (size * z[self.inputs : self.size] * self.units[self.inputs :]).reshape(self.length, -1)


def _block_diagonal(blocks: Array) -> sparse.csr_matrix:
    count, height, width = blocks.shape
    block, row, column = np.nonzero(blocks)
    places = (block * height + row, block * width + column)
    return sparse.csr_matrix((blocks[block, row, column], places), shape=(count * height, count * width))
