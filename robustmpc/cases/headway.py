"""The case of the headway model."""

from functools import cached_property

from robustmpc.cases.base import Value
from robustmpc.cases.chain import ChainCase, ChainControllerKeys
from robustmpc.cases.line import StationKeys
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import HeadwayLine
from robustmpc.studies.experiments.headway import HeadwayExperiment


class HeadwayKeys(StationKeys):
    alighting_share: Value = None
    delay_rate: float = 0.02
    headway_bounds: Value = [-90, 120]
    load_bounds: Value = [-2400, 400]
    u_bounds: Value = [-30, 35]


class HeadwayCase(ChainCase):
    line: HeadwayKeys
    controller: ChainControllerKeys = ChainControllerKeys()

    @cached_property
    def _line(self) -> HeadwayLine:
        return HeadwayLine(self.rates(), **self._line_arguments())

    def experiment(self, table: EllipsoidTable | None = None) -> HeadwayExperiment:
        return HeadwayExperiment(self._line, **self._run_arguments())
