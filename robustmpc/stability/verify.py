"""Is this controller proved stable? If not, which condition fails, where, and what would mend it?"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lmi.arrays import Array, diagonal_scale, root
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.qp.terminal import best_gain, closed_cost
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.proofs.modes import CIRCLE_TOLERANCE, spectral_radius, worst_fixed_mode
from robustmpc.proofs.report import Condition, Report
from robustmpc.stability.robust_conditions import robust_report
from robustmpc.stability.terminal_conditions import terminal_conditions
from robustmpc.systems import arguments
from robustmpc.systems.sets import Polytope

#: The search for the smallest feasible horizon ends here.
LONGEST_HORIZON = 128
_RUN_TOLERANCE = 1e-6


def verify_stability(controller: QPMPC | RobustMPC, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
    """Check the sufficient conditions for a controller's closed-loop stability.

    Parameters
    ----------
    controller : QPMPC or RobustMPC
    x0 : array_like, optional
        The initial state. Without it, "proved" speaks of every state at which the problem is feasible.
    steps : int
        The length of the undisturbed run from x0 that is given as evidence, for a QP-MPC.
    exact : bool
        Check a robust MPC's certificate in rational arithmetic.

    Returns
    -------
    Report

    Examples
    --------
    >>> import robustmpc as rm
    >>> qp = rm.QPMPC(rm.LinearSystem(1.2, 1), 1, 1, horizon=2, u_bounds=(-1, 1), terminal_set="origin")
    >>> report = rm.verify_stability(qp, [2.0])
    >>> report.verdict, report.facts["smallest_horizon"]
    ('violated', 3)
    """
    if not isinstance(controller, QPMPC | RobustMPC):
        raise InputError(f"controller must be a QPMPC or a RobustMPC, found {type(controller).__name__}")
    x = None if x0 is None else arguments.vector("x0", x0, controller.system.n_x)
    if isinstance(controller, RobustMPC):
        return robust_report(controller, x, exact)
    if exact:
        raise InputError("exact applies to robust MPC and its certificates, not to a QP-MPC")
    qp, steps, facts = controller, arguments.count("steps", steps, 0), dict[str, Any]()
    modulus, direction = worst_fixed_mode(*qp.system.vertices[-1][:2])
    movable = modulus < 1 - CIRCLE_TOLERANCE
    detail = "" if movable else f"no input moves the mode of modulus {modulus:.6g}"
    conditions = [_weights(qp), Condition("stabilisable", movable, 1 - modulus, None if movable else direction, detail)]
    conditions.append(_origin(qp))
    if len(qp.system.vertices) > 1 and not getattr(qp.system, "preview", True):
        detail = "the prediction holds each stage over the horizon while the system changes, so no proof carries over"
        conditions.append(Condition("prediction is exact", None, detail=detail))
    try:
        _ = qp.terminal
    except (SolverError, InfeasibleError, InputError) as error:
        outcome = None if isinstance(error, SolverError) else False
        return Report(
            (*conditions, Condition("terminal ingredients", outcome, detail=str(error))), modulus > 1 + CIRCLE_TOLERANCE
        )
    try:
        conditions += _terminal(qp, facts)
    except SolverError as error:
        conditions.append(Condition("terminal ingredients", None, detail=str(error)))
    if x is not None:
        hard = qp._variant(soft=False)
        conditions.append(_feasibility(hard, x, facts))
        if conditions[-1].holds and steps:
            conditions.append(_run(hard, x, steps, facts))
    unstable = max(modulus, facts.get("spectral_radius", 0.0)) > 1 + CIRCLE_TOLERANCE
    return Report(tuple(conditions), unstable, facts)


def _weights(qp: QPMPC) -> Condition:
    stage, A = qp._stage, qp.system.vertices[-1].A
    Q = stage.now + stage.ahead
    smallest = float(np.linalg.eigvalsh(Q / np.outer(diagonal_scale(Q), diagonal_scale(Q)))[0])
    if smallest > 1e-12:
        return Condition("weights", True, float(np.linalg.eigvalsh(Q)[0]), detail="Q and R are definite")
    seen = [root(Q), root(stage.difference) @ (A - np.eye(len(A)))][: 2 if qp._first_difference else 1]
    modulus, direction = worst_fixed_mode(A.T, np.vstack(seen).T)
    if modulus < 1 - CIRCLE_TOLERANCE:
        return Condition("weights", True, 1 - modulus, detail="Q is semidefinite and detectable, and R is definite")
    detail = f"the cost does not see the mode of modulus {modulus:.6g}; give this state a weight"
    return Condition("weights", False, 1 - modulus, direction, detail)


def _origin(qp: QPMPC) -> Condition:
    name, (_, room, names) = "origin inside the limits", qp._stage.limits(qp.system.vertices[0])
    if not len(room):
        return Condition(name, True, detail="there are no limits")
    margin, nearest = float(room.min()) + 0.0, names[room.argmin()]
    if margin < 0:
        return Condition(name, False, margin, np.zeros(qp.system.n_x), f"{nearest} excludes x = 0, u = 0; widen it")
    return Condition(name, True, margin, detail="" if margin else f"the origin lies on {nearest}")


def _terminal(qp: QPMPC, facts: dict[str, Any]) -> Iterator[Condition]:
    (cost, region, gain), vertices, n = qp.terminal, qp.system.vertices, qp.system.n_x
    if isinstance(region, str):
        detail = "the plan ends at 0, so appending u = 0 to it keeps it feasible and lowers V by a stage cost"
        yield Condition("terminal equality", True, detail=detail)
        return
    law = _unconstrained_law(qp, facts)
    if cost is None and region is None:
        yield law
        if law.holds is not False and len(qp._stage.limits(vertices[0])[1]):
            detail = (
                "there are none, so nothing is proved where limits bind; "
                "try terminal_set='origin', or 'auto' with terminal_cost='auto'"
            )
            yield Condition("terminal ingredients", None, detail=detail)
        return
    P, own_gain = np.zeros((n, n)) if cost is None else cost, qp._asked[2] is not None
    found, facts["terminal_gain"] = terminal_conditions(vertices, qp._stage, P, region, gain, only=own_gain)
    yield from found
    yield replace(law, required=False)


def _unconstrained_law(qp: QPMPC, facts: dict[str, Any]) -> Condition:
    """Near the origin no limit binds, and the controller is the linear law of the finite-horizon Riccati recursion."""
    name, (cost, region, _), vertex, stage = "unconstrained law stable", qp.terminal, qp.system.vertices[0], qp._stage
    if len(qp.system.vertices) > 1:
        return Condition(name, None, detail="the system varies in time, so one spectral radius shows nothing")
    P = np.zeros_like(vertex.A) if cost is None else cost
    for k in reversed(range(qp.horizon)):
        weight = stage.weight(vertex, difference=k > 0 or qp._first_difference)
        K = best_gain(vertex, weight, P, np.ones(qp.system.n_u, bool))
        P = closed_cost(vertex, weight, P, K)
    loop = vertex.A + vertex.B @ K
    radius = spectral_radius(loop)
    if (stage.limits(vertex)[1] <= 0).any() or (isinstance(region, Polytope) and (region.b <= 0).any()):
        detail = (
            f"its spectral radius is {radius:.4g}, but a limit binds at the origin itself, so it is not the local law"
        )
        return Condition(name, None, 1 - radius, detail=detail)
    facts["spectral_radius"] = radius
    if radius < 1 - CIRCLE_TOLERANCE:
        return Condition(name, True, 1 - radius, detail=f"spectral radius {radius:.4g}: stable wherever no limit binds")
    values, vectors = np.linalg.eig(loop)
    detail = f"spectral radius {radius:.4g}; try a longer horizon or terminal_cost='auto'"
    return Condition(name, False, 1 - radius, vectors[:, np.abs(values).argmax()].real, detail)


def _feasibility(qp: QPMPC, x: Array, facts: dict[str, Any]) -> Condition:
    name, reason = "feasible at x0", None
    try:
        qp.solve(x)
    except SolverError as error:
        return Condition(name, None, detail=str(error))
    except InfeasibleError as error:
        reason = str(error).removesuffix("; try a longer horizon")
    if qp.terminal.set is None:
        return Condition(name, reason is None, None, None if reason is None else x, reason or "")
    smallest = facts["smallest_horizon"] = _smallest_horizon(qp, x, reason is None)
    margin = None if smallest is None else float(qp.horizon - smallest)
    horizons = (
        "no longer horizon was found feasible" if smallest is None else f"the smallest feasible horizon is {smallest}"
    )
    if reason is None:
        return Condition(name, True, margin, detail=horizons)
    return Condition(name, False, margin, x, f"{horizons}; at {qp.horizon}, {reason}")


def _smallest_horizon(qp: QPMPC, x: Array, feasible: bool) -> int | None:
    """Double the horizon until one is feasible, then try each below it: only an invariant set allows bisection."""

    def works(horizon: int) -> bool:
        try:
            qp._variant(horizon=horizon).solve(x)
        except (InfeasibleError, SolverError):
            return False
        return True

    longer = (2**k for k in range(LONGEST_HORIZON.bit_length()) if 2**k > qp.horizon)
    enough = qp.horizon if feasible else next(filter(works, longer), None)
    return next(filter(works, range(1, enough or qp.horizon)), enough)


def _run(qp: QPMPC, x: Array, steps: int, facts: dict[str, Any]) -> Condition:
    """V(k+1) - V(k) ≤ -stage cost along the undisturbed loop: (31) of Li et al. (2017). Evidence, never proof."""
    name, values, states, spent = "decrease along a run", facts.setdefault("values", []), [], []
    for k in range(steps + 1):
        try:
            plan = qp.solve(x, time=k)
        except (InfeasibleError, SolverError) as error:
            outcome = None if isinstance(error, SolverError) else False
            return Condition(name, outcome, None, x, f"at step {k}, {error}", required=False)
        vertex, both = qp.system.vertices[qp._window(k)[0]], np.append(x, plan.u)
        values.append(plan.cost)
        states.append(x)
        spent.append(both @ qp._stage.weight(vertex, difference=qp._first_difference) @ both)
        x = vertex.A @ x + vertex.B @ plan.u
        if k and (plan.cost <= 1e-12 * values[0] or np.abs(x).max() > 1e50):
            break
    slack = -np.diff(values) - spent[:-1]
    worst, holds = int(slack.argmin()), bool(slack.min() >= -_RUN_TOLERANCE * values[0])
    detail = (
        f"V = {', '.join(f'{value:.3f}' for value in values[:4])}, ...; evidence from {len(slack)} steps, not a proof"
    )
    return Condition(name, holds, float(slack[worst]), None if holds else states[worst], detail, required=False)
