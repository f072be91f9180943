"""robustmpc operate"""

from pathlib import Path
from typing import Annotated

from typer import Option

from robustmpc.cli import options as o
from robustmpc.cli.simulate import listed, show_study
from robustmpc.controllers.progress import working


def operate(
    case: o.CaseName,
    controller: o.Controllers = None,
    train: o.Train = None,
    station: o.Station = None,
    delay: o.Delay = None,
    replay: Annotated[Path | None, Option(metavar="FILE", help="Recorded departures; each run is one day.")] = None,
    runs: o.Runs = 1,
    steps: o.Steps = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Run a line in clock time, and compare rules and controllers by what passengers feel."""
    from robustmpc.cases.operate import operate as run

    delays = o.late_trains(train or [], station or [], delay or []) if train or station or delay else None
    with working("operating") as progress:
        found = run(
            case,
            o.case_changes(case, set_, steps=steps, seed=seed),
            runs=runs,
            controllers=listed(controller) or ("timetable", "headway"),
            delays=delays,
            replay=replay,
            workers=workers,
            scheduler=scheduler,
            out=out,
            overwrite=force,
            progress=progress,
        )
    departures = len(found.trajectories["none"].guarantees)
    show_study(found, case, out, as_json=json, length="a recorded day" if replay else f"{departures:,} departures")
