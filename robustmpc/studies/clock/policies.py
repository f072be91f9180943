"""Ways to run a line by the clock: simple rules, a revised timetable, our controllers and a user's function."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.protocol import Controller
from robustmpc.controllers.running import Running
from robustmpc.studies.clock.sighting import Log, Sighting
from robustmpc.studies.clock.simulator import Command
from robustmpc.studies.incidents.report import Order
from robustmpc.systems import arguments
from robustmpc.systems.service import Late, Service
from robustmpc.systems.user_code import call, defined_at

#: Up to this many seconds of delay a day is ordinary, and a tube's gain does as well as a new plan.
_ORDINARY = 10.0


def no_control(_log: Log, _trip: int, _station: int) -> Command:
    return Command(0.0)


def by_timetable(log: Log, trip: int, _station: int) -> Command:
    """Make up the delay and the mean loss to come."""
    return Command(-log.latest(trip) - log.service.loss[log.service.train(trip) - 1].mean())


def by_headway(log: Log, trip: int, _station: int) -> Command:
    """Go to the middle between the train ahead and the one behind."""
    return Command((log.latest(trip - 1) + log.latest(trip + 1)) / 2 - log.latest(trip))


@dataclass(frozen=True)
class UsersRule:
    """A function from a sighting to the seconds of a hold, or of hurrying if they are negative."""

    name: str
    function: Callable[[Sighting], Any]

    def __call__(self, log: Log, trip: int, station: int) -> Command:
        what = f"the controller {self.name!r}"
        found = call(what, self.function, log.sighting(trip, station))
        try:
            return Command(float(arguments.vector(f"what {what} returns", found, 1)[0]))
        except InputError as error:
            raise InputError(f"{error}{defined_at(self.function)}") from None


def _largest_loss(service: Service, train: int) -> float:
    return max(float(service.loss[train - 1, 1]), 0.0)


class Revised:
    """Carries out an incident's orders. Unless told to hurry, a train gains its largest loss. None leaves early."""

    def __init__(self, service: Service, orders: Iterable[Order], late: tuple[Late, ...]) -> None:
        now = max(service.timetabled(own.trip, own.station) + own.delay for own in late)
        self._commands: dict[tuple[str, float], Command] = {}
        for order in orders:
            key = order.station, round(now + order.time - order.delay, 3)
            if order.action == "limit boarding":
                self._commands[key] = self._commands[key]._replace(kept=order.passengers)
            else:
                seconds = -order.seconds if order.action == "hurry" else -_largest_loss(service, order.train)
                self._commands[key] = Command(seconds, now + order.time, label="planned")

    def __call__(self, log: Log, trip: int, station: int) -> Command:
        timetabled = float(log.service.timetabled(trip, station))
        standing = Command(-_largest_loss(log.service, log.service.train(trip)), timetabled, label="planned")
        return self._commands.get((log.service.names[station], round(timetabled, 3)), standing)


class _Solved(NamedTuple):
    """A step at the state `x`. `u` is None if the controller had no input."""

    x: Array
    u: Array | None


class Modelled:
    """A controller whose steps count stations, run by the clock.

    One step of its model spans minutes, since the leading train takes it long before the last one. So each train's
    order comes from the step's state as far as it is known, with the trains' latest delays for the rest.

    A controller that gives a gain is asked once for each step, and each train applies that gain to what it knows. One
    that plans is asked for each departure, unless the day is ordinary and it has a `gain` of its own. Where it has no
    input, the timetable rule stands in.
    """

    def __init__(self, controller: Controller, gain: Array | None = None) -> None:
        self._controller, self._gain = controller, gain
        self._running: Running | None = None
        self._gives_gains = False
        self._steps: dict[int, tuple[_Solved, Array | None]] = {}

    def __call__(self, log: Log, trip: int, station: int) -> Command:
        step, place, x = (_on_a_loop if log.service.is_loop else _on_an_open_line)(log, trip, station)
        if step not in self._steps or not self._still_serves(self._steps[step][0], x):
            self._steps[step] = self._solve(x), self._gain
        solved, gain = self._steps[step]
        if solved.u is None:
            return by_timetable(log, trip, station)._replace(label="no plan")
        u = solved.u if gain is None else solved.u + gain @ (x - solved.x)
        return Command(float(u[place]), kept=0.0 if log.service.is_loop else max(-u[place + 1], 0.0), label="planned")

    def _still_serves(self, solved: _Solved, x: Array) -> bool:
        is_ordinary = np.abs([solved.x, x]).max() <= _ORDINARY
        return self._gives_gains or (self._gain is not None and is_ordinary) or np.array_equal(solved.x, x)

    def _solve(self, x: Array) -> _Solved:
        self._running = self._running or self._controller.start()
        try:
            action = self._running.step(x)
        except (InfeasibleError, SolverError):
            return _Solved(x, None)
        if action.certificate is not None and action.certificate.design.K.shape == (len(action.u), len(x)):
            self._gain, self._gives_gains = action.certificate.design.K, True
        # The input may have been clipped, and the gain's own is needed to go on from.
        return _Solved(x, self._gain @ x if self._gives_gains and action.guarantee == "saturated" else action.u)


def _on_a_loop(log: Log, trip: int, station: int) -> tuple[int, int, Array]:
    """Return the step of `LoopLine` that ends in a departure, the train's input, and the step's state."""
    stations, trains = log.service.stations, log.service.trains
    laps, train = divmod(trip - 1, trains)
    step = laps * stations + station - stations + train
    x = np.zeros(stations)
    for entry in range(stations):
        lap, at = divmod(entry + step, stations)
        x[entry] = log.expected(min(stations - entry, trains) + lap * trains, at)
    return step, trains - 1 - train, x


def _on_an_open_line(log: Log, trip: int, station: int) -> tuple[int, int, Array]:
    """The same for `OpenLine`, whose step k has the departure of trip k - i from each station i."""
    step = trip + station - 1
    departures = [(step - at, at) for at in range(log.service.stations)]
    return step, 2 * station, np.ravel([(log.expected(*own), log.loads.get(own, 0.0)) for own in departures])
