"""The case of a loop line."""

import warnings
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.cases.base import Disturbance, Section, Simulation, Value, range_and_schedule
from robustmpc.cases.line import LineCase, StationKeys
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.robust.verification import robust_report, with_tube_advice
from robustmpc.metro import LoopLine
from robustmpc.metro.stations import station_named
from robustmpc.proofs.report import Report
from robustmpc.studies.clock.policies import Modelled
from robustmpc.studies.experiments.loop import LoopExperiment
from robustmpc.studies.experiments.own_system import Setting
from robustmpc.studies.plots import DEFAULT_TRAVEL
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.service import LONGEST, Service


class LoopKeys(StationKeys):
    stations: int | None = None
    trains: int
    boarding_time: float = 0.2
    headway: Value = None
    min_headway: Value = None
    layover: dict[str, float] = {}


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
    disturbance: Disturbance = [2.0, 7.0]
    terminus_margin: float = Field(default=np.inf, ge=0, allow_inf_nan=True)


class LoopCase(LineCase):
    line: LoopKeys
    controller: LoopControllerKeys = LoopControllerKeys()
    simulation: LoopSimulation = LoopSimulation()
    clock_controllers: ClassVar[tuple[str, ...]] = ("robust", "tube")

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
        self._layover()
        self.note_unused("the proof of stability", ("terminus_margin",), ("layover",))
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
        ends, replayed = range_and_schedule(keys.disturbance, keys.steps, self._line.trains)
        setting = Setting(self.initial_state(), keys.steps, ends, self.controller.horizon, table, plain)
        margins = self._layover()
        if not self.line.layover or "terminus_margin" in keys.model_fields_set:
            margins[0] = keys.terminus_margin
        tube = self._tube_options() | {"horizon": self.controller.tube_horizon}
        return LoopExperiment(self._line, self.build(), setting._replace(replayed=replayed), margins, tube)

    def _layover(self) -> Array:
        seconds = np.zeros(self._line.stations)
        for name, given in self.line.layover.items():
            try:
                station = station_named(self._line.names, name)
            except InputError as error:
                raise InputError(f"line.layover, {error}") from None
            if seconds[station]:
                raise InputError(f"line.layover names {self._line.names[station]!r} twice")
            seconds[station] = min(arguments.number(f"line.layover at {name}", given, zero=True), LONGEST)
        return seconds

    def service(self) -> Service:
        """Return the line in clock time. Train 1 comes first here, and last in the model's inputs."""
        line, keys = self._line, self.controller
        headway, shape = line.headway, (line.trains, line.stations)
        if headway is None:
            headway = self._assumed_headway()
            note = f"the case has no headway, so its trains are taken to be {headway:g} s apart, and not to overtake"
            warnings.warn(note, InputNote, stacklevel=2)
        lower, upper = arguments.bounds("u_bounds", keys.u_bounds, line.trains)
        loss = arguments.bounds("w_bounds", self._tube_options()["w_bounds"], line.trains, around_zero=False)
        if not np.abs(loss).max() <= LONGEST:
            raise InputError(f"w_bounds must be within {LONGEST:g} s")
        change = None if keys.rate_bounds is None else arguments.bounds("rate_bounds", keys.rate_bounds, line.trains)
        offsets, layover = self.offsets(line.stations, line.trains * headway), self._layover()
        for station in np.flatnonzero(layover >= np.diff(offsets, prepend=offsets[-1] - line.trains * headway)):
            raise InputError(
                f"line.layover at {line.names[station]} is longer than the whole time up to that departure; "
                "count it in that station's dwell"
            )
        return Service(
            line.names,
            line.trains,
            True,
            headway,
            line.min_headway or 0.0,
            offsets,
            line.arrival_rate,
            line.boarding_time,
            layover,
            np.broadcast_to(np.minimum(-lower, LONGEST)[::-1, None], shape),
            np.broadcast_to(np.minimum(upper, LONGEST)[::-1, None], shape),
            np.column_stack(loss)[::-1],
            None if change is None else np.column_stack(change)[::-1].clip(-LONGEST, LONGEST),
        )

    def travel(self, stations: int) -> Array | None:
        """Where the case has no run times, all runs are equal, and a layover comes on top."""
        if (travel := super().travel(stations)) is not None or not self.line.layover:
            return travel
        layover = self._layover()
        lap = stations * DEFAULT_TRAVEL + layover.sum()
        lap = lap if self._line.headway is None else self._line.trains * self._line.headway
        return layover + (lap - layover.sum()) / stations

    def _assumed_headway(self) -> float:
        travel = self.travel(self._line.stations)
        lap = self._line.stations * DEFAULT_TRAVEL if travel is None else travel.sum()
        return float(max(round(lap / self._line.trains), 1))

    def everyday_losses(self) -> Any:
        """Return the range of the simulated losses, or a row of them for each station that the trains pass."""
        ends, replayed = range_and_schedule(self.simulation.disturbance, 1, self._line.trains)
        return ends if replayed is None else self.simulation.disturbance[:, ::-1]

    def modelled(self, name: str) -> Modelled:
        """Return one of `clock_controllers`, ready to run by the clock."""
        if name == "robust":
            (robust := self.build()).start()
            return Modelled(robust)
        tube = self._line.tube(horizon=self.controller.tube_horizon, **self._tube_options())
        return Modelled(tube, tube.gain)

    def _tube_options(self) -> dict[str, Any]:
        """A tube withstands the controller's `w_bounds` or, without those, the simulated disturbance."""
        keys = self.controller.pick()
        shared = {name: keys[name] for name in ("Q", "R", "u_bounds", "rate_bounds", "rate_weight", "time_limit")}
        simulated, _ = range_and_schedule(self.simulation.disturbance, 1, self._line.trains)
        return shared | {"w_bounds": simulated if keys["w_bounds"] is None else keys["w_bounds"]}
