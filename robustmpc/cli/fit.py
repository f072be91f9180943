"""robustmpc fit"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json
from robustmpc.controllers.progress import working

_REMARK = "recorded departures include what the dispatchers did, so these figures describe the line with their orders"


def fit(
    departures: Annotated[Path, Argument(metavar="DEPARTURES", help="CSV: date, train, station, scheduled, actual.")],
    case: o.CaseName,
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Estimate a line's delay rate and losses from recorded departures. --out writes the case with them."""
    from robustmpc.cases.fit import fit as estimate

    with working("fitting"):
        found = estimate(departures, case, out=out, overwrite=force)
    if json:
        return show_json(vars(found) | {"remarks": [_REMARK]})
    (low, high), (least, most) = found.delay_rate_interval, found.w_bounds
    print(f"{found.departures:,} departures could be used, and {found.outliers:,} of them are outliers.")
    print(f"The delay rate is {found.delay_rate:.4g}, with a 95% interval of {low:.4g} to {high:.4g}.")
    print(f"A loss of {least:g} to {most:g} s a station covers {int(1000 * found.coverage) / 10:g}% of them.")
    print(f"{_REMARK.capitalize()}.")
    print(f"wrote {out}" if out else "Add --out CASE.toml to write the case with these values.")
    return None
