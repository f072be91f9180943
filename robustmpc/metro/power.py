"""An illustrative substation model. It ranks regulation strategies; its absolute values mean little."""

from dataclasses import dataclass

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.metro.two_way import TwoWayLine, stage_times

#: The time step of the power curves, in seconds.
RESOLUTION = 0.25


@dataclass(frozen=True)
class Substations:
    """Each departure draws a triangular pulse of `peak` MW while it accelerates.

    `stations` are the numbers, from 1, of the stations that have a substation. A station between two of them is
    shared in proportion to its nearness.
    """

    stations: tuple[int, ...]
    peak: float = 4.0
    threshold: float = 4.0

    def shares(self, count: int) -> Array:
        """Return each substation's share of each of a line's stations."""
        places = np.array(self.stations)
        if not len(places) or places.min() < 1 or places.max() > count or (np.diff(places) <= 0).any():
            raise InputError(
                f"substations must be rising station numbers from 1 to {count}, found {list(self.stations)}"
            )
        return np.array([np.interp(np.arange(1, count + 1), places, row) for row in np.eye(len(places))])

    def power(self, line: TwoWayLine, up: Array, down: Array) -> tuple[Array, Array]:
        """Return the times and each substation's power, from both directions' deviations, one stage per row."""
        stages, shares = line.headway * np.arange(len(up))[:, None], self.shares(line.stations)
        starts = np.hstack(
            [x + stages + stage_times(way, line.headway) for x, way in ((up, line.up), (down, line.down))]
        )
        lengths = np.append(line.up.acceleration, line.down.acceleration)
        first = np.floor(starts.min())
        times = np.arange(first, starts.max() + lengths.max() + 2, RESOLUTION)
        drawn = np.zeros((len(lengths), len(times)))
        for k in np.flatnonzero(lengths):
            cells = ((starts[:, k, None] - first) / RESOLUTION).astype(int) + np.arange(
                int(lengths[k] / RESOLUTION) + 2
            )
            pulses = 1 - np.abs(2 * (times[cells] - starts[:, k, None]) / lengths[k] - 1)
            np.add.at(drawn[k], cells, self.peak * np.maximum(pulses, 0))
        return times, np.hstack([shares, shares[:, ::-1]]) @ drawn

    def duration(self, power: Array) -> float:
        """Return the time above the threshold, summed over the substations."""
        return RESOLUTION * float((power > self.threshold * (1 + 1e-9)).sum())
