"""Matrices that depend on parameters. Each knows how to compute itself once they have values."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lmi.arrays import Array

#: The value of each parameter's formula, and of any others that have been computed from them.
Known = dict["Formula", Array]


class Formula:
    """function(*arguments), where some arguments are formulas. One with no function stands for a parameter.

    `sample` is its value at generic parameters, which gives its shape.
    """

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    def __init__(self, function: Callable[..., Array] | None, arguments: Sequence[Any], sample: Array) -> None:
        self.function, self.arguments, self.sample = function, tuple(arguments), sample

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sample.shape

    def __len__(self) -> int:
        return len(self.sample)

    @property
    def T(self) -> Any:
        return self.arguments[0] if self.function is np.transpose else computed(np.transpose, self)

    def any(self) -> bool:
        """A formula is never known to be 0."""
        return True

    def __getitem__(self, index: Any) -> Any:
        return computed(operator.getitem, self, index)

    def __abs__(self) -> Any:
        return computed(np.abs, self)

    def __add__(self, other: Any) -> Any:
        return self if _is_zero(other) and np.shape(other) == self.shape else computed(np.add, self, other)

    __radd__ = __add__

    def __mul__(self, other: Any) -> Any:
        return _product(np.multiply, self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Any:
        return self * (1 / other)

    def __matmul__(self, other: Any) -> Any:
        return _product(np.matmul, self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _product(np.matmul, other, self)


def _is_zero(datum: Any) -> bool:
    return not isinstance(datum, Formula) and not np.any(datum)


def _product(function: Callable[..., Array], first: Any, second: Any) -> Any:
    found = computed(function, first, second)
    return np.zeros(found.shape) if _is_zero(first) or _is_zero(second) else found


def sample_of(datum: Any) -> Any:
    return datum.sample if isinstance(datum, Formula) else datum


def computed(function: Callable[..., Array], *arguments: Any) -> Any:
    """Return a function's value, or its formula if that depends on a parameter."""
    value = function(*map(sample_of, arguments))
    return Formula(function, arguments, value) if any(isinstance(own, Formula) for own in arguments) else value


def is_same(first: Any, second: Any) -> bool:
    """Return whether two data are equal at all values of the parameters, because they are written alike."""
    if first is second:
        return True
    if not (isinstance(first, Formula) or isinstance(second, Formula)):
        return np.array_equal(first, second) if isinstance(first, np.ndarray) else bool(first == second)
    if not (isinstance(first, Formula) and isinstance(second, Formula)):
        return False
    alike = first.function is second.function is not None and len(first.arguments) == len(second.arguments)
    return alike and all(map(is_same, first.arguments, second.arguments))


def in_order(data: Iterable[Any]) -> list[Formula]:
    """Return all formulas behind these data, each after its arguments."""
    ordered: dict[Formula, None] = {}
    waiting = [datum for datum in data if isinstance(datum, Formula)][::-1]
    while waiting:
        missing = [own for own in waiting[-1].arguments if isinstance(own, Formula) and own not in ordered]
        if missing:
            waiting += missing[::-1]
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def compute(ordered: Iterable[Formula], known: Known) -> None:
    """Add the values of formulas to those that are known, which must include the parameters'."""
    for formula in ordered:
        if formula.function is not None and formula not in known:
            known[formula] = formula.function(*[value_of(own, known) for own in formula.arguments])


def value_of(datum: Any, known: Known) -> Any:
    return known[datum] if isinstance(datum, Formula) else datum
