"""The trips of one route on one day, grouped by the stations that they serve."""

import re
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date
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
_NEVER = ("1", "1.0")
#: Each trip's stops, arrivals and departures.
Calls = dict[str, tuple[Array, Array, Array]]
Pattern = tuple[str, ...]
Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Trips:
    """`patterns` has the trips of each sequence of stations.

    `starts` has all of a trip's departures from its first stop on that day, and `blocks` its vehicle, where known.
    """

    label: str
    date: date | None
    window: Span | None
    patterns: dict[Pattern, list[str]]
    calls: Calls
    starts: dict[str, Array]
    blocks: dict[str, str]
    #: The shortest headway of each trip that frequencies.txt repeats.
    repeats: dict[str, float]
    name_of: dict[str, str]

    def starts_of(self, trip: str, span: Span | None) -> Array:
        own = self.starts[trip]
        return own if span is None else own[(own >= span[0]) & (own < span[1])]

    def departures(self, pattern: Pattern, span: Span | None) -> Array:
        return np.unique(np.concatenate([self.starts_of(trip, span) for trip in self.patterns[pattern]]))

    def count(self, pattern: Pattern) -> int:
        return sum(len(self.starts_of(trip, self.window)) for trip in self.patterns[pattern])

    def ranked(self) -> list[Pattern]:
        """Return the patterns that run in the window, the most served first."""
        return sorted(filter(self.count, self.patterns), key=lambda own: (-self.count(own), -len(own), own))

    def described(self, pattern: Pattern) -> str:
        first, second, last = (self.name_of[pattern[k]] for k in (0, 1, -1))
        return f"{first}, {second} ... {last} ({len(pattern)} stops, {self.count(pattern)} trips)"

    def times(self, pattern: Pattern, span: Span) -> tuple[Array, Array]:
        """Return the median run into each station but the first, and the median dwell at each."""
        timed = [self.calls[trip] for trip in self.patterns[pattern] if len(self.starts_of(trip, span))]
        arrive, leave = (np.array([call[k] for call in timed]) for k in (1, 2))
        return np.median(arrive[:, 1:] - leave[:, :-1], axis=0), np.median(leave - arrive, axis=0)


def read_trips(
    path: Path, route: str | None, direction: str | None, day: str | None, window: str | None, *, both_ways: bool
) -> Trips:
    """With `both_ways`, a feed may have a route of the same name for each direction."""
    feed, span = Feed(path), None if window is None else _window(window)
    everything = feed.table("trips.txt", ["route_id", "service_id", "trip_id"], ["direction_id", "block_id"])
    in_direction = set(everything.route_id[everything.direction_id == direction])
    route_ids, label = _routes(feed, route, in_direction, both_ways=both_ways)
    trips = _trips(everything, route_ids, label, direction)
    calls = _calls(feed, trips, set(everything.trip_id))
    starts, repeats = _starts(feed, calls)
    served = trips[trips.trip_id.isin(starts)]
    counts = Counter[str]()
    for trip, service in zip(served.trip_id, served.service_id, strict=True):
        counts[service] += len(starts[trip])
    chosen, services = choose_day(feed, counts, day, label)

    stops = feed.table("stops.txt", ["stop_id"], ["stop_name", "parent_station"])
    stops = stops.drop_duplicates("stop_id").set_index("stop_id")
    parents = {stop: parent for stop, parent in stops.parent_station.items() if parent in stops.index}
    patterns: dict[Pattern, list[str]] = defaultdict(list)
    for trip in served.trip_id[served.service_id.isin(services)]:
        patterns[tuple(parents.get(stop, stop) for stop in calls[trip][0])].append(trip)
    name_of: dict[str, str] = {}
    blocks = dict(zip(served.trip_id, served.block_id, strict=True))
    found = Trips(label, chosen, span, dict(patterns), calls, starts, blocks, repeats, name_of)
    if not (used := sorted({stop for pattern in found.ranked() for stop in pattern})):
        raise InputError(
            f"route {label} has no departure in the window {window}; times after midnight go on from 24:00"
        )
    for stop in set(used) - set(stops.index):
        raise InputError(f"{path}: stop_times.txt uses the stop {stop!r}, which stops.txt does not have")
    name_of.update(zip(used, feed.readable([stops.stop_name[stop] or stop for stop in used]), strict=True))
    return found


def _window(given: str) -> tuple[float, float]:
    match = re.fullmatch(r"\s*(\d{1,2}):([0-5]\d)(?::00)?\s*[-–]\s*(\d{1,2}):([0-5]\d)(?::00)?\s*", given)
    if match is not None:
        start, end = (3600.0 * int(match[k]) + 60 * int(match[k + 1]) for k in (1, 3))
        if start < end:
            return start, end
    raise InputError(f"window must be like 07:00-09:30, or 23:00-25:00 past midnight, found {given!r}")


def _routes(feed: Feed, wanted: str | None, in_direction: set[str], *, both_ways: bool) -> tuple[list[str], str]:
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
    is_a_pair = both_ways and len(matches) == 2 and matches.route_short_name.nunique() == 1 and wanted is not None
    if len(matches) != 1 and not is_a_pair:
        raise InputError(f"{len(matches)} routes match; give --route one of these ids:{listing(matches)}")
    return list(routes.route_id[matches.index]), matches.route_short_name.iloc[0] or matches.route_id.iloc[0]


def _trips(everything: Frame, route_ids: list[str], label: str, direction: str | None) -> Frame:
    trips = everything[everything.route_id.isin(route_ids)]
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


def _starts(feed: Feed, calls: Calls) -> tuple[dict[str, Array], dict[str, float]]:
    """Return each trip's departures from its first stop: one, or all that frequencies.txt gives, and their gap."""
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
    repeated, gaps = defaultdict(list), dict[str, float]()
    for trip, start, end, gap in zip(rows.trip_id, first, last, every, strict=True):
        repeated[trip].append(np.arange(start, end, gap))
        gaps[trip] = min(float(gap), gaps.get(trip, np.inf))
    return {trip: np.concatenate(repeated.get(trip, [call[2][:1]])) for trip, call in calls.items()}, gaps
