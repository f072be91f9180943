"""The check of a small plan in a few matrix products. It is stricter than that of `plan`, which has the last word."""

import numpy as np

from lmi.arrays import EPS, Array
from robustmpc.proofs.exact import Number
from robustmpc.proofs.plan import FEASIBILITY, OPTIMALITY
from robustmpc.proofs.stage import Window
from robustmpc.systems.sets import Polytope


class DenseChecker:
    """A window with no box on its inputs and at most a polytope at its end, as matrices on z = (inputs, x, w).

    The states are `states`·z, the limits are `rows`·z ≤ room, and the cost is z'·`cost`·z.
    """

    def __init__(self, window: Window) -> None:
        self.states, self.rows, self.cost = _matrices(window, np.asarray)
        (n, m), length = window.systems[0].B.shape, len(window.systems)
        rounding = 4 * EPS * (length * (n + m) + self.cost.shape[0] + len(window.stage.room))
        _, self._row_errors, self._cost_errors = (rounding * terms for terms in _matrices(window, np.abs))
        self.inputs = length * m
        self.end = window.terminal_set.b if isinstance(window.terminal_set, Polytope) else np.zeros(0)
        self._whitening = np.kron(np.eye(length), np.linalg.inv(np.linalg.cholesky(window.stage.R)))

    def optimal_cost(self, z: Array, room: Array, prices: Array) -> float | None:
        """Return the cost if the plan is feasible and the prices show it to be optimal, whatever the rounding was."""
        sizes, half = np.abs(z), self.cost @ z
        slack, doubt = room - self.rows @ z, self._row_errors @ sizes
        if not (slack - doubt + FEASIBILITY * np.abs(room)).min(initial=0) >= 0:
            return None
        cost, prices = float(z @ half), np.maximum(prices, 0)
        slope = self._whitening @ (2 * half + prices @ self.rows)[: self.inputs]
        gap = prices @ (np.abs(slack) + doubt) + slope @ slope / 4 + 10 * (sizes @ self._cost_errors @ sizes)
        return cost if gap <= OPTIMALITY * cost < np.inf else None


def _matrices(window: Window, number: Number) -> tuple[Array, Array, Array]:
    stage, (n, m), n_w = window.stage, window.systems[0].B.shape, window.systems[0].Bw.shape[1]
    length = len(window.systems)
    width = length * (m + n_w) + n
    states, rows, cost = [np.eye(n, width, length * m)], [], np.zeros((width, width))
    for k, vertex in enumerate(window.systems):
        x, u, w = states[-1], np.eye(m, width, k * m), np.eye(n_w, width, length * m + n + k * n_w)
        states.append(number(np.hstack(vertex)) @ np.vstack([x, u, w]))
        rows.append(number(stage.rows) @ np.vstack([x, u, states[-1], w]))
        change = (states[-1] + number(-np.eye(n)) @ x) * (k > 0 or window.first_difference)
        for weight, signal in ((stage.now, x), (stage.R, u), (stage.ahead, states[-1]), (stage.difference, change)):
            cost += signal.T @ number(weight) @ signal
    if window.terminal_cost is not None:
        cost += states[-1].T @ number(window.terminal_cost) @ states[-1]
    if isinstance(window.terminal_set, Polytope):
        rows.append(number(window.terminal_set.A) @ states[-1])
    return np.vstack(states), np.vstack(rows), (cost + cost.T) / 2
