"""robustmpc incident"""

import sys

from typer import Exit

from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json
from robustmpc.controllers.progress import working

_FILES = ("incident.json", "timetable.csv", "time-distance.png", "certificate.json")
_COLUMNS = ("time", "train", "station", "delay", "action", "seconds", "passengers")


def incident(
    case: o.CaseName,
    train: o.Train = None,
    station: o.Station = None,
    delay: o.Delay = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Revise the timetable for late trains, and prove the recovery. --out writes it, with a plot and the proof."""
    from robustmpc.cases.incident import incident as answer
    from robustmpc.files import certificates, output

    delays = o.late_trains(train or [], station or [], delay or [])
    files = [] if out is None else [out / name for name in _FILES]
    files = [out] if out is not None and out.suffix.lower() == ".png" else files
    output.require_free(files, force)
    with working("planning"):
        found = answer(o.changed_case(case, set_), delays)
    fields = {
        name: value
        for name, value in vars(found).items()
        if name not in ("certificate", "timetable") and name[0] != "_"
    }
    if json:
        show_json(fields)
    else:
        print(found)
    for path in files:
        if path.suffix.lower() == ".png":
            output.write(path, output.png(found.plot()), force)
        elif path.stem == "incident":
            output.write(path, output.json_text(fields), force)
        elif found.certificate is None:
            path.unlink(missing_ok=True)  # an earlier incident's plan must not stay beside this answer
        elif path.stem == "timetable":
            rows = [[getattr(order, column) for column in _COLUMNS] for order in found.timetable]
            output.write(path, output.csv_text(_COLUMNS, rows), force)
        else:
            certificates.save(found.certificate, path, overwrite=force)
    if out is not None:
        print(f"wrote {out}", file=sys.stderr)
    raise Exit({"proved": 0, "violated": 1, "undecided": 3}[found.verdict])
