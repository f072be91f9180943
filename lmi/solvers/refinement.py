"""Turn a solver's dual matrices into ones whose equations hold far beyond its own accuracy.

Gauss-Newton steps move the factors L, so L·L' stays semidefinite. The steps are found in floats and added exactly.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lstsq

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.evidence import Balance, Dual, balance, slope
from lmi.exact import Exact
from lmi.problem import Problem
from lmi.solvers.flat import coefficients, equations

#: Where the dual matrices must be singular, a solver leaves dust. It is swept at these shares of the largest entry.
_DUST = (0.0, 1e-10, 1e-7, 1e-5, 1e-3, 3e-2)
_STEPS = 60
#: A residual this small is negligible at any point.
_FINEST = 1e-160
_SETTLED = 1e-10  # with a residual below this share of its terms, further steps hardly move the objective
_LARGEST_JACOBIAN = 3e7
_ORTHOGONAL_WORK = 1e8  # above this, the normal equations are far faster and accurate enough


class Refinement:
    """`rows` has the size of each inequality's rows, by which dust is told from substance.

    A dual point whose objective settles below `useless` is refined no further.
    """

    def __init__(self, problem: Problem, rows: Sequence[Array], deadline: Deadline, useless: float = -np.inf) -> None:
        self._problem, self._rows, self._deadline, self._useless = problem, rows, deadline, useless
        self._E, self._e = equations(problem)

    @cached_property
    def _coefficients(self) -> list[Array]:
        """For each inequality, its matrices one above the other."""
        problem = self._problem
        return [coefficients(problem, F).T.reshape((-1, F.order)).tocsr() for F in problem.inequalities.values()]

    def candidates(self, factors: Sequence[Array], cost: Array) -> Iterator[tuple[Dual, Balance]]:
        """Yield dual points, the least changed first. Each is refined for as long as that pays."""
        if not all(np.isfinite(L).all() for L in factors):
            return
        seen = set()
        for dust in _DUST:
            swept = self._swept(factors, dust)
            pattern = tuple((L.shape[1], *np.flatnonzero(L.any(axis=1))) for L in swept)
            if pattern not in seen and not self._deadline.passed:
                seen.add(pattern)
                yield from self._refined(self._priced(swept, cost), cost)

    def conflict(self) -> Iterator[tuple[Dual, Balance]]:
        """Yield prices that would show the equalities to conflict among themselves."""
        if not self._e.any():
            return
        columns = _safe(np.abs(self._E / _safe(np.abs(self._e))[:, None]).max(axis=0))
        rows = _safe(np.maximum(np.abs(self._E / columns).max(axis=1), np.abs(self._e)))
        E, e = self._E / columns / rows[:, None], self._e / rows
        left = E @ lstsq(E, e)[0] - e
        nothing = [Exact.of(np.zeros((len(sizes), 1))) for sizes in self._rows]
        prices = np.where(np.abs(left) > 1e-7 * np.abs(left).max(), left, 0.0) / rows
        yield from self._refined(Dual(nothing, self._prices(prices)), np.zeros(self._problem.size))

    def _swept(self, factors: Sequence[Array], dust: float) -> list[Array]:
        balanced = [L * sizes[:, None] for L, sizes in zip(factors, self._rows, strict=True)]
        least, swept = dust * max(np.abs(L).max() for L in balanced), []
        for name, L, sizes in zip(self._problem.inequalities, balanced, self._rows, strict=True):
            if dust and name not in self._problem.weights:
                _, values, turn = np.linalg.svd(L, full_matrices=False)
                L = L @ turn[values > least].T if values[0] > least else 0 * L[:, :1]
                L = L * (np.abs(L).max(axis=1, keepdims=True) > least)
            swept.append(L / sizes[:, None])
        return swept

    def _prices(self, flat: Array) -> list[Exact]:
        shapes = [matrix.shape for matrix in self._problem.equalities.values()]
        parts = np.split(flat, np.cumsum([rows * columns for rows, columns in shapes]).astype(int))
        return [Exact.of(part.reshape(shape)) for part, shape in zip(parts, shapes, strict=False)]

    def _priced(self, factors: list[Array], cost: Array) -> Dual:
        dual = Dual([Exact.of(L) for L in factors], self._prices(0 * self._e))
        if not len(self._e):
            return dual
        # The first fit finds the prices' sizes, and the second judges each equation by its own terms.
        sizes = _safe(np.abs(self._E / _safe(np.abs(self._E).max(axis=1))[:, None]).max(axis=0))
        problem, prices = self._problem, 0 * self._e
        unpaid = cost - slope(problem, factors, [price.rounded() for price in dual.prices], np.asarray)[0]
        for _ in range(2):
            missed = unpaid - prices @ self._E
            prices = prices + _least_step(self._E.T / sizes[:, None], missed / sizes, balanced=True)
            dual = Dual(dual.factors, self._prices(prices))
            found = balance(problem, dual, cost, exact=False).size
            sizes = np.where(found > 0, np.maximum(found, 1e-10 * sizes * (found / sizes).max()), sizes)
        return dual

    def _refined(self, dual: Dual, cost: Array) -> Iterator[tuple[Dual, Balance]]:
        if cost.any():
            yield dual, balance(self._problem, dual, cost, exact=False)
        found = balance(self._problem, dual, cost)
        yield dual, found
        if self._problem.size * sum(np.prod(L.shape) for L in dual.factors) > _LARGEST_JACOBIAN:
            return
        least, idle = found.error, 0
        for _ in range(_STEPS):
            if not _FINEST < found.error < np.inf or idle > 1 or self._deadline.passed:
                break
            if found.error < _SETTLED and found.bound < self._useless:
                break
            dual = self._step(dual, found)
            found = balance(self._problem, dual, cost)
            idle, least = 0 if found.error < 0.5 * least else idle + 1, min(least, found.error)
            yield dual, found

    def _step(self, dual: Dual, found: Balance) -> Dual:
        """Each row of each L moves in proportion to its own size, so that a zero row stays zero."""
        factors, size = [L.rounded() for L in dual.factors], self._problem.size
        units = [np.linalg.norm(L, axis=1, keepdims=True) * np.ones_like(L) for L in factors]
        blocks = [
            2 * (A @ L).reshape(size, -1) * unit.ravel()
            for A, L, unit in zip(self._coefficients, factors, units, strict=True)
        ]
        prices = np.abs(np.concatenate([np.zeros(0), *(price.rounded().ravel() for price in dual.prices)]))
        sizes = _safe(found.size)
        step = _least_step(np.hstack([*blocks, self._E.T * prices]) / sizes[:, None], found.residual / sizes)
        *moves, rest = np.split(step, np.cumsum([unit.size for unit in units]))
        return Dual(
            [L + unit * move.reshape(unit.shape) for L, unit, move in zip(dual.factors, units, moves, strict=True)],
            [price + move for price, move in zip(dual.prices, self._prices(prices * rest), strict=True)],
        )


def _safe(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _least_step(matrix: Array, right: Array, *, balanced: bool = False) -> Array:
    columns = _safe(np.abs(matrix).max(axis=0)) if balanced else 1.0
    matrix, right = np.nan_to_num(matrix / columns), np.nan_to_num(right)
    if matrix.size * len(matrix) < _ORTHOGONAL_WORK:
        step = lstsq(matrix, right, cond=1e-13, lapack_driver="gelsy")[0]
    else:
        step = lstsq(matrix @ matrix.T, right, cond=1e-14, lapack_driver="gelsy")[0] @ matrix
    return np.where(np.abs(step) > 1e-14 * np.abs(step).max(), step, 0.0) / columns
