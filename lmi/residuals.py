"""What the residual r of the dual equations costs. It adds r·y to the bound, and y may lie anywhere.

So either the dual matrices have the room to make the equations exact, or the residual is charged at the largest y.
Each Z can change by λ·D·W·D for any ‖W‖ ≤ 1, where D² is its diagonal and λ the least eigenvalue of D⁻¹·Z·D⁻¹. If the
linear map from these W to the equations has no singular value below σ, then some W of norm |r|/σ cancels r.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from lmi.arrays import EPS, Array
from lmi.blocks import BlockMatrix
from lmi.expressions import Expression, Matrix, Symmetric, Term
from lmi.problem import Problem

#: No verdict speaks of points with larger entries.
REACH = 1e100
_CHUNK = 4e6  # coefficients that are formed at once


def cells(problem: Problem, terms: Sequence[Term]) -> tuple[Array, Array, sparse.csr_array]:
    """Return L, R and S such that the terms add up to L·diag(S'·y)·R'."""
    lefts, rights, owners = [], [], []
    for term in terms:
        variable = term.variable
        if term.picks is not None:
            rows = columns = np.arange(len(term.picks))
            entries = term.picks
        else:
            assert isinstance(variable, Matrix | Symmetric)
            (rows, columns), entries = variable.pattern, np.arange(variable.size)
            if isinstance(variable, Symmetric):
                rows, columns, entries = np.append(rows, columns), np.append(columns, rows), np.tile(entries, 2)
        left, right = term.left[:, rows], term.right[:, columns]
        lefts.append(right if term.transposed else left)
        rights.append(left if term.transposed else right)
        owners.append(entries + problem.slices[variable].start)
    places = np.concatenate(owners)
    spread = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (problem.size, len(places)))
    return np.hstack(lefts), np.hstack(rights), spread


def _least_eigenvalue(factor: Array) -> float:
    """Return at most the least eigenvalue of F·F', where F has rows of length 1."""
    rows, columns = factor.shape
    if not 0 < rows <= columns:
        return 0.0
    inverse = np.linalg.pinv(factor, rcond=0)
    doubt = 4 * EPS * (columns + 2) * np.abs(factor) @ np.abs(inverse)
    missed = np.linalg.norm(np.abs(factor @ inverse - np.eye(rows)) + doubt)
    return float((0.99 * (1 - missed) / np.linalg.norm(inverse)) ** 2) if missed < 0.5 else 0.0


class Room:
    """The changes that one dual point can take, and stay a dual point."""

    def __init__(self, problem: Problem, factors: Sequence[Array], prices: Sequence[Array]) -> None:
        self._problem, self._parts = problem, list[tuple[Expression, Array, Array]]()
        for matrix, L in zip(problem.inequalities.values(), factors, strict=True):
            lengths = np.linalg.norm(L, axis=1)
            scale = lengths * _least_eigenvalue(L[lengths > 0] / lengths[lengths > 0, None]) ** 0.5
            self._parts.append((matrix, scale, scale))
        for expression, price in zip(problem.equalities.values(), prices, strict=True):
            sizes = np.abs(price)  # a price has no sign to keep, so any size serves
            self._parts.append((expression, sizes.max(axis=1), sizes.max(axis=0) / (sizes.max() or 1.0)))

    @cached_property
    def price(self) -> float:
        """The most that a change of norm 1 moves the dual objective through the constants."""
        return float(sum(np.linalg.norm(F.constant * np.outer(rows, columns)) for F, rows, columns in self._parts))

    @cached_property
    def _gram(self) -> tuple[Array, Array, float]:
        """The map's Gram matrix in its upper triangle, the size of each unknown's terms, and its relative rounding."""
        count = self._problem.size
        gram, sizes, depth = np.zeros((count, count), order="F"), np.zeros(count), 16
        for matrix, on_rows, on_columns in self._parts:
            if not (matrix.terms and on_rows.any()):
                continue
            left, right, spread = cells(self._problem, matrix.terms)
            left, right = (left * on_rows[:, None])[on_rows > 0].T, (right * on_columns[:, None])[on_columns > 0].T
            sizes += np.square(spread @ (np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)))
            entries = np.ones((left.shape[1], right.shape[1]))
            rows, columns = np.nonzero(np.tril(entries) if isinstance(matrix, BlockMatrix) else entries)
            depth += len(rows) + 2 * int(np.diff(spread.indptr).max())
            for chunk in np.array_split(np.arange(len(rows)), int(len(rows) * len(left) // _CHUNK) + 1):
                # Leaving out the other triangle only lowers the Gram matrix.
                coefficients = spread @ (left[:, rows[chunk]] * right[:, columns[chunk]])
                gram = blas.dsyrk(1.0, coefficients.T, 1.0, gram, trans=1, overwrite_c=True)
        return gram, np.sqrt(sizes), 2 * EPS * (depth + count) * count

    def cancels(self, residual: Array, share: float) -> bool:
        """Return whether a change of at most this norm cancels every residual up to this one, entry by entry."""
        gram, sizes, rounding = self._gram
        if residual[~(live := sizes > 0)].any() or not np.isfinite(sizes).all():
            return False
        shift = 1.01 * np.square(residual[live] / sizes[live] / share).sum() + rounding
        if not shift < 1:
            return False
        scaled = gram[np.ix_(live, live)].T
        scaled /= sizes[live]
        scaled /= sizes[live, None]
        scaled[np.diag_indices(len(scaled))] -= shift
        return bool(lapack.dpotrf(scaled, lower=True, clean=False, overwrite_a=True)[1] == 0)
