"""The O(N³) route: for fixed multipliers, the least P solves a game Riccati equation.

The input plays against the channel signals p and the disturbance w, with the stage cost

    x'(Q + E)x + u'Ru + Σ τᵢ·(|qᵢ|² - |pᵢ|²) - γ²·|w|².

The prices θ = (τ, γ²) are found by Newton's method. A barrier on the adversary's curvature keeps them off the edge of
the equation's domain, where the optimum lies. The inflation E ≻ 0 makes the decrease strict and, where needed, shrinks
the ellipsoid until the input limits hold.
"""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array, symmetrised
from lmi.formulations.data import Design, Specification

_STRICT = 1e-6  # the least inflation, in scaled coordinates
_MAX_NEWTON_STEPS = 30
_MAX_INFLATIONS = 12
#: Barrier weights, as shares of the cost. The last is about the accuracy that the bound reaches.
_BARRIERS = (1e-1, 1e-2, 1e-3)


@dataclass(frozen=True, eq=False)
class _Saddle:
    """The solution at given prices: (u, p, w) = gains·x, and `adversary` is the Cholesky factor of its curvature."""

    prices: Array
    inflation: Array
    P: Array
    gains: Array
    closed: Array
    inverse_curvature: Array
    adversary: Array


class Game:
    """The game of a scaled specification with one vertex. `iterations` counts the Newton steps taken."""

    def __init__(self, spec: Specification, deadline: float | None = None) -> None:
        (A, B, Bw), c = spec.vertices[0], spec.channels
        self.spec, self.A, self.iterations, self._deadline = spec, A, 0, deadline or np.inf
        n, m, width = spec.n_x, spec.n_u, 0 if spec.gamma is None else Bw.shape[1]
        self.count = 0 if c is None else len(c.p_sizes)
        self.G, self.C = Bw[:, :width], np.zeros((0, n + m + width))
        self._q_owner = p_owner = np.zeros(0, int)
        if c is not None:
            self.G = np.hstack([c.H, self.G])
            self.C = np.hstack([c.Cx, c.Cu, np.zeros((len(c.Cx), c.H.shape[1])), c.Cw[:, :width]])
            self._q_owner, p_owner = (np.repeat(np.arange(self.count), sizes) for sizes in (c.q_sizes, c.p_sizes))
        self._d_owner = np.append(p_owner, np.full(width, self.count))
        self.B = np.hstack([B, self.G])

    def smallest_gamma(self) -> float | None:
        """Return a feasible γ close to the smallest, or None if none was found."""
        saddle = self._any_prices(np.ones(self.count), _STRICT * np.eye(len(self.A)), (1.0, 1e2, 1e4, 1e6))
        return None if saddle is None else float(np.sqrt(self._lower_gamma(saddle, 0.0).prices[-1]))

    def design(self, x: Array) -> Design | None:
        """Return a design for the state, at γ = 1 and within limits of 1, or None if none was found."""
        n, m = self.spec.n_x, self.spec.n_u
        least = _STRICT * np.eye(n)
        saddle = self._start(np.ones(self.count), least)
        if saddle is None:
            return None
        rows = np.vstack([np.zeros((0, m)), *(limit.C for limit in self.spec.limits)])
        strength, budget = np.zeros(len(rows)), _BARRIERS[-1] / 10
        barriers, previous = list(_BARRIERS), np.inf
        for _ in range(_MAX_INFLATIONS + len(barriers)):
            barrier = barriers.pop(0) if len(barriers) > 1 else barriers[0]
            weight = barrier * (x @ saddle.P @ x) / (n + self.G.shape[1])
            saddle = self._newton(saddle, np.outer(x, x) + weight * np.linalg.inv(saddle.P), weight, 0.0)
            level, limited = float(x @ saddle.P @ x) * (1 + _STRICT), rows @ saddle.gains[:m]
            use = level * np.einsum("ij,ji->i", limited, np.linalg.solve(saddle.P, limited.T))
            if use.max(initial=0) < 1 - _STRICT:
                if barrier == _BARRIERS[-1]:
                    gamma = self.spec.gamma
                    return Design(
                        saddle.gains[:m], (saddle.P,), level, gamma, saddle.prices[:-1], np.zeros((0, self.count))
                    )
                continue
            # A share of 1/use of what row k needs, P ⪰ level·k'k, is there. Add the rest, but not along the path
            # that the state itself takes, where inflation would cost more than `budget`.
            strength = np.maximum(strength + 1.05 - 1 / np.maximum(use, 1e-3), 0.0)
            budget *= 3 if use.max() - 1 > (previous - 1) / 3 else 1
            previous, pushed = use.max(), np.sqrt(level * strength)[:, None] * limited
            path = pushed @ _lyapunov(saddle.closed.T, np.outer(x, x)) @ pushed.T / (budget * level)
            inflation = least + symmetrised(pushed.T @ np.linalg.solve(np.eye(len(rows)) + path, pushed))
            if (saddle := self._start(saddle.prices[:-1], inflation)) is None:
                return None
        return None

    def _any_prices(self, multipliers: Array, inflation: Array, levels: tuple[float, ...]) -> _Saddle | None:
        for level in levels:
            for factor in (1, 2, 4, 8, 0.5, 16, 64, 0.1, 1e3) if self.count else (1,):
                if saddle := self._solve(np.append(factor * multipliers, level), inflation):
                    return saddle
        return None

    def _start(self, multipliers: Array, inflation: Array) -> _Saddle | None:
        """Return a point of the domain at γ = 1. If no multiple of the multipliers gives one, come down from above."""
        saddle = self._any_prices(multipliers, inflation, (1.0,) if self.spec.gamma is None else (1.0, 4.0, 1e2, 1e4))
        if saddle is not None and saddle.prices[-1] > 1:
            saddle = self._solve(np.append(self._lower_gamma(saddle, 1.0).prices[:-1], 1.0), inflation)
        return saddle

    def _lower_gamma(self, saddle: _Saddle, enough: float) -> _Saddle:
        for barrier in (1, 0.3, 0.1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4):
            weight = barrier * saddle.prices[-1] / (len(self.A) + self.G.shape[1])
            saddle = self._newton(saddle, weight * np.linalg.inv(saddle.P), weight, 1.0, enough)
            if saddle.prices[-1] < enough:
                break
        return saddle

    def _solve(self, prices: Array, inflation: Array) -> _Saddle | None:
        """Solve the Riccati equation by doubling. Return None outside its domain, or past the deadline."""
        if perf_counter() > self._deadline:
            return None
        n, m = self.spec.n_x, self.spec.n_u
        stage = block_diag(self.spec.state_weight + inflation, self.spec.R, -np.diag(prices[self._d_owner]))
        stage += (self.C.T * prices[self._q_owner]) @ self.C
        cross = stage[n:, :n]
        try:
            shift, reach = np.hsplit(np.linalg.solve(stage[n:, n:], np.hstack([cross, self.B.T])), 2)
            A, G, P = self.A - self.B @ shift, self.B @ reach, stage[:n, :n] - cross.T @ shift
            for _ in range(30):
                ahead, spread = np.hsplit(np.linalg.solve(np.eye(n) + G @ P, np.hstack([A, G])), 2)
                gain = A.T @ P @ ahead
                A, G, P = A @ ahead, G + A @ spread @ A.T, P + gain
                if not np.diag(gain).min() > -1e-9 * np.abs(P).max():  # a longer game never costs less
                    return None
                if np.abs(gain).max() < 1e-13 * np.abs(P).max():
                    break
            else:
                return None
            P = symmetrised(P)
            np.linalg.cholesky(P)
            curvature = stage[n:, n:] + self.B.T @ P @ self.B
            adversary, inverse = np.linalg.cholesky(-curvature[m:, m:]), np.linalg.inv(curvature)
        except np.linalg.LinAlgError:
            return None
        gains = -inverse @ (cross + self.B.T @ P @ self.A)
        return _Saddle(prices, inflation, P, gains, self.A + self.B @ gains, inverse, adversary)

    def _newton(self, saddle: _Saddle, states: Array, weight: float, gamma_cost: float, enough: float = 0.0) -> _Saddle:
        """Minimise trace(states·P) - weight·log det(curvature) + gamma_cost·γ². γ moves only if it has a cost."""

        def merit(point: _Saddle) -> float:
            barrier = -2 * weight * np.log(np.diag(point.adversary)).sum()
            return float(np.vdot(states, point.P) + barrier + gamma_cost * point.prices[-1])

        free = self.count + bool(gamma_cost)
        for _ in range(_MAX_NEWTON_STEPS if free else 0):
            self.iterations += 1
            gradient, hessian = self._derivatives(saddle, states, weight)
            gradient[-1] += gamma_cost
            size = saddle.prices[:free]
            values, vectors = np.linalg.eigh(symmetrised(hessian[:free, :free] * np.outer(size, size)))
            slope = vectors.T @ (gradient[:free] * size)
            move = -slope / np.maximum(np.abs(values), 1e-3 * weight)
            decrement, step = -slope @ move, np.append(vectors @ move, np.zeros(self.count + 1 - free))
            if not decrement > weight:
                break
            for length in min(1.0, 0.9 / max(-step.min(), 1e-9), 10 / np.abs(step).max()) * 0.5 ** np.arange(20):
                trial = self._solve(saddle.prices * (1 + length * step), saddle.inflation)
                if trial is not None and merit(trial) < merit(saddle) - 0.1 * length * decrement:
                    saddle = trial
                    break
            else:
                break
            if saddle.prices[-1] < enough or decrement < weight * free / 4:
                break
        return saddle

    def _derivatives(self, saddle: _Saddle, states: Array, weight: float) -> tuple[Array, Array]:
        """Return the gradient and the Hessian in the prices, by the envelope theorem and one Lyapunov sum per price."""
        n, m, count = self.spec.n_x, self.spec.n_u, self.count + 1
        q, d = self.C @ np.vstack([np.eye(n), saddle.gains]), saddle.gains[m:]
        whiten = np.linalg.inv(saddle.adversary)
        G, Cd = self.G @ whiten.T, self.C[:, n + m :] @ whiten.T
        covariance = _lyapunov(saddle.closed.T, states + weight * G @ G.T)
        # Per price, the change in the stage cost, in its gradient in (u, p, w), and in the whitened curvature.
        stage, tilt = np.zeros((count, n, n)), np.zeros((count, *saddle.gains.shape))
        bend = np.zeros((count, len(d), len(d)))
        for k in range(count):
            outputs, inputs = self._q_owner == k, self._d_owner == k
            signs = np.repeat([1.0, -1.0], [outputs.sum(), inputs.sum()])
            signals, turned = np.vstack([q[outputs], d[inputs]]), np.vstack([Cd[outputs], whiten.T[inputs]])
            stage[k], bend[k] = (signals.T * signs) @ signals, (turned.T * -signs) @ turned
            tilt[k] = self.C[outputs, n:].T @ q[outputs]
            tilt[k, m:][inputs] -= d[inputs]
        gradient = stage.reshape(count, -1) @ covariance.ravel() - weight * np.trace(bend, axis1=1, axis2=2)
        change = _lyapunov(saddle.closed, stage, 1e-2)
        tilt += self.B.T @ (change @ saddle.closed)
        bend = (bend - G.T @ change @ G).reshape(count, -1)
        response = (saddle.inverse_curvature @ tilt @ covariance).reshape(count, -1)
        return gradient, weight * bend @ bend.T - 2 * response @ tilt.reshape(count, -1).T


def _lyapunov(A: Array, W: Array, tolerance: float = 1e-6) -> Array:
    """Return Σ A'ᵏ·W·Aᵏ by doubling, for one W or a stack. The error is about the square of `tolerance`."""
    for _ in range(40):
        W, A = W + A.T @ W @ A, A @ A
        if np.abs(A).max() < tolerance:
            break
    return W
