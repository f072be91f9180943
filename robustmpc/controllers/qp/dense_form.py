"""A small problem in its inputs alone, for DAQP. It is the first thing that a tube, or a step that tracks, tries."""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from robustmpc.controllers.qp.condensed import entries
from robustmpc.controllers.qp.horizon import Solved
from robustmpc.proofs.dense_plan import DenseChecker
from robustmpc.proofs.plan import Given
from robustmpc.proofs.stage import Window

_MOST_ENTRIES, _MOST_UNKNOWNS = 2e6, 1500
#: A row this many times further away than the most broken one is left out.
_FAR = 1e6


class DenseForm:
    """The inputs are those of the unconstrained plan plus T·v, where the cost grows by |v|² and rows have length 1."""

    def __init__(self, window: Window) -> None:
        self._checker = checker = DenseChecker(window)
        count = checker.inputs
        factor = np.linalg.cholesky(checker.cost[:count, :count])
        self._law = -cho_solve((factor, True), checker.cost[:count, count:])
        self._T = solve_triangular(factor, np.eye(count), lower=True).T
        rows = checker.rows[:, :count] @ self._T
        self._norms = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1.0)
        self._rows, self._on_given = (
            rows / self._norms[:, None],
            checker.rows[:, :count] @ self._law + checker.rows[:, count:],
        )
        self._identity, self._nothing = np.eye(count), np.zeros(count)

    @classmethod
    def of(cls, window: Window) -> "DenseForm | None":
        """Return the form, unless the problem is too large or too ill conditioned for it."""
        (n, m), length = window.systems[0].B.shape, len(window.systems)
        if entries(window) > _MOST_ENTRIES or length * (m + window.systems[0].Bw.shape[1]) + n > _MOST_UNKNOWNS:
            return None
        try:
            return cls(window)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def solve(self, given: Given) -> Solved | None:
        """Return the optimal plan, if DAQP's passes the check."""
        from daqp import solve

        checker, known = self._checker, np.concatenate([given.state, given.disturbances], axis=None)
        room = np.concatenate([given.room, checker.end + given.eased_end], axis=None)
        inputs, distances = self._law @ known, (room - self._on_given @ known) / self._norms
        prices, size = np.zeros(len(room)), -distances.min(initial=0)
        if size > 0:
            upper = np.minimum(distances / size, _FAR)
            step, _, status, found = solve(self._identity, self._nothing, self._rows, upper, primal_tol=1e-11)
            if status != 1:
                return None
            inputs, prices = inputs + self._T @ (size * step), 2 * size * found["lam"] / self._norms
        z = np.concatenate([inputs, known])
        if (cost := checker.optimal_cost(z, room, prices)) is None:
            return None
        return Solved(inputs.reshape(len(given.room), -1), (checker.states @ z).reshape(len(given.room) + 1, -1), cost)
