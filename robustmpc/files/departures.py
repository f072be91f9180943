"""Recorded departures, as operators save them: a row for each, with its date, train, station and two times."""

import csv
import gc
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.files import text
from robustmpc.files.cells import tidy
from robustmpc.files.output import FORMULA_STARTS

MAX_BYTES = 300_000_000
COLUMNS = ("date", "train", "station", "scheduled", "actual")
_ALSO = {
    "date": ("day", "servicedate", "serviceday", "operatingday"),
    "train": ("trainid", "trainnumber", "trainno", "vehicle", "vehicleid", "trip", "tripid"),
    "station": ("stationname", "stop", "stopname", "platform"),
    "scheduled": ("scheduleddeparture", "scheduledtime", "planned", "planneddeparture", "timetabled"),
    "actual": ("actualdeparture", "actualtime", "observed"),
}
_DAY = 86_400
_TIME = re.compile(
    r"(?:\d\S*[ T])?(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([AP]M)?(?:Z|[+-]\d\d:?\d\d)?", re.I
)
_NOTHING = ("", "-", "–", "—", "na", "n/a", "nan", "nat", "null", "none", "cancelled", "canceled")
#: A title may take so many rows above the header.
_TITLE = 20


class Recorded(NamedTuple):
    """The departures, by day, train and time. Days and trains are numbered, and `station` is an index into `names`.

    Times are seconds from the day's midnight, and go on past the next one. `actual` is NaN where it was left blank.
    """

    day: Array
    train: Array
    station: Array
    scheduled: Array
    actual: Array
    names: list[str]


def read_departures(path: Path) -> Recorded:
    content = text.decode(text.read_bytes(path, MAX_BYTES), path)
    with _no_collection():
        first_row, columns = _columns(path, content)
    days, day = _numbered(columns[0], tidy)
    _, train = _numbered(columns[1], tidy)
    names, station = _numbered(columns[2], _name)
    scheduled, actual = (_times(path, first_row, COLUMNS[k], columns[k]) for k in (3, 4))
    is_whole = ~np.isnan(scheduled) & np.array([bool(name) for name in names])[station]
    if not is_whole.any():
        raise InputError(f"{path} has no row with a station and a scheduled time")
    _note(path, (~is_whole).sum(), "have no station or no scheduled time")
    _note(path, np.isnan(actual[is_whole]).sum(), "have no actual time")
    day = _in_order(days)[day]
    day, train, station, scheduled, actual = (own[is_whole] for own in (day, train, station, scheduled, actual))
    delay = (actual - scheduled + _DAY / 2) % _DAY - _DAY / 2
    scheduled = _past_midnight(day, scheduled)
    used, station = np.unique(station, return_inverse=True)
    found = Recorded(day, train, station, scheduled, scheduled + delay, [names[k] for k in used])
    return _without_doubles(path, found)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Python's collector would look through a million rows again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _note(path: Path, count: int, what: str) -> None:
    if count:
        warnings.warn(f"{path}: {count:,} rows {what}, and are left out", InputNote, stacklevel=3)


def _key(cell: str) -> str:
    return re.sub(r"[^a-z]", "", re.split(r"[(\[]", cell)[0].casefold())


def _places(header: Sequence[str]) -> dict[str, int]:
    keys, found = [_key(cell) for cell in header], {}
    for column in COLUMNS:
        if (key := next((key for key in (column, *_ALSO[column]) if key in keys), None)) is not None:
            found[column] = keys.index(key)
    return found


def _columns(path: Path, content: str) -> tuple[int, list[Sequence[str]]]:
    """Return the number of the row after the header, and the five columns. The header shows the separator."""
    lines = content[:20_000].split("\n")[:_TITLE]
    readings = [
        (k, mark, next(csv.reader([line], delimiter=mark), [])) for k, line in enumerate(lines) for mark in ",;\t|"
    ]
    start, mark, header = max(readings, key=lambda reading: len(_places(reading[2])))
    places = _places(header)
    if missing := [column for column in COLUMNS if column not in places]:
        raise InputError(f"{path}: the column {missing[0]!r} is missing; departures need {', '.join(COLUMNS)}")
    for column, place in places.items():
        if [_key(cell) for cell in header].count(_key(header[place])) > 1:
            raise InputError(f"{path}: two columns give {column!r}; keep one")
    reader = csv.reader(io.StringIO(content.split("\n", start + 1)[-1] if "\n" in content else ""), delimiter=mark)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"{path}, row {start + 1 + reader.line_num}: {error}; is a quotation mark unclosed?") from None
    blank = [""] * len(header)
    for k, row in enumerate(rows):
        if len(row) != len(header) or row == header:
            if any(row[len(header) :]):
                raise InputError(
                    f"{path}, row {start + 2 + k}: there are more cells than columns; put quotation marks around any "
                    "cell that holds the separator"
                )
            rows[k] = blank if row == header else (row + blank)[: len(header)]
    while rows and not any(rows[-1]):
        rows.pop()
    if not rows:
        raise InputError(f"{path} has no rows under its header")
    return start + 2, [[row[places[column]] for row in rows] for column in COLUMNS]


def _name(cell: str) -> str:
    name = tidy(cell)
    return name[1:] if name.startswith("'") and name.lstrip("'").startswith(FORMULA_STARTS) else name


def _numbered(cells: Sequence[str], clean: Callable[[str], str]) -> tuple[list[str], Array]:
    """Return the distinct cells, and each cell's index among them. Only those are looked at one by one."""
    distinct: dict[str, int] = {}
    numbers = {cell: distinct.setdefault(clean(cell), len(distinct)) for cell in dict.fromkeys(cells)}
    return list(distinct), np.fromiter(map(numbers.__getitem__, cells), int, len(cells))


def _in_order(days: list[str]) -> Array:
    """Return each day's rank. Dates that are not ISO may have two readings, and keep the file's order."""
    try:
        return np.argsort(np.argsort([date.fromisoformat(day).toordinal() if day else 0 for day in days]))
    except ValueError:
        return np.arange(len(days))


def _times(path: Path, first_row: int, column: str, cells: Sequence[str]) -> Array:
    distinct, index = _numbered(cells, str.strip)
    seconds = np.array([_seconds(cell) for cell in distinct])
    for k in np.flatnonzero(seconds == -1)[:1]:
        row = first_row + int(np.argmax(index == k))
        raise InputError(f"{path}, row {row}, column {column!r}: {distinct[k][:40]!r} is not a time such as 07:05:30")
    are_numbers = [":" not in cell for cell in distinct]
    if np.nanmax(seconds, initial=0) < 2 and any(are_numbers) and np.nanmax(seconds, initial=0) > 0:
        return (_DAY * seconds).round(3)[index]  # a spreadsheet keeps a time as a share of a day
    return seconds[index]


def _seconds(cell: str) -> float:
    """Return NaN for a blank, and -1 for what is no time."""
    if (match := _TIME.fullmatch(cell)) is not None:
        hours = int(match[1]) if match[4] is None else int(match[1]) % 12 + (12 if match[4].upper() == "PM" else 0)
        return 3600.0 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    if re.fullmatch(r"\d{1,6}([.,]\d+)?", cell):
        return float(cell.replace(",", "."))
    return np.nan if cell.casefold() in _NOTHING else -1.0


def _past_midnight(day: Array, scheduled: Array) -> Array:
    """A day's service begins after its longest pause. Times before that pause belong to its end."""
    order, shifted = np.lexsort((scheduled, day)), scheduled.copy()
    for rows in np.split(order, np.flatnonzero(np.diff(day[order])) + 1):
        times = scheduled[rows]
        pauses = np.diff(times, prepend=times[-1] - _DAY)
        if times[-1] < _DAY:
            shifted[rows[: int(pauses.argmax())]] += _DAY
    return shifted


def _without_doubles(path: Path, found: Recorded) -> Recorded:
    """Keep one row of each departure. Where its rows disagree, its actual time is not known."""
    order = np.lexsort((found.actual, found.station, found.scheduled, found.train, found.day))
    day, train, station, scheduled, actual = (column[order] for column in found[:5])
    is_again = np.all([np.diff(column) == 0 for column in (day, train, station, scheduled)], axis=0)
    is_first = np.append(True, ~is_again)
    disagreeing = np.unique((np.cumsum(is_first) - 1)[1:][is_again & (np.diff(actual) > 0)])
    _note(path, is_again.sum(), "repeat a departure")
    _note(path, len(disagreeing), "are repeated with another actual time")
    actual = actual[is_first]
    actual[disagreeing] = np.nan
    return Recorded(day[is_first], train[is_first], station[is_first], scheduled[is_first], actual, found.names)
