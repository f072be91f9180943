"""States that neither the cost nor a limit can ever feel.

No dual point is strictly feasible while they are there. The problem without them is no harder, so its dual points,
padded with zeros, bound the whole.
"""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import DualPoint, Specification, Vertex


def seen_states(spec: Specification) -> Array:
    """Return which states have a weight or a limit, or feed a channel, the given gain or another such state."""
    rows = [spec.state_weight, *(limit.C for limit in spec.limits if limit.signal == "next state")]
    rows += [] if spec.channels is None else [spec.channels.Cx]
    rows += [] if spec.gain is None else [spec.gain]
    seen, links = np.vstack(rows).any(axis=0), np.any([A != 0 for A, _, _ in spec.vertices], axis=0)
    while (more := links[seen].any(axis=0) & ~seen).any():
        seen |= more
    return np.asarray(seen)


def restricted(spec: Specification, seen: Array) -> Specification:
    both, c = np.ix_(seen, seen), spec.channels
    limits = [limit if limit.signal == "input" else replace(limit, C=limit.C[:, seen]) for limit in spec.limits]
    return replace(
        spec,
        vertices=tuple(Vertex(A[both], B[seen], Bw[seen]) for A, B, Bw in spec.vertices),
        channels=None if c is None else replace(c, H=c.H[seen], Cx=c.Cx[:, seen]),
        Q=spec.Q[both],
        Cz=spec.Cz[:, seen],
        x_centre=spec.x_centre[seen],
        limits=tuple(limits),
        gain=None if spec.gain is None else spec.gain[:, seen],
    )


def padded(dual: DualPoint, spec: Specification, seen: Array) -> DualPoint:
    """Return a dual point of the restricted problem as one of the whole."""
    outputs, inputs = np.ones(0 if spec.channels is None else len(spec.channels.Cx), bool), np.ones(spec.n_u, bool)

    def spread(*kept: Array) -> Array:
        rows = np.concatenate(kept)
        return np.eye(len(rows))[:, rows]

    coupling = dual.coupling
    if coupling is not None:
        coupling = spread(seen, inputs[: spec.n_u * (spec.gain is None)]) @ coupling @ spread(seen).T
    return DualPoint(
        spread(seen, outputs, seen, inputs) @ dual.decrease, spread(seen) @ dual.state, dual.limits, coupling
    )
