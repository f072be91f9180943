"""The delay rate and the everyday loss of time, from recorded departures.

With d a departure's delay, p the same train's at the station before, and a that of the train ahead here,

    d - a = (p - a + loss) / (1 - delay rate).

The headway d - a holds the departure's own loss, so a regression on it would be biased. One on p - a is not.
"""

from dataclasses import dataclass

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
_MOST_ROUNDS = 50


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
        The share of the departures whose loss is within those bounds, incidents included.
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


def fitted(service: Service, records: Records) -> Fit:
    delay = records.delay
    usable = np.flatnonzero((records.before >= 0) & (records.ahead >= 0) & (service.layover[records.station] == 0))
    ahead = records.ahead[usable]
    x, y = delay[records.before[usable]] - delay[ahead], delay[usable] - delay[ahead]
    # A signal cuts off the headways below the least. Rows are chosen by x, since choosing by y would bias the slope.
    room = records.scheduled[usable] - records.scheduled[ahead] - service.min_headway
    at_a_signal = y + room <= AT_A_SIGNAL
    slope, offset, spread = _line(x[~at_a_signal], y[~at_a_signal], np.ones((~at_a_signal).sum(), bool))
    is_clear = slope * x + offset - _OUTLIER * spread + room > AT_A_SIGNAL
    x, y, platforms = x[is_clear], y[is_clear], records.station[usable][is_clear]
    slope, offset, spread = _line(x, y, np.ones(len(x), bool))

    residuals = y - slope * x - offset
    is_ordinary = np.abs(residuals) <= _OUTLIER * spread
    half = _half_width(x[is_ordinary], residuals[is_ordinary], platforms[is_ordinary])
    if slope - half <= 0:
        raise InputError(
            "the departures say nothing of the delay rate: their headways hardly vary, or dispatchers undo each delay"
        )
    losses = y / slope - x
    low, high = np.quantile(losses[is_ordinary], [_TAIL, 1 - _TAIL])
    bounds = float(np.floor(10 * low) / 10), float(np.ceil(10 * high) / 10)
    return Fit(
        1 - 1 / slope,
        (1 - 1 / (slope - half), 1 - 1 / (slope + half)),
        bounds,
        float(((losses >= bounds[0]) & (losses <= bounds[1])).mean()),
        len(x),
        int((~is_ordinary).sum()),
    )


def _line(x: Array, y: Array, kept: Array) -> tuple[float, float, float]:
    """Return the slope, the offset and the spread of least squares on the rows that are no outliers."""
    if len(x) < _FEWEST or not np.ptp(x):
        raise InputError(
            f"only {len(x)} departures can be used, and a fit needs {_FEWEST} whose headways differ. Each needs a "
            "record of its train's last departure and of the train ahead, in the running order of the case's stations"
        )
    slope, offset = 1.0, float(np.median(y - x))
    for _ in range(_MOST_ROUNDS):
        residuals = np.abs(y - slope * x - offset)
        spread = max(1.4826 * float(np.median(residuals)), _LEAST_SPREAD)
        last, kept = kept, residuals <= _OUTLIER * spread
        centred = x[kept] - x[kept].mean()
        if not centred.any():
            break
        new = float(centred @ y[kept] / (centred @ centred))
        is_settled = np.array_equal(kept, last) and new == slope
        slope, offset = new, float(y[kept].mean() - new * x[kept].mean())
        if is_settled:
            break
    return slope, offset, spread


def _half_width(x: Array, residuals: Array, platforms: Array) -> float:
    """Return that of the slope's 95% interval. Platforms differ, so the wider of two sandwich estimates is taken."""
    centred = x - x.mean()
    scores = centred * residuals / max(centred @ centred, 1e-300)
    by_row = stdtrit(len(x) - 2, 0.975) * np.linalg.norm(scores)
    if (count := len(np.unique(platforms))) < 3:
        return float(by_row)
    by_platform = np.linalg.norm(np.bincount(platforms, scores)) * np.sqrt(count / (count - 1))
    return float(max(by_row, stdtrit(count - 1, 0.975) * by_platform))
