"""Cases for the loop line, the open line and the headway model, which can all take a station table."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.qp import QPMPC
from robustmpc.controllers.robust import RobustMPC
from robustmpc.controllers.table import EllipsoidTable
from robustmpc.files.case_model import Case, Range, Section, Simulation, TerminalKeys, Value
from robustmpc.files.stations import StationTable, read_station_table
from robustmpc.metro import HeadwayLine, LoopLine, OpenLine
from robustmpc.studies.experiments.loop import LoopExperiment
from robustmpc.studies.experiments.open_line import ChainExperiment
from robustmpc.systems import arguments

#: The time from one departure to the next in timetable plots, where a case gives no run times. It changes no result.
DEFAULT_TRAVEL = 120.0


class StationKeys(Section):
    table: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    names: list[str] | None = None
    arrival_rate: Value = None
    demand_scale: float = Field(default=1.0, ge=0)


class _LineCase(Case):
    line: StationKeys

    @cached_property
    def _table(self) -> StationTable | None:
        keys = self.line
        return None if keys.table is None else read_station_table(self._folder / keys.table, keys.encoding, keys.sheet)

    def contents(self) -> dict[str, Any]:
        return super().contents() | {"table": self._table}

    def _column(self, name: str, *, required: bool = True) -> Any:
        """Return a value from the case or from the table. Having it in both would leave one of them silently unused."""
        own, tabled = getattr(self.line, name), getattr(self._table, name, None)
        if own is not None and tabled is not None:
            advice = "; demand_scale scales the table's rates" if name == "arrival_rate" else ""
            raise InputError(f"line.{name} is given in both the case and {self.line.table}; keep one{advice}")
        if own is None and tabled is None and required:
            raise InputError(f"line.{name} is missing: give it in the case or as a column of a station table")
        return own if tabled is None else tabled

    def _rates(self) -> Array:
        return self.line.demand_scale * arguments.array("arrival_rate", self._column("arrival_rate"))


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


class LoopCase(_LineCase):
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


class HeadwayControllerKeys(TerminalKeys):
    horizon: int = 5
    Q: Value = 1.0
    R: Value = 1.0
    soft: bool = True


class OpenControllerKeys(HeadwayControllerKeys):
    horizon: int = 3
    Q: Value = 0.1
    R: Value = 0.1
    headway_weight: float = 0.1
    first_difference: bool = True


class StageDisturbance(Section):
    stage: int = Field(ge=1)
    seconds: Value


class ChainSimulation(Simulation):
    disturbances: list[StageDisturbance] = []
    noise: Range = [0.0, 0.0]
    through_dynamics: bool = True


class _ChainCase(_LineCase):
    simulation: ChainSimulation = ChainSimulation()
    controller: HeadwayControllerKeys

    @cached_property
    def _line(self) -> OpenLine | HeadwayLine:
        raise NotImplementedError

    @property
    def n_x(self) -> int:
        return 2 * self._line.stations

    def _rates(self) -> Array:
        """A table's range counts as its middle, since these controllers take the rates as known."""
        return super()._rates().mean(axis=1) if self.line.arrival_rate is None else super()._rates()

    def _line_arguments(self, *handled: str) -> dict[str, Any]:
        keys = self.line.pick(without=(*StationKeys.model_fields, *handled))
        return keys | {
            "alighting_share": self._column("alighting_share"),
            "names": self._column("names", required=False),
        }

    def build(self) -> QPMPC:
        return self._line.controller(**self.controller.pick())

    def _travel(self) -> Array | None:
        return None

    def experiment(self, table: EllipsoidTable | None = None) -> ChainExperiment:
        keys, count = self.simulation, self._line.stations
        preset, (low, high) = np.zeros((keys.steps + 1, count)), keys.noise
        for given in keys.disturbances:
            preset[given.stage - 1 : given.stage] += arguments.vector(
                f"seconds at stage {given.stage}", given.seconds, count
            )
        state = self.initial_state()
        return ChainExperiment(
            self._line, self.build(), state, preset, (low, high), keys.through_dynamics, self._travel()
        )


class OpenLineCase(_ChainCase):
    line: OpenLineKeys
    controller: OpenControllerKeys = OpenControllerKeys()

    @cached_property
    def _line(self) -> OpenLine:
        rates = self._rates()
        if rates.ndim == 0:
            rates = np.full(len(self._column("names")), rates)
        elif rates.ndim == 2:
            rates = np.repeat(rates, self.line.stages_per_rate, axis=0)
        return OpenLine(rates, **self._line_arguments("run_time", "dwell", "stages_per_rate"))

    def _travel(self) -> Array:
        given = {name: self._column(name, required=False) for name in ("run_time", "dwell")}
        run, dwell = (
            arguments.vector(name, default if value is None else value, self._line.stations, broadcast=True)
            for (name, value), default in zip(given.items(), (DEFAULT_TRAVEL, 0.0), strict=True)
        )
        return run + dwell


class HeadwayKeys(StationKeys):
    alighting_share: Value = None
    delay_rate: float = 0.02
    headway_bounds: Value = [-90, 120]
    load_bounds: Value = [-2400, 400]
    u_bounds: Value = [-30, 35]


class HeadwayCase(_ChainCase):
    line: HeadwayKeys
    controller: HeadwayControllerKeys = HeadwayControllerKeys()

    @cached_property
    def _line(self) -> HeadwayLine:
        return HeadwayLine(self._rates(), **self._line_arguments())
