"""One inequality as Φ·C(y)·Φ', the form that the interior-point method works in.

The columns of Φ are the distinct factors L and R of the matrix variables, followed by unit vectors u through which
the scalars enter as Σ weight·y·uu'. A scaling G then acts on the whole inequality through the one product G'Φ.
"""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.expressions import Matrix, Symmetric, Term
from lmi.problem import Problem


class Placement(NamedTuple):
    """weight·(L·T·R' + R·T'·L'), with T the variable's free pattern and L, R at these columns of Φ."""

    variable: Matrix | Symmetric
    left: int
    right: int
    weight: float


class Block:
    """The linear part of one inequality, and its constant less the margin."""

    def __init__(self, problem: Problem, name: str) -> None:
        matrix = problem.inequalities[name]
        self.order, self.size = matrix.order, problem.size
        self.constant = matrix.constant - problem.shift(name) * np.eye(self.order)
        self._factors: list[Array] = []
        self.placements = [p for term in matrix.halves if term.picks is None for p in self._place(term)]
        self.split = sum(factor.shape[1] for factor in self._factors)

        units, weights, owners = [np.zeros((self.order, 0))], [np.zeros(0)], [np.zeros(0, int)]
        for term in matrix.halves:
            if term.picks is not None:
                vectors, weight, column = _rank_ones(term)
                units.append(vectors)
                weights.append(weight)
                owners.append(problem.slices[term.variable].start + term.picks[column])
        self.factors = np.hstack(self._factors + units)
        self.unit_weights, self.unit_owners = np.concatenate(weights), np.concatenate(owners)

        cells, entries, scales = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for variable, left, right, scale in self.placements:
            rows, columns = variable.pattern
            cells.append((left + rows) * self.split + right + columns)
            entries.append(problem.slices[variable].start + np.arange(variable.size))
            scales.append(np.full(variable.size, scale))
        self._cells, self._entries, self._scales = map(np.concatenate, (cells, entries, scales))

    def _place(self, term: Term) -> list[Placement]:
        variable = term.variable
        assert isinstance(variable, Matrix | Symmetric)
        right, right_scale = self._column_of(term.right)
        left, left_scale = self._column_of(term.left)
        weight = left_scale * right_scale
        if isinstance(variable, Matrix):
            return [Placement(variable, left, right, weight)]
        if left == right:
            return [Placement(variable, left, right, 2 * weight)]
        return [Placement(variable, left, right, weight), Placement(variable, right, left, weight)]

    def _column_of(self, factor: Array) -> tuple[int, float]:
        """Return where a multiple of the factor stands in Φ, and the multiple; append it if it is new."""
        scale = float(factor.flat[np.abs(factor).argmax()]) or 1.0
        normalised, column = factor / scale, 0
        for known in self._factors:
            if np.array_equal(known, normalised):
                return column, scale
            column += known.shape[1]
        self._factors.append(normalised)
        return column, scale

    def apply(self, factors: Array, y: Array) -> Array:
        """Return the linear part at y, with `factors` in place of Φ."""
        k = self.split
        core = np.bincount(self._cells, y[self._entries] * self._scales, k * k).reshape(k, k)
        weighted = np.empty_like(factors)
        weighted[:, :k] = factors[:, :k] @ (core + core.T)
        weighted[:, k:] = factors[:, k:] * (self.unit_weights * y[self.unit_owners])
        return weighted @ factors.T

    def adjoint(self, factors: Array, matrix: Array) -> Array:
        """Return the gradient of trace(matrix·apply(factors, y)) in y."""
        k, pulled = self.split, matrix @ factors
        core = factors[:, :k].T @ pulled[:, :k]
        quadratic = np.einsum("ij,ij->j", factors[:, k:], pulled[:, k:])
        return np.bincount(self._entries, 2 * self._scales * core.ravel()[self._cells], self.size) + np.bincount(
            self.unit_owners, self.unit_weights * quadratic, self.size
        )


def _rank_ones(term: Term) -> tuple[Array, Array, Array]:
    """Write each column's l·r' + r·l' as a weighted sum of squares: (vectors, weights, the column of each)."""
    left_norm, right_norm = np.linalg.norm(term.left, axis=0), np.linalg.norm(term.right, axis=0)
    live = np.flatnonzero(left_norm * right_norm)
    left, right = term.left[:, live] / left_norm[live], term.right[:, live] / right_norm[live]
    vectors = np.hstack([left + right, left - right]) / 2
    weight = 2 * (left_norm * right_norm)[live]
    keep = np.linalg.norm(vectors, axis=0) > 1e-12  # one of the two vanishes where l and r are parallel
    return vectors[:, keep], np.concatenate([weight, -weight])[keep], np.tile(live, 2)[keep]
