"""Synthesis of terminal costs, local gains and terminal sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from lmi.arrays import Array, symmetrised
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Vertex
from lmi.formulations.lyapunov import common_cost
from robustmpc.controllers.qp.horizon import TerminalSet, natural_units
from robustmpc.controllers.qp.stage import Stage
from robustmpc.proofs.modes import CIRCLE_TOLERANCE, spectral_radius, worst_fixed_mode
from robustmpc.systems.invariant import largest_level, maximal_polytope
from robustmpc.systems.sets import Ellipsoid


class Terminal(NamedTuple):
    """The terminal ingredients of a QP-MPC. Each may be None."""

    cost: Array | None
    set: TerminalSet
    gain: Array | None


def synthesise(
    vertices: Sequence[Vertex], stage: Stage, cost: Any, region: TerminalSet, gain: Array | None
) -> Terminal:
    """Resolve "auto" and "ellipsoid"; leave the user's own ingredients as they are."""
    if not isinstance(cost, str) and region not in ("auto", "ellipsoid"):
        return Terminal(cost, region, gain)
    inputs = usable_inputs(vertices, stage)
    if gain is None and isinstance(cost, np.ndarray):
        greedy = best_gain(vertices[-1], stage.weight(vertices[-1]), cost, inputs)
        gain = greedy if len(vertices) == 1 and spectral_radius(vertices[0].A + vertices[0].B @ greedy) < 1 else None
    P, gain = optimal_cost(vertices, stage, inputs) if gain is None else (_cost_of(vertices, stage, gain), gain)
    if region in ("auto", "ellipsoid"):
        F, g, names = stage.closed_limits(vertices, gain)
        for k in np.flatnonzero(g < 0):
            raise InputError(f"terminal_set={region!r} needs the origin inside the limits, but {names[k]} excludes it")
        live = F.any(axis=1)
        if not live.any():
            region = None
        elif region == "auto":
            region = maximal_polytope([A + B @ gain for A, B, _ in vertices], F[live], g[live])
        else:
            for k in np.flatnonzero(live & (g == 0)):
                raise InfeasibleError(f"no ellipsoid fits: the origin lies on {names[k]}; try terminal_set='auto'")
            shape = P if np.linalg.eigvalsh(P)[0] > 1e-12 * np.abs(P).max() else _cost_of(vertices, stage, gain, P)
            region = Ellipsoid(shape, largest_level(shape, F[live], g[live]))
    return Terminal(P if isinstance(cost, str) else cost, region, gain)


def usable_inputs(vertices: Sequence[Vertex], stage: Stage) -> Array:
    """Return which inputs a local gain should use.

    A linear law moves an input both ways, so it leaves alone those whose limit passes through the origin, provided
    that the rest can stabilise the system.
    """
    F, g, _ = stage.limits(vertices[0])
    n = len(stage.now)
    free = np.count_nonzero(F[(g == 0) & ~F[:, :n].any(axis=1), n:], axis=0) == 0
    enough = all(worst_fixed_mode(A, B[:, free])[0] < 1 - CIRCLE_TOLERANCE for A, B, _ in vertices)
    return free if enough else np.ones(len(free), bool)


def best_gain(vertex: Vertex, weight: Array, P: Array, inputs: Array) -> Array:
    """Return the gain on these inputs that minimises the stage cost plus x⁺'Px⁺ at every state at once."""
    n, following = len(P), np.hstack([vertex.A, vertex.B])
    total, used = weight + following.T @ P @ following, n + np.flatnonzero(inputs)
    K = np.zeros((len(inputs), n))
    K[inputs] = -np.linalg.solve(total[np.ix_(used, used)], total[used, :n])
    return K


def closed_cost(vertex: Vertex, weight: Array, P: Array, K: Array) -> Array:
    """Return the stage cost plus x⁺'Px⁺ under u = K·x, as a matrix."""
    law, loop = np.vstack([np.eye(len(P)), K]), vertex.A + vertex.B @ K
    return symmetrised(law.T @ weight @ law + loop.T @ P @ loop)


def balanced(vertices: Sequence[Vertex], stage: Stage, inputs: Array) -> tuple[list[Vertex], list[Array], Array, Array]:
    """Return the vertices and stage weights in natural units and on these inputs only, then the units of x and u."""
    n, units = len(stage.now), natural_units(vertices[0], stage)
    kept, x, u = np.append(np.ones(n, bool), inputs), units[:n], units[n:][inputs]
    scaled = [Vertex(A * x / x[:, None], B[:, inputs] * u / x[:, None], Bw) for A, B, Bw in vertices]
    return scaled, [(stage.weight(v) * np.outer(units, units))[np.ix_(kept, kept)] for v in vertices], x, u


def optimal_cost(vertices: Sequence[Vertex], stage: Stage, inputs: Array) -> tuple[Array, Array]:
    """Return the Riccati cost and gain, or for several stages a common LMI cost and gain."""
    n, K = len(stage.now), np.zeros((len(inputs), len(stage.now)))
    if not inputs.any():
        return _cost_of(vertices, stage, K), K
    for A, B, _ in vertices:
        if (modulus := worst_fixed_mode(A, B)[0]) > 1 - CIRCLE_TOLERANCE:
            raise InfeasibleError(f"the system is not stabilisable: no input moves its mode of modulus {modulus:.6g}")
    scaled, weights, x, u = balanced(vertices, stage, inputs)
    if len(vertices) > 1:
        P, gain = common_cost(scaled, weights)
        K[inputs] = u[:, None] * gain / x
        return P / np.outer(x, x), K
    (A, B, _), weight = scaled[0], weights[0]
    try:
        P = solve_discrete_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:]) / np.outer(x, x)
    except (np.linalg.LinAlgError, ValueError):
        raise SolverError(
            "the Riccati equation has no stabilising solution; give every marginal mode a weight"
        ) from None
    K = best_gain(vertices[0], stage.weight(vertices[0]), P, inputs)
    return _cost_of(vertices, stage, K), K  # one Newton step, which makes the decrease hold to rounding


def _cost_of(vertices: Sequence[Vertex], stage: Stage, K: Array, singular: Array | None = None) -> Array:
    """Return the cost of holding a gain for ever. Given that cost as `singular`, return a definite relative of it."""
    loops, n = [A + B @ K for A, B, _ in vertices], len(stage.now)
    if (radius := max(map(spectral_radius, loops))) > 1 - CIRCLE_TOLERANCE:
        raise InfeasibleError(f"the terminal gain does not stabilise the system: its spectral radius is {radius:.6g}")
    x = natural_units(vertices[0], stage)[:n]
    stages = [closed_cost(v, stage.weight(v), np.zeros((n, n)), K) * np.outer(x, x) for v in vertices]
    if singular is not None:
        stages = [weight + 1e-3 * np.eye(n) for weight in stages]
    loops = [loop * x / x[:, None] for loop in loops]
    if len(loops) == 1:
        return symmetrised(solve_discrete_lyapunov(loops[0].T, stages[0])) / np.outer(x, x)
    idle = [Vertex(loop, np.zeros((n, 1)), np.zeros((n, 0))) for loop in loops]
    P, _ = common_cost(idle, [block_diag(weight, 1.0) for weight in stages])
    return P / np.outer(x, x)
