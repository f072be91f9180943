"""The two-way line under pre-set or Weibull disturbances, with the metrics of Jin et al. (2022)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.overlap.controller import OverlapMPC
from robustmpc.metro.power import Substations
from robustmpc.metro.two_way import TwoWayLine
from robustmpc.studies import plots
from robustmpc.studies.experiments import SteppedExperiment
from robustmpc.studies.loop import World, closed_loop
from robustmpc.studies.signals import signals_of
from robustmpc.studies.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Disturbances:
    """preset + scale·Weibull(shape). Each array is indexed by (direction, stage, disturbance), or broadcasts to it."""

    preset: Array
    shape: Array
    scale: Array


class TwoWayExperiment(SteppedExperiment):
    """One direction is regulated and scored. The other is on time or, with `other_regulated`, disturbed under TR-T."""

    controllers, baseline = ("TR-OT", "TR-OQ", "TR-T", "TR-S"), "TR-S"
    headline = ("total_timetable_deviation", "total_headway_deviation", "total_overlap_time", "total_overlap_quantity")

    def __init__(
        self,
        line: TwoWayLine,
        options: dict[str, Any],
        substations: Substations,
        state: Array,
        disturbances: Disturbances,
        *,
        down: bool,
        known: bool,
        other_regulated: bool,
    ) -> None:
        super().__init__(state, disturbances.preset.shape[1])
        substations.shares(line.stations)
        self._whole, self._down, self.line = line, down, line.reversed() if down else line
        self.options, self.substations, self.disturbances = options, substations, disturbances
        self.known, self.other_regulated, self.random = known, other_regulated, bool(disturbances.scale.any())
        names = self.line.names
        self.state_labels = [f"deviation at {name}" for name in names]
        self.input_labels = [f"run into {name}" for name in names[1:]] + [f"dwell at {name}" for name in names]

    def _build(self, controller: str) -> Any:
        return None if controller == "TR-S" else self.line.controller(controller, soft=True, **self.options)

    def _draw(self, rng: np.random.Generator) -> Any:
        given = self.disturbances
        w = given.preset + given.scale * rng.weibull(given.shape, given.preset.shape)
        own, other = w[::-1] if self._down else w
        opposite = np.zeros((self.steps, self.line.stations))
        if self.other_regulated:
            line = self.line.reversed()
            loop = self._closed(line, line.controller("TR-T", soft=True, **self.options), other, opposite)
            opposite = closed_loop(
                *loop, opposite[0], self.steps, partial(signals_of, None, None, line.stations)
            ).states[1:]
        return own, opposite

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        return self._closed(self.line, controller, *scenario)

    def _closed(self, line: TwoWayLine, controller: Any, w: Array, opposite: Array) -> tuple[Any, World]:
        def coming(values: Array, k: int) -> Array:
            return np.pad(values, ((0, controller.horizon), (0, 0)))[k : k + controller.horizon]

        def preview(k: int) -> dict[str, Any]:
            known = {"disturbances": coming(w, k)} if self.known else {}
            return known | {"opposite": coming(opposite, k)} if isinstance(controller, OverlapMPC) else known

        return controller or self._idle, World(lambda k, x, u: line.advance(x, u, w[k]), preview=preview)

    def _power(self, states: Array, opposite: Array) -> tuple[Array, Array]:
        return self.substations.power(self._whole, *((opposite, states) if self._down else (states, opposite)))

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        x, opposite = trajectory.states[1:], scenario[1]
        headways, (together, overlapping) = np.diff(x, axis=0), self.line.overlaps(x, opposite)
        return {
            "total_timetable_deviation": np.linalg.norm(x),
            "max_timetable_deviation": np.abs(x).max(),
            "total_headway_deviation": np.linalg.norm(headways),
            "max_headway_deviation": np.abs(headways).max(initial=0),
            "total_overlap_time": np.linalg.norm(together),
            "total_overlap_quantity": overlapping.sum(),
            "illustrative_peak_duration": self.substations.duration(self._power(x, opposite)[1]),
        }

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        states = {name: run.states for name, run in runs.items()}
        panels, up = plots.busiest(states, self.line.names), self.line.up
        headways = {name: np.diff(x, axis=0) for name, x in states.items()}
        figure, (axis,) = plots.grid(1, "Substation power (illustrative model), sorted")
        opposite = self._draw(np.random.default_rng([seed, 0]))[1]
        for name, x in states.items():
            times, power = self._power(x[1:], opposite)
            ranked = np.sort(power[power > self.substations.threshold / 2])[::-1]
            axis.plot(np.arange(len(ranked)) * (times[1] - times[0]), ranked, label=name)
        axis.axhline(self.substations.threshold, color="0.4", linestyle=":")
        axis.set(xlabel="seconds above this power, over all substations", ylabel="MW")
        plots.legend(figure, axis)
        return {
            "delays": plots.compare("Timetable deviation", states, panels, "seconds", "stage", 1),
            "headways": plots.compare("Headway deviation", headways, panels, "seconds", "stage", 2),
            "timetable": plots.timetable(states, up.run_time + up.dwell, self.line.headway, self.line.names),
            "power": figure,
        }
