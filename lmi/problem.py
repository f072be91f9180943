"""An objective under named matrix inequalities and equalities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.blocks import BlockMatrix, symmetric
from lmi.errors import InputError
from lmi.expressions import Diagonal, Expression, Matrix, Symmetric, Term, Variable, as_expression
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
    ) -> None:
        if not (isinstance(margin, int | float) and 0 < margin < np.inf):
            raise InputError(f"margin must be a positive number, found {margin!r}")
        self.margin = 0.0 if isinstance(margin, _Relative) else float(margin)
        goal = minimize if isinstance(minimize, Objective) else Objective(0.0 if minimize is None else minimize)
        if any(weight > 0 for weight, _ in goal.logarithms):
            raise InputError("log det is concave, so it can only be maximised: minimise -lmi.logdet(...)")
        logarithms = [(-weight, matrix) for weight, matrix in goal.logarithms if weight]
        groups = [
            _named("positive_definite", positive_definite),
            _named("positive_semidefinite", positive_semidefinite),
            {f"logdet[{k}]": matrix for k, (_, matrix) in enumerate(logarithms)},
            _named("zero", zero),
        ]
        names = [name for group in groups for name in group]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"the inequality name {min(repeated)!r} is used twice")
        strict, weak, inside, equal = groups
        self.objective = goal.linear
        self.inequalities = {name: _block_matrix(name, matrix) for name, matrix in (strict | weak | inside).items()}
        self.equalities = {name: as_expression(matrix) for name, matrix in equal.items()}
        self.strict = frozenset(strict | inside)
        #: The objective has -weight·log det of each of these inequalities.
        self.weights = {name: weight for name, (weight, _) in zip(inside, logarithms, strict=True)}

        matrices = [*self.inequalities.values(), *self.equalities.values()]
        self.homogeneous = not any(F.constant.any() for F in matrices) and not self.margin
        if not any(F.terms for F in self.inequalities.values()):
            raise InputError("the problem needs at least one inequality with a variable in it")
        found = dict.fromkeys(term.variable for F in matrices for term in F.terms if term.variable.size)
        for term in self.objective.terms:
            if term.variable not in found:
                raise InputError(f"variable {term.variable.name!r} is in the objective but in no inequality")
        # Unstructured matrices first and diagonals last: the order in which the Schur complement is cheapest to fill.
        self.variables = sorted(found, key=lambda v: (isinstance(v, Diagonal), not isinstance(v, Matrix), -v.size))
        edges = np.cumsum([0] + [variable.size for variable in self.variables])
        self.slices = {v: slice(int(edges[k]), int(edges[k + 1])) for k, v in enumerate(self.variables)}
        self.size = int(edges[-1])
        self.cost = self.gradient(self.objective.terms, np.ones((1, 1)))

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
            part = (left.T * (term.picks == np.arange(variable.size)[:, None, None])) @ right
        else:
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


def _block_matrix(name: str, matrix: Any) -> BlockMatrix:
    try:
        return matrix if isinstance(matrix, BlockMatrix) else symmetric([matrix])
    except InputError as error:
        raise InputError(f"inequality {name!r}: {error}") from None
