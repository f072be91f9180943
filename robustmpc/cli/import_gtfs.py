"""robustmpc import-gtfs"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lmi.errors import InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json
from robustmpc.controllers.progress import working

_TURN_BACK = 60.0


def import_gtfs(
    feed: Annotated[Path, Argument(metavar="FEED", help="A GTFS zip file or folder.")],
    route: Annotated[str | None, Option(metavar="R", help="The route's id or name. Leave it out to list them.")] = None,
    direction: Annotated[str | None, Option(metavar="0|1", help="Only trips with this direction_id.")] = None,
    date: Annotated[
        str | None, Option(metavar="YYYY-MM-DD", help="The service day; the busiest working day by default.")
    ] = None,
    window: Annotated[
        str | None, Option(metavar="HH:MM-HH:MM", help="Departures to use; the busiest hour by default.")
    ] = None,
    pattern: Annotated[int, Option(metavar="N", help="Take the N-th most served stop pattern.")] = 1,
    round_trip: Annotated[
        bool, Option("--round-trip", help="Take both directions as one loop, with its turn-backs and layover.")
    ] = False,
    turn_back: Annotated[
        float | None, Option(metavar="SECONDS", help="The least that a round trip's train needs to turn; assumed 60.")
    ] = None,
    arrival_rate: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="Passengers per second; assumed 0.2,0.5.")
    ] = None,
    alighting_share: Annotated[
        float | None, Option(metavar="SHARE", help="Of the load, per station; assumed 0.05.")
    ] = None,
    boarding_time: Annotated[
        float | None, Option(metavar="SECONDS", help="Per passenger; assumed 0.2 on a loop and 0.02 on an open line.")
    ] = None,
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Make a case and its station table from one route of a timetable. Without --out, only describe the route."""
    from robustmpc.cases.from_gtfs import Demand, clock, day_of, table_path, write_case
    from robustmpc.files import output
    from robustmpc.files.gtfs.route import read_route
    from robustmpc.systems import arguments

    output.require_free([out, table_path(out)] if out else [], force)
    demand = Demand(None if arrival_rate is None else _rates(arrival_rate), alighting_share, boarding_time)
    if round_trip and direction is not None:
        raise InputError("--round-trip takes both directions; leave out --direction, or choose with --pattern")
    if round_trip:
        turn_back = _TURN_BACK if turn_back is None else arguments.number("turn-back", turn_back, zero=True)
    elif turn_back is not None:
        raise InputError("--turn-back needs --round-trip")
    with working("reading the feed"):
        found = read_route(feed, route, direction, date, window, pattern, turn_back)
    if out:
        write_case(found, demand, out, force)
    hours = "-".join(map(clock, found.window))
    if json:
        described = {"stations": len(found.names), "date": found.date and str(found.date), "window": hours}
        files = {"case": out and str(out), "table": out and str(table_path(out))}
        return show_json(vars(found) | described | files)
    kind, trip = ("a loop", "lap") if found.loop else ("an open line", "trip")
    size = f"a round trip of {len(found.names)} platforms" if round_trip else f"{kind} of {len(found.names)} stations"
    print(f"Route {found.route} is {size}. On {day_of(found)}, {hours}:")
    print(f"headway {found.headway:g} s, {trip} {found.trip_time:g} s, about {found.trains} trains.")
    if round_trip:
        print(
            "A late train may skip " + " and ".join(f"{own:g} s at {name}" for name, own in found.layover.items()) + "."
        )
        print("\n".join(f"  assumed: {text}" for text in found.assumed))
    if found.shared_headway and (shared := found.shared_stations):
        print(
            f"With the other patterns, trains leave every {found.shared_headway:g} s from {shared[0]} to {shared[-1]}."
        )
    for k, description in enumerate(found.patterns[:10], 1):
        print(f"  pattern {k}{' (used)' * (k == pattern)}: {description}")
    print(
        f"wrote {out} and {table_path(out)}; check the values marked ASSUMPTION"
        if out
        else "Add --out CASE.toml to write it."
    )
    return None


def _rates(given: str) -> tuple[float, float]:
    from robustmpc.files import text
    from robustmpc.files.cells import read_number

    try:
        if len(given.split(",")) == 1 and len(given.replace(";", " ").split()) == 1:
            return read_number(given), read_number(given)
        low, high = text.read_state(given, 2)
    except InputError:
        raise InputError(f"arrival-rate must be one number or LOW,HIGH, found {given!r}") from None
    return low, high
