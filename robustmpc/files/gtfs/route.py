"""One route of a GTFS feed as a line: its stations, running and dwell times, headway and fleet."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import pairwise
from math import ceil
from pathlib import Path

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.files.gtfs.round_trip import round_trip
from robustmpc.files.gtfs.trips import Pattern, Span, Trips, read_trips
from robustmpc.systems import arguments

#: A shared station's headway is reported if it is below this share of the pattern's own.
_SAME_HEADWAY = 0.9


@dataclass(frozen=True, eq=False)
class Route:
    """`run_time` is the run into each station, and `trip_time` one lap or one end-to-end trip. Times are seconds.

    Where other patterns serve some stations too, as short turns do, `shared_headway` is the shortest that they see.
    `closest_pair` is the least time between two trains anywhere. A round trip is a loop that has a `layover`.
    """

    route: str
    names: list[str]
    loop: bool
    run_time: Array
    dwell: Array
    headway: float
    trip_time: float
    trains: int
    date: date | None
    window: tuple[float, float]
    patterns: list[str]
    shared_headway: float | None = None
    shared_stations: list[str] | None = None
    closest_pair: float = np.inf
    layover: dict[str, float] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)


def read_route(
    path: Path,
    route: str | None,
    direction: str | None = None,
    day: str | None = None,
    window: str | None = None,
    pattern: int = 1,
    turn_back: float | None = None,
) -> Route:
    """Derive a line from the route's most served stop pattern: by default on its busiest day, in its busiest hour.

    With `turn_back`, the least seconds that a train needs at a terminal, the way back is added.
    """
    trips = read_trips(path, route, direction, day, window, both_ways=turn_back is not None)
    ranked = trips.ranked()
    stations = ranked[arguments.count("pattern", pattern, 1, len(ranked)) - 1]
    departures, span = trips.departures(stations, trips.window), trips.window
    if span is None:
        first = departures[np.argmax(np.searchsorted(departures, departures + 3600) - np.arange(len(departures)))]
        span = (float(first), float(first) + 3600)
    inside = trips.departures(stations, span)
    gaps = np.diff(inside if len(inside) > 1 else departures)
    if not len(gaps):
        raise InputError(
            f"route {trips.label} has only one departure on its main pattern, so it has no headway; widen the window"
        )
    runs, dwell = trips.times(stations, span)
    loop, headway = stations[0] == stations[-1] and len(stations) > 3, float(np.median(gaps))
    shared = _shared_headways(trips, stations, span)
    busier = [trips.name_of[stop] for stop, own in shared.items() if own < _SAME_HEADWAY * headway]
    names = [trips.name_of[stop] for stop in stations]
    if loop:  # the first stop is listed again at the end
        names, runs, dwell = names[:-1], np.roll(runs, 1), np.append(max(dwell[0], dwell[-1]), dwell[1:-1])
    else:
        runs = np.append(0, runs)
    trip_time = float(runs.sum() + dwell.sum())
    found = Route(
        trips.label,
        names,
        loop,
        runs,
        dwell,
        headway,
        trip_time,
        max(1, ceil((1 if loop else 2) * trip_time / headway - 1e-9)),
        trips.date,
        span,
        [trips.described(own) for own in ranked],
        min(shared.values()) if busier else None,
        busier or None,
        min([_closest_pair(trips, stations), *shared.values()]),
    )
    if turn_back is None:
        return found
    if loop:
        raise InputError(f"route {trips.label} is a loop already, with no terminals; leave out --round-trip")
    back, whole = round_trip(trips, stations, span, headway, turn_back)
    closest = min(found.closest_pair, _closest_pair(trips, back))
    return replace(found, loop=True, trip_time=whole.trains * headway, closest_pair=closest, **whole._asdict())


def _passing(trips: Trips) -> dict[tuple[str, str], dict[Pattern, Array]]:
    """Return the times at which each pattern's trains set off on each link between two stations."""
    found: dict[tuple[str, str], dict[Pattern, Array]] = defaultdict(dict)
    for pattern in trips.ranked():
        leaves = [trips.calls[trip][2] - trips.calls[trip][2][0] for trip in trips.patterns[pattern]]
        starts = [trips.starts_of(trip, trips.window) for trip in trips.patterns[pattern]]
        times = np.vstack([own[:, None] + after for own, after in zip(starts, leaves, strict=True)])
        for k, link in enumerate(pairwise(pattern)):
            found[link].setdefault(pattern, times[:, k])
    return found


def _closest_pair(trips: Trips, stations: Pattern) -> float:
    """A repeated trip counts by its headway. Where two of its periods meet, the gap is no real one."""
    times, closest = defaultdict(list), np.inf
    for pattern in trips.ranked():
        links = [(k, link) for k, link in enumerate(pairwise(pattern)) if link in pairwise(stations)]
        for trip in trips.patterns[pattern] if links else ():
            closest = min(closest, trips.repeats.get(trip, np.inf))
            for k, link in links if trip not in trips.repeats else ():
                times[link].append(trips.calls[trip][2][k])
    return float(min([closest, *(np.diff(np.unique(own)).min(initial=np.inf) for own in times.values())]))


def _shared_headways(trips: Trips, stations: Pattern, span: Span) -> dict[str, float]:
    """Return the mean headway at each station from which other patterns, too, leave for the next one."""
    found, passing = {}, _passing(trips)
    own = trips.calls[trips.patterns[stations][0]][2]
    for k, link in enumerate(pairwise(stations)):
        times = np.unique(np.concatenate(list(passing[link].values()))) - (own[k] - own[0])
        gaps = np.diff(times[(times >= span[0]) & (times < span[1])])
        if len(passing[link]) > 1 and len(gaps) > 1:
            found[link[0]] = float(np.median(gaps[1:] + gaps[:-1]) / 2)  # the patterns may alternate unevenly
    return found
