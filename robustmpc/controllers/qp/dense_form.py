"""A small problem in its inputs alone, for DAQP, which keeps its active set from step to step. It is tried first."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from lmi.arrays import Array
from robustmpc.proofs.dense_plan import DenseChecker
from robustmpc.proofs.plan import Given
from robustmpc.proofs.stage import Window
from robustmpc.systems.sets import Polytope

_MOST_ENTRIES, _MOST_UNKNOWNS = 4e6, 1500
#: With more inputs over the horizon, and an A that is less full, PIQP is faster, unless there is a terminal set.
_MANY_INPUTS, _SPARSE = 500, 0.2
#: A row this many times further away than the most broken one is left out.
_FAR = 1e6
_PAST_ANY_LIMIT = 1e200


class _Nearest:
    """Finds the shortest v with lower ≤ rows·v ≤ upper."""

    def __init__(self, rows: Array) -> None:
        self._norms = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1.0)
        self._rows = rows / self._norms[:, None]
        self._model: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None}

    def solve(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Return v, and the rows' prices in |v|², which are positive on the upper side. None if no v was found."""
        ends = np.array((-lower, upper)) / self._norms
        if not (size := -float(ends.min(initial=0))) > 0:
            return np.zeros(self._rows.shape[1]), np.zeros(len(upper))
        below, upper = np.minimum(ends / size, _FAR)
        lower = -below
        if self._model is None:
            from daqp import Model

            self._model, count = Model(), self._rows.shape[1]
            status = self._model.setup(np.eye(count), np.zeros(count), self._rows, upper, lower)[0]
            self._model.settings = {"primal_tol": 1e-11}
        else:
            status = self._model.update(bupper=upper, blower=lower)
        if status >= 0:
            v, _, status, found = self._model.solve()
            if status == 1:
                return size * v, found["lam"] * (2 * size) / self._norms
        self._model = None  # a failed solve leaves no good start
        return None


def _undisturbed(window: Window) -> Window:
    n, m = window.systems[0].B.shape
    systems = tuple(vertex._replace(Bw=np.zeros((n, 0))) for vertex in window.systems)
    return replace(window, systems=systems, stage=replace(window.stage, rows=window.stage.rows[:, : 2 * n + m]))


class DenseForm:
    """The inputs are those of the unconstrained plan plus T·v, where the cost grows by |v|²."""

    def __init__(self, window: Window) -> None:
        self._checker = checker = DenseChecker(window)
        self._is_undisturbed = window.systems[0].Bw.size == 0
        count = checker.inputs
        factor = np.linalg.cholesky(checker.cost[:count, :count])
        self._law = -cho_solve((factor, True), checker.cost[:count, count:])
        self._T = solve_triangular(factor, np.eye(count), lower=True).T.copy()
        self._on_given = checker.rows[:, :count] @ self._law + checker.rows[:, count:]
        self._boxed = count if np.isfinite([checker.lower, checker.upper]).any() else 0
        self._box = _Nearest(self._T)
        self._all = _Nearest(np.vstack([self._T[: self._boxed], checker.rows[:, :count] @ self._T]))
        self._unlimited = np.full(len(checker.rows), -np.inf)

    @classmethod
    def of(cls, window: Window) -> "DenseForm | None":
        """Return the form, unless the problem is too large, sparse or ill conditioned, or ends in no polytope.

        Where known disturbances would make it too large, it serves only the steps that have none.
        """
        (n, m), length, region = window.systems[0].B.shape, len(window.systems), window.terminal_set
        width = length * (m + window.systems[0].Bw.shape[1]) + n
        height = length * (len(window.stage.room) + n) + (len(region.b) if isinstance(region, Polytope) else 0)
        if not isinstance(region, Polytope | None):
            return None
        if width > _MOST_UNKNOWNS or height * width > _MOST_ENTRIES:
            return cls.of(_undisturbed(window)) if window.systems[0].Bw.size else None
        if region is None and length * m > _MANY_INPUTS and np.count_nonzero(window.systems[0].A) < _SPARSE * n * n:
            return None
        try:
            with np.errstate(all="ignore"):
                return cls(window)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def solve(self, given: Given) -> tuple[Array, Array, float] | None:
        """Return the optimal inputs, states and cost, if they pass the check. The box alone is tried first."""
        checker, known, room = self._checker, given.state, given.room.ravel()
        if self._is_undisturbed:
            if given.disturbances.size and given.disturbances.any():
                return None
        else:
            known = np.concatenate([known, given.disturbances], axis=None)
        if len(checker.end):
            room = np.concatenate([room, checker.end + given.eased_end])
        free = self._law @ known
        lower, upper = checker.lower - free, checker.upper - free
        if not self._boxed:
            found = self._checked(free, known, room, None)
        elif (step := self._box.solve(lower, upper)) is not None:
            found = self._checked(self._moved(free, *step), known, room, None)
        else:
            return None
        if found is not None:
            return found
        lower = np.concatenate([lower[: self._boxed], self._unlimited])
        upper = np.concatenate([upper[: self._boxed], room - self._on_given @ known])
        if (step := self._all.solve(lower, upper)) is None:
            return None
        return self._checked(self._moved(free, *step), known, room, step[1][self._boxed :])

    def _moved(self, free: Array, v: Array, prices: Array) -> Array:
        """An input whose limit has a price is put exactly on that limit."""
        inputs, checker = free + self._T @ v, self._checker
        if not self._boxed:
            return inputs
        return np.minimum(np.maximum(inputs + _PAST_ANY_LIMIT * prices[: self._boxed], checker.lower), checker.upper)

    def _checked(
        self, inputs: Array, known: Array, room: Array, prices: Array | None
    ) -> tuple[Array, Array, float] | None:
        found = self._checker.checked(np.concatenate([inputs, known]), room, prices)
        return None if found is None else (inputs.reshape(len(found[0]) - 1, -1), *found)
