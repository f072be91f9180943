"""The metro loop line of Li et al. (2016), as deviations from the timetable."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.metro.stations import MAX_STATIONS, require_settling, station_names
from robustmpc.problem.limits import Constraint
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import Channel, LinearSystem, NormBoundedSystem, PolytopicSystem

UNCERTAINTIES = ("per-train", "paper", "vertices")
#: uncertainty="vertices" has 2^trains vertices, and is refused above this many trains.
MAX_VERTEX_TRAINS = 8


class LoopLine:
    """Trains that circle a loop, where a late train meets more passengers and gets later.

    The state holds one delay per station, in seconds: the last train's latest ``stations - trains`` departures, then
    the latest departure of each train, from the last to the first. Each train has one input, which adjusts its
    running and dwell time up to its next departure, and one disturbance, which adds to the same.

    Parameters
    ----------
    stations, trains : int
        There must be fewer trains than stations.
    arrival_rate : (low, high), or one such pair per station
        Passengers per second. Controllers are robust over the hull; the simulator uses each station's own range.
    boarding_time : float
        Seconds per passenger.
    names : sequence of str, optional
        The stations' names.
    headway, min_headway : float, optional
        The seconds between two trains in the timetable, and the least that the signals allow. With `headway` alone,
        trains just cannot overtake.
    """

    def __init__(
        self,
        stations: int,
        trains: int,
        arrival_rate: Any = (0.2, 0.5),
        boarding_time: float = 0.2,
        *,
        names: Sequence[str] | None = None,
        headway: float | None = None,
        min_headway: float | None = None,
    ) -> None:
        self.stations = arguments.count("stations", stations, 2, MAX_STATIONS)
        self.trains = arguments.count("trains", trains)
        if self.trains >= self.stations:
            raise InputError(f"trains must be fewer than stations, found {trains} trains on {stations} stations")
        self.boarding_time = arguments.number("boarding_time", boarding_time, zero=True)
        rates = arguments.within("arrival_rate", arguments.array("arrival_rate", arrival_rate), 0)
        if rates.shape not in ((), (2,), (self.stations, 2)):
            raise InputError(
                f"arrival_rate must be a (low, high) pair or {stations} such pairs, found shape {rates.shape}"
            )
        self.arrival_rate = frozen(np.broadcast_to(rates, (self.stations, 2)))
        for low, high in self.arrival_rate[self.arrival_rate[:, 0] > self.arrival_rate[:, 1]]:
            raise InputError(f"arrival_rate must be (low, high), found ({low:g}, {high:g})")
        require_settling(self.boarding_time, self.arrival_rate)
        self.names = station_names(names, self.stations)
        if headway is None and min_headway is not None:
            raise InputError("min_headway needs headway, the seconds between two trains in the timetable")
        self.headway = self.min_headway = None
        #: How many seconds a train may gain on the one ahead.
        self.slack = np.inf
        if headway is not None:
            self.headway = arguments.number("headway", headway)
            self.min_headway = 0.0 if min_headway is None else arguments.number("min_headway", min_headway, zero=True)
            if (slack := self.headway - self.min_headway) <= 0:
                raise InputError(f"min_headway ({self.min_headway:g} s) must be below headway ({self.headway:g} s)")
            self.slack = slack

    def system(self, uncertainty: str = "per-train") -> System:
        """Return the line as an uncertain system.

        Parameters
        ----------
        uncertainty : {"per-train", "paper", "vertices"}
            One norm-bounded channel per train; the paper's three blocks, which are looser; or all 2^trains vertices.

        Returns
        -------
        NormBoundedSystem or PolytopicSystem
        """
        arguments.choice("uncertainty", uncertainty, UNCERTAINTIES)
        low, high = self.arrival_rate.min(), self.arrival_rate.max()
        if uncertainty == "vertices":
            if self.trains > MAX_VERTEX_TRAINS:
                raise InputError(
                    f"uncertainty='vertices' needs 2^{self.trains} vertices, and the limit is {MAX_VERTEX_TRAINS} "
                    "trains; use uncertainty='per-train', which covers them all in one inequality"
                )
            return PolytopicSystem([self.at(rates) for rates in product((low, high), repeat=self.trains)])
        system, (_, own, ahead), d = self._per_train(), self._selectors(), np.ptp(self._gains()) / 2
        (A, B, _), inputs = system.vertices[0], d * np.eye(self.trains)
        if d == 0:
            return LinearSystem(A, B, B)
        if uncertainty == "per-train":
            return system
        everywhere = np.eye(self.stations)  # I₁ of (13)
        blocks = [Channel(everywhere, d * own), Channel(everywhere, d * ahead), Channel(own.T, Cu=inputs)]
        system = NormBoundedSystem(A, B, blocks, B)
        system.tighter = " or uncertainty='per-train'"
        return system

    def tube(
        self, Q: Any = 0.1, R: Any = 0.1, horizon: int = 30, *, u_bounds: Any = (-20.0, 25.0), **options: Any
    ) -> TubeMPC:
        """Return a tube MPC for every demand in the range. It keeps the least headway, where the line has one.

        Parameters
        ----------
        Q, R : weights
            They decide how the trains share a recovery. Within its limits, each makes up its delay as soon as it can.
        horizon : int
            The stations within which every delay must be made up.
        u_bounds : (lower, upper)
            The most that a train may be hurried, as a negative number, and held.
        **options
            Passed to `TubeMPC`, such as `w_bounds`.

        Returns
        -------
        TubeMPC
        """
        system, (_, own, ahead), each = self._per_train(), self._selectors(), np.eye(self.trains)
        if self.headway is not None:
            # A headway changes by own - ahead + u + w, times a gain that is largest at the highest demand.
            labels, least = [str(self.trains - k) for k in range(self.trains)], -self.slack / self._gains().max()
            kept = Constraint(x=own - ahead, u=each, w=each, lower=least, name="the headway of train", labels=labels)
            options["constraints"] = [*options.get("constraints", ()), kept]
        if options.get("rate_bounds") is None and options.get("rate_weight") is None:
            options.setdefault(
                "gain", -own @ system.vertices[0].A / self._gains().mean()
            )  # on time at the next station
        return TubeMPC(system, Q, R, horizon, u_bounds=u_bounds, **options)

    def at(self, rates: Any) -> LinearSystem:
        """Return the system for known arrival rates, one at each train's next station.

        Parameters
        ----------
        rates : float or array_like, shape (trains,)

        Returns
        -------
        LinearSystem
        """
        rates = arguments.vector("rates", rates, self.trains, broadcast=True)
        require_settling(self.boarding_time, rates)
        shift, own, ahead = self._selectors()
        B = own.T / (1 - self.boarding_time * rates)
        return LinearSystem(shift + B @ (own - ahead), B, B)

    def stations_at(self, step: int) -> Array:
        """Return the station, from 0, that each train's entry of the state refers to at a step.

        Parameters
        ----------
        step : int

        Returns
        -------
        ndarray of int, shape (trains,)
        """
        return (np.arange(self.stations - self.trains, self.stations) + step) % self.stations

    def _gains(self) -> Array:
        """Return the least and the most that a second of delay grows to, by the passengers that it adds."""
        return 1 / (1 - self.boarding_time * np.array([self.arrival_rate.min(), self.arrival_rate.max()]))

    def _per_train(self) -> NormBoundedSystem:
        (shift, own, ahead), c, d = self._selectors(), self._gains().mean(), np.ptp(self._gains()) / 2
        inputs = d * np.eye(self.trains)
        channels = [Channel(own[i], d * (own[i] - ahead[i]), inputs[i], inputs[i]) for i in range(self.trains)]
        return NormBoundedSystem(shift + c * own.T @ (own - ahead), c * own.T, channels, c * own.T)

    def _selectors(self) -> tuple[Array, Array, Array]:
        """Return the shift e⁺[i] = e[i+1], and the rows that pick each train's own delay and that of the one ahead."""
        identity = np.eye(self.stations)
        shift, first = np.roll(identity, 1, axis=1), self.stations - self.trains
        return shift, identity[first:], shift[first:]

    def __repr__(self) -> str:
        return f"LoopLine(stations={self.stations}, trains={self.trains})"
