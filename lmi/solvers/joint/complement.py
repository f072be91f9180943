"""The Schur complement of a joint problem with one vertex, as an operator that costs a few matrix products."""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.solvers.joint.problem import Stack

#: A scalar with more columns than this is cheaper as one matrix than column by column.
_MANY_COLUMNS = 4


class ScalarTerms:
    """The map s ↦ Σ sᵢ·sym(left·Dᵢ·right'), where Dᵢ is diagonal with scalar i's shares of the columns."""

    def __init__(self, left: Array, right: Array, shares: Array) -> None:
        many = np.count_nonzero(shares, axis=0) > _MANY_COLUMNS
        few = shares[:, ~many].any(axis=1)
        self.owners, self.shares = np.flatnonzero(many), shares[few] * ~many
        self.left, self.right = np.ascontiguousarray(left[:, few]), np.ascontiguousarray(right[:, few])
        self.matrices = np.zeros((len(self.owners), len(left) ** 2))
        for matrix, own in zip(self.matrices, shares.T[many], strict=True):
            half = (left[:, own != 0] * own[own != 0]) @ right[:, own != 0].T
            matrix[:] = (half + half.T).ravel() / 2

    def apply(self, scalars: Array) -> Array:
        """Return the matrix, but for its symmetrising."""
        total = (self.left * (self.shares @ scalars)) @ self.right.T
        total += (scalars[self.owners] @ self.matrices).reshape(total.shape)
        return total

    def adjoint(self, matrix: Array) -> Array:
        total = np.einsum("ij,ij->j", matrix @ self.right, self.left) @ self.shares
        total[self.owners] += self.matrices @ matrix.ravel()
        return total


class RankOnes(NamedTuple):
    """Linear forms row'·Ξ·row + scalars·s, one per row. Each adds its square to the complement."""

    rows: Array
    scalars: Array

    def values(self, Xi: Array, scalars: Array) -> Array:
        return np.einsum("ij,ij->i", self.rows @ Xi, self.rows) + self.scalars @ scalars


class Complement:
    """In an orthogonal basis whose first n columns are those of X. The first stack is the vertex's inequality.

    Every other stack has R = ±L, and so acts through the Gram matrix L'L alone.
    """

    def __init__(self, stacks: list[Stack], shares: list[Array], scalar_block: Array, basis: Array, n: int) -> None:
        self.n, self.p, self.scalar_block = n, len(basis), scalar_block
        self.L, self.R, self.U, self.shares = (
            stacks[0].L[0] @ basis,
            stacks[0].R[0] @ basis,
            stacks[0].U[0],
            shares[0][0],
        )
        self.A, self.B, self.C = self.L.T @ self.L / 2, self.R.T @ self.R, self.L.T @ self.R / np.sqrt(2)
        lefts, rights, owned = [self.L.T @ self.U], [self.R.T @ self.U], [self.shares]
        rows, scalars = [np.zeros((0, self.p))], [np.zeros((0, len(scalar_block)))]
        #: The Gram matrices of the inequalities on X alone, and of any others.
        self.grams: list[Array] = []
        for (L, R, U, _, _), own in zip(stacks[1:], shares[1:], strict=True):
            sign, factors = np.sign((L * R).sum(axis=(1, 2))), L @ basis
            if L.shape[1] == 1:
                rows.append(factors[:, 0])
                scalars.append(sign[:, None] * (np.square(U) @ own)[:, 0])
                continue
            for factor, columns, part, side in zip(factors, U, own, sign, strict=True):
                on_X = np.abs(factor[:, n:]).max(initial=0) <= 1e-9 * np.abs(factor).max()
                self.grams.append(factor[:, : n if on_X else None].T @ factor[:, : n if on_X else None])
                if part.any():
                    lefts.append(factor.T @ columns)
                    rights.append(side * lefts[-1])
                    owned.append(part)
        self.singles = RankOnes(np.vstack(rows), np.vstack(scalars))
        self.scalar_block = scalar_block - self.singles.scalars.T @ self.singles.scalars
        self.coupling = ScalarTerms(np.hstack(lefts), np.hstack(rights), np.vstack(owned))

    def multiply(self, Xi: Array, scalars: Array) -> tuple[Array, Array]:
        half = self.coupling.apply(scalars)
        half += self.A @ Xi @ self.B
        half += self.C @ Xi @ self.C
        for gram in self.grams:
            size = len(gram)
            half[:size, :size] += gram @ Xi[:size, :size] @ gram
        values = self.singles.values(Xi, scalars)
        half += (self.singles.rows.T * values) @ self.singles.rows
        half += Xi
        return (half + half.T) / 2, self.coupling.adjoint(
            Xi
        ) + self.scalar_block @ scalars + values @ self.singles.scalars
