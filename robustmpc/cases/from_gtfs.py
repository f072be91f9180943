"""An imported route as a commented case file and its station table."""

from dataclasses import dataclass
from pathlib import Path

from lmi.errors import InputError
from robustmpc.cases.base import FORMAT, quoted
from robustmpc.files import output
from robustmpc.files.gtfs.route import Route
from robustmpc.metro import LoopLine, OpenLine

_ASSUMED = "ASSUMPTION: GTFS has no such data"
#: The signals are taken to allow this headway, unless the timetable has closer trains.
_MIN_HEADWAY = 90.0
#: The example of an open line has one train that is so many seconds late.
_EXAMPLE_DELAY = 20.0
#: A round trip's trains may be held for this long, and others for the papers' 25 s.
_ROUND_TRIP_HOLD = 300


@dataclass(frozen=True)
class Demand:
    """What a feed does not say. None takes the default, which the case then marks as an assumption."""

    arrival_rate: tuple[float, float] | None = None
    alighting_share: float | None = None
    boarding_time: float | None = None


def table_path(case: Path) -> Path:
    return case.with_name(f"{case.stem}-stations.csv")


def clock(seconds: float) -> str:
    return f"{int(seconds // 3600):02}:{int(seconds % 3600 // 60):02}"


def day_of(route: Route) -> str:
    return "its busiest service" if route.date is None else f"{route.date:%A} {route.date}"


def _min_headway(route: Route) -> float:
    """Where all trains are as close as any two, a little room is assumed, or no delay could ever be absorbed."""
    least = min(_MIN_HEADWAY, route.closest_pair)
    return least if least < route.headway else max(route.headway - _EXAMPLE_DELAY, route.headway / 2)


def write_case(route: Route, demand: Demand, path: Path, overwrite: bool) -> None:
    """Write a loop as a robust-MPC case and an open line as a QP-MPC case. The defaults are those of the papers."""
    count, table = len(route.names), table_path(path)
    low, high = demand.arrival_rate or (0.2, 0.5)
    share = 0.05 if demand.alighting_share is None else demand.alighting_share
    boarding = (0.2 if route.loop else 0.02) if demand.boarding_time is None else demand.boarding_time
    # Building the line refuses values that the case could not run with.
    LoopLine(count, 1, (low, high), boarding)
    OpenLine([low], share)
    if route.loop and route.trains >= count:
        raise InputError(
            f"the loop needs {route.trains} trains on {count} stations at this headway, and the model needs "
            "fewer trains than stations; choose a quieter --window"
        )

    def source(value: object) -> str:
        return _ASSUMED if value is None else "as given at the import"

    when = f"{day_of(route)}, {clock(route.window[0])}-{clock(route.window[1])}"
    shared = f" With other patterns, some stations see {route.shared_headway:g}." if route.shared_headway else ""
    head = f"""\
# Imported from a GTFS feed ({when}). Times are in seconds.
# Headway {route.headway:g}, {"lap" if route.loop else "trip"} {route.trip_time:g}, about {route.trains} trains.{shared}
format = {FORMAT}
model = "{"loop" if route.loop else "open-line"}"
description = {quoted(f"Route {route.route}")}
"""
    line = f"""
[line]
# Names, run times and dwell times in the table are from the feed.
# Its arrival rates: {source(demand.arrival_rate)}.
# Its alighting shares: {source(demand.alighting_share)}.
table = {quoted(table.name)}
boarding_time = {boarding!r}  # per passenger; {source(demand.boarding_time)}
"""
    if route.loop:
        layover = ", ".join(f"{quoted(name)} = {seconds:g}" for name, seconds in route.layover.items())
        layover = "".join(f"# ASSUMPTION: {text}\n" for text in route.assumed) + f"layover = {{ {layover} }}\n"
        body = f"""{line}trains = {route.trains}  # the lap over the headway{"" if route.layover else ", rounded up"}
headway = {route.headway!r}
min_headway = {_min_headway(route)!r}  # what the signals allow; {_ASSUMED}
{layover if route.layover else ""}
[controller]
gamma = "auto"  # 10% above the smallest feasible
Q = 0.1
R = 0.1
u_bounds = [-20, {_ROUND_TRIP_HOLD if route.layover else 25}]  # {_ASSUMED}

[simulation]
steps = {2 * count}  # two laps
disturbance = [2, 7]  # {_ASSUMED}
"""
    else:
        slack = min(_EXAMPLE_DELAY, route.headway - _min_headway(route))
        state = [slack if k == 2 * (count // 2) else 0 for k in range(2 * count)]
        body = f"""# (delay, load error) at each station: one late train, as an example.
state = {state}
{line}headway = {route.headway!r}
trains = {route.trains}  # twice the trip over the headway, rounded up
min_headway = {_min_headway(route)!r}  # what the signals allow; {_ASSUMED}
load_margin = 50  # passengers; {_ASSUMED}
u_bounds = [-20, 25]  # {_ASSUMED}
flow_bounds = [-30, 0]  # passengers; {_ASSUMED}

[controller]
horizon = 3
terminal_set = "origin"

[simulation]
steps = 20
noise = [0, 5]  # added to every run and dwell; {_ASSUMED}
"""
    header = ["name", "run_time", "dwell", "arrival_rate_min", "arrival_rate_max", "alighting_share"]
    names = list(route.names)
    if names[-1].casefold() == names[0].casefold():  # a table that ends on its first name is read as a closed ring
        names[-1] += " (end)"
    rows = [
        [name, run, dwell, low, high, share]
        for name, run, dwell in zip(names, route.run_time, route.dwell, strict=True)
    ]
    output.write(table, output.csv_text(header, rows), overwrite)
    output.write(path, head + body, overwrite)
