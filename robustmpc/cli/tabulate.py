"""robustmpc tabulate"""

from typing import Annotated

from typer import Option

from lmi.errors import InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table
from robustmpc.controllers.progress import working


def tabulate(
    case: o.CaseName,
    entries: Annotated[int, Option(metavar="N", help="The number of ellipsoids.")] = 10,
    state: o.State = None,
    gamma: o.Gamma = None,
    uncertainty: o.Uncertainty = None,
    solver: o.Solver = None,
    set_: o.Set = None,
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Build an offline table of nested ellipsoids along the case's state. --out saves it: as C, for a .h file."""
    from robustmpc.controllers.robust.controller import RobustMPC, default_table
    from robustmpc.controllers.robust.table import MAX_ENTRIES
    from robustmpc.files import c_header, certificates, output
    from robustmpc.systems import arguments

    loaded = o.changed_case(case, set_, state=state, gamma=gamma, uncertainty=uncertainty, solver=solver)
    output.require_free([out] if out else [], force)
    with working("tabulating"):
        if not isinstance(mpc := loaded.build(), RobustMPC):
            raise InputError("tabulate needs a robust-MPC case")
        table = default_table(mpc, loaded.initial_state(), arguments.count("entries", entries, 1, MAX_ENTRIES))
    if out and out.suffix.lower() == ".h":
        c_header.export_c(table, out, overwrite=force)
    elif out:
        certificates.save(table, out, overwrite=force)
    bounds = [certificate.design.level for certificate in table.certificates]
    if json:
        return show_json({"entries": len(table), "cost_bounds": bounds, "gamma": mpc.gamma})
    show_table(["ellipsoid", "cost bound"], [[str(k), f"{bound:.6g}"] for k, bound in enumerate(bounds)])
    if out:
        print(f"wrote {out}")
    return None
