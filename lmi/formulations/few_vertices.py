"""A polytope of many vertices, of which few bind.

The problem on some of them is no harder, so its dual points, padded with zeros, bound the whole. Its design serves the
whole once it passes the check at every vertex.
"""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array, diagonal_scale
from lmi.formulations.data import Design, DualPoint, Specification

#: With more vertices than this, a search starts on a few: with one Lyapunov matrix for all, and with one for each.
_MANY, _MANY_MATRICES = 32, 6
_DIRECTIONS = 4


def many(spec: Specification) -> int:
    return _MANY_MATRICES if spec.per_vertex else _MANY


def most(spec: Specification) -> int:
    """Return the most vertices on which a search still saves work. With a matrix for each, that grows as their cube."""
    return len(spec.vertices) - 1 if spec.per_vertex else max(len(spec.vertices) // 2, _MANY)


def _places(spec: Specification) -> Array:
    """Return each vertex as a row, with every entry scaled to its spread."""
    flat = np.array([np.hstack(vertex).ravel() for vertex in spec.vertices])
    spread = np.ptp(flat, axis=0)
    return (flat - flat.mean(axis=0)) / np.where(spread > 0, spread, 1.0)


def outermost(spec: Specification) -> Array:
    """Return the vertices that lie farthest out along the directions in which they spread the most."""
    along, strengths, _ = np.linalg.svd(_places(spec), full_matrices=False)
    along = along[:, : max(1, min(_DIRECTIONS, int((strengths > 1e-6 * strengths[0]).sum())))]
    chosen = np.union1d(along.argmin(axis=0), along.argmax(axis=0))
    # A dual point leaves the last vertex's coupling implicit, so that vertex cannot be padded with zeros.
    return np.union1d(chosen, [len(along) - 1]) if spec.per_vertex else chosen


def restricted(spec: Specification, chosen: Array) -> Specification:
    return replace(spec, vertices=tuple(spec.vertices[j] for j in chosen))


def extended(design: Design, spec: Specification, chosen: Array) -> Design:
    """Return a design of the restricted problem, with a Lyapunov matrix for each other vertex if it needs one.

    Any mixture of the chosen matrices holds the state, keeps the input limits, and may follow any chosen vertex. So
    each other vertex takes what suits its own decrease best: one of them, or the mixture that mirrors its place.
    """
    if not spec.per_vertex:
        return design
    from scipy.optimize import nnls

    P, places, K = np.array(design.lyapunov), _places(spec), design.K
    corners = np.vstack([places[chosen].T, np.full(len(chosen), 1e3)])
    stage, scale, found = spec.state_weight + K.T @ spec.input_weight @ K, diagonal_scale(P[0]), []
    for place, (A, B, _) in zip(places, spec.vertices, strict=True):
        weights = nnls(corners, np.append(place, 1e3), maxiter=100 * len(chosen))[0]
        options = np.concatenate([np.tensordot(weights / weights.sum(), P, 1)[None], P])
        spare = options[:, None] - stage - (A + B @ K).T @ P @ (A + B @ K)
        best = options[np.linalg.eigvalsh(spare / np.outer(scale, scale))[..., 0].min(axis=1).argmax()]
        found.append((best + best.T) / 2)
    for j, own in zip(chosen, design.lyapunov, strict=True):
        found[j] = own
    return replace(design, lyapunov=tuple(found))


def padded(dual: DualPoint, spec: Specification, chosen: Array) -> DualPoint:
    """Return a dual point of the restricted problem as one of the whole."""

    def spread(factors: Array) -> Array:
        whole = np.zeros((len(spec.vertices), *factors.shape[1:]))
        whole[chosen] = factors
        return whole

    limits = [
        L if limit.signal == "input" and not spec.per_vertex else spread(L)
        for limit, L in zip(spec.limits, dual.limits, strict=True)
    ]
    invariance = None if dual.invariance is None else spread(dual.invariance)
    dual = replace(dual, decrease=spread(dual.decrease), limits=tuple(limits), invariance=invariance)
    if dual.coupling is None:
        return dual
    coupling = spread(np.pad(dual.coupling, ((0, 1), (0, 0), (0, 0))))[:-1]
    decrease = spread(dual.decrease.swapaxes(0, 1)).swapaxes(0, 1)
    return replace(dual, decrease=decrease, state=spread(dual.state), coupling=coupling)
