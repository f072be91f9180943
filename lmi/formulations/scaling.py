"""Coordinates in which the nominal ellipsoid is the unit ball, whatever the units and the realisation.

They only tell a solver where to start. No verdict depends on them.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmi.arrays import Array, diagonal_scale, symmetrised
from lmi.formulations.data import Specification
from lmi.precise import Precise, rounded, solve, whitening
from lmi.riccati import PRECISE_STATES, lyapunov, regulator, state_weights

#: The first guess gives every state this share of a weight, so that its Riccati equation has a solution.
_FAINT = 1e-12
#: The second gives every state this share of its own cost per time constant, which keeps the ellipsoid round.
_ROUNDING = 1e-4
#: Up to this condition number, floats can change coordinates without losing what a slow plant does in one step.
_FLOAT_CONDITION = 1e3
#: Up to this condition number of P, scaling each state alone is enough for a solver that wants sparse data.
_SPARSE_CONDITION = 1e3


@dataclass(frozen=True, eq=False)
class Coordinates:
    """x̃ = V·x, and u = gain·x + inputs·ũ. The loop forgets its state in about `memory` steps."""

    V: Array
    gain: Array
    inputs: Array
    memory: float
    #: V⁻¹, in high precision where V is ill conditioned.
    T: Any

    @classmethod
    def of(cls, spec: Specification, V: Array, gain: Array, memory: float) -> Coordinates:
        """Return the coordinates of x̃ = V·x and this gain, with each input sized by what it costs."""
        push = np.mean([np.square(V @ B).sum(axis=0) for _, B, _ in spec.vertices], axis=0)
        curvature = np.diag(spec.input_weight) + push
        identity = np.eye(len(V))
        precise = len(V) <= PRECISE_STATES and np.linalg.cond(V / np.linalg.norm(V, axis=0)) > _FLOAT_CONDITION
        T = solve(Precise(V) if precise else V, identity)
        return cls(V, gain, np.where(curvature > 0, curvature, 1.0) ** -0.5, memory, T)

    @classmethod
    def nominal(cls, spec: Specification) -> Coordinates:
        """Return the coordinates of the Riccati design for the mean system, or failing that for the first vertex."""
        mean = [np.mean([vertex[k] for vertex in spec.vertices], axis=0) for k in (0, 1)]
        for A, B in [mean, spec.vertices[0][:2]][: len(spec.vertices)]:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                return cls.of(spec, *_nominal_design(spec, A, B))
        weights = state_weights(mean[0], mean[1], spec.state_weight, spec.input_weight)
        gain = np.zeros((spec.n_u, spec.n_x)) if spec.gain is None else spec.gain
        return cls.of(spec, np.diag(np.sqrt(weights)), gain, 1.0)

    def sparse(self, spec: Specification) -> Coordinates:
        """Return coordinates that keep the problem's zeros, if such serve."""
        sizes = np.linalg.norm(self.V, axis=0)
        if np.linalg.cond(self.V / sizes) ** 2 > _SPARSE_CONDITION:
            return self
        return self.of(spec, np.diag(sizes), 0 * self.gain if spec.gain is None else self.gain, self.memory)

    def rows(self, on_x: Array, on_u: Array, *, of_state: bool = False) -> Array:
        """Return on_x·x + on_u·u as rows on (x̃, ũ). With `of_state`, return V·(on_x·x + on_u·u - x)."""
        number = Precise if isinstance(self.T, Precise) else np.asarray
        closed, pushed = number(on_x), number(on_u)
        if of_state:
            closed = closed - np.eye(len(on_x))
        closed = (closed + pushed @ self.gain) @ self.T
        if of_state:
            closed, pushed = self.V @ closed, self.V @ pushed
        return np.hstack([rounded(closed), rounded(pushed) * self.inputs])

    def quadratic(self, P: Array) -> Array:
        """Return x'·P·x as a matrix on x̃."""
        return symmetrised(rounded(self.T.T @ P @ self.T))


def _nominal_design(spec: Specification, A: Array, B: Array) -> tuple[Array, Array, float]:
    """Return V, K and the memory of a design whose weight is Q, made just definite enough."""
    Q, priced = spec.state_weight, spec.input_weight
    weights = state_weights(A, B, Q, priced)
    R = priced + np.diag(_FAINT * diagonal_scale(priced + np.diag(weights @ B**2)) ** 2)
    extra = _FAINT * weights
    for _ in range(2):
        if spec.gain is None:
            P, K = regulator(A, B, Q + np.diag(extra), R)
        else:
            K, number = spec.gain, Precise if len(A) <= PRECISE_STATES else np.asarray
            P = lyapunov(number(A) + number(B) @ K, number(Q + K.T @ priced @ K + np.diag(extra)))
        V = _root(P)
        coordinates = Coordinates.of(spec, V, K, 1.0)
        loop = np.eye(len(A)) + coordinates.rows(A, B, of_state=True)[:, : len(A)]
        memory = float(np.linalg.norm(lyapunov(loop, np.eye(len(A))), 2))
        extra = _ROUNDING / memory * np.diag(rounded(P))
    return V, K, memory


def _root(P: Any) -> Array:
    """Return V with V'V = P."""
    if not isinstance(P, Precise):
        return np.linalg.cholesky(P).T
    return rounded(whitening(P, 1e-24) @ (P + np.diag(1e-24 * np.diag(rounded(P)))))
