"""The Schur complement of a joint problem with one vertex, as an operator that costs a few matrix products."""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.solvers.joint.problem import Stack

#: A scalar with more columns than this is cheaper as one matrix than column by column.
_MANY_COLUMNS = 4


def needed_columns(factor: Array, n: int) -> Array:
    """Return a factor's first n columns, which act on X, if the others are only rounding. Otherwise return all."""
    return factor[:, :n] if np.abs(factor[:, n:]).max(initial=0) <= 1e-9 * np.abs(factor).max() else factor


class ScalarTerms:
    """The map s ↦ Σ sᵢ·left·Dᵢ·right', where Dᵢ is diagonal with scalar i's shares of the columns.

    The scalars with few columns keep theirs, in `left`, `right` and `shares`. Each of the others is one matrix.
    """

    def __init__(self, left: Array, right: Array, shares: Array) -> None:
        many = np.count_nonzero(shares, axis=0) > _MANY_COLUMNS
        few = shares[:, ~many].any(axis=1)
        self.owners, self.shares = np.flatnonzero(many), shares[few] * ~many
        self.left, self.right = np.ascontiguousarray(left[:, few]), np.ascontiguousarray(right[:, few])
        self.matrices = np.zeros((len(self.owners), len(left) * len(right)))
        for matrix, own in zip(self.matrices, shares.T[many], strict=True):
            matrix[:] = ((left[:, own != 0] * own[own != 0]) @ right[:, own != 0].T).ravel()

    def apply(self, scalars: Array) -> Array:
        total = (self.left * (self.shares @ scalars)) @ self.right.T
        total += (scalars[self.owners] @ self.matrices).reshape(total.shape)
        return total

    def adjoint(self, matrices: Array) -> Array:
        """Take one matrix, or a stack of them."""
        total = np.einsum("...ij,ij->...j", matrices @ self.right, self.left) @ self.shares
        total[..., self.owners] += matrices.reshape(*matrices.shape[:-2], -1) @ self.matrices.T
        return total


class RankOnes(NamedTuple):
    """Linear forms row'·Ξ·row + scalars·s, one per row. Each adds its square to the complement."""

    rows: Array
    scalars: Array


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
                needed = needed_columns(factor, n)
                self.grams.append(needed.T @ needed)
                if part.any():
                    lefts.append(factor.T @ columns)
                    rights.append(side * lefts[-1])
                    owned.append(part)
        self.singles = RankOnes(np.vstack(rows), np.vstack(scalars))
        self.scalar_block = scalar_block - self.singles.scalars.T @ self.singles.scalars
        self._coupling = coupling = ScalarTerms(np.hstack(lefts), np.hstack(rights), np.vstack(owned))
        # Two blocks give the vertex's terms first·Ξ·second. Each further pair of rows is a linear form of Ξ.
        crossed = self.L.T @ self.R / np.sqrt(2)
        self._first = np.vstack([self.L.T @ self.L / 2, crossed, coupling.left.T, self.singles.rows])
        self._second = np.vstack([self.R.T @ self.R, crossed, coupling.right.T, self.singles.rows])

    def multiply(self, Xi: Array, scalars: Array) -> tuple[Array, Array]:
        p, coupling, singles = self.p, self._coupling, self.singles
        moved, count = self._first @ Xi, len(coupling.shares)
        values = np.einsum("ij,ij->i", moved[2 * p :], self._second[2 * p :])
        values[count:] += singles.scalars @ scalars
        on_scalars = values[:count] @ coupling.shares + values[count:] @ singles.scalars + self.scalar_block @ scalars
        on_scalars[coupling.owners] += coupling.matrices @ Xi.ravel()
        values[:count] = coupling.shares @ scalars
        half = (self._first[2 * p :].T * values) @ self._second[2 * p :]
        half += moved[:p] @ self._second[:p]
        half += moved[p : 2 * p] @ self._second[p : 2 * p]
        half += (scalars[coupling.owners] @ coupling.matrices).reshape(p, p)
        for gram in self.grams:
            size = len(gram)
            half[:size, :size] += gram @ Xi[:size, :size] @ gram
        half += Xi
        return (half + half.T) / 2, on_scalars
