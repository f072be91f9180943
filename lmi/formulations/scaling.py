"""Coordinates in which the solution has entries near 1, whatever the size of the state and the units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lmi.arrays import Array, diagonal_scale, symmetrised
from lmi.formulations.data import Channels, Design, Limit, Specification, Vertex


def cost_estimate(spec: Specification) -> Array:
    """Return a rough Lyapunov matrix: a few dozen Riccati steps on the mean over the vertices.

    The recursion follows a change of units exactly, and needs no stabilisability.
    """
    Q = spec.state_weight
    A, B = (np.array([vertex[k] for vertex in spec.vertices]) for k in (0, 1))
    P = Q
    for _ in range(50 + spec.n_x):
        K = spec.gain if spec.gain is not None else _best_gain(A, B, P, spec.R)
        closed = A + B @ K
        previous, P = np.diag(P), symmetrised(Q + K.T @ spec.R @ K + (closed.transpose(0, 2, 1) @ P @ closed).mean(0))
        if (np.diag(P) <= 1.01 * previous).all() or ((np.diag(P) > 1e8 * np.diag(Q)) & (np.diag(Q) > 0)).any():
            break
    # A state that the cost never sees takes its scale from how strongly the inputs and the other states move it.
    scale = np.diag(P).copy()
    for _ in range(spec.n_x):
        if (scale > 0).all():
            break
        seen = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        moved = (A**2 @ seen + B**2 @ diagonal_scale(spec.R) ** -2).mean(0)
        scale = np.divide(1, moved, out=scale, where=(scale <= 0) & (moved > 0))
    return P + np.diag(np.where(scale > 0, scale, 1.0) - np.diag(P))


def _best_gain(A: Array, B: Array, P: Array, R: Array) -> Array:
    BP = B.transpose(0, 2, 1) @ P
    curvature = R + (BP @ B).mean(0)
    d = diagonal_scale(curvature)[:, None]
    return -np.linalg.solve(curvature / (d * d.T) + 1e-12 * np.eye(len(R)), (BP @ A).mean(0) / d) / d


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = T·x̃, u = inputs·ũ, p = channels·p̃, and the cost is `cost` times the scaled one. The scaled γ is 1."""

    T: Array
    T_inverse: Array
    inputs: Array
    channels: Array
    cost: float

    @classmethod
    def diagonal(cls, spec: Specification, P: Array, cost: float) -> Scaling:
        """Scale each signal alone, for an ellipsoid near x'Px ≤ cost. This keeps the problem's sparsity."""
        states = np.sqrt(cost / np.diag(P))
        curvature = spec.R + np.mean([B.T @ P @ B for _, B, _ in spec.vertices], axis=0)
        return cls._completed(
            spec, np.diag(states), np.diag(1 / states), np.sqrt(cost) / diagonal_scale(curvature), cost
        )

    def rounded(self, spec: Specification, X: Array, cost: float) -> Scaling:
        """Return the coordinates in which the ellipsoid of X, given in the present ones, is the unit ball."""
        values, vectors = np.linalg.eigh(X)
        roots = np.sqrt(np.maximum(np.abs(values), 1e-8 * np.abs(values).max()))
        T, T_inverse = self.T @ (vectors * roots), (vectors / roots).T @ self.T_inverse
        push = np.mean([np.square(T_inverse @ B).sum(axis=0) for _, B, _ in spec.vertices], axis=0)
        curvature = np.diag(spec.R) / cost + push
        return self._completed(spec, T, T_inverse, np.where(curvature > 0, curvature, 1.0) ** -0.5, cost)

    @classmethod
    def _completed(cls, spec: Specification, T: Array, T_inverse: Array, inputs: Array, cost: float) -> Scaling:
        for limit in spec.limits:
            if limit.signal == "input":
                usage = np.abs(limit.C / limit.radii(spec.x_centre, spec.u_centre)[:, None]).max(axis=0)
                inputs = inputs / np.maximum(1.0, usage * inputs)
        channels = np.zeros(0)
        if (c := spec.channels) is not None:  # balance each channel's way in against its way out
            out = np.square(c.Cx @ T).sum(axis=1) + np.square(c.Cu * inputs).sum(axis=1)
            if spec.gamma is not None:
                out += np.square(c.Cw).sum(axis=1) * cost / spec.gamma**2
            out, into = _means(out, c.q_sizes), _means(np.square(T_inverse @ c.H).sum(axis=0), c.p_sizes)
            # A channel that is dead at one end is sized by the other.
            out, into = (
                np.where(out > 0, out, 1e-4 / (into + (into == 0))),
                np.where(into > 0, into, 1e-4 / (out + (out == 0))),
            )
            channels = out**0.25 / into**0.25
        return cls(T, T_inverse, inputs, channels, cost)

    def apply(self, spec: Specification) -> Specification:
        """Return the problem in these coordinates, centred, with every limit scaled to 1."""
        T, T_inverse, inputs = self.T, self.T_inverse, self.inputs
        w = 0.0 if spec.gamma is None else np.sqrt(self.cost) / spec.gamma
        channels = None
        if (c := spec.channels) is not None:
            p, q = np.repeat(self.channels, c.p_sizes), np.repeat(self.channels, c.q_sizes)[:, None]
            channels = Channels(
                T_inverse @ c.H * p, c.Cx @ T / q, c.Cu * inputs / q, c.Cw * w / q, c.p_sizes, c.q_sizes
            )
        limits = []
        for limit in spec.limits:
            C = limit.C / limit.radii(spec.x_centre, spec.u_centre)[:, None]
            one = np.ones(len(C))
            limits.append(
                Limit(
                    limit.name,
                    limit.signal,
                    C * inputs if limit.signal == "input" else C @ T,
                    -one,
                    one,
                    limit.euclidean,
                )
            )
        return replace(
            spec,
            vertices=tuple(
                Vertex(T_inverse @ A @ T, T_inverse @ B * inputs, T_inverse @ Bw * w) for A, B, Bw in spec.vertices
            ),
            channels=channels,
            Q=symmetrised(T.T @ spec.Q @ T) / self.cost,
            R=spec.R * np.outer(inputs, inputs) / self.cost,
            Cz=spec.Cz @ T / np.sqrt(self.cost),
            x_centre=np.zeros(spec.n_x),
            u_centre=np.zeros(spec.n_u),
            gamma=None if spec.gamma is None else 1.0,
            limits=tuple(limits),
            gain=None if spec.gain is None else spec.gain @ T / inputs[:, None],
        )

    def restore(self, design: Design, spec: Specification) -> Design:
        """Return a scaled design in the coordinates of `spec`."""
        K = self.inputs[:, None] * design.K @ self.T_inverse if spec.gain is None else spec.gain
        return Design(
            K,
            tuple(symmetrised(self.cost * self.T_inverse.T @ P @ self.T_inverse) for P in design.lyapunov),
            self.cost * design.level,
            None if design.gamma is None or spec.gamma is None else design.gamma * spec.gamma,
            self.cost * design.multipliers / self.channels**2,
            self.cost * design.limit_multipliers / self.channels**2,
        )


def _means(values: Array, sizes: tuple[int, ...]) -> Array:
    return np.add.reduceat(values, np.cumsum((0, *sizes[:-1]))) / sizes
