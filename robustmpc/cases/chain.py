"""What the cases of the open line and of the headway model share."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from robustmpc.cases.base import Range, Section, Simulation, TerminalKeys, Value
from robustmpc.cases.line import LineCase, StationKeys
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.metro import HeadwayLine, OpenLine
from robustmpc.systems import arguments


class ChainControllerKeys(TerminalKeys):
    horizon: int = 5
    Q: Value = 1.0
    R: Value = 1.0
    soft: bool = True


class StageDisturbance(Section):
    stage: int = Field(ge=1)
    seconds: Value


class ChainSimulation(Simulation):
    disturbances: list[StageDisturbance] = []
    noise: Range = [0.0, 0.0]
    through_dynamics: bool = True


class ChainCase(LineCase):
    simulation: ChainSimulation = ChainSimulation()
    controller: ChainControllerKeys

    @cached_property
    def _line(self) -> OpenLine | HeadwayLine:
        raise NotImplementedError

    @property
    def n_x(self) -> int:
        return 2 * self._line.stations

    def rates(self) -> Array:
        """A table's range counts as its middle, since these controllers take the rates as known."""
        return (
            super().rates().mean(axis=1) if getattr(self._table, "arrival_rate", None) is not None else super().rates()
        )

    def _line_arguments(self, *handled: str) -> dict[str, Any]:
        keys = self.line.pick(without=(*StationKeys.model_fields, *handled))
        return keys | {
            "alighting_share": self.column("alighting_share"),
            "names": self.column("names", required=False),
        }

    def build(self) -> QPMPC:
        return self._line.controller(**self.controller.pick())

    def input_names(self) -> list[tuple[str, str]]:
        kinds = [("time adjustment", "s"), ("flow control", "passengers")][: 1 + isinstance(self._line, OpenLine)]
        return [(f"{kind}, next train into station {name}", unit) for name in self._line.names for kind, unit in kinds]

    def _run_arguments(self) -> dict[str, Any]:
        """Return the arguments that the two experiments share."""
        keys, count = self.simulation, self._line.stations
        preset = np.zeros((keys.steps + 1, count))
        for given in keys.disturbances:
            seconds = arguments.vector(f"seconds at stage {given.stage}", given.seconds, count)
            preset[given.stage - 1 : given.stage] += seconds
        return {
            "qp": self.build(),
            "state": self.initial_state(),
            "preset": preset,
            "noise": keys.noise,
            "through_dynamics": keys.through_dynamics,
        }
