"""The case of an open line."""

from functools import cached_property

import numpy as np
from pydantic import Field

from robustmpc.cases.base import TerminalKeys, Value
from robustmpc.cases.chain import ChainCase, ChainControllerKeys
from robustmpc.cases.line import StationKeys
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import OpenLine
from robustmpc.studies.experiments.open_line import OpenLineExperiment
from robustmpc.studies.incidents.open_line import OpenDispatch
from robustmpc.studies.plots import DEFAULT_TRAVEL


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

    def dispatch(self) -> OpenDispatch:
        """Return the line as an incident sees it."""
        weights = self.controller.pick(without=("horizon", "soft", *TerminalKeys.model_fields))
        return OpenDispatch(self._line, weights, self.travel(self._line.stations))

    def experiment(self, table: EllipsoidTable | None = None) -> OpenLineExperiment:
        travel = self.travel(self._line.stations)
        travel = np.full(self._line.stations, DEFAULT_TRAVEL) if travel is None else travel
        return OpenLineExperiment(self._line, travel, **self._run_arguments())
