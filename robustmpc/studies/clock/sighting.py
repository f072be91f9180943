"""What a controller sees in clock time: the departures that have happened, and the clock."""

from collections.abc import Collection
from dataclasses import dataclass

from robustmpc.systems.service import Service


class Log:
    """The departures so far. Those that are neither here nor still to come were on time."""

    def __init__(self, service: Service) -> None:
        self.service, self.time = service, 0.0
        self.delays: dict[tuple[int, int], float] = {}
        self.loads: dict[tuple[int, int], float] = {}
        self.to_come: Collection[tuple[int, int]] = ()
        self._latest: dict[int, tuple[int, int]] = {}

    def _vehicle(self, trip: int) -> int:
        """On an open line, each trip starts afresh."""
        return int(self.service.train(trip)) if self.service.is_loop else trip

    def record(self, trip: int, station: int, time: float, load: float) -> None:
        self.time, self._latest[self._vehicle(trip)] = time, (trip, station)
        self.delays[trip, station] = time - float(self.service.timetabled(trip, station))
        self.loads[trip, station] = load

    def latest(self, trip: int) -> float:
        """Return a train's delay at its last departure, or by how much its next one is overdue if that is more."""
        if (last := self._latest.get(self._vehicle(trip))) is None:
            return 0.0
        delay, following = self.delays[last], self.service.after(*last)
        if following in self.to_come:
            assert following is not None
            return max(delay, self.time - float(self.service.timetabled(*following)))
        return delay

    def sighting(self, trip: int, station: int) -> "Sighting":
        delay, ahead, behind = self.latest(trip), self.latest(trip - 1), self.latest(trip + 1)
        return Sighting(self.time, int(self.service.train(trip)), self.service.names[station], delay, ahead, behind)

    def expected(self, trip: int, station: int) -> float:
        """Return the delay of a departure if it has happened, and otherwise the best guess of it."""
        if (trip, station) in self.to_come or self.service.timetabled(trip, station) > self.time:
            overdue = self.time - float(self.service.timetabled(trip, station))
            return self.delays.get((trip, station), max(self.latest(trip), overdue))
        return self.delays.get((trip, station), 0.0)


@dataclass(frozen=True)
class Sighting:
    """What your function in `operate` is given, each time that a train sets off for its next station.

    Attributes
    ----------
    time : float
        The clock, in seconds.
    train : int
    station : str
        Its next station, at which a hold is served.
    delay, ahead, behind : float
        The latest delay of this train, of the one ahead and of the one behind. A train that is overdue counts as at
        least that late.
    """

    time: float
    train: int
    station: str
    delay: float
    ahead: float
    behind: float
