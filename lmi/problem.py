"""A linear objective under named matrix inequalities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.blocks import BlockMatrix, symmetric
from lmi.errors import InputError
from lmi.expressions import Diagonal, Expression, Matrix, Symmetric, Term, Variable, as_expression

MARGIN = 1e-8


def trace(matrix: Expression) -> Expression:
    """Return the trace of a square `matrix` expression, as a 1×1 expression."""
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a trace needs a square matrix, found {matrix.shape}")
    rows = np.eye(matrix.shape[0])[:, None, :]
    return sum((row @ matrix @ row.T for row in rows), as_expression(0.0))


class Problem:
    """Minimise a linear function of the variables under matrix inequalities.

    Parameters
    ----------
    minimize : 1×1 expression, optional
        Leave it out to look for any feasible point.
    positive_definite, positive_semidefinite : mapping of name to matrix
        Each is a `symmetric` block matrix or a symmetric expression.
    margin : float
        A strict inequality F ≻ 0 is solved as F ⪰ margin·I, so scale the problem to have entries near 1. Where no
        inequality has a constant part and there is no objective, the scale is free and the margin is taken as 1.
    """

    def __init__(
        self,
        minimize: Expression | None = None,
        *,
        positive_definite: Mapping[str, Any] | None = None,
        positive_semidefinite: Mapping[str, Any] | None = None,
        margin: float = MARGIN,
    ) -> None:
        strict, weak = dict(positive_definite or {}), dict(positive_semidefinite or {})
        if repeated := strict.keys() & weak.keys():
            raise InputError(f"the inequality name {min(repeated)!r} is used twice")
        if not (isinstance(margin, int | float) and 0 < margin < np.inf):
            raise InputError(f"margin must be a positive number, found {margin!r}")
        self.inequalities = {name: _block_matrix(name, matrix) for name, matrix in (strict | weak).items()}
        self.strict = frozenset(strict)
        self.objective = as_expression(0.0 if minimize is None else minimize)
        if self.objective.shape != (1, 1):
            raise InputError(f"minimize must be a scalar, found shape {self.objective.shape}")
        self.homogeneous = minimize is None and not any(F.constant.any() for F in self.inequalities.values())
        self.margin = 1.0 if self.homogeneous else float(margin)

        found = dict.fromkeys(term.variable for F in self.inequalities.values() for term in F.terms)
        if not found:
            raise InputError("the problem needs at least one inequality with a variable in it")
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
        """Return the margin that applies to an inequality."""
        return self.margin if name in self.strict else 0.0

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


def _block_matrix(name: str, matrix: Any) -> BlockMatrix:
    try:
        return matrix if isinstance(matrix, BlockMatrix) else symmetric([matrix])
    except InputError as error:
        raise InputError(f"inequality {name!r}: {error}") from None
