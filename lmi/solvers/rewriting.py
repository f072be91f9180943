"""Equivalent problems, for the solvers and the questions that need another form."""

from collections.abc import Collection, Iterable
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
from flint import fmpz_mat
from scipy.linalg import null_space

from lmi.arrays import Array
from lmi.blocks import symmetric
from lmi.errors import InputError
from lmi.evidence import evaluate
from lmi.exact import Exact
from lmi.expressions import Diagonal, Expression, Scalar, Symmetric, as_expression
from lmi.objective import Objective
from lmi.problem import MARGIN, Problem
from lmi.solvers.flat import dense_coefficients, equations

_EXACT_UNKNOWNS = 400


def _rebuilt(
    strict: Collection[str], minimize: Any, inequalities: dict[str, Any], zero: dict[str, Any], margin: float = MARGIN
) -> Problem:
    return Problem(
        minimize,
        positive_definite={name: F for name, F in inequalities.items() if name in strict},
        positive_semidefinite={name: F for name, F in inequalities.items() if name not in strict},
        zero=zero,
        margin=margin,
    )


def without_objective(problem: Problem) -> Problem:
    found = copy(problem)
    found.objective, found.weights = as_expression(0.0), {}
    found.cost, found.has_objective = np.zeros(problem.size), False
    return found


def without_empty_rows(problem: Problem) -> Problem:
    """Return the problem with each row whose diagonal entry must be 0 as an equality, which is what it demands.

    Such a row, as in the positive-real lemma with D = 0, leaves the inequality no interior for a solver to move in.
    Its equalities may empty further rows.
    """
    empty = {name: np.zeros(F.order, bool) for name, F in problem.inequalities.items() if name not in problem.strict}
    found = problem
    while True:
        count = sum(rows.sum() for rows in empty.values())
        for name, rows in _zero_diagonals(found).items():
            if not rows.all():
                empty[name][~empty[name]] = rows
        if count == sum(rows.sum() for rows in empty.values()):
            return found
        found = _with_rows_as_equalities(problem, {name: rows for name, rows in empty.items() if rows.any()})


def _with_rows_as_equalities(problem: Problem, empty: dict[str, Array]) -> Problem:
    inequalities, zero = dict[str, Any](problem.inequalities), dict[str, Any](problem.equalities)
    empty_rows = {name: (f"the rows of {name} with no diagonal", rows) for name, rows in empty.items()}
    for name, (equality, rows) in empty_rows.items():
        zero[equality] = inequalities[name][np.flatnonzero(rows), :]
        inequalities[name] = inequalities[name][np.flatnonzero(~rows), :][:, np.flatnonzero(~rows)]
    goal = Objective(problem.objective, [(-weight, inequalities.pop(name)) for name, weight in problem.weights.items()])
    found = _rebuilt(problem.strict, goal, inequalities, zero, problem.margin or MARGIN)
    found.names, found.empty_rows = problem.names, empty_rows
    return found


def _zero_diagonals(problem: Problem) -> dict[str, Array]:
    """Return which diagonal entries of each weak inequality have no terms, or are exactly 0 under the equalities."""
    found = {}
    for name, F in problem.inequalities.items():
        if name in problem.strict or F.order == 1:
            continue
        filled = np.diag(F.constant) != 0
        for half in F.halves:
            filled |= half.left.any(axis=1) & half.right.any(axis=1)
        found[name] = ~filled
    if not (found and problem.equalities and problem.size <= _EXACT_UNKNOWNS):
        return found
    span = np.column_stack(equations(problem))
    sizes = np.abs(span).max(axis=0) + ~span.any(axis=0)
    others = null_space(span / sizes)
    for name, rows in found.items():
        F = problem.inequalities[name]
        entries = np.column_stack([dense_coefficients(problem, F), F.constant.ravel()])[:: F.order + 1] / sizes
        seem_zero = np.linalg.norm(entries @ others, axis=1) <= 1e-10 * np.linalg.norm(entries, axis=1)
        for k in np.flatnonzero(seem_zero & ~rows):
            rows[k] = _is_implied(problem, F[k, k])
    return found


def _exact_rows(problem: Problem, matrices: Iterable[Expression]) -> Array:
    """Return a row of integers for each entry of these matrices: its coefficients, and then its constant."""
    rows = []
    for matrix in matrices:
        used = {k for term in matrix.terms for k in range(problem.size)[problem.slices[term.variable]]}
        columns = [Exact.of(np.zeros(matrix.shape))] * problem.size + [Exact.of(matrix.constant)]
        for k in used:
            columns[k] = evaluate(problem, matrix, np.eye(1, problem.size, k)[0], Exact.of, constant=False)
        rows.append(Exact.stacked(columns).integers.reshape(len(columns), -1).T)
    return np.vstack(rows)


def _is_implied(problem: Problem, entry: Expression) -> bool:
    known, own = _exact_equalities(problem), _exact_rows(problem, [entry])
    return bool(fmpz_mat(known.tolist()).rank() == fmpz_mat(np.vstack([known, own]).tolist()).rank())


@lru_cache(1)
def _exact_equalities(problem: Problem) -> Array:
    return _exact_rows(problem, problem.equalities.values())


def on_the_equalities(problem: Problem, direction: Array, sizes: Array) -> list[Array]:
    """Return a direction nearby that keeps the equalities exactly, as a sum of floats. `sizes` weighs its entries."""
    if not problem.equalities or problem.size > _EXACT_UNKNOWNS:
        return [direction]
    order = np.argsort(-np.abs(direction) * sizes)  # the largest entries are the ones to move
    reduced, denominator, rank = fmpz_mat(_exact_equalities(problem)[:, order].tolist()).rref()
    rows, values = np.array(reduced.tolist(), object)[:rank], Exact.of(direction[order]).integers
    pivots = [int(np.flatnonzero(row)[0]) for row in rows]
    values[pivots] = 0
    values, dependent = values * int(denominator), -(rows @ values)
    values[pivots] = [int(value) for value in dependent]
    bits = int(np.abs(values).max()).bit_length()
    rest, parts = Exact(values[np.argsort(order)] * (1 if denominator > 0 else -1), -(bits // 2)), []
    while (rest.integers != 0).any() and bits < 1800:
        parts.append(rest.rounded())
        rest = rest - parts[-1]
    return parts or [direction]


def homogenised(problem: Problem) -> Problem:
    """Return the constraints with a new unknown τ > 0 on every constant. They can hold exactly when these can."""
    tau = Scalar("τ > 0")

    def scaled(group: dict[str, Any]) -> dict[str, Any]:
        return {name: Expression(0 * F.constant, F.terms) + tau * F.constant for name, F in group.items()}

    inequalities = scaled(problem.inequalities) | {tau.name: tau}
    return _rebuilt(problem.strict | {tau.name}, None, inequalities, scaled(problem.equalities))


def with_linear_objective(problem: Problem, rows: dict[str, Array] | None = None) -> tuple[Problem, Scalar]:
    """Return the problem that maximises the n-th root of the determinant in place of its logarithm, and that root.

    S ⪰ Δ·diag(Δ)⁻¹·Δ' for a triangular Δ gives det S ≥ Π Δᵢᵢ, and a tree of 2×2 inequalities bounds their geometric
    mean (Ben-Tal and Nemirovski 2001). Each S is first divided by its `rows`.
    """
    if problem.cost.any() or len(set(problem.weights.values())) > 1:
        raise InputError(
            "an objective that adds lmi.logdet to other terms has no form with a linear objective, which an SDPA file "
            "and other solvers need; use solver 'structured'"
        )
    root, leaves = Scalar("root of det"), []
    added: dict[str, Any] = {}
    for name in problem.weights:
        S, order = problem.inequalities[name], problem.inequalities[name].order
        unit, identity = np.diag(np.ones(order) if rows is None else 1 / rows[name]), np.eye(order)
        diagonal, rest = Diagonal(f"{name} diagonal", [1] * order), Symmetric(f"{name} triangle", order, hollow=True)
        triangle = diagonal + sum(np.diag(np.arange(order) > j) @ rest @ np.diag(identity[j]) for j in range(order))
        added[f"{name} factor"] = symmetric([unit @ S @ unit], [triangle.T, diagonal])
        leaves += [diagonal[j, j] for j in range(order)]
    leaves += [as_expression(root)] * (2 ** (len(leaves) - 1).bit_length() - len(leaves))
    while len(leaves) > 1:
        mean = Scalar(f"mean {len(added)}")
        added[mean.name] = symmetric([leaves[0]], [mean, leaves[1]])
        leaves = [*leaves[2:], mean]
    added["root of det"] = leaves[0] - root
    shifted = {name: F - problem.shift(name) * np.eye(F.order) for name, F in problem.inequalities.items()}
    return _rebuilt(problem.strict, -root, shifted | added, problem.equalities), root
