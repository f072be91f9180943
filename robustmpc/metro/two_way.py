"""The two-way line of Jin et al. (2022), regulated so that neighbouring trains do not accelerate together."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.overlap.controller import OverlapMPC, Pairs
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.metro.stations import MAX_STATIONS, station_names
from robustmpc.problem.limits import Constraint
from robustmpc.systems import arguments
from robustmpc.systems.models import LinearSystem

STRATEGIES = ("TR-T", "TR-OT", "TR-OQ")
#: TR-OQ keeps the peaks this much further apart than the window, or its optima would sit exactly on the edge.
WINDOW_MARGIN = 1e-3
#: The search is dense, so TR-OT and TR-OQ refuse more stations × horizon than this.
MAX_SEARCH_SIZE = 600


class Direction:
    """One direction's timetable, in running order and in seconds.

    Parameters
    ----------
    run_time, min_run_time : array_like, shape (stations,)
        The run into each station. The first entry is not used.
    dwell, min_dwell : float or array_like
    acceleration : float or array_like
        How long a train accelerates out of each station.
    first_departure : float
    """

    def __init__(
        self,
        run_time: Any,
        min_run_time: Any,
        dwell: Any,
        min_dwell: Any,
        acceleration: Any,
        first_departure: float = 0.0,
    ) -> None:
        self.stations = arguments.count(
            "the number of stations", arguments.array("run_time", run_time).size, 2, MAX_STATIONS
        )

        def each(name: str, values: Any) -> Array:
            return arguments.within(name, arguments.vector(name, values, self.stations, broadcast=True), 0)

        self.run_time, self.min_run_time = each("run_time", run_time), each("min_run_time", min_run_time)
        self.dwell, self.min_dwell = each("dwell", dwell), each("min_dwell", min_dwell)
        self.acceleration = each("acceleration", acceleration)
        self.first_departure = arguments.number("first_departure", first_departure, zero=True)
        for name, nominal, least in (
            ("run_time", self.run_time, self.min_run_time),
            ("dwell", self.dwell, self.min_dwell),
        ):
            for k in np.flatnonzero(least > nominal):
                raise InputError(
                    f"min_{name} is above {name} at station {k + 1}: {least[k]:g} s against {nominal[k]:g} s"
                )


def stage_times(way: Direction, headway: float) -> Array:
    """Return one stage's nominal departures: each station holds the train ahead of that at the station before."""
    return way.first_departure + np.append(0, np.cumsum((way.run_time + way.dwell - headway)[1:]))


class TwoWayLine:
    """A line whose `up` direction is regulated against the trajectory of its `down` direction.

    The state is each station's latest deviation from the timetable. The inputs, and the disturbances, are the
    changes to the runs into stations 2, 3, ..., followed by the changes to the dwell at every station.

    Parameters
    ----------
    up, down : Direction
        Over the same stations.
    headway : float
    min_interval : float
        The least time from a departure to the next arrival at that platform.
    run_bounds, dwell_bounds : (lower, upper)
    window : float
        Two acceleration peaks within this time of each other count as one overlap.
    terminal_pairs : bool
        Count pairs with a train that does not accelerate, as the paper does, although they draw no power together.
    names : sequence of str, optional
        In the order of `up`.
    """

    def __init__(
        self,
        up: Direction,
        down: Direction,
        *,
        headway: float = 150.0,
        min_interval: float = 20.0,
        run_bounds: Any = (-30.0, 30.0),
        dwell_bounds: Any = (-20.0, 20.0),
        window: float = 10.0,
        terminal_pairs: bool = True,
        names: Sequence[str] | None = None,
    ) -> None:
        if not (isinstance(up, Direction) and isinstance(down, Direction) and up.stations == down.stations):
            raise InputError("up and down must be two Directions with the same number of stations")
        self.up, self.down, self.stations = up, down, up.stations
        self.headway, self.window = arguments.number("headway", headway), arguments.number("window", window)
        self.min_interval = arguments.number("min_interval", min_interval, zero=True)
        if (needed := max(up.dwell.max(), down.dwell.max()) + self.min_interval) > self.headway:
            raise InputError(
                f"headway must be at least the longest dwell plus min_interval, {needed:g} s, found {headway:g}"
            )
        pairs = (
            arguments.bounds("run_bounds", run_bounds, self.stations - 1),
            arguments.bounds("dwell_bounds", dwell_bounds, self.stations),
        )
        self._input_bounds = tuple(np.concatenate(sides) for sides in zip(*pairs, strict=True))
        self.terminal_pairs, self.names = bool(terminal_pairs), station_names(names, self.stations)

    def reversed(self) -> TwoWayLine:
        """Return the same line with the other direction as the regulated one."""
        other = copy(self)
        other.up, other.down, other.names = self.down, self.up, self.names[::-1]
        return other

    def system(self) -> LinearSystem:
        """Return the line as a system, in deviations from the timetable: (5) of Jin et al. (2022)."""
        B = np.hstack([np.eye(self.stations)[:, 1:], np.eye(self.stations)])
        return LinearSystem(np.eye(self.stations, k=-1), B, B)

    def controller(
        self,
        strategy: str = "TR-T",
        *,
        horizon: int = 2,
        Q: float = 1.0,
        headway_weight: float = 1.0,
        R: float = 1.0,
        overlap_weight: float = 1.0,
        count_weight: float = 1000.0,
        time_limit: float | None = 60.0,
        **options: Any,
    ) -> QPMPC | OverlapMPC:
        """Return a regulator under the limits (15) of Jin et al. (2022).

        Parameters
        ----------
        strategy : {"TR-T", "TR-OT", "TR-OQ"}
            No penalty on overlaps, one on their squared durations, or one on their number.
        horizon : int
        Q, headway_weight, R, overlap_weight, count_weight : float
            The paper's p₁ to p₅.
        time_limit : float or None
            Seconds per step for the search, which then returns its best plan and the gap.
        **options
            Passed to `QPMPC`, for TR-T.

        Returns
        -------
        QPMPC or OverlapMPC
        """
        arguments.choice("strategy", strategy, STRATEGIES)
        n, up = self.stations, self.up
        runs, dwells = np.split(np.eye(2 * n - 1), [n - 1])
        behind = np.eye(n - 1, n) - np.eye(n - 1, n, 1)  # the arriving train's deviation less that of the train ahead
        limits = [
            Constraint(
                x=behind, u=runs, w=runs, lower=self._least_lead()[1:], name="interval at", labels=self.names[1:]
            ),
            Constraint(
                u=runs, w=runs, lower=(up.min_run_time - up.run_time)[1:], name="run into", labels=self.names[1:]
            ),
            Constraint(u=dwells, w=dwells, lower=up.min_dwell - up.dwell, name="dwell at", labels=self.names),
        ]
        if strategy != "TR-T" and any(value is not None for name, value in options.items() if name != "soft"):
            raise InputError(f"{strategy} takes no terminal ingredients or other QPMPC options; only TR-T does")
        qp = QPMPC(
            self.system(),
            Q,
            R,
            horizon,
            u_bounds=self._input_bounds,
            constraints=limits,
            difference_weight=headway_weight,
            cost_on="next",
            **options,
        )
        if strategy == "TR-T":
            return qp
        arguments.count("stations × horizon", n * qp.horizon, 1, MAX_SEARCH_SIZE)
        own, other, offset, first, second = self._pairs()
        if strategy == "TR-OT":
            weight = arguments.number("overlap_weight", overlap_weight, zero=True)
            pairs = Pairs(own, other, offset, -first, second, weight * np.minimum(first, second) ** 2, weight)
        else:
            centre, reach = (second - first) / 2, self.window + WINDOW_MARGIN
            full = arguments.number("count_weight", count_weight, zero=True) * self._counted(first, second)
            pairs = Pairs(own, other, offset, centre - reach, centre + reach, full, np.inf)
        return OverlapMPC(qp, pairs, None if time_limit is None else arguments.number("time_limit", time_limit))

    def advance(self, x: Any, u: Any, w: Any) -> Array:
        """Return the true next state. An arrival is held until `min_interval` after the train ahead has left.

        Parameters
        ----------
        x : array_like, shape (stations,)
        u, w : array_like, shape (2·stations - 1,)

        Returns
        -------
        ndarray
        """
        x, n = arguments.vector("x", x, self.stations), self.stations
        runs, dwells = np.split(arguments.vector("u", u, 2 * n - 1) + arguments.vector("w", w, 2 * n - 1), [n - 1])
        return np.maximum(np.append(0, x[:-1] + runs), x + self._least_lead()) + dwells

    def overlaps(self, states: Any, opposite: Any = None) -> tuple[Array, Array]:
        """Return, per stage and pair, how long two trains accelerate together and whether their peaks overlap.

        Parameters
        ----------
        states, opposite : array_like, shape (stages, stations)
            The deviations of the two directions. The other one is on time by default.

        Returns
        -------
        (ndarray, ndarray of bool)
        """
        x = arguments.matrix("states", states, None, self.stations)
        own, other, offset, first, second = self._pairs()
        gaps = (
            x @ own.T + offset + (0 if opposite is None else arguments.matrix("opposite", opposite, *x.shape) @ other.T)
        )
        together = np.maximum(np.minimum(gaps + first, second) - np.maximum(gaps, 0), 0)
        return together, (np.abs(gaps + (first - second) / 2) <= self.window) & self._counted(first, second)

    def _least_lead(self) -> Array:
        """Return the least excess of an arrival's deviation over that of the departure before it, by (15)."""
        return self.min_interval + self.up.dwell - self.headway

    def _counted(self, first: Array, second: Array) -> Array:
        return (np.minimum(first, second) > 0) | self.terminal_pairs

    def _pairs(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return the gaps own·x + other·y + offset between paired departures, and the two trains' accelerations.

        Each departure is paired with the one from the next station, and with the opposite one from its own.
        """
        n = self.stations
        firsts, seconds = (
            np.vstack([np.eye(n - 1, 2 * n), np.eye(n, 2 * n)]),
            np.eye(2 * n)[np.r_[1:n, 2 * n - 1 : n - 1 : -1]],
        )
        times = np.append(stage_times(self.up, self.headway), stage_times(self.down, self.headway))
        lengths, gaps = np.append(self.up.acceleration, self.down.acceleration), firsts - seconds
        return gaps[:, :n], gaps[:, n:], gaps @ times, firsts @ lengths, seconds @ lengths

    def __repr__(self) -> str:
        return f"TwoWayLine(stations={self.stations})"
