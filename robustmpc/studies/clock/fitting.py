"""The delay rate and the everyday loss of time, from recorded departures.

With d a departure's delay, p the same train's at the station before, and a that of the train ahead here,

    d - a = (p - a + loss) / (1 - delay rate).

The headway d - a holds the departure's own loss, so a regression on it would be biased. One on p - a is not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.studies.clock.records import Records
from robustmpc.studies.clock.replay import AT_A_SIGNAL
from robustmpc.systems.service import Service

_FEWEST = 30
#: A residual of more than so many standard deviations is an incident, or an order. Clocks may tick in whole seconds.
_OUTLIER, _LEAST_SPREAD = 4.0, 0.3
#: The bounds leave out this share of the ordinary losses, on each side.
_TAIL = 0.005
#: The standard deviation of normal noise, over its median size.
_DEVIATION = 1.4826
#: A headway is usual while the demand adds so little to the scatter.
_USUAL_SCATTER = 1.02
_MOST_ROUNDS, _SETTLED = 50, 1e-6


@dataclass(frozen=True)
class Fit:
    """What recorded departures say of a line. They include what the dispatchers did.

    Attributes
    ----------
    delay_rate : float
        The seconds of dwell that one more second of headway adds: boarding time × arrival rate.
    delay_rate_interval : (float, float)
        Its 95% confidence interval.
    w_bounds : (float, float)
        Bounds on the seconds that a train loses at a station, on an ordinary day.
    coverage : float
        The share of the departures whose loss is within those bounds, at some demand in the case's range. Incidents
        count too.
    departures : int
        Those that could be used: with a record of the train's last departure and of the train ahead, and not at a
        signal or a layover.
    outliers : int
        Those of them that were left out of the regression.
    """

    delay_rate: float
    delay_rate_interval: tuple[float, float]
    w_bounds: tuple[float, float]
    coverage: float
    departures: int
    outliers: int


class _Line(NamedTuple):
    """y = slope·x + offset. Its scatter comes from the losses, and grows with |x| where the demand varies."""

    slope: float
    offset: float
    scatter_at_zero: float
    scatter_per_second: float

    def at(self, x: Array) -> Array:
        return self.slope * x + self.offset

    def scatter(self, x: Array) -> Array:
        return np.hypot(self.scatter_at_zero, self.scatter_per_second * x)


def fitted(service: Service, records: Records) -> Fit:
    delay = records.delay
    usable = np.flatnonzero((records.before >= 0) & (records.ahead >= 0) & (service.layover[records.station] == 0))
    ahead = records.ahead[usable]
    x, y = delay[records.before[usable]] - delay[ahead], delay[usable] - delay[ahead]
    # A signal cuts off the headways below the least. Rows are chosen by x, since choosing by y would bias the slope.
    room = records.scheduled[usable] - records.scheduled[ahead] - service.min_headway - AT_A_SIGNAL
    first = _regression(x[y + room > 0], y[y + room > 0])
    is_clear = first.at(x) - _OUTLIER * first.scatter(x) + room > 0
    x, y, platforms = x[is_clear], y[is_clear], records.station[usable][is_clear]
    line = _regression(x, y)

    is_ordinary = np.abs(y - line.at(x)) <= _OUTLIER * line.scatter(x)
    half = _half_width(line, x[is_ordinary], y[is_ordinary], platforms[is_ordinary])
    if line.slope - half <= 0:
        raise InputError(
            "the departures say nothing of the delay rate: their headways hardly vary, or dispatchers undo each delay"
        )
    rate = 1 - 1 / line.slope
    # After a long gap, a change of demand would pass for a loss.
    is_usual = line.scatter(x) <= max(_USUAL_SCATTER * line.scatter_at_zero, np.quantile(line.scatter(x), 0.1))
    low, high = np.quantile(((1 - rate) * y - x)[is_ordinary & is_usual], [_TAIL, 1 - _TAIL])
    least, most = float(np.floor(10 * low) / 10), float(np.ceil(10 * high) / 10)
    demands = service.rates[platforms] / service.rates.mean() if service.rates.any() else np.ones((1, 2))
    losses = (1 - rate * demands) * y[:, None] - x[:, None]
    coverage = float(((losses.max(axis=1) >= least) & (losses.min(axis=1) <= most)).mean())
    interval = 1 - 1 / (line.slope - half), 1 - 1 / (line.slope + half)
    return Fit(rate, interval, (least, most), coverage, len(x), int((~is_ordinary).sum()))


def _regression(x: Array, y: Array) -> _Line:
    """Weighted least squares, on the rows that are no outliers. The scatter and the line are found in turns."""
    if len(x) < _FEWEST or not np.ptp(x):
        raise InputError(
            f"only {len(x)} departures can be used, and a fit needs {_FEWEST} whose headways differ. Each needs a "
            "record of its train's last departure and of the train ahead, in the running order of the case's stations"
        )
    sizes = np.abs(x)
    is_near, is_far = sizes <= np.quantile(sizes, 0.25), sizes >= np.quantile(sizes, 0.9)
    near, far = np.median(sizes[is_near]), np.median(sizes[is_far])
    line = _Line(1.0, float(np.median(y - x)), 0.0, 0.0)
    for _ in range(_MOST_ROUNDS):
        residuals, last = np.abs(y - line.at(x)), line
        when_near, when_far = (_DEVIATION * np.median(residuals[rows]) for rows in (is_near, is_far))
        growth = max(when_far**2 - when_near**2, 0) / max(far**2 - near**2, 1)
        at_zero = np.sqrt(max(when_near**2 - growth * near**2, _LEAST_SPREAD**2))
        line = line._replace(scatter_at_zero=float(at_zero), scatter_per_second=float(np.sqrt(growth)))
        weights = np.where(residuals <= _OUTLIER * line.scatter(x), line.scatter(x) ** -2, 0.0)
        middle = np.average(x, weights=weights)
        slope = float(weights * (x - middle) @ y / max(weights @ (x - middle) ** 2, 1e-300))
        line = line._replace(slope=slope, offset=float(np.average(y, weights=weights) - slope * middle))
        if abs(slope - last.slope) < _SETTLED:
            break
    return line


def _half_width(line: _Line, x: Array, y: Array, platforms: Array) -> float:
    """Return that of the slope's 95% interval. Platforms differ, so the wider of two sandwich estimates is taken."""
    weights = line.scatter(x) ** -2
    centred = x - np.average(x, weights=weights)
    scores = weights * centred * (y - line.at(x)) / max(weights @ centred**2, 1e-300)
    by_row = stdtrit(len(x) - 2, 0.975) * np.linalg.norm(scores)
    if (count := len(np.unique(platforms))) < 3:
        return float(by_row)
    by_platform = np.linalg.norm(np.bincount(platforms, scores)) * np.sqrt(count / (count - 1))
    return float(max(by_row, stdtrit(count - 1, 0.975) * by_platform))
