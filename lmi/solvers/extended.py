"""The dense path with its scalings in high precision, for a small problem whose dual has little or no interior.

Rounding dust in the data, or a mode that no input moves, asks the dual matrices for eigenvalues far below what floats
resolve. The scaled problem stays well conditioned, so it is enough to form it afresh now and then.
"""

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array, packed, triangle
from lmi.evidence import Dual, evaluate, exact_residual
from lmi.exact import Exact
from lmi.precise import Precise, entries_of, from_entries, rearranged, rounded
from lmi.problem import Problem
from lmi.solvers.dense import DenseProgram
from lmi.solvers.flat import flatten

#: The scaled data are formed afresh once their rounding may have grown by this factor.
_DRIFT = 1e10
_POLISHINGS = 4
_BITS = 380
_MOST_WORK = 3e7


def is_practical(problem: Problem) -> bool:
    work = problem.size**2 * sum(matrix.order**2 for matrix in problem.inequalities.values())
    return work <= _MOST_WORK and not (problem.equalities or problem.weights)


class _Coefficients:
    """One inequality's constant and the coefficient matrices of the unknowns that it holds, in high precision."""

    def __init__(self, problem: Problem, name: str) -> None:
        matrix = problem.inequalities[name]
        spans = {problem.slices[term.variable].start: term.variable.size for term in matrix.halves}
        unknowns = [start + k for start, size in spans.items() for k in range(size)]
        axes = np.eye(problem.size)[unknowns]
        slopes = [evaluate(problem, matrix, axis, Exact.of, constant=False) for axis in axes]
        stack = Exact.stacked([Exact.of(matrix.constant) - problem.shift(name) * np.eye(matrix.order), *slopes])
        self._stack = Exact(stack.integers.reshape(-1, matrix.order), stack.exponent).precise(_BITS)
        self._order, self._rows = matrix.order, [0, *(1 + k for k in unknowns)]

    def scaled(self, G: Precise, points: Array) -> Array:
        """Return G'·F·G as a packed triangle, for each column (weight of the constant, y) of high-precision entries."""
        order, (rows, columns) = self._order, triangle(self._order)
        turned = rearranged(self._stack @ G, lambda entries: entries.reshape(-1, order, order).mT.reshape(-1, order))
        triangles = rearranged(turned @ G, lambda entries: entries.reshape(-1, order, order)[:, rows, columns])
        found = rounded(from_entries(points[self._rows].T, _BITS) @ triangles)
        return found * packed(np.ones((order, order)))


class ExtendedProgram(DenseProgram):
    """`_frame` and each inequality's G, in the user's own rows, are those of the last refresh.

    The frame maps (1, z) to (1, y). The floats hold what has changed since.
    """

    least_residual, endurance = 1e-50, 2

    def __init__(self, problem: Problem, rows: list[Array]) -> None:
        super().__init__(flat := flatten(problem, rows, [0.0] * len(rows), problem.cost, dense=True), [0.0] * len(rows))
        self._root = 2.0 ** round(np.log2(self.scale) / 2)  # a power of 2 scales the dual matrices exactly
        self.cost, self.scale = self.cost * self.scale / self._root**2, self._root**2
        self._problem, self._order, names = problem, np.concatenate(self._members), list(problem.inequalities)
        self._coefficients = [_Coefficients(problem, names[k]) for k in self._order]
        scalings = zip(self._order, (G for cone in self.cones for G in cone.G), strict=True)
        self._scalings = [Precise(G / rows[k][:, None], _BITS) for k, G in scalings]
        self._frame = Precise(block_diag(1.0, flat.basis @ self._basis), _BITS)
        self._restart()
        self._first_residual = self._residual([np.diag(root) for root in self._roots()])

    def _restart(self) -> None:
        self._basis, self._z = np.eye(len(self.cost)), np.zeros(len(self.cost))
        for cone in self.cones:
            cone.G = np.tile(cone.identity, (len(cone.G), 1, 1))

    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        super().advance(dy, changes)
        drift = max(
            np.linalg.cond(self._basis, 1) / len(self._basis),
            *(np.linalg.cond(cone.G).max() ** 2 for cone in self.cones),
        )
        if not drift < _DRIFT:
            self._refresh()

    def _refresh(self) -> None:
        """Form G'·F·G of each inequality from the problem itself: at the iterate, and then along each direction."""
        change = block_diag(1.0, self._basis)
        change[1:, 0] = self._z
        self._frame = self._frame @ change
        changes = [G for cone in self.cones for G in cone.G]
        self._scalings = [G @ change for G, change in zip(self._scalings, changes, strict=True)]
        points = entries_of(self._frame)
        self._data = np.hstack(
            [own.scaled(G, points) for own, G in zip(self._coefficients, self._scalings, strict=True)]
        )
        self.cost = rounded(self._frame.T @ np.append(0.0, self._problem.cost / self.scale))[1:, 0]
        self._restart()
        self._orthonormalise()

    def point(self) -> Array:
        return rounded(self._frame @ np.append(1.0, self._z))[1:, 0]

    def _roots(self) -> list[Array]:
        return [np.sqrt(lam) for cone in self.cones for lam in cone.lam]

    def _dual(self, factors: list[Array] | list[Precise]) -> Dual:
        whole = [Exact.of(G @ L * self._root) for G, L in zip(self._scalings, factors, strict=True)]
        return Dual([whole[k] for k in np.argsort(self._order)], [])

    def _residual(self, factors: list[Array] | list[Precise]) -> Precise:
        """Return what the dual matrices of these scaled factors miss of their equations, as a row on (1, y)."""
        missed = exact_residual(self._problem, self._dual(factors), self._problem.cost)[0] * (1 / self.scale)
        return Exact.joined([Exact.of(np.zeros(1)), missed])[None].precise(_BITS)

    def _scaled(self, residual: Precise) -> Array:
        return rounded(residual @ self._frame)[0, 1:] @ self._basis

    def polished(self) -> Dual:
        """Return the present dual point, after Newton steps that take the floats' rounding out of its equations.

        Where it has no interior, a multiple of the first residual has to stay. That is tiny in the user's units.
        """
        self._refresh()
        roots, direction = self._roots(), self._scaled(self._first_residual)
        factors = [Precise(np.diag(root), _BITS) for root in roots]
        missed = self._scaled(self._residual(factors))
        kept = 0.0 if self.dual_is_feasible(missed) else float(missed @ direction / (direction @ direction))
        for _ in range(_POLISHINGS):
            changes = self.apply(self._scaled(self._residual(factors) - self._first_residual * kept))
            parts = [part for stack in changes for part in stack]
            factors = [L + part / (root[:, None] + root) for L, part, root in zip(factors, parts, roots, strict=True)]
        return self._dual(factors)
