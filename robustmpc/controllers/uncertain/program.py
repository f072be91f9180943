"""The tube's sparse QP. Each gain has its start, its share of w, its moves, its offsets and its channels' sizes.

The solver sees states, moves and limits in the units in which offsets of 1 fill the terminal set.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lmi.arrays import Array
from lmi.deadline import Deadline
from robustmpc.controllers.qp.solvers import Data, Result, SparseQP
from robustmpc.proofs.sections import Bounds, Model, Part
from robustmpc.proofs.uncertain_tube import Checker, Course, refutes

#: A solver ends near its rows, so each is tightened by this much. The check itself has no tolerance.
MARGIN = 2e-8
#: "Infeasible" speaks of plans whose unknowns are at most this many times the state, or the terminal set.
REACH = 1e3
#: With more facets than this, a section can only be shifted and scaled, which leaves far fewer unknowns.
_FREE_FACETS = 40
_FURTHEST = 1e6


class _Block(NamedTuple):
    """One part's rows, and the maps from its unknowns to (start, share, moves, last offsets)."""

    own: sparse.csr_matrix
    limits: sparse.csr_matrix
    start: sparse.csr_matrix
    share: sparse.csr_matrix
    moves: sparse.csr_matrix
    last: sparse.csr_matrix


def _block(model: Model, part: Part, bounds: Bounds, units: Array) -> _Block:
    (n, m), length, signals, V = model.shape, model.horizon, bounds.signals, sparse.csr_matrix(part.V * units)
    count, channels = len(part.V), signals.spread.shape[1]
    basis = sparse.identity(count)
    if count > max(_FREE_FACETS, 2 * n):
        basis = sparse.hstack([V, sparse.csr_matrix(np.column_stack([np.ones(count), part.shrinking]))])
    felt = np.vstack([signals.on_move[signals.moves], signals.on_move[signals.limits] / signals.room[:, None]])
    move_units = 1 / np.where(felt.any(axis=0), np.abs(felt).max(axis=0), 1.0)
    weights = signals.spread[signals.moves].max(axis=0, initial=0)
    size_units = 1 / np.where(weights > 0, weights, 1.0)

    widths = np.cumsum([0, n, 1, length * m, length * basis.shape[1], (length + 1) * channels])
    whole = sparse.identity(widths[-1], format="csr")
    start, share, moves, later, sizes = (whole[low:high] for low, high in pairwise(widths))
    moves, later = (
        sparse.diags(np.tile(move_units, length)) @ moves,
        sparse.kron(sparse.identity(length), basis) @ later,
    )
    later, stages = sparse.csr_matrix(later), sparse.identity(length + 1)
    offsets, following = sparse.vstack([V @ start, later]), sparse.vstack([later, later[-count:]])
    all_moves = sparse.vstack([moves, sparse.csr_matrix((m, widths[-1]))])
    places = np.repeat(np.arange(len(bounds.faces)), bounds.faces.shape[1]), bounds.faces.ravel()
    H = sparse.csr_matrix((bounds.weights.ravel(), places), shape=(len(bounds.faces), count))
    H.eliminate_zeros()

    def staged(matrix: Array) -> sparse.csr_matrix:
        return sparse.kron(stages, sparse.csr_matrix(matrix), "csr")

    def bound(rows: slice, scale: Array) -> sparse.csr_matrix:
        total = staged(H[rows]) @ offsets + staged(signals.on_move[rows]) @ all_moves
        total += sparse.csr_matrix(np.tile(signals.push[rows], length + 1)[:, None]) @ share
        return sparse.diags(np.tile(scale, length + 1)) @ (total + staged(signals.spread[rows] * size_units) @ sizes)

    repeats = signals.moves.stop // count
    own = [bound(signals.moves, np.ones(repeats * count)) - staged(np.tile(np.eye(count), (repeats, 1))) @ following]
    if channels:
        own.append(
            bound(signals.outputs, np.tile(1 / size_units, 2)) - staged(np.tile(np.eye(channels), (2, 1))) @ sizes
        )
    limits = sparse.csr_matrix(bound(signals.limits, 1 / signals.room))
    counted = np.ones((length + 1, len(signals.room)), bool)
    counted[0] = ~model.on_next_alone[model.limit_of]
    return _Block(sparse.vstack([*own, -share], "csr"), limits[counted.ravel()], start, share, moves, later[-count:])


class Program:
    """Minimise the parts' costs, where their starts add up to the state and their shares to 1."""

    def __init__(self, checker: Checker) -> None:
        model, parts, n = checker.model, checker.parts, checker.model.shape[0]
        first = checker.bounds[0]
        self.units = first.weights[first.signals.states].sum(axis=1).reshape(2, n).min(axis=0)
        self._blocks = blocks = [_block(model, *pair, self.units) for pair in zip(parts, checker.bounds, strict=True)]
        self._ends = np.cumsum([block.own.shape[1] for block in blocks])
        costs = []
        for part, block in zip(parts, blocks, strict=True):
            cost = (
                block.moves.T
                @ sparse.kron(sparse.identity(model.horizon), sparse.csr_matrix(part.move_weight))
                @ block.moves
            )
            if part.P is not None:
                cost += block.start.T @ sparse.csr_matrix(part.P * np.outer(self.units, self.units)) @ block.start
            costs.append(cost)
        own, limits = sparse.block_diag([block.own for block in blocks]), sparse.hstack([b.limits for b in blocks])
        sums = sparse.hstack([sparse.vstack([block.start, block.share]) for block in blocks], "csc")
        H = sparse.block_diag(costs, "csc") / costs[0].diagonal().max()
        self._qp = SparseQP(H, sums, sparse.vstack([own, limits], "csc"))
        self._sides = np.append(np.zeros(own.shape[0]), np.ones(limits.shape[0]))
        self._tightened = np.ones(len(self._sides))
        self._tightened[np.cumsum([block.own.shape[0] for block in blocks]) - 1] = 0  # a share may be 0
        self._horizon = model.horizon

    def _data(self, sums: Array, margin: float) -> Data:
        free = np.full(self._ends[-1], np.inf)
        return Data(np.zeros(len(free)), sums, self._sides - margin * self._tightened, -free, free)

    def _plan(self, z: Array) -> list[Course]:
        plan = []
        for block, own in zip(self._blocks, np.split(z, self._ends), strict=False):
            share, moves = float((block.share @ own)[0]), (block.moves @ own).reshape(self._horizon, -1)
            plan.append(Course(self.units * (block.start @ own), share, moves, block.last @ own))
        # Shares on a grid add up to 1 with no rounding.
        total = sum(max(course.share, 0.0) for course in plan) or 1.0
        return [course._replace(share=np.floor(max(course.share, 0.0) / total * 2**50) / 2**50) for course in plan]

    def solve(self, e: Array, deadline: Deadline, *, again: bool = False) -> list[Course] | None:
        """Propose a plan from a distance to the centre. A second try has another solver, and less of a margin."""
        deadline.enforce()
        data = self._data(np.append(e / self.units, 1.0), MARGIN / 20 if again else MARGIN)
        # A solver that is only updated remembers earlier solves, and where it stops early its plan depends on them.
        qp = SparseQP(self._qp.H, self._qp.A, self._qp.G)
        found = qp.solve_conic(data, None, deadline) if again else qp.solve(data, 1e-10)
        return None if found is None or found.z is None or not np.isfinite(found.z).all() else self._plan(found.z)

    def furthest(self, fixed: Array, direction: Array, deadline: Deadline) -> tuple[float, list[Course], Result] | None:
        """Return the largest s for which the sums fixed + s·direction seem to have a plan, that plan, and its prices.

        The sums are a distance to the centre, and then a share of the disturbance.
        """
        units, qp = np.append(self.units, 1.0), self._qp
        size = float(np.abs(direction / units).max())
        data, count = self._data(fixed / units, 5 * MARGIN), self._ends[-1] + 1
        rows = sparse.hstack([qp.G, sparse.csc_matrix((qp.G.shape[0], 1))], "csc")
        sums = sparse.hstack([qp.A, sparse.csc_matrix(-direction[:, None] / units[:, None] / size)], "csc")
        linear = SparseQP(sparse.csc_matrix((count, count)), sums, rows)
        ends = np.append(data.lower, -1.0), np.append(data.upper, _FURTHEST)
        found = linear.solve_conic(Data(-np.eye(1, count, count - 1)[0], data.b, data.h, *ends), None, deadline)
        if found.z is None or not np.isfinite(found.z).all():
            return None
        return float(found.z[-1]) / size, self._plan(found.z[:-1]), found

    def rules_out(self, sums: Array, prices: Result) -> bool:
        """Return whether the prices show that these sums have no plan, even with no margin."""
        sums, rows = sums / np.append(self.units, 1.0), sparse.vstack([self._qp.A, self._qp.G], "csr")
        both, reach = np.append(prices.equalities, prices.rows), REACH * max(1.0, np.abs(sums).max())
        return refutes(rows, np.append(sums, self._sides), both, len(sums), reach)

    def tightest(self, prices: Result, model: Model) -> str:
        """Return the name of the limit with the highest price."""
        first = model.limit_of[~model.on_next_alone[model.limit_of]]
        counted = np.append(first, np.tile(model.limit_of, model.horizon))
        return model.names[np.bincount(counted, prices.rows[-len(counted) :]).argmax()]
