"""A delay on the segment line, under each dwell law."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.metro.segments import LAWS, SegmentLine
from robustmpc.stability.growth import growth_rate
from robustmpc.studies import plots
from robustmpc.studies.experiments import SteppedExperiment
from robustmpc.studies.loop import World
from robustmpc.studies.trajectory import Trajectory
from robustmpc.systems import arguments

#: The headways count as recovered once all stay within this share of the long-run one.
RECOVERED_WITHIN = 0.05
_SETTLING_ROUNDS = 300
_DELAY_ROUND = 4


class SegmentExperiment(SteppedExperiment):
    """Every law starts from the controlled line's settled departures. The dwell law is part of the plant."""

    controllers, baseline = LAWS, "uncontrolled"
    headline = ("headway_variance", "max_headway")

    def __init__(
        self,
        line: SegmentLine,
        trains: int,
        demand: Any,
        delta: Any,
        steps: int,
        delay: float,
        platform: int,
        noise: tuple[float, float],
    ) -> None:
        controlled = line.recursion(trains, demand, delta=delta)
        self.headway, offsets = growth_rate(controlled)
        settled = controlled.iterate(offsets, _SETTLING_ROUNDS)[-1]
        super().__init__(settled - settled.min(), steps)
        self.line, self.trains, self.demand, self.delta, self.delay, self.noise = (
            line,
            trains,
            demand,
            delta,
            delay,
            noise,
        )
        self._platforms, self.random = np.flatnonzero(line.platform), noise[0] < noise[1]
        self._delayed = arguments.count("delayed_platform", platform, 1, len(self._platforms)) - 1
        self.state_labels, self.input_labels = [f"departure from node {j + 1}" for j in range(line.segments)], []

    def _build(self, controller: str) -> Any:
        return self.line.recursion(self.trains, self.demand, controller, self.delta)

    def _draw(self, rng: np.random.Generator) -> Any:
        delays = rng.uniform(*self.noise, (self.steps, self.line.segments)) * self.line.platform
        delays[min(_DELAY_ROUND, self.steps - 1), self._platforms[self._delayed]] += self.delay
        return delays

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        return self._idle, World(lambda k, x, _: controller.step(x, scenario[k]))

    def _headways(self, trajectory: Trajectory) -> Array:
        return np.diff(trajectory.states[:, self._platforms], axis=0)

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        headways = self._headways(trajectory)
        late = headways[len(headways) // 2 :]
        off = np.flatnonzero(np.abs(headways / self.headway - 1).max(axis=1) > RECOVERED_WITHIN)
        return {
            "headway_variance": np.square(late - late.mean()).mean(),  # (13), over the second half of the run
            "mean_headway": late.mean(),
            "max_headway": headways.max(),
            "final_headway_spread": np.ptp(headways[-1]),
            "recovery_steps": max(off.max(initial=-1) + 1 - _DELAY_ROUND, 0),
        }

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        count = len(self._platforms)
        panels = {f"Platform {k + 1}": k for k in ((self._delayed + j * count // 4) % count for j in range(4))}
        series = {name: self._headways(run) for name, run in runs.items()}
        title = f"Headways after a delay of {self.delay:g} s at platform {self._delayed + 1}"
        return {"headways": plots.compare(title, series, panels, "headway (s)", "departure", 1, clip=2)}
