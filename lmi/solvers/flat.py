"""A problem as explicit coefficient matrices: for small problems, for other solvers and for files."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from lmi.arrays import EPS, Array
from lmi.blocks import BlockMatrix
from lmi.expressions import Expression, Matrix, Symmetric, Term
from lmi.problem import Problem

_SMALL = 100_000


def _term_coefficients(problem: Problem, term: Term) -> sparse.csr_array:
    variable, width = term.variable, term.right.shape[1]
    if term.picks is not None:
        cells, entries = np.arange(width) * (width + 1), term.picks
    else:
        assert isinstance(variable, Matrix | Symmetric)
        rows, columns = variable.pattern
        cells, entries = rows * width + columns, np.arange(variable.size)
        if isinstance(variable, Symmetric):
            cells, entries = np.concatenate([cells, columns * width + rows]), np.tile(entries, 2)
    shape = (term.left.shape[1] * width, problem.size)
    spread = sparse.csr_array((np.ones(len(cells)), (cells, entries + problem.slices[variable].start)), shape)
    return sparse.kron(sparse.csr_array(term.left), sparse.csr_array(term.right), format="csr") @ spread


def _small_coefficients(problem: Problem, matrix: Expression) -> sparse.csr_array:
    """The same in dense arrays, since a sparse operation costs a small problem far more than its arithmetic."""
    total = np.zeros((*matrix.constant.shape, problem.size))
    for term in matrix.halves if isinstance(matrix, BlockMatrix) else matrix.terms:
        variable, left, right = term.variable, term.left[:, None], term.right[None]
        if term.picks is not None:
            part = (left * right) @ np.eye(variable.size)[term.picks]
        else:
            assert isinstance(variable, Matrix | Symmetric)
            i, j = variable.pattern
            part = left[:, :, i] * right[:, :, j]
            if isinstance(variable, Symmetric):
                part += left[:, :, j] * right[:, :, i]
        total[:, :, problem.slices[variable]] += part.swapaxes(0, 1) if term.transposed else part
    total = total + total.swapaxes(0, 1) if isinstance(matrix, BlockMatrix) else total
    return sparse.csr_array(total.reshape(-1, problem.size))


def coefficients(problem: Problem, matrix: Expression) -> sparse.csr_array:
    """Return the sparse matrix that maps the free entries to the flattened linear part of a matrix."""
    rows, columns = matrix.constant.shape
    if rows * columns * problem.size <= _SMALL:
        return _small_coefficients(problem, matrix)
    total, flipped = sparse.csr_array((rows * columns, problem.size)), np.arange(rows * columns).reshape(columns, rows)
    for term in matrix.halves if isinstance(matrix, BlockMatrix) else matrix.terms:
        part = _term_coefficients(problem, term)
        total += part[flipped.T.ravel()] if term.transposed else part
    return total + total[flipped.T.ravel()] if isinstance(matrix, BlockMatrix) else total


def equations(problem: Problem) -> tuple[Array, Array]:
    """Return all equalities as (E, e), with E·y + e = 0."""
    rows = [coefficients(problem, matrix).toarray() for matrix in problem.equalities.values()]
    constants = [matrix.constant.ravel() for matrix in problem.equalities.values()]
    return np.vstack([np.zeros((0, problem.size)), *rows]), np.concatenate([np.zeros(0), *constants])


class Flat(NamedTuple):
    """Minimise cost·z over constant + coefficients·z ⪰ 0, where y = origin + basis·z meets the equalities.

    Each inequality's rows are divided by `rows`, and each unknown has coefficients of size 1.
    """

    constants: list[Array]
    coefficients: list[sparse.csr_array]
    cost: Array
    origin: Array
    basis: sparse.csr_array
    rows: list[Array]


class Answer(NamedTuple):
    """What another solver returns for a flat problem. `seconds` is the time inside the solver itself."""

    status: str
    z: Array | None = None
    duals: list[Array] | None = None
    iterations: int = 0
    seconds: float = 0.0


def flatten(problem: Problem, rows: list[Array], shifts: list[float], cost: Array) -> Flat:
    """Return the problem scaled, and with its equalities eliminated. Each inequality must exceed its shift times I."""
    outers = [np.outer(sizes, sizes) for sizes in rows]
    matrices = list(problem.inequalities.values())
    blocks = [
        sparse.diags_array(1 / outer.ravel()) @ coefficients(problem, F)
        for F, outer in zip(matrices, outers, strict=True)
    ]
    sizes = abs(sparse.vstack(blocks)).max(axis=0).toarray().ravel()
    origin, basis = _solved_equalities(problem, sizes)
    constants = [
        (F.constant - problem.shift(name) * np.eye(F.order)) / outer + (block @ origin).reshape(outer.shape)
        for name, F, outer, block in zip(problem.inequalities, matrices, outers, blocks, strict=True)
    ]
    constants = [constant - shift * np.eye(len(constant)) for constant, shift in zip(constants, shifts, strict=True)]
    return Flat(constants, [sparse.csr_array(block @ basis) for block in blocks], basis.T @ cost, origin, basis, rows)


def _solved_equalities(problem: Problem, sizes: Array) -> tuple[Array, sparse.csr_array]:
    """Return a solution of the equalities, and a basis of the steps that keep them."""
    E, e = equations(problem)
    seen = sizes > 0
    # An unknown that no inequality holds takes its size from the equalities.
    known = np.abs(E[:, seen] / sizes[seen]).max(axis=1, initial=0)
    borrowed = np.abs(E / np.where(known > 0, known, np.where(e != 0, np.abs(e), 1.0))[:, None]).max(axis=0, initial=0)
    sizes = np.where(seen, sizes, np.where(borrowed > 0, borrowed, 1.0))
    norms = np.abs(E / sizes).max(axis=1)
    if not norms.any():
        return np.zeros(problem.size), sparse.csr_array(sparse.diags_array(1 / sizes))
    E, e = (E / sizes)[norms > 0] / norms[norms > 0, None], e[norms > 0] / norms[norms > 0]
    Q, R, order = qr(E, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(R)) > 8 * EPS * max(E.shape) * abs(R[0, 0])).sum())
    solved = -solve_triangular(R[:rank, :rank], np.column_stack([Q[:, :rank].T @ e, R[:rank, rank:]]))
    solved[np.abs(solved) < 8 * EPS * np.abs(solved).max(axis=0)] = 0.0
    whole = (
        np.vstack([solved, np.eye(problem.size - rank, problem.size - rank + 1, 1)])[np.argsort(order)] / sizes[:, None]
    )
    return whole[:, 0], sparse.csr_array(whole[:, 1:])
