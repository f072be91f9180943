"""What a robust step's check gains under a bounded disturbance, and with a free first move."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmi.arrays import EPS, Array, block_sums
from lmi.formulations.data import Design, Limit, Specification
from robustmpc.proofs.exact import Family, Number
from robustmpc.proofs.problem import Numbers


def _channel_terms(spec: Specification, design: Design, outputs: Any, first: int, number: Number) -> tuple[Any, Any]:
    """Return Σ τ|p|² and Σ τ|q|², on a vector in which p starts at `first`."""
    c, width = spec.channels, outputs.shape[-1]
    assert c is not None and design.extra_multipliers is not None
    on_p = np.repeat(design.extra_multipliers, c.p_sizes)
    on_q = number(np.repeat(design.extra_multipliers, c.q_sizes)[None, :, None])
    return number(np.diag(np.pad(on_p, (first, width - first - len(on_p))))[None]), outputs.mT @ (on_q * outputs)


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
        entering, leaving = _channel_terms(spec, design, data.outputs @ law + pushes[..., n:, :], n, number)
        supply, demand = supply + entering, demand + leaving
    return Family("invariant under the disturbance", supply, demand, False, *at_vertices(spec))


def first_move(
    spec: Specification, data: Numbers, design: Design, state: Array, u: Array, number: Number
) -> Iterator[Family]:
    """The stage cost plus x⁺'Px⁺ is at most α, on the vector (1, p), and the move keeps the true limits."""
    n, m = spec.n_x, spec.n_u
    width = data.width - n - m - data.n_w + 1
    placed, centre = np.zeros((2, 1, data.width, width))
    placed[0, : n + m, 0], centre[0, : n + m, 0] = np.append(state, u), -np.append(spec.x_centre, spec.u_centre)
    placed[0, n + m : n + m + width - 1, 1:] = np.eye(width - 1)
    law = number(placed) + number(centre)
    following, supply = data.next @ law, number(np.diag(np.eye(width)[0] * design.level)[None])
    demand = law.mT @ data.stage @ law + following.mT @ number(design.lyapunov[0][None]) @ following
    if data.outputs is not None:
        entering, leaving = _channel_terms(spec, design, data.outputs @ law, 1, number)
        supply, demand = supply + entering, demand + leaving
    yield Family("first move", supply, demand, False, *at_vertices(spec))
    point = number(placed[:, :, :1])
    for limit in spec.limits:
        signal = number(limit.C[None]) @ (data.on_u if limit.signal == "input" else data.next) @ point
        name, spread = f"{limit.name} at the first move", _through_channels(spec, limit, state, u)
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
