"""An incident on an open line, under its QP-MPC with a terminal equality."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.qp.plan import Plan
from robustmpc.metro.open_line import OpenLine
from robustmpc.studies import plots
from robustmpc.studies.incidents.dispatch import Dispatch, time_order
from robustmpc.studies.incidents.report import Order, Path, named
from robustmpc.studies.simulation import simulate
from robustmpc.systems import arguments

_BAND = 1.0


class OpenDispatch(Dispatch):
    """Train 1 has just left the last station, and train 2 the one before. The demand stays the first stage's."""

    premise = "for the present demand and no further disturbance"

    def __init__(self, line: OpenLine, weights: dict[str, Any], travel: Array | None) -> None:
        self._line, self._weights, self.names, self.min_headway = line, weights, line.names, line.min_headway
        self._travel = np.full(line.stations, plots.DEFAULT_TRAVEL) if travel is None else travel
        self.hurry, self.hold = float(-line.input_bounds[0][::2].max()), float(line.input_bounds[1][::2].min())

    def place(self, trains: Mapping[int, float], stations: Mapping[int, float]) -> tuple[Array, list[str]]:
        count = self._line.stations
        delays = {count - arguments.count("train", train, 1, count): seconds for train, seconds in trains.items()}
        for station in delays.keys() & stations.keys():
            raise InputError(f"train {count - station} is given twice: it is at {self.names[station]}")
        delays, x = delays | dict(stations), np.zeros(2 * count)
        x[2 * np.array(list(delays))] = list(delays.values())
        return x, [
            f"train {count - k} has left {named(self.names[k])}, {seconds:g} s late" for k, seconds in delays.items()
        ]

    def _present(self, **changed: float) -> OpenLine:
        line, (lower, upper) = self._line, self._line.input_bounds
        return OpenLine(
            line.arrival_rate[0],
            line.alighting_share,
            boarding_time=line.boarding_time,
            headway=line.headway,
            min_headway=changed.get("min_headway", line.min_headway),
            load_margin=line.load_margin,
            u_bounds=(np.minimum(lower[::2], -changed.get("hurry", 0)), np.maximum(upper[::2], changed.get("hold", 0))),
            flow_bounds=(lower[1::2], upper[1::2]),
            names=line.names,
        )

    def controller(self, horizon: int, **changed: float) -> Any:
        return self._present(**changed).controller(horizon=horizon, terminal_set="origin", **self._weights)

    def orders(self, u: Array) -> Iterator[Order]:
        for k, (seconds, flow) in enumerate(u.reshape(-1, 2).tolist()):
            train = self._line.stations - k + 1
            yield time_order(train, self.names[k], seconds)
            yield Order(train, self.names[k], "limit boarding", passengers=-flow)

    def worst_delays(self, plan: Plan) -> tuple[Array, float]:
        return self.deviations(plan.states), _BAND

    def runs(self, controller: Any, x: Array, steps: int) -> list[Array]:
        return [simulate(controller or (lambda *_: 0 * x), self._present().system(), x, steps).states]

    def deviations(self, states: Array) -> Array:
        return np.abs(states[:, ::2]).max(axis=1)

    def least_headway(self, states: Array) -> float | None:
        return self._line.headway + float(np.diff(states[:, ::2], axis=0).min())

    def paths(self, states: Array) -> list[Path]:
        delays, count, found = states[:, ::2], self._line.stations, []
        times = np.cumsum(self._travel) - self._line.headway * np.arange(count)
        for train in range(1 - count, len(delays)):  # at step k, it leaves station k - train
            stations = np.arange(max(0, -train), min(count, len(delays) - train))
            planned = (train + stations) * self._line.headway + times[stations] - times[delays[0].argmax()]
            late = train <= 0 and bool(delays[0, -train])
            found.append(Path(stations, planned, planned + delays[train + stations, stations], late))
        return found
