"""The segment line of Farhi (2019): max-plus train dynamics, with dwell times that follow the demand."""

from math import ceil
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.proofs.report import Report
from robustmpc.stability.growth import growth_rate, growth_report
from robustmpc.systems import arguments
from robustmpc.systems.max_affine import Branch, MaxAffineSystem

LAWS = ("controlled", "uncontrolled", "max-plus")
MAX_SEGMENTS = 1000


class SegmentLine:
    """A closed line of segments that each hold at most one train. Segment j ends at node j.

    Parameters
    ----------
    run_time : array_like, shape (segments,)
        Seconds.
    min_dwell, min_separation : float or array_like
        Seconds, per segment.
    platform : array_like of 0 and 1, optional
        Which nodes are platforms; by default those with a dwell time.
    capacity : float
        Passengers per train.
    boarding_rate : float
        Passengers per second.
    """

    def __init__(
        self,
        run_time: Any,
        min_dwell: Any,
        min_separation: Any,
        *,
        platform: Any = None,
        capacity: float = 500.0,
        boarding_rate: float = 30.0,
    ) -> None:
        self.segments = arguments.count(
            "the number of segments", arguments.array("run_time", run_time).size, 2, MAX_SEGMENTS
        )
        self.run_time, self.min_dwell = self._each("run_time", run_time), self._each("min_dwell", min_dwell)
        self.min_separation = self._each("min_separation", min_separation)
        if not (self.run_time.all() and self.min_separation.any()):
            raise InputError("run_time must be above 0 on every segment, and min_separation on at least one")
        marks = self.min_dwell > 0 if platform is None else self._each("platform", _as_numbers(platform))
        if not (np.isin(marks, (0, 1)).all() and marks.any()):
            raise InputError("platform must be 0 or 1 at each node, and 1 at one node at least")
        self.platform = marks > 0
        self.capacity = arguments.number("capacity", capacity)
        self.boarding_rate = arguments.number("boarding_rate", boarding_rate)

    def free_headway(self, trains: int) -> float:
        """Return the headway with no passengers, from (20) of Farhi (2019).

        Parameters
        ----------
        trains : int

        Returns
        -------
        float
        """
        return max(self._regimes(trains).values())

    def phase(self, trains: int) -> str:
        """Return the traffic phase: "free flow", "capacity" or "congestion".

        Parameters
        ----------
        trains : int

        Returns
        -------
        str
        """
        regimes = self._regimes(trains)
        return max(regimes, key=lambda name: regimes[name])

    def headway(self, trains: int, demand: Any = 0.0, *, delta: Any = None) -> float:
        """Return the exact long-run headway under the dwell control (9) of Farhi (2019).

        Parameters
        ----------
        trains : int
        demand : float or array_like, shape (platforms,)
            Passengers per second at each platform.
        delta : float or array_like, shape (platforms,), optional
            The control's δ, in [0, 1], instead of (16).

        Returns
        -------
        float
        """
        return growth_rate(self.recursion(trains, demand, delta=delta))[0]

    def verify(self, trains: int, demand: Any = 0.0, *, law: str = "controlled", delta: Any = None) -> Report:
        """Check the conditions of Theorem 3, under which the headway settles from every start.

        Parameters
        ----------
        trains, demand, delta
            As for `headway`.
        law : {"controlled", "uncontrolled", "max-plus"}
            The dwell law: (9), (8) or (10).

        Returns
        -------
        Report
        """
        return growth_report(self.recursion(trains, demand, law, delta))

    def next_departures(self, departures: Any, trains: int, demand: Any = 0.0, *, occupied: Any = None) -> Array:
        """Return each node's next departure time from the observed ones: the real-time step of Section III-E.

        Parameters
        ----------
        departures : array_like, shape (segments,)
            The k-th departure from every node.
        trains, demand
            As for `headway`.
        occupied : array_like of 0 and 1, optional
            Which segments held a train when the counting began; evenly spread by default.

        Returns
        -------
        ndarray
        """
        system = self.recursion(trains, demand, occupied=occupied)
        return system.step(arguments.vector("departures", departures, self.segments))

    def fleet_range(self, demand: Any) -> tuple[int, int] | None:
        """Return the fleet sizes at which passengers do not affect the headway (Proposition 6), or None.

        Parameters
        ----------
        demand : float or array_like, shape (platforms,)

        Returns
        -------
        (int, int) or None
        """
        peak, travel = float(self._demand(demand).max()), self.run_time + self.min_dwell
        if peak > min(self.boarding_rate, self.capacity / (travel + self.min_separation).max()):
            return None
        fewest = max(1, ceil(peak * travel.sum() / self.capacity - 1e-9))
        most = self.segments - max(1, ceil(peak * self.min_separation.sum() / self.capacity - 1e-9))
        return (fewest, most) if fewest <= most else None

    def occupancy(self, trains: int, given: Any = None) -> Array:
        """Return which segments hold a train at the start: those `given`, or else evenly spread `trains`."""
        if given is None:
            return np.diff(np.arange(self.segments + 1) * self._trains(trains) // self.segments)
        marks = self._each("occupied", _as_numbers(given))
        if not np.isin(marks, (0, 1)).all() or marks.sum() != self._trains(trains):
            raise InputError(f"occupied must be 1 on {trains} segments and 0 on the rest")
        return marks.astype(int)

    def recursion(
        self, trains: int, demand: Any, law: str = "controlled", delta: Any = None, occupied: Any = None
    ) -> MaxAffineSystem:
        """Return the departures' recursion for `trains`, a `demand`, a `law`, a `delta` and `occupied` segments."""
        arguments.choice("law", law, LAWS)
        n, b, rates = self.segments, self.occupancy(trains, occupied).tolist(), self._demand(demand)
        free = self.free_headway(trains)  # the control's w̄, by (15)
        if law == "uncontrolled":
            if rates.max() >= self.boarding_rate:
                raise InputError(
                    f"demand must be below boarding_rate ({self.boarding_rate:g}) for the uncontrolled law"
                )
            shares = -rates / (self.boarding_rate - rates)  # (8), solved for the departure, is (9) with δ < 0 and no w̄
        elif delta is None:
            served = min(self.boarding_rate, self.capacity / free)  # (14)
            shares = served / np.maximum(rates, served)  # (16)
        else:
            shares = arguments.within("delta", arguments.vector("delta", delta, len(rates), broadcast=True), 0, 1)
        remaining, branches = iter(shares.tolist()), []
        for j, (run, dwell) in enumerate(zip(self.run_time.tolist(), self.min_dwell.tolist(), strict=True)):
            behind, ahead = (j - 1) % n, (j + 1) % n
            own = [
                Branch(run + dwell, ((behind, b[j], 1.0),)),
                Branch(float(self.min_separation[ahead]), ((ahead, 1 - b[ahead], 1.0),)),
            ]
            if self.platform[j] and law != "max-plus":
                share = next(remaining)
                constant = (1 - share) * run + (free if law == "controlled" else 0.0)
                own.append(Branch(constant, ((behind, b[j], 1 - share), (j, 1, share))))
            branches.append(own)
        return MaxAffineSystem(branches)

    def _regimes(self, trains: int) -> dict[str, float]:
        trains, travel = self._trains(trains), self.run_time + self.min_dwell
        return {
            "capacity": float((travel + self.min_separation).max()),
            "free flow": float(travel.sum()) / trains,
            "congestion": float(self.min_separation.sum()) / (self.segments - trains),
        }

    def _trains(self, trains: int) -> int:
        if not 0 < arguments.count("trains", trains, 0) < self.segments:
            raise InputError(f"trains must be between 1 and {self.segments - 1}, found {trains}: no train could move")
        return int(trains)

    def _demand(self, demand: Any) -> Array:
        return arguments.within(
            "demand", arguments.vector("demand", demand, int(self.platform.sum()), broadcast=True), 0
        )

    def _each(self, name: str, values: Any) -> Array:
        return arguments.within(name, arguments.vector(name, values, self.segments, broadcast=True), 0)

    def __repr__(self) -> str:
        return f"SegmentLine(segments={self.segments}, platforms={self.platform.sum()})"


def _as_numbers(flags: Any) -> Any:
    """Let flags be booleans, which `arguments` refuses as numbers."""
    return [int(flag) if isinstance(flag, bool | np.bool_) else flag for flag in flags] if np.iterable(flags) else flags
