"""Several controllers on the same drawn plants and disturbances."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Bound
from robustmpc.controllers.progress import working
from robustmpc.files import output
from robustmpc.problem.definition import Problem, read_problem
from robustmpc.studies import metrics, plots
from robustmpc.studies.loop import problem_of
from robustmpc.studies.monte_carlo import interval, shown
from robustmpc.studies.plants import drawn_within
from robustmpc.studies.simulation import MAX_STEPS, plant_system, simulate
from robustmpc.studies.trajectory import Trajectory, places, signal_figure
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import LinearSystem
from robustmpc.systems.readable import Readable, Rows

MAX_RUNS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Readable):
    """The result of `compare`. Printing it gives a table.

    Attributes
    ----------
    rows : mapping of name to mapping
        For each controller: the mean `cost`, `settling_time` and `seconds_per_step`, which is NaN if no run gave one.
        `limit_use` has the largest share of each limit that any run used, which is above 1 if it broke. `guarantees`
        counts the steps with each label. `failed_runs` counts those with no input, beside `unsettled_runs`.
        `kept_designs` counts the steps at which a `CustomMPC` kept its last design.
    intervals : mapping of name to mapping
        The 95% interval of each of those means, or None for a single run.
    runs : mapping of name to tuple of Trajectory
        None stands for a run that failed.
    """

    rows: Mapping[str, Mapping[str, Any]]
    intervals: Mapping[str, Mapping[str, tuple[float, float] | None]]
    runs: Mapping[str, tuple[Trajectory | None, ...]]
    _unit: str = field(default="steps")

    def _table(self) -> tuple[list[str], list[list[str]]]:
        def mean(name: str, key: str, scale: float = 1.0) -> str:
            value, ends = self.rows[name][key], self.intervals[name][key]
            return "none" if np.isnan(value) else shown(value, ends, scale)

        def row(title: str, cell: Any) -> list[str]:
            return [title, *map(cell, self.rows)]

        rows = [row("cost", lambda name: mean(name, "cost"))]
        rows.append(row(f"settling time ({self._unit})", lambda name: mean(name, "settling_time")))
        for limit in dict.fromkeys(limit for own in self.rows.values() for limit in own["limit_use"]):
            uses = {name: own["limit_use"].get(limit) for name, own in self.rows.items()}
            rows.append([f"use of {limit}", *("" if use is None else f"{use:.1%}" for use in uses.values())])
        for label in dict.fromkeys(label for own in self.rows.values() for label in own["guarantees"]):
            rows.append([f"steps: {label}", *(str(own["guarantees"].get(label, 0)) for own in self.rows.values())])
        for key in ("kept_designs", "failed_runs", "unsettled_runs"):
            if any(own[key] for own in self.rows.values()):
                rows.append([key.replace("_", " "), *(str(own[key]) for own in self.rows.values())])
        return ["", *self.rows], [*rows, row("time per step (ms)", lambda name: mean(name, "seconds_per_step", 1e3))]

    def _summary(self) -> tuple[str, Rows]:
        (header, rows), count = self._table(), len(next(iter(self.runs.values())))
        return "One run" if count == 1 else f"Means of {count} runs, with 95% intervals", [header, *rows]

    def to_latex(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """Return the table as a tabular that needs no package, and write it to `path` if given, or `overwrite` that."""
        return output.written(output.latex_text(*self._table()), path, overwrite)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """Return a line for each controller and figure, and write them to `path` if given, or `overwrite` that."""
        lines = []
        for name, own in self.rows.items():
            for key, value in own.items():
                figures = (
                    {f"{key}: {part}": v for part, v in value.items()} if isinstance(value, dict) else {key: value}
                )
                lines += [[name, *pair, *(self.intervals[name].get(key) or (None, None))] for pair in figures.items()]
        return output.written(output.csv_text(["controller", "metric", "value", "low", "high"], lines), path, overwrite)

    def plot(
        self,
        states: Sequence[int | str] | None = None,
        inputs: Sequence[int | str] | None = None,
        *,
        run: int = 0,
        ax: Any = None,
    ) -> plots.Figure:
        """Return a Matplotlib figure with one run of every controller, overlaid.

        Parameters
        ----------
        states, inputs : sequence of int or str, optional
            The signals to show, by index or by name; all by default.
        run : int
        ax : Axes, or one for each panel, optional
        """
        index = arguments.count("run", run, 0, len(next(iter(self.runs.values()))) - 1)
        drawn = {name: own for name, runs in self.runs.items() if (own := runs[index]) is not None}
        if not drawn:
            raise InputError(f"run {index} failed under every controller")
        signals = next(
            (own.signals for own in drawn.values() if own.signals.problem), next(iter(drawn.values())).signals
        )
        chosen = places("states", states, signals.states), places("inputs", inputs, signals.inputs)
        return signal_figure(drawn, signals, *chosen, ax)


def compare(
    controllers: Mapping[str, Any],
    system: Any,
    x0: Any,
    steps: int,
    *,
    runs: int = 1,
    seed: int = 0,
    w_bounds: Any = None,
    disturbances: Any = None,
    set_points: Any = None,
    band: float = 0.05,
    Q: Any = None,
    R: Any = None,
) -> Comparison:
    """Run controllers on the same drawn plants and disturbances, and measure them alike.

    The cost has the weights of the first controller that has any, and a limit is that of the first one that has it.

    Parameters
    ----------
    controllers : mapping of name to controller
        Whatever `simulate` takes.
    system : system or function of (step, state, input)
        The plant. An uncertain one is drawn afresh at each step. A function adds its own disturbance.
    x0 : array_like
    steps, runs, seed : int
    w_bounds : (lower, upper), optional
        The disturbance is drawn in this range; by default, within the bound of the first controller that has one.
    disturbances : array_like, shape (steps, n_w), optional
        One disturbance for all runs, in its place.
    set_points : array_like, optional
        As for `simulate`.
    band : float
        A run has settled once its weighted error stays below this share of the largest.
    Q, R : scalar, diagonal or matrix, optional
        Other weights for the cost. Where no controller has any, they are 1 by default.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import robustmpc as rm
    >>> plant = rm.LinearSystem(1.2, 1)
    >>> found = rm.compare({"short": rm.QPMPC(plant, 1, 1, 2), "robust": rm.RobustMPC(plant, 1, 1)}, plant, [1], 20)
    >>> found.rows["robust"]["cost"] < found.rows["short"]["cost"]
    True
    """
    if not (isinstance(controllers, Mapping) and controllers and all(isinstance(name, str) for name in controllers)):
        raise InputError("controllers must map a name to each controller, such as {'tube': tube}")
    plant, problems = plant_system(system), [p for own in controllers.values() if (p := problem_of(own)) is not None]
    if plant is None and not (w_bounds is None and disturbances is None):
        raise InputError("w_bounds and disturbances need a plant that is a system; a function adds its own")
    for name, controller in controllers.items():
        if set_points is not None and problem_of(controller) is None:
            raise InputError(f"{name!r} is a function of (step, state), so it cannot be given the set_points")
    if w_bounds is not None and disturbances is not None:
        raise InputError("give w_bounds or disturbances, not both")
    steps, count = arguments.count("steps", steps, 1, MAX_STEPS), arguments.count("runs", runs, 1, MAX_RUNS)
    band, rng = arguments.number("band", band), np.random.default_rng(arguments.count("seed", seed, 0))
    bound = None if plant is None else _disturbance(plant, w_bounds, problems)
    found: dict[str, list[Trajectory | None]] = {name: [] for name in controllers}
    with working("comparing") as report:
        for run in range(count):
            w = drawn_within(bound, rng, steps) if bound is not None and disturbances is None else disturbances
            shared = {"disturbances": w, "seed": int(rng.integers(2**62)), "set_points": set_points}
            for name, controller in controllers.items():
                found[name].append(_run(controller, plant or system, x0, steps, shared))
            report(run + 1, count)
    targets = None if set_points is None else problems[0].read_rows("set_points", set_points)
    judge = _judge(problems, found, Q, R)
    dt = next((own.dt for own in (plant, judge.system) if own is not None and own.dt is not True), None)
    measured = {name: _measured(own, [judge, *problems], targets, band, dt or 1) for name, own in found.items()}
    rows, intervals = ({name: pair[k] for name, pair in measured.items()} for k in (0, 1))
    return Comparison(rows, intervals, {name: tuple(own) for name, own in found.items()}, "s" if dt else "steps")


def _disturbance(plant: System, w_bounds: Any, problems: list[Problem]) -> Bound | None:
    bounds = [arguments.disturbance(plant, w_bounds, None)]
    bounds += [problem.disturbance for problem in problems if problem.system.n_w == plant.n_w]
    return next((own for own in bounds if own is not None and own.radii.size), None)


def _judge(problems: list[Problem], found: Mapping[str, list[Trajectory | None]], Q: Any, R: Any) -> Problem:
    """Return the problem whose weights give the cost."""
    if problems:
        first = problems[0]
    else:
        run = next((run for runs in found.values() for run in runs if run is not None), None)
        n, m = (1, 1) if run is None else (run.states.shape[1], run.inputs.shape[1])
        first = read_problem(LinearSystem(np.eye(n), np.zeros((n, m))), 1, 1)
    output_weight = first.output_weight if Q is None else arguments.weight("Q", Q, len(first.output_weight))
    return replace(
        first, output_weight=output_weight, R=first.R if R is None else arguments.weight("R", R, len(first.R))
    )


def _run(controller: Any, plant: Any, x0: Any, steps: int, shared: dict[str, Any]) -> Trajectory | None:
    try:
        return simulate(controller, plant, x0, steps, **shared)
    except (InfeasibleError, SolverError):
        return None


def _measured(
    runs: list[Trajectory | None], problems: list[Problem], targets: Array | None, band: float, dt: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    done, judge, uses = [run for run in runs if run is not None], problems[0], dict[str, float]()
    settled = [metrics.settling_steps(judge, run.states, targets, band) for run in done]
    samples = {
        "cost": np.array([metrics.cost(judge, run.states, run.inputs, targets) for run in done]),
        "settling_time": np.array([steps * dt for steps in settled if steps is not None], float),
        "seconds_per_step": np.array([run.seconds.mean() for run in done]),
    }
    for run in done:
        own: dict[str, float] = {}
        for problem in problems:
            own = metrics.limit_use(problem, run.states, run.inputs) | own
        uses = {name: max(use, uses.get(name, -np.inf)) for name, use in own.items()}
    row: dict[str, Any] = {key: float(values.mean()) if len(values) else np.nan for key, values in samples.items()}
    row |= {"limit_use": uses, "guarantees": dict(Counter(label for run in done for label in run.guarantees))}
    row |= {"failed_runs": len(runs) - len(done), "unsettled_runs": settled.count(None)}
    row["kept_designs"] = sum(run.kept_designs for run in done)
    return row, {key: interval(values) for key, values in samples.items()}
