"""An objective under named matrix inequalities and equalities."""

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.blocks import BlockMatrix, symmetric
from lmi.errors import InputError
from lmi.expressions import Expression, Matrix, Symmetric, Term, Variable, as_expression
from lmi.formulas import Formula, Known, in_order, sample_of
from lmi.objective import Objective


class _Relative(float):
    """Tells the default margin from the same number given by the user."""


MARGIN = _Relative(1e-8)


class Problem:
    """Minimise a function of the variables under matrix inequalities and equalities.

    Parameters
    ----------
    minimize : 1×1 expression, optional
        Linear, less any `logdet` terms. Leave it out to look for any feasible point.
    positive_definite, positive_semidefinite : mapping of name to matrix, or list of matrices
        Each is a `symmetric` block matrix or a symmetric expression.
    zero : mapping of name to matrix, or list of matrices
        Expressions of any shape that must be 0.
    nonnegative : mapping of name to matrix, or list of matrices
        Expressions of any shape, each entry of which must be at least 0.
    margin : float, optional
        Left out, a strict inequality keeps a margin relative to its own terms, which costs no more than the
        solution's gap. Given, F ≻ 0 means F ⪰ margin·I in your units.
    """

    def __init__(
        self,
        minimize: Expression | Objective | None = None,
        *,
        positive_definite: Mapping[str, Any] | Sequence[Any] | None = None,
        positive_semidefinite: Mapping[str, Any] | Sequence[Any] | None = None,
        zero: Mapping[str, Any] | Sequence[Any] | None = None,
        margin: float = MARGIN,
        nonnegative: Mapping[str, Any] | Sequence[Any] | None = None,
    ) -> None:
        if not (isinstance(margin, int | float) and 0 < margin < np.inf):
            raise InputError(f"margin must be a positive number, found {margin!r}")
        self.margin = 0.0 if isinstance(margin, _Relative) else float(margin)
        goal = minimize if isinstance(minimize, Objective) else Objective(0.0 if minimize is None else minimize)
        if any(weight > 0 for weight, _ in goal.logarithms):
            raise InputError("log det is concave, so it can only be maximised: minimise -lmi.logdet(...)")
        logarithms = [(-weight, matrix) for weight, matrix in goal.logarithms if weight]
        strict = _named("positive_definite", positive_definite)
        weak = _named("positive_semidefinite", positive_semidefinite)
        inside = {f"logdet[{k}]": matrix for k, (_, matrix) in enumerate(logarithms)}
        equal = _named("zero", zero)
        entrywise = {name: as_expression(matrix) for name, matrix in _named("nonnegative", nonnegative).items()}
        #: The constraints as they were given, in the order of the positions in `Solution.duals`.
        self.names = [*strict, *weak, *entrywise, *equal]
        #: For each nonnegative matrix, its shape and the name of the inequality of each entry that needs one.
        self.entrywise = {name: (matrix.shape, _entry_names(name, matrix)) for name, matrix in entrywise.items()}
        entries = {own: entrywise[name][at] for name, (_, names) in self.entrywise.items() for at, own in names.items()}
        if repeated := [name for name, count in Counter([*self.names, *inside, *entries]).items() if count > 1]:
            raise InputError(f"the inequality name {min(repeated)!r} is used twice")
        weak |= entries
        #: In a rewritten problem: for an inequality that lost rows, the equality that has them, and which they are.
        self.empty_rows: dict[str, tuple[str, Array]] = {}
        self.objective = goal.linear
        self.inequalities = {name: _block_matrix(name, matrix) for name, matrix in (strict | weak | inside).items()}
        self.equalities = {name: as_expression(matrix) for name, matrix in equal.items()}
        self.strict = frozenset(strict | inside)
        #: The objective has -weight·log det of each of these inequalities.
        self.weights = {name: weight for name, (weight, _) in zip(inside, logarithms, strict=True)}

        if not any(F.halves for F in self.inequalities.values()):
            raise InputError("the problem needs at least one inequality with a variable in it")
        terms = [*(F.halves for F in self.inequalities.values()), *(F.terms for F in self.equalities.values())]
        found = dict.fromkeys(term.variable for own in terms for term in own if term.variable.size)
        for term in self.objective.terms:
            if term.variable not in found:
                raise InputError(f"variable {term.variable.name!r} is in the objective but in no inequality")
        # Unstructured matrices first and diagonals last: the order in which the Schur complement is cheapest to fill.
        self.variables = sorted(found, key=lambda v: (v.is_entrywise, not isinstance(v, Matrix), -v.size))
        edges = [0, *accumulate(variable.size for variable in self.variables)]
        self.slices = {v: slice(*pair) for v, pair in zip(self.variables, pairwise(edges), strict=True)}
        self.size = edges[-1]
        matrices = [self.objective, *self.inequalities.values(), *self.equalities.values()]
        #: All that waits for the values of the parameters, in the order in which it can be computed.
        self.formulas = in_order(datum for matrix in matrices for datum in matrix.data())

    @cached_property
    def cost(self) -> Array:
        return self.gradient(self.objective.terms, np.ones((1, 1)))

    @cached_property
    def homogeneous(self) -> bool:
        matrices = [*self.inequalities.values(), *self.equalities.values()]
        return not any(F.constant.any() for F in matrices) and not self.margin

    @cached_property
    def has_objective(self) -> bool:
        return bool(self.cost.any() or self.weights)

    def at(self, known: Known) -> "Problem":
        """Return the problem with the known value in the place of each formula."""
        if not self.formulas:
            return self
        found = copy(self)
        found.formulas, found.objective = [], self.objective.at(known)
        found.inequalities = {name: F.at(known) for name, F in self.inequalities.items()}
        found.equalities = {name: F.at(known) for name, F in self.equalities.items()}
        return found

    def shift(self, name: str) -> float:
        """Return the absolute margin that applies to an inequality."""
        return self.margin if name in self.strict and name not in self.weights else 0.0

    def split(self, point: Array) -> dict[Variable, Array]:
        """Return each variable's free entries, from the vector of all of them."""
        return {variable: point[span] for variable, span in self.slices.items()}

    def gradient(self, terms: Sequence[Term], weight: Array) -> Array:
        """Return the gradient of Σ trace(weight·L·V·R') in the vector of all free entries, for a symmetric weight."""
        total = np.zeros(self.size)
        for term in terms:
            variable, pulled = term.variable, weight @ term.right
            if term.picks is not None:
                part = np.bincount(term.picks, (term.left * pulled).sum(axis=0), variable.size)
            else:
                assert isinstance(variable, Matrix | Symmetric)
                full = term.left.T @ pulled
                part = (full + full.T if isinstance(variable, Symmetric) else full)[variable.pattern]
            total[self.slices[variable]] += part
        return total


def coefficients_of(problem: Problem, terms: Sequence[Term], shape: tuple[int, ...]) -> Array:
    """Return the matrix that each free entry multiplies in a sum of terms of this shape."""
    total = np.zeros((problem.size, *shape))
    for term in terms:
        variable = term.variable
        left, right = (term.right.T, term.left.T) if term.transposed else (term.left.T, term.right.T)
        if term.picks is not None:
            for pick in np.unique(term.picks):
                total[problem.slices[variable].start + pick] += left[term.picks == pick].T @ right[term.picks == pick]
            continue
        assert isinstance(variable, Matrix | Symmetric)
        i, j = variable.pattern[::-1] if term.transposed else variable.pattern
        part = left[i, :, None] * right[j, None, :]
        if isinstance(variable, Symmetric):
            part += left[j, :, None] * right[i, None, :]
        total[problem.slices[variable]] += part
    return total


def _named(argument: str, given: Any) -> dict[str, Any]:
    """Return an argument's matrices by name. Those of a list are named by their place."""
    if given is None or isinstance(given, Expression):
        given = [] if given is None else [given]
    if isinstance(given, list | tuple):
        given = {f"{argument}[{k}]": matrix for k, matrix in enumerate(given)}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict of named matrices or a list, found {type(given).__name__}")
    for name, matrix in given.items():
        if isinstance(matrix, bool | np.bool_) or (isinstance(matrix, np.ndarray) and matrix.dtype == bool):
            raise InputError(f"{name!r} is the result of a comparison; give the matrix itself, or use zero= for a = b")
    return dict(given)


def _entry_names(name: str, matrix: Expression) -> dict[tuple[int, int], str]:
    """An entry that is a number needs no inequality, unless it is negative."""
    live = np.ones(matrix.shape, bool) if isinstance(matrix.constant, Formula) else matrix.constant < 0
    for term in matrix.terms:
        left, right = sample_of(term.left) != 0, sample_of(term.right) != 0
        if isinstance(term.left, Formula) or isinstance(term.right, Formula):
            left, right = np.ones_like(left), np.ones_like(right)
        pattern = np.outer(left.any(axis=1), right.any(axis=1)) if term.picks is None else 1.0 * left @ right.T > 0
        live |= pattern.T if term.transposed else pattern
    return {(i, j): f"{name}[{i}, {j}]" for i, j in np.argwhere(live).tolist()}


def _block_matrix(name: str, matrix: Any) -> BlockMatrix:
    try:
        return matrix if isinstance(matrix, BlockMatrix) else symmetric([matrix])
    except InputError as error:
        raise InputError(f"inequality {name!r}: {error}") from None
