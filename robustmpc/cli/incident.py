"""robustmpc incident"""

import sys
from typing import Annotated, Any

from typer import Exit, Option

from lmi.errors import InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json
from robustmpc.controllers.progress import working


def incident(
    case: o.CaseName,
    train: Annotated[list[int] | None, Option(metavar="N", help="A late train; 1 leads. Repeatable.")] = None,
    station: Annotated[
        list[str] | None, Option(metavar="NAME", help="Where a train has left late. Repeatable.")
    ] = None,
    delay: Annotated[list[float] | None, Option(metavar="SECONDS", help="One for all of them, or one each.")] = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Say what to do about late trains, and prove the recovery. --out adds a time-distance plot and the proof."""
    from robustmpc.cases.incident import incident as answer
    from robustmpc.files import certificates, output

    delays = _paired(train or [], station or [], delay or [])
    files = [] if out is None else [out / name for name in ("incident.json", "time-distance.png", "certificate.json")]
    files = [out] if out is not None and out.suffix.lower() == ".png" else files
    output.require_free(files, force)
    with working("planning"):
        found = answer(o.changed_case(case, set_), delays)
    fields = {name: value for name, value in vars(found).items() if name != "certificate" and name[0] != "_"}
    if json:
        show_json(fields)
    else:
        print(found)
    for path in files:
        if path.suffix.lower() == ".png":
            output.write(path, output.png(found.plot()), force)
        elif path.stem == "incident":
            output.write(path, output.json_text(fields), force)
        elif found.certificate is not None:
            certificates.save(found.certificate, path, overwrite=force)
        else:
            path.unlink(missing_ok=True)  # an earlier incident's proof must not stay beside this answer
    if out is not None:
        print(f"wrote {out}", file=sys.stderr)
    raise Exit({"proved": 0, "violated": 1, "undecided": 3}[found.verdict])


def _paired(trains: list[int], stations: list[str], seconds: list[float]) -> dict[Any, float]:
    places: list[Any] = [*trains, *stations]
    if not places or not seconds:
        raise InputError("give --train N or --station NAME, and --delay SECONDS")
    if len(seconds) not in (1, len(places)):
        raise InputError(f"give one --delay for all, or one for each of the {len(places)}, found {len(seconds)}")
    if len(set(places)) < len(places):
        raise InputError("a --train or a --station is given twice")
    if trains and stations and len(set(seconds)) > 1:
        raise InputError("with different delays, give all of them by --train or all by --station")
    return dict(zip(places, seconds * len(places), strict=False))
