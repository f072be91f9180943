"""The day on which a route is read, and the services that run on it."""

import re
import warnings
from collections import Counter, defaultdict
from datetime import date, datetime, timedelta
from typing import Any

from lmi.errors import InputError, InputNote, missing_extra
from robustmpc.files.gtfs.feed import Feed, Frame

_DAYS_READ = 800  # from the start of each period
_SATURDAY = 5
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def choose_day(feed: Feed, counts: Counter[str], wanted: str | None, label: str) -> tuple[date | None, set[str]]:
    """Return the date, by default the first working day with the most departures, and the services that run on it.

    `counts` has the route's departures under each service.
    """
    try:
        import gtfs_kit
    except ImportError:
        raise missing_extra("reading a GTFS feed", "gtfs") from None
    weekly = _table(feed, "calendar.txt", set(counts), ["start_date", "end_date"], dict.fromkeys(_WEEKDAYS, "01"))
    special = _table(feed, "calendar_dates.txt", set(counts), ["date"], {"exception_type": "12"})
    periods = [(date.fromisoformat(row.start_date), date.fromisoformat(row.end_date)) for row in weekly.itertuples()]
    exceptions: dict[date, set[tuple[str, float]]] = defaultdict(set)
    for row in special.itertuples():
        exceptions[date.fromisoformat(row.date)].add((row.service_id, row.exception_type))
    # gtfs-kit is asked about the weekly pattern, once for each kind of day.
    calendar, kinds = gtfs_kit.Feed(dist_units="km", calendar=weekly), dict[Any, frozenset[str]]()

    def running(day: date) -> frozenset[str]:
        covered = tuple(first <= day <= last for first, last in periods)
        if (kind := (day.weekday(), covered)) not in kinds:
            kinds[kind] = frozenset(calendar.get_active_services(f"{day:%Y%m%d}") if any(covered) else ())
        added, removed = ({service for service, change in exceptions.get(day, ()) if change == k} for k in (1, 2))
        return (kinds[kind] | added) - removed

    days = {first + timedelta(k) for first, last in periods for k in range(min(_DAYS_READ, (last - first).days + 1))}
    services = {day: found for day in sorted(days | exceptions.keys()) if (found := running(day))}
    candidates = list(services)
    if not candidates:
        if wanted is not None:
            raise InputError(f"date: the feed has no calendar for route {label}")
        service = max(counts, key=lambda name: counts[name])
        note = f"{feed.path}: no calendar has a day for route {label}; its busiest service, {service!r}, is used"
        warnings.warn(note, InputNote, stacklevel=2)
        return None, {service}
    working = {day: own for day, own in services.items() if day.weekday() < _SATURDAY} or services
    ordinary = _ordinary(working, set(exceptions)) or list(working)
    busiest = max(ordinary, key=lambda day: sum(counts[service] for service in services[day]))
    chosen = busiest if wanted is None else _date(wanted, "date")
    if not running(chosen):
        end = max([*candidates, *(last for _, last in periods)])
        raise InputError(
            f"date: route {label} does not run on {chosen}; "
            f"its calendar covers {candidates[0]} to {end}, so try {busiest}"
        )
    return chosen, set(running(chosen))


def _ordinary(services: dict[date, frozenset[str]], exceptional: set[date]) -> list[date]:
    """Return the days with no exception, and those whose services are usual on their weekday, or last for three weeks.

    A one-off exception often adds a service to one that it does not take away, so it must not count as the busiest.
    """
    overall, by_weekday = Counter(services.values()), defaultdict[int, Counter[frozenset[str]]](Counter)
    for day, own in services.items():
        by_weekday[day.weekday()][own] += 1

    def is_usual(day: date) -> bool:
        seen = by_weekday[day.weekday()]
        is_a_season = all(services.get(day + timedelta(weeks=k)) == services[day] for k in (1, 2))
        return is_a_season or (overall[services[day]] > 1 and 2 * seen[services[day]] > seen.total())

    return [day for day in services if day not in exceptional or is_usual(day)]


def _table(feed: Feed, name: str, services: set[str], dates: list[str], flags: dict[str, str]) -> Frame:
    """Return the services' rows as gtfs-kit takes them: dates as YYYYMMDD, and each flag as one of its two digits."""
    rows = feed.table(name, ["service_id", *flags, *dates], where=("service_id", services), needed=False).copy()
    for column, digits in flags.items():
        rows[column] = feed.numbers(name, rows[column], rf"([{digits}])(?:\.0*)?", " or ".join(digits))[:, 0]
    for column in dates:
        days = [_date(cell, f"{feed.path}: {name}, row {row}, column {column!r}") for row, cell in rows[column].items()]
        rows[column] = [day.isoformat().replace("-", "") for day in days]
    return rows.astype(dict.fromkeys(dates, str))


def _date(given: str, where: str) -> date:
    try:
        if not re.fullmatch(r"\d{8}|\d{4}-\d\d-\d\d", given):
            raise ValueError
        return datetime.strptime(given.replace("-", ""), "%Y%m%d").date()
    except ValueError:
        raise InputError(f"{where}: {given!r} is not a date like 2021-03-15 or 20210315") from None
