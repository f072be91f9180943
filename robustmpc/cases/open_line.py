"""The case of an open line."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from robustmpc.cases.base import Value
from robustmpc.cases.chain import ChainCase, ChainControllerKeys
from robustmpc.cases.line import StationKeys
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import OpenLine
from robustmpc.studies.clock.policies import Modelled
from robustmpc.studies.experiments.open_line import OpenLineExperiment
from robustmpc.studies.plots import DEFAULT_TRAVEL
from robustmpc.systems import arguments
from robustmpc.systems.service import LONGEST, Loads, Service


class OpenLineKeys(StationKeys):
    alighting_share: Value = None
    run_time: Value = None
    dwell: Value = None
    stages_per_rate: int = Field(default=1, ge=1, le=1000)
    boarding_time: float = 0.02
    headway: float = 180.0
    min_headway: float = 160.0
    trains: int | None = None
    load_margin: float = 50.0
    u_bounds: Value = [-20, 25]
    flow_bounds: Value = [-30, 0]


class OpenControllerKeys(ChainControllerKeys):
    horizon: int = 3
    Q: Value = 0.1
    R: Value = 0.1
    headway_weight: float = 0.1
    first_difference: bool = True


class OpenLineCase(ChainCase):
    line: OpenLineKeys
    controller: OpenControllerKeys = OpenControllerKeys()
    clock_controllers: ClassVar[tuple[str, ...]] = ("qp",)

    @cached_property
    def _line(self) -> OpenLine:
        rates = self.rates()
        if rates.ndim == 0:
            rates = np.full(len(self.column("names")), rates)
        elif rates.ndim == 2:
            rates = np.repeat(rates, self.line.stages_per_rate, axis=0)
        return self._line_at(rates)

    def _line_at(self, rates: Array) -> OpenLine:
        return OpenLine(rates, **self._line_arguments("run_time", "dwell", "stages_per_rate", "trains"))

    def service(self) -> Service:
        """Return the line in clock time, under the demand of its first stage."""
        line, (lower, upper) = self._line, np.clip(self._line.input_bounds, -LONGEST, LONGEST)
        offsets = self.offsets(line.stations)
        on_the_line = int(offsets[-1] // line.headway) + 1
        trains = max(line.stations, on_the_line + 1)
        if self.line.trains is not None:
            trains = arguments.count("line.trains", self.line.trains, on_the_line, 10 * trains)
        return Service(
            line.names,
            trains,
            False,
            line.headway,
            line.min_headway,
            offsets,
            np.column_stack([line.arrival_rate[0]] * 2),
            line.boarding_time,
            np.zeros(line.stations),
            np.tile(-lower[::2], (trains, 1)),
            np.tile(upper[::2], (trains, 1)),
            np.tile(self.simulation.noise, (trains, 1)),
            loads=Loads(line.alighting_share, line.load_margin, -lower[1::2]),
        )

    def everyday_losses(self) -> Any:
        """Return the range of the simulated losses."""
        return tuple(self.simulation.noise)

    def modelled(self, name: str) -> Modelled:
        """Return one of `clock_controllers`, ready to run by the clock."""
        return Modelled(self._line_at(self._line.arrival_rate[0]).controller(**self.controller.pick()))

    def experiment(self, table: EllipsoidTable | None = None) -> OpenLineExperiment:
        travel = self.travel(self._line.stations)
        travel = np.full(self._line.stations, DEFAULT_TRAVEL) if travel is None else travel
        return OpenLineExperiment(self._line, travel, **self._run_arguments())
