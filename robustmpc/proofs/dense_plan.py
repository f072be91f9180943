"""The check of a small plan in one matrix product. It is stricter than that of `plan`, which has the last word."""

import numpy as np

from lmi.arrays import EPS, Array
from robustmpc.proofs.exact import Number
from robustmpc.proofs.plan import FEASIBILITY, OPTIMALITY
from robustmpc.proofs.stage import Window
from robustmpc.systems.sets import Polytope


class DenseChecker:
    """A window with at most a polytope at its end, as matrices on z = (inputs, x, w).

    The limits are `rows`·z ≤ room and `lower` ≤ inputs ≤ `upper`, and the cost is z'·`cost`·z.
    """

    def __init__(self, window: Window) -> None:
        (n, m), length, stage = window.systems[0].B.shape, len(window.systems), window.stage
        self._window, self._shape, self.inputs = window, (length + 1, n), length * m
        rounding = 2 * EPS * (length * (n + 2 * m + window.systems[0].Bw.shape[1]) + 4 * n + 8)
        states = _states(window)
        values = _matrices(window, states, np.asarray)
        terms = _matrices(window, np.abs(states) + _state_errors(window, states) / rounding, np.abs)
        self._all, first, second = np.vstack(values), len(values[0]), len(values[0]) + len(values[1])
        self._spans = slice(first), slice(first, second), slice(second, None)
        _, self.rows, self.cost = (self._all[span] for span in self._spans)
        self._state_errors, self._row_errors, self._cost_errors = (2 * rounding * part for part in terms)
        self.end = window.terminal_set.b if isinstance(window.terminal_set, Polytope) else np.zeros(0)
        self.lower, self.upper = np.tile(stage.u_lower, length), np.tile(stage.u_upper, length)
        self._whitening = np.linalg.inv(np.linalg.cholesky(stage.R)).T

        # Most plans pass under cruder bounds on the rounding, which need only the largest entry of z in these units.
        weights = np.diag(self._cost_errors)
        self._scales = np.sqrt(np.where(weights > 0, weights, weights.max()))
        self._crude_rows, crude = self._row_errors @ (1 / self._scales), self._cost_errors @ (1 / self._scales)
        self._crude_cost = float(crude @ (1 / self._scales)) + 2 * self._slope_error(crude)

    def _squared(self, slope: Array, whitening: Array) -> float:
        whitened = (slope.reshape(-1, len(whitening)) @ whitening).ravel()
        return float(whitened @ whitened)

    def _slope_error(self, errors: Array) -> float:
        return 2 * self._squared(errors[: self.inputs], np.abs(self._whitening))

    def checked(self, z: Array, room: Array, prices: Array | None) -> tuple[Array, float] | None:
        """Return the states and the cost, if the plan is feasible and optimal whatever the rounding was.

        The inputs must be within their limits. `prices` are those of the rows; None if none binds.
        """
        found, inputs, sizes = self._all @ z, z[: self.inputs], np.abs(z)
        states, used, half = found[self._spans[0]].reshape(self._shape), found[self._spans[1]], found[self._spans[2]]
        slack, largest = room - used, float((sizes * self._scales).max())
        doubt = largest * self._crude_rows
        if not (slack >= doubt).all():
            doubt = self._row_errors @ sizes
            if not (slack - doubt >= -FEASIBILITY * np.abs(room)).all():
                return None

        # The cost is above the least by no more than the priced slack, and the squared slope in the metric of R.
        slope, gap = 2 * half[: self.inputs], 0.0
        if prices is not None:
            binding = np.flatnonzero(prices > 0)
            slope = slope + prices[binding] @ self.rows[binding, : self.inputs]
            gap = float(prices[binding] @ (np.abs(slack[binding]) + doubt[binding]))
            gap += self._slope_error(prices[binding] @ self._row_errors[binding])
        slope[inputs == np.where(slope < 0, self.upper, self.lower)] = 0  # the input's own limit takes it up
        cost, gap = float(z @ half), gap + self._squared(slope, self._whitening) / 2
        if not gap + largest * largest * self._crude_cost <= OPTIMALITY * cost:
            errors = self._cost_errors @ sizes
            gap, error = gap + 2 * self._slope_error(errors), float(sizes @ errors)
            if gap + error > OPTIMALITY * cost >= gap or cost < error:
                cost, error = self._summed(states, inputs, sizes)
            gap += error
        return (states, cost) if gap <= OPTIMALITY * cost < np.inf else None

    def _summed(self, states: Array, inputs: Array, sizes: Array) -> tuple[float, float]:
        """Return the cost, stage by stage, and a bound on its error. Near a set-point, far less cancels this way."""
        window, stage, cost, error = self._window, self._window.stage, 0.0, 0.0
        doubts, inputs = (self._state_errors @ sizes).reshape(self._shape), inputs.reshape(len(states) - 1, -1)
        first = 0 if window.first_difference else 1
        for weight, signal, doubt in (
            (stage.now, states[:-1], doubts[:-1]),
            (stage.ahead, states[1:], doubts[1:]),
            (stage.R, inputs, 0 * inputs),
            (stage.difference, np.diff(states, axis=0)[first:], 2 * (doubts[1:] + doubts[:-1])[first:]),
            (window.terminal_cost, states[-1:], doubts[-1:]),
        ):
            if weight is not None and weight.any():
                weighed, terms = signal @ weight, np.abs(signal) @ np.abs(weight)
                cost += float(np.vdot(weighed, signal))
                error += float(np.vdot(2 * np.abs(weighed) + doubt @ np.abs(weight), doubt))
                error += EPS * (len(weight) + 2) * float(np.vdot(terms, np.abs(signal) + 2 * doubt))
                error += EPS * signal.size * float(np.vdot(np.abs(weighed), np.abs(signal)))
        return cost, error


def _signals(window: Window) -> tuple[Array, Array, Array]:
    """Return the matrices that pick x, and each stage's u and w, from z."""
    (n, m), n_w, length = window.systems[0].B.shape, window.systems[0].Bw.shape[1], len(window.systems)
    width = length * (m + n_w) + n
    u, x, w = np.split(np.eye(width), [length * m, length * m + n])
    return x, u.reshape(length, m, width), w.reshape(length, n_w, width)


def _states(window: Window) -> Array:
    x, u, w = _signals(window)
    states = [x]
    for k, vertex in enumerate(window.systems):
        states.append(np.hstack(vertex) @ np.vstack([states[-1], u[k], w[k]]))
    return np.array(states)


def _state_errors(window: Window, states: Array) -> Array:
    """Bound the states' rounding. The plant carries on what each step adds, and |A| alone would overstate that.

    The transition matrices that carry it are rounded too. The computed ones are the true ones times I + D, where D
    holds the rounding of their products. So each step also adds the rounding of A times the error so far.
    """
    (_, u, w), (_, n, width) = _signals(window), states.shape
    step = EPS * (sum(part.shape[1] for part in window.systems[0]) + 1)
    motions = np.abs([np.hstack(vertex) for vertex in window.systems])
    added = step * motions @ np.abs(np.concatenate([states[:-1], u, w], axis=1))
    errors, carried = np.zeros(states.shape), np.zeros((n, 0))
    for k, vertex in enumerate(window.systems):
        carried = np.hstack([vertex.A @ carried, np.eye(n)])
        added[k] += step * np.abs(vertex.A) @ errors[k]
        errors[k + 1] = np.abs(carried) @ added[: k + 1].reshape(-1, width)
    return errors


def _matrices(window: Window, x: Array, number: Number) -> tuple[Array, Array, Array]:
    """Return the states, the limits' rows and the cost."""
    stage, (_, u, w), width = window.stage, _signals(window), x.shape[2]
    cost = np.zeros((width, width))
    rows = [(number(stage.rows) @ np.concatenate([x[:-1], u, x[1:], w], axis=1)).reshape(-1, width)]
    changes = (x[1:] + number(-1.0) * x[:-1])[0 if window.first_difference else 1 :]
    weights = stage.now, stage.R, stage.ahead, stage.difference, window.terminal_cost
    for weight, signal in zip(weights, (x[:-1], u, x[1:], changes, x[-1:]), strict=True):
        if weight is not None and weight.any():
            cost += signal.reshape(-1, width).T @ (number(weight) @ signal).reshape(-1, width)
    if isinstance(window.terminal_set, Polytope):
        rows.append(number(window.terminal_set.A) @ x[-1])
    return x.reshape(-1, width), np.vstack(rows), (cost + cost.T) / 2
