"""The loop line on its true plant, where the arrival rates vary by station and in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro.loop import LoopLine
from robustmpc.studies import plots
from robustmpc.studies.experiments.own_system import SystemExperiment
from robustmpc.studies.simulation import Plant, Trajectory


class LoopExperiment(SystemExperiment):
    """The baseline has no control, and a margin at the first station that takes up to `terminus_margin` of delay."""

    headline = ("total_delay", "max_delay")

    def __init__(
        self,
        line: LoopLine,
        mpc: RobustMPC,
        state: Array,
        steps: int,
        disturbance: tuple[float, float],
        horizon: int,
        table: EllipsoidTable | None,
        terminus_margin: float,
    ) -> None:
        super().__init__(mpc, state, steps, disturbance, horizon, table)
        self.line, self.terminus_margin, self.random = line, terminus_margin, True
        self._first = line.stations - line.trains
        trains = [f"train {line.trains - k}" for k in range(line.trains)]
        self.state_labels = [f"delay of {trains[0]}, {self._first - k} back" for k in range(self._first)]
        self.state_labels += [f"delay of {train}" for train in trains]
        self.input_labels = [f"input of {train}" for train in trains]

    def _draw(self, rng: np.random.Generator) -> Any:
        ranges = np.array([self.line.arrival_rate[self.line.stations_at(k + 1)] for k in range(self.steps)])
        return rng.uniform(ranges[..., 0], ranges[..., 1]), rng.uniform(*self.disturbance, ranges.shape[:2])

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, Plant]:
        rates, w = scenario

        def plant(k: int, x: Array, u: Array) -> Array:
            true = self.line.at(rates[k])
            following = true.A @ x + true.B @ (u + w[k])
            if name == "none":
                leaving = self._first + np.flatnonzero(self.line.stations_at(k + 1) == 0)
                following[leaving] = np.maximum(following[leaving] - self.terminus_margin, 0)
            return following

        return controller or self._idle, plant

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        delays, common = trajectory.states[1:, self._first :], super()._metrics(trajectory, scenario)
        return {
            "total_delay": np.maximum(delays, 0).sum(),
            "max_delay": delays.max(),
            "final_delay": np.abs(delays[-1]).max(),
            "cost": common["cost"],
            "max_input": common["max_input"],
        }

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        count = self.line.trains
        chosen = sorted({max(1, round(count * share / 14)) for share in (1, 3, 10, 14)})  # those of Figures 3 and 4
        panels = {f"Train {train}": count - train for train in chosen}
        delays = {name: run.states[:, self._first :] for name, run in runs.items()}
        figures = {"delays": plots.compare("Delay per train", delays, panels, "delay (s)")}
        for name, values in delays.items():
            figures[f"delays-{name}"] = plots.compare(f"Delay per train: {name}", {name: values}, panels, "delay (s)")
        inputs = {name: run.inputs for name, run in runs.items()}
        return figures | {"inputs": plots.compare("Time adjustments", inputs, panels, "input (s)")}
