"""What loops and open lines share: finding a horizon, a plan and its proof, or else what would give one."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from math import ceil
from typing import Any
from unicodedata import combining, normalize

import numpy as np

from lmi.arrays import Array
from lmi.errors import AccuracyWarning, InfeasibleError, InputError, SolverError
from robustmpc.controllers.qp.plan import Plan
from robustmpc.studies import plots
from robustmpc.studies.incidents.report import Incident, Order, Path, time_distance
from robustmpc.systems import arguments

#: The shortest of these is used that has a plan for `_COMFORT` times the delays.
HORIZONS = (10, 20, 30, 45, 60)
_COMFORT = 1.3
#: No delay, and no remedy, is longer than a day.
_LONGEST = 86_400.0


class Dispatch(ABC):
    """One line. `place` is called first, and puts the late trains on it."""

    names: Sequence[str]
    #: Under what the recovery is proved.
    premise: str
    #: The most that a train may be hurried and held, and the least headway if there is one.
    hurry: float
    hold: float
    min_headway: float | None

    @abstractmethod
    def place(self, trains: Mapping[int, float], stations: Mapping[int, float]) -> tuple[Array, list[str]]:
        """Return the state of an incident, and its description."""

    @abstractmethod
    def controller(self, horizon: int, **changed: float) -> Any:
        """Return the line's controller, perhaps with another `hurry`, `hold` or `min_headway`."""

    @abstractmethod
    def orders(self, u: Array) -> Iterator[Order]: ...

    @abstractmethod
    def worst_delays(self, plan: Plan) -> tuple[Array, float]:
        """Return a bound on the largest deviation at each step of a plan, and the band that it ends in."""

    @abstractmethod
    def runs(self, controller: Any, x: Array, steps: int) -> list[Array]:
        """Return the states of some runs, the same ones with a controller and with None."""

    @abstractmethod
    def deviations(self, states: Array) -> Array:
        """Return the largest deviation from the timetable at each step of a run."""

    @abstractmethod
    def least_headway(self, states: Array) -> float | None: ...

    @abstractmethod
    def paths(self, states: Array) -> list[Path]: ...

    def answer(self, delays: Any) -> Incident:
        trains, stations = self._read(delays)
        x, late = self.place(trains, stations)
        largest = None
        with suppress(InfeasibleError, SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # "could be absorbed" claims no more
            largest = self.controller(HORIZONS[-1]).largest_multiple(x) * float(x.max())
        found = Incident("undecided", tuple(late), largest_delay=largest, min_headway=self.min_headway)
        for horizon in self._horizons(x, largest):
            try:
                plan = (controller := self.controller(horizon)).solve(x)
            except (InfeasibleError, SolverError) as error:
                found = replace(found, verdict="violated" if isinstance(error, InfeasibleError) else "undecided")
                continue
            if plan.certificate.check().verdict == "proved":
                return self._recovery(found, controller, x, plan)
            found = replace(found, verdict="undecided")
        draw = partial(self._plot, {}, x, HORIZONS[1])
        return replace(found, remedies=tuple(self._remedies(x)), _draw=draw)

    def _horizons(self, x: Array, largest: float | None) -> Iterator[int]:
        """A horizon that barely has a plan gives drastic orders, so it must have one for a longer delay too."""
        for horizon in HORIZONS[:-1] if largest is not None and largest > x.max() else ():
            with suppress(InfeasibleError, SolverError):
                self.controller(horizon).solve(min(_COMFORT, (1 + largest / x.max()) / 2) * x)
                yield horizon
        yield HORIZONS[-1]

    def _recovery(self, found: Incident, controller: Any, x: Array, plan: Plan) -> Incident:
        worst, band = self.worst_delays(plan)
        steps = _steps_until(worst, band)
        runs = self.runs(controller, x, steps + 5)
        typical = int(np.median([_steps_until(self.deviations(states), band) for states in runs]))
        headways = [least for states in runs if (least := self.least_headway(states)) is not None]
        orders = [order for order in self.orders(plan.u) if max(order.seconds, order.passengers) >= 0.5]
        return replace(
            found,
            verdict="proved",
            orders=tuple(sorted(orders, key=lambda order: -round(order.seconds, 3))),
            recovery_steps=steps,
            typical_recovery_steps=typical if typical <= steps + 5 else None,
            band=band,
            least_headway=min(headways, default=None),
            horizon=controller.horizon,
            certificate=plan.certificate,
            _premise=self.premise,
            _draw=partial(self._plot, {"With control": runs[0]}, x, steps + 5),
        )

    def _plot(self, runs: dict[str, Array], x: Array, steps: int, ax: Any) -> plots.Figure:
        runs = runs | {"Without control": self.runs(None, x, steps)[0]}
        return time_distance({title: self.paths(states) for title, states in runs.items()}, self.names, ax)

    def _remedies(self, x: Array) -> Iterator[str]:
        def works(**changed: float) -> bool:
            with suppress(InfeasibleError, SolverError):
                return self.controller(HORIZONS[-1], **changed).solve(x).certificate.check().verdict == "proved"
            return False

        ample = 10 * (x.max() + self.hold + self.hurry)
        hold = _least(lambda seconds: works(hold=seconds), self.hold, ample)
        hurry = _least(lambda seconds: works(hurry=seconds), self.hurry, ample)
        gain = _least(
            lambda seconds: works(min_headway=int(self.min_headway or 0) - seconds), 0, int(self.min_headway or 0)
        )
        if hold is not None:
            yield f"allow holds of {hold} s"
        if hurry is not None:
            yield f"allow trains to gain {hurry} s a station"
        if gain is not None:
            yield f"allow a headway of {int(self.min_headway or 0) - gain} s"
        if (
            hold is None
            and hurry is None
            and (hurry := _least(lambda s: works(hurry=s, hold=ample), self.hurry, ample))
        ):
            hold = _least(lambda seconds: works(hurry=hurry, hold=seconds), self.hold, ample)
            yield f"allow holds of {hold} s, and trains to gain {hurry} s a station"

    def _read(self, delays: Any) -> tuple[dict[int, float], dict[int, float]]:
        if not isinstance(delays, Mapping) or not delays:
            raise InputError("delays must map each late train's number, or a station's name, to seconds")
        trains, stations = {}, dict[int, float]()
        for where, given in delays.items():
            if (seconds := arguments.number("delay", given)) > _LONGEST:
                raise InputError(f"delay must be at most {_LONGEST:g} s, found {seconds:g}")
            if not isinstance(where, str):
                trains[where] = seconds
            elif (station := self._station(where)) in stations:
                raise InputError(f"the station {self.names[station]!r} is given twice")
            else:
                stations[station] = seconds
        return trains, stations

    def _station(self, name: str) -> int:
        """Case and accents do not matter, unless they tell two stations apart. Some of its words may do."""
        plain = [_plain(own) for own in self.names]
        found = [k for k, own in enumerate(self.names) if own == name]
        found = found or [k for k, own in enumerate(plain) if own == _plain(name)]
        partly = [k for k, own in enumerate(plain) if f" {_plain(name)} " in f" {own} "]
        found = found or (partly if len(partly) == 1 else [])
        if len(found) > 1:
            raise InputError(f"station: the line passes {name!r} {len(found)} times; give the train in its place")
        if not found:
            close = [self.names[plain.index(own)] for own in get_close_matches(_plain(name), plain, n=1)]
            advice = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(self.names[:40])}"
            raise InputError(f"station: the line has no {name!r}; {advice}")
        return found[0]


def _plain(name: str) -> str:
    return " ".join("".join(c for c in normalize("NFKD", name.casefold()) if not combining(c)).split())


def _steps_until(deviations: Array, band: float) -> int:
    """Return the first step from which the deviations stay within a band."""
    return int(np.flatnonzero(deviations > band).max(initial=-1)) + 1


def _least(works: Callable[[float], bool], fails: float, most: float) -> int | None:
    """Return the least whole number above one that fails, up to `most`, that works."""
    if not fails < most < np.inf or not works(high := ceil(most)):
        return None
    low = int(fails)
    while high - low > 1:
        middle = (low + high) // 2 if high < 4 * (low + 10) else 2 * (low + 10)
        low, high = (low, middle) if works(middle) else (middle, high)
    return high


def time_order(train: int, station: str, seconds: float) -> Order:
    return Order(train, station, "hold" if seconds > 0 else "hurry", abs(seconds))
