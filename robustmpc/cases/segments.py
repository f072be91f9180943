"""The case of a max-plus segment line."""

from functools import cached_property
from typing import Any

from pydantic import Field

from lmi.errors import InputError
from robustmpc.cases.base import Case, Range, Section, Simulation, Value
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import SegmentLine
from robustmpc.proofs.report import Report
from robustmpc.studies.experiments.segments import SegmentExperiment


class SegmentKeys(Section):
    run_time: Value
    min_dwell: Value
    min_separation: Value
    platform: Value = None
    capacity: float = 500.0
    boarding_rate: float = 30.0


class DwellKeys(Section):
    trains: int
    demand: Value = 0.0
    delta: Value = None


class DelaySimulation(Simulation):
    delay: float = Field(default=120.0, ge=0)
    delayed_platform: int = 1
    noise: Range = [0.0, 0.0]


class PhaseKeys(Section):
    demands: list[float] = Field(default=[0.0], min_length=1, max_length=20)


class SegmentCase(Case):
    line: SegmentKeys
    controller: DwellKeys
    simulation: DelaySimulation = DelaySimulation()
    phases: PhaseKeys = PhaseKeys()

    @cached_property
    def _line(self) -> SegmentLine:
        if self.state is not None:
            raise InputError("state does not apply to a segment line, which starts from its settled departures")
        return SegmentLine(**self.line.pick())

    @property
    def n_x(self) -> int:
        return self._line.segments

    def segment_line(self) -> SegmentLine:
        return self._line

    def build(self) -> Any:
        raise InputError("a segment line has a dwell law and no step to solve; use phases, verify or simulate")

    def verify(self, *, exact: bool = False) -> Report:
        if exact:
            raise InputError("exact applies to robust MPC and its certificates, not to a segment line")
        return self._line.verify(**self.controller.pick())

    def experiment(self, table: EllipsoidTable | None = None) -> SegmentExperiment:
        keys, (low, high) = self.simulation, self.simulation.noise
        law = self.controller.pick()
        return SegmentExperiment(
            self._line, **law, steps=keys.steps, delay=keys.delay, platform=keys.delayed_platform, noise=(low, high)
        )
