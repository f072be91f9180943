"""The direct path: form the Schur complement, and factorise it.

With A = L'L, B = R'R and C = L'R, one inequality maps Ξ to (A·Ξ·B + B·Ξ·A + C·Ξ·C + C'·Ξ·C')/4. In the basis
e_a·e_b' + e_b·e_a' with a ≥ b, all rows of the complement that share a are one matrix product.
"""

from time import perf_counter

import numpy as np
from scipy.linalg import blas

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.solvers.cholesky import factorised, require_time
from lmi.solvers.joint.problem import JointProblem
from lmi.solvers.joint.program import JointProgram

_MOST_REGULARISATION = 1e-6


class DirectProgram(JointProgram):
    def __init__(self, problem: JointProblem, deadline: Deadline) -> None:
        super().__init__(problem)
        self._deadline = deadline
        self._triangle = np.tril_indices(self.order)
        self._matrix = np.zeros((problem.unknowns, problem.unknowns))
        self._regularisation = 0.0
        self.correctors = 3 if problem.unknowns > 300 else 1

    def _assemble(self) -> None:
        """Fill the lower triangle."""
        H, p, (rows, columns) = self._matrix, self.order, self._triangle
        size = len(rows)
        lefts, rights, singles = [4 * np.eye(p)[None]], [np.eye(p)[None]], [np.zeros((0, size))]  # from Ξ ⪰ 0
        H[size:] = 0
        for (L, R, U, _, _), shares in zip(self.stacks, self.shares, strict=True):
            if L.shape[1] == 1:  # a scalar inequality has rank one
                singles.append(self._paired(L[:, 0], R[:, 0]))
            else:
                A, B, C = L.mT @ L, R.mT @ R, L.mT @ R
                lefts += [A, B, C, C.mT]
                rights += [B, A, C.mT, C]
            if (used := shares.any(axis=2)).any():
                H[size:, :size] += shares[used].T @ self._paired((U.mT @ L)[used], (U.mT @ R)[used])
        left, right = np.concatenate(lefts) / 2, np.concatenate(rights).transpose(1, 0, 2)
        for a in range(p):
            require_time(self._deadline)
            first, end = a * (a + 1) // 2, (a + 1) * (a + 2) // 2
            products = (left[:, a, : a + 1].T @ right[: a + 1, :, : a + 1]).reshape(a + 1, -1)
            out = H[first:end, :end]
            out[:] = products.take(rows[:end] * (a + 1) + columns[:end], axis=1)
            out += products.take(columns[:end] * (a + 1) + rows[:end], axis=1)
        H[size:, size:] = self.scalar_block()
        if len(singles) > 1:
            padded = np.pad(np.concatenate(singles), ((0, 0), (0, self.count)))
            blas.dsyrk(1.0, padded.T, 1.0, H.T, overwrite_c=1)

    def _paired(self, left: Array, right: Array) -> Array:
        """Return the coefficients of l'·Ξ·r, for each pair of rows."""
        rows, columns = self._triangle
        return left[:, rows] * right[:, columns] + left[:, columns] * right[:, rows]

    def factorise(self) -> None:
        """The diagonal is raised a little if rounding has made the complement indefinite."""
        diagonal = self._matrix.ravel()[:: len(self._matrix) + 1]
        while self._regularisation < _MOST_REGULARISATION:
            self._assemble()
            diagonal *= 1 + self._regularisation
            start = perf_counter()
            definite = factorised(self._matrix, self._deadline)
            self.factor_seconds += perf_counter() - start
            if definite:
                return
            self._regularisation = max(10 * self._regularisation, 1e-15)
        raise np.linalg.LinAlgError("the Schur complement is not positive definite")

    def _substitute(self, right: Array) -> Array:
        (Xi, scalars), upper = self.split(right), self._matrix.T
        packed = np.concatenate([2 * Xi[self._triangle], scalars])
        solved = blas.dtrsv(upper, blas.dtrsv(upper, packed, trans=1), overwrite_x=1)
        half = np.zeros_like(Xi)
        half[self._triangle] = solved[: -self.count]
        return self.joined(half + half.T, solved[-self.count :])

    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        """The complement squares the condition number, so a last step is refined with the factors themselves."""
        dy = self._substitute(right)
        if final or self._regularisation:
            dy += self._substitute(right - self.adjoint(self.apply(dy)))
        return dy
