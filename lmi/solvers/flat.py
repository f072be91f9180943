"""A problem as explicit coefficient matrices: for small problems, for other solvers and for files."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq, qr, solve_triangular

from lmi.arrays import EPS, Array
from lmi.blocks import BlockMatrix
from lmi.expressions import Expression, Matrix, Symmetric, Term
from lmi.problem import Problem, coefficients_of

_SMALL = 100_000
#: What rounding leaves of a zero, among coefficients of size 1.
_NULL = 1e-12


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


def dense_coefficients(problem: Problem, matrix: Expression) -> Array:
    """Return the matrix that maps the free entries to the flattened linear part of a matrix."""
    if not isinstance(matrix, BlockMatrix):
        return coefficients_of(problem, matrix.terms, matrix.shape).reshape(problem.size, -1).T
    half = coefficients_of(problem, matrix.halves, matrix.shape)
    return (half + half.mT).reshape(problem.size, -1).T


def coefficients(problem: Problem, matrix: Expression) -> sparse.csr_array:
    """The same as a sparse matrix. A sparse operation costs a small problem far more than its arithmetic."""
    rows, columns = matrix.constant.shape
    if rows * columns * problem.size <= _SMALL:
        return sparse.csr_array(dense_coefficients(problem, matrix))
    total, flipped = sparse.csr_array((rows * columns, problem.size)), np.arange(rows * columns).reshape(columns, rows)
    for term in matrix.halves if isinstance(matrix, BlockMatrix) else matrix.terms:
        part = _term_coefficients(problem, term)
        total += part[flipped.T.ravel()] if term.transposed else part
    return total + total[flipped.T.ravel()] if isinstance(matrix, BlockMatrix) else total


def equations(problem: Problem) -> tuple[Array, Array]:
    """Return all equalities as (E, e), with E·y + e = 0."""
    rows = [dense_coefficients(problem, matrix) for matrix in problem.equalities.values()]
    constants = [matrix.constant.ravel() for matrix in problem.equalities.values()]
    return np.vstack([np.zeros((0, problem.size)), *rows]), np.concatenate([np.zeros(0), *constants])


class Flat(NamedTuple):
    """Minimise cost·z over constant + coefficients·z ⪰ 0, where y = origin + basis·z meets the equalities.

    Each inequality's rows are divided by `rows`, and each unknown has coefficients of size 1. The coefficients and
    the basis are sparse, unless they were asked for dense.
    """

    constants: list[Array]
    coefficients: list[Any]
    cost: Array
    origin: Array
    basis: Any
    rows: list[Array]
    #: Whether some inequality is singular at every point, so that it can hold only up to rounding.
    is_on_a_face: bool = False


class Answer(NamedTuple):
    """What another solver returns for a flat problem. `seconds` is the time inside the solver itself."""

    status: str
    z: Array | None = None
    duals: list[Array] | None = None
    iterations: int = 0
    seconds: float = 0.0


def flatten(problem: Problem, rows: list[Array], shifts: list[float], cost: Array, *, dense: bool = False) -> Flat:
    """Return the problem scaled, and with its equalities eliminated. Each inequality must exceed its shift times I."""
    outers = [np.outer(sizes, sizes) for sizes in rows]
    pairs = list(zip(problem.inequalities.values(), outers, strict=True))
    if dense:
        blocks = [dense_coefficients(problem, F) / outer.reshape(-1, 1) for F, outer in pairs]
        sizes = np.max([np.abs(block).max(axis=0) for block in blocks], axis=0)
    else:
        blocks = [sparse.diags_array(1 / outer.ravel()) @ coefficients(problem, F) for F, outer in pairs]
        sizes = abs(sparse.vstack(blocks)).max(axis=0).toarray().ravel()
    origin, basis = _solved_equalities(problem, sizes, dense)
    constants = []
    for name, (F, outer), block, shift in zip(problem.inequalities, pairs, blocks, shifts, strict=True):
        constant = (F.constant - problem.shift(name) * np.eye(F.order)) / outer
        constants.append(constant + (block @ origin).reshape(outer.shape) - shift * np.eye(F.order))
    if not dense:
        blocks = [sparse.csr_array(block @ basis) for block in blocks]
    else:
        blocks = [block @ basis if problem.equalities else block * basis.diagonal() for block in blocks]
    flat = Flat(constants, blocks, basis.T @ cost, origin, basis, rows)
    for k, name in enumerate(problem.inequalities if dense else ()):
        if name not in problem.strict and (null := _shared_null_space(constants[k], blocks[k])).size:
            constants[k] = constants[k] + null @ null.T
            flat = flat._replace(is_on_a_face=True)
    return flat


def _shared_null_space(constant: Array, coefficients: Array) -> Array:
    """Return the vectors that an inequality maps to 0 at every point, up to rounding.

    They leave it no interior. With their projection added to its constant it has one, and the same solutions.
    """
    order = len(constant)
    matrices = np.vstack([constant.ravel(), coefficients.T])
    sizes = np.abs(matrices).max(axis=1)
    matrices = matrices[sizes > _NULL] / np.minimum(sizes[sizes > _NULL, None], 1.0)
    mixtures = np.sin(np.arange(4 * len(matrices)) ** 2.0 + 1).reshape(4, -1) @ matrices
    _, strengths, vectors = np.linalg.svd(mixtures.reshape(-1, order), full_matrices=False)
    null = vectors[strengths <= _NULL * strengths[0]].T
    return null if np.abs(matrices.reshape(-1, order) @ null).max(initial=0) <= _NULL else null[:, :0]


def _solved_equalities(problem: Problem, sizes: Array, dense: bool) -> tuple[Array, Any]:
    """Return a solution of the equalities, and a basis of the steps that keep them."""
    E, e = equations(problem)
    seen = sizes > 0
    # An unknown that no inequality holds takes its size from the equalities.
    known = np.abs(E[:, seen] / sizes[seen]).max(axis=1, initial=0)
    borrowed = np.abs(E / np.where(known > 0, known, np.where(e != 0, np.abs(e), 1.0))[:, None]).max(axis=0, initial=0)
    sizes = np.where(seen, sizes, np.where(borrowed > 0, borrowed, 1.0))
    norms = np.abs(E / sizes).max(axis=1)
    if not norms.any():
        return np.zeros(problem.size), np.diag(1 / sizes) if dense else sparse.csr_array(sparse.diags_array(1 / sizes))
    E, e = (E / sizes)[norms > 0] / norms[norms > 0, None], e[norms > 0] / norms[norms > 0]
    Q, R, order = qr(E, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(R)) > 8 * EPS * max(E.shape) * abs(R[0, 0])).sum())
    solved = -solve_triangular(R[:rank, :rank], np.column_stack([Q[:, :rank].T @ e, R[:rank, rank:]]))
    solved[np.abs(solved) < 8 * EPS * np.abs(solved).max(axis=0)] = 0.0
    whole = (
        np.vstack([solved, np.eye(problem.size - rank, problem.size - rank + 1, 1)])[np.argsort(order)] / sizes[:, None]
    )
    return whole[:, 0], whole[:, 1:] if dense else sparse.csr_array(whole[:, 1:])


def polished(problem: Problem, points: Sequence[Array]) -> list[Array]:
    """Return points that keep the equalities to the rounding of their own terms. A small entry moves only a little."""
    (E, e), found = equations(problem), []
    for point in points:
        weighted = np.nan_to_num(E * np.abs(point))
        sizes = np.abs(weighted).sum(axis=1) + ~weighted.any(axis=1)
        missed = np.nan_to_num((E @ point + e) / sizes)
        found.append(point - np.abs(point) * lstsq(weighted / sizes[:, None], missed, 1e-10, lapack_driver="gelsy")[0])
    return found
