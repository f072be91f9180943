"""Trains, platforms and passengers in clock time. It uses no model of a controller's, and is the judge of them all.

A train runs to a platform, and waits there until its queue has boarded, its order lets it go and the signal is clear.
The timetable's dwell allows for the passengers of one headway.
"""

import heapq
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.studies.clock.day import Day
from robustmpc.studies.clock.sighting import Log
from robustmpc.systems import arguments
from robustmpc.systems.service import Late, Service

MAX_DEPARTURES = 2_000_000
Departure = tuple[int, int]


class Weather(NamedTuple):
    """All that a day brings. Each array has a row per trip and a column per station.

    Only the departures in `runs` are simulated, and earlier ones were on time. A `late` train is stuck at its platform.
    """

    trips: Array
    runs: Array
    losses: Array
    rates: Array
    late: tuple[Late, ...] = ()


class Command(NamedTuple):
    """Hold a train for some seconds, or hurry it if they are negative. `label` is counted in a study's guarantees."""

    seconds: float
    not_before: float = -np.inf
    kept: float = 0.0
    label: str = "none"


#: It is given the departures so far, and the trip and the station that need an order.
Policy = Callable[[Log, int, int], Command]


def timetabled_between(service: Service, start: float, end: float) -> tuple[Array, Array]:
    """Return some trips, and which of their departures the timetable has between two times."""
    count = int(((end - start + service.offsets[-1]) / service.headway + 3) * service.stations)
    arguments.count("the number of departures in a run", count, 1, MAX_DEPARTURES)
    trips = service.trips_between(start, end)
    times = service.timetabled(trips[:, None], np.arange(service.stations))
    return trips, (times >= start) & (times <= end)


def drawn(
    service: Service, rng: np.random.Generator, seconds: float, late: tuple[Late, ...] = (), losses: Any = None
) -> Weather:
    """Return a day that starts with its incident. Each demand is uniform in its range.

    So is each loss, within the line's own bounds or the pair `losses`. An array in its place has a column for each
    train, and a row for each of its departures, which start again when they run out.
    """
    start = min((service.timetabled(own.trip, own.station) for own in late), default=service.timetabled(1, 0))
    end = max([start + seconds, *(service.timetabled(own.trip, own.station) for own in late)])
    trips, runs = timetabled_between(service, start, end)
    rates = rng.uniform(service.rates[:, 0], service.rates[:, 1], runs.shape)
    trains = service.train(trips) - 1
    if not isinstance(losses, np.ndarray):
        least, most = losses or service.loss[trains].T[:, :, None]
        return Weather(trips, runs, rng.uniform(least, most, runs.shape), rates, late)
    replayed = np.zeros(runs.shape)
    for train in range(service.trains):
        own = runs & (trains == train)[:, None]
        replayed[own] = np.resize(losses[:, train], own.sum())
    return Weather(trips, runs, replayed, rates, late)


class _Run:
    """Departures happen in the order of the clock. Each train gets its order as it leaves the station before."""

    def __init__(self, service: Service, weather: Weather, policy: Policy) -> None:
        self._service, self._weather, self._policy = service, weather, policy
        self._first, self._log = int(weather.trips[0]), Log(service)
        self._stuck = {(own.trip, own.station): own.delay for own in weather.late}
        self._to_come = {(self._first + row, station) for row, station in np.argwhere(weather.runs).tolist()}
        self._commands: dict[Departure, Command] = {}
        self._kept: dict[Departure, float] = {}
        self._loads: dict[Departure, float] = {}
        self._queue: list[tuple[float, Departure]] = []
        self.day = Day.empty(service, weather.trips, weather.late)

    def complete(self, progress: Callable[[], None] | None, reports: int) -> Day:
        service, every = self._service, max(len(self._to_come) // reports, 1)
        first = [own for own in self._to_come if self._cue(own) not in self._to_come]
        first.sort(key=lambda own: service.timetabled(*own))
        self._log.time = service.timetabled(*first[0])
        self._log.to_come = self._to_come
        for departure in first:
            self._give_order(departure)
        for departure in first:
            self._schedule(departure)
        while self._queue:
            self._leave(*heapq.heappop(self._queue))
            if progress is not None and len(self._to_come) % every == 0 and len(self._to_come) < every * reports:
                progress()
        return self.day

    def _cue(self, departure: Departure) -> Departure:
        """Return the departure at which this one gets its order. A train enters an open line after the one ahead."""
        return self._service.before(*departure) or (departure[0] - 1, 0)

    def _leave(self, time: float, departure: Departure) -> None:
        self._to_come.remove(departure)
        self._log.record(*departure, time, self._loads.get(departure, 0.0))
        trip, station = departure
        for waiting in dict.fromkeys([self._service.after(trip, station), (trip + 1, station)]):
            if waiting is not None and waiting in self._to_come:
                if self._cue(waiting) == departure:
                    self._give_order(waiting)
                self._schedule(waiting)

    def _give_order(self, departure: Departure) -> None:
        start = perf_counter()
        self._commands[departure] = self._policy(self._log, *departure)
        self.day.seconds[departure[0] - self._first, departure[1]] = perf_counter() - start

    def _left(self, departure: Departure) -> float:
        return float(self._service.timetabled(*departure)) + self._log.delays.get(departure, 0.0)

    def _schedule(self, departure: Departure) -> None:
        """Work out when a train leaves, once it is on its way and the train ahead has gone."""
        service, (trip, station) = self._service, departure
        if departure not in self._commands or (trip - 1, station) in self._to_come:
            return
        command, train, place = self._commands[departure], service.train(trip) - 1, (trip - self._first, station)
        rate, ahead_left = self._weather.rates[place], self._left((trip - 1, station))
        timetabled = float(service.timetabled(trip, station))
        left_behind = self._kept.get((trip - 1, station), 0.0)
        on_board = self._loads.get(service.before(trip, station) or departure, 0.0)
        alighting = 0.0 if service.loads is None else service.loads.alighting_share[station] * on_board

        others = left_behind - command.kept + alighting - rate * service.headway
        doors_open = self._arrival(departure, command) + service.boarding_time * others
        ready = self._boarded(doors_open, ahead_left, rate)
        without_layover = self._boarded(doors_open - service.layover[station], ahead_left, rate)
        ready = max(min(ready, timetabled), without_layover)

        idle_share = 1 - service.boarding_time * rate  # those who come during a hold board too
        hold = min(max(command.seconds, 0.0), service.hold[train, station])
        ordered = max(ready + hold / idle_share, command.not_before)
        stuck_until = timetabled + self._stuck.get(departure, -np.inf)
        time = max(ordered, ahead_left + service.min_headway, stuck_until, self._log.time)

        boarders = rate * (time - ahead_left) + left_behind - command.kept
        self._kept[departure] = command.kept
        self._loads[departure] = on_board - alighting + boarders - rate * service.headway
        held, gap = idle_share * (ordered - ready), time - ahead_left
        self.day.fill(place, actual=time, gaps=gap, holds=held, rates=rate, kept=left_behind)
        self.day.guarantees.append(self._label(departure, command))
        heapq.heappush(self._queue, (time, departure))

    def _arrival(self, departure: Departure, command: Command) -> float:
        """Return when a train would leave if it met just the usual passengers."""
        service, (trip, station) = self._service, departure
        before = service.before(trip, station)
        late = 0.0 if before is None else self._left(before) - service.timetabled(*before)
        hurry = min(max(-command.seconds, 0.0), service.hurry[service.train(trip) - 1, station])
        return float(
            service.timetabled(trip, station) + late - hurry + self._weather.losses[trip - self._first, station]
        )

    def _label(self, departure: Departure, command: Command) -> str:
        least, most = self._service.loss[self._service.train(departure[0]) - 1]
        is_usual = least <= self._weather.losses[departure[0] - self._first, departure[1]] <= most
        has_a_bound = command.label != "none"
        return "loss beyond the bound" if has_a_bound and (departure in self._stuck or not is_usual) else command.label

    def _boarded(self, doors_open: float, ahead_left: float, rate: float) -> float:
        """Return when the queue is gone. It has grown since the train ahead left, and grows while it boards."""
        start = max(doors_open, ahead_left)
        queue, seconds_each = rate * (start - ahead_left), self._service.boarding_time
        if not seconds_each:
            return start
        return start + queue / (1 / seconds_each - rate)


def run(
    service: Service, weather: Weather, policy: Policy, progress: Callable[[], None] | None = None, reports: int = 1
) -> Day:
    """Simulate one day. `progress` is called `reports` times at most."""
    return _Run(service, weather, policy).complete(progress, reports)
