"""The checks behind "solved", "infeasible" and "unbounded". They use the problem's own terms, and nothing else.

Every tolerance is relative to the sum of the absolute values of the terms that it applies to, so none depends on units.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, diagonal_scale
from lmi.blocks import BlockMatrix
from lmi.exact import Exact, is_positive, surely_definite
from lmi.expressions import Expression, Matrix, Symmetric, Term
from lmi.problem import Problem

#: An equality, or a non-strict inequality with no interior, may be missed by this share of its own terms.
POINT_TOLERANCE = 1e-11
#: The dual equations behind a bound must hold to this share of their terms, and the rest is charged to the gap.
BOUND_TOLERANCE = 1e-11
#: Those behind "infeasible" must hold to this share, far below what the data's own digits could tell apart.
RAY_TOLERANCE = 1e-20
Number = Callable[[Array], Any]


def evaluate(problem: Problem, matrix: Expression, point: Array, number: Number, *, constant: bool = True) -> Any:
    """Return a matrix at a point, with every datum passed through `number` before any arithmetic."""
    total, entries = number(matrix.constant * constant), problem.split(point)
    for term in matrix.halves if isinstance(matrix, BlockMatrix) else matrix.terms:
        own = entries[term.variable]
        value = term.variable.matrix(own) if term.picks is None else np.diag(own[term.picks])
        part = number(term.left) @ number(value) @ number(term.right).T
        total = total + (part + part.T if isinstance(matrix, BlockMatrix) else part.T if term.transposed else part)
    return total


def failures(problem: Problem, point: Array, *, lenient: bool = False, ray: bool = False) -> list[str]:
    """Return the names of the constraints that a point breaks. A `ray` has to keep their linear parts, not strictly.

    Inequalities are decided exactly. If `lenient`, a non-strict one has `POINT_TOLERANCE`.
    """
    if not np.isfinite(point).all():
        return list(problem.inequalities)
    broken = []
    for name, matrix in problem.inequalities.items():
        value, size = (evaluate(problem, matrix, point, number, constant=not ray) for number in (np.asarray, np.abs))
        depth = sum(sum(term.left.shape[1:] + term.right.shape[1:]) + 2 for term in matrix.halves)
        largest = max((np.abs(term.right).max() for term in matrix.halves), default=0.0)
        if surely_definite(value, size, depth, 1e-300 * max(largest, 1.0)):
            continue
        exact, strict = evaluate(problem, matrix, point, Exact.of, constant=not ray), name in problem.strict and not ray
        if not (is_positive(exact, strict=strict) or (lenient and not strict and _nearly_positive(exact, size))):
            broken.append(name)
    for name, expression in problem.equalities.items():
        value, size = (evaluate(problem, expression, point, number, constant=not ray) for number in (Exact.of, np.abs))
        if not (np.abs(value.rounded()) <= POINT_TOLERANCE * size).all():
            broken.append(name)
    return broken


def _nearly_positive(matrix: Exact, size: Array) -> bool:
    return bool(np.isfinite(size).all()) and is_positive(
        matrix + np.diag(POINT_TOLERANCE * np.diag(size)), strict=False
    )


def smallest_eigenvalue(matrix: Array) -> float:
    """Through the inverse where there is one, which keeps it accurate beside far larger ones."""
    scale = diagonal_scale(matrix)
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(matrix / np.outer(scale, scale))) / scale
        return float(np.linalg.norm(inverse_root, 2) ** -2)
    except np.linalg.LinAlgError:
        return float(np.linalg.eigvalsh(matrix)[0])


def objective(problem: Problem, point: Array) -> float:
    total = float(evaluate(problem, problem.objective, point, Exact.of).rounded()[0, 0])
    for name, weight in problem.weights.items():
        total -= weight * _log_determinant(evaluate(problem, problem.inequalities[name], point, Exact.of))
    return total


def _log_determinant(matrix: Exact) -> float:
    """A second factorisation, of the exact congruence by the first, makes up for the digits that the first loses."""
    total = 0.0
    for _ in range(2):
        scale = diagonal_scale(values := matrix.rounded())
        spectrum, vectors = np.linalg.eigh(values / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(spectrum, 1e-15 * spectrum[-1]))
        total += 2 * float(np.log(roots).sum() + np.log(scale).sum())
        basis = vectors / roots / scale[:, None]
        matrix = basis.T @ matrix @ basis
    sign, rest = np.linalg.slogdet(matrix.rounded())
    return total + float(rest) if sign > 0 else -np.inf


class Dual(NamedTuple):
    """The L of each inequality's dual matrix L·L', and a price for each entry of each equality."""

    factors: Sequence[Exact]
    prices: Sequence[Exact]


class Balance(NamedTuple):
    """Every feasible y has (cost - residual)·y ≥ bound. `size` has the terms of each entry of the residual."""

    residual: Array
    size: Array
    bound: float
    bound_size: float

    @property
    def error(self) -> float:
        shares = np.abs(self.residual) / np.where(self.size > 0, self.size, np.finfo(float).tiny)
        return float(shares.max()) if np.isfinite(self.size).all() else np.inf


def balance(problem: Problem, dual: Dual, cost: Array, *, exact: bool = True) -> Balance:
    """Return what is left of the dual equations, and the dual objective. In floats, both are charged their rounding.

    The terms of a dual matrix's entry count as √(Zᵢᵢ·Zⱼⱼ).
    """
    factors, prices = ([part.rounded() for part in parts] for parts in dual)
    lengths = [np.linalg.norm(L, axis=1, keepdims=True) for L in factors]
    slope_size, bound_size = _slope(problem, lengths, [np.abs(price) for price in prices], np.abs)
    size = slope_size + np.abs(cost)
    if exact:
        slope, constant = _slope(problem, dual.factors, dual.prices, Exact.of)
        return Balance((-slope + cost).rounded(), size, -float(constant.rounded()), float(bound_size))
    slope, constant = _slope(problem, factors, prices, np.asarray)
    rounding = EPS * (4 * max(map(len, factors)) + len(factors) + 64)
    return Balance(
        np.abs(cost - slope) + rounding * size, size, -float(constant + rounding * bound_size), float(bound_size)
    )


def _slope(problem: Problem, factors: Sequence[Any], prices: Sequence[Any], number: Number) -> tuple[Any, Any]:
    """Return the gradient and the constant of Σ trace(L·L'·F(y)) + Σ price·equality(y)."""
    constant, parts = number(np.zeros(())), []
    for matrix, L in zip(problem.inequalities.values(), factors, strict=True):
        constant = constant + ((number(matrix.constant) @ L) * L).sum()
        parts += [(t, 2.0 * ((number(t.left).T @ L) @ (number(t.right).T @ L).T)) for t in matrix.halves]
    for expression, price in zip(problem.equalities.values(), prices, strict=True):
        constant = constant + (number(expression.constant) * price).sum()
        parts += [
            (t, number(t.left).T @ (price.T if t.transposed else price) @ number(t.right)) for t in expression.terms
        ]
    gradient = number(np.zeros(problem.size))
    for term, full in parts:
        span, own = problem.slices[term.variable], _entries(term, full)
        place = np.clip(np.arange(problem.size) - span.start, 0, term.variable.size - 1)
        gradient = gradient + own[place] * (place == np.arange(problem.size) - span.start)
    return gradient, constant


def _entries(term: Term, full: Any) -> Any:
    """Return the gradient in a variable's free entries, from that in the matrix that the term multiplies."""
    variable = term.variable
    if term.picks is not None:
        return (term.picks == np.arange(variable.size)[:, None]) @ full[np.diag_indices(len(term.picks))]
    assert isinstance(variable, Matrix | Symmetric)
    return (full + full.T if isinstance(variable, Symmetric) else full)[variable.pattern]


def lower_bound(problem: Problem, dual: Dual, found: Balance, point: Array) -> tuple[float, float]:
    """Return a lower bound on the objective, with the residual charged at the point, and what the margin adds to it."""
    if not found.error <= BOUND_TOLERANCE:
        return -np.inf, 0.0
    bound, margin_cost = (
        found.bound + float(problem.objective.constant[0, 0] - np.abs(found.residual) @ np.abs(point)),
        0.0,
    )
    for name, L in zip(problem.inequalities, dual.factors, strict=True):
        margin_cost += problem.shift(name) * float(np.square(L.rounded()).sum())
        if weight := problem.weights.get(name):
            bound += weight * (_log_determinant(L @ L.T) + L.shape[0] * (1 - np.log(weight)))
    return bound, margin_cost


def refutes(problem: Problem, dual: Dual, found: Balance) -> bool:
    """Return whether a dual point with no cost shows that the constraints cannot all hold."""
    strict = [L for name, L in zip(problem.inequalities, dual.factors, strict=True) if name in problem.strict]
    if not found.error <= RAY_TOLERANCE:
        return False
    if found.bound_size == 0:  # 0 would be a sum of positive terms
        return any((L.integers != 0).any() for L in strict)
    return found.bound > np.sqrt(RAY_TOLERANCE) * found.bound_size


def is_unbounded_along(problem: Problem, direction: Array) -> bool:
    """Return whether the objective falls without end along a direction, from any feasible point."""
    if failures(problem, direction, ray=True):
        return False
    slope = evaluate(problem, problem.objective, direction, Exact.of, constant=False).fraction()
    grown = (
        evaluate(problem, problem.inequalities[name], direction, Exact.of, constant=False) for name in problem.weights
    )
    return slope < 0 or (slope == 0 and any((matrix.integers != 0).any() for matrix in grown))
