"""The open line and the headway model. Both have a (time, load) pair per station and run on one QP-MPC."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.qp import QPMPC
from robustmpc.metro.headway import HeadwayLine
from robustmpc.metro.open_line import OpenLine
from robustmpc.studies import plots
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.simulation import Plant, Trajectory


class ChainExperiment(Experiment):
    """Pre-set disturbances, one row per stage from the first, plus uniform noise.

    With `through_dynamics`, a stage's disturbance enters the next state through Bw, as in li2017's (16). Otherwise
    it is added to that stage's own delays and leaves the loads alone, which is what the paper's tables match.
    """

    controllers = ("qp", "one-shot", "none")
    headline: tuple[str, ...] = ("cost", "max_load_error")

    def __init__(
        self,
        line: OpenLine | HeadwayLine,
        qp: QPMPC,
        state: Array,
        preset: Array,
        noise: tuple[float, float],
        through_dynamics: bool = True,
        travel: Array | None = None,
    ) -> None:
        super().__init__(state, len(preset) - 1)
        self.line, self.qp, self.preset, self.noise = line, qp, preset, noise
        self.through_dynamics, self.travel, self.random = through_dynamics, travel, noise[0] < noise[1]
        if not through_dynamics:
            self.state = state + np.kron(preset[0], [1, 0])
        timetabled = isinstance(line, OpenLine)
        self._time = "delay" if timetabled else "headway error"
        self.state_labels = [f"{kind} at {name}" for name in line.names for kind in (self._time, "load error")]
        self.input_labels = [
            f"{kind} at {name}" for name in line.names for kind in ("input", "flow control")[: 1 + timetabled]
        ]

    def _build(self, controller: str) -> Any:
        if controller == "one-shot":  # one plan for the whole run, made at the start and never revised
            return self.qp._variant(horizon=self.steps, soft=True, free_end=True).solve(self.state).inputs
        return self.qp._variant() if controller == "qp" else None

    def _draw(self, rng: np.random.Generator) -> Any:
        preset = self.preset[:-1] if self.through_dynamics else self.preset[1:]
        return preset + rng.uniform(*self.noise, preset.shape)

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, Plant]:
        stages = self.qp.system.vertices

        def plant(k: int, x: Array, u: Array) -> Array:
            A, B, Bw = stages[min(k, len(stages) - 1)]
            return A @ x + B @ u + (Bw @ scenario[k] if self.through_dynamics else np.kron(scenario[k], [1, 0]))

        return (lambda k, _: controller[k]) if name == "one-shot" else controller or self._idle, plant

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        x, u, stage = trajectory.states, trajectory.inputs, self.qp._stage
        change = np.diff(x, axis=0)
        metrics = {
            "cost": np.sum(x @ stage.ahead * x) + np.sum(change @ stage.difference * change) + np.sum(u @ stage.R * u)
        }
        headways = x[:, ::2]
        if isinstance(self.line, OpenLine):
            headways = change[:, ::2]
            metrics |= {"total_timetable_deviation": np.linalg.norm(x[:, ::2]), "max_delay": x[:, ::2].max()}
        return metrics | {
            "total_headway_deviation": np.linalg.norm(headways),
            "max_load_error": np.abs(x[:, 1::2]).max(),
            "final_error": np.linalg.norm(x[-1]),
            "softened_steps": trajectory.guarantees.count("softened"),
        }

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        times = {name: run.states[:, ::2] for name, run in runs.items()}
        panels, width = plots.busiest(times, self.line.names), len(self.input_labels) // self.line.stations

        def plot(title: str, series: Mapping[str, Array], unit: str, first: int = 1) -> plots.Figure:
            return plots.compare(title, series, panels, unit, "stage", first)

        figures = {
            "loads": plot("Load error", {name: run.states[:, 1::2] for name, run in runs.items()}, "passengers"),
            "inputs": plot("Time adjustments", {name: run.inputs[:, ::width] for name, run in runs.items()}, "seconds"),
        }
        if not isinstance(self.line, OpenLine) or self.travel is None:
            return figures | {"headways": plot("Headway error", times, "seconds")}
        return figures | {
            "delays": plot("Delay", times, "seconds"),
            "headways": plot("Headway error", {name: np.diff(x, axis=0) for name, x in times.items()}, "seconds", 2),
            "timetable": plots.timetable(times, self.travel, self.line.headway, self.line.names),
        }
