"""Rules and controllers compared in clock time, as an experiment that a study can run."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, ClassVar, Protocol

import numpy as np

from lmi.errors import InputError
from robustmpc.studies import plots
from robustmpc.studies.clock import policies, simulator
from robustmpc.studies.clock.day import Day, time_distance
from robustmpc.studies.clock.simulator import Weather
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.incidents.dispatch import orders_of
from robustmpc.studies.incidents.planner import Planner
from robustmpc.systems.service import Late, Service

_RULES = {"timetable": policies.by_timetable, "headway": policies.by_headway, "none": policies.no_control}


class Line(Protocol):
    """The case of a loop or of an open line."""

    clock_controllers: ClassVar[tuple[str, ...]]

    def everyday_losses(self) -> Any: ...

    def modelled(self, name: str) -> policies.Modelled: ...


class ClockExperiment(Experiment):
    """A run lasts for as long as `steps` stations take, or is one of some recorded days."""

    headline = ("mean_wait", "headway_spread", "punctuality", "mean_hold")

    def __init__(
        self, line: Line, service: Service, steps: int, late: tuple[Late, ...] = (), recorded: Sequence[Weather] = ()
    ) -> None:
        super().__init__(steps)
        self._line, self._service, self._late, self._recorded = line, service, late, recorded
        self.controllers = ("timetable", "headway", *line.clock_controllers, *(("revised",) if late else ()), "none")
        self.only_by_name = ("revised",)
        self.random = bool(recorded or np.ptp(line.everyday_losses()) or np.ptp(self._service.rates, axis=1).any())

    def _build(self, controller: str) -> Any:
        if controller in self._line.clock_controllers:
            return self._line.modelled(controller)
        if controller != "revised":
            return _RULES[controller]
        if (proof := Planner(self._service, self._late).proved()) is None:
            raise InputError("controller 'revised': this incident has no plan; `incident` says what would give one")
        return policies.Revised(self._service, orders_of(proof)[1], self._late)

    def run(
        self, controller: str, seed: int = 0, run: int = 0, progress: Callable[[], None] | None = None
    ) -> tuple[Day, dict[str, float]]:
        self.prepare(controller)
        if self._recorded:
            weather = self._recorded[run]
        else:
            seconds = self.steps * self._service.usual_travel
            rng = np.random.default_rng([seed, run])
            weather = simulator.drawn(self._service, rng, seconds, self._late, self._line.everyday_losses())
        day = simulator.run(self._service, weather, deepcopy(self._built[controller]), progress, self.steps)
        return day, day.metrics()

    def tables(self, runs: Mapping[str, Any]) -> dict[str, str]:
        return {f"departures-{name}": day.csv_text() for name, day in runs.items()}

    def figures(self, runs: Mapping[str, Any], seed: int) -> dict[str, plots.Figure]:
        return {"time-distance": time_distance(runs)}
