"""A QP-MPC's problem over its horizon, in sparse form.

The unknown is z = (u₀ … u_{M-1}, x₁ … x_M), and the parameter is (x₀, w₀ … w_{M-1}). The solver sees each signal in
balanced units, and the whole problem divided by the size of the parameter.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from lmi.arrays import Array, diagonal_scale, root
from lmi.errors import InfeasibleError, SolverError
from lmi.formulations.data import Vertex
from robustmpc.controllers.qp.solvers import TOLERANCE, Data, SparseQP
from robustmpc.controllers.qp.stage import Stage
from robustmpc.systems.sets import Ellipsoid, Polytope

TerminalSet = Polytope | Ellipsoid | str | None
#: The price of violating a soft limit, where the state and the weights have size 1.
SOFT_PENALTY = 1e4
_FAR = 1e6  # a limit further away than this many times the state is brought in to it, which the solver needs
_NAMES_SHOWN = 6


class Horizon:
    """The matrices, built once. `units` has the natural size of each state and then of each input."""

    def __init__(
        self,
        vertices: Sequence[Vertex],
        stage: Stage,
        length: int,
        first_difference: bool,
        terminal_cost: Array | None,
        terminal_set: TerminalSet,
        units: Array,
    ) -> None:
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
        self._ball = None
        if isinstance(terminal_set, Ellipsoid):
            self._ball = sparse.csc_matrix(root(terminal_set.P / terminal_set.level) @ last[:, : self.size])

        self._window: tuple[int, ...] = ()
        envelope = Vertex(*(np.abs(matrices).max(axis=0) for matrices in zip(*vertices, strict=True)))
        self._pattern = sparse.csc_matrix(abs(self._dynamics([envelope] * length)))
        self._pattern.sort_indices()
        self._use((0,) * length)

    def _dynamics(self, stages: Sequence[Vertex]) -> sparse.csr_matrix:
        """Return the equalities on (z, x₀, w): the dynamics, then x_M = 0 if that is asked for."""
        A, B, Bw = (sparse.block_diag([sparse.csr_matrix(stage[k]) for stage in stages], "csr") for k in range(3))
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
            self._qp.replace_equalities(A[:, z])
        else:
            self._qp: SparseQP = SparseQP(
                sparse.csc_matrix(2 * self.cost[z, z]), A[:, z], sparse.csc_matrix(self.rows[:, z])
            )
        self._given = sparse.vstack([2 * self.cost[z, given], -self.equalities[:, given], -self.rows[:, given]], "csr")
        self._window = window
        self.__dict__.pop("_soft", None)

    def data(self, parameter: Array, window: tuple[int, ...]) -> tuple[Data, float]:
        """Return the QP's vectors, divided by the size that is returned with them."""
        self._use(window)
        effect = self._given @ parameter
        rows = len(effect) - len(self.room)
        h = effect[rows:] + self.room
        # The solution is about as large as the parameter's effect, or as a limit that keeps it from 0.
        size = float(max(np.abs(effect).max(), -h.min(initial=0), self.lower.max(), -self.upper.min())) or 1.0
        lower, upper = self.lower / size, self.upper / size
        np.maximum(lower, -_FAR, out=lower, where=self._limited[0])
        np.minimum(upper, _FAR, out=upper, where=self._limited[1])
        effect /= size
        return Data(effect[: self.size], effect[self.size : rows], np.minimum(h / size, _FAR), lower, upper), size

    def solve(self, parameter: Array, window: tuple[int, ...], soft: bool) -> tuple[Array, float, dict[str, float]]:
        """Return z in the user's units, its cost, and by how much each soft limit is violated."""
        data, size = self.data(parameter, window)
        z = self._qp.solve(data)
        if z is not None and self._ball is not None and np.linalg.norm(size * (self._ball @ z)) > 1:
            z = None
        violations: dict[str, float] = {}
        if z is None:
            reason = self._conflict(data, size)
            if reason is None:
                z = self._qp.solve_conic(data, None if self._ball is None else size * self._ball)
            elif soft:
                z, violations = self._softened(data, size)
            else:
                raise InfeasibleError(reason)
        if z is None:
            raise SolverError("the QP is undecided: neither PIQP nor Clarabel gave an answer that passes the check")
        z = np.clip(size * z, self.lower, self.upper)
        whole = np.concatenate([z, parameter])
        return z * self.units, float(whole @ (self.cost @ whole)), violations

    def _conflict(self, data: Data, size: float, qp: SparseQP | None = None) -> str | None:
        """Return the limits in conflict, if there is proof of a conflict."""
        qp, n, m = qp or self._qp, len(self.stage.now), len(self.stage.R)
        proof = qp.conflict(data, self.length * n)
        if proof is not None:
            _, equalities, rows, variables = proof
            names = ["the terminal constraint"] * bool(len(equalities)) + [self._name(row) for row in rows]
            names += [f"u_bounds {k % m} at stage {k // m}" for k in variables if k < self.inputs]
            names = list(dict.fromkeys(names))
            more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
            advice = "try soft=True" if self.terminal_set is None else "try a longer horizon"
            return f"these limits conflict: {', '.join(names[:_NAMES_SHOWN])}{more}; {advice}"
        if self._ball is not None:
            ball = size * self._padded(self._ball, qp)
            scale = float(abs(ball).max())
            nearest = SparseQP(sparse.csc_matrix(ball.T @ ball / scale**2), qp.A, qp.G).solve(
                data._replace(c=0 * data.c)
            )
            if nearest is not None and (distance := np.linalg.norm(ball @ nearest)) > 1 + 100 * TOLERANCE:
                return (
                    f"the terminal constraint conflicts with the limits: the last state stays {distance:.4g} times as "
                    "far out as the ellipsoid; try a longer horizon"
                )
        return None

    def _name(self, row: int) -> str:
        count = len(self.stage.names)
        return (
            "the terminal constraint"
            if row >= count * self.length
            else f"{self.stage.names[row % count]} at stage {row // count}"
        )

    @staticmethod
    def _padded(matrix: sparse.csc_matrix, qp: SparseQP) -> sparse.csc_matrix:
        return sparse.hstack([matrix, sparse.csc_matrix((matrix.shape[0], qp.H.shape[0] - matrix.shape[1]))], "csc")

    @cached_property
    def _soft_rows(self) -> Array:
        """The rows that limit a state. Limits on the input alone and the terminal constraint stay hard."""
        on_x, _, on_next, _ = self.stage.parts()
        return np.flatnonzero(np.tile(on_x.any(axis=1) | on_next.any(axis=1), self.length))

    @cached_property
    def _soft(self) -> SparseQP:
        qp, count = self._qp, len(self._soft_rows)
        slack = sparse.identity(len(self.room), format="csc")[:, self._soft_rows]
        A = sparse.hstack([qp.A, sparse.csc_matrix((qp.A.shape[0], count))], "csc")
        return SparseQP(
            sparse.block_diag([qp.H, sparse.identity(count)], "csc"), A, sparse.hstack([qp.G, -slack], "csc")
        )

    def _softened(self, data: Data, size: float) -> tuple[Array | None, dict[str, float]]:
        qp, one = self._soft, np.ones(len(self._soft_rows))
        data = data._replace(
            c=np.append(data.c, SOFT_PENALTY * one),
            lower=np.append(data.lower, 0 * one),
            upper=np.append(data.upper, np.inf * one),
        )
        if (reason := self._conflict(data, size, qp)) is not None:
            raise InfeasibleError(reason.removesuffix("; try soft=True"))
        z = qp.solve(data) if self._ball is None else None
        if z is None:
            z = qp.solve_conic(data, None if self._ball is None else size * self._padded(self._ball, qp))
        if z is None:
            return None, {}
        slack = dict(zip(self._soft_rows, z[self.size :], strict=True))
        return z[: self.size], {
            self._name(k): float(s * size * self.row_units[k]) for k, s in slack.items() if s > TOLERANCE
        }


def natural_units(vertex: Vertex, stage: Stage) -> Array:
    """Return the size of each state and input that costs 1 within a few steps. It follows a change of units."""
    n, weight = len(vertex.A), stage.weight(vertex)
    states = np.diag(weight)[:n]
    for _ in range(n):  # a state with no weight takes that of the states it moves
        states = np.where(states > 0, states, states @ vertex.A**2)
    inputs = np.diag(weight)[n:] + states @ vertex.B**2
    return 1 / diagonal_scale(np.diag(np.concatenate([states, inputs])))
