"""Symmetric block matrices, written as on paper: the lower triangle only."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmi.arrays import Array, symmetrised
from lmi.errors import InputError
from lmi.expressions import Expression, Term, Variable, as_expression


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """constant + Σ (L·V·R' + R·V'·L'), one summand per term."""

    constant: Array
    terms: tuple[Term, ...]

    @property
    def order(self) -> int:
        return len(self.constant)

    def evaluate(self, values: Mapping[Variable, Array]) -> Array:
        """Return the matrix, given each variable's free entries."""
        half = sum((term.product(values) for term in self.terms), np.zeros_like(self.constant))
        return self.constant + half + half.T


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
            for term in block.terms:
                first, second = (spans[j], spans[i]) if term.transposed else (spans[i], spans[j])
                left = placed(term.left / 2 if i == j else term.left, first)
                _merge(terms, Term(term.variable, left, placed(term.right, second), picks=term.picks))
    return BlockMatrix(constant, tuple(terms))


def _diagonal_block(entry: Any, index: int) -> Expression:
    block = as_expression(entry)
    if block.shape[0] != block.shape[1]:
        raise InputError(f"block ({index}, {index}) is on the diagonal and must be square, found {block.shape}")
    # An affine map that is symmetric at a generic point is symmetric everywhere. Each variable is tried alone, so
    # that a large one cannot hide the asymmetry of a small one.
    parts = [block.constant]
    for variable in {term.variable for term in block.terms}:
        own = Expression(np.zeros(block.shape), [term for term in block.terms if term.variable is variable])
        parts.append(own.evaluate({variable: np.sin(np.arange(1.0, variable.size + 1) ** 2)}))
    for part in parts:
        if np.abs(part - part.T).max(initial=0) > 1e-10 * np.abs(part).max(initial=0):
            raise InputError(f"block ({index}, {index}) is on the diagonal and is not symmetric")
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
