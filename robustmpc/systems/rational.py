"""Exact rational functions of some parameters. They stand in for floats in a user's own code.

A value such as cos(p) is no rational function. It becomes an *atom*: one more variable, with a range of its own.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from lmi.deadline import in_force

MAX_ATOMS, MAX_POWER, MAX_TERMS = 12, 32, 20_000
#: These never turn, so they have their extremes at the ends of a range.
MONOTONE = ("exp", "log", "sqrt", "atan", "tanh", "asin", "acos")
FUNCTIONS = (*MONOTONE, "sin", "cos", "sinc", "abs")
#: Another function's range is the union of those of so many pieces.
_PIECES = 32
Interval = tuple[fmpq, fmpq]


class NotRational(TypeError):
    """The code did something with a parameter that has no exact counterpart."""


def exactly(value: Any) -> fmpq:
    """Return a float as the fraction that it is."""
    if not math.isfinite(value):
        raise NotRational("it has a number that is not finite")
    return fmpq(int(value)) if isinstance(value, int | np.integer) else fmpq(*float(value).as_integer_ratio())


def below(value: fmpq) -> float:
    """Return the nearest float that is not above a fraction."""
    found = int(value.p) / int(value.q)
    return found if exactly(found) <= value else math.nextafter(found, -math.inf)


def above(value: fmpq) -> float:
    return -below(-value)


class Atom(NamedTuple):
    function: str
    argument: "Ratio"


class Variables:
    """The parameters, then room for the atoms, and last the variable s of a characteristic polynomial."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.ring = fmpq_mpoly_ctx.get(("v", count + MAX_ATOMS + 1), "lex")
        self.one = self.ring.constant(1)
        self.atoms: list[Atom] = []

    @property
    def used(self) -> int:
        return self.count + len(self.atoms)

    @property
    def s(self) -> fmpq_mpoly:
        return self.ring.gens()[-1]

    def variable(self, index: int) -> "Ratio":
        return Ratio(self, self.ring.gens()[index], self.one)

    def ratio(self, value: Any) -> "Ratio":
        return value if isinstance(value, Ratio) else Ratio(self, self.one * exactly(value), self.one)

    def matrix(self, values: Any) -> Any:
        return np.frompyfunc(self.ratio, 1, 1)(np.asarray(values, object))

    def atom(self, function: str, argument: "Ratio") -> "Ratio":
        for k, (other, own) in enumerate(self.atoms):
            if other == function and own.top * argument.bottom == argument.top * own.bottom:
                return self.variable(self.count + k)
        if len(self.atoms) == MAX_ATOMS:
            raise NotRational(f"it takes more than {MAX_ATOMS} functions such as cos or sqrt of its parameters")
        self.atoms.append(Atom(function, argument))
        return self.variable(self.used - 1)

    def parameters_of(self, index: int) -> list[int]:
        """Return the parameters that a variable depends on."""
        if index < self.count:
            return [index]
        argument = self.atoms[index - self.count].argument
        inner = np.flatnonzero(np.maximum(degrees(argument.top), degrees(argument.bottom)) > 0)
        return sorted({parameter for own in inner for parameter in self.parameters_of(int(own))})

    def with_atoms(self, box: Sequence[Interval]) -> list[Interval] | None:
        """Return the parameters' ranges, followed by ranges that hold the atoms. None if one may be undefined."""
        ranges = list(box)
        for function, argument in self.atoms:
            inner = _quotient(_range(argument.top, ranges), _range(argument.bottom, ranges))
            if inner is None or (outer := _image(function, *inner)) is None:
                return None
            ranges.append(outer)
        return ranges

    def at(self, point: Sequence[float]) -> list[Any]:
        """Return the variables' values: as fractions or, if there are atoms, as balls."""
        values: list[Any] = [arb(value) if self.atoms else exactly(value) for value in point]
        for function, argument in self.atoms:
            values.append(_applied(function, arb(argument.at(values))))
        return values


def degrees(polynomial: fmpq_mpoly) -> Any:
    return np.maximum([int(degree) for degree in polynomial.degrees()], 0)


def value_of(polynomial: fmpq_mpoly, values: Sequence[Any]) -> Any:
    """Evaluate a polynomial at numbers of any kind."""
    if all(isinstance(value, fmpq) for value in values):
        return polynomial(*values, *[fmpq(0)] * (polynomial.context().nvars() - len(values)))
    total: Any = arb(0)
    for powers, coefficient in polynomial.terms():
        factors = [value for value, power in zip(values, powers, strict=False) for _ in range(power)]
        total += math.prod(factors, start=arb(coefficient))
    return total


def _range(polynomial: fmpq_mpoly, ranges: Sequence[Interval]) -> Interval:
    low = high = fmpq(0)
    for powers, coefficient in polynomial.terms():
        ends = [coefficient]
        for (a, b), power in zip(ranges, powers, strict=False):
            own = [a**power, b**power, *([fmpq(0)] if power and a < 0 < b else [])]
            products = [end * factor for end in ends for factor in own]
            ends = [min(products), max(products)]
        low, high = low + min(ends), high + max(ends)
    return low, high


def _quotient(top: Interval, bottom: Interval) -> Interval | None:
    if bottom[0] <= 0 <= bottom[1]:
        return None
    ends = [a / b for a in top for b in bottom]
    return min(ends), max(ends)


def _applied(function: str, value: arb) -> arb:
    if function == "abs":
        return abs(value)
    return value.sinc_pi() if function == "sinc" else getattr(value, function)()


def _image(function: str, low: fmpq, high: fmpq) -> Interval | None:
    balls = [arb(low), arb(high)]
    if function not in MONOTONE:
        edges = [arb(low + (high - low) * k / _PIECES) for k in range(_PIECES + 1)]
        balls = [a.union(b) for a, b in pairwise(edges)]
    images = [_applied(function, ball) for ball in balls]
    ends = [float(end) for image in images for end in (image.lower(), image.upper())]
    if not all(abs(end) < 1e300 for end in ends):
        return None
    return exactly(math.nextafter(min(ends), -math.inf) - 1e-300), exactly(math.nextafter(max(ends), math.inf) + 1e-300)


def _with_a_number(operation: Callable[["Ratio", "Ratio"], "Ratio"]) -> Any:
    def method(self: "Ratio", other: Any) -> Any:
        return operation(self, self.variables.ratio(other)) if isinstance(other, Ratio | Real) else NotImplemented

    return method


def _as_an_atom(function: str) -> Any:
    return lambda self: self.variables.atom(function, self)


def _refused(what: str) -> Any:
    def method(*_: Any) -> Any:
        raise NotRational(f"it {what}")

    return method


class Ratio:
    """top / bottom, in lowest terms. NumPy's functions find its methods by their names."""

    def __init__(self, variables: Variables, top: fmpq_mpoly, bottom: fmpq_mpoly) -> None:
        if not bottom.is_one():
            in_force().enforce()
            if bottom.is_zero():
                raise ZeroDivisionError("division by zero")
            common = top.gcd(bottom) * bottom.leading_coefficient()
            top, bottom = top / common, bottom / common
        if len(top) + len(bottom) > MAX_TERMS:
            raise NotRational(f"an entry has more than {MAX_TERMS:,} terms")
        self.variables, self.top, self.bottom = variables, top, bottom

    def at(self, values: Sequence[Any]) -> Any:
        return value_of(self.top, values) / value_of(self.bottom, values)

    def _plus(self, other: "Ratio") -> "Ratio":
        if other.top.is_zero():
            return self
        return Ratio(self.variables, self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom)

    def _times(self, other: "Ratio") -> "Ratio":
        if self.top.is_zero() or other.top.is_zero():
            return self if self.top.is_zero() else other
        return Ratio(self.variables, self.top * other.top, self.bottom * other.bottom)

    def _over(self, other: "Ratio") -> "Ratio":
        return Ratio(self.variables, self.top * other.bottom, self.bottom * other.top)

    def _to_the(self, power: "Ratio") -> "Ratio":
        is_constant = power.top.is_constant() and power.bottom.is_one()
        halves = 2 * power.at([]) if is_constant else None
        if halves is None or halves.q != 1 or abs(halves) > 2 * MAX_POWER:
            return (power * self.log()).exp()
        whole, half = divmod(abs(int(halves.p)), 2)
        found = Ratio(self.variables, self.top**whole, self.bottom**whole) * (self.sqrt() if half else 1)
        return found if halves >= 0 else 1 / found

    __add__ = __radd__ = _with_a_number(_plus)
    __mul__ = __rmul__ = _with_a_number(_times)
    __truediv__ = _with_a_number(_over)
    __pow__ = _with_a_number(_to_the)
    __sub__ = _with_a_number(lambda self, other: self + -other)
    __rsub__ = _with_a_number(lambda self, other: other + -self)
    __rtruediv__ = _with_a_number(lambda self, other: other / self)
    __rpow__ = _with_a_number(lambda self, other: other**self)

    def __neg__(self) -> "Ratio":
        return self * -1

    def __pos__(self) -> "Ratio":
        return self

    exp, log, sqrt, sin, cos, tanh, sinc = map(_as_an_atom, ("exp", "log", "sqrt", "sin", "cos", "tanh", "sinc"))
    arctan, arcsin, arccos, __abs__ = map(_as_an_atom, ("atan", "asin", "acos", "abs"))
    atan, asin, acos, fabs = arctan, arcsin, arccos, __abs__

    def tan(self) -> "Ratio":
        return self.sin() / self.cos()

    def sinh(self) -> "Ratio":
        return (self.exp() - 1 / self.exp()) / 2

    def cosh(self) -> "Ratio":
        return (self.exp() + 1 / self.exp()) / 2

    def radians(self) -> "Ratio":
        return self * (math.pi / 180)

    deg2rad = radians

    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refused("branches on a parameter")
    __float__ = __int__ = __complex__ = __round__ = _refused("turns a parameter into a float")


def is_zero(entry: Any) -> bool:
    return entry.top.is_zero() if isinstance(entry, Ratio) else bool(entry == 0)


def solved(matrix: Any, right: Any) -> Any:
    """Return matrix⁻¹·right, for floats or for rational functions."""
    matrix, right = np.asarray(matrix), np.asarray(right)
    entries = [entry for entry in (*matrix.flat, *right.flat) if isinstance(entry, Ratio)]
    if not entries:
        return np.linalg.solve(matrix.astype(float), right.astype(float))
    n = len(matrix)
    rows = entries[0].variables.matrix(np.column_stack([matrix, right]))
    for k in range(n):
        pivot = next((i for i in range(k, n) if not is_zero(rows[i, k])), None)
        if pivot is None:
            raise np.linalg.LinAlgError("Singular matrix")
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = rows[k] / rows[k, k]
        for i in range(n):
            if i != k:
                rows[i] = rows[i] - rows[k] * rows[i, k]
    return rows[:, n:].reshape(right.shape)
