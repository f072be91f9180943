"""A problem's inequalities as plain tables of their terms weight·(L·V·R' + R·V'·L'). The structure is found once.

Each inequality has its distinct factors L' and R' as the rows of one matrix, so one product rescales it. A scalar
enters through single rows of that matrix or, where those would be too many, through a dense coefficient.
"""

from collections import defaultdict
from math import copysign, frexp
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.blocks import BlockMatrix
from lmi.expressions import Symmetric, Term
from lmi.formulas import Formula, Known, in_order, sample_of
from lmi.problem import Problem


class Tables(NamedTuple):
    """The structure, as the kernel reads it.

    Attributes
    ----------
    variables
        For each matrix variable: its rows, its columns, and 1 if it is symmetric.
    counts
        For each inequality: its order, and how many rows of factors, terms of matrix variables, terms of scalars and
        dense coefficients it has.
    terms, weights
        For each term: its variable or its unknown, and where L' and R' start among the rows of factors.
    dense_owners
        The unknown of each dense coefficient.
    """

    unknowns: int
    variables: Array
    counts: Array
    terms: Array
    weights: Array
    dense_owners: Array


class Numbers(NamedTuple):
    """`data` has each inequality's factors, constant and dense coefficients. `sizes` has the same in absolute values.

    `depth` is the most roundings behind an entry of a dense coefficient. All other data are exact.
    """

    data: Array
    sizes: Array
    cost: Array
    depth: float


class Inequality:
    """One inequality's share of the tables."""

    def __init__(self, problem: Problem, matrix: BlockMatrix, variables: dict[Any, int]) -> None:
        self.order, self.width, self.constant = matrix.order, 0, matrix.constant
        self.factors: list[Any] = []
        self.matrix_terms: list[tuple[int, int, int, float]] = []
        self.scalar_terms: list[tuple[int, int, int, float]] = []
        self.dense: dict[int, tuple[Any, Any]] = {}
        self._summands: dict[Any, int] = defaultdict(int)
        self._rows: dict[Any, int] = {}
        scalars = []
        for term in matrix.halves:
            if term.variable.is_entrywise:
                scalars.append((term, problem.slices[term.variable].start))
            else:
                self._add_matrix_term(term, variables[term.variable])
        add_scalar_term = self._add_dense if self._prefers_dense([term for term, _ in scalars]) else self._add_rows
        for term, first in scalars:
            if term.picks is None:
                self._add_hollow(term, first)
            else:
                add_scalar_term(term, first + term.picks)
        self.scalar_terms.sort()
        #: The most roundings behind an entry of a dense coefficient.
        self.depth = max(self._summands.values(), default=0)

    def _append(self, factor: Any) -> int:
        self.factors.append(factor.T)
        self.width += factor.shape[1]
        return self.width - factor.shape[1]

    def _place(self, factor: Any, side: Any) -> tuple[int, float]:
        """Return where a multiple of a factor starts among the rows, and that multiple, which is a power of 2.

        Only the factors on one `side` of one variable share rows, since each side has a basis of its own.
        """
        scale, key = 1.0, factor
        if not isinstance(factor, Formula):
            largest = factor.flat[np.abs(factor).argmax()]
            scale = copysign(2.0 ** frexp(largest)[1], largest)
            factor = factor / scale + 0.0
            key = factor.tobytes()
        if (side, key) not in self._rows:
            self._rows[side, key] = self._append(factor)
        return self._rows[side, key], scale

    def _add_matrix_term(self, term: Term, variable: int) -> None:
        is_symmetric = isinstance(term.variable, Symmetric)
        left, left_scale = self._place(term.left, (variable, "left"))
        right, right_scale = self._place(term.right, (variable, "left" if is_symmetric else "right"))
        weight, ways = left_scale * right_scale, [(left, right), (right, left)] if is_symmetric else [(left, right)]
        for k, (owner, *place, other) in enumerate(self.matrix_terms):
            if owner == variable and tuple(place) in ways and other == weight:  # only such a sum is surely exact
                self.matrix_terms[k] = (owner, place[0], place[1], 2 * weight)
                return
        self.matrix_terms.append((variable, left, right, weight))

    def _prefers_dense(self, terms: list[Term]) -> bool:
        """Compare the products of one iteration, with the scalars as rows of factors and as dense coefficients."""
        if any(term.picks is None for term in terms):
            return False
        entries = [(term.variable, pick) for term in terms for pick in term.picks.tolist()]  # type: ignore[union-attr]
        rows, count = 2 * len(entries), len(set(entries))
        as_rows = rows * (rows + 2 * self.width + 6 * self.order)
        return as_rows > count * self.order * (4 * self.order + count + 2 * self.width)

    def _add_hollow(self, term: Term, first: int) -> None:
        assert isinstance(term.variable, Symmetric)
        left, right = self._append(term.left), self._append(term.right)
        for owner, (a, b) in enumerate(np.transpose(term.variable.pattern).tolist(), first):
            self.scalar_terms += [(owner, left + a, right + b, 1.0), (owner, left + b, right + a, 1.0)]

    def _add_rows(self, term: Term, owners: Array) -> None:
        left, weights = self._append(term.right), _multiples(term.left, term.right)
        right = left
        if weights is None:
            left, weights = self._append(term.left), np.ones(len(owners))
        for k, (owner, weight) in enumerate(zip(owners.tolist(), weights.tolist(), strict=True)):
            self.scalar_terms.append((owner, left + k, right + k, weight))

    def _add_dense(self, term: Term, owners: Array) -> None:
        self._summands[term.variable] += len(owners) + 2
        for owner in dict.fromkeys(owners.tolist()):
            left, right = term.left, term.right
            if term.variable.size > 1:
                left, right = (factor[:, np.flatnonzero(owners == owner)] for factor in (left, right))
            half, size = left @ right.T, abs(left) @ abs(right).T
            if owner in self.dense:
                half, size = half + self.dense[owner][0], size + self.dense[owner][1]
            self.dense[owner] = half, size

    def pieces(self) -> list[tuple[Any, Any]]:
        """Return its data in their order, each with its size where that is not just its absolute value."""
        found = [(datum, None) for datum in (*self.factors, self.constant)]
        return found + [(half + half.T, size + size.T) for _, (half, size) in sorted(self.dense.items())]


def _multiples(left: Any, right: Any) -> Array | None:
    """Return w such that each column of `left` is exactly w times that of `right`, if that has ones and zeros alone."""
    if isinstance(left, Formula) or isinstance(right, Formula) or not np.array_equal(right, right != 0):
        return None
    weights = left[right.argmax(axis=0), np.arange(right.shape[1])]
    return weights if np.array_equal(left, right * weights) else None


class Layout:
    """It leaves out the equalities."""

    def __init__(self, problem: Problem) -> None:
        self.variables = [variable for variable in problem.variables if not variable.is_entrywise]
        numbered = {variable: k for k, variable in enumerate(self.variables)}
        self.inequalities = [Inequality(problem, matrix, numbered) for matrix in problem.inequalities.values()]
        self.orders = [own.order for own in self.inequalities]
        self.tables = self._tables(problem.size)
        self._depth = 1.0 + max(own.depth for own in self.inequalities)

        pieces = [piece for own in self.inequalities for piece in own.pieces()]
        self._data = np.concatenate([sample_of(datum) for datum, _ in pieces], axis=None)
        self._sizes = np.abs(self._data)
        #: Where the data depend on parameters: the place, the formula, and that of the size if it has its own.
        self._waiting: list[tuple[slice, Formula, Formula | None]] = []
        end = 0
        for datum, size in pieces:
            span = slice(end, end := end + datum.shape[0] * datum.shape[1])
            if isinstance(datum, Formula):
                self._waiting.append((span, datum, size))
            elif size is not None:
                self._sizes[span] = size.ravel()
        self.formulas = in_order(formula for _, *formulas in self._waiting for formula in formulas)

    def _tables(self, unknowns: int) -> Tables:
        counts, terms, owners = [], list[tuple[int, int, int, float]](), []
        for own in self.inequalities:
            counts.append((own.order, own.width, len(own.matrix_terms), len(own.scalar_terms), len(own.dense)))
            terms += own.matrix_terms + own.scalar_terms
            owners += sorted(own.dense)
        variables = [(*variable.shape, isinstance(variable, Symmetric)) for variable in self.variables]
        return Tables(
            unknowns,
            np.array(variables, np.int64).reshape(-1, 3),
            np.array(counts, np.int64),
            np.array([term[:3] for term in terms], np.int64).reshape(-1, 3),
            np.array([term[3] for term in terms], float),
            np.array(owners, np.int64).reshape(-1, 1),
        )

    def numbers(self, cost: Array, known: Known) -> Numbers:
        """`known` must have the value of each of `formulas`."""
        if not self._waiting:
            return Numbers(self._data, self._sizes, cost, self._depth)
        data, sizes = self._data.copy(), self._sizes.copy()
        for span, formula, size in self._waiting:
            data[span] = known[formula].ravel()
            sizes[span] = np.abs(data[span]) if size is None else known[size].ravel()
        return Numbers(data, sizes, cost, self._depth)
