"""The checks behind "solved", "infeasible" and "unbounded". They use the problem's own terms, and nothing else.

A point's tolerance is capped by the sizes of the data, and a dual point has none.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, diagonal_scale
from lmi.blocks import BlockMatrix
from lmi.exact import Exact, is_positive, surely_definite
from lmi.expressions import Expression, Matrix, Symmetric, Term
from lmi.problem import Problem
from lmi.residuals import REACH, Room

#: An equality, or a non-strict inequality with no interior, may be missed by this share of its own terms.
POINT_TOLERANCE = 1e-11
#: Those terms grow with the point, so it may never miss by more than this share of its size in the data.
POINT_CEILING = 1e-8
#: A conflict must exceed this share of its terms, or else a point's own tolerance would cover it.
CONFLICT = 10 * POINT_TOLERANCE
#: A dual point whose equations miss by more than this share of their terms is not worth judging.
_HOPELESS = 1e-9
#: A dual point with no interior may have no exact form. One that speaks of unknowns up to this multiple will then do.
OUT_OF_REACH = 1e18
QUALIFICATION = f" (shown for unknowns up to {OUT_OF_REACH:g} times their size in the data)"
Number = Callable[[Array], Any]


def evaluate(problem: Problem, matrix: Expression, point: Array, number: Number, *, constant: bool = True) -> Any:
    """Return a matrix at a point, with every datum passed through `number` before any arithmetic."""
    total = number(matrix.constant if constant else np.zeros(matrix.shape))
    for term in matrix.halves if isinstance(matrix, BlockMatrix) else matrix.terms:
        if not (own := point[problem.slices[term.variable]]).any():
            continue
        left = number(term.left)
        weighted = left @ number(term.variable.matrix(own)) if term.picks is None else left * number(own[term.picks])
        part = weighted @ number(term.right).T
        total = total + (part + part.T if isinstance(matrix, BlockMatrix) else part.T if term.transposed else part)
    return total


def failures(
    problem: Problem, point: Array, sizes: Callable[[], Mapping[str, Array]], *, lenient: bool = False
) -> list[str]:
    """Return the names of the constraints that a point breaks. `sizes` gives those of their entries in the data.

    Inequalities are decided exactly. If `lenient`, a non-strict one has a tolerance, as an equality always has.
    """
    if not np.isfinite(point).all():
        return list(problem.inequalities)

    def allowed(name: str, terms: Array) -> Array:
        ceiling = POINT_CEILING * _free_scale(problem, point, sizes()) * sizes()[name]
        return np.nan_to_num(np.minimum(POINT_TOLERANCE * terms, ceiling), posinf=0.0)

    broken = []
    for name, matrix in problem.inequalities.items():
        value, terms = (evaluate(problem, matrix, point, number) for number in (np.asarray, np.abs))
        depth = sum(sum(term.left.shape[1:] + term.right.shape[1:]) + 2 for term in matrix.halves)
        largest = max((np.abs(term.right).max() for term in matrix.halves), default=0.0)
        if surely_definite(value, terms, depth, 1e-300 * max(largest, 1.0)):
            continue
        exact, strict = evaluate(problem, matrix, point, Exact.of), name in problem.strict
        if is_positive(exact, strict=strict):
            continue
        if strict or not (lenient and is_positive(exact + np.diag(np.diag(allowed(name, terms))), strict=False)):
            broken.append(name)
    for name, expression in problem.equalities.items():
        value, terms = (evaluate(problem, expression, point, number) for number in (Exact.of, np.abs))
        if not (np.abs(value.rounded()) <= allowed(name, terms)).all():
            broken.append(name)
    return broken


def _free_scale(problem: Problem, point: Array, sizes: Mapping[str, Array]) -> float:
    """With no constants, any multiple of a point is one too. Take that whose strict inequalities have a margin of 1."""
    if not (problem.homogeneous and problem.strict):
        return 1.0
    balanced = (
        evaluate(problem, problem.inequalities[name], point, np.asarray) / sizes[name] for name in problem.strict
    )
    return max(min(map(smallest_eigenvalue, balanced)), 0.0)


def smallest_eigenvalue(matrix: Array) -> float:
    """Through the inverse where there is one, which keeps it accurate beside far larger ones."""
    scale = diagonal_scale(matrix)
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(matrix / np.outer(scale, scale))) / scale
        return float(np.linalg.norm(inverse_root, 2) ** -2)
    except np.linalg.LinAlgError:
        return float(np.linalg.eigvalsh(matrix)[0])


def margin(problem: Problem, matrix: Expression, point: Array) -> float:
    """Return an inequality's smallest eigenvalue at a point, with the sign that exact arithmetic gives it."""
    if (found := smallest_eigenvalue(evaluate(problem, matrix, point, np.asarray))) > 0:
        return found
    exact = evaluate(problem, matrix, point, Exact.of)
    found = smallest_eigenvalue(exact.rounded())
    return max(found, 0.0) if is_positive(exact, strict=False) else found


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

    def rounded_factors(self) -> list[Array]:
        return [L.rounded() for L in self.factors]


class Refutation(Enum):
    """Which points a dual point rules out. A qualified one speaks of those within `OUT_OF_REACH`."""

    NONE = auto()
    QUALIFIED = auto()
    WHOLE = auto()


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
    factors, prices = dual.rounded_factors(), [price.rounded() for price in dual.prices]
    lengths = [np.linalg.norm(L, axis=1, keepdims=True) for L in factors]
    slope_size, bound_size = slope(problem, lengths, [np.abs(price) for price in prices], np.abs)
    size = slope_size + np.abs(cost)
    if exact:
        residual, constant = exact_residual(problem, dual, cost)
        return Balance(residual.rounded(), size, -float(constant.rounded()), float(bound_size))
    gradient, constant = slope(problem, factors, prices, np.asarray)
    rounding = EPS * (4 * max(map(len, factors)) + sum(len(F.terms) for F in _constraints(problem)) + 64)
    return Balance(
        np.abs(cost - gradient) + rounding * size, size, -float(constant + rounding * bound_size), float(bound_size)
    )


def _constraints(problem: Problem) -> list[Expression]:
    return [*problem.inequalities.values(), *problem.equalities.values()]


def exact_residual(problem: Problem, dual: Dual, cost: Array) -> tuple[Exact, Exact]:
    """Return what a dual point misses of its equations, and minus its objective."""
    gradient, constant = slope(problem, dual.factors, dual.prices, Exact.of)
    return -gradient + cost, constant


def slope(problem: Problem, factors: Sequence[Any], prices: Sequence[Any], number: Number) -> tuple[Any, Any]:
    """Return the gradient and the constant of Σ trace(L·L'·F(y)) + Σ price·equality(y)."""
    constant, gradients = (
        number(np.zeros(())),
        {variable: number(np.zeros(variable.size)) for variable in problem.variables},
    )
    duals = [L @ L.T for L in factors]
    for matrix, multiplier in zip(_constraints(problem), [*duals, *prices], strict=True):
        constant = constant + (number(matrix.constant) * multiplier).sum()
        weight = multiplier + multiplier.T if isinstance(matrix, BlockMatrix) else multiplier
        for term in matrix.halves if isinstance(matrix, BlockMatrix) else matrix.terms:
            pulled = (weight.T if term.transposed else weight) @ number(term.right)
            gradients[term.variable] += _entries(term, number(term.left), pulled)
    parts = list(gradients.values())
    return Exact.joined(parts) if isinstance(constant, Exact) else np.concatenate(parts), constant


def _entries(term: Term, left: Any, pulled: Any) -> Any:
    """Return the gradient of trace(pulled'·left·V) in the free entries of V."""
    variable = term.variable
    if term.picks is not None:
        along = (left * pulled).sum(0)
        return (
            along.sum(keepdims=True)
            if variable.size == 1
            else (term.picks == np.arange(variable.size)[:, None]) @ along
        )
    assert isinstance(variable, Matrix | Symmetric)
    full = left.T @ pulled
    return (full + full.T if isinstance(variable, Symmetric) else full)[variable.pattern]


def sensitivity(problem: Problem, dual: Dual, point: Array) -> float:
    """Return how far a dual point's bound moves, to first order, per relative change in the entries of the data."""
    total, entries = 0.0, problem.split(point)
    for matrix, L in zip(problem.inequalities.values(), dual.rounded_factors(), strict=True):
        total += float(np.abs(L @ L.T * matrix.constant).sum())
        for term in matrix.halves:
            own = entries[term.variable]
            V = term.variable.matrix(own) if term.picks is None else np.diag(own[term.picks])
            for factor, other in ((term.left, term.right @ V.T), (term.right, term.left @ V)):
                if not np.isin(np.abs(np.frexp(factor)[0]), (0.0, 0.5)).all():  # powers of 2 were not rounded
                    total += 2 * float(np.abs(factor * (L @ (L.T @ other))).sum())
    return total


class Judge:
    """Says what dual points prove. Several residuals of one point share the work on its room."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: tuple[Dual, Room] | None = None

    def _charge(self, dual: Dual, found: Balance, affordable: float, extra: float = 0.0) -> float:
        """Return what the residual costs the dual objective. Changing the dual matrices by half costs `extra` more."""
        if not found.error <= _HOPELESS:
            return np.inf
        if (charge := float(np.abs(found.residual).sum()) * REACH) <= affordable:
            return charge
        if self._last is None or self._last[0] is not dual:
            self._last = dual, Room(self._problem, *([part.rounded() for part in parts] for parts in dual))
        room = self._last[1]
        price = room.price + 2 * extra
        share = float(np.clip(affordable / price, 1e-9, 0.5)) if price else 0.5
        return share * price if room.cancels(np.abs(found.residual), share) else charge

    def lower_bound(self, dual: Dual, found: Balance, units: Array) -> tuple[float, float, bool]:
        """Return a lower bound on the objective, what the margin adds to it, and whether it needs `QUALIFICATION`.

        `units` are the sizes that the unknowns have in the data.
        """
        problem, named = self._problem, dict(zip(self._problem.inequalities, dual.factors, strict=True))
        margin_cost = sum(problem.shift(name) * float(np.square(L.rounded()).sum()) for name, L in named.items())
        logarithms = sum(weight * named[name].shape[0] for name, weight in problem.weights.items())
        charge = self._charge(dual, found, 1e-8 * max(abs(found.bound), logarithms), margin_cost + logarithms)
        nearby = OUT_OF_REACH * float(np.abs(found.residual) @ units)
        qualified, charge = nearby < charge > 1e-6 * max(abs(found.bound), logarithms), min(charge, nearby)
        if not charge < np.inf:
            return -np.inf, 0.0, False
        bound = found.bound + float(problem.objective.constant[0, 0]) - charge
        for name, weight in problem.weights.items():
            bound += weight * (
                _log_determinant(named[name] @ named[name].T) + named[name].shape[0] * (1 - np.log(weight))
            )
        return bound, margin_cost, qualified

    def refutes(self, dual: Dual, found: Balance, rows: Sequence[Array], units: Array) -> Refutation:
        """Judge a dual point for no cost. A conflict that the rounding of the data could make is none.

        `rows` and `units` are the sizes that the inequalities' rows and the unknowns have in the data.
        """
        problem = self._problem
        conflict, affordable = found.bound - CONFLICT * found.bound_size, 1.0
        if found.bound_size == 0:  # no constant takes part, so 0 would be a sum of positive terms
            named = zip(problem.inequalities, dual.rounded_factors(), rows, strict=True)
            conflict = sum(float(np.square(L * own[:, None]).sum()) for name, L, own in named if name in problem.strict)
            affordable = 1e-10
        if not conflict > EPS * found.size @ units:
            return Refutation.NONE
        charge = self._charge(dual, found, conflict / 2)
        if charge == 0 or charge < conflict * affordable:
            return Refutation.WHOLE
        if OUT_OF_REACH * np.abs(found.residual) @ units < conflict:
            return Refutation.QUALIFIED
        return Refutation.NONE


def is_unbounded_along(problem: Problem, parts: Sequence[Array]) -> bool:
    """Return whether the objective falls without end along a direction, the exact sum of these parts."""

    def change(matrix: Expression) -> Exact:
        changes = [evaluate(problem, matrix, part, Exact.of, constant=False) for part in parts]
        return sum(changes[1:], changes[0])

    if not np.isfinite(parts).all() or any((change(F).integers != 0).any() for F in problem.equalities.values()):
        return False
    if not all(is_positive(change(matrix), strict=False) for matrix in problem.inequalities.values()):
        return False
    slope, grown = (
        change(problem.objective).fraction(),
        (change(problem.inequalities[name]) for name in problem.weights),
    )
    return slope < 0 or (slope == 0 and any((matrix.integers != 0).any() for matrix in grown))
