"""The case of a two-way line with peak-power regulation."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from lmi.errors import InputError
from robustmpc.cases.base import Case, Section, Simulation, TerminalKeys, Value
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.metro import Direction, TwoWayLine
from robustmpc.metro.power import Substations
from robustmpc.studies.experiments.two_way import Disturbances, TwoWayExperiment
from robustmpc.systems import arguments


class DirectionKeys(Section):
    run_time: Value
    min_run_time: Value
    dwell: Value
    min_dwell: Value
    acceleration: Value
    first_departure: float = 0.0


class TwoWayKeys(Section):
    up: DirectionKeys
    down: DirectionKeys
    names: list[str] | None = None
    headway: float = 150.0
    min_interval: float = 20.0
    run_bounds: Value = [-30, 30]
    dwell_bounds: Value = [-20, 20]
    window: float = 10.0
    terminal_pairs: bool = True


class StrategyKeys(TerminalKeys):
    direction: str = "up"
    horizon: int = 2
    Q: float = 1.0
    headway_weight: float = 1.0
    R: float = 1.0
    overlap_weight: float = 1.0
    count_weight: float = 1000.0
    time_limit: Value = 60.0


class PowerKeys(Section):
    substations: list[int] | None = None
    peak: float = Field(default=4.0, gt=0)
    threshold: float = Field(default=4.0, gt=0)


class TwoWaySimulation(Simulation):
    disturbances: str = "weibull"
    known: bool = False
    other_direction: str = "on-time"
    run_shape: float = Field(default=1.5, ge=0.1)
    run_scale: Value = 8.0
    dwell_shape: float = Field(default=1.8, ge=0.1)
    dwell_scale: Value = 4.0
    preset_run: list[list[float]] = []
    preset_dwell: list[list[float]] = []


class TwoWayCase(Case):
    line: TwoWayKeys
    controller: StrategyKeys = StrategyKeys()
    power: PowerKeys = PowerKeys()
    simulation: TwoWaySimulation = TwoWaySimulation()

    @cached_property
    def _line(self) -> TwoWayLine:
        ways = []
        for name, keys in (("up", self.line.up), ("down", self.line.down)):
            try:
                ways.append(Direction(**keys.pick()))
            except InputError as error:
                raise InputError(f"line.{name}: {error}") from None
        return TwoWayLine(*ways, **self.line.pick(without=("up", "down")))

    @property
    def _down(self) -> bool:
        return arguments.choice("direction", self.controller.direction, ("up", "down")) == "down"

    @property
    def n_x(self) -> int:
        return self._line.stations

    def build(self, strategy: str = "TR-T") -> Any:
        """Return TR-T by default. The overlap penalties move trains off the timetable, so no proof covers them."""
        line = self._line.reversed() if self._down else self._line
        return line.controller(strategy, **self.controller.pick(without=("direction",)))

    def input_names(self) -> list[tuple[str, str]]:
        names = self._line.names[::-1] if self._down else self._line.names
        return [(f"run into {name}", "s") for name in names[1:]] + [(f"dwell at {name}", "s") for name in names]

    def experiment(self, table: EllipsoidTable | None = None) -> TwoWayExperiment:
        keys, places = self.simulation, self.power.substations
        substations = Substations(
            tuple(range(1, self.n_x + 1, 2) if places is None else places), self.power.peak, self.power.threshold
        )
        other = arguments.choice("other_direction", keys.other_direction, ("on-time", "regulated"))
        return TwoWayExperiment(
            self._line,
            self.controller.pick(without=("direction",)),
            substations,
            self.initial_state(),
            self._disturbances(),
            down=self._down,
            known=keys.known,
            other_regulated=other == "regulated",
        )

    def _disturbances(self) -> Disturbances:
        keys, n = self.simulation, self.n_x
        runs, dwells = (
            arguments.within(name, arguments.vector(name, getattr(keys, name), n, broadcast=True), 0)
            for name in ("run_scale", "dwell_scale")
        )
        # Scales are listed in the order of the up direction.
        scale = np.array([np.append(runs[1:], dwells), np.append(runs[:0:-1], dwells[::-1])])[:, None]
        shape, preset = np.repeat([keys.run_shape, keys.dwell_shape], [n - 1, n]), np.zeros((2, keys.steps, 2 * n - 1))
        if arguments.choice("disturbances", keys.disturbances, ("weibull", "preset")) == "weibull":
            return Disturbances(preset, shape, scale)
        for name, first in (("preset_run", -1), ("preset_dwell", n - 1)):
            for entry in getattr(keys, name):
                stage, station, seconds = arguments.vector(f"each entry of {name}", entry, 3)
                way, place = divmod(int(station) - 1, n)
                if stage % 1 or station % 1 or stage < 1 or way not in (0, 1) or first + place < 0:
                    raise InputError(
                        f"{name}: {entry} must be [stage, station, seconds], with stations 1 to {2 * n} "
                        "and no run into a direction's first station"
                    )
                preset[way, int(stage) - 1 : int(stage), first + place] += seconds
        return Disturbances(preset, shape, 0 * scale)
