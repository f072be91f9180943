"""The stability report of a robust MPC: the inequalities' feasibility, the smallest γ and the initial state."""

from typing import Any

from lmi.arrays import Array
from lmi.errors import InfeasibleError, SolverError
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.proofs.modes import fixed_mode
from robustmpc.proofs.report import Condition, Report


def robust_report(mpc: RobustMPC, x: Array | None, exact: bool) -> Report:
    """Feasibility at x0 is enough for stability, because without disturbances the last design stays feasible."""
    facts: dict[str, Any] = {"gamma": mpc.gamma}
    conditions: list[Condition] = []
    certificate = None
    name, witness, margin = "inequalities feasible", None, None
    try:
        if mpc.gamma is not None:
            smallest = facts["smallest_gamma"] = mpc.core.smallest_gamma().gamma
            conditions.append(Condition(name, True, detail="the system is robustly stabilisable"))
            name, margin = "gamma above the smallest", mpc.gamma - smallest
        step = mpc.core.solve(mpc.core.spec.x_centre)
        detail = f"the smallest γ is {smallest:.6g}" if mpc.gamma is not None else "the system is robustly stabilisable"
        conditions.append(Condition(name, True, margin, detail=detail))
        if x is not None:
            name, witness, margin = "feasible at x0", x, None
            step = mpc.solve(x) if mpc.problem.offset_free else mpc.core.solve(mpc.core.form.state(x, mpc.rest))
            facts["cost_bound"] = step.cost_bound
            conditions.append(Condition(name, True, detail=f"the cost bound is {step.cost_bound:.6g}"))
        certificate = step.certificate
        conditions += certificate.check(exact=exact).conditions
    except InfeasibleError as error:
        conditions.append(Condition(name, False, margin, witness, str(error)))
    except SolverError as error:
        conditions.append(Condition(name, None, margin, detail=str(error)))
    if mpc.system.caveat:
        conditions.append(Condition("the polytope holds the plant", None, detail=mpc.system.caveat, required=False))
    unstable = not all(c.holds for c in conditions if c.required) and any(
        fixed_mode(A, B).unstable for A, B, _ in mpc.system.vertices
    )
    return Report(tuple(conditions), unstable, facts, certificate)
