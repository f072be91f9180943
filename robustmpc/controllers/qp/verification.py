"""Is a QP-MPC proved stable? If not, which condition fails, where, and what would mend it?"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.controllers.qp.controller import MAX_HORIZON, MAX_UNKNOWNS, QPMPC
from robustmpc.controllers.qp.planner import Planner
from robustmpc.controllers.qp.regulator import Regulator
from robustmpc.problem.definition import Problem
from robustmpc.proofs.qp_certificate import premises, unconstrained_law
from robustmpc.proofs.report import Condition, Report, outcome_of
from robustmpc.systems import arguments

#: The search for the smallest feasible horizon ends here, or at four times the controller's own if that is more.
LONGEST_HORIZON = 128
_RUN_TOLERANCE = 1e-6


def qp_report(qp: QPMPC, x0: Any, steps: int) -> Report:
    x = qp.problem.initial_state(x0)
    with one_thread():
        if qp.free_end:
            report = _free_report(qp, x)
        elif qp.problem.set_point is None:
            report = _regulator_report(qp.regulator, x, arguments.count("steps", steps, 0))
        else:
            report = _tracking_report(qp, x)
    conditions = report.conditions
    if qp.problem.measured is not None:
        detail = "the other conditions are for a known state; TubeMPC with `output` proves the limits from measurements"
        conditions += (Condition("stable under the estimate's error", None, detail=detail),)
    return replace(report, conditions=(*conditions, *of_the_steady_error(qp.problem)))


def of_the_steady_error(problem: Problem) -> Iterator[Condition]:
    if problem.offset_free:
        detail = "it holds if the loop comes to rest with no limit active, which is not proved under a load"
        yield Condition("no steady error", None, detail=detail, required=False)


def _tracking_report(qp: QPMPC, x: Array | None) -> Report:
    try:
        planner = qp.tracker.planner()
    except (SolverError, InfeasibleError) as error:
        return Report((Condition("terminal ingredients", outcome_of(error), detail=str(error)),))
    return planner_report(planner, x)


def planner_report(planner: Planner, x: Array | None) -> Report:
    posing, proof, notes = planner.posing, planner.proof, []
    if planner.fallback:
        notes.append(Condition("default terminal set", None, detail=planner.fallback, required=False))
    try:
        if x is not None:
            proof = planner.solve(posing.form.state(x, posing.rest), posing.problem.aim(planner.tube.horizon)).prove()
        report = proof.check()
    except (SolverError, InfeasibleError) as error:
        report = replace(planner.proof.check(), certificate=None)
        notes.insert(0, Condition("feasible at x0", outcome_of(error), None, x, str(error)))
    return replace(report, conditions=(*report.conditions, *notes))


def _free_report(qp: QPMPC, x: Array | None) -> Report:
    """With no terminal set, all that can be proved is the linear law, which holds wherever no limit binds."""
    own, facts, tracks = qp.regulator, dict[str, Any](), qp.problem.set_point is not None
    (weights, stabilisable, *others), unstable = premises(own.vertices, own.stage, own.first_difference, own.preview)
    conditions = [replace(weights, required=False), stabilisable, *([] if tracks else others)]
    try:
        conditions.append(unconstrained_law(own.window(), len(own.vertices) > 1, facts, at_origin=not tracks))
    except (SolverError, InfeasibleError) as error:
        conditions.append(Condition("terminal ingredients", outcome_of(error), detail=str(error)))
    if len(own.stage.all_limits[1]):
        detail = (
            "with no terminal set, it is not proved that the next step is feasible, or that the loop converges; "
            "terminal_set='auto' and terminal_cost='auto', with no control_horizon, prove both"
        )
        conditions.append(Condition("stable where limits bind", None, detail=detail))
    if x is not None:
        try:
            conditions.append(Condition("feasible at x0", not qp.solve(x).violations))
        except (SolverError, InfeasibleError) as error:
            conditions.append(Condition("feasible at x0", outcome_of(error), None, x, str(error)))
    return Report(tuple(conditions), facts.pop("unstable", False) or unstable, facts)


def _regulator_report(qp: Regulator, x: Array | None, steps: int) -> Report:
    try:
        report = qp.proof.check()
    except (SolverError, InfeasibleError, InputError) as error:
        found, unstable = premises(qp.vertices, qp.stage, qp.first_difference, qp.preview)
        return Report((*found, Condition("terminal ingredients", outcome_of(error), detail=str(error))), unstable)
    if x is None:
        return report
    x, facts = qp.posing.form.state(x, qp.posing.rest), dict(report.facts)
    proved = {condition.name for condition in report.conditions if condition.holds}
    # Where the terminal set is invariant, a plan can always be made longer.
    nested = len(qp.vertices) == 1 and "origin inside the limits" in proved
    nested &= "terminal equality" in proved or {"terminal set invariant", "terminal set admissible"} <= proved
    feasible, inputs = _feasibility(qp, x, nested, facts)
    conditions = [*report.conditions, feasible, *([_run(qp, x, steps, facts)] if feasible.holds and steps else [])]
    return Report(tuple(conditions), report.unstable, facts, None if inputs is None else qp.certificate(x, inputs))


def _feasibility(qp: Regulator, x: Array, nested: bool, facts: dict[str, Any]) -> tuple[Condition, Array | None]:
    name, reason, inputs = "feasible at x0", "", None
    try:
        inputs = qp.solve(x)[0].inputs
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


def _smallest_horizon(qp: Regulator, x: Array, feasible: bool, nested: bool) -> int | None:
    """Double the horizon until one is feasible. Then bisect if the feasible horizons are `nested`, or try each."""

    def works(horizon: int) -> bool:
        try:
            qp.changed(horizon=horizon).solve(x)
        except (InfeasibleError, SolverError):
            return False
        return True

    longest = min(max(LONGEST_HORIZON, 4 * qp.horizon), MAX_HORIZON, MAX_UNKNOWNS // sum(qp.vertices[0].B.shape))
    longer = sorted({min(2**k, longest) for k in range(longest.bit_length() + 1) if 2**k > qp.horizon})
    enough = qp.horizon if feasible else next(filter(works, longer), None)
    if not nested:
        return next(filter(works, range(1, enough or qp.horizon)), enough)
    return enough and bisect_left(range(enough), True, 1 if feasible else qp.horizon + 1, key=works)


def _run(qp: Regulator, x: Array, steps: int, facts: dict[str, Any]) -> Condition:
    """V(k+1) - V(k) ≤ -stage cost along the undisturbed loop: (31) of Li et al. (2017). Evidence, never proof."""
    name, values, states, spent = "decrease along a run", facts.setdefault("values", []), [], []
    for k in range(steps + 1):
        try:
            plan, _ = qp.solve(x, k)
        except (InfeasibleError, SolverError) as error:
            return Condition(name, outcome_of(error), None, x, f"at step {k}, {error}", required=False)
        vertex, both = qp.vertices[qp.stages(k)[0]], np.append(x, plan.inputs[0])
        values.append(plan.cost)
        states.append(x)
        spent.append(both @ qp.stage.weight(vertex, difference=qp.first_difference) @ both)
        x = vertex.A @ x + vertex.B @ plan.inputs[0]
        if k and (plan.cost <= 1e-12 * values[0] or np.abs(x).max() > 1e50):
            break
    slack = -np.diff(values) - spent[:-1]
    worst, holds = int(slack.argmin()), bool(slack.min() >= -_RUN_TOLERANCE * values[0])
    detail = (
        f"V = {', '.join(f'{value:.3f}' for value in values[:4])}, ...; evidence from {len(slack)} steps, not a proof"
    )
    return Condition(name, holds, float(slack[worst]), None if holds else states[worst], detail, required=False)
