"""Symmetric block matrices, written as on paper: the lower triangle only."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from lmi.arrays import Array, symmetrised
from lmi.errors import InputError
from lmi.expressions import Expression, Term, Variable, as_expression, row_hint
from lmi.formulas import Formula, Known, computed, is_same, sample_of, value_of

#: A diagonal block may differ from its transpose by this much in silence, and by this much with a note.
_ROUNDING, _PASTED = 1e-10, 1e-6
_NOISE = 1e-15  # of the largest entry: what a product leaves where the result should be 0


class BlockMatrix(Expression):
    """A symmetric expression, constant + Σ (L·V·R' + R·V'·L'). `halves` has one term per summand."""

    def __init__(self, constant: Array, halves: Sequence[Term]) -> None:
        self.constant, self.halves = constant, tuple(halves)

    @cached_property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return (*self.halves, *(half.flipped() for half in self.halves))

    @property
    def order(self) -> int:
        return len(self.constant)

    def data(self) -> Iterator[Any]:
        return Expression(self.constant, self.halves).data()

    def at(self, known: Known) -> "BlockMatrix":
        return BlockMatrix(value_of(self.constant, known), [half.at(known) for half in self.halves])

    def scaled(self, factor: Any) -> "BlockMatrix":
        found = Expression(self.constant, self.halves).scaled(factor)
        return BlockMatrix(found.constant, found.terms)


def symmetric(*rows: Sequence[Any]) -> BlockMatrix:
    """Build a symmetric matrix from the rows of its lower block triangle.

    Parameters
    ----------
    *rows : sequence of blocks
        Row i has i + 1 blocks: expressions, arrays, or 0 for a zero block off the diagonal.

    Raises
    ------
    InputError
        If a block has the wrong shape, or one on the diagonal is not symmetric.

    Examples
    --------
    >>> import lmi
    >>> X = lmi.Symmetric("X", 2)
    >>> lmi.symmetric([X], [0.5 * X, X]).order
    4
    """
    if not rows:
        raise InputError("a block matrix needs at least one row")
    for i, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) != i + 1:
            raise InputError(f"block row {i} must be a list of {i + 1} blocks: write the lower triangle only")
    diagonal = [_diagonal_block(row[i], i) for i, row in enumerate(rows)]
    edges = [0, *accumulate(block.order for block in diagonal)]
    spans, order = [slice(*pair) for pair in pairwise(edges)], edges[-1]
    constants, terms = [], defaultdict[Variable, list[Term]](list)
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            if j < i and np.isscalar(entry) and entry == 0:
                continue
            block = diagonal[i] if i == j else as_expression(entry)
            if block.shape != (expected := (diagonal[i].order, diagonal[j].order)):
                raise InputError(f"block ({i}, {j}) must have shape {expected}, found {block.shape}{row_hint(block)}")
            constants.append((spans[i], spans[j], block.constant))
            for term in diagonal[i].halves if i == j else block.terms:
                first, second = (spans[j], spans[i]) if term.transposed else (spans[i], spans[j])
                left, right = _placed(term.left, first, order), _placed(term.right, second, order)
                _merge(terms[term.variable], Term(term.variable, left, right, picks=term.picks))
    return BlockMatrix(_mirrored(constants, order), [term for own in terms.values() for term in own])


def _placed(factor: Any, span: slice, order: int) -> Any:
    if len(factor) == order:
        return factor
    if isinstance(factor, Formula):
        return computed(_placed, factor, span, order)
    tall = np.zeros((order, factor.shape[1]))
    tall[span] = factor
    return tall


def _with_block(matrix: Array, rows: slice, columns: slice, block: Array) -> Array:
    matrix = matrix.copy()
    matrix[rows, columns], matrix[columns, rows] = block, block.T
    return matrix


def _mirrored(blocks: list[tuple[slice, slice, Any]], order: int) -> Any:
    """Return the symmetric matrix that has these blocks. Those that wait for a parameter come last."""
    matrix: Any = np.zeros((order, order))
    for rows, columns, block in sorted(blocks, key=lambda placed: isinstance(placed[2], Formula)):
        if block.any():
            matrix = computed(_with_block, matrix, rows, columns, block)
    return matrix


def _diagonal_block(entry: Any, index: int) -> BlockMatrix:
    block = as_expression(entry)
    if isinstance(block, BlockMatrix):
        return block
    if block.shape[0] != block.shape[1]:
        raise InputError(f"block ({index}, {index}) is on the diagonal and must be square, found {block.shape}")
    halves = [Term(term.variable, term.left / 2, term.right, picks=term.picks) for term in block.terms]
    if block.shape == (1, 1):
        return BlockMatrix(block.constant, halves)
    data = list(block.data())
    test = partial(_symmetric_constant, [term.with_factors(None, None) for term in block.terms], index)  # type: ignore[arg-type]
    if not any(isinstance(datum, Formula) for datum in data):
        return BlockMatrix(test(*data), halves)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            test(*map(sample_of, data))
        except (InputError, UserWarning):  # it may be symmetric at the values that come, as with a weight Q
            return BlockMatrix(Formula(test, data, sample_of(block.constant)), halves)  # type: ignore[arg-type]
    return BlockMatrix(computed(symmetrised, block.constant), halves)


def _symmetric_constant(terms: list[Term], index: int, constant: Array, *factors: Array) -> Array:
    """Refuse a block that is not symmetric, given the factors of its terms. Return its constant's symmetric part.

    An affine map that is symmetric at a generic point is symmetric everywhere. Each variable is tried alone, so that a
    large one cannot hide the asymmetry of a small one.
    """
    parts: dict[Variable | None, Any] = {None: constant}
    for term, left, right in zip(terms, factors[::2], factors[1::2], strict=True):
        product = term.with_factors(left, right).product({term.variable: _generic(term.variable.size)})
        parts[term.variable] = parts.get(term.variable, 0.0) + (product.T if term.transposed else product)
    for part in parts.values():
        if (differences := np.abs(part - part.T)).any():
            _require_small(part, differences, index)
    return symmetrised(constant)


@lru_cache(64)
def _generic(size: int) -> Array:
    return np.sin(np.arange(1.0, size + 1) ** 2)


def _require_small(part: Array, differences: Array, index: int) -> None:
    """Each entry is judged against its mirror and its diagonal, which no change of units can mislead."""
    sizes = np.abs(part)
    differences[differences <= _NOISE * sizes.max()] = 0
    if not differences.any():
        return
    own = np.sqrt(np.diag(sizes))
    sizes = np.maximum(np.maximum(sizes, sizes.T), np.outer(own, own))
    shares = differences / np.where(sizes > 0, sizes, 1.0)
    if (worst := shares.max()) > _ROUNDING:
        i, j = np.unravel_index(shares.argmax(), shares.shape)
        found = f"block ({index}, {index}) is on the diagonal and is not symmetric"
        found += f": its entries ({i}, {j}) and ({j}, {i}) differ by {worst:.2g}, relatively"
        if worst > _PASTED:
            raise InputError(found)
        warnings.warn(f"{found}; their mean is used", stacklevel=5)


def _merge(terms: list[Term], new: Term) -> None:
    """Add a term to its variable's, into one that shares its right factor: the solver's work is per pair of terms."""
    if new.variable.size == 0 or not (new.left.any() and new.right.any()):
        return
    if new.picks is not None:
        terms.append(_without_empty_columns(new))
        return
    for k, old in enumerate(terms):
        if is_same(old.right, new.right):
            terms[k] = old.with_factors(old.left + new.left, old.right)
            return
    terms.append(new)


def _without_empty_columns(term: Term) -> Term:
    assert term.picks is not None
    if len(term.picks) == 1 or isinstance(term.left, Formula) or isinstance(term.right, Formula):
        return term
    live = term.left.any(axis=0) & term.right.any(axis=0)
    if live.all() or not live.any():
        return term
    return Term(term.variable, term.left[:, live], term.right[:, live], picks=term.picks[live])
