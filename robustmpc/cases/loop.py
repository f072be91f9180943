"""The case of a loop line."""

from functools import cached_property

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.cases.base import Range, Section, Simulation, Value
from robustmpc.cases.line import LineCase, StationKeys
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import LoopLine
from robustmpc.studies.experiments.loop import LoopExperiment


class LoopKeys(StationKeys):
    stations: int | None = None
    trains: int
    boarding_time: float = 0.2


class LoopControllerKeys(Section):
    uncertainty: str = "per-train"
    gamma: Value = "auto"
    Q: Value = 0.1
    R: Value = 0.1
    u_bounds: Value = [-20, 25]
    solver: str = "structured"
    time_limit: Value = None
    horizon: int = 5


class LoopSimulation(Simulation):
    disturbance: Range = [2.0, 7.0]
    terminus_margin: float = Field(default=np.inf, ge=0, allow_inf_nan=True)


class LoopCase(LineCase):
    line: LoopKeys
    controller: LoopControllerKeys = LoopControllerKeys()
    simulation: LoopSimulation = LoopSimulation()

    @cached_property
    def _line(self) -> LoopLine:
        names, stations = self._column("names", required=False), self.line.stations
        if stations is None and names is None:
            raise InputError("line.stations is missing: give it, or a station table")
        if None not in (stations, names) and stations != len(names):
            raise InputError(f"line.stations is {stations}, but {len(names)} stations are named")
        count = len(names) if stations is None else stations
        return LoopLine(count, self.line.trains, self._rates(), self.line.boarding_time, names=names)

    @property
    def n_x(self) -> int:
        return self._line.stations

    def _default_state(self) -> Array:
        return np.linspace(2, 7, self.n_x)

    def build(self) -> RobustMPC:
        keys = self.controller
        return RobustMPC(self._line.system(keys.uncertainty), **keys.pick(without=("uncertainty", "horizon")))

    def experiment(self, table: EllipsoidTable | None = None) -> LoopExperiment:
        keys, state = self.simulation, self.initial_state()
        low, high = keys.disturbance
        horizon = self.controller.horizon
        return LoopExperiment(
            self._line, self.build(), state, keys.steps, (low, high), horizon, table, keys.terminus_margin
        )
