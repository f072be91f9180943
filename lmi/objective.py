"""What an objective may hold beyond the entries of variables."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.blocks import BlockMatrix, symmetric
from lmi.errors import InputError
from lmi.expressions import Expression, Unordered, as_expression
from lmi.formulas import computed


def trace(matrix: Expression) -> Expression:
    """Return the trace of a square `matrix` expression, as a 1×1 expression."""
    matrix = as_expression(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a trace needs a square matrix, found {matrix.shape}")
    terms = []
    for term in matrix.terms:
        if term.picks is None:
            terms += [term.with_factors(term.left[k : k + 1], term.right[k : k + 1]) for k in range(len(term.left))]
        else:
            ones = np.ones((1, len(term.left)))
            terms.append(term.with_factors(ones @ (term.left * term.right), np.ones((1, len(term.picks)))))
    return Expression(computed(_trace, matrix.constant), terms)


def _trace(matrix: Array) -> Array:
    return np.trace(matrix).reshape(1, 1)


class Objective(Unordered):
    """linear + Σ weight·log det(matrix). Combine with ``+``, ``-``, and ``*`` or ``/`` by a number."""

    def __init__(self, linear: Any, logarithms: Sequence[tuple[float, BlockMatrix]] = ()) -> None:
        self.linear, self.logarithms = as_expression(linear), tuple(logarithms)
        if self.linear.shape != (1, 1):
            raise InputError(f"minimize must be a scalar, found shape {self.linear.shape}")

    def __add__(self, other: Any) -> Objective:
        other = other if isinstance(other, Objective) else Objective(other)
        return Objective(self.linear + other.linear, self.logarithms + other.logarithms)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Objective:
        if not isinstance(factor, Real):
            raise InputError(f"lmi.logdet can be multiplied only by a number, found {factor!r}")
        return Objective(self.linear * factor, [(float(factor) * weight, matrix) for weight, matrix in self.logarithms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Objective:
        return self * (1 / divisor)

    def __neg__(self) -> Objective:
        return self * -1.0

    def __sub__(self, other: Any) -> Objective:
        return -(-self + other)

    def __rsub__(self, other: Any) -> Objective:
        return -self + other


def logdet(matrix: Any) -> Objective:
    """Return log det of a symmetric `matrix` expression, which must then be definite. Minimise its negative."""
    return Objective(0.0, [(1.0, symmetric([matrix]))])
