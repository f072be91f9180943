"""Lyapunov and invariance conditions on a local gain, for several systems at once."""

from collections.abc import Sequence

import numpy as np

import lmi
from lmi import I
from lmi.arrays import Array, root, symmetrised
from lmi.formulations.data import Vertex

#: A weight on every signal, which keeps X bounded where the stage cost does not see a state.
_FAINT = 1e-9


def common_cost(vertices: Sequence[Vertex], weights: Sequence[Array], seconds: float | None) -> tuple[Array, Array]:
    """Return the P of least trace, and its K, such that x'Px falls by the stage cost at every vertex.

    Each weight is the stage cost as a matrix on (x, u).
    """
    n, m = vertices[0].B.shape
    X, Y, bound = lmi.Symmetric("X", n), lmi.Matrix("Y", m, n), lmi.Symmetric("P", n)
    inequalities = {"P above the inverse of X": lmi.symmetric([bound], [I(n), X])}
    for j, ((A, B, _), weight) in enumerate(zip(vertices, weights, strict=True)):
        half = root(weight + _FAINT * I(n + m))
        inequalities[f"decrease {j}"] = lmi.symmetric(
            [X],
            [A @ X + B @ Y, X],
            [half[:, :n] @ X + half[:, n:] @ Y, 0, I(len(half))],
        )
    solution = lmi.solve(lmi.Problem(lmi.trace(bound), positive_definite=inequalities), time_limit=seconds)
    P = symmetrised(np.linalg.inv(solution.value(X)))
    return P, solution.value(Y) @ P


def local_gain(
    vertices: Sequence[Vertex],
    weights: Sequence[Array],
    P: Array,
    shape: Array | None = None,
    limits: Sequence[Array] = (),
    seconds: float | None = None,
) -> Array:
    """Return the gain that comes nearest to making x'Px fall by the stage cost.

    With `shape`, the ellipsoid x'·shape·x ≤ 1 must also be invariant, and each row f of `limits` must have
    f·(x, K·x) ≤ 1 on it. The worst shortfall of all these is minimised.
    """
    n, m = vertices[0].B.shape
    K, shortfall = lmi.Matrix("K", m, n), lmi.Scalar("shortfall")
    inequalities = {"bounded": lmi.symmetric([shortfall + 1])}
    for j, ((A, B, _), weight) in enumerate(zip(vertices, weights, strict=True)):
        half = np.vstack([root(weight), root(P) @ np.hstack([A, B])])
        inequalities[f"decrease {j}"] = lmi.symmetric(
            [P + shortfall * I(n)], [half[:, :n] + half[:, n:] @ K, I(len(half))]
        )
        if shape is not None:
            inequalities[f"invariance {j}"] = lmi.symmetric(
                [shape + shortfall * shape], [root(shape) @ (A + B @ K), I(n)]
            )
    for k, row in enumerate(limits):
        inequalities[f"limit {k}"] = lmi.symmetric([shape], [row[None, :n] + row[None, n:] @ K, 1 + shortfall])
    return lmi.solve(lmi.Problem(shortfall, positive_definite=inequalities), time_limit=seconds).value(K)
