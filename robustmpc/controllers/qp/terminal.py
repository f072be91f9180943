"""Synthesis of terminal costs, local gains and terminal sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import EPS, Array, diagonal_scale, frozen, symmetrised
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Vertex
from lmi.formulations.lyapunov import common_cost
from lmi.precise import Precise, rounded, solve
from lmi.riccati import lyapunov, riccati
from robustmpc.problem import states
from robustmpc.problem.memory import Form
from robustmpc.proofs.modes import fixed_mode, growth, reach
from robustmpc.proofs.reach import Reach, Region
from robustmpc.proofs.sizes import Scale, last_state_box
from robustmpc.proofs.stage import Stage, TerminalSet, working_number
from robustmpc.proofs.terminal import Loop, SetEvidence, decrease, set_conditions
from robustmpc.systems import arguments
from robustmpc.systems.faces import Implier
from robustmpc.systems.invariant import largest_level, maximal_polytope
from robustmpc.systems.sets import Ellipsoid, Polytope

#: Room for rounding P to floats, as shares of its diagonal. The least that passes the check is used.
_ROUNDING_ROOM = (EPS, 4 * EPS, 32 * EPS)
#: That room may raise the cost by this factor at most.
_DEAREST_ROOM = 2.0
#: Weights on every state, in its natural unit, for an ellipsoid whose cost alone would leave it too flat.
_ROUNDER = (1e-9, 1e-6, 1e-3)
_FLATTEST = 1e-11
#: A terminal set is cut, if it has to be, at this many times the distance of the farthest limit.
_FAR = 1e4


class Terminal(NamedTuple):
    """The terminal ingredients of a QP-MPC. Each may be None."""

    cost: Array | None
    set: TerminalSet
    gain: Array | None


def read_terminal(form: Form, cost: Any, region: Any, gain: Any) -> Terminal:
    """Check the ingredients that the user gave. A cost may leave out the controller's memory."""
    n, m = form.system.n_x, form.system.n_u
    if isinstance(cost, str):
        arguments.choice("terminal_cost", cost, ("auto",))
    elif cost is not None and np.shape(np.asarray(cost, object))[-1:] == (n,):
        cost = arguments.weight("terminal_cost", cost, n)
    elif cost is not None:
        cost = form.weight(states.weight(form.plant, "terminal_cost", cost))
    if isinstance(region, Polytope | Ellipsoid):
        if region.n_x != n:
            raise InputError(f"terminal_set must be a set in {n} states{form.listing}, found {region.n_x}")
    elif region is not None:
        arguments.choice("terminal_set", region, ("origin", "auto", "ellipsoid", "free"))
    return Terminal(cost, region, None if gain is None else arguments.matrix("terminal_gain", gain, m, n))


def synthesise(
    vertices: Sequence[Vertex], stage: Stage, asked: Terminal, horizon: int, max_faces: int, deadline: Deadline
) -> Terminal:
    """Resolve "auto" and "ellipsoid"; leave the user's own ingredients as they are."""
    cost, region, gain = asked
    if not isinstance(cost, str) and region not in ("auto", "ellipsoid"):
        return asked
    inputs = usable_inputs(vertices, stage)
    if gain is None and isinstance(cost, np.ndarray) and len(vertices) == 1:
        greedy = best_gain(vertices[0], stage, cost, inputs)
        gain = greedy if growth(*vertices[0][:2], greedy).stable else None
    P, gain = (
        optimal_cost(vertices, stage, inputs, deadline)
        if gain is None
        else (_cost_of(vertices, stage, gain, deadline), gain)
    )
    if region in ("auto", "ellipsoid"):
        F, g, names = stage.closed_limits(vertices, gain)
        for k in np.flatnonzero(g < 0):
            raise InputError(f"terminal_set={region!r} needs the origin inside the limits, but {names[k]} excludes it")
        live = F.any(axis=1)
        if not live.any():
            region = None
        elif region == "auto":
            region = _provable_polytope(Loop(vertices, stage, gain), F[live], g[live], horizon, max_faces, deadline)
        else:
            for k in np.flatnonzero(live & (g == 0)):
                raise InfeasibleError(f"no ellipsoid fits: the origin lies on {names[k]}; try terminal_set='auto'")
            shape = _round_shape(vertices, stage, gain, P, deadline)
            region = Ellipsoid(shape, largest_level(shape, F[live], g[live]))
    return Terminal(frozen(P) if isinstance(cost, str) else cost, region, frozen(gain))


def _provable_polytope(loop: Loop, F: Array, g: Array, horizon: int, max_faces: int, deadline: Deadline) -> Polytope:
    """Return the maximal invariant set. An endless one that holds only up to rounding is cut far out."""
    matrices, stage = list(loop.matrices(np.asarray)), loop.stage
    region = maximal_polytope(matrices, F, g, max_faces, deadline)
    box = Reach(Region.of(region, last_state_box(loop.vertices, stage, horizon, stage.all_limits[1]))).box
    scale = Scale(loop.vertices[0], stage, horizon)
    far = _FAR * (np.abs(scale.distances).max(initial=0) or 1.0) * scale.units[: region.n_x]
    if not (open_ended := (box > far) & region.A.any(axis=0)).any():
        return region
    if None not in [
        c.holds for c in set_conditions(loop, region, set_evidence(loop, Implier(region, deadline)), horizon)
    ]:
        return region
    walls = np.eye(region.n_x)[open_ended]
    return maximal_polytope(
        matrices, np.vstack([F, walls, -walls]), np.append(g, [far[open_ended]] * 2), max_faces, deadline
    )


def set_evidence(loop: Loop, implier: Implier) -> SetEvidence:
    """Return the multipliers that should show a polytope to be invariant and admissible."""
    return SetEvidence(
        *(implier.multipliers(*rows[:3]) for rows in (loop.image_rows(implier.region), loop.limit_rows()))
    )


def local_law(vertex: Vertex, stage: Stage, gain: Array | None, deadline: Deadline) -> tuple[Array, Array]:
    """Return the cost of a gain and that gain: the Riccati one on all inputs, unless one is given."""
    if gain is None:
        return optimal_cost([vertex], stage, np.ones(len(stage.R), bool), deadline)
    return _cost_of([vertex], stage, gain, deadline), gain


def _round_shape(vertices: Sequence[Vertex], stage: Stage, gain: Array, P: Array, deadline: Deadline) -> Array:
    for extra in (0.0, *_ROUNDER):
        shape = _cost_of(vertices, stage, gain, deadline, extra) if extra else P
        if np.linalg.eigvalsh(shape / np.outer(diagonal_scale(shape), diagonal_scale(shape)))[0] > _FLATTEST:
            return shape
    raise SolverError("no invariant ellipsoid can be held in floats in this realisation; try a balanced one")


def usable_inputs(vertices: Sequence[Vertex], stage: Stage) -> Array:
    """Return which inputs a local gain should use.

    A linear law moves an input both ways, so it leaves alone those whose limit passes through the origin, provided
    that the rest can stabilise the system.
    """
    F, g, _ = stage.limits(vertices[0])
    n = len(stage.now)
    free = np.count_nonzero(F[(g == 0) & ~F[:, :n].any(axis=1), n:], axis=0) == 0
    return (
        free
        if free.all() or all(reach(A, B[:, free]).stabilisable for A, B, _ in vertices)
        else np.ones(len(free), bool)
    )


def best_gain(vertex: Vertex, stage: Stage, P: Array, inputs: Array) -> Array:
    """Return the gain on these inputs that minimises the stage cost plus x⁺'Px⁺ at every state at once."""
    n, K = len(P), np.zeros((len(inputs), len(P)))
    if inputs.any():
        number, identity = working_number(n), np.eye(n + len(inputs))
        following, used = number(np.hstack([vertex.A, vertex.B])), identity[n:][inputs]
        total = used @ (stage.weight(vertex, number) + following.T @ P @ following)
        K[inputs] = -rounded(solve(total @ used.T, total @ identity[:, :n]))
    return K


def balanced(vertices: Sequence[Vertex], stage: Stage, inputs: Array) -> tuple[list[Vertex], list[Array], Array, Array]:
    """Return the vertices and stage weights in natural units and on these inputs only, then the units of x and u."""
    n, units = len(stage.now), stage.natural_units(vertices[0])
    kept, x, u = np.append(np.ones(n, bool), inputs), units[:n], units[n:][inputs]
    scaled = [Vertex(A * x / x[:, None], B[:, inputs] * u / x[:, None], Bw) for A, B, Bw in vertices]
    return scaled, [(stage.weight(v) * np.outer(units, units))[np.ix_(kept, kept)] for v in vertices], x, u


def optimal_cost(vertices: Sequence[Vertex], stage: Stage, inputs: Array, deadline: Deadline) -> tuple[Array, Array]:
    """Return the Riccati cost and gain, or for several stages a common LMI cost and gain."""
    K = np.zeros((len(inputs), len(stage.now)))
    if not inputs.any():
        return _cost_of(vertices, stage, K, deadline), K
    for j, (A, B, _) in reversed(list(enumerate(vertices))):
        if (mode := fixed_mode(A, B)).stabilisable is False:
            cause = f"no input moves its mode of modulus {mode.modulus:.6g}"
            if j == len(vertices) - 1:
                raise InfeasibleError(f"the system is not stabilisable: {cause}")
            raise InfeasibleError(f"{_NO_COMMON_COST}: at stage {j}, {cause}; try terminal_set='origin'")
    if len(vertices) > 1:
        scaled, weights, x, u = balanced(vertices, stage, inputs)
        P, gain = _common_cost(scaled, weights, deadline)
        K[inputs] = u[:, None] * gain / x
        return P / np.outer(x, x), K
    K[inputs] = _riccati_gain(vertices[0], stage, inputs)
    if not growth(*vertices[0][:2], K).stable:
        raise SolverError(_NO_RICCATI)
    return _cost_of(vertices, stage, K, deadline), K


_NO_COMMON_COST = "no terminal cost is common to all stages"
_NO_RICCATI = "the Riccati equation has no stabilising solution; give every marginal mode a weight"


def _common_cost(vertices: Sequence[Vertex], weights: Sequence[Array], deadline: Deadline) -> tuple[Array, Array]:
    try:
        return common_cost(vertices, weights, deadline.left)
    except InfeasibleError:
        raise InfeasibleError(f"{_NO_COMMON_COST}; try terminal_set='origin'") from None


def _riccati_gain(vertex: Vertex, stage: Stage, inputs: Array) -> Array:
    """A faint weight on every state makes the doubling find the stabilising solution, seen or not."""
    n, number = len(stage.now), working_number(len(stage.now))
    on_x, on_u = np.eye(n + len(inputs))[:n], np.eye(n + len(inputs))[n:][inputs]
    weight, B = stage.weight(vertex, number), number(vertex.B[:, inputs])
    R, cross = on_u @ weight @ on_u.T, on_u @ weight @ on_x.T
    shift = solve(R, cross)
    Q = on_x @ weight @ on_x.T - cross.T @ shift
    for faint in (0.0, 1e-50, 1e-14) if number is Precise else (0.0, 1e-14):
        try:
            extra = np.diag(faint * stage.natural_units(vertex)[:n] ** -2)
            return rounded(riccati(vertex.A - B @ shift, B, Q + extra, R)[1] - shift)
        except np.linalg.LinAlgError:
            continue
    raise SolverError(_NO_RICCATI)


def _cost_of(vertices: Sequence[Vertex], stage: Stage, K: Array, deadline: Deadline, extra: float = 0.0) -> Array:
    """Return the cost of holding a gain for ever, with `extra` weight on each state in its natural unit."""
    growths, n = [growth(A, B, K) for A, B, _ in vertices], len(stage.now)
    if not all(found.stable for found in growths):
        kind = InfeasibleError if all(found.settled for found in growths) else SolverError
        cause = f"its spectral radius is {max(found.radius for found in growths):.6g}"
        if growths[-1].stable:
            raise kind(f"{_NO_COMMON_COST} under this terminal gain: at one of them, {cause}")
        raise kind(f"the terminal gain does not stabilise the system: {cause}")
    x, law, number = stage.natural_units(vertices[0])[:n], np.vstack([np.eye(n), K]), working_number(n)
    loops: list[Any] = [number(A) + number(B) @ K for A, B, _ in vertices]
    weights = [law.T @ stage.weight(vertex, number) @ law + np.diag(extra / x**2) for vertex in vertices]
    if len(vertices) > 1:
        idle = [Vertex(rounded(loop) * x / x[:, None], np.zeros((n, 1)), np.zeros((n, 0))) for loop in loops]
        P, _ = _common_cost(idle, [block_diag(rounded(weight) * np.outer(x, x), 1.0) for weight in weights], deadline)
        return P / np.outer(x, x)
    exact = lyapunov(loops[0], weights[0])
    loop, sizes = Loop(vertices, stage, K), np.abs(rounded(exact))
    if decrease(loop, P := symmetrised(rounded(exact)), None).holds:
        return P
    # Rounding P disturbs the decrease at this state and at the next one, where a large loop magnifies it.
    motion = np.abs(rounded(loops[0]))
    for room in (np.diag(sizes), np.diag(sizes + motion.T @ sizes @ motion)):
        spread = lyapunov(loops[0], number(np.diag(room)))
        for share in _ROUNDING_ROOM:
            roomier = symmetrised(rounded(exact + spread * share))
            if np.trace(roomier * np.outer(x, x)) > _DEAREST_ROOM * np.trace(P * np.outer(x, x)):
                break
            if decrease(loop, roomier, None).holds:
                return roomier
    return P
