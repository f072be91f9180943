"""robustmpc solve"""

from lmi.errors import InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, vector
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.synthesis import GAP_TARGET
from robustmpc.files import certificates, output


def solve(
    case: o.CaseName,
    state: o.State = None,
    gamma: o.Gamma = None,
    uncertainty: o.Uncertainty = None,
    solver: o.Solver = None,
    horizon: o.Horizon = None,
    terminal: o.Terminal = None,
    time_limit: o.TimeLimit = None,
    set_: o.Set = None,
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Solve and check one step. --out saves a robust step's certificate."""
    loaded = o.changed_case(
        case,
        set_,
        state=state,
        gamma=gamma,
        uncertainty=uncertainty,
        solver=solver,
        horizon=horizon,
        terminal=terminal,
        time_limit=time_limit,
    )
    output.require_free([out] if out else [], force)
    controller = loaded.build()
    if out and not isinstance(controller, RobustMPC):
        raise InputError("--out saves a certificate, which only a robust-MPC case has")
    step = controller.solve(loaded.initial_state())
    if not isinstance(step, Step):
        if json:
            return show_json({"status": "solved", **output.plain(step)})
        print(f"u     {vector(step.u)}\ncost  {step.cost:.7g}")
        for name, amount in step.violations.items():
            print(f"softened: {name} by {amount:.4g}")
        return None
    if out:
        certificates.save(step.certificate, out, overwrite=force)
    report = step.certificate.check()
    if json:
        fields = {name: value for name, value in vars(step).items() if name != "certificate"}
        return show_json({"status": "solved", **fields, "verdict": report.verdict, "conditions": report.conditions})
    print(f"u           {vector(step.u)}\ncost bound  {step.cost_bound:.7g}")
    print(f"gamma       {'none' if step.gamma is None else format(step.gamma, '.6g')}")
    print(f"solver      {step.solver}, {step.iterations} iterations, {step.timing.total:.3g} s")
    if step.fallback:
        print(f"fell back   {step.fallback}")
    if step.gap > GAP_TARGET:
        print(f"note        the bound holds, but may be up to {step.gap:.2g} above the least one, relatively")
    print(f"check       {report}")
    if out:
        print(f"wrote {out}")
    return None
