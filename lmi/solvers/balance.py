"""The size of each row of each inequality, found so that it follows any change of units or of time scale exactly."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve

from lmi.arrays import Array
from lmi.expressions import Symmetric, Term
from lmi.problem import Problem

_REWEIGHTINGS = 6
_RIDGE = 1e-9
_DENSE_COUNT = 200


class _Fit:
    """Least squares in the logarithms of scales: each nonzero datum, times its three scales, should be 1."""

    def __init__(self) -> None:
        self.count = 1  # scale 0 is fixed at 1
        self._known: dict[Hashable, Array] = {}
        self._data: list[tuple[Array, Array, Array, Array]] = []
        self._signs: list[float] = []

    def scales(self, key: Hashable, size: int) -> Array:
        if key not in self._known:
            self._known[key], self.count = self.count + np.arange(size), self.count + size
        return self._known[key]

    def add(self, matrix: Array, rows: Array, columns: Array, shared: Array, sign: float) -> None:
        i, j = matrix.nonzero()
        self._data.append((matrix[i, j], rows[i], columns[j], shared[j]))
        self._signs.append(sign)

    def solve(self) -> Array:
        values, *owners = (np.concatenate(part) for part in zip(*self._data, strict=True))
        logarithms, scales = np.log(np.abs(values)), np.column_stack(owners)
        signs = np.ones(scales.shape)
        signs[:, 2] = np.repeat(self._signs, [len(own[0]) for own in self._data])
        signs, weights, found = signs * (scales > 0), np.ones(len(scales)), np.zeros(self.count)
        pairs = (self.count * scales[:, :, None] + scales[:, None, :]).ravel()
        products, misses = (signs[:, :, None] * signs[:, None, :]).reshape(-1, 9), logarithms
        shared = np.bincount(scales[:, 2], np.abs(signs[:, 2]), self.count) > 0
        for _ in range(_REWEIGHTINGS):
            slope = np.bincount(scales.ravel(), (signs * (weights * misses)[:, None]).ravel(), self.count)
            found -= _solved(pairs, (products * weights[:, None]).ravel(), slope, shared)
            misses = logarithms + (signs * found[scales]).sum(axis=1)
            # An entry far below the others is as good as zero, and must not pull at the scales.
            weights = 1 / (1 + np.minimum(misses, 0) ** 2)
        return np.exp(np.clip(found, -150, 150))


def _solved(cells: Array, summands: Array, right: Array, shared: Array) -> Array:
    """Solve the normal equations, whose matrix is given as summands at flattened cells.

    No datum has two `shared` scales, so their block is diagonal, and they are eliminated first.
    """
    count, own = len(right), ~shared
    if count <= _DENSE_COUNT:
        dense: Array = np.bincount(cells, summands, count**2).reshape(count, -1)
        dense.flat[:: count + 1] += _RIDGE
        return lapack.dgesv(dense, right, overwrite_a=True)[2]
    normal = sparse.csr_array((summands, np.divmod(cells, count)), (count, count))
    diagonal, upper = normal.diagonal()[shared] + _RIDGE, normal[own]
    crossed, step = upper[:, shared], np.empty(count)
    divided = crossed @ sparse.diags_array(1 / diagonal)
    reduced = sparse.csc_array(upper[:, own] - divided @ crossed.T + _RIDGE * sparse.eye_array(upper.shape[0]))
    step[own] = spsolve(reduced, right[own] - divided @ right[shared], permc_spec="MMD_AT_PLUS_A")
    step[shared] = (right[shared] - crossed.T @ step[own]) / diagonal
    return step


def _add_term(fit: _Fit, term: Term, rows: Array, columns: Array) -> None:
    variable = term.variable
    if term.picks is not None and variable.size == 1:
        coefficient = term.right @ term.left.T if term.transposed else term.left @ term.right.T
        fit.add(coefficient, rows, columns, fit.scales(variable, 1).repeat(len(columns)), 1.0)
        return
    if term.picks is not None:
        left = right = fit.scales(variable, variable.size)[term.picks]
        shared = fit.scales(term, len(left))
    else:
        left = fit.scales(variable, variable.shape[0])
        right = left if isinstance(variable, Symmetric) else fit.scales((variable, "columns"), variable.shape[1])
        shared = fit.scales(term, 1).repeat(max(variable.shape))
    # A factor may move from L to R without changing the term.
    fit.add(term.left, columns if term.transposed else rows, left, shared, 1.0)
    fit.add(term.right, rows if term.transposed else columns, right, shared, -1.0)


def _fitted_inequalities(problem: Problem) -> _Fit:
    fit = _Fit()
    for name, matrix in problem.inequalities.items():
        rows = fit.scales(name, matrix.order)
        constant = matrix.constant - problem.shift(name) * np.eye(matrix.order)
        fit.add(np.tril(constant), rows, rows, np.zeros(matrix.order, int), 0.0)
        for term in matrix.halves:
            _add_term(fit, term, rows, rows)
    return fit


def _rows(problem: Problem, fit: _Fit, scales: Array) -> list[Array]:
    found = []
    for name, matrix in problem.inequalities.items():
        rows = 1 / scales[fit.scales(name, matrix.order)]
        found.append(rows * np.sqrt(np.maximum(np.abs(matrix.constant / rows / rows[:, None]).max(axis=1), 1.0)))
    return found


def balanced_rows(problem: Problem) -> list[Array]:
    """Return the rows' sizes under the diagonal congruences, of inequalities and variables, that level the data."""
    fit = _fitted_inequalities(problem)
    return _rows(problem, fit, fit.solve())


def entry_sizes(problem: Problem) -> dict[str, Array]:
    """Return the size of each entry of each constraint, equalities too, under the scales that level the data."""
    fit, sides = _fitted_inequalities(problem), {}
    for name, matrix in problem.equalities.items():
        rows, columns = sides[name] = [fit.scales((name, axis), size) for axis, size in enumerate(matrix.shape)]
        fit.add(matrix.constant, rows, columns, np.zeros(len(columns), int), 0.0)
        for term in matrix.terms:
            _add_term(fit, term, rows, columns)
    scales = fit.solve()
    sizes = {
        name: np.outer(rows, rows) for name, rows in zip(problem.inequalities, _rows(problem, fit, scales), strict=True)
    }
    for name, (rows, columns) in sides.items():
        sizes[name] = np.maximum(1 / np.outer(scales[rows], scales[columns]), np.abs(problem.equalities[name].constant))
    return sizes
