"""Recorded departures on a line: which platform each is from, and which departures came before it."""

import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.files.departures import Recorded, read_departures
from robustmpc.metro.stations import plain_name
from robustmpc.systems.service import Service

#: A train that took this many times its timetabled run has been out of service in between.
_BREAK = 3.0


class Records(NamedTuple):
    """An entry for each departure.

    `before` is the index of the same train's last one, and `ahead` that of the last one from the same platform. They
    are -1 where that has no record.
    """

    day: Array
    station: Array
    scheduled: Array
    actual: Array
    before: Array
    ahead: Array

    @property
    def delay(self) -> Array:
        return self.actual - self.scheduled


def read_records(path: Path, service: Service) -> Records:
    rows = read_departures(path)
    station = _platforms(path, rows, service)
    is_placed = station >= 0
    day, train, _, scheduled, actual = (column[is_placed] for column in rows[:5])
    station = station[is_placed]

    is_next = (np.diff(day) == 0) & (np.diff(train) == 0) & _follows(station[:-1], station[1:], service)
    travel = np.diff(service.offsets, prepend=service.offsets[-1] - service.trains * service.headway)
    is_next &= np.diff(scheduled) < _BREAK * travel[station[1:]] + service.headway
    before = np.append(-1, np.where(is_next, np.arange(len(day) - 1), -1))
    ahead = _trains_ahead(day, station, scheduled, before)

    has_left = ~np.isnan(actual)
    renumbered = np.append(np.where(has_left, np.cumsum(has_left) - 1, -1), -1)
    columns = day, station, scheduled, actual, renumbered[before], renumbered[ahead]
    if not has_left.any():
        raise InputError(f"{path} has no departure with an actual time")
    return Records(*(column[has_left] for column in columns))


def _follows(earlier: Array, later: Array, service: Service) -> Array:
    following = (earlier + 1) % service.stations if service.is_loop else earlier + 1
    return np.asarray((following == later) & (earlier >= 0) & (later >= 0))


def _trains_ahead(day: Array, station: Array, scheduled: Array, before: Array) -> Array:
    """A missing row makes an earlier train look like the one ahead. It shows as a gap longer than those around it."""
    order = np.lexsort((scheduled, station, day))
    is_same = (np.diff(day[order]) == 0) & (np.diff(station[order]) == 0)
    ahead, gap = np.full(len(day), -1), np.full(len(day), np.inf)
    ahead[order[1:]] = np.where(is_same, order[:-1], -1)
    gap[order[1:]] = np.where(is_same, np.diff(scheduled[order]), np.inf)
    at_the_last_station = np.where(before >= 0, gap[before], np.inf)
    sorted_gaps = np.pad(gap[order], 2, constant_values=np.inf)
    around = np.empty(len(day))
    around[order] = np.min([sorted_gaps[k : k + len(day)] for k in (0, 1, 3, 4)], axis=0)
    # Beside a short turn, a gap is also longer than at the station before. That costs a few rows, and no more.
    is_doubled = (gap > 1.75 * at_the_last_station) | ((gap > 1.75 * around) & (gap != at_the_last_station))
    return np.where(is_doubled, -1, ahead)


def _platforms(path: Path, rows: Recorded, service: Service) -> Array:
    """Return each row's platform, or -1. Where a name has two, the train's neighbouring stops tell which it is."""
    known = defaultdict(list)
    for k, name in enumerate(service.names):
        for spelling in dict.fromkeys([name, re.sub(r" \((to .*|end)\)$", "", name)]):
            known[plain_name(spelling)].append(k)
    choices = [known.get(plain_name(name), []) for name in rows.names]
    options = np.array([[*own, -1, -1][:2] for own in choices])[rows.station]
    is_known = options[:, 0] >= 0
    if strangers := [name for name, own in zip(rows.names, choices, strict=True) if not own]:
        cause = f"{path}: the line has no station {', '.join(map(repr, strangers[:5]))}"
        if is_known.mean() < 0.5:
            raise InputError(f"{cause}; its stations are {', '.join(service.names[:8])} and so on")
        warnings.warn(f"{cause}; those {(~is_known).sum():,} rows are left out", InputNote, stacklevel=2)
    same_train = (np.diff(rows.day) == 0) & (np.diff(rows.train) == 0)
    votes = np.zeros(options.shape)
    for first, second in np.ndindex(2, 2):
        fits = same_train & _follows(options[:-1, first], options[1:, second], service)
        votes[:-1, first] += fits
        votes[1:, second] += fits
    chosen = np.where(votes[:, 1] > votes[:, 0], options[:, 1], options[:, 0])
    return np.where((options[:, 1] >= 0) & (votes[:, 0] == votes[:, 1]), -1, chosen)
