"""What an objective may hold beyond the entries of variables."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lmi.blocks import BlockMatrix, symmetric
from lmi.errors import InputError
from lmi.expressions import Expression, Unordered, as_expression


def trace(matrix: Expression) -> Expression:
    """Return the trace of a square `matrix` expression, as a 1×1 expression."""
    matrix = as_expression(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a trace needs a square matrix, found {matrix.shape}")
    rows = np.eye(matrix.shape[0])[:, None, :]
    return sum((row @ matrix @ row.T for row in rows), as_expression(0.0))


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
