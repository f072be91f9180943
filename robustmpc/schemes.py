"""Three published robust MPCs, each called as `RobustMPC` is. They use public names only, so copy them freely.

The unknowns are X = α·P⁻¹, Y = K·X and the cost bound α. Each scheme poses its inequalities once, with the state as
a parameter. `CustomMPC` checks every answer against the plant.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

import lmi
import robustmpc as rm

__all__ = ["kothare", "saturated", "scheduled"]


class Loop(NamedTuple):
    """One step of a closed loop, from any state in the ellipsoid `held`. Its signals are multiplied by `held`."""

    held: Any
    state: Any
    input: Any
    following: Any
    Bw: Any
    channels: Any = ()


def under_gain(data: rm.DesignData, vertex: Any, X: Any, Y: Any) -> Loop:
    A, B, Bw = vertex
    return Loop(X, X, Y, A @ X + B @ Y, Bw, data.channels)


def schur(corner: Any, rows: list[tuple[Any, Any]]) -> Any:
    """corner - Σ row'·weight⁻¹·row ⪰ 0, as one LMI."""
    return lmi.symmetric([corner], *([row, *[0] * k, weight] for k, (row, weight) in enumerate(rows)))


def decrease(data: rm.DesignData, loop: Loop, X: Any, alpha: Any) -> Any:
    """x⁺'Px⁺ + the stage cost - γ²|w|² ≤ x'Px. Each channel of a norm-bounded plant has a multiplier ε."""
    n, n_w = loop.held.shape[0], loop.Bw.shape[1]
    on_x, on_w = np.split(np.eye(n + n_w), [n])
    supply = on_x.T @ loop.held @ on_x + alpha * ((data.gamma or 0) ** 2 * on_w.T @ on_w)
    rows = [((data.C @ loop.state + data.D @ loop.input) @ on_x, alpha * lmi.I(len(data.C)))]
    room = X
    for H, Cx, Cu, Cw in loop.channels:
        epsilon = lmi.Scalar("ε")
        rows.append(((Cx @ loop.state + Cu @ loop.input) @ on_x + alpha * (Cw @ on_w), epsilon * lmi.I(len(Cx))))
        room = room - epsilon * (H @ H.T)
    return schur(supply, [(loop.following @ on_x + alpha * (loop.Bw @ on_w), room), *rows])


def input_limits(limits: Any, held: Any, Y: Any) -> list[Any]:
    """|C·u| ≤ room."""
    return [schur(held, [(C @ Y, room**2 * lmi.I(len(C)))]) for C, room, _ in limits]


def state_limits(data: rm.DesignData, loop: Loop) -> list[Any]:
    """|C·x⁺| ≤ room."""
    rules = []
    for C, radius, _ in data.state_limits:
        room, rows = radius**2 * lmi.I(len(C)), []
        for H, Cx, Cu, _ in loop.channels:
            epsilon = lmi.Scalar("ε")
            rows.append((Cx @ loop.state + Cu @ loop.input, epsilon * lmi.I(len(Cx))))
            room = room - epsilon * (C @ H @ H.T @ C.T)
        rules.append(schur(loop.held, [(C @ loop.following, room), *rows]))
    return rules


def kothare(system: Any, Q: Any, R: Any, **options: Any) -> rm.CustomMPC:
    """The LMI of Kothare, Balakrishnan and Morari (1996), with the H∞ terms of Li et al. (2016).

    `system`, `Q`, `R` and the `options` are those of `CustomMPC`.
    """
    return rm.CustomMPC.from_builder(system, Q, R, kothare_design, **options)


def kothare_design(data: rm.DesignData) -> Callable[..., rm.Design]:
    n, m = data.vertices[0].B.shape
    X, Y, alpha = lmi.Symmetric("X", n), lmi.Matrix("Y", m, n), lmi.Scalar("α")
    state = lmi.Parameter("x", n, 1)

    rules = [lmi.symmetric([1], [state, X]), *input_limits(data.input_limits, X, Y)]
    for vertex in data.vertices:
        loop = under_gain(data, vertex, X, Y)
        rules += [decrease(data, loop, X, alpha), *state_limits(data, loop)]
    ready = lmi.prepare(lmi.Problem(alpha, positive_definite=rules))

    def design(x: Any) -> rm.Design:
        found = ready.solve({state: x})
        inverse = np.linalg.inv(found.value(X))
        return rm.Design(K=found.value(Y) @ inverse, P=found[alpha] * inverse)

    return design


def saturated(system: Any, Q: Any, R: Any, **options: Any) -> rm.CustomMPC:
    """The LMI of Cao and Lin (2005), for a gain that may saturate.

    `system`, `Q`, `R` and the `options` are those of `CustomMPC`. The least cost bound is Kothare's, but the law uses
    the whole of the input's range. Its work doubles with each limited input.
    """
    return rm.CustomMPC.from_builder(system, Q, R, saturated_design, **options)


def saturated_design(data: rm.DesignData) -> Callable[..., rm.Design]:
    n, m = data.vertices[0].B.shape
    X, Y, alpha = lmi.Symmetric("X", n), lmi.Matrix("Y", m, n), lmi.Scalar("α")
    Z = lmi.Matrix("Z", m, n)  # the auxiliary gain times X
    state = lmi.Parameter("x", n, 1)
    boxes = [limit for limit in data.input_limits if limit.saturates]
    norms = [limit for limit in data.input_limits if not limit.saturates]
    if len(boxes) > 6:
        raise rm.InputError(f"{len(boxes)} limited inputs need {2 ** len(boxes):,} gains, and the limit is 6 inputs")

    rules = [lmi.symmetric([1], [state, X]), *input_limits(boxes, X, Z)]
    for shares in product((0, 1), repeat=len(boxes)):
        E = sum((share * C.T @ C for share, (C, *_) in zip(shares, boxes, strict=True)), np.zeros((m, m)))
        mixed = (lmi.I(m) - E) @ Y + E @ Z
        rules += input_limits(norms, X, mixed)
        for vertex in data.vertices:
            loop = under_gain(data, vertex, X, mixed)
            rules += [decrease(data, loop, X, alpha), *state_limits(data, loop)]
    ready = lmi.prepare(lmi.Problem(alpha, positive_definite=rules))

    def design(x: Any) -> rm.Design:
        found = ready.solve({state: x})
        inverse = np.linalg.inv(found.value(X))
        return rm.Design(K=found.value(Y) @ inverse, P=found[alpha] * inverse, auxiliary=found.value(Z) @ inverse)

    return design


def scheduled(system: Any, Q: Any, R: Any, **options: Any) -> rm.CustomMPC:
    """The quasi-min-max LMI of Lu and Arkun (2000), with a free first move for the present plant.

    `system`, `Q`, `R` and the `options` are those of `CustomMPC`. After that move, each vertex has a gain of its own.
    """
    return rm.CustomMPC.from_builder(system, Q, R, scheduled_design, scheduled=True, **options)


def scheduled_design(data: rm.DesignData) -> Callable[..., rm.Design]:
    (n, m), n_w = data.vertices[0].B.shape, data.vertices[0].Bw.shape[1]
    X, u, alpha = lmi.Symmetric("X", n), lmi.Matrix("u", m, 1), lmi.Scalar("α")
    Y = [lmi.Matrix(f"Y{j}", m, n) for j in range(len(data.vertices))]
    state, A, B = lmi.Parameter("x", n, 1), lmi.Parameter("A", n, n), lmi.Parameter("B", n, m)
    Bw = lmi.Parameter("Bw", n, n_w) if n_w else np.zeros((n, 0))

    first = Loop(np.ones((1, 1)), state, u, A @ state + B @ u, Bw)
    rules = [decrease(data, first, X, alpha), *state_limits(data, first)]
    rules += input_limits([limit for limit in data.input_limits if not limit.saturates], 1, u)
    for k, (lower, upper) in enumerate(zip(*data.u_bounds, strict=True)):
        rules += [sign * (side - u[k, 0]) for sign, side in ((-1, lower), (1, upper)) if np.isfinite(side)]

    has_one_B = all(np.array_equal(vertex.B, data.vertices[0].B) for vertex in data.vertices)
    for i, j in combinations_with_replacement(range(len(Y)), 2):
        if i == j or not has_one_B:
            one, other = under_gain(data, data.vertices[i], X, Y[j]), under_gain(data, data.vertices[j], X, Y[i])
            following = (one.following + other.following) / 2
            mean = Loop(X, X, (Y[i] + Y[j]) / 2, following, (one.Bw + other.Bw) / 2, data.channels)
            rules += [decrease(data, mean, X, alpha), *state_limits(data, mean)]
    for own in Y:
        rules += input_limits(data.input_limits, X, own)
    ready = lmi.prepare(lmi.Problem(alpha, positive_definite=rules))

    def design(x: Any, plant: rm.LinearSystem) -> rm.Design:
        found = ready.solve({state: x, A: plant.A, B: plant.B} | ({Bw: plant.Bw} if n_w else {}))
        inverse = np.linalg.inv(found.value(X))
        return rm.Design(K=[found.value(own) @ inverse for own in Y], P=found[alpha] * inverse, u=found.value(u))

    return design
