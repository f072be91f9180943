"""A metro line with its regular timetable, in clock time. It holds data, and no equation of motion."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array

#: No delay and no limit counts for more than a day.
LONGEST = 86_400.0


class Loads(NamedTuple):
    """An open line's passengers on board, by station.

    A train may carry `margin` above its usual load, and leave up to `most_kept` back for the next one.
    """

    alighting_share: Array
    margin: float
    most_kept: Array


class Late(NamedTuple):
    """A departure that has just happened, so many seconds late."""

    trip: int
    station: int
    delay: float


@dataclass(frozen=True, eq=False)
class Service:
    """A *trip* passes each station once. Trip n is timetabled to leave station i at n·headway + offsets[i].

    Train 1 makes trip 1, and the others follow in turn. On a loop, the train of trip n goes straight on to trip
    n + trains. All times are in seconds.

    Attributes
    ----------
    rates : ndarray, shape (stations, 2)
        The least and the most passengers per second.
    layover : ndarray, shape (stations,)
        What a late train may skip before it leaves a station.
    hurry, hold : ndarray, shape (trains, stations)
        The most that a train may gain, or be held, from its last departure to that from a station.
    loss : ndarray, shape (trains, 2)
        The least and the most that a train loses at each station, on an ordinary day.
    change : ndarray, shape (trains, 2), or None
        The limits on the change from one of a train's orders to the next.
    """

    names: tuple[str, ...]
    trains: int
    is_loop: bool
    headway: float
    min_headway: float
    offsets: Array
    rates: Array
    boarding_time: float
    layover: Array
    hurry: Array
    hold: Array
    loss: Array
    change: Array | None = None
    loads: Loads | None = None

    @property
    def stations(self) -> int:
        return len(self.names)

    @property
    def usual_travel(self) -> float:
        """The mean time from one departure of a train to its next."""
        if self.is_loop:
            return self.trains * self.headway / self.stations
        return float(self.offsets[-1]) / (self.stations - 1) if self.stations > 1 else self.headway

    def train(self, trip: Any) -> Any:
        """Return the number, from 1, of the train that makes a trip."""
        return (trip - 1) % self.trains + 1

    def timetabled(self, trip: Any, station: Any) -> Any:
        return trip * self.headway + self.offsets[station]

    def before(self, trip: int, station: int) -> tuple[int, int] | None:
        """Return the same train's departure before this one."""
        if station > 0:
            return trip, station - 1
        return (trip - self.trains, self.stations - 1) if self.is_loop else None

    def after(self, trip: int, station: int) -> tuple[int, int] | None:
        """Return the same train's next departure."""
        if station < self.stations - 1:
            return trip, station + 1
        return (trip + self.trains, 0) if self.is_loop else None

    def waits_for(self, trip: Any, station: Any, late: Late) -> Any:
        """Return whether departures cannot come before a late one: they are it, or follow it by train or by station."""
        follows = (trip >= late.trip) & (station >= late.station)
        return follows | (trip >= late.trip + self.trains) if self.is_loop else follows

    def trips_between(self, start: float, end: float) -> Array:
        """Return the trips that have a timetabled departure between two times, and perhaps one more on each side."""
        first = int(np.floor((start - self.offsets[-1]) / self.headway))
        return np.arange(first, int(np.ceil(end / self.headway)) + 1)
