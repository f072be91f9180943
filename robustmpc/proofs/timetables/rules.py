"""What a revised timetable must meet, so that each train can leave exactly at its time.

A train hurries by as much as the worst case needs, and then waits for its revised time. So no loss of time is passed
on, and each rule needs only a departure's own delay, the same train's last one, and that of the train ahead.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.proofs.timetables.forms import Form, decimals, floats
from robustmpc.systems.service import Late, Service

#: A train that is overdue gets this many seconds of notice.
_NOTICE = 1
_MOST_DEPARTURES = 1_000_000


class Rule(NamedTuple):
    """It holds where `room` is at least 0."""

    name: str
    room: Form


class Departures:
    """Every departure that an incident, or a revision up to `horizon` stations after it, can touch.

    On a loop two more laps follow, so that each train also passes each station undisturbed. Arrays have an entry for
    each departure, and a last one that stands for any departure outside, which is on time. Times count from now.

    The unknowns are the delays, then the passengers who are kept back, then the loads above the usual.
    """

    def __init__(self, service: Service, late: Sequence[Late], horizon: int) -> None:
        self.service, self.late = service, tuple(late)
        self._headway, self._offsets = decimals(service.headway), decimals(service.offsets)
        self.now = max(self._timetabled(own.trip, own.station) + decimals(own.delay) for own in late)
        end = horizon * service.usual_travel
        start = min(service.timetabled(own.trip, own.station) for own in late)
        span = (float(self.now) + end - start + service.offsets[-1]) / service.headway + 2 * service.trains
        if span * service.stations > _MOST_DEPARTURES:
            raise InputError(f"the incident touches more than {_MOST_DEPARTURES:,} departures, which is the limit")
        trips = service.trips_between(start, float(self.now) + end)
        trips = np.arange(trips[0], trips[-1] + 2 + (2 * service.trains if service.is_loop else 0))
        self._first_trip, self.outside = int(trips[0]), len(trips) * service.stations
        self.trip = np.append(np.repeat(trips, service.stations), trips[0])
        self.station = np.append(np.tile(np.arange(service.stations), len(trips)), 0)
        self.size = self.outside + 1

        self.ahead = self.index(self.trip - 1, self.station)
        self.previous = self.index(self.trip, self.station - 1)
        if service.is_loop:
            last_lap = self.index(self.trip - service.trains, np.full(self.size, service.stations - 1))
            self.previous = np.where(self.station == 0, last_lap, self.previous)

        self.timetabled = self._timetabled(self.trip.astype(object), self.station) - self.now
        self.is_past = self.timetabled <= 0
        for own in late:
            self.is_past &= ~service.waits_for(self.trip, self.station, own)
        self.is_past[[*(self.index(own.trip, own.station) for own in late), self.outside]] = True
        #: The departures that are still to come, and those of them that may be revised.
        self.future = np.flatnonzero(~self.is_past)
        self.open = np.flatnonzero(~self.is_past & (floats(self.timetabled) <= end))

    def _timetabled(self, trip: Any, station: Any) -> Any:
        return trip * self._headway + self._offsets[station]

    def index(self, trip: Any, station: Any) -> Any:
        place = (trip - self._first_trip) * self.service.stations + station
        is_inside = (place >= 0) & (place < self.outside) & (station >= 0) & (station < self.service.stations)
        return np.where(is_inside, place, self.outside)

    def known(self) -> Array:
        """Return the unknowns with only the late departures filled in."""
        unknowns = np.zeros(3 * self.size)
        for own in self.late:
            unknowns[self.index(own.trip, own.station)] = own.delay
        return unknowns


class Rules:
    """The rules of the future departures. `number` makes the data exact, or leaves them floats."""

    def __init__(self, departures: Departures, service: Service, number: Callable[[Any], Any]) -> None:
        """`service` may differ from that of the departures in its limits."""
        self.departures, self._service, self._number = departures, service, number
        self._times = departures.timetabled if number is decimals else floats(departures.timetabled)
        self._events = departures.future
        self._train = service.train(departures.trip[self._events]) - 1
        self._station = departures.station[self._events]
        self._least_loss, self._most_loss = number(service.loss)[self._train].T

    def _delay(self, events: Array) -> Form:
        return Form.of(events)

    def _kept(self, events: Array) -> Form:
        return Form.of(self.departures.size + events)

    def _load(self, events: Array) -> Form:
        return Form.of(2 * self.departures.size + events)

    def _extra_boarders(self, events: Array, side: int) -> Form:
        """A longer gap gathers more passengers. `side` picks the lowest or the highest demand."""
        ahead, rate = self.departures.ahead[events], self._number(self._service.rates)[:, side]
        gathered = (self._delay(events) - self._delay(ahead)) * rate[self.departures.station[events]]
        if self._service.loads is None:
            return gathered
        return gathered + self._kept(ahead) - self._kept(events)

    def _extra_alighters(self, events: Array) -> Form:
        assert self._service.loads is not None
        share = self._number(self._service.loads.alighting_share)[self.departures.station[events]]
        return self._load(self.departures.previous[events]) * share

    def load_after(self, events: Array) -> Form:
        """Return what the loads are, given those at the station before. A line with loads has one known demand."""
        before = self._load(self.departures.previous[events])
        return before - self._extra_alighters(events) + self._extra_boarders(events, 0)

    def _adjustments(self, events: Array) -> list[Form]:
        """Return the hold, or the gain if it is negative, that meets the revised time with no loss, at each demand."""
        found, boarding_time = [], self._number(self._service.boarding_time)
        for side in (0,) if np.array_equal(*self._service.rates.T) else (0, 1):
            passengers = self._extra_boarders(events, side)
            if self._service.loads is not None:
                passengers = passengers + self._extra_alighters(events)
            later = self._delay(events) - self._delay(self.departures.previous[events])
            found.append(later - passengers * boarding_time)
        return found

    def gains(self) -> list[Form]:
        """Return what each train must gain under its largest loss, at each demand."""
        return [self._most_loss - adjustment for adjustment in self._adjustments(self._events)]

    def holds(self) -> list[Form]:
        """Return for how long each train must be held under its least loss, at each demand."""
        return [adjustment - self._least_loss for adjustment in self._adjustments(self._events)]

    def headways(self) -> Form:
        own, ahead = self._delay(self._events), self._delay(self.departures.ahead[self._events])
        return own - ahead + self._number(self._service.headway)

    def times(self) -> Form:
        return self._delay(self._events) + self._times[self._events]

    def _most_gain(self) -> Array:
        """A train that is under way has been making up its everyday loss. It can gain more only on what is left."""
        most = self._number(self._service.hurry)[self._train, self._station]
        previous, known = self.departures.previous[self._events], self._number(self.departures.known())
        for k in np.flatnonzero(self.departures.is_past[previous] & (previous != self.departures.outside)):
            since = -(self._times[previous[k]] + known[previous[k]])
            share_left = max(1 - since / (self._times[self._events[k]] - self._times[previous[k]]), 0)
            usual = min(max(self._most_loss[k], 0), most[k])
            most[k] = usual + share_left * (most[k] - usual)
        return np.asarray(most + self._number(self._service.layover)[self._station])

    def __iter__(self) -> Iterator[Rule]:
        service, number, events = self._service, self._number, self._events
        times, previous = self._times, self.departures.previous[events]
        yield Rule("every departure is after now", self.times() - np.where(times[events] <= 0, _NOTICE, 0))
        yield Rule("the least headway", self.headways() - number(service.min_headway))
        # A train that enters an open line comes from nowhere, and so has time enough.
        travel = np.where(previous == self.departures.outside, 0, times[events] - times[previous])
        yield Rule("a train's departures are in order", self._delay(events) - self._delay(previous) + travel)
        most_gain, most_hold = self._most_gain(), number(service.hold)[self._train, self._station]
        for gain in self.gains():
            yield Rule("the limit on hurrying", most_gain - gain)
        for hold in self.holds():
            yield Rule("the limit on holding", most_hold - hold)
        if service.change is not None:
            yield from self._changes(*number(service.change)[self._train].T)
        if service.loads is not None:
            yield Rule("the load margin", number(service.loads.margin) - self._load(events))

    def _changes(self, least: Array, most: Array) -> Iterator[Rule]:
        """Before now, each train had its everyday order."""
        previous = self.departures.previous[self._events]
        previous = np.where(self.departures.is_past[previous], self.departures.outside, previous)
        spread = self._most_loss - self._least_loss
        for last in self._adjustments(previous):
            for adjustment in self._adjustments(self._events):
                yield Rule("rate_bounds", most - (adjustment - last + spread))
                yield Rule("rate_bounds", (adjustment - last - spread) - least)

    def with_loads(self, unknowns: Array) -> Array:
        """Return the unknowns with the loads that follow from the others."""
        unknowns = unknowns.copy()
        for events in self.by_station():
            unknowns[2 * self.departures.size + events] = self.load_after(events).at(unknowns)
        return unknowns

    def by_station(self) -> list[Array]:
        """Return the departures that have a load, in an order in which each load follows from earlier ones."""
        if self._service.loads is None:
            return []
        stations = self.departures.station[:-1]
        return [np.flatnonzero(stations == station) for station in range(self._service.stations)]
