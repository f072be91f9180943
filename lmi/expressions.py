"""Matrix variables, and affine expressions that keep each variable in the form L·V·R'."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from lmi.arrays import Array, has_masked_entry, triangle
from lmi.errors import InputError
from lmi.formulas import Formula, Known, computed, value_of


def I(size: int) -> Array:  # noqa: E743
    """Return the identity matrix of a size."""
    return np.eye(size)


@dataclass(eq=False, slots=True)
class Term:
    """left·V·right', or its transpose. With `picks`, V is the diagonal matrix of those entries of the variable.

    Like an expression's constant, each factor is an array or, if it depends on a parameter, a `Formula`.
    """

    variable: Variable
    left: Array
    right: Array
    transposed: bool = False
    picks: Array | None = None

    def with_factors(self, left: Array, right: Array) -> Term:
        return Term(self.variable, left, right, self.transposed, self.picks)

    def flipped(self) -> Term:
        return Term(self.variable, self.left, self.right, not self.transposed, self.picks)

    def at(self, known: Known) -> Term:
        return self.with_factors(value_of(self.left, known), value_of(self.right, known))

    def product(self, values: Mapping[Variable, Array]) -> Array:
        """Return left·V·right', given each variable's free entries."""
        entries = values[self.variable]
        if self.picks is not None:
            return (self.left * entries[self.picks]) @ self.right.T
        return self.left @ self.variable.matrix(entries) @ self.right.T

    def premultiplied(self, matrix: Array) -> Term:
        if self.transposed:
            return self.with_factors(self.left, matrix @ self.right)
        return self.with_factors(matrix @ self.left, self.right)

    def postmultiplied(self, matrix: Array) -> Term:
        return self.flipped().premultiplied(matrix.T).flipped()


class Unordered:
    """Refuses comparisons, which Python would otherwise turn into a plain True or False."""

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        raise InputError('== makes no constraint; write a = b as lmi.Problem(..., zero={"name": a - b})')

    def __ne__(self, other: object) -> bool:
        raise InputError("!= makes no constraint, and cannot be written as a matrix inequality")

    def _refuse(self, sign: str, argument: str) -> bool:
        difference = "a - b" if sign[0] == ">" else "b - a"
        raise InputError(
            f'{sign} makes no constraint; write a {sign} b as lmi.Problem(..., {argument}={{"name": {difference}}})'
        )

    def __lt__(self, other: object) -> bool:
        return self._refuse("<", "positive_definite")

    def __gt__(self, other: object) -> bool:
        return self._refuse(">", "positive_definite")

    def __le__(self, other: object) -> bool:
        return self._refuse("<=", "positive_semidefinite")

    def __ge__(self, other: object) -> bool:
        return self._refuse(">=", "positive_semidefinite")

    def __lshift__(self, other: object) -> bool:
        return self._refuse("<<", "positive_semidefinite")

    def __rshift__(self, other: object) -> bool:
        return self._refuse(">>", "positive_semidefinite")

    __rlshift__, __rrshift__ = __lshift__, __rshift__


class Expression(Unordered):
    """A matrix that is affine in the variables. Combine with ``@``, ``+``, ``-``, ``*``, ``.T`` and indexing."""

    def __init__(self, constant: Array, terms: Sequence[Term] = ()) -> None:
        self.constant = constant
        self.terms = tuple(terms)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def T(self) -> Expression:
        return Expression(self.constant.T, [term.flipped() for term in self.terms])

    def data(self) -> Iterator[Any]:
        """Yield the constant and every factor."""
        yield self.constant
        for term in self.terms:
            yield from (term.left, term.right)

    def at(self, known: Known) -> Expression:
        """Return the expression with the known value in the place of each formula."""
        return Expression(value_of(self.constant, known), [term.at(known) for term in self.terms])

    def evaluate(self, values: Mapping[Variable, Array]) -> Array:
        """Return the matrix, given each variable's free entries."""
        total = self.constant.copy()
        for term in self.terms:
            total += term.product(values).T if term.transposed else term.product(values)
        return total

    def __getitem__(self, index: Any) -> Expression:
        """Return an entry or a block, always as a matrix. One index picks rows, or the entries of a single row."""
        if not isinstance(index, tuple):
            index = (0, index) if self.shape[0] == 1 else (index, slice(None))
        try:
            rows, columns = (np.atleast_1d(np.arange(size)[part]) for size, part in zip(self.shape, index, strict=True))
        except (IndexError, ValueError, TypeError):
            raise InputError(f"the index {index!r} does not fit a matrix of shape {self.shape}") from None
        lists = [part for part in index if isinstance(part, list | np.ndarray)]
        if len(lists) > 1 or not (rows.ndim == columns.ndim == 1 and len(rows) and len(columns)):
            raise InputError(f"the index {index!r} must pick a block, with a list on at most one side")
        terms = [
            term.with_factors(term.left[columns], term.right[rows])
            if term.transposed
            else term.with_factors(term.left[rows], term.right[columns])
            for term in self.terms
        ]
        return Expression(self.constant[rows[:, None], columns], terms)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        """NumPy would put expressions into an array of objects."""
        from lmi.joining import for_numpy

        return for_numpy(function, arguments, options)

    def __iter__(self) -> Any:
        raise InputError("an expression is not a list; write lmi.symmetric([row], ...) or a list of inequalities")

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Unordered) and not isinstance(other, Expression):
            return NotImplemented
        if np.isscalar(other) and other == 0:
            return self
        if np.isscalar(other) and self.shape != (1, 1):
            raise InputError(f"cannot add the scalar {other!r} to a {self.shape} matrix; write {other!r} * I(n)")
        other = as_expression(other)
        if other.shape != self.shape:
            raise InputError(f"cannot add matrices of shapes {self.shape} and {other.shape}{row_hint(self, other)}")
        return Expression(self.constant + other.constant, self.terms + other.terms)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + (-other if isinstance(other, Unordered | Real) else -_constant(other))  # type: ignore[operator]

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def scaled(self, factor: Any) -> Expression:
        terms = [term.with_factors(factor * term.left, term.right) for term in self.terms]
        return Expression(factor * self.constant, terms)

    def __mul__(self, other: Any) -> Expression:
        if isinstance(other, Expression) and other.terms and not self.terms:
            return other * self
        factor = _constant(other)
        if factor.shape == (1, 1):
            return self.scaled(factor)
        if self.shape != (1, 1):
            raise InputError("* multiplies by a scalar; use @ for a product of matrices")
        columns, terms = factor.shape[1], []
        for term in self.terms:
            if term.picks is None:  # an entry of a matrix variable, which fills one column at a time
                terms += [term.premultiplied(factor[:, [k]]).postmultiplied(I(columns)[[k]]) for k in range(columns)]
                continue
            weights = term.left * term.right
            for k, pick in enumerate(term.picks):
                terms.append(
                    Term(term.variable, weights[:, k : k + 1] * factor, I(columns), picks=np.full(columns, pick))
                )
        return Expression(self.constant * factor, terms)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Expression:
        return self**-1 * other

    def __pow__(self, exponent: float) -> Expression:
        if self.terms or self.shape != (1, 1) or not isinstance(exponent, Real):
            raise InputError("only a scalar parameter can be raised to a power or be a divisor")
        return Expression(computed(np.power, self.constant, float(exponent)))

    def __rmatmul__(self, other: Any) -> Expression:
        matrix = _constant(other)
        if matrix.shape[1] != self.shape[0]:
            raise InputError(f"cannot multiply matrices of shapes {matrix.shape} and {self.shape}{row_hint(self)}")
        return Expression(matrix @ self.constant, [term.premultiplied(matrix) for term in self.terms])

    def __matmul__(self, other: Any) -> Expression:
        if isinstance(other, Expression) and not self.terms:
            return other.__rmatmul__(self)
        matrix = _constant(other)
        matrix = matrix.T if not isinstance(other, Expression) and np.ndim(other) == 1 else matrix
        if matrix.shape[0] != self.shape[1]:
            raise InputError(f"cannot multiply matrices of shapes {self.shape} and {matrix.shape}{row_hint(self)}")
        return Expression(self.constant @ matrix, [term.postmultiplied(matrix) for term in self.terms])


class Named(Expression):
    """A variable or a parameter. Its `token` tells it from all others, but not from a pickled copy."""

    def __init__(self, name: str, constant: Any, terms: Sequence[Term] = ()) -> None:
        self.name, self.token = name, os.urandom(12)
        super().__init__(constant, terms)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, shape={self.shape})"


class Parameter(Named):
    """A matrix whose value is given at each solve. It stands wherever an array may, also as a factor of a variable.

    Parameters
    ----------
    name : str
    rows, columns : int
        Leave them out for a number, which may also be a divisor or be raised to a power.
    """

    def __init__(self, name: str, rows: int = 1, columns: int = 1) -> None:
        _require_shape(f"parameter {name!r}", rows, columns)
        sample = np.random.default_rng(zlib.crc32(repr(name).encode())).uniform(0.2, 0.8, (rows, columns))
        self.formula = Formula(None, [self], sample)
        super().__init__(name, self.formula)


class Variable(Named):
    """An unknown matrix, with `size` free entries."""

    size: int
    #: Whether solvers treat each free entry as a scalar of its own.
    is_entrywise = False

    def __init__(self, name: str, rows: int, columns: int, picks: Array | None = None) -> None:
        _require_shape(f"variable {name!r}", rows, columns)
        super().__init__(name, np.zeros((rows, columns)), [Term(self, I(rows), I(columns), picks=picks)])

    def matrix(self, entries: Array) -> Array:
        """Return the matrix that has these free entries."""
        raise NotImplementedError


class Matrix(Variable):
    """An unknown matrix with no structure.

    Parameters
    ----------
    name : str
    rows, columns : int
    """

    def __init__(self, name: str, rows: int, columns: int) -> None:
        super().__init__(name, rows, columns)
        self.size = rows * columns
        self.pattern = np.divmod(np.arange(self.size), columns)

    def matrix(self, entries: Array) -> Array:
        return entries.reshape(self.shape)


class Symmetric(Variable):
    """An unknown symmetric matrix, held as T + T' with T lower triangular.

    Parameters
    ----------
    name : str
    order : int
    hollow : bool
        Fix the diagonal at zero.
    """

    def __init__(self, name: str, order: int, *, hollow: bool = False) -> None:
        super().__init__(name, order, order)
        self.is_entrywise = hollow
        self.pattern = np.tril_indices(order, -1) if hollow else triangle(order)
        self.size = len(self.pattern[0])

    def matrix(self, entries: Array) -> Array:
        lower = np.zeros(self.shape)
        lower[self.pattern] = entries
        return lower + lower.T


class Diagonal(Variable):
    """An unknown blockdiag(d₁·I, d₂·I, ...).

    Parameters
    ----------
    name : str
    blocks : int or sequence of int
        The order of each identity. One number is the order of a plain diagonal matrix.
    """

    is_entrywise = True

    def __init__(self, name: str, blocks: int | Sequence[int]) -> None:
        if not isinstance(blocks, Sequence | np.ndarray):
            _require_shape(f"variable {name!r}", blocks, blocks)
            blocks = [1] * blocks
        self.size = len(blocks)
        self._picks = np.repeat(np.arange(self.size), blocks)
        super().__init__(name, len(self._picks), len(self._picks), self._picks)

    def matrix(self, entries: Array) -> Array:
        return np.diag(entries[self._picks])

    def repeated(self, blocks: Sequence[int]) -> Expression:
        """Return the same unknowns on identities of other orders."""
        picks = np.repeat(np.arange(self.size), blocks)
        return Expression(np.zeros((len(picks),) * 2), [Term(self, I(len(picks)), I(len(picks)), picks=picks)])


class Scalar(Diagonal):
    """An unknown number, with a name. ``alpha * I(n)`` puts it on a diagonal."""

    def __init__(self, name: str) -> None:
        super().__init__(name, [1])


def _require_shape(what: str, rows: Any, columns: Any) -> None:
    if not all(isinstance(size, Integral) and int(size) >= 1 for size in (rows, columns)):
        raise InputError(f"{what} needs at least one row and column, in whole numbers, found {(rows, columns)}")


def row_hint(*expressions: Expression) -> str:
    """Return what a shape error adds where an entry may have been taken for a row."""
    for expression in expressions:
        for term in expression.terms if expression.shape == (1, 1) else ():
            rows, columns = term.variable.shape
            if rows == 1 < columns:
                return (
                    f"; {term.variable.name}[0] is an entry of its one row, and {term.variable.name}[0, :] is that row"
                )
    return ""


def _constant(value: Any) -> Array:
    if isinstance(value, Expression) and not value.terms:
        return value.constant
    if isinstance(value, Unordered):
        raise InputError("a product of two variables is not linear")
    if has_masked_entry(value):
        raise InputError("a constant has a masked entry, whose value is missing")
    try:
        matrix = np.array(value, ndmin=2)
        if matrix.dtype.kind == "c":
            raise TypeError
        matrix = matrix.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"expected a matrix of real numbers, found {value!r}") from None
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError("a constant must be a matrix of finite numbers")
    return matrix


def as_expression(value: Any) -> Expression:
    """Return an expression as it is, and wrap a number or an array."""
    if isinstance(value, Unordered) and not isinstance(value, Expression):
        raise InputError("lmi.logdet belongs in the objective alone")
    return value if isinstance(value, Expression) else Expression(_constant(value))
