"""The true loop line of one run: each step's demand and disturbance, and the signals that keep trains apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.metro.loop import LoopLine
from robustmpc.systems.models import LinearSystem

#: A hold shorter than this many seconds is rounding.
_NO_HOLD = 1e-6


@dataclass(eq=False)
class LoopPlant:
    """A function of (step, state, input). `rates` and `w` have a row per step, and a column per train.

    A signal's hold is added to `w`, since a controller feels it as a disturbance. With `margins`, a train sheds up
    to so much of its delay at each station. It never leaves the first station, or one with a margin, early.
    """

    line: LoopLine
    rates: Array
    w: Array
    margins: Array | None = None
    holds: int = 0

    def at(self, k: int) -> LinearSystem:
        """Return the line under the demand of one step."""
        return self.line.at(self.rates[k])

    def __call__(self, k: int, x: Array, u: Array) -> Array:
        line, true = self.line, self.at(k)
        following, first = true.A @ x + true.B @ (u + self.w[k]), line.stations - line.trains
        if self.margins is not None:
            stations = line.stations_at(k + 1)
            leaving = np.flatnonzero((stations == 0) | (self.margins[stations] > 0))
            following[first + leaving] = np.maximum(following[first + leaving] - self.margins[stations[leaving]], 0)
        waits = np.roll(x, -1)[first:] - line.slack - following[first:]
        held = np.flatnonzero(waits > _NO_HOLD)
        following[first + held] += waits[held]
        self.w[k, held] += waits[held] / true.B[first + held, held]
        self.holds += len(held)
        return following


def drawn_plant(line: LoopLine, rng: np.random.Generator, steps: int, ends: Any) -> LoopPlant:
    """Return a plant whose rates are uniform in each station's range, and whose disturbance is uniform in `ends`."""
    ranges = np.array([line.arrival_rate[line.stations_at(k + 1)] for k in range(steps)])
    rates = rng.uniform(ranges[..., 0], ranges[..., 1])
    return LoopPlant(line, rates, rng.uniform(ends[0], ends[1], rates.shape))


def least_headway(line: LoopLine, states: Array) -> float:
    """Return the shortest time in a run from one train's departure to the next one's, at the same station."""
    assert line.headway is not None
    gaps = states[1:] - np.roll(states[:-1], -1, axis=1)
    return line.headway + float(gaps[:, line.stations - line.trains :].min())
