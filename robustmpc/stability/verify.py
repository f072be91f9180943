"""Is this controller proved stable? If not, which condition fails, where, and what would mend it?"""

from bisect import bisect_left
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.controllers.qp.controller import MAX_HORIZON, MAX_UNKNOWNS, QPMPC
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.proofs.qp_certificate import premises
from robustmpc.proofs.report import Condition, Report
from robustmpc.stability.robust_conditions import robust_report
from robustmpc.systems import arguments

#: The search for the smallest feasible horizon ends here, or at four times the controller's own if that is more.
LONGEST_HORIZON = 128
_RUN_TOLERANCE = 1e-6


def verify_stability(
    controller: QPMPC | RobustMPC | TubeMPC, x0: Any = None, *, steps: int = 20, exact: bool = False
) -> Report:
    """Check the sufficient conditions for a controller's closed-loop stability.

    Parameters
    ----------
    controller : QPMPC, RobustMPC or TubeMPC
    x0 : array_like, optional
        The initial state. Without it, "proved" speaks of every state at which the problem is feasible.
    steps : int
        The length of the undisturbed run from x0 that is given as evidence, for a QP-MPC.
    exact : bool
        Check a robust MPC's certificate in rational arithmetic throughout.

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
    if not isinstance(controller, QPMPC | RobustMPC | TubeMPC):
        raise InputError(f"controller must be a QPMPC, a RobustMPC or a TubeMPC, found {type(controller).__name__}")
    if isinstance(controller, RobustMPC):
        x = None if x0 is None else controller._form.state(x0, controller._rest, name="x0")
        return robust_report(controller, x, exact)
    x = None if x0 is None else controller._posing.form.state(x0, controller._posing.rest, name="x0")
    with one_thread():
        if isinstance(controller, QPMPC) and controller._aim is None:
            return _qp_report(controller, x, arguments.count("steps", steps, 0))
        return _tube_report(controller, x)


def _tube_report(mpc: QPMPC | TubeMPC, x: Array | None) -> Report:
    try:
        planner = mpc._tracker if isinstance(mpc, QPMPC) else mpc._planner(mpc._aim is not None)
    except (SolverError, InfeasibleError) as error:
        return Report((Condition("terminal ingredients", _outcome(error), detail=str(error)),))
    try:
        return (planner.proof if x is None else planner.solve(x, mpc._aim, Deadline(mpc._seconds)).prove()).check()
    except (SolverError, InfeasibleError) as error:
        report, feasible = planner.proof.check(), Condition("feasible at x0", _outcome(error), None, x, str(error))
        return Report((*report.conditions, feasible), report.unstable, report.facts)


def _outcome(error: Exception) -> bool | None:
    return None if isinstance(error, SolverError) else False


def _qp_report(qp: QPMPC, x: Array | None, steps: int) -> Report:
    try:
        report = qp._proof.check()
    except (SolverError, InfeasibleError, InputError) as error:
        found, unstable = premises(qp._vertices, qp._stage, qp._first_difference, qp._preview)
        return Report((*found, Condition("terminal ingredients", _outcome(error), detail=str(error))), unstable)
    if x is None:
        return report
    hard, facts = qp._variant(soft=False), dict(report.facts)
    proved = {condition.name for condition in report.conditions if condition.holds}
    # Where the terminal set is invariant, a plan can always be made longer.
    nested = len(qp._vertices) == 1 and "origin inside the limits" in proved
    nested &= "terminal equality" in proved or {"terminal set invariant", "terminal set admissible"} <= proved
    feasible, inputs = _feasibility(hard, x, nested, facts)
    conditions = [*report.conditions, feasible, *([_run(hard, x, steps, facts)] if feasible.holds and steps else [])]
    return Report(tuple(conditions), report.unstable, facts, None if inputs is None else qp._certificate(x, inputs))


def _feasibility(qp: QPMPC, x: Array, nested: bool, facts: dict[str, Any]) -> tuple[Condition, Array | None]:
    name, reason, inputs = "feasible at x0", "", None
    try:
        inputs = qp._regulate(x)[0].inputs
    except SolverError as error:
        return Condition(name, None, detail=str(error)), None
    except InfeasibleError as error:
        reason = str(error).removesuffix("; try a longer horizon")
    if qp.terminal.set is None:
        return Condition(name, not reason, None, x if reason else None, reason), inputs
    smallest = facts["smallest_horizon"] = _smallest_horizon(qp, x, not reason, nested)
    margin = None if smallest is None else float(qp.horizon - smallest)
    horizons = (
        "no longer horizon was found feasible" if smallest is None else f"the smallest feasible horizon is {smallest}"
    )
    if not reason:
        return Condition(name, True, margin, detail=horizons), inputs
    return Condition(name, False, margin, x, f"{horizons}; at {qp.horizon}, {reason}"), None


def _smallest_horizon(qp: QPMPC, x: Array, feasible: bool, nested: bool) -> int | None:
    """Double the horizon until one is feasible. Then bisect if the feasible horizons are `nested`, or try each."""

    def works(horizon: int) -> bool:
        try:
            qp._variant(horizon=horizon)._regulate(x)
        except (InfeasibleError, SolverError):
            return False
        return True

    longest = min(max(LONGEST_HORIZON, 4 * qp.horizon), MAX_HORIZON, MAX_UNKNOWNS // (qp.system.n_x + qp.system.n_u))
    longer = sorted({min(2**k, longest) for k in range(longest.bit_length() + 1) if 2**k > qp.horizon})
    enough = qp.horizon if feasible else next(filter(works, longer), None)
    if not nested:
        return next(filter(works, range(1, enough or qp.horizon)), enough)
    return enough and bisect_left(range(enough), True, 1 if feasible else qp.horizon + 1, key=works)


def _run(qp: QPMPC, x: Array, steps: int, facts: dict[str, Any]) -> Condition:
    """V(k+1) - V(k) ≤ -stage cost along the undisturbed loop: (31) of Li et al. (2017). Evidence, never proof."""
    name, values, states, spent = "decrease along a run", facts.setdefault("values", []), [], []
    for k in range(steps + 1):
        try:
            plan, _ = qp._regulate(x, k)
        except (InfeasibleError, SolverError) as error:
            return Condition(name, _outcome(error), None, x, f"at step {k}, {error}", required=False)
        vertex, both = qp._vertices[qp._window(k)[0]], np.append(x, plan.inputs[0])
        values.append(plan.cost)
        states.append(x)
        spent.append(both @ qp._stage.weight(vertex, difference=qp._first_difference) @ both)
        x = vertex.A @ x + vertex.B @ plan.inputs[0]
        if k and (plan.cost <= 1e-12 * values[0] or np.abs(x).max() > 1e50):
            break
    slack = -np.diff(values) - spent[:-1]
    worst, holds = int(slack.argmin()), bool(slack.min() >= -_RUN_TOLERANCE * values[0])
    detail = (
        f"V = {', '.join(f'{value:.3f}' for value in values[:4])}, ...; evidence from {len(slack)} steps, not a proof"
    )
    return Condition(name, holds, float(slack[worst]), None if holds else states[worst], detail, required=False)
