"""robustmpc simulate"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table
from robustmpc.controllers.progress import working

if TYPE_CHECKING:
    from robustmpc.cases.study import StudyResult
    from robustmpc.studies.monte_carlo import Study, Summary


def simulate(
    case: o.CaseName,
    steps: o.Steps = None,
    seed: o.Seed = None,
    runs: o.Runs = 1,
    controller: o.Controllers = None,
    sweep: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Repeat for these values of a key. Repeatable.")
    ] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    table: Annotated[
        Path | None, Option(metavar="FILE", help="Use this saved ellipsoid table as the controller.")
    ] = None,
    state: o.State = None,
    gamma: o.Gamma = None,
    uncertainty: o.Uncertainty = None,
    solver: o.Solver = None,
    horizon: o.Horizon = None,
    terminal: o.Terminal = None,
    demand: o.Demand = None,
    time_limit: o.TimeLimit = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Run the closed loop beside its baseline. Repeat the command with the same --out to resume a study."""
    from robustmpc.cases.study import run_study
    from robustmpc.files import certificates

    changes = o.case_changes(
        case,
        set_,
        state,
        terminal,
        steps=steps,
        seed=seed,
        gamma=gamma,
        uncertainty=uncertainty,
        solver=solver,
        horizon=horizon,
        demand=demand,
        time_limit=time_limit,
    )
    with working("simulating") as progress:
        found = run_study(
            case,
            changes,
            runs=runs,
            controllers=listed(controller),
            sweep=_axes(sweep or []),
            table=None if table is None else certificates.load_table(table),
            workers=workers,
            scheduler=scheduler,
            out=out,
            overwrite=force,
            progress=progress,
        )
    show_study(found, case, out, as_json=json)


def listed(controllers: list[str] | None) -> list[str]:
    return [name.strip() for given in controllers or [] for name in given.split(",")]


def show_study(found: "StudyResult", case: str, out: Path | None, *, as_json: bool, length: str = "") -> None:
    """`length` says how long a run is, where that is not its steps."""
    from robustmpc.cases.study import FinishedStudy

    assert isinstance(found, FinishedStudy)
    study, summaries = found.study, found.summaries
    if as_json:
        return show_json({"case": case, **study.report(summaries)})
    runs = "1 run" if study.runs == 1 else f"{study.runs} runs"
    print(f"{found.description}: {runs} of {length or f'{study.points[0][1].steps} steps'}, seed {study.seed}")
    for k in range(0, len(summaries), len(study.controllers)):
        _show(summaries[k : k + len(study.controllers)], study)
    for remark in found.remarks:
        print(f"{remark[0].upper()}{remark[1:]}.")
    if out:
        print(f"wrote tables and plots to {out}")
    return None


def _axes(sweeps: list[str]) -> dict[str, list[Any]]:
    from robustmpc.cases.loading import parse_value

    axes = {}
    for key, given in (o.assignment("--sweep", sweep) for sweep in sweeps):
        values = parse_value(f"[{given}]")
        axes[key] = values if isinstance(values, list) else [parse_value(value) for value in given.split(",")]
    return axes


def _show(summaries: Sequence["Summary"], study: "Study") -> None:
    from robustmpc.studies.monte_carlo import shown

    rows = [
        [name.replace("_", " "), *(shown(s.metrics[name], s.confidence_intervals[name]) for s in summaries)]
        for name in summaries[0].metrics
    ]
    headline = study.points[0][1].headline[0].replace("_", " ")
    rows.append(
        [f"{headline} below baseline", *("" if s.reduction is None else f"{s.reduction:.1%}" for s in summaries)]
    )
    labels = [", ".join(f"{n} {name}" for name, n in s.guarantees.items() if name != "none") for s in summaries]
    if any(labels):
        rows.append(["steps", *labels])
    rows.append(["seconds per step", *(f"{summary.seconds_per_step:.2g}" for summary in summaries)])
    titles = [s.controller + " (baseline)" * (s.controller == study.points[0][1].baseline) for s in summaries]
    print()
    show_table([", ".join(f"{key} = {value}" for key, value in summaries[0].parameters.items()), *titles], rows)
