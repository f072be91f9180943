"""A system as a plant: its uncertainty and its disturbances, drawn afresh at each step."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from lmi.formulations.data import Bound, Vertex
from robustmpc.systems.base import System
from robustmpc.systems.models import TimeVaryingSystem


class Uncertainty(NamedTuple):
    """At each step, the weights of the vertices and the gain of each channel."""

    weights: Array
    gains: Array

    @classmethod
    def drawn(cls, system: System, rng: np.random.Generator, steps: int) -> "Uncertainty":
        weights = rng.dirichlet(np.ones(len(system.vertices)), steps)
        if isinstance(system, TimeVaryingSystem):
            weights = np.eye(weights.shape[1])[np.minimum(np.arange(steps), weights.shape[1] - 1)]
        return cls(weights, rng.uniform(-1, 1, (steps, 0 if system.channels is None else len(system.channels.p_sizes))))

    def at(self, system: System, k: int) -> Vertex:
        """Return the matrices of one step."""
        c, vertices = system.channels, system.vertices
        if c is None:
            used = np.flatnonzero(self.weights[k])
            if len(used) == 1:
                return vertices[used[0]]
            return Vertex(*(np.tensordot(self.weights[k], part, 1) for part in zip(*vertices, strict=True)))
        blocks = (gain * np.eye(p, q) for gain, p, q in zip(self.gains[k], c.p_sizes, c.q_sizes, strict=True))
        through = c.H @ block_diag(*blocks)
        return Vertex(*(own + through @ C for own, C in zip(vertices[0], (c.Cx, c.Cu, c.Cw), strict=True)))


def drawn_within(bound: Bound, rng: np.random.Generator, steps: int) -> Array:
    """Return a signal that is uniform within a bound."""
    shares = rng.uniform(-1, 1, (steps, len(bound.radii)))
    if bound.euclidean:
        shares = rng.normal(size=shares.shape)
        shares *= rng.uniform(size=(steps, 1)) ** (1 / shares.shape[1]) / np.linalg.norm(shares, axis=1, keepdims=True)
    return bound.centre + bound.radii * shares
