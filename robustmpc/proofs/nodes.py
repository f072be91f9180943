"""Bounds on a dense QP from any multipliers, by which a search may drop a node without trusting its solver."""

from typing import NamedTuple

import numpy as np

from lmi.arrays import EPS, Array


class NodeBound(NamedTuple):
    """No feasible z costs less than value + ½·(z - centre)'·H·(z - centre)."""

    value: float
    centre: Array


class DenseQP:
    """Minimise ½·z'Hz + c'z + constant over lower ≤ rows·z ≤ upper, where only the two sides change."""

    def __init__(self, H: Array, c: Array, constant: float, rows: Array) -> None:
        self._H, self._c, self._constant, self.rows = H, c, constant, rows
        self._inverse = np.linalg.inv(H)
        self._rounding = 4 * EPS * (len(H) + len(rows))

    def bound(self, prices: Array, lower: Array, upper: Array) -> NodeBound:
        """Return the Lagrangian's minimum, less its rounding. A price is positive on the upper side."""
        priced = np.flatnonzero(prices)
        own = prices[priced]
        sides, slope = np.where(own > 0, upper[priced], lower[priced]), self._c + own @ self.rows[priced]
        centre = -self._inverse @ slope
        # Whatever the inverse leaves of the gradient is charged too.
        residual, quadratic = self._H @ centre + slope, float(centre @ self._H @ centre) / 2
        value = self._constant + quadratic + float(slope @ centre - own @ sides - residual @ self._inverse @ residual)
        terms = abs(self._constant) + 3 * quadratic + float(np.abs(own) @ np.abs(sides))
        return NodeBound(value - self._rounding * terms if terms < np.inf else -np.inf, centre)
