"""The case of an open line."""

from functools import cached_property

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from robustmpc.cases.base import Value
from robustmpc.cases.chain import ChainCase, ChainControllerKeys
from robustmpc.cases.line import StationKeys
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import OpenLine
from robustmpc.studies.experiments.open_line import OpenLineExperiment
from robustmpc.systems import arguments

#: The time from one departure to the next in timetable plots, where a case gives no run times. It changes no result.
DEFAULT_TRAVEL = 120.0


class OpenLineKeys(StationKeys):
    alighting_share: Value = None
    run_time: Value = None
    dwell: Value = None
    stages_per_rate: int = Field(default=1, ge=1, le=1000)
    boarding_time: float = 0.02
    headway: float = 180.0
    min_headway: float = 160.0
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

    @cached_property
    def _line(self) -> OpenLine:
        rates = self.rates()
        if rates.ndim == 0:
            rates = np.full(len(self.column("names")), rates)
        elif rates.ndim == 2:
            rates = np.repeat(rates, self.line.stages_per_rate, axis=0)
        return OpenLine(rates, **self._line_arguments("run_time", "dwell", "stages_per_rate"))

    def _travel(self) -> Array:
        given = {name: self.column(name, required=False) for name in ("run_time", "dwell")}
        run, dwell = (
            arguments.vector(name, default if value is None else value, self._line.stations, broadcast=True)
            for (name, value), default in zip(given.items(), (DEFAULT_TRAVEL, 0.0), strict=True)
        )
        return run + dwell

    def experiment(self, table: EllipsoidTable | None = None) -> OpenLineExperiment:
        return OpenLineExperiment(self._line, self._travel(), **self._run_arguments())
