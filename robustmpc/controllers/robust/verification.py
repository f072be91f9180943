"""The stability report of a robust MPC: the inequalities' feasibility, the smallest γ and the initial state."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import Error, InfeasibleError, InputError, SolverError
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.feasibility import stabilising
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.problem.definition import Problem
from robustmpc.problem.limits import Constraint
from robustmpc.proofs.modes import fixed_mode
from robustmpc.proofs.report import Condition, Report, of_the_polytope
from robustmpc.systems.base import System
from robustmpc.systems.models import true_plants

#: The conditions that a disturbance can make fail, which a tube may still meet.
AT_REST, AT_X0 = "feasible under the disturbance", "feasible at x0"
_STABILISABLE = "the system is robustly stabilisable"
_TUBE_HORIZON, _TUBE_SECONDS = 30, 5.0


def robust_report(mpc: RobustMPC, x: Array | None, exact: bool) -> Report:
    """Feasibility at x0 is enough for stability, because without disturbances the last design stays feasible."""
    facts: dict[str, Any] = {"gamma": mpc.gamma}
    conditions: list[Condition] = []
    certificate = None
    trying = Condition("inequalities feasible", True, detail=_STABILISABLE)
    try:
        if mpc.gamma is not None:
            smallest = facts["smallest_gamma"] = mpc.core.smallest_gamma().gamma
            conditions.append(trying)
            detail = f"the smallest γ is {smallest:.6g}"
            trying = Condition("gamma above the smallest", True, mpc.gamma - smallest, detail=detail)
        if mpc.core.spec.disturbance is not None and _is_feasible_without_limits(mpc):
            conditions.append(trying)
            trying = Condition(AT_REST, True)
        step = mpc.core.solve(mpc.core.spec.x_centre)
        conditions.append(trying)
        if x is not None:
            trying = Condition(AT_X0, None, witness=x)
            step = mpc.solve(x) if mpc.problem.offset_free else mpc.core.solve(mpc.core.form.state(x, mpc.rest))
            facts["cost_bound"] = step.cost_bound
            conditions.append(Condition(AT_X0, True, detail=f"the cost bound is {step.cost_bound:.6g}"))
        certificate = step.certificate
        conditions += certificate.check(exact=exact).conditions
    except InfeasibleError as error:
        conditions.append(replace(trying, holds=False, detail=str(error)))
    except SolverError as error:
        conditions.append(replace(trying, holds=None, witness=None, detail=str(error)))
    conditions += of_the_polytope(mpc.system.caveat)
    unstable = not all(c.holds for c in conditions if c.required) and _has_a_fixed_mode(mpc.system)
    return Report(tuple(conditions), unstable, facts, certificate)


def _is_feasible_without_limits(mpc: RobustMPC) -> bool:
    if mpc.gamma is not None:
        return mpc.gamma >= mpc.core.smallest_gamma().gamma
    return stabilising(mpc.core.spec, Deadline(mpc.time_limit))[0] is not None


def _has_a_fixed_mode(system: System) -> bool:
    """Return whether some true plant has an unstable mode that no input moves."""
    return any(fixed_mode(A, B).unstable for A, B, _ in true_plants(system)[: len(system.vertices)])


def with_tube_advice(report: Report, x: Array | None, build: Callable[[], TubeMPC]) -> Report:
    """Name a tube as the remedy for a disturbance that is too large, if it is shown to have a plan."""
    failed = [c for c in report.conditions if c.name in (AT_REST, AT_X0) and c.holds is False]
    if not failed:
        return report
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            tube = build()
            tube.solve(tube.steady_state if x is None else x)
    except Error:
        return report
    advice = f"; a tube (TubeMPC) with a horizon of {tube.horizon} keeps these limits under this disturbance"
    conditions = tuple(replace(c, detail=c.detail + advice) if c is failed[0] else c for c in report.conditions)
    return replace(report, conditions=conditions)


def tube_like(problem: Problem) -> TubeMPC:
    """Return a tube for the problem of a robust MPC. Raise `InputError` if no tube takes it."""
    bound = problem.disturbance
    if bound is None or problem.offset_free or any(limit.euclidean for limit in problem.limits):
        raise InputError("no tube takes this problem")
    constraints = [
        Constraint(x=limit.x, u=limit.u, x_next=limit.x_next, lower=limit.lower, upper=limit.upper)
        for limit in problem.limits
    ]
    box = (bound.centre - bound.radii, bound.centre + bound.radii)
    return TubeMPC(
        problem.system,
        problem.Q if problem.tracked is None else problem.output_weight,
        problem.R,
        _TUBE_HORIZON,
        w_bounds=None if bound.euclidean else box,
        w_norm=float(bound.radii[0]) if bound.euclidean else None,
        u_bounds=problem.u_bounds,
        constraints=constraints,
        set_point=problem.set_point,
        rate_bounds=problem.rate_bounds,
        rate_weight=problem.rate_weight,
        tracked=problem.tracked,
        time_limit=_TUBE_SECONDS,
    )
