"""The proof for parameters that may change at any rate: one Lyapunov matrix for a polytope that holds every loop.

Over a common denominator of one sign, the loop is a mixture of its control points' quotients. Those are the vertices.
"""

from itertools import product
from math import prod

import numpy as np

from lmi.arrays import Array
from lmi.errors import SolverError
from lmi.exact import surely_definite
from robustmpc.proofs.exact import sized
from robustmpc.proofs.loops import bernstein
from robustmpc.proofs.loops.determinants import common_denominator
from robustmpc.proofs.loops.model import Claim, LoopModel

#: The box is cut into equal parts, which makes the polytope tighter, for as long as that leaves this many vertices.
_VERTICES, _MOST_PARTS = 1500, 16
MAX_VERTICES = 20_000


def vertices_of(model: LoopModel, claim: Claim) -> Array | None:
    """Return A or, for a claim about the gain, [A B; C D] at each vertex. None if a denominator may be 0."""
    n, variables = model.states, model.variables
    system = model.system[:n, :n] if claim.gain is None else model.system
    bottom = common_denominator(system.flat)
    places = [index for index, entry in np.ndenumerate(system) if not entry.top.is_zero()]
    tops = [system[index].top * (bottom / system[index].bottom) for index in places]
    tensor = bernstein.integer_tensor([bottom, *tops], variables.used)
    count = prod(tensor.shape[1:])
    if count > MAX_VERTICES:
        raise SolverError(f"its polytope would have {count:,} vertices, and the limit is {MAX_VERTICES:,}")

    curved = {k for k in range(variables.count) if tensor.shape[1 + k] > 2}
    curved |= {own for k in range(variables.count, variables.used) for own in variables.parameters_of(k)}
    parts = int(np.clip((_VERTICES / count) ** (1 / max(len(curved), 1)), 1, _MOST_PARTS))
    cuts = []
    for k, (low, high) in enumerate(model.box(claim.multiple)):
        own = parts if k in curved else 1
        cuts.append([(low + (high - low) * j / own, low + (high - low) * (j + 1) / own) for j in range(own)])

    found = []
    for box in product(*cuts):
        if (ranges := variables.with_atoms(box)) is None:
            return None
        weights, *entries = bernstein.control_points(tensor, list(map(bernstein.ends_of, ranges))).reshape(
            len(tensor), -1
        )
        if not ((weights > 0).all() or (weights < 0).all()):
            return None
        matrices = np.zeros((count, *system.shape))
        for (i, j), own_entries in zip(places, entries, strict=True):
            matrices[:, i, j] = own_entries / weights  # the quotient of two integers is rounded once
        found.append(matrices)
    return np.unique(np.concatenate(found), axis=0)


def holds(model: LoopModel, claim: Claim, P: Array, vertices: Array | None = None) -> bool:
    """x'Px must fall at the claimed rate at every vertex. For a gain, it must fall by |z|² - γ²|w|²."""
    vertices = vertices_of(model, claim) if vertices is None else vertices
    if vertices is None or not (np.array_equal(P, P.T) and np.abs(vertices).max() < 1e50 and np.abs(P).max() < 1e50):
        return False
    n, width = model.states, vertices.shape[-1]
    motion, outputs = sized(vertices[:, :n]), sized(vertices[:, n:])
    on_x, on_w = sized(np.eye(n, width)[None]), sized(np.eye(width - n, width, n)[None] * (claim.gain or 0.0))
    supply, demand = on_w.mT @ on_w, outputs.mT @ outputs
    stored = on_x.mT @ sized(P[None]) @ on_x
    if model.time == "continuous":
        change = on_x.mT @ sized(P[None]) @ motion
        demand = demand + change + change.mT + sized(np.full((1, 1, 1), 2 * claim.rate)) * stored
    else:
        supply = supply + model.radius(claim.rate) ** 2 * stored
        demand = demand + motion.mT @ sized(P[None]) @ motion
    depth = 2 * sum(vertices.shape[1:]) + 16
    is_definite = surely_definite(P, np.abs(P), 0, 1e-150)
    return is_definite and surely_definite(supply[0] - demand[0], supply[1] + demand[1], depth, 1e-150)
