"""The loop line on its true plant, where the arrival rates vary by station and in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.metro.loop import LoopLine
from robustmpc.studies import plots
from robustmpc.studies.experiments.own_system import Setting, SystemExperiment
from robustmpc.studies.loop import World
from robustmpc.studies.loop_plant import drawn_plant, least_headway
from robustmpc.studies.trajectory import Trajectory


def _shed(line: LoopLine, margins: Array) -> str:
    if margins[1:].any():
        return "its layover; `operate` gives it to all"
    taken = "all of its delay" if margins[0] == np.inf else f"up to {margins[0]:g} s of delay"
    return f"{taken} at the terminus, {'station 1' if line.names[0] == '1' else line.names[0]}"


class LoopExperiment(SystemExperiment):
    """The baseline has no control, and sheds up to `margins` of its delay at each station."""

    headline = ("total_delay", "max_delay")

    def __init__(self, line: LoopLine, mpc: RobustMPC, setting: Setting, margins: Array, tube: dict[str, Any]) -> None:
        """`tube` has the arguments of the line's tube."""
        super().__init__(mpc, setting)
        self.controllers, self._tube = (*self.controllers, "tube"), tube
        if line.headway is None:
            self.only_by_name = (*self.only_by_name, "tube")
        if self.baseline == "none" and margins.any():
            self.remarks = (f"only under the baseline does each train shed {_shed(line, margins)}",)
        self.line, self._margins, self.random = line, margins, True
        self._first = line.stations - line.trains
        trains = [f"train {line.trains - k}" for k in range(line.trains)]
        self.state_labels = [f"delay of {trains[0]}, {self._first - k} back" for k in range(self._first)]
        self.state_labels += [f"delay of {train}" for train in trains]
        self.input_labels = [f"input of {train}" for train in trains]

    def _build(self, controller: str) -> Any:
        return self.line.tube(**self._tube) if controller == "tube" else super()._build(controller)

    def _draw(self, rng: np.random.Generator) -> Any:
        plant = drawn_plant(self.line, rng, self.steps, self.setting.disturbance or (0.0, 0.0))
        if self.setting.replayed is not None:
            plant.w = self.setting.replayed.copy()
        return plant

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        scenario.margins = self._margins if name == "none" else None
        return controller or self._idle, World(scenario, w=scenario.w, present=scenario.at)

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        delays, common = trajectory.states[1:, self._first :], super()._metrics(trajectory, scenario)
        signalled = {}
        if self.line.headway is not None:
            signalled = {"signal_holds": scenario.holds, "least_headway": least_headway(self.line, trajectory.states)}
        return {
            "total_delay": np.maximum(delays, 0).sum(),
            "max_delay": delays.max(),
            "final_delay": np.abs(delays[-1]).max(),
            "cost": common["cost"],
            "max_input": common["max_input"],
        } | signalled

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        count = self.line.trains
        panels = {f"Train {train}": count - train for train in range(1, count + 1)}
        delays = {name: run.states[:, self._first :] for name, run in runs.items()}
        figures = {"delays": plots.compare("Delay per train", delays, panels, "delay (s)")}
        for name, values in delays.items():
            figures[f"delays-{name}"] = plots.compare(f"Delay per train: {name}", {name: values}, panels, "delay (s)")
        inputs = {name: run.inputs for name, run in runs.items()}
        return figures | {
            "inputs": plots.compare("Time adjustments", inputs, panels, "input (s)", limits=self.signals.input_limits)
        }
