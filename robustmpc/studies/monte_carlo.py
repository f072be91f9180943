"""Many runs: controllers compared on the same disturbances, at each point of a parameter sweep."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from lmi.errors import Error, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.studies import cluster, plots
from robustmpc.studies.experiments import Experiment
from robustmpc.systems import arguments

CONFIDENCE = 0.95
MAX_TASKS = 1_000_000
_RESUME = "with --out, the finished runs are kept, and the same command resumes"


class Task(NamedTuple):
    point: int
    controller: str
    run: int


class Outcome(NamedTuple):
    """One finished run. `seconds` is the controller's mean time per step, the only part that the seed does not fix."""

    task: Task
    metrics: dict[str, float]
    guarantees: dict[str, int]
    seconds: float
    trajectory: Any = None


@dataclass(frozen=True)
class Summary:
    """One controller at one point of a sweep.

    Attributes
    ----------
    parameters : dict
        The swept values.
    controller : str
    metrics : dict
        Means over the runs.
    confidence_intervals : dict
        95% Student intervals of those means; None for a single run.
    reduction : float or None
        How far the first headline metric is below the baseline's, as a share of it.
    guarantees : dict
        The number of steps, over all runs, at which each guarantee held.
    seconds_per_step : float
    """

    parameters: dict[str, Any]
    controller: str
    metrics: dict[str, float]
    confidence_intervals: dict[str, tuple[float, float] | None] = field(repr=False)
    reduction: float | None
    guarantees: dict[str, int]
    seconds_per_step: float = field(repr=False)


@dataclass(frozen=True, eq=False)
class Study:
    """The experiments of a sweep, each with the parameter values that made it."""

    points: Sequence[tuple[dict[str, Any], Experiment]]
    controllers: Sequence[str]
    runs: int
    seed: int

    def __post_init__(self) -> None:
        arguments.count("seed", self.seed, 0)
        total = arguments.count("runs", self.runs) * len(self.points) * len(self.controllers)
        arguments.count("runs × controllers × sweep points", total, 1, MAX_TASKS)
        for controller in self.controllers:
            arguments.choice("controller", controller, self.points[0][1].controllers)

    @property
    def tasks(self) -> list[Task]:
        return [Task(p, c, r) for r in range(self.runs) for p in range(len(self.points)) for c in self.controllers]

    def execute(
        self,
        tasks: Sequence[Task],
        workers: int = 1,
        scheduler: str | None = None,
        each_step: Callable[[], None] | None = None,
    ) -> Iterator[Outcome]:
        """Yield the outcomes as they end, in any order. `each_step` is called only when running in this process."""
        for point, controller in dict.fromkeys(task[:2] for task in tasks):
            parameters, experiment = self.points[point]
            try:
                with one_thread(always=True):
                    experiment.prepare(controller)
            except Error as error:
                raise type(error)(f"at {parameters}, {error}" if parameters else str(error)) from None
        if scheduler is not None:
            yield from self._on_cluster(tasks, scheduler)
        elif arguments.count("workers", workers, 1, 1024) > 1 and len(tasks) > 1:
            yield from self._on_cores(tasks, workers)
        else:
            yield from (_perform(self.points[task.point][1], task, self.seed, each_step) for task in tasks)

    def _on_cores(self, tasks: Sequence[Task], workers: int) -> Iterator[Outcome]:
        from joblib import Parallel, delayed

        jobs = (delayed(_perform)(self.points[task.point][1], task, self.seed) for task in tasks)
        try:
            yield from Parallel(n_jobs=min(workers, len(tasks)), return_as="generator_unordered")(jobs)
        except BrokenExecutor:
            raise SolverError(f"a worker process was lost, perhaps for lack of memory; {_RESUME}") from None

    def _on_cluster(self, tasks: Sequence[Task], address: str) -> Iterator[Outcome]:
        with cluster.connected(address) as client:
            try:
                shared = [client.submit(_same, experiment, pure=False) for _, experiment in self.points]
                futures = [client.submit(_perform, shared[task.point], task, self.seed, pure=False) for task in tasks]
                yield from cluster.results(client, futures)
            except cluster.failures() as error:
                raise SolverError(
                    f"the Dask cluster failed: {str(error) or 'its scheduler was lost'}; {_RESUME}"
                ) from None

    def summarise(self, outcomes: Mapping[Task, Outcome]) -> list[Summary]:
        """Return a summary per point and controller. Runs are taken in their own order, however they ended."""
        summaries = []
        for point, (parameters, experiment) in enumerate(self.points):
            headline = experiment.headline[0]
            baseline = [outcomes.get(Task(point, experiment.baseline, run)) for run in range(self.runs)]
            reference = sum(run.metrics[headline] for run in baseline if run is not None)
            for controller in self.controllers:
                runs = [outcomes[Task(point, controller, run)] for run in range(self.runs)]
                samples = {name: np.array([run.metrics[name] for run in runs]) for name in runs[0].metrics}
                summaries.append(
                    Summary(
                        parameters,
                        controller,
                        {name: float(values.mean()) for name, values in samples.items()},
                        {name: interval(values) for name, values in samples.items()},
                        None
                        if controller == experiment.baseline or not reference
                        else 1 - samples[headline].sum() / reference,
                        dict(sum((Counter(run.guarantees) for run in runs), Counter[str]())),
                        float(np.mean([run.seconds for run in runs])),
                    )
                )
        return summaries

    def report(self, summaries: Sequence[Summary]) -> dict[str, Any]:
        """Return the first controller at the first point, its baseline, and then every summary."""
        experiment = self.points[0][1]
        baseline = next(summary for summary in summaries if summary.controller == experiment.baseline)
        settings = {"runs": self.runs, "steps": experiment.steps, "seed": self.seed}
        return {
            **settings,
            **vars(summaries[0]),
            "baseline": baseline,
            "results": list(summaries),
            "remarks": list(experiment.remarks),
        }

    def figure(self, summaries: Sequence[Summary], ax: Any = None) -> plots.Figure:
        """Plot the headline metrics with their confidence intervals."""
        metrics = self.points[0][1].headline
        figure, axes = plots.grid(len(metrics), f"Means of {self.runs} runs, with {CONFIDENCE:.0%} intervals", ax=ax)
        labels = [plots.plain(", ".join(map(str, parameters.values()))) for parameters, _ in self.points]
        shown = range(0, len(labels), 1 + len(labels) // 25)
        crowded = len(shown) * max(map(len, labels)) > 48
        width = 0.8 / len(self.controllers)
        for axis, metric in zip(axes, metrics, strict=True):
            for k, controller in enumerate(self.controllers):
                own = [summary for summary in summaries if summary.controller == controller]
                means = np.array([summary.metrics[metric] for summary in own])
                tops = np.array([(s.confidence_intervals[metric] or (0, s.metrics[metric]))[1] for s in own])
                places = np.arange(len(own)) - 0.4 + (k + 0.5) * width
                axis.bar(places, means, 0.9 * width, yerr=tops - means, capsize=3, label=controller)
            axis.set_xticks(shown, [labels[k] for k in shown], fontsize=8, rotation=90 * crowded)
            axis.set(title=metric.replace("_", " "), xlabel=plots.plain(", ".join(self.points[0][0])), axisbelow=True)
        plots.legend(figure, axes[0])
        return figure


def default_workers(tasks: int) -> int:
    """Return all cores, unless there are too few runs to pay for starting the processes."""
    if tasks < 8:
        return 1
    from joblib import cpu_count

    return int(cpu_count())


def shown(mean: float, ends: tuple[float, float] | None, scale: float = 1.0) -> str:
    """Return a mean with its interval, for a table."""
    if ends is None:
        return f"{scale * mean:.5g}"
    half = ends[1] - mean
    is_rounding = half <= 1e-12 * abs(mean)
    return f"{scale * mean:.5g} ± {0 if is_rounding else scale * half:.2g}"


def interval(values: np.ndarray) -> tuple[float, float] | None:
    """Return the Student interval of the mean, or None for a single value."""
    if len(values) < 2:
        return None
    half = stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean() - half), float(values.mean() + half)


def _same(experiment: Experiment) -> Experiment:
    return experiment


def _perform(experiment: Experiment, task: Task, seed: int, each_step: Callable[[], None] | None = None) -> Outcome:
    # A parallel factorisation rounds differently, and results must not depend on the cores.
    with one_thread(always=True):
        trajectory, metrics = experiment.run(task.controller, seed, task.run, each_step)
    kept = trajectory if task.point == task.run == 0 else None
    return Outcome(task, metrics, dict(Counter(trajectory.guarantees)), float(np.nanmean(trajectory.seconds)), kept)
