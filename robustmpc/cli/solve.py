"""robustmpc solve"""

from typing import Any

from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table, vector
from robustmpc.controllers.progress import working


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
    """Solve and check one step. --out saves its certificate."""
    from robustmpc.controllers.robust.step import Step
    from robustmpc.files import certificates, output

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
    with working("solving"):
        step = loaded.build().solve(loaded.initial_state())
    if out:
        certificates.save(step.certificate, out, overwrite=force)
    if not isinstance(step, Step):
        if json:
            return show_json({"status": "solved", **output.plain(step)})
        print(f"u     {vector(step.u)}\ncost  {step.cost:.7g}")
        for name, amount in step.violations.items():
            print(f"softened: {name} by {amount:.4g}")
        if getattr(step, "target", None) is not None:
            print(f"heads for {vector(step.target)}")
        _show_inputs(loaded.input_names(), step.u)
        return print(f"wrote {out}, whose verdict is {step.certificate.check().verdict}") if out else None
    report = step.certificate.check()
    if json:
        fields = {name: value for name, value in vars(step).items() if name != "certificate" and name[0] != "_"}
        return show_json({"status": "solved", **fields, "verdict": report.verdict, "conditions": report.conditions})
    print(f"u           {vector(step.u)}\ncost bound  {step.cost_bound:.7g}")
    print(f"lower bound {'none' if step.lower_bound is None else format(step.lower_bound, '.7g')}")
    print(f"gamma       {'none' if step.gamma is None else format(step.gamma, '.6g')}")
    print(f"solver      {step.solver}, {step.iterations} iterations, {step.timing.total:.3g} s")
    if step.fallback:
        print(f"fell back   {step.fallback}")
    print(f"check       {report}")
    _show_inputs(loaded.input_names(), step.u)
    if out:
        print(f"wrote {out}")
    return None


def _show_inputs(names: list[tuple[str, str]] | None, u: Any) -> None:
    if names:
        print()
        rows = [
            [name, f"{(round(value, 3) if unit else value) + 0.0:+.4g} {unit}"]
            for (name, unit), value in zip(names, u, strict=True)
        ]
        show_table(["input", "value"], rows)
