"""Matrix variables, and affine expressions that keep each variable in the form L·V·R'."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmi.arrays import Array, has_masked_entry
from lmi.errors import InputError


def I(size: int) -> Array:  # noqa: E743
    """Return the identity matrix of a size."""
    return np.eye(size)


@dataclass(frozen=True, eq=False)
class Term:
    """left·V·right', or its transpose. With `picks`, V is the diagonal matrix of those entries of the variable."""

    variable: Variable
    left: Array
    right: Array
    transposed: bool = False
    picks: Array | None = None

    def product(self, values: Mapping[Variable, Array]) -> Array:
        """Return left·V·right', given each variable's free entries."""
        entries = values[self.variable]
        if self.picks is not None:
            return (self.left * entries[self.picks]) @ self.right.T
        return self.left @ self.variable.matrix(entries) @ self.right.T

    def premultiplied(self, matrix: Array) -> Term:
        if self.transposed:
            return Term(self.variable, self.left, matrix @ self.right, True, self.picks)
        return Term(self.variable, matrix @ self.left, self.right, False, self.picks)

    def postmultiplied(self, matrix: Array) -> Term:
        flipped = replace(self, transposed=not self.transposed).premultiplied(matrix.T)
        return replace(flipped, transposed=self.transposed)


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
        flipped = [Term(t.variable, t.left, t.right, not t.transposed, t.picks) for t in self.terms]
        return Expression(self.constant.T, flipped)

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
            rows, columns = (np.atleast_2d(I(size)[part]) for size, part in zip(self.shape, index, strict=True))
        except (IndexError, ValueError, TypeError):
            raise InputError(f"the index {index!r} does not fit a matrix of shape {self.shape}") from None
        if sum(isinstance(part, list | np.ndarray) for part in index) > 1 or not (len(rows) and len(columns)):
            raise InputError(f"the index {index!r} must pick a block, with a list on at most one side")
        return rows @ self @ columns.T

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
            raise InputError(f"cannot add matrices of shapes {self.shape} and {other.shape}")
        return Expression(self.constant + other.constant, self.terms + other.terms)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return -(-self + other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __mul__(self, other: Any) -> Expression:
        factor = _constant(other)
        if factor.shape == (1, 1):
            scale = factor[0, 0]
            return Expression(scale * self.constant, [replace(t, left=scale * t.left) for t in self.terms])
        if self.shape != (1, 1):
            raise InputError("* multiplies by a scalar; use @ for a product of matrices")
        columns, terms = factor.shape[1], []
        for term in self.terms:
            if term.picks is None:  # an entry of a matrix variable, which fills one column at a time
                terms += [
                    term.premultiplied(column[:, None]).postmultiplied(unit[None])
                    for column, unit in zip(factor.T, I(columns), strict=True)
                ]
                continue
            for pick, weight in zip(term.picks, term.left[0] * term.right[0], strict=True):
                terms.append(Term(term.variable, weight * factor, I(columns), picks=np.full(columns, pick)))
        return Expression(self.constant[0, 0] * factor, terms)

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Expression:
        return self * (1 / other)

    def __rmatmul__(self, other: Any) -> Expression:
        matrix = _constant(other)
        if matrix.shape[1] != self.shape[0]:
            raise InputError(f"cannot multiply matrices of shapes {matrix.shape} and {self.shape}")
        return Expression(matrix @ self.constant, [term.premultiplied(matrix) for term in self.terms])

    def __matmul__(self, other: Any) -> Expression:
        matrix = _constant(other)
        matrix = matrix.T if np.ndim(other) == 1 else matrix
        if matrix.shape[0] != self.shape[1]:
            raise InputError(f"cannot multiply matrices of shapes {self.shape} and {matrix.shape}")
        return self.T.__rmatmul__(matrix.T).T


class Variable(Expression):
    """An unknown matrix, with `size` free entries."""

    size: int

    def __init__(self, name: str, rows: int, columns: int, picks: Array | None = None) -> None:
        if min(rows, columns) < 1:
            raise InputError(f"variable {name!r} needs at least one row and column, found {(rows, columns)}")
        self.name = name
        super().__init__(np.zeros((rows, columns)), [Term(self, I(rows), I(columns), picks=picks)])

    def matrix(self, entries: Array) -> Array:
        """Return the matrix that has these free entries."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, shape={self.shape})"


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
        self.pattern = np.tril_indices(order, -1 if hollow else 0)
        self.size = len(self.pattern[0])

    def matrix(self, entries: Array) -> Array:
        triangle = np.zeros(self.shape)
        triangle[self.pattern] = entries
        return triangle + triangle.T


class Diagonal(Variable):
    """An unknown blockdiag(d₁·I, d₂·I, ...).

    Parameters
    ----------
    name : str
    blocks : sequence of int
        The order of each identity.
    """

    def __init__(self, name: str, blocks: Sequence[int]) -> None:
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


def _constant(value: Any) -> Array:
    if isinstance(value, Unordered):
        raise InputError("a product of two variables is not linear")
    if has_masked_entry(value):
        raise InputError("a constant has a masked entry, whose value is missing")
    try:
        if np.iscomplexobj(value):
            raise TypeError
        matrix = np.atleast_2d(np.asarray(value, dtype=float))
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
