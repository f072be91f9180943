"""Symmetric block matrices, written as on paper: the lower triangle only."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmi.arrays import Array, symmetrised
from lmi.errors import InputError
from lmi.expressions import Expression, Term, as_expression

#: A diagonal block may differ from its transpose by this much in silence, and by this much with a note.
_ROUNDING, _PASTED = 1e-10, 1e-6
_NOISE = 1e-15  # of the largest entry: what a product leaves where the result should be 0


class BlockMatrix(Expression):
    """A symmetric expression, constant + Σ (L·V·R' + R·V'·L'). `halves` has one term per summand."""

    def __init__(self, constant: Array, halves: Sequence[Term]) -> None:
        self.halves = tuple(halves)
        super().__init__(constant, [*halves, *(replace(half, transposed=True) for half in halves)])

    @property
    def order(self) -> int:
        return len(self.constant)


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
    edges = np.cumsum([0] + [block.shape[0] for block in diagonal])
    spans = [slice(edges[i], edges[i + 1]) for i in range(len(rows))]
    constant = np.zeros((edges[-1], edges[-1]))
    terms: list[Term] = []

    def placed(factor: Array, span: slice) -> Array:
        tall = np.zeros((edges[-1], factor.shape[1]))
        tall[span] = factor
        return tall

    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            if j < i and np.isscalar(entry) and entry == 0:
                continue
            block = diagonal[i] if i == j else as_expression(entry)
            expected = (diagonal[i].shape[0], diagonal[j].shape[0])
            if block.shape != expected:
                raise InputError(f"block ({i}, {j}) must have shape {expected}, found {block.shape}")
            constant[spans[i], spans[j]] = symmetrised(block.constant) if i == j else block.constant
            constant[spans[j], spans[i]] = constant[spans[i], spans[j]].T
            halved = i == j and isinstance(block, BlockMatrix)
            for term in block.halves if halved else block.terms:  # type: ignore[attr-defined]
                first, second = (spans[j], spans[i]) if term.transposed else (spans[i], spans[j])
                left = placed(term.left / 2 if i == j and not halved else term.left, first)
                _merge(terms, Term(term.variable, left, placed(term.right, second), picks=term.picks))
    return BlockMatrix(constant, tuple(terms))


def _diagonal_block(entry: Any, index: int) -> Expression:
    block = as_expression(entry)
    if isinstance(block, BlockMatrix):
        return block
    if block.shape[0] != block.shape[1]:
        raise InputError(f"block ({index}, {index}) is on the diagonal and must be square, found {block.shape}")
    # An affine map that is symmetric at a generic point is symmetric everywhere. Each variable is tried alone, so
    # that a large one cannot hide the asymmetry of a small one.
    parts = [block.constant]
    for variable in {term.variable for term in block.terms}:
        own = Expression(np.zeros(block.shape), [term for term in block.terms if term.variable is variable])
        parts.append(own.evaluate({variable: np.sin(np.arange(1.0, variable.size + 1) ** 2)}))
    for part in parts:
        # Each entry is judged against its mirror and its diagonal, which no change of units can mislead.
        own = np.sqrt(np.abs(np.diag(part)))
        sizes = np.maximum(np.maximum(np.abs(part), np.abs(part.T)), np.outer(own, own))
        differences = np.where(np.abs(part - part.T) > _NOISE * np.abs(part).max(initial=0), np.abs(part - part.T), 0)
        shares = differences / np.where(sizes > 0, sizes, 1.0)
        if (worst := shares.max(initial=0)) > _ROUNDING:
            i, j = np.unravel_index(shares.argmax(), shares.shape)
            found = f"block ({index}, {index}) is on the diagonal and is not symmetric"
            found += f": its entries ({i}, {j}) and ({j}, {i}) differ by {worst:.2g}, relatively"
            if worst > _PASTED:
                raise InputError(found)
            warnings.warn(f"{found}; their mean is used", stacklevel=3)
    return block


def _merge(terms: list[Term], new: Term) -> None:
    """Add a term, into one that shares its right factor if there is one: the solver's work is per pair of terms."""
    if new.variable.size == 0 or not (new.left.any() and new.right.any()):
        return
    for k, old in enumerate(terms):
        if old.variable is new.variable and new.picks is None and np.array_equal(old.right, new.right):
            terms[k] = Term(old.variable, old.left + new.left, old.right)
            return
    terms.append(new)
