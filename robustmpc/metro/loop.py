"""The metro loop line of Li et al. (2016), as deviations from the timetable."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from robustmpc.metro.stations import MAX_STATIONS, require_settling, station_names
from robustmpc.systems import arguments
from robustmpc.systems.models import Channel, LinearSystem, NormBoundedSystem, PolytopicSystem, System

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
    """

    def __init__(
        self,
        stations: int,
        trains: int,
        arrival_rate: Any = (0.2, 0.5),
        boarding_time: float = 0.2,
        *,
        names: Sequence[str] | None = None,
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
        gains = 1 / (1 - self.boarding_time * np.array([low, high]))
        c, d = gains.mean(), np.ptp(gains) / 2
        shift, own, ahead = self._selectors()
        A, B = shift + c * own.T @ (own - ahead), c * own.T
        if d == 0:
            return LinearSystem(A, B, B)
        inputs = d * np.eye(self.trains)
        if uncertainty == "per-train":
            channels = [Channel(own[i], d * (own[i] - ahead[i]), inputs[i], inputs[i]) for i in range(self.trains)]
            return NormBoundedSystem(A, B, channels, B)
        everywhere = np.eye(self.stations)  # I₁ of (13)
        blocks = [Channel(everywhere, d * own), Channel(everywhere, d * ahead), Channel(own.T, Cu=inputs)]
        system = NormBoundedSystem(A, B, blocks, B)
        system.tighter = " or uncertainty='per-train'"
        return system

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

    def _selectors(self) -> tuple[Array, Array, Array]:
        """Return the shift e⁺[i] = e[i+1], and the rows that pick each train's own delay and that of the one ahead."""
        identity = np.eye(self.stations)
        shift, first = np.roll(identity, 1, axis=1), self.stations - self.trains
        return shift, identity[first:], shift[first:]

    def __repr__(self) -> str:
        return f"LoopLine(stations={self.stations}, trains={self.trains})"
