"""What a robust step's check gains under a bounded disturbance, and with a free first move."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, block_sums
from lmi.formulations.data import Design, Limit, Specification, Vertex
from robustmpc.proofs.exact import Family, Number
from robustmpc.proofs.problem import Numbers


def channel_terms(spec: Specification, multipliers: Array, outputs: Any, first: int, number: Number) -> tuple[Any, Any]:
    """Return Σ τ|p|² and Σ τ|q|² for each row of multipliers, on a vector in which p starts at `first`."""
    c, width = spec.channels, outputs.shape[-1]
    assert c is not None
    on_p = np.zeros((len(multipliers), width))
    on_p[:, first : first + sum(c.p_sizes)] = np.repeat(multipliers, c.p_sizes, axis=1)
    on_q = number(np.repeat(multipliers, c.q_sizes, axis=1)[:, :, None])
    return number(on_p[:, :, None] * np.eye(width)), outputs.mT @ (on_q * outputs)


def _extra_terms(spec: Specification, design: Design, outputs: Any, first: int, number: Number) -> tuple[Any, Any]:
    assert design.extra_multipliers is not None
    return channel_terms(spec, design.extra_multipliers[None], outputs, first, number)


def at_vertices(spec: Specification) -> tuple[Any, Array]:
    """Return the detail and the vertices of a family that has one member per vertex."""
    count = len(spec.vertices)
    return (lambda j: f"tightest at vertex {j}") if count > 1 else None, np.arange(count)


def invariance(spec: Specification, data: Numbers, design: Design, number: Number) -> Family:
    """x⁺'Px⁺ ≤ (1 - Σ λₖ)·x'Px + α·Σ λₖ·|ξₖ|², on the vector (x, p, ξ). So x⁺ stays in the ellipsoid while |ξₖ| ≤ 1."""
    assert design.shares is not None and data.pushes is not None
    n, m, groups = spec.n_x, spec.n_u, spec.groups()
    inner = data.width - m - data.n_w
    width = inner + groups.shape[1]
    closing = np.zeros((1, data.width, width))
    closing[0, :n, :n], closing[0, n : n + m, :n] = np.eye(n), design.K
    closing[0, n + m : m + inner, n:inner] = np.eye(inner - n)
    law, pushes = number(closing), data.pushes @ number(np.eye(groups.shape[1], width, inner)[None])
    P, following = number(design.lyapunov[0][None]), data.next @ law + pushes[..., :n, :]
    stored = law[..., :n, :].mT @ P @ law[..., :n, :]
    allowed = number(np.diag(np.pad(design.shares @ groups, (inner, 0)))[None])
    supply = stored + number(np.full((1, 1, 1), design.level)) * allowed
    demand = number(design.shares[None, None]).sum(-1, keepdims=True) * stored + following.mT @ P @ following
    if data.outputs is not None:
        entering, leaving = _extra_terms(spec, design, data.outputs @ law + pushes[..., n:, :], n, number)
        supply, demand = supply + entering, demand + leaving
    return Family("invariant under the disturbance", supply, demand, False, *at_vertices(spec))


class Move(NamedTuple):
    """A first move on the vector (1, p) or, where the plant is known, (1, w).

    `law` gives the deviations (x, u, p, w) from it, and `point` is their true value. `motion` gives the next state from
    those, and `outputs` the channels' q.
    """

    law: Any
    point: Any
    motion: Any
    outputs: Any


def move_of(spec: Specification, data: Numbers, state: Array, u: Array, plant: Vertex | None, number: Number) -> Move:
    known, n_p = spec.n_x + spec.n_u, data.width - spec.n_x - spec.n_u - data.n_w
    first, count = (known, n_p) if plant is None else (known + n_p, data.n_w)
    placed, centre = np.zeros((2, 1, data.width, 1 + count))
    placed[0, :known, 0] = np.append(state, u)
    centre[0, :known, 0] = -np.append(spec.x_centre, spec.u_centre)
    placed[0, first : first + count, 1:] = np.eye(count)
    law, point = number(placed) + number(centre), number(placed[:, :, :1])
    if plant is None:
        return Move(law, point, data.next, data.outputs)
    motion = np.hstack([plant.A, plant.B, np.zeros((spec.n_x, n_p)), plant.Bw[:, : data.n_w]])
    return Move(law, point, number(motion[None]), None)


def first_move(
    spec: Specification, data: Numbers, design: Design, state: Array, u: Array, plant: Vertex | None, number: Number
) -> Iterator[Family]:
    """The stage cost plus x⁺'Px⁺ is at most α, and the move keeps the true limits.

    That holds for every plant or, if there is one, for the present plant. Then, with γ, α gains γ²|w|² for every w.
    """
    law, point, motion, outputs = move_of(spec, data, state, u, plant, number)
    width, following = law.shape[-1], motion @ law
    supply, demand = number(np.diag(np.eye(width)[0] * design.level)[None]), law.mT @ data.stage @ law
    if outputs is not None:
        entering, leaving = _extra_terms(spec, design, outputs @ law, 1, number)
        supply, demand = supply + entering, demand + leaving
    if plant is not None and data.n_w:
        gamma = number(np.diag([0.0, *[design.gamma] * data.n_w])[None])
        supply = supply + gamma * gamma
    where = at_vertices(spec) if plant is None else (None, None)
    for P in design.lyapunov:
        yield Family("first move", supply, demand + following.mT @ number(P[None]) @ following, False, *where)
    for limit in spec.limits:
        signal = number(limit.C[None]) @ (data.on_u if limit.signal == "input" else motion) @ point
        name = f"{limit.name} at the first move"
        spread = _through_channels(spec, limit, state, u) if plant is None else np.zeros(len(limit.C))
        if limit.euclidean:
            upper, taken = (np.full((1, 1, 1), value) for value in (limit.upper[0], 2 * np.linalg.norm(spread)))
            radius = number(upper) + number(-taken)
            yield Family(name, number(upper), number(taken), False)
            yield Family(name, radius * radius, signal.mT @ signal, False)
            continue
        for sign, side in ((1.0, limit.upper), (-1.0, limit.lower)):
            for k in np.flatnonzero(np.isfinite(side)):
                reached = number(np.full((1, 1, 1), sign)) * signal[..., k : k + 1, :] + number(
                    spread[None, k, None, None]
                )
                yield Family(name, number(np.full((1, 1, 1), sign * side[k])), reached, False)


def _through_channels(spec: Specification, limit: Limit, state: Array, u: Array) -> Array:
    """Return the most that the channels add to each row of a limit, rounded up."""
    c = spec.channels
    if c is None or limit.signal == "input":
        return np.zeros(len(limit.C))
    outputs, point = np.hstack([c.Cx, c.Cu]), np.append(state, u)
    rounding = 4 * EPS * (len(point) + 4)
    leaving = np.abs(outputs @ point) + rounding * np.abs(outputs) @ np.abs(point)
    entering = np.abs(limit.C @ c.H) + rounding * np.abs(limit.C) @ np.abs(c.H)
    into, out_of = block_sums(np.square(entering), c.p_sizes), block_sums(np.square(leaving), c.q_sizes)
    return np.sqrt(into) @ np.sqrt(out_of) * (1 + 1e-12)
