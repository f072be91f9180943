"""Schemes side by side: the time of a checked step in closed loop, over sizes of the loop line or over cases."""

import inspect
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np

from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.cases.base import Case
from robustmpc.cases.loading import load_case
from robustmpc.controllers.progress import working
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.trajectory import Trajectory
from robustmpc.systems import arguments
from robustmpc.systems.readable import counted
from robustmpc.timing.growth import Growth, Point
from robustmpc.timing.problems import JOINT_FORM, default_gamma, loop_case, uncertainty_of
from robustmpc.timing.table import Timings, timings

MAX_PROBLEMS = 400


class _TimeIsUp(Exception):
    run: Trajectory


@dataclass
class _Entry:
    """One scheme on one problem."""

    key: str
    setup_seconds: float = np.nan
    gamma: float | None = None
    runs: list[Trajectory] = field(default_factory=list)
    failure: str = ""

    @property
    def spent(self) -> float:
        return float(sum(run.seconds.sum() for run in self.runs))

    def figures(self) -> dict[str, Any]:
        seconds = np.concatenate([run.seconds for run in self.runs] or [np.full(1, np.nan)])
        medians = [float(np.median(run.seconds)) for run in self.runs] + [float(np.median(seconds))]
        labels = [label for run in self.runs for label in run.guarantees]
        kept = sum(run.kept_designs for run in self.runs)
        status = self.failure or "ok"
        if not self.failure and set(labels) != {"certified"}:
            status = f"the steps were {counted(labels)}"
        elif not self.failure and kept:
            status = f"the last design was kept at {kept} of {len(labels)} steps"
        return {
            "seconds": medians[-1],
            "min_seconds": min(medians),
            "max_seconds": max(medians),
            "setup_seconds": self.setup_seconds,
            "cost_bound": float(self.runs[0].values[0]) if self.runs else np.nan,
            "gamma": self.gamma,
            "steps": len(labels),
            "guarantees": dict(Counter(labels)),
            "kept_designs": kept,
            "status": status,
        }


def benchmark(
    schemes: Mapping[str, Any],
    problems: Iterable[Any],
    *,
    changes: Mapping[str, Any] | None = None,
    steps: int = 10,
    repeats: int = 3,
    time_limit: float = 60.0,
    loop: str | os.PathLike[str] | None = None,
) -> Timings:
    """Time the checked steps of schemes in closed loop, on one thread. They take turns, and meet the same plants.

    Parameters
    ----------
    schemes : mapping of name to scheme
        A scheme is called as `RobustMPC` is, and returns a controller. It is given only the options that a problem
        sets. The first line of its docstring goes into the caption, as the form of its LMI.
    problems : sequence of (stations, trains), or of cases
        A size is the loop line of Li et al. (2016), with a γ that is feasible there. A case is a name or a file.
    changes : mapping, optional
        As for `load_case`, in every problem.
    steps, repeats : int
        The length and the number of each scheme's runs.
    time_limit : float
        A scheme takes no new step on a problem after so many seconds.
    loop : str or path, optional
        The case of another loop line, to which the sizes then apply.

    Returns
    -------
    Timings

    Examples
    --------
    >>> import robustmpc as rm
    >>> table = rm.benchmark({"typed": rm.schemes.kothare, "built in": rm.RobustMPC}, [(4, 2), "two-mass-spring"])
    >>> table.rows["(4, 2)"]["typed"]["status"]
    'ok'
    """
    named = isinstance(schemes, Mapping) and all(isinstance(name, str) and callable(schemes[name]) for name in schemes)
    if not (named and schemes):
        raise InputError("schemes must map a name to each scheme, such as {'built in': RobustMPC}")
    arguments.count("repeats", repeats, 1, 1000)
    arguments.number("time_limit", time_limit)
    cases, sizes = _cases(problems, {**(changes or {}), "steps": steps}, loop)
    rows, systems = {}, set()
    with working("timing") as report, one_thread(always=True):
        for label, case in cases.items():
            experiment = case.experiment()
            entries = {name: _set_up(case, experiment, name, scheme) for name, scheme in schemes.items()}
            for repeat in range(repeats):
                for entry in entries.values():
                    _run(experiment, entry, case.simulation.seed, repeat, time_limit)
            rows[label] = {name: entry.figures() for name, entry in entries.items()}
            systems.add(uncertainty_of(case))
            report(len(rows), len(cases))
    what = [f"Median time of one checked step, in closed loop (repeats: {repeats}; steps in each: {steps})."]
    what.append(f"The uncertainty is {', or '.join(sorted(systems))}.")
    what += [f"{name}: {_form_of(scheme)}" for name, scheme in schemes.items()]
    heading = "(stations, trains)" if len(sizes) == len(cases) else "problem"
    return timings(rows, _growth(rows, cases, sizes), " ".join(what), heading=heading)


def _cases(problems: Any, changes: dict[str, Any], loop: Any) -> tuple[dict[str, Case], dict[str, tuple[int, int]]]:
    """Load every problem, so that a bad one is refused before any is timed."""
    if isinstance(problems, str | os.PathLike):
        problems = [problems]
    if not isinstance(problems, Iterable):
        raise InputError(f"problems must be a list of sizes or cases, found {arguments.brief(problems)}")
    listed, cases, sizes = list(problems), {}, {}
    arguments.count("the number of problems", len(listed), 1, MAX_PROBLEMS)
    for problem in listed:
        if isinstance(problem, str | os.PathLike):
            label, case = os.fspath(problem), load_case(problem, changes)
        elif (
            isinstance(problem, tuple | list | np.ndarray) and [isinstance(n, Integral) for n in problem] == [True] * 2
        ):
            size = int(problem[0]), int(problem[1])
            label, sizes[str(size)] = str(size), size
            case = loop_case(size, changes, loop, "auto" if loop else default_gamma(size))
        else:
            raise InputError(f"a problem must be (stations, trains) or a case, found {arguments.brief(problem)}")
        case.robust_arguments()
        cases[label] = case
    return cases, sizes


def _set_up(case: Case, experiment: Experiment, name: str, scheme: Any) -> _Entry:
    entry, start = _Entry(f"scheme {len(experiment.controllers)}"), perf_counter()
    try:
        controller = case.built_by(name, scheme)
    except (InputError, InfeasibleError, SolverError) as error:
        if error.__cause__ is not None:  # a fault in the scheme's own code
            raise
        entry.failure = str(error)
        return entry
    entry.setup_seconds, entry.gamma = perf_counter() - start, getattr(controller, "gamma", None)
    experiment.add(entry.key, controller)
    return entry


def _run(experiment: Experiment, entry: _Entry, seed: int, repeat: int, time_limit: float) -> None:
    if entry.failure:
        return
    end = perf_counter() + time_limit - entry.spent

    def watch() -> None:
        if perf_counter() > end:
            raise _TimeIsUp

    try:
        entry.runs.append(experiment.run(entry.key, seed, repeat, watch)[0])
    except _TimeIsUp as stopped:
        entry.runs.append(stopped.run)
        entry.failure = f"the time limit came after {sum(len(run.seconds) for run in entry.runs)} steps"
    except (InfeasibleError, SolverError) as error:
        entry.failure = str(error)


def _form_of(scheme: Any) -> str:
    if scheme is RobustMPC:
        return f"{JOINT_FORM}."
    text = inspect.getdoc(scheme) if inspect.isfunction(scheme) else None
    return text.splitlines()[0].rstrip(".") + "." if text else "an LMI of the author's own."


def _growth(rows: Mapping[str, Any], cases: Mapping[str, Case], sizes: Mapping[str, tuple[int, int]]) -> Growth:
    """A grid of sizes has a curve for each number of trains. Beside sizes, each case stands alone."""
    is_a_grid = len({stations for stations, _ in sizes.values()}) < len(sizes)
    points: dict[str, list[Point]] = {name: [] for name in next(iter(rows.values()))}
    for label, row in rows.items():
        curve = label if sizes else ""
        if label in sizes:
            curve = f"trains {sizes[label][1]}" if is_a_grid else ""
        for name, own in row.items():
            if own["steps"]:
                points[name].append(
                    Point(cases[label].n_x, own["min_seconds"], own["seconds"], own["max_seconds"], curve)
                )
    return Growth(points, "stations" if len(sizes) == len(rows) else "states")
