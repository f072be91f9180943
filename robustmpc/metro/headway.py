"""The headway model of Silvia et al. (2023), which needs no timetable."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmi.errors import InputError
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.metro.stations import MAX_STATIONS, chain, station_names
from robustmpc.problem.limits import Constraint
from robustmpc.systems import arguments
from robustmpc.systems.models import LinearSystem


class HeadwayLine:
    """One direction of a line, as deviations from the desired headway and load.

    The state is (headway error, load error) at each station, interleaved. Each station's input is the difference
    between consecutive trains' adjustments, so its limits do not bound the adjustments themselves.

    Parameters
    ----------
    arrival_rate : array_like, shape (stations,)
        Passengers per second.
    alighting_share : float or array_like, shape (stations,)
    delay_rate : float
        Seconds of dwell per second of headway, below 1.
    headway_bounds, load_bounds : (lower, upper)
        Limits on the two errors.
    u_bounds : (lower, upper)
    names : sequence of str, optional
    """

    def __init__(
        self,
        arrival_rate: Any,
        alighting_share: Any,
        *,
        delay_rate: float = 0.02,
        headway_bounds: Any = (-90.0, 120.0),
        load_bounds: Any = (-2400.0, 400.0),
        u_bounds: Any = (-30.0, 35.0),
        names: Sequence[str] | None = None,
    ) -> None:
        self.arrival_rate = arguments.within("arrival_rate", arguments.matrix("arrival_rate", arrival_rate, 1)[0], 0)
        self.stations = arguments.count("the number of stations", len(self.arrival_rate), 1, MAX_STATIONS)
        shares = arguments.vector("alighting_share", alighting_share, self.stations, broadcast=True)
        self.alighting_share = arguments.within("alighting_share", shares, 0, 1)
        self.delay_rate = arguments.number("delay_rate", delay_rate, zero=True)
        if self.delay_rate >= 1:
            raise InputError(f"delay_rate must be below 1, found {delay_rate:g}")
        self.headway_bounds = arguments.bounds("headway_bounds", headway_bounds, self.stations)
        self.load_bounds = arguments.bounds("load_bounds", load_bounds, self.stations)
        self.u_bounds = arguments.bounds("u_bounds", u_bounds, self.stations)
        self.names = station_names(names, self.stations)

    def system(self) -> LinearSystem:
        """Return the line as a system, with a disturbance that adds to the input."""
        blocks = []
        for rate, share in zip(self.arrival_rate, self.alighting_share, strict=True):  # (14)
            second = np.array([[1.0], [rate]]) / (1 - self.delay_rate)
            blocks.append((second * [1, 0] + np.diag([0, 1 - share]), second * [-self.delay_rate, 0], second, second))
        return LinearSystem(*chain(blocks))

    def controller(self, *, horizon: int = 5, Q: Any = 1.0, R: Any = 1.0, **options: Any) -> QPMPC:
        """Return the QP-MPC, with the limits on headways, loads and inputs.

        Parameters
        ----------
        horizon : int
        Q, R : weights
        **options
            Passed to `QPMPC`.

        Returns
        -------
        QPMPC
        """
        rows = np.eye(2 * self.stations)
        limits = [
            Constraint(x_next=rows[k::2], lower=lower, upper=upper, name=f"{name} at station", labels=self.names)
            for k, (name, (lower, upper)) in enumerate((("headway", self.headway_bounds), ("load", self.load_bounds)))
        ]
        return QPMPC(
            self.system(), Q, R, horizon, u_bounds=self.u_bounds, constraints=limits, cost_on="next", **options
        )

    def __repr__(self) -> str:
        return f"HeadwayLine(stations={self.stations})"
