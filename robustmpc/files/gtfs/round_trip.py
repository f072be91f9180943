"""Both directions of a route as one loop, with the turn-backs and the fleet that its timetable shows."""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.files.gtfs.trips import Pattern, Span, Trips
from robustmpc.metro.stations import plain_name

#: Two directions have the same headway within this share.
_SAME_HEADWAY = 0.1


class RoundTrip(NamedTuple):
    """A terminal is one platform, whose dwell is its turn-back. Each other station is two."""

    names: list[str]
    run_time: Array
    dwell: Array
    trains: int
    layover: dict[str, float]
    assumed: list[str]


def round_trip(trips: Trips, out: Pattern, span: Span, headway: float, least: float) -> tuple[Pattern, RoundTrip]:
    """Return the way back, and the whole loop. A train needs `least` seconds to turn back."""
    back = _way_back(trips, out)
    ends = trips.name_of[out[0]], trips.name_of[out[-1]]
    if not len(departures := trips.departures(back, span)):
        raise InputError(f"route {trips.label} has no train from {ends[1]} in those hours; give another --window")
    (runs_out, dwell_out), (runs_back, dwell_back) = trips.times(out, span), trips.times(back, span)
    first, is_first_known = _turn_back(trips, back, out, span, least)
    second, is_second_known = _turn_back(trips, out, back, span, least)
    assumed = [f"a train needs {least:g} s to turn back, and may skip the rest of its stop at a terminal"]
    if not (is_first_known and is_second_known):
        assumed.append("the feed does not say which train takes which trip, so each takes the first that it can")
    if len(departures) > 1 and abs((other := np.median(np.diff(departures))) / headway - 1) > _SAME_HEADWAY:
        assumed.append(f"the way back runs every {headway:g} s too, where the feed has {other:g} s")

    # A regular service needs a lap of a whole number of headways.
    under_way = float(runs_out.sum() + dwell_out[1:-1].sum() + runs_back.sum() + dwell_back[1:-1].sum())
    trains = max(round((under_way + first + second) / headway), 1)
    shortest = min(first, least), min(second, least)
    if trains * headway < under_way + sum(shortest):
        trains += 1
    change = trains * headway - under_way - first - second
    second = max(second + round(change / 2), shortest[1])
    first = max(trains * headway - under_way - second, shortest[0])
    second = trains * headway - under_way - first
    if abs(change) >= 1:
        assumed.append(
            f"the two turn-backs together are changed by {change:+.0f} s, so that a lap takes {trains} headways"
        )
    return back, RoundTrip(
        [ends[0], *_platforms(trips, out), ends[1], *_platforms(trips, back)],
        np.concatenate([runs_back[-1:], runs_out, runs_back[:-1]]),
        np.concatenate([[first], dwell_out[1:-1], [second], dwell_back[1:-1]]),
        trains,
        {ends[0]: max(float(first) - least, 0.0), ends[1]: max(float(second) - least, 0.0)},
        assumed,
    )


def _platforms(trips: Trips, pattern: Pattern) -> list[str]:
    return [f"{trips.name_of[stop]} (to {trips.name_of[pattern[-1]]})" for stop in pattern[1:-1]]


def _way_back(trips: Trips, out: Pattern) -> Pattern:
    """A station's two platforms may be two stops of one name."""

    def ends(pattern: Pattern) -> list[str]:
        return [plain_name(trips.name_of[pattern[k]]) for k in (0, -1)]

    ranked = trips.ranked()
    for pattern in ranked:
        if ends(pattern) == ends(out)[::-1] and len(set(ends(out))) == 2:
            return pattern
    listed = "".join(f"\n  pattern {k}: {trips.described(own)}" for k, own in enumerate(ranked[:10], 1))
    raise InputError(
        f"route {trips.label} makes no round trip, since its directions do not meet: trains go from "
        f"{trips.name_of[out[0]]} to {trips.name_of[out[-1]]}, and none comes back between those two. It has:{listed}"
    )


def _turn_back(trips: Trips, arriving: Pattern, leaving: Pattern, span: Span, least: float) -> tuple[float, bool]:
    """Return the median time from an arrival at a terminal to the train's departure, and whether blocks show it."""
    own_block, any_train, departures = [], [], trips.departures(leaving, None)
    next_trips: dict[str, list[float]] = {}
    for trip in trips.patterns[leaving]:
        if trips.blocks[trip] and len(trips.starts[trip]) == 1:
            next_trips.setdefault(trips.blocks[trip], []).append(trips.starts[trip][0])
    for trip in trips.patterns[arriving]:
        _, arrive, leave = trips.calls[trip]
        for arrival in trips.starts_of(trip, span) + arrive[-1] - leave[0]:
            any_train += (departures[departures >= arrival + least][:1] - arrival).tolist()
            own_block += sorted(time - arrival for time in next_trips.get(trips.blocks[trip], ()) if time >= arrival)[
                :1
            ]
    waits = own_block or any_train
    return float(np.median(waits)) if waits else least, bool(own_block)
