"""robustmpc verify"""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from lmi.errors import InfeasibleError, InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json
from robustmpc.controllers.progress import working


def verify(
    source: Annotated[str, Argument(metavar="CASE|FILE", help="A case, or a saved certificate or table.")],
    state: o.State = None,
    gamma: o.Gamma = None,
    uncertainty: o.Uncertainty = None,
    solver: o.Solver = None,
    horizon: o.Horizon = None,
    terminal: o.Terminal = None,
    demand: o.Demand = None,
    time_limit: o.TimeLimit = None,
    set_: o.Set = None,
    exact: Annotated[bool, Option("--exact", help="Check a certificate in rational arithmetic.")] = False,
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Check a case's stability conditions, or re-check a saved certificate with no solver. --out saves the proof."""
    from robustmpc.cases.catalogue import locate
    from robustmpc.files import certificates, output
    from robustmpc.proofs.report import Condition, Report

    given: dict[str, Any] = {
        "state": state,
        "gamma": gamma,
        "uncertainty": uncertainty,
        "solver": solver,
        "horizon": horizon,
    }
    given |= {"terminal": terminal, "demand": demand, "time_limit": time_limit}
    output.require_free([out] if out else [], force)
    if _is_json(path := locate(source)):
        if set_ or out or any(value is not None for value in given.values()):
            raise InputError("a saved certificate is checked as it is; only --exact and --json apply")
        with working("checking"):
            report = certificates.load(path).check(exact=exact)
    else:
        try:
            with working("verifying"):
                report = o.changed_case(source, set_, **given).verify(exact=exact)
        except InfeasibleError as error:  # gamma = "auto" on a system that no gain stabilises
            report = Report((Condition("inequalities feasible", False, detail=str(error)),))
    if out and report.certificate is not None:
        certificates.save(report, out, overwrite=force)
    if out:
        print(f"wrote {out}" if report.certificate else "note: there is no certificate to write", file=sys.stderr)
    if json:
        show_json(
            {"verdict": report.verdict, "unstable": report.unstable, "conditions": report.conditions, **report.facts}
        )
    else:
        print(report)
    raise Exit({"proved": 0, "violated": 1, "undecided": 3}[report.verdict])


def _is_json(path: Path) -> bool:
    from robustmpc.files import certificates, text

    if path.suffix.lower() in (".json", ".toml"):
        return path.suffix.lower() == ".json"
    return text.read_bytes(path, certificates.MAX_BYTES).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
