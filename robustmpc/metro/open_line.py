"""The open line of Li et al. (2017): delays and loads, with passenger flow control."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.metro.stations import MAX_STATIONS, chain, require_settling, station_names
from robustmpc.problem.limits import Constraint
from robustmpc.systems import arguments
from robustmpc.systems.models import LinearSystem, TimeVaryingSystem


class OpenLine:
    """One direction of a line, as deviations from the timetable and from the nominal loads.

    The state is (delay, load error) of the latest departure at each station, interleaved. The input is (time
    adjustment, passengers held back as a negative number) for the next train to arrive at each station.

    Parameters
    ----------
    arrival_rate : array_like, shape (stations,) or (stages, stations)
        Passengers per second. With several rows, the line varies in time and the last row holds for ever after.
    alighting_share : float or array_like, shape (stations,)
        The share of the load that leaves at each station.
    boarding_time : float
        Seconds per passenger who boards or alights.
    headway, min_headway : float
        Seconds.
    load_margin : float
        How many passengers a train can take above its nominal load.
    u_bounds, flow_bounds : (lower, upper)
        Limits on the time adjustment and on the flow control.
    names : sequence of str, optional
    """

    def __init__(
        self,
        arrival_rate: Any,
        alighting_share: Any,
        *,
        boarding_time: float = 0.02,
        headway: float = 180.0,
        min_headway: float = 160.0,
        load_margin: float = 50.0,
        u_bounds: Any = (-20.0, 25.0),
        flow_bounds: Any = (-30.0, 0.0),
        names: Sequence[str] | None = None,
    ) -> None:
        self.arrival_rate = arguments.within("arrival_rate", arguments.matrix("arrival_rate", arrival_rate), 0)
        self.stations = arguments.count("the number of stations", self.arrival_rate.shape[1], 1, MAX_STATIONS)
        shares = arguments.vector("alighting_share", alighting_share, self.stations, broadcast=True)
        self.alighting_share = arguments.within("alighting_share", shares, 0, 1)
        self.boarding_time = arguments.number("boarding_time", boarding_time, zero=True)
        require_settling(self.boarding_time, self.arrival_rate)
        self.headway = arguments.number("headway", headway)
        self.min_headway = arguments.number("min_headway", min_headway, zero=True)
        if self.min_headway > self.headway:
            raise InputError(f"min_headway ({min_headway:g} s) must not be above headway ({headway:g} s)")
        self.load_margin = arguments.number("load_margin", load_margin, zero=True)
        pairs = (
            arguments.bounds("u_bounds", u_bounds, self.stations),
            arguments.bounds("flow_bounds", flow_bounds, self.stations),
        )
        self.input_bounds = tuple(np.column_stack(sides).ravel() for sides in zip(*pairs, strict=True))
        self.names = station_names(names, self.stations)

    def system(self) -> LinearSystem | TimeVaryingSystem:
        """Return the line as a system. Where the rates vary, a controller holds the present ones over its horizon."""
        stages = [self._stage(rates) for rates in self.arrival_rate]
        return LinearSystem(*stages[0]) if len(stages) == 1 else TimeVaryingSystem(stages, preview=False)

    def controller(
        self, *, horizon: int = 3, Q: Any = 0.1, headway_weight: float = 0.1, R: Any = 0.1, **options: Any
    ) -> QPMPC:
        """Return the QP-MPC (26) of Li et al. (2017), with the headway, load and input limits.

        Parameters
        ----------
        horizon : int
        Q, R : weights
            On the state and the input.
        headway_weight : float
            On the difference between consecutive trains' delays.
        **options
            Passed to `QPMPC`. ``first_difference=False`` gives the cost that the paper's tables match.

        Returns
        -------
        QPMPC
        """
        delays, loads = np.eye(2 * self.stations)[::2], np.eye(2 * self.stations)[1::2]
        slack = self.headway - self.min_headway
        limits = [
            Constraint(x=-delays, x_next=delays, lower=-slack, name="headway at station", labels=self.names),
            Constraint(x_next=loads, upper=self.load_margin, name="load at station", labels=self.names),
        ]
        return QPMPC(
            self.system(),
            Q,
            R,
            horizon,
            u_bounds=self.input_bounds,
            constraints=limits,
            difference_weight=np.tile(
                [arguments.number("headway_weight", headway_weight, zero=True), 0], self.stations
            ),
            cost_on="next",
            **options,
        )

    def _stage(self, rates: Array) -> tuple[Array, Array, Array]:
        a, blocks = self.boarding_time, []
        for rate, share in zip(rates, self.alighting_share, strict=True):  # (11)
            delay = np.array([[1.0], [rate]]) / (1 - a * rate)  # the effect of one second on (delay, load)
            own = delay * [1, a * share] + np.diag([0, 1 - share])
            ahead = np.array([[a, 0], [1, 0]]) * -rate / (1 - a * rate)
            blocks.append((own, ahead, delay * [1, a] + np.diag([0, 1]), delay))
        return chain(blocks)

    def __repr__(self) -> str:
        return f"OpenLine(stations={self.stations})"
