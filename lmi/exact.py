"""Exact arithmetic on floats, and definiteness in it. Floating point only proposes; every conclusion is exact."""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from flint import fmpz_mat

from lmi.arrays import EPS, Array
from lmi.deadline import in_force
from lmi.precise import Precise, from_mantissas

_FLINT_ABOVE = 20_000  # multiplications in one product, past which converting to python-flint pays
_CONGRUENCES = 4
_bit_length = np.frompyfunc(int.bit_length, 1, 1)


class Exact:
    """An array of rationals, integers·2^exponent. Sums and products of floats are of this form."""

    __array_ufunc__ = None

    def __init__(self, integers: Any, exponent: int) -> None:
        self.integers, self.exponent = np.asarray(integers, dtype=object), exponent

    @classmethod
    def of(cls, values: Any) -> Exact:
        """Return finite floats, or a matrix in high precision, as the numbers that they are."""
        if isinstance(values, Exact):
            return values
        if isinstance(values, Precise):
            pairs = np.array([[int(part) for part in entry.man_exp()] for entry in values.entries.entries()], object)
            mantissas, exponents = (pairs.reshape(-1, 2)[:, k].reshape(values.shape) for k in (0, 1))
        else:
            fractions, exponents = np.frexp(np.asarray(values, dtype=float))
            mantissas, exponents = np.asarray(fractions * 2.0**53).astype(np.int64), np.asarray(exponents - 53)
        live = mantissas != 0
        lowest = int(exponents[live].min()) if live.any() else 0
        return cls(mantissas.astype(object) << np.where(live, exponents - lowest, 0).astype(object), lowest)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.integers.shape

    @property
    def mT(self) -> Exact:
        return Exact(self.integers.mT, self.exponent)

    T = mT

    def __getitem__(self, index: Any) -> Exact:
        return Exact(self.integers[index], self.exponent)

    def sum(self, axis: Any = None, keepdims: bool = False) -> Exact:
        return Exact(self.integers.sum(axis, keepdims=keepdims), self.exponent)

    def __add__(self, other: Any) -> Exact:
        other = Exact.of(other)
        low = min(self.exponent, other.exponent)
        return Exact((self.integers << self.exponent - low) + (other.integers << other.exponent - low), low)

    __radd__ = __add__

    def __neg__(self) -> Exact:
        return Exact(-self.integers, self.exponent)

    def __abs__(self) -> Exact:
        return Exact(np.abs(self.integers), self.exponent)

    def __sub__(self, other: Any) -> Exact:
        return self + -Exact.of(other)

    def __mul__(self, other: Any) -> Exact:
        other = Exact.of(other)
        return Exact(self.integers * other.integers, self.exponent + other.exponent)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Exact:
        other = Exact.of(other)
        return Exact(_product(self.integers, other.integers), self.exponent + other.exponent)

    def __rmatmul__(self, other: Any) -> Exact:
        return Exact.of(other) @ self

    def trimmed(self, bits: int) -> Exact:
        """Return these numbers cut to so many bits of the largest, which keeps a long recursion from growing."""
        excess = max(int(np.abs(self.integers).max(initial=0)).bit_length() - bits, 0)
        return Exact(self.integers >> excess, self.exponent + excess)

    @classmethod
    def stacked(cls, parts: list[Exact]) -> Exact:
        low = min(part.exponent for part in parts)
        return cls(np.array([part.integers << part.exponent - low for part in parts]), low)

    @classmethod
    def joined(cls, parts: list[Exact]) -> Exact:
        """Return vectors end to end."""
        low = min(part.exponent for part in parts)
        return cls(np.concatenate([part.integers << part.exponent - low for part in parts]), low)

    def precise(self, bits: int) -> Precise:
        """Return this matrix in high precision."""
        return from_mantissas(self.shape, [(int(entry), self.exponent) for entry in self.integers.flat], bits)

    def fraction(self) -> Fraction:
        """Return the one entry."""
        return int(self.integers.item()) * Fraction(2) ** self.exponent

    def rounded(self) -> Array:
        """Return the nearest floats, with infinity for what is too large."""
        flat = self.integers.ravel()
        excess = np.maximum(_bit_length(flat).astype(int) - 70, 0)
        with np.errstate(over="ignore"):
            found = np.ldexp((flat >> excess.astype(object)).astype(float), (excess + self.exponent).clip(-5000, 5000))
        return found.reshape(self.shape)


def _product(left: Array, right: Array) -> Array:
    in_force().enforce()
    if min(left.ndim, right.ndim) < 2 or left.shape[-2] * left.shape[-1] * right.shape[-1] < _FLINT_ABOVE:
        return np.asarray(left @ right, dtype=object)
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    factors = [np.broadcast_to(part, batch + part.shape[-2:]) for part in (left, right)]
    result = np.empty((*batch, left.shape[-2], right.shape[-1]), dtype=object)
    for index in np.ndindex(batch):
        a, b = (fmpz_mat(part[index].tolist()) for part in factors)
        result[index] = [[int(entry) for entry in row] for row in (a * b).tolist()]
    return result


def is_positive(matrix: Exact, *, strict: bool) -> bool:
    """Return whether a symmetric matrix is positive definite or, if not `strict`, semidefinite."""
    integers = matrix.integers
    if not strict:
        live = (integers != 0).any(axis=1)
        integers = integers[np.ix_(live, live)]
    if (integers.diagonal() <= 0).any():
        return False
    congruent = integers
    for _ in range(_CONGRUENCES):
        diagonal = congruent.diagonal()
        if (diagonal < 0).any():
            return False
        halves = _bit_length(diagonal) // 2
        top = int(halves.max(initial=0))
        balanced = congruent << (2 * top - halves[:, None] - halves)
        # A congruence that is diagonally dominant is definite, and then so is the matrix.
        if (2 * balanced.diagonal() > np.abs(balanced).sum(axis=1)).all():
            return True
        _, vectors = np.linalg.eigh(Exact(balanced, -2 * top).rounded().clip(-1e100, 1e100))
        basis = np.rint(vectors * 2.0**60).astype(np.int64).astype(object)
        congruent = _product(basis.T, _product(balanced, basis))
    return _eliminate(integers, strict)


def _eliminate(matrix: Array, strict: bool) -> bool:
    """Bareiss's elimination, whose divisions are exact. It settles the singular matrices that no congruence does."""
    previous = 1
    while len(matrix):
        in_force().enforce()
        pivot, column, matrix = matrix[0, 0], matrix[1:, 0], matrix[1:, 1:]
        if pivot > 0:
            matrix, previous = (pivot * matrix - np.outer(column, column)) // previous, pivot
        elif pivot < 0 or strict or (column != 0).any():
            return False
    return True


def surely_definite(value: Array, size: Array, depth: int, underflow: float) -> bool:
    """Return True only if a stack of matrices, computed in floats, is definite whatever the rounding was.

    `size` is the same sum of products in absolute values, `depth` the most operations behind one entry, and
    `underflow` a bound on what underflow may have lost. The test does not depend on the units of the rows.
    """
    order = value.shape[-1]
    diagonal = size.diagonal(0, -2, -1)
    if not np.minimum.reduce(diagonal, None) > underflow / EPS**2:
        return False
    if order == 1:
        return bool(np.minimum.reduce(value - EPS * (depth + 13) * size, None) > 0)
    scale, (identity, kept) = np.sqrt(diagonal)[..., None], _patterns(order)
    # The first term dominates the error of the entries, and the second that of the factorisation (Higham 2002).
    shift = size @ (EPS * (depth + 4) / scale) * scale
    try:
        return bool(np.add.reduce(np.linalg.cholesky(value * kept - shift * identity), None) < np.inf)
    except np.linalg.LinAlgError:
        return False


@lru_cache(16)
def _patterns(order: int) -> tuple[Array, Array]:
    return np.eye(order), 1 - (order + 2) ** 2 * EPS * np.eye(order)
