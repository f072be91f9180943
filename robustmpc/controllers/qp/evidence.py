"""The search for a local gain, and for multipliers, under which terminal ingredients pass their checks."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, SolverError
from lmi.formulations.data import Vertex
from lmi.formulations.lyapunov import local_gain
from robustmpc.controllers.qp.terminal import Terminal, balanced, best_gain, optimal_cost, set_evidence, usable_inputs
from robustmpc.proofs.stage import Stage
from robustmpc.proofs.terminal import Loop, Region, SetEvidence, decrease, set_conditions
from robustmpc.systems.faces import Implier
from robustmpc.systems.sets import Ellipsoid, Polytope


def terminal_evidence(
    vertices: Sequence[Vertex], stage: Stage, terminal: Terminal, only: bool, horizon: int, deadline: Deadline
) -> tuple[Array | None, SetEvidence | None]:
    """Return the best gain tried, and its multipliers. With `only`, no gain but the terminal one is tried."""
    (cost, region, gain), n = terminal, len(stage.now)
    if (
        isinstance(region, str)
        or (cost is None and region is None)
        or (isinstance(region, Polytope) and (region.b < 0).any())
    ):
        return None, None
    P, implier = (
        np.zeros((n, n)) if cost is None else cost,
        Implier(region, deadline) if isinstance(region, Polytope) else None,
    )
    tried = []
    for K in _gains(vertices, stage, P, region, gain, only, deadline):
        loop, evidence = Loop(vertices, stage, K), None
        if implier is not None:
            evidence = set_evidence(loop, implier)
        outcomes = [
            condition.holds
            for condition in (decrease(loop, P, region), *set_conditions(loop, region, evidence, horizon))
        ]
        # A gain under which nothing is refuted keeps the question open, so it comes before one that fails.
        tried.append(((False in outcomes, not outcomes[0], 3 - outcomes.count(True)), K, evidence))
        if all(outcomes):
            break
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _gains(
    vertices: Sequence[Vertex],
    stage: Stage,
    P: Array,
    region: Region,
    gain: Array | None,
    only: bool,
    deadline: Deadline,
) -> Iterator[Array]:
    if gain is not None:
        yield gain
    if only:
        return
    usable = usable_inputs(vertices, stage)
    for inputs in [usable] if usable.all() else [usable, np.ones(len(usable), bool)]:
        yield best_gain(vertices[-1], stage, P, inputs)
    K = np.zeros((len(usable), len(P)))
    yield K.copy()
    with suppress(InfeasibleError, SolverError):
        yield optimal_cost(vertices, stage, usable, deadline)[1]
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
            K[usable] = u[:, None] * local_gain(scaled, weights, P * np.outer(x, x), shape, rows, deadline.left) / x
            yield K
