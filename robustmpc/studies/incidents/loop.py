"""An incident on a loop line, under its tube."""

from collections.abc import Iterator, Mapping
from copy import copy
from itertools import islice
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.qp.plan import Plan
from robustmpc.metro.loop import LoopLine
from robustmpc.studies import plots
from robustmpc.studies.incidents.dispatch import Dispatch, time_order
from robustmpc.studies.incidents.report import Order, Path, named
from robustmpc.studies.loop_plant import drawn_plant, least_headway
from robustmpc.studies.simulation import simulate
from robustmpc.systems import arguments

_RUNS = 5
#: The bounds of a plan are followed for this many steps after its moves, and for ten laps if that is more.
_AFTER = 200


class LoopDispatch(Dispatch):
    """A late train has just left its station. Train 1 leads, and train 2 follows it."""

    def __init__(self, line: LoopLine, options: dict[str, Any], travel: Array | None) -> None:
        """`options` are those of the line's tube, and `travel` the seconds into each station."""
        self._line, self._options, self._travel = line, options, travel
        self.names, self.min_headway, self._first = line.names, line.min_headway, line.stations - line.trains
        self._lower, self._upper = arguments.bounds("u_bounds", options["u_bounds"], line.trains)
        self._w = arguments.bounds("w_bounds", options["w_bounds"], line.trains, around_zero=False)
        self.hurry, self.hold = float(-self._lower.max()), float(self._upper.min())
        self.premise = (
            f"for any demand in its range and any loss of {self._w[0].min():g} to {self._w[1].max():g} s a station"
        )
        #: The step of the timetable at which the incident happens.
        self._step = 0

    def place(self, trains: Mapping[int, float], stations: Mapping[int, float]) -> tuple[Array, list[str]]:
        line, count = self._line, self._line.trains
        delays = {count - arguments.count("train", train, 1, count): seconds for train, seconds in trains.items()}
        if stations:  # at which step have trains just left them all? Of those, take one with the first mid-fleet
            start = next(iter(stations)) - self._first - count // 2
            steps = sorted(
                range(line.stations),
                key=lambda step: min((step - start) % line.stations, (start - step) % line.stations),
            )
            fitting = [step for step in steps if set(stations) <= set(line.stations_at(step).tolist())]
            if not fitting:
                raise InputError(f"station: these are further apart than the line's {count} trains; give the trains")
            self._step = fitting[0]
        left = line.stations_at(self._step).tolist()
        for station, seconds in stations.items():
            if left.index(station) in delays:
                raise InputError(f"train {count - left.index(station)} is given twice: it is at {self.names[station]}")
            delays[left.index(station)] = seconds
        x = np.zeros(line.stations)
        x[self._first + np.array(list(delays))] = list(delays.values())
        return x, [
            f"train {count - k} has left {named(self.names[left[k]])}, {seconds:g} s late"
            for k, seconds in delays.items()
        ]

    def controller(self, horizon: int, **changed: float) -> Any:
        line = copy(self._line)
        if "min_headway" in changed and line.headway is not None:
            line.slack = line.headway - changed["min_headway"]
        sides = np.minimum(self._lower, -changed.get("hurry", 0)), np.maximum(self._upper, changed.get("hold", 0))
        return line.tube(horizon=horizon, **self._options | {"u_bounds": sides})

    def orders(self, u: Array) -> Iterator[Order]:
        for k, station in enumerate(self._line.stations_at(self._step + 1)):
            yield time_order(len(u) - k, self.names[station], float(u[k]))

    def worst_delays(self, plan: Plan) -> tuple[Array, float]:
        proof, stations = plan.certificate, self._line.stations
        count, total = len(plan.inputs) + max(_AFTER, 10 * stations), 0.0
        for index, bounds in enumerate(proof.checker.bounds):
            stages = islice(proof.checker.sections(index, proof.state, proof.plan), count)
            total = total + np.array([values[bounds.signals.states].reshape(2, -1) for _, values in stages])
        worst = np.asarray(total)[:, :, self._first : stations].max(axis=(1, 2))
        return worst, float(np.ceil(worst[-stations:].max() + 1 - 1e-6))

    def runs(self, controller: Any, x: Array, steps: int) -> list[Array]:
        plants = [
            drawn_plant(self._line, np.random.default_rng(run), steps, self._w, self._step) for run in range(_RUNS)
        ]
        policy = controller or (lambda *_: np.zeros(self._line.trains))
        return [simulate(policy, plant, x, steps).states for plant in plants]

    def deviations(self, states: Array) -> Array:
        return np.abs(states[:, self._first :]).max(axis=1)

    def least_headway(self, states: Array) -> float | None:
        return None if self._line.headway is None else least_headway(self._line, states)

    def paths(self, states: Array) -> list[Path]:
        """A lap takes as long as all trains take to pass. The run times, where known, only share it out."""
        line = self._line
        travel = np.full(line.stations, plots.DEFAULT_TRAVEL) if self._travel is None else self._travel
        headway = line.headway or travel.sum() / line.trains
        places = self._first + self._step + np.arange(line.trains + len(states))
        times = np.cumsum(travel[places % line.stations]) * headway * line.trains / travel.sum()
        now, found = times[: line.trains] - headway * np.arange(line.trains), []
        for k, delays in enumerate(states[:, self._first :].T):
            span = slice(k, k + len(delays))
            planned = times[span] - k * headway - now[states[0, self._first :].argmax()]
            found.append(Path(places[span] % line.stations, planned, planned + delays, bool(delays[0])))
        return found
