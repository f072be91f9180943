"""Equivalent problems, for the solvers and the questions that need another form."""

from collections.abc import Collection
from typing import Any

import numpy as np
from flint import fmpz_mat

from lmi.arrays import Array
from lmi.blocks import symmetric
from lmi.errors import InputError
from lmi.evidence import evaluate
from lmi.exact import Exact
from lmi.expressions import Diagonal, Expression, Scalar, Symmetric, as_expression
from lmi.objective import Objective
from lmi.problem import MARGIN, Problem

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


def without_empty_rows(problem: Problem) -> Problem:
    """Return the problem with each row that has nothing on the diagonal as an equality, which is what it demands.

    Such a row, as in the positive-real lemma with D = 0, leaves the inequality no interior for a solver to move in.
    """
    inequalities, zero = dict[str, Any](problem.inequalities), dict[str, Any](problem.equalities)
    for name, F in problem.inequalities.items():
        filled = np.diag(F.constant) != 0
        for half in F.halves:
            filled |= half.left.any(axis=1) & half.right.any(axis=1)
        if name not in problem.strict and filled.any() and not filled.all():
            inequalities[name] = F[np.flatnonzero(filled), :][:, np.flatnonzero(filled)]
            zero[f"the rows of {name} with no diagonal"] = F[np.flatnonzero(~filled), :]
    if len(zero) == len(problem.equalities):
        return problem
    goal = Objective(problem.objective, [(-weight, inequalities.pop(name)) for name, weight in problem.weights.items()])
    return _rebuilt(problem.strict, goal, inequalities, zero, problem.margin or MARGIN)


def on_the_equalities(problem: Problem, direction: Array, sizes: Array) -> list[Array]:
    """Return a direction nearby that keeps the equalities exactly, as a sum of floats. `sizes` weighs its entries."""
    if not problem.equalities or problem.size > _EXACT_UNKNOWNS:
        return [direction]
    order = np.argsort(-np.abs(direction) * sizes)  # the largest entries are the ones to move
    columns = []
    for axis in np.eye(problem.size)[order]:
        changes = (evaluate(problem, F, axis, Exact.of, constant=False) for F in problem.equalities.values())
        columns.append(Exact.joined([Exact(change.integers.ravel(), change.exponent) for change in changes]))
    reduced, denominator, rank = fmpz_mat(Exact.stacked(columns).integers.T.tolist()).rref()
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
