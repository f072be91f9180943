"""The multipliers of a user's own constraints, from the dual point of the problem that was solved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.problem import Problem
from lmi.solvers.flat import equations


def multipliers(problem: Problem, solved: Problem, factors: Sequence[Array] | None) -> dict[str, Any]:
    """The cost is the gradient of Σ trace(multiplier'·constraint). With no dual point, all multipliers are 0."""
    found = {name: np.zeros(F.shape) for name, F in (problem.inequalities | problem.equalities).items()}
    if factors is not None:
        duals = {name: L @ L.T for name, L in zip(solved.inequalities, factors, strict=True)}
        prices = _prices(solved, duals)
        found |= {name: prices[name] for name in problem.equalities}
        for name, dual in duals.items():
            found[name] = _whole(solved, name, dual, prices)
    for name, (shape, entries) in problem.entrywise.items():
        found[name] = np.zeros(shape)
        for place, entry in entries.items():
            found[name][place] = found[entry].item()
    return {name: found[name].item() if found[name].size == 1 else frozen(found[name]) for name in problem.names}


def _prices(problem: Problem, duals: dict[str, Array]) -> dict[str, Array]:
    if not problem.equalities:
        return {}
    unpaid = problem.cost - sum(2 * problem.gradient(F.halves, duals[name]) for name, F in problem.inequalities.items())
    rows = equations(problem)[0]
    sizes = np.abs(rows).max(axis=1) + ~rows.any(axis=1)
    flat, prices = np.linalg.lstsq(rows.T / sizes, unpaid, rcond=None)[0] / sizes, {}
    for name, matrix in problem.equalities.items():
        prices[name], flat = flat[: matrix.constant.size].reshape(matrix.shape), flat[matrix.constant.size :]
    return prices


def _whole(solved: Problem, name: str, dual: Array, prices: dict[str, Array]) -> Array:
    """Rows that must be 0 were solved as equalities. They get their prices, and the least diagonal that suits those."""
    if name not in solved.empty_rows:
        return dual
    equality, empty = solved.empty_rows[name]
    beside = prices[equality][:, ~empty] / 2
    whole = np.zeros((len(empty), len(empty)))
    whole[np.ix_(~empty, ~empty)] = dual
    whole[np.ix_(empty, ~empty)], whole[np.ix_(~empty, empty)] = beside, beside.T
    corner = (prices[equality][:, empty] + prices[equality][:, empty].T) / 2
    shortfall = np.linalg.eigvalsh(beside @ np.linalg.pinv(dual, hermitian=True) @ beside.T - corner)[-1]
    whole[np.ix_(empty, empty)] = corner + max(shortfall, 0.0) * np.eye(len(corner))
    return whole
