"""A polytope of many vertices, of which few bind.

The problem on some of them is no harder, so its dual points, padded with zeros, bound the whole. Its design serves the
whole once it passes the check at every vertex.
"""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import DualPoint, Specification

#: With more vertices than this, a search starts on a few.
MANY = 32
_DIRECTIONS = 4


def outermost(spec: Specification) -> Array:
    """Return the vertices that lie farthest out along the directions in which they spread the most."""
    flat = np.array([np.hstack(vertex).ravel() for vertex in spec.vertices])
    spread = np.ptp(flat, axis=0)
    scaled = (flat - flat.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    along, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
    along = along[:, : max(1, min(_DIRECTIONS, int((strengths > 1e-6 * strengths[0]).sum())))]
    return np.union1d(along.argmin(axis=0), along.argmax(axis=0))


def restricted(spec: Specification, chosen: Array) -> Specification:
    return replace(spec, vertices=tuple(spec.vertices[j] for j in chosen))


def padded(dual: DualPoint, spec: Specification, chosen: Array) -> DualPoint:
    """Return a dual point of the restricted problem as one of the whole."""

    def spread(factors: Array) -> Array:
        whole = np.zeros((len(spec.vertices), *factors.shape[1:]))
        whole[chosen] = factors
        return whole

    limits = [L if limit.signal == "input" else spread(L) for limit, L in zip(spec.limits, dual.limits, strict=True)]
    invariance = None if dual.invariance is None else spread(dual.invariance)
    return replace(dual, decrease=spread(dual.decrease), limits=tuple(limits), invariance=invariance)
