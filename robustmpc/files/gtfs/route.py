"""One route of a GTFS feed as a line: its stations, running and dwell times, headway and fleet."""

import re
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from math import ceil
from pathlib import Path

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote, unknown
from robustmpc.files.gtfs.calendar import choose_day
from robustmpc.files.gtfs.feed import Feed, Frame
from robustmpc.systems import arguments

_MAX_DEPARTURES = 5_000_000
#: Up to this share of a route's trips may have duplicate ids. They are then left out.
_FEW_DUPLICATES = 0.1
#: A shared station's headway is reported if it is below this share of the pattern's own.
_SAME_HEADWAY = 0.9
_NEVER = ("1", "1.0")
#: Each trip's stops, arrivals and departures.
Calls = dict[str, tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class Route:
    """`run_time` is the run into each station, and `trip_time` one lap or one end-to-end trip. Times are seconds.

    Where other patterns serve some stations too, as short turns do, `shared_headway` is the shortest that they see.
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


def read_route(
    path: Path,
    route: str | None,
    direction: str | None = None,
    day: str | None = None,
    window: str | None = None,
    pattern: int = 1,
) -> Route:
    """Derive a line from the route's most served stop pattern: by default on its busiest day, in its busiest hour."""
    feed, span = Feed(path), None if window is None else _window(window)
    everything = feed.table("trips.txt", ["route_id", "service_id", "trip_id"], ["direction_id"])
    route_id, label = _route(feed, route, set(everything.route_id[everything.direction_id == direction]))
    trips = _trips(everything, route_id, label, direction)
    calls = _calls(feed, trips, set(everything.trip_id))
    starts = _starts(feed, calls)
    served = trips[trips.trip_id.isin(starts)]
    counts = Counter[str]()
    for trip, service in zip(served.trip_id, served.service_id, strict=True):
        counts[service] += len(starts[trip])
    chosen, services = choose_day(feed, counts, day, label)

    stops = (
        feed.table("stops.txt", ["stop_id"], ["stop_name", "parent_station"])
        .drop_duplicates("stop_id")
        .set_index("stop_id")
    )
    parents = {stop: parent for stop, parent in stops.parent_station.items() if parent in stops.index}
    patterns: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for trip in served.trip_id[served.service_id.isin(services)]:
        if span is not None:
            starts[trip] = starts[trip][(starts[trip] >= span[0]) & (starts[trip] < span[1])]
        if len(starts[trip]):
            patterns[tuple(parents.get(stop, stop) for stop in calls[trip][0])].append(trip)
    if not patterns:
        raise InputError(
            f"route {label} has no departure in the window {window}; times after midnight go on from 24:00"
        )
    served_by = {stations: sum(len(starts[trip]) for trip in own) for stations, own in patterns.items()}
    ranked = sorted(patterns, key=lambda stations: (-served_by[stations], -len(stations), stations))
    for stop in {stop for stations in ranked for stop in stations} - set(stops.index):
        raise InputError(f"{path}: stop_times.txt uses the stop {stop!r}, which stops.txt does not have")
    used = sorted({stop for stations in ranked for stop in stations})
    name_of = dict(zip(used, feed.readable([stops.stop_name[stop] or stop for stop in used]), strict=True))
    described = [
        f"{name_of[s[0]]}, {name_of[s[1]]} ... {name_of[s[-1]]} ({len(s)} stops, {served_by[s]} trips)" for s in ranked
    ]
    stations = ranked[arguments.count("pattern", pattern, 1, len(ranked)) - 1]

    departures = np.unique(np.concatenate([starts[trip] for trip in patterns[stations]]))
    if span is None:
        first = departures[np.argmax(np.searchsorted(departures, departures + 3600) - np.arange(len(departures)))]
        span = (float(first), float(first) + 3600)
    inside = departures[(departures >= span[0]) & (departures < span[1])]
    gaps = np.diff(inside if len(inside) > 1 else departures)
    if not len(gaps):
        raise InputError(
            f"route {label} has only one departure on its main pattern, so it has no headway; widen the window"
        )
    timed = [calls[trip] for trip in patterns[stations] if ((starts[trip] >= span[0]) & (starts[trip] < span[1])).any()]
    arrive, leave = (np.array([call[k] for call in timed]) for k in (1, 2))
    runs, dwell = np.median(arrive[:, 1:] - leave[:, :-1], axis=0), np.median(leave - arrive, axis=0)
    loop, headway = stations[0] == stations[-1] and len(stations) > 3, float(np.median(gaps))
    shared = _shared_headways(stations, patterns, calls, starts, span)
    shortest = min(shared.values(), default=headway)
    busier = [name_of[stop] for stop, own in shared.items() if own < _SAME_HEADWAY * headway]
    if loop:  # the first stop is listed again at the end
        stations, runs, dwell = stations[:-1], np.roll(runs, 1), np.append(max(dwell[0], dwell[-1]), dwell[1:-1])
    else:
        runs = np.append(0, runs)
    trip_time = float(runs.sum() + dwell.sum())
    trains = max(1, ceil((1 if loop else 2) * trip_time / headway - 1e-9))
    return Route(
        label,
        [name_of[stop] for stop in stations],
        loop,
        runs,
        dwell,
        headway,
        trip_time,
        trains,
        chosen,
        span,
        described,
        shortest if busier else None,
        busier or None,
    )


def _shared_headways(
    stations: tuple[str, ...],
    patterns: dict[tuple[str, ...], list[str]],
    calls: Calls,
    starts: dict[str, Array],
    span: tuple[float, float],
) -> dict[str, float]:
    """Return the mean headway at each station from which other patterns, too, leave for the next one."""
    found, own = {}, calls[patterns[stations][0]][2]
    for k, link in enumerate(pairwise(stations)):
        places = {other: list(pairwise(other)).index(link) for other in patterns if link in pairwise(other)}
        if len(places) > 1:
            shifts = (
                (trip, calls[trip][2][place] - calls[trip][2][0])
                for other, place in places.items()
                for trip in patterns[other]
            )
            times = np.unique(np.concatenate([starts[trip] + shift for trip, shift in shifts])) - (own[k] - own[0])
            if len(times := times[(times >= span[0]) & (times < span[1])]) > 2:
                gaps = np.diff(times)
                found[link[0]] = float(
                    np.median(gaps[1:] + gaps[:-1]) / 2
                )  # two gaps, as the patterns may alternate unevenly
    return found


def _window(given: str) -> tuple[float, float]:
    match = re.fullmatch(r"\s*(\d{1,2}):([0-5]\d)(?::00)?\s*[-–]\s*(\d{1,2}):([0-5]\d)(?::00)?\s*", given)
    if match is not None:
        start, end = (3600.0 * int(match[k]) + 60 * int(match[k + 1]) for k in (1, 3))
        if start < end:
            return start, end
    raise InputError(f"window must be like 07:00-09:30, or 23:00-25:00 past midnight, found {given!r}")


def _route(feed: Feed, wanted: str | None, in_direction: set[str]) -> tuple[str, str]:
    """`in_direction` has the routes that run in the wanted direction, for a feed with one route for each."""
    routes = feed.table("routes.txt", ["route_id"], ["route_short_name", "route_long_name"]).drop_duplicates("route_id")
    shown = routes.apply(lambda column: feed.readable(list(column))) if len(routes) else routes

    def listing(rows: Frame) -> str:
        lines = [
            f"\n  {row.route_id}: {row.route_short_name} {row.route_long_name}".rstrip() for row in rows.itertuples()
        ]
        return "".join(lines[:60]) + (f"\n  and {len(lines) - 60} more" if len(lines) > 60 else "")

    matches = shown
    if wanted is not None:
        tests = [
            shown.route_id == wanted,
            *(shown[column].str.casefold() == wanted.strip().casefold() for column in shown.columns[[1, 0, 2]]),
        ]
        matches = next((shown[test] for test in tests if test.any()), shown[:0])
        if matches.empty:
            guess = str(unknown("route", wanted, filter(None, [*shown.route_short_name, *shown.route_id]))).split(
                "; choose"
            )[0]
            raise InputError(f"{guess}; the feed has:{listing(shown)}")
    if len(matches) > 1 and (running := routes.route_id[matches.index].isin(in_direction)).any():
        matches = matches[running]
    if len(matches) != 1:
        raise InputError(f"{len(matches)} routes match; give --route one of these ids:{listing(matches)}")
    return routes.route_id[matches.index[0]], matches.route_short_name.iloc[0] or matches.route_id.iloc[0]


def _trips(everything: Frame, route_id: str, label: str, direction: str | None) -> Frame:
    trips = everything[everything.route_id == route_id]
    if trips.empty:
        raise InputError(f"route {label} has no trips")
    repeated = trips.trip_id.isin(everything.trip_id[everything.trip_id.duplicated()])
    usable = [
        way for way, share in repeated.groupby(trips.direction_id).mean().items() if way and share <= _FEW_DUPLICATES
    ]
    if direction is not None:
        arguments.choice(f"direction of route {label}", direction, sorted(set(trips.direction_id)))
        trips, repeated = trips[trips.direction_id == direction], repeated[trips.direction_id == direction]
    if ids := sorted(set(trips.trip_id[repeated])):
        more = f" and {len(ids) - 5} more" if len(ids) > 5 else ""
        cause = f"route {label} has duplicate trip ids in trips.txt: {', '.join(map(repr, ids[:5]))}{more}"
        if repeated.mean() > _FEW_DUPLICATES:
            other = "".join(f", or use --direction {way}" for way in usable[:1])
            raise InputError(f"{cause}; their stop times cannot be told apart, so make the ids unique{other}")
        warnings.warn(f"{cause}; those {repeated.sum()} of {len(trips)} trips are left out", InputNote, stacklevel=2)
    return trips[~repeated]


def _calls(feed: Feed, trips: Frame, known_trips: set[str]) -> Calls:
    """Return each trip's stops, arrivals and departures. Missing times between timed stops are interpolated.

    A stop at which nobody may board or alight is passed through.
    """
    name, columns = "stop_times.txt", ["trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time"]
    rows = feed.table(
        name, columns, ["pickup_type", "drop_off_type"], where=("trip_id", set(trips.trip_id)), known=known_trips
    )
    served = ~(rows.pickup_type.isin(_NEVER) & rows.drop_off_type.isin(_NEVER)).to_numpy()
    sequence, stops = feed.whole(name, rows.stop_sequence), rows.stop_id.to_numpy()
    arrivals, departures = (feed.seconds(name, rows[column], blank=True) for column in columns[3:])
    times = np.column_stack(
        [np.where(np.isnan(arrivals), departures, arrivals), np.where(np.isnan(departures), arrivals, departures)]
    )
    calls, untimed = {}, []
    for trip, places in rows.groupby("trip_id", sort=False).indices.items():
        places = places[np.argsort(sequence[places])]
        own, where = times[places], f"{feed.path}: {name}, trip {trip!r}"
        known = np.flatnonzero(~np.isnan(own[:, 0]))
        if not np.diff(sequence[places]).all():
            raise InputError(f"{where}: a stop_sequence is repeated, as under a duplicate trip id")
        if len(places) < 2:
            continue
        if len(known) < len(places):
            if len(known) < 2:
                raise InputError(f"{where}: its first and last stops need a time")
            if known[-1] - known[0] + 1 < len(places):
                untimed.append(trip)
                places, own, known = places[known[0] : known[-1] + 1], own[known[0] : known[-1] + 1], known - known[0]
            blank = np.flatnonzero(np.isnan(own[:, 0]))
            own[blank] = np.interp(blank, np.repeat(known, 2), own[known].ravel())[:, None]
        for k in np.flatnonzero(np.diff(own.ravel()) < 0)[:1]:
            raise InputError(
                f"{where}, row {rows.index[places[(k + 1) // 2]]}: time runs backwards; "
                "after midnight, go on from 24:00:00"
            )
        if (kept := served[places]).sum() > 1:
            calls[trip] = (stops[places][kept], own[kept, 0], own[kept, 1])
    if untimed:
        note = f"{feed.path}: {len(untimed)} trips, such as {untimed[0]!r}, have no time at their first or last stop"
        warnings.warn(f"{note}, which GTFS requires; those stops are left out", InputNote, stacklevel=2)
    if not calls:
        raise InputError(f"{feed.path}: {name} has no trip of this route with two stops or more")
    return calls


def _starts(feed: Feed, calls: Calls) -> dict[str, Array]:
    """Return each trip's departures from its first stop: one, or all those that frequencies.txt gives."""
    name = "frequencies.txt"
    rows = feed.table(
        name, ["trip_id", "start_time", "end_time", "headway_secs"], where=("trip_id", set(calls)), needed=False
    )
    first, last, every = (
        feed.seconds(name, rows.start_time),
        feed.seconds(name, rows.end_time),
        feed.whole(name, rows.headway_secs),
    )
    for row in rows.index[every == 0][:1]:
        raise InputError(f"{feed.path}: {name}, row {row}, column 'headway_secs': it must be above 0")
    arguments.count(
        f"the number of departures in {name}", int((np.abs(last - first) / every).sum()), 0, _MAX_DEPARTURES
    )
    repeated = defaultdict(list)
    for trip, *period in zip(rows.trip_id, first, last, every, strict=True):
        repeated[trip].append(np.arange(*period))
    return {trip: np.concatenate(repeated.get(trip, [call[2][:1]])) for trip, call in calls.items()}
