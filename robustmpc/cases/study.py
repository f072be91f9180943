"""A study of a case: controllers compared on the same disturbances, over runs and over the values of any key."""

import inspect
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from lmi.errors import InputError, InputNote
from robustmpc.cases.base import SCHEMES, Case
from robustmpc.cases.fingerprint import fingerprint
from robustmpc.cases.loading import load_case
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.studies import plots
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.folder import StudyFolder
from robustmpc.studies.loop import problem_of
from robustmpc.studies.monte_carlo import Study, Summary, Task, default_workers
from robustmpc.systems import arguments

_MAX_POINTS = 1000


@dataclass(frozen=True, eq=False)
class StudyResult:
    """What a study found.

    Attributes
    ----------
    summaries : list of Summary
        One per point of the sweep and controller, each with its `parameters`, `controller`, mean `metrics`, their
        `confidence_intervals`, its `reduction` from the baseline, and its count of `guarantees`.
    trajectories : dict
        Each controller's first run, at the first point: a `Trajectory` or, from `operate`, a `Day`.
    remarks : tuple of str
        What a reader of the results should know.
    """

    summaries: list[Summary]
    trajectories: dict[str, Any] = field(repr=False)
    remarks: tuple[str, ...]
    _study: Study = field(repr=False)
    _description: str = field(repr=False)

    def plot(self, *, ax: Any = None) -> plots.Figure:
        """Return a Matplotlib figure of the headline metrics, with their intervals. `ax` may have an Axes for each."""
        return self._study.figure(self.summaries, ax)


class FinishedStudy(StudyResult):
    """A result, with what the command line prints of it besides."""

    @property
    def study(self) -> Study:
        return self._study

    @property
    def description(self) -> str:
        return self._description


def run_study(
    case: str | os.PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    runs: int = 1,
    controllers: Any = (),
    sweep: Mapping[str, Sequence[Any]] | None = None,
    table: EllipsoidTable | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> StudyResult:
    """Run a case's closed loop beside its baseline, as `robustmpc simulate` does.

    Parameters
    ----------
    case, changes
        As for `load_case`.
    runs : int
        The number of runs, each with its own disturbances.
    controllers : sequence of str, "all", or mapping of name to controller
        Those to compare with the baseline; the case's own by default. A robust case also knows the names of
        `robustmpc.schemes`. A mapping may hold such names, controllers, functions of (step, state), and schemes. A
        scheme is built for the case at each point of a sweep.
    sweep : mapping of key to values, optional
        Repeat for every combination of these values.
    table : EllipsoidTable, optional
        Use this table as a controller.
    workers : int, optional
        Local processes; by default all cores for eight runs or more.
    scheduler : str, optional
        The address of a Dask cluster to run on.
    out : str or path, optional
        A folder for the tables and plots. An unfinished study in it is resumed.
    overwrite : bool
        Replace a finished one.
    progress : function, optional
        Called with the steps done and the steps in all.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> import robustmpc as rm
    >>> found = rm.run_study("double-integrator", sweep={"R": [1, 10]})
    >>> [(summary.parameters["R"], summary.controller) for summary in found.summaries]
    [(1, 'qp'), (1, 'none'), (10, 'qp'), (10, 'none')]
    """
    points = _points(sweep or {})
    cases = [load_case(case, {**(changes or {}), **point}) for point in points]
    if len({loaded.simulation.seed for loaded in cases}) > 1:
        raise InputError("seed cannot be swept; use more runs")
    experiments = [loaded.experiment(table) for loaded in cases]
    first, wanted = experiments[0], by_name(controllers)
    names = list(wanted)
    own = {name: item for name, item in wanted.items() if not is_offered(name, item, first, SCHEMES)}
    for loaded, experiment in zip(cases, experiments, strict=True):
        for name, item in own.items():
            experiment.add(name, _built(name, item, loaded))
    if table is not None and "table" not in first.controllers:
        raise InputError("a table needs a robust-MPC case")
    everyone = [name for name in first.controllers if name not in first.only_by_name]
    names = everyone if names == ["all"] else names or ([] if table else [first.controllers[0]])
    names = list(dict.fromkeys([*names, *["table"] * (table is not None), first.baseline]))
    study = Study(list(zip(points, experiments, strict=True)), names, runs, cases[0].simulation.seed)
    behaviour = [behaviour_of(first, name, study.seed) for name in own if out is not None]
    digest = fingerprint([loaded.contents() for loaded in cases], table and table.certificates, names, runs, *behaviour)
    folder = None if out is None else StudyFolder(Path(out), digest, overwrite)
    return conduct(study, (os.fspath(case), cases[0].description), folder, Means(workers, scheduler, progress))


class Means(NamedTuple):
    """Where a study's runs are made, and who is told of their progress."""

    workers: int | None
    scheduler: str | None
    progress: Callable[[int, int], None] | None


def conduct(study: Study, titles: tuple[str, str], folder: StudyFolder | None, means: Means) -> FinishedStudy:
    """Make the runs that a folder's journal does not have yet. `titles` has the case's name and its description."""
    experiments = [experiment for _, experiment in study.points]
    if study.runs > 1 and not experiments[0].random:
        note = "nothing in this case is random, so all runs are the same; see its [simulation] keys"
        warnings.warn(note, InputNote, stacklevel=3)
    outcomes = {} if folder is None else folder.finished
    if outcomes:
        warnings.warn(f"resuming, with {len(outcomes)} of {len(study.tasks)} runs done", InputNote, stacklevel=3)
    # The journal holds no trajectories, so the run that is plotted is made again.
    tasks = [task for task in study.tasks if task not in outcomes or task.point == task.run == 0]
    counter = _Counter(sum(experiments[task.point].steps for task in tasks), means.progress)
    workers = default_workers(len(tasks)) if means.workers is None else means.workers
    for outcome in study.execute(tasks, workers, means.scheduler, counter.step):
        if folder is not None:
            folder.record(outcome)
        outcomes[outcome.task] = outcome
        counter.finish(experiments[outcome.task.point].steps)

    summaries = study.summarise(outcomes)
    if folder is not None:
        folder.complete(study, outcomes, summaries, {"case": titles[0], **study.report(summaries)})
    kept = {name: run for name in study.controllers if (run := outcomes[Task(0, name, 0)].trajectory) is not None}
    return FinishedStudy(summaries, kept, experiments[0].remarks, study, titles[1] or titles[0])


def by_name(controllers: Any) -> dict[str, Any]:
    """Return what was asked for, by name. A name becomes a part of file names."""
    if isinstance(controllers, Mapping):
        named = dict(controllers)
    else:
        is_a_list = isinstance(controllers, Iterable) and not isinstance(controllers, str)
        named = {}
        for item in controllers if is_a_list else [controllers]:
            name = item if isinstance(item, str) else getattr(item, "__name__", type(item).__name__).strip("<>")
            if not isinstance(item, str) and name in named:
                raise InputError(f"controllers holds two of the name {name!r}; give a mapping from name to controller")
            named[name] = item
    for name, item in named.items():
        if name != item and not (isinstance(name, str) and re.fullmatch(r"[^\W_][\w .,()+=-]{0,60}", name)):
            raise InputError(f"controllers: a name may have letters, digits, spaces and .,()+=-_, found {name!r}")
    return named


def is_offered(name: str, item: Any, experiment: Experiment, schemes: Collection[str]) -> bool:
    """Return whether a name is left to the experiment, to run or to refuse. Those of `schemes` can be built."""
    return isinstance(item, str) and name == item and (name in experiment.controllers or name not in schemes)


def _built(name: str, item: Any, case: Case) -> Any:
    if isinstance(item, str):
        item = SCHEMES[arguments.choice("scheme", item, SCHEMES)]
    if callable(item) and (inspect.isclass(item) or not _takes_step_and_state(item)):
        return case.built_by(name, item)
    if (problem := problem_of(item)) is not None and case.n_x not in (problem.system.own_states, problem.system.n_x):
        raise InputError(f"the controller {name!r} is for {problem.system.n_x} states, and the case has {case.n_x}")
    return item


def _takes_step_and_state(function: Any) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return False
    kinds = [parameter.kind for parameter in inspect.signature(function).parameters.values()]
    return inspect.Parameter.VAR_POSITIONAL not in kinds


def behaviour_of(experiment: Experiment, name: str, seed: int) -> list[str]:
    """A user's code has no digest, so a journal knows it by what it does in the first run."""
    return [f"{value:.3g}" for value in experiment.run(name, seed)[1].values() if abs(value) > 1e-3]


def _points(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    axes = {}
    for key, values in sweep.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"the sweep of {key} must be a list of values, found {arguments.brief(values)}")
        axes[key] = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    arguments.count("the number of sweep points", prod(map(len, axes.values())), 1, _MAX_POINTS)
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


class _Counter:
    """Counts steps: one by one where runs are in this process, and otherwise a run at a time."""

    def __init__(self, total: int, report: Callable[[int, int], None] | None) -> None:
        self._total, self._report, self._finished, self._running = total, report, 0, 0

    def step(self, count: int = 1) -> None:
        self._running += count
        if self._report is not None:
            self._report(self._finished + self._running, self._total)

    def finish(self, steps: int) -> None:
        self._finished, self._running = self._finished + steps, 0
        self.step(0)
