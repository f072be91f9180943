"""The dense path with its scalings in high precision, for a small problem whose dual has little or no interior.

Rounding dust in the data, or a mode that no input moves, asks the dual matrices for eigenvalues far below what floats
resolve. The scaled problem stays well conditioned, so it is enough to form it afresh now and then.
"""

from functools import partial

import numpy as np

from lmi.arrays import Array
from lmi.evidence import Dual, evaluate
from lmi.exact import Exact
from lmi.precise import Precise, rearranged, rounded
from lmi.problem import Problem
from lmi.solvers.dense import DenseProgram
from lmi.solvers.flat import flatten

#: The scaled data are formed afresh once their rounding may have grown by this factor.
_DRIFT = 1e7
_POLISHINGS = 4
_BITS = 380
_MOST_WORK = 3e7


def is_practical(problem: Problem) -> bool:
    work = problem.size**2 * sum(matrix.order**2 for matrix in problem.inequalities.values())
    return work <= _MOST_WORK and not (problem.equalities or problem.weights)


class ExtendedProgram(DenseProgram):
    """`_place`, `_directions` and each inequality's G, in the user's own rows, are those of the last refresh.

    The floats hold what has changed since.
    """

    least_residual, endurance = 1e-50, 2

    def __init__(self, problem: Problem, rows: list[Array]) -> None:
        super().__init__(flat := flatten(problem, rows, [0.0] * len(rows), problem.cost, dense=True), [0.0] * len(rows))
        self._root = 2.0 ** round(np.log2(self.scale) / 2)  # a power of 2 scales the dual matrices exactly
        self.cost, self.scale = self.cost * self.scale / self._root**2, self._root**2
        self._own_cost, self._order = Precise(problem.cost / self.scale, _BITS), np.concatenate(self._members)
        names = list(problem.inequalities)
        self._stacks = [_stack(problem, names[k]) for k in self._order]
        scalings = zip(self._order, (G for cone in self.cones for G in cone.G), strict=True)
        self._scalings = [Precise(G / rows[k][:, None], _BITS) for k, G in scalings]
        self._directions, self._place = Precise(flat.basis @ self._basis, _BITS), Precise(np.zeros(problem.size), _BITS)
        self._restart()
        self._first_residual = self._residual([np.diag(root) for root in self._roots()])

    def _restart(self) -> None:
        self._basis, self._z = np.eye(len(self.cost)), np.zeros(len(self.cost))
        for cone in self.cones:
            cone.G = np.tile(cone.identity, (len(cone.G), 1, 1))

    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        super().advance(dy, changes)
        if not max(np.linalg.cond(self._basis), *(np.linalg.cond(cone.G).max() ** 2 for cone in self.cones)) < _DRIFT:
            self._refresh()

    def _refresh(self) -> None:
        """Form G'·F·G of each inequality from the problem itself: at the iterate, and then along each direction."""
        self._place, self._directions = self._place + self._directions @ self._z, self._directions @ self._basis
        changes = [G for cone in self.cones for G in cone.G]
        self._scalings = [G @ change for G, change in zip(self._scalings, changes, strict=True)]
        size, count = self._directions.shape
        columns = self._place @ np.eye(1, 1 + count) + self._directions @ np.eye(count, 1 + count, 1)
        mixing, blocks = (np.eye(1 + size, size, -1) @ columns + np.diag(np.eye(1 + size)[0])[:, : 1 + count]).T, []
        for stack, G in zip(self._stacks, self._scalings, strict=True):
            turned = rearranged(stack @ G, partial(_each_transposed, G.shape[0]))
            blocks.append(rounded(mixing @ _reshaped(turned @ G, 1 + size)))
        self._data, self.cost = np.hstack(blocks), rounded(self._directions.T @ self._own_cost)[:, 0]
        self._restart()
        self._orthonormalise()
        self._directions, self._basis = self._directions @ self._basis, np.eye(count)

    def point(self) -> Array:
        return rounded(self._place + self._directions @ self._z)[:, 0]

    def _roots(self) -> list[Array]:
        return [np.sqrt(lam) for cone in self.cones for lam in cone.lam]

    def _residual(self, factors: list[Array] | list[Precise]) -> Precise:
        """Return what the dual matrices of these scaled factors miss of their equations."""
        size, residual = self._directions.shape[0], self._own_cost
        for stack, G, factor in zip(self._stacks, self._scalings, factors, strict=True):
            L = G @ factor
            pulled = _reshaped(stack, 1 + size) @ _reshaped(L @ L.T, G.shape[0] ** 2)
            residual = residual - np.eye(size, 1 + size, 1) @ pulled
        return residual

    def polished(self) -> Dual:
        """Return the present dual point, after Newton steps that take the floats' rounding out of its equations.

        Where it has no interior, a multiple of the first residual has to stay. That is tiny in the user's units.
        """
        self._refresh()
        roots, first = self._roots(), self._directions.T @ self._first_residual
        factors, direction = [Precise(np.diag(root), _BITS) for root in roots], rounded(first)[:, 0]
        missed = rounded(self._directions.T @ self._residual(factors))[:, 0]
        kept = 0.0 if self.dual_is_feasible(missed) else float(missed @ direction / (direction @ direction))
        for _ in range(_POLISHINGS):
            change = rounded(self._directions.T @ self._residual(factors) - first * kept)[:, 0] @ self._data[1:]
            parts = np.split(change, np.cumsum([len(root) ** 2 for root in roots])[:-1])
            steps = [part.reshape(len(r), -1) / (r[:, None] + r) for part, r in zip(parts, roots, strict=True)]
            factors = [L + step for L, step in zip(factors, steps, strict=True)]
        whole = [Exact.of(G @ L * self._root) for G, L in zip(self._scalings, factors, strict=True)]
        return Dual([whole[k] for k in np.argsort(self._order)], [])


def _stack(problem: Problem, name: str) -> Precise:
    """Return an inequality's constant and then each of its coefficient matrices, one above the other."""
    matrix = problem.inequalities[name]
    slopes = [evaluate(problem, matrix, axis, Exact.of, constant=False) for axis in np.eye(problem.size)]
    stack = Exact.stacked([Exact.of(matrix.constant) - problem.shift(name) * np.eye(matrix.order), *slopes])
    return Exact(stack.integers.reshape(-1, matrix.order), stack.exponent).precise(_BITS)


def _each_transposed(order: int, entries: Array) -> Array:
    return entries.reshape(-1, order, order).mT.reshape(-1, order)


def _reshaped(matrix: Precise, rows: int) -> Precise:
    return rearranged(matrix, lambda entries: entries.reshape(rows, -1))
