"""robustmpc import-gtfs"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lmi.errors import InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json
from robustmpc.controllers.progress import working


def import_gtfs(
    feed: Annotated[Path, Argument(metavar="FEED", help="A GTFS zip file or folder.")],
    route: Annotated[str | None, Option(metavar="R", help="The route's id or name. Leave it out to list them.")] = None,
    direction: Annotated[str | None, Option(metavar="0|1", help="Only trips with this direction_id.")] = None,
    date: Annotated[str | None, Option(metavar="YYYY-MM-DD", help="The service day; the busiest by default.")] = None,
    window: Annotated[
        str | None, Option(metavar="HH:MM-HH:MM", help="Departures to use; the busiest hour by default.")
    ] = None,
    pattern: Annotated[int, Option(metavar="N", help="Take the N-th most served stop pattern.")] = 1,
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
    from robustmpc.cases.from_gtfs import Demand, clock, table_path, write_case
    from robustmpc.files import output
    from robustmpc.files.gtfs.route import read_route

    output.require_free([out, table_path(out)] if out else [], force)
    demand = Demand(None if arrival_rate is None else _rates(arrival_rate), alighting_share, boarding_time)
    with working("reading the feed"):
        found = read_route(feed, route, direction, date, window, pattern)
    if out:
        write_case(found, demand, out, force)
    hours = "-".join(map(clock, found.window))
    if json:
        described = {"stations": len(found.names), "date": found.date and str(found.date), "window": hours}
        files = {"case": out and str(out), "table": out and str(table_path(out))}
        return show_json(vars(found) | described | files)
    kind, trip = ("a loop", "lap") if found.loop else ("an open line", "trip")
    day = found.date or "its busiest service"
    print(f"Route {found.route} is {kind} of {len(found.names)} stations. On {day}, {hours}:")
    print(f"headway {found.headway:g} s, {trip} {found.trip_time:g} s, about {found.trains} trains.")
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
