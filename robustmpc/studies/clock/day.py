"""One simulated day: its departures, what they meant for passengers, and its time-distance diagram."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.files import departures, output
from robustmpc.studies import plots
from robustmpc.systems.service import Late, Service

#: A departure is punctual within this many seconds of its time, either way.
PUNCTUAL = 60.0
#: A simulated day has no date. Its records start on this one, at this time.
_DATE, _START = date(2001, 1, 1), 6 * 3600


@dataclass(frozen=True, eq=False, repr=False)
class Day:
    """One run in clock time. Each array has a row per trip and a column per station, and NaN where no train left.

    Attributes
    ----------
    timetabled, actual : ndarray
        The departures, in seconds.
    gaps : ndarray
        The seconds since the train ahead left.
    holds : ndarray
        The seconds for which an order kept a train standing, beyond the time that its passengers took.
    seconds : ndarray
        The time that the controller took for each order.
    guarantees : list of str
        A label for each departure: "planned", "no plan", "loss beyond the bound" or "none".
    """

    _service: Service
    _trips: Array
    _late: tuple[Late, ...]
    timetabled: Array
    actual: Array
    gaps: Array
    holds: Array
    #: The demand, and the passengers whom the train ahead left behind.
    rates: Array
    kept: Array
    seconds: Array
    guarantees: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, service: Service, trips: Array, late: tuple[Late, ...]) -> "Day":
        times = service.timetabled(trips[:, None], np.arange(service.stations))
        return cls(service, trips, late, times, *np.full((6, *times.shape), np.nan))

    def fill(self, place: tuple[int, int], **values: float) -> None:
        for name, value in values.items():
            getattr(self, name)[place] = value

    def metrics(self) -> dict[str, float]:
        """Passengers come evenly, so they wait for half of their gap. Those who were left behind wait for all of it."""
        ran = ~np.isnan(self.actual)
        gaps, rates = self.gaps[ran], self.rates[ran] if self.rates[ran].any() else 1.0
        return {
            "mean_wait": float((rates * gaps**2 / 2 + self.kept[ran] * gaps).sum() / max((rates * gaps).sum(), 1e-9)),
            "headway_spread": float(gaps.std()),
            "least_headway": float(gaps.min()),
            "punctuality": float((np.abs(self.actual - self.timetabled)[ran] <= PUNCTUAL).mean()),
            "mean_hold": float(self.holds[ran].mean()),
        }

    def plot(self, *, ax: Any = None) -> plots.Figure:
        """Return a time-distance diagram, drawn on `ax` if that is given."""
        return time_distance({"": self}, ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the departures to `path`, as `fit` and `replay` read them. Only `overwrite` replaces a file."""
        output.write(Path(path), self.csv_text(), overwrite)

    def csv_text(self) -> str:
        places = np.argwhere(~np.isnan(self.actual)).tolist()
        places.sort(key=lambda place: self.timetabled[*place])
        shift, rows = _START - self.timetabled[*places[0]], []
        for row, station in places:
            days = int((self.timetabled[row, station] + shift - _START) // 86_400)
            times = [own[row, station] + shift - 86_400 * days for own in (self.timetabled, self.actual)]
            train, name = int(self._service.train(self._trips[row])), self._service.names[station]
            rows.append([str(_DATE + timedelta(days)), train, name, *map(_clock, times)])
        return output.csv_text(departures.COLUMNS, rows)

    def draw(self, axis: Any) -> None:
        service, stations = self._service, np.arange(self._service.stations)
        lates = [service.timetabled(own.trip, own.station) + own.delay for own in self._late]
        planned = np.where(np.isnan(self.actual), np.nan, self.timetabled)
        zero = max(lates, default=np.nanmin(planned))
        for trip, times, actual in zip(self._trips, planned, self.actual, strict=True):
            axis.plot((times - zero) / 60, stations, ":", color="0.5", linewidth=0.8, label="timetable")
            style = {"color": "C0", "label": "other trains" if self._late else "trains"}
            if any(
                trip == own.trip or (service.is_loop and (trip - own.trip) % service.trains == 0) for own in self._late
            ):
                style = {"color": "C3", "label": "late train"}
            axis.plot((actual - zero) / 60, stations, linewidth=1.1, **style)
        axis.set_xlim((np.nanmin(planned) - zero) / 60, (np.nanmax(planned) - zero) / 60)
        axis.set_xlabel("minutes from the incident" if self._late else "minutes")
        shown = stations[:: 1 + len(stations) // 80]
        axis.set_yticks(shown, [plots.plain(service.names[k]) for k in shown], fontsize=7)

    def __repr__(self) -> str:
        return f"Day(departures={len(self.guarantees)})"


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes // 60:02}:{minutes % 60:02}:{tenths / 10:04.1f}"


def time_distance(days: Mapping[str, Day], ax: Any = None) -> plots.Figure:
    """Plot each day's trains beside their timetable."""
    figure, axes = plots.grid(len(days), "", columns=1, sharex=True, ax=ax)
    if ax is None:
        stations = next(iter(days.values())).actual.shape[1]
        figure.set_size_inches(11, 1 + len(days) * np.clip(0.13 * stations, 2.8, 9))
    for axis, (title, day) in zip(axes, days.items(), strict=True):
        day.draw(axis)
        axis.set_title(plots.plain(title))
    return plots.legend(figure, *axes)
