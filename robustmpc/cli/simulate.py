"""robustmpc simulate"""

import sys
from collections.abc import Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from lmi.errors import InputError
from robustmpc.cases.fingerprint import fingerprint
from robustmpc.cases.loading import load_case, parse_value
from robustmpc.cli import options as o
from robustmpc.cli.printing import progress_bar, show_json, show_table
from robustmpc.files import certificates
from robustmpc.studies.folder import StudyFolder
from robustmpc.studies.monte_carlo import Study, Summary, default_workers
from robustmpc.systems import arguments

_MAX_POINTS = 1000


def simulate(
    case: o.CaseName,
    steps: Annotated[int | None, Option(metavar="K", help="The steps of one run.")] = None,
    seed: o.Seed = None,
    runs: Annotated[int, Option(metavar="R", help="The number of runs, each with its own disturbances.")] = 1,
    controller: Annotated[
        list[str] | None, Option(metavar="NAMES", help="Controllers to compare with the baseline, with commas, or all.")
    ] = None,
    sweep: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Repeat for these values of a key. Repeatable.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes; by default all cores for a large study.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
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
    points = _points(sweep or [])
    cases = [load_case(case, changes | point) for point in points]
    if len({loaded.simulation.seed for loaded in cases}) > 1:
        raise InputError("seed cannot be swept; use --runs")
    saved = None if table is None else certificates.load_table(table)
    experiments = [loaded.experiment(saved) for loaded in cases]
    first, names = experiments[0], [name.strip() for given in controller or [] for name in given.split(",")]
    if saved is not None and "table" not in first.controllers:
        raise InputError("--table needs a robust-MPC case")
    names = list(first.controllers) if names == ["all"] else names or ([] if saved else [first.controllers[0]])
    names = list(dict.fromkeys([*names, *["table"] * (saved is not None), first.baseline]))
    study = Study(list(zip(points, experiments, strict=True)), names, runs, cases[0].simulation.seed)
    if runs > 1 and not first.random:
        print(
            "note: nothing in this case is random, so all runs are the same; see its [simulation] keys", file=sys.stderr
        )

    digest = fingerprint([loaded.contents() for loaded in cases], saved and saved.certificates, names, runs)
    folder = None if out is None else StudyFolder(out, digest, force)
    outcomes = {} if folder is None else folder.finished
    if outcomes:
        print(f"note: resuming, with {len(outcomes)} of {len(study.tasks)} runs done", file=sys.stderr)
    # The journal holds no trajectories, so the run that is plotted is made again.
    tasks = [task for task in study.tasks if task not in outcomes or task.point == task.run == 0]
    with progress_bar() as bar:
        job, done = bar.add_task("", total=sum(experiments[task.point].steps for task in tasks)), 0
        count = default_workers(len(tasks)) if workers is None else workers
        for outcome in study.execute(tasks, count, scheduler, lambda: bar.advance(job)):
            if folder is not None:
                folder.record(outcome)
            outcomes[outcome.task] = outcome
            done += experiments[outcome.task.point].steps
            bar.update(job, completed=done)

    summaries = study.summarise(outcomes)
    report = {"case": case, **study.report(summaries)}
    if folder is not None:
        folder.complete(study, outcomes, summaries, report)
    if json:
        return show_json(report)
    print(f"{cases[0].description or case}: {runs} run{'s' * (runs > 1)} of {first.steps} steps, seed {study.seed}")
    for k in range(0, len(summaries), len(names)):
        _show(summaries[k : k + len(names)], study)
    if out:
        print(f"wrote tables and plots to {out}")
    return None


def _points(sweeps: list[str]) -> list[dict[str, Any]]:
    axes = {}
    for key, given in (o.assignment("--sweep", sweep) for sweep in sweeps):
        values = parse_value(f"[{given}]")
        axes[key] = values if isinstance(values, list) else [parse_value(value) for value in given.split(",")]
    arguments.count("the number of sweep points", prod(map(len, axes.values())), 1, _MAX_POINTS)
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _show(summaries: Sequence[Summary], study: Study) -> None:
    def cell(summary: Summary, name: str) -> str:
        mean, ends = summary.metrics[name], summary.confidence_intervals[name]
        return f"{mean:.5g}" + ("" if ends is None else f" ± {ends[1] - mean:.2g}")

    rows = [[name.replace("_", " "), *(cell(summary, name) for summary in summaries)] for name in summaries[0].metrics]
    headline = study.points[0][1].headline[0].replace("_", " ")
    rows.append(
        [f"{headline} below baseline", *("" if s.reduction is None else f"{s.reduction:.1%}" for s in summaries)]
    )
    rows.append(
        ["steps", *(", ".join(f"{n} {name}" for name, n in s.guarantees.items() if name != "none") for s in summaries)]
    )
    rows.append(["seconds per step", *(f"{summary.seconds_per_step:.2g}" for summary in summaries)])
    titles = [s.controller + " (baseline)" * (s.controller == study.points[0][1].baseline) for s in summaries]
    print()
    show_table([", ".join(f"{key} = {value}" for key, value in summaries[0].parameters.items()), *titles], rows)
