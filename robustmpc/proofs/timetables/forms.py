"""Affine functions of a timetable's unknowns, one for each departure, in floats or in fractions."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from lmi.arrays import Array


def decimals(values: Any) -> Any:
    """Return floats as the decimal fractions that they print as, so that a printed time is the proved one."""
    distinct, places = np.unique(np.asarray(values, float), return_inverse=True)
    exact = np.empty(len(distinct), object)
    exact[:] = [fmpq(*Fraction(repr(value)).as_integer_ratio()) for value in distinct.tolist()]
    return exact[places.reshape(np.shape(values))]


def floats(values: Any) -> Any:
    return np.asarray(values).astype(float)


@dataclass(frozen=True, eq=False)
class Form:
    """For each departure, a constant plus some terms. A term is a factor times the unknown at an index."""

    constant: Any
    terms: tuple[tuple[Any, Array], ...]

    #: NumPy then leaves `array * form` to the form.
    __array_ufunc__ = None

    @classmethod
    def of(cls, indices: Array) -> "Form":
        return cls(0, ((1, indices),))

    def __add__(self, other: Any) -> "Form":
        if isinstance(other, Form):
            return Form(self.constant + other.constant, self.terms + other.terms)
        return Form(self.constant + other, self.terms)

    def __mul__(self, factor: Any) -> "Form":
        return Form(self.constant * factor, tuple((own * factor, indices) for own, indices in self.terms))

    def __sub__(self, other: Any) -> "Form":
        return self + other * -1

    def __rsub__(self, other: Any) -> "Form":
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__

    def at(self, unknowns: Array) -> Array:
        total = self.constant
        for factor, indices in self.terms:
            total = unknowns[indices] * factor + total
        return np.asarray(total)
