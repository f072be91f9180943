"""The conditions of Mayne et al. (2000) on a terminal cost and set, under a local gain."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import eigh

from lmi.arrays import Array, diagonal_scale
from lmi.errors import InfeasibleError, SolverError
from lmi.formulations.data import Vertex
from lmi.formulations.lyapunov import local_gain
from robustmpc.controllers.qp.stage import Stage
from robustmpc.controllers.qp.terminal import balanced, best_gain, closed_cost, optimal_cost, usable_inputs
from robustmpc.proofs.report import Condition
from robustmpc.systems.invariant import TOLERANCE, headroom
from robustmpc.systems.sets import Ellipsoid, Polytope

Region = Polytope | Ellipsoid | None


def terminal_conditions(
    vertices: Sequence[Vertex], stage: Stage, P: Array, region: Region, gain: Array | None, *, only: bool
) -> tuple[list[Condition], Array | None]:
    """Return the conditions under the best gain tried, and that gain. With `only`, no gain but `gain` is tried."""
    if isinstance(region, Polytope) and (region.b < 0).any():
        detail = "move its faces so that every entry of b is at least 0"
        return [
            Condition("terminal set holds the origin", False, float(region.b.min()), np.zeros(len(P)), detail)
        ], None
    best: tuple[tuple[bool, int], list[Condition], Array] | None = None
    for K in _gains(vertices, stage, P, region, gain, only):
        found = [
            _decrease(vertices, stage, P, region, K),
            _invariance(vertices, region, K),
            _admissibility(vertices, stage, region, K),
        ]
        score = (not found[0].holds, sum(not condition.holds for condition in found))
        if best is None or score < best[0]:
            best = (score, found, K)
        if not score[1]:
            break
    assert best is not None
    return best[1], best[2]


def _gains(
    vertices: Sequence[Vertex], stage: Stage, P: Array, region: Region, gain: Array | None, only: bool
) -> Iterator[Array]:
    if gain is not None:
        yield gain
    if only:
        return
    usable = usable_inputs(vertices, stage)
    for inputs in [usable] if usable.all() else [usable, np.ones(len(usable), bool)]:
        yield best_gain(vertices[-1], stage.weight(vertices[-1]), P, inputs)
    K = np.zeros((len(usable), len(P)))
    yield K.copy()
    with suppress(InfeasibleError, SolverError):
        yield optimal_cost(vertices, stage, usable)[1]
    if usable.any() and (len(vertices) > 1 or isinstance(region, Ellipsoid)):
        scaled, weights, x, u = balanced(vertices, stage, usable)
        shape, rows = None, []
        if isinstance(region, Ellipsoid):
            shape = region.P * np.outer(x, x) / region.level
            size, kept = np.abs(shape).max() ** -0.5, np.append(np.ones(len(P), bool), usable)
            shape = shape * size**2
            for F, g, _ in map(stage.limits, vertices):
                rows += list(F[g > 0][:, kept] * np.append(x, u) * size / g[g > 0, None])
        with suppress(InfeasibleError, SolverError):
            K[usable] = u[:, None] * local_gain(scaled, weights, P * np.outer(x, x), shape, rows) / x
            yield K


def _decrease(vertices: Sequence[Vertex], stage: Stage, P: Array, region: Region, K: Array) -> Condition:
    """x⁺'Px⁺ - x'Px + stage cost ≤ 0, where the stage cost includes the difference term."""
    found = []
    for vertex in vertices:
        needed = closed_cost(vertex, stage.weight(vertex), P, K)
        scale = diagonal_scale(P + needed)
        values, vectors = np.linalg.eigh((P - needed) / np.outer(scale, scale))
        found.append((float(values[0]), vectors[:, 0] / scale))
    margin, worst = min(found, key=lambda pair: pair[0])
    if margin >= -TOLERANCE:
        return Condition("Lyapunov decrease", True, margin)
    detail = "the terminal cost does not fall by the stage cost; terminal_cost='auto' gives one that does"
    return Condition("Lyapunov decrease", False, margin, _inside(region, worst), detail)


def _inside(region: Region, direction: Array) -> Array:
    """Return a multiple of the direction inside the region, if it holds one."""
    if isinstance(region, Ellipsoid):
        return direction * np.sqrt(region.level / (direction @ region.P @ direction)) / 2
    for x in (direction, -direction):
        if region is not None and (reach := region.A @ x).max() > 0:
            x = x * (region.b[reach > 0] / reach[reach > 0]).min() / 2
        if x.any():
            return x
    return direction


def _invariance(vertices: Sequence[Vertex], region: Region, K: Array) -> Condition:
    name, loops = "terminal set invariant", [A + B @ K for A, B, _ in vertices]
    if region is None:
        return Condition(name, True, detail="there is no terminal set, so it is the whole space")
    if isinstance(region, Polytope):
        found = [
            headroom(region, row @ loop, room) for loop in loops for row, room in zip(region.A, region.b, strict=True)
        ]
    else:
        spectra = [eigh(loop.T @ region.P @ loop, region.P) for loop in loops]
        found = [(1 - float(values[-1]), vectors[:, -1] * np.sqrt(region.level)) for values, vectors in spectra]
    margin, worst = min(found, key=lambda pair: pair[0])
    if margin >= -TOLERANCE:
        return Condition(name, True, margin)
    return Condition(
        name, False, margin, worst, "the local gain takes this state out of the set; try terminal_set='auto'"
    )


def _admissibility(vertices: Sequence[Vertex], stage: Stage, region: Region, K: Array) -> Condition:
    name, (F, g, names) = "terminal set admissible", stage.closed_limits(vertices, K)
    found = [(*headroom(region, row, room), limit) for row, room, limit in zip(F, g, names, strict=True)]
    if not found:
        return Condition(name, True, detail="there are no limits")
    margin, worst, limit = min(found, key=lambda triple: triple[0])
    if margin >= -TOLERANCE:
        return Condition(name, True, margin)
    advice = "add a terminal set, such as" if region is None else "shrink the set, or try"
    return Condition(name, False, margin, worst, f"the local gain breaks {limit} here; {advice} terminal_set='auto'")
