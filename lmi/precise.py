"""Matrices in floating point of several hundred bits, for the work that cancels more digits than a float has."""

from __future__ import annotations

import threading
from collections.abc import Callable
from operator import add, mul, sub
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx

from lmi.arrays import Array
from lmi.deadline import in_force

BITS = 400
_SLICE = 8e6  # multiplications between two looks at a time limit
_LOCK = threading.RLock()  # python-flint's precision is global to the process


def with_bits(bits: int, operation: Callable[..., Any], *operands: Any) -> Any:
    """Return the result of a python-flint operation at a precision, and leave the caller's own as it was."""
    in_force().enforce()
    with _LOCK:
        before, ctx.prec = ctx.prec, bits
        try:
            return operation(*operands)
        finally:
            ctx.prec = before


def balls(values: Array) -> arb_mat:
    """Return a float matrix as balls of radius 0."""
    return arb_mat(values.shape[0], values.shape[1], values.ravel().tolist())


class Precise:
    """A matrix that combines with arrays through ``@``, ``+``, ``-`` and ``.T``. A flat array is a column."""

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators below
    entries: arb_mat

    def __init__(self, values: Any, bits: int = BITS) -> None:
        if isinstance(values, Precise):
            values = values.entries
        elif not isinstance(values, arb_mat):
            values = np.asarray(values, dtype=float)
            values = balls(values[:, None] if values.ndim == 1 else values)
        self.entries, self.bits = values, bits

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.nrows(), self.entries.ncols()

    @property
    def T(self) -> Precise:
        return Precise(self.entries.transpose(), self.bits)

    def row(self, index: int) -> Precise:
        width = self.shape[1]
        return Precise(arb_mat(1, width, [self.entries[int(index), k] for k in range(width)]), self.bits)

    def _with(self, operation: Callable[..., Any], other: Any) -> Precise:
        other = other if isinstance(other, Precise) else Precise(other, self.bits)
        bits = max(self.bits, other.bits)
        return Precise(with_bits(bits, operation, self.entries, other.entries).mid(), bits)

    def __add__(self, other: Any) -> Precise:
        return self._with(add, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Precise:
        return self._with(sub, other)

    def __rsub__(self, other: Any) -> Precise:
        return Precise(other, self.bits) - self

    def __neg__(self) -> Precise:
        return self * -1.0

    def __mul__(self, factor: float) -> Precise:
        return Precise(with_bits(self.bits, mul, self.entries, float(factor)).mid(), self.bits)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Precise:
        rows, inner = self.shape
        if in_force().left is None or (work := rows * inner * (*other.shape, 1)[1]) < 2 * _SLICE:
            return self._with(mul, other)
        other = other if isinstance(other, Precise) else Precise(other, self.bits)
        entries, height = self.entries.entries(), max(1, int(rows * _SLICE / work))
        slices = (entries[k * inner : (k + height) * inner] for k in range(0, rows, height))
        return stacked(
            [Precise(arb_mat(len(part) // inner, inner, part), self.bits)._with(mul, other) for part in slices]
        )

    def __rmatmul__(self, other: Any) -> Precise:
        return Precise(other, self.bits) @ self

    def __reduce__(self) -> tuple[Any, ...]:
        entries = [tuple(map(int, entry.man_exp())) for entry in self.entries.entries()]
        return from_mantissas, (self.shape, entries, self.bits)


def from_mantissas(shape: tuple[int, ...], entries: list[tuple[int, int]], bits: int) -> Precise:
    """Return the matrix whose entries, row by row, are mantissa·2^exponent."""
    return Precise(with_bits(bits, lambda: arb_mat(shape[0], shape[1], [arb(entry) for entry in entries])), bits)


def rounded(matrix: Any) -> Array:
    """Return a matrix of either kind as floats."""
    if not isinstance(matrix, Precise):
        return np.asarray(matrix)
    return np.array(list(map(float, matrix.entries.entries()))).reshape(matrix.shape)


def solve(matrix: Any, right: Any) -> Any:
    """Return matrix⁻¹·right, in high precision if either is. A singular matrix raises `LinAlgError`."""
    if not isinstance(matrix, Precise):
        if not isinstance(right, Precise):
            return np.linalg.solve(matrix, right)
        matrix = Precise(matrix, right.bits)
    try:
        return matrix._with(lambda a, b: a.solve(b, algorithm="approx"), right)
    except ZeroDivisionError:
        raise np.linalg.LinAlgError("the matrix is singular") from None


def stacked(parts: list[Precise]) -> Precise:
    """Return matrices of one width, one above the other."""
    entries = [entry for part in parts for entry in part.entries.entries()]
    return Precise(arb_mat(sum(part.shape[0] for part in parts), parts[0].shape[1], entries), parts[0].bits)


def entries_of(matrix: Precise) -> Array:
    """Return the entries as an array of objects, which can be indexed."""
    return np.fromiter(matrix.entries.entries(), object).reshape(matrix.shape)


def from_entries(entries: Array, bits: int) -> Precise:
    return Precise(arb_mat(len(entries), entries.shape[1], entries.ravel().tolist()), bits)


def rearranged(matrix: Precise, arrange: Callable[[Array], Array]) -> Precise:
    """Return the matrix that a function makes of the array of its entries."""
    return from_entries(arrange(entries_of(matrix)), matrix.bits)


def whitening(gram: Precise, floor: float) -> Precise:
    """Return N such that N·(gram + floor·its diagonal)·N' = I. Each pass in floats gains about twelve digits."""
    diagonal = np.diag(rounded(gram))
    N = Precise(np.diag(np.where(diagonal > 0, diagonal, 1.0) ** -0.5), gram.bits)
    gram = gram + np.diag(np.where(diagonal > 0, floor * diagonal, 1.0))
    for _ in range(gram.bits // 30):
        values, vectors = np.linalg.eigh(rounded(N @ gram @ N.T))
        N = (vectors / np.sqrt(np.maximum(values, 1e-13 * values[-1]))).T @ N
        if values[0] > 0.1 * values[-1]:
            break
    return N
