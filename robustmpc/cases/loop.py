"""The case of a loop line."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.cases.base import Range, Section, Simulation, Value
from robustmpc.cases.line import LineCase, StationKeys
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.robust.verification import robust_report, with_tube_advice
from robustmpc.metro import LoopLine
from robustmpc.proofs.report import Report
from robustmpc.studies.experiments.loop import LoopExperiment
from robustmpc.studies.experiments.own_system import Setting
from robustmpc.studies.incidents.loop import LoopDispatch
from robustmpc.systems.models import System


class LoopKeys(StationKeys):
    stations: int | None = None
    trains: int
    boarding_time: float = 0.2
    headway: Value = None
    min_headway: Value = None


class LoopControllerKeys(Section):
    uncertainty: str = "per-train"
    gamma: Value = "auto"
    Q: Value = 0.1
    R: Value = 0.1
    u_bounds: Value = [-20, 25]
    solver: str = "structured"
    time_limit: Value = None
    horizon: int = 5
    tube_horizon: int = 30
    w_bounds: Value = None
    free_move: bool = False
    rate_bounds: Value = None
    rate_weight: Value = None


class LoopSimulation(Simulation):
    disturbance: Range = [2.0, 7.0]
    terminus_margin: float = Field(default=np.inf, ge=0, allow_inf_nan=True)


class LoopCase(LineCase):
    line: LoopKeys
    controller: LoopControllerKeys = LoopControllerKeys()
    simulation: LoopSimulation = LoopSimulation()

    @cached_property
    def _line(self) -> LoopLine:
        names, stations = self.column("names", required=False), self.line.stations
        if stations is None and names is None:
            raise InputError("line.stations is missing: give it, or a station table")
        if None not in (stations, names) and stations != len(names):
            raise InputError(f"line.stations is {stations}, but {len(names)} stations are named")
        count = len(names) if stations is None else stations
        keys, rates = self.line, self.rates()
        return LoopLine(
            count,
            keys.trains,
            rates,
            keys.boarding_time,
            names=names,
            headway=keys.headway,
            min_headway=keys.min_headway,
        )

    @property
    def n_x(self) -> int:
        return self._line.stations

    def _default_state(self) -> Array:
        return np.linspace(2, 7, self.n_x)

    def build(self) -> RobustMPC:
        return self._controller()

    def verify(self, *, exact: bool = False) -> Report:
        """Check the stability conditions. Where the disturbance is too large, the line's own tube is tried."""
        mpc, x = self.build(), self.initial_state()
        report = robust_report(mpc, x, exact)
        if mpc.problem.disturbance is None:
            return report
        return with_tube_advice(
            report, x, lambda: self._line.tube(horizon=self.controller.tube_horizon, **self._tube_options())
        )

    def robust_arguments(self) -> tuple[System, dict[str, Any]]:
        keys = self.controller
        return self._line.system(keys.uncertainty), keys.pick(without=("uncertainty", "horizon", "tube_horizon"))

    def _controller(self, **changes: Any) -> RobustMPC:
        system, keys = self.robust_arguments()
        return RobustMPC(system, **(keys | changes))

    def input_names(self) -> list[tuple[str, str]]:
        line = self._line
        stations = [line.names[place] for place in line.stations_at(1)]
        return [(f"train {line.trains - k}, up to leaving station {name}", "s") for k, name in enumerate(stations)]

    def experiment(self, table: EllipsoidTable | None = None) -> LoopExperiment:
        keys, plain = self.simulation, None if self.controller.w_bounds is None else self._controller(w_bounds=None)
        low, high = keys.disturbance
        setting = Setting(self.initial_state(), keys.steps, (low, high), self.controller.horizon, table, plain)
        tube = self._tube_options() | {"horizon": self.controller.tube_horizon}
        return LoopExperiment(self._line, self.build(), setting, keys.terminus_margin, tube)

    def dispatch(self) -> LoopDispatch:
        """Return the line as an incident sees it."""
        return LoopDispatch(self._line, self._tube_options(), self.travel(self._line.stations))

    def _tube_options(self) -> dict[str, Any]:
        """A tube withstands the controller's `w_bounds` or, without those, the simulated disturbance."""
        keys = self.controller.pick()
        shared = {name: keys[name] for name in ("Q", "R", "u_bounds", "rate_bounds", "rate_weight", "time_limit")}
        return shared | {"w_bounds": self.simulation.disturbance if keys["w_bounds"] is None else keys["w_bounds"]}
