"""Station tables: one row per station, from CSV or xlsx."""

import re
import warnings
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.files import units
from robustmpc.files.cells import decimal_mark, read_number
from robustmpc.files.output import FORMULA_STARTS
from robustmpc.files.spreadsheet import Sheet, read_sheets
from robustmpc.metro.stations import MAX_STATIONS

_SECONDS, _PER_SECOND = units.TIMES, tuple(units.RATES)
#: Each column's other accepted headers, the units that a header may state, and the largest value.
_COLUMNS: dict[str, tuple[tuple[str, ...], tuple[str, ...], float]] = {
    "name": (("station", "station_name", "stop", "stop_name"), (), 0),
    "run_time": (("run", "running_time", "travel_time"), _SECONDS, np.inf),
    "dwell": (("dwell_time",), _SECONDS, np.inf),
    "arrival_rate": (("rate",), _PER_SECOND, np.inf),
    "arrival_rate_min": (("min_arrival_rate", "arrival_rate_low", "rate_min"), _PER_SECOND, np.inf),
    "arrival_rate_max": (("max_arrival_rate", "arrival_rate_high", "rate_max"), _PER_SECOND, np.inf),
    "alighting_share": (("alighting", "alighting_fraction"), ("%", "01", "share", "fraction"), 1),
}
# Later entries win, so "rate min" is the low end of a range. "rate/min" is a rate per minute.
_HEADERS = {
    alias.replace("_", "") + unit: (name, unit)
    for name, (aliases, stated, _) in _COLUMNS.items()
    for alias in (name, *aliases)
    for unit in ("", *stated)
}
_PLAIN_HEADERS = [key for key, (_, unit) in _HEADERS.items() if unit in ("", "s", "%", "paxs", "min", "paxh")]
_NOTHING = ("", "-", "–", "—")
_SUMMARIES = ("total", "totals", "sum", "average", "mean")
#: A row counts as the sum or the mean of the others within this share, which covers rounding for display.
_ROUNDED = 0.006
#: No line's longest run takes fewer seconds than this, so such a column is likely to be in minutes.
_SHORTEST_RUN = 15
_RANGE = re.compile(r"(.*?\d)\s*(?:-|–|—|\.\.|to)\s*(.+)")


@dataclass(frozen=True, eq=False)
class StationTable:
    """The columns that the file has. `arrival_rate` has a (low, high) row per station."""

    names: tuple[str, ...]
    run_time: Array | None
    dwell: Array | None
    arrival_rate: Array | None
    alighting_share: Array | None


def read_station_table(path: Path, encoding: str | None = None, sheet: str | None = None) -> StationTable:
    """Read a table. An error names the row, the column and the cause."""
    found, start = _locate(path, read_sheets(path, encoding), sheet)
    header_row, header = found.rows[start]
    columns = _columns(f"{path}, row {header_row}", header)
    width = max(k for k, cell in enumerate(header) if cell) + 1
    body = [(k, cells) for k, cells in found.rows[start + 1 :] if cells != header and not _is_comment(cells)]
    if not 2 <= len(body) <= MAX_STATIONS:
        raise InputError(f"{path} must have between 2 and {MAX_STATIONS} stations under its header, found {len(body)}")
    for row, cells in body:
        if any(cells[width:]):
            raise InputError(
                f"{path}, row {row}: there are more cells than columns; put quotation marks around any name or "
                "number that holds the separator"
            )
        cells += [""] * (width - len(cells))
    numeric = (
        part for _, cells in body for name, (k, _) in columns.items() if name != "name" for part in _ends(cells[k])
    )
    mark = decimal_mark(numeric) or found.mark

    values: dict[str, list[list[float]]] = {name: [] for name in columns if name != "name"}
    names = []
    for row, cells in body:
        for name, (k, unit) in columns.items():
            try:
                if name == "name":
                    names.append(_name(cells[k]))
                elif name == "run_time" and cells[k] in _NOTHING and row in (body[0][0], body[-1][0]):
                    values[name].append([np.nan, np.nan])  # no run into the first station, or out of the last
                else:
                    values[name].append(_value(name, cells[k], unit, mark))
            except InputError as error:
                raise InputError(f"{path}, row {row}, column {header[k]!r}: {error}") from None
    arrays = {name: np.array(column) for name, column in values.items()}
    places = [f"{path}, row {row}" for row, _ in body]
    _refuse_a_summary(places, names, arrays)
    if "run_time" in arrays:
        arrays["run_time"] = _runs_into(places[-1], arrays["run_time"])
    again = [k for k, name in enumerate(names) if k > 1 and name.casefold() == names[0].casefold()]
    if again == [len(names) - 1] and names[1] != names[0]:
        note = f"{places[-1]}: {names.pop()!r} is the first station again, so the row is left out"
        warnings.warn(note, InputNote, stacklevel=2)
        if "run_time" in arrays and not arrays["run_time"][0].any():
            arrays["run_time"][0] = arrays["run_time"][-1]
        arrays = {name: column[:-1] for name, column in arrays.items()}
    if "run_time" in arrays and not columns["run_time"][1] and 0 < arrays["run_time"].max() < _SHORTEST_RUN:
        note = f"{path}: the run times are read as seconds; if they are minutes, call the column 'run_time (min)'"
        warnings.warn(note, InputNote, stacklevel=2)
    rates = arrays.get("arrival_rate")
    if "arrival_rate_min" in arrays:
        rates = np.column_stack([arrays["arrival_rate_min"][:, 0], arrays["arrival_rate_max"][:, 0]])
    for k in [] if rates is None else np.flatnonzero(rates[:, 0] > rates[:, 1]).tolist():
        raise InputError(f"{path}, row {body[k][0]}, arrival rate: the low end of the range is above the high end")
    run_time, dwell, share = (
        arrays[n][:, 0] if n in arrays else None for n in ("run_time", "dwell", "alighting_share")
    )
    return StationTable(tuple(names), run_time, dwell, rates, share)


def _refuse_a_summary(places: list[str], names: list[str], arrays: dict[str, Array]) -> None:
    """A first or last row whose numbers sum or average the others is no station, whatever its label."""
    for k in (-1, 0) if len(names) > 2 else ():
        sums, means, varied = [], [], False
        for column in arrays.values():
            own, others = np.nan_to_num(column[k]), np.nan_to_num(np.delete(column, k, axis=0))
            if others.any() and not np.isnan(column[k]).any():
                several = int(np.count_nonzero(others[:, -1])) > 1
                sums.append(several and np.allclose(own, others.sum(axis=0), rtol=_ROUNDED, atol=0))
                means.append(np.allclose(own, others.mean(axis=0), rtol=_ROUNDED, atol=0))
                varied |= bool(np.ptp(others, axis=0).any())
        labelled, matches = _key(names[k]) in _SUMMARIES, all(map(max, sums, means)) and (any(sums) or varied)
        if matches and (labelled or (any(sums) and len(names) > 3)):
            raise InputError(
                f"{places[k]}: {names[k]!r} looks like a summary and not a station, since its numbers are the sum or "
                "the mean of the others; remove the row, or if it is a station, change one of them by 1%"
            )
        if labelled or (matches and (k or any(sums))):
            note = f"{places[k]}: {names[k]!r} is read as a station; if it is a total or an average, remove the row"
            warnings.warn(note, InputNote, stacklevel=3)


def _runs_into(place: str, runs: Array) -> Array:
    """A table that has no run after its last station lists each run out of a station."""
    if np.isnan(runs[-1]).any():
        if np.isnan(runs[0]).any():
            raise InputError(f"{place}: run_time is empty here and at the first station; only one of them may be")
        runs = np.roll(runs, 1, axis=0)
    return np.nan_to_num(runs)


def _key(cell: str) -> str:
    if re.search(r"rate\s*[(\[]?\s*/\s*min", cell, re.IGNORECASE):
        cell = cell.replace("/", "per")
    return re.sub(r"[^a-z0-9%]", "", cell.casefold())


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(re.fullmatch(r"[\d.,]+", cell) for cell in cells[1:])


def _locate(path: Path, sheets: list[Sheet], wanted: str | None) -> tuple[Sheet, int]:
    """Return the reading that has a header, and the header's place: the first row that names two known columns."""
    if wanted is not None:
        if not any(sheet.name == wanted for sheet in sheets):
            raise InputError(f"{path} has no sheet called {wanted!r}")
        sheets = [sheet for sheet in sheets if sheet.name == wanted]
    found = []
    for sheet in sheets:
        counts = [
            len({_HEADERS[_key(cell)][0] for cell in cells if _key(cell) in _HEADERS}) for _, cells in sheet.rows[:50]
        ]
        if max(counts, default=0) >= 2:
            found.append((sheet, counts.index(max(counts))))
    if not found:
        raise InputError(
            f"{path}: no header row found; it needs the column name, and any of {', '.join(list(_COLUMNS)[1:])}, "
            "separated by commas, semicolons or tabs"
        )
    if len(found) > 1 and found[0][0].name:
        raise InputError(f"{path} has station tables on the sheets {[s.name for s, _ in found]}; pick one with `sheet`")
    if found[0][0].problem:
        raise InputError(f"{path}, {found[0][0].problem}")
    return found[0]


def _columns(where: str, header: list[str]) -> dict[str, tuple[int, str]]:
    """Return each known column's place and stated unit."""
    columns: dict[str, tuple[int, str]] = {}
    for k, cell in enumerate(header):
        key, stem = _key(cell), _key(re.split(r"[(\[]", cell)[0])
        if key in _HEADERS and (stem == key or _HEADERS[key][1] or _HEADERS[key][0].startswith("arrival_rate_")):
            name, unit = _HEADERS[key]
            if name == "name" and name in columns and ("name" in key) != ("name" in _key(header[columns[name][0]])):
                columns[name] = (k, unit) if "name" in key else columns[name]  # the other one is a code
                continue
            if name in columns:
                raise InputError(f"{where}: the columns {header[columns[name][0]]!r} and {cell!r} both give {name}")
            columns[name] = (k, unit)
        elif stem in _HEADERS and _HEADERS[stem][0] != "name":
            raise InputError(
                f"{where}, column {cell!r}: the unit is not understood; use s, min, mm:ss, pax/s, pax/min or pax/h"
            )
    for k, cell in enumerate(header):
        if cell and all(k != place for place, _ in columns.values()):
            close = [_HEADERS[key][0] for key in get_close_matches(_key(cell), _PLAIN_HEADERS, n=1, cutoff=0.8)]
            if close and close[0] not in columns:
                raise InputError(
                    f"{where}: unknown column {cell!r} (did you mean {close[0]!r}, in seconds or per second?)"
                )
            warnings.warn(f"{where}: the column {cell!r} is not used", InputNote, stacklevel=2)
    if "name" not in columns:
        raise InputError(f"{where}: the column 'name' is missing")
    if ("arrival_rate_min" in columns) != ("arrival_rate_max" in columns):
        raise InputError(f"{where}: give both of the columns arrival_rate_min and arrival_rate_max, or neither")
    if {"arrival_rate", "arrival_rate_min"} <= columns.keys():
        raise InputError(
            f"{where}: give the column arrival_rate or the pair arrival_rate_min and arrival_rate_max, not both"
        )
    return columns


def _name(cell: str) -> str:
    if not cell:
        raise InputError("the station has no name")
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(FORMULA_STARTS) else cell


def _ends(cell: str) -> list[str]:
    match = _RANGE.fullmatch(cell)
    return list(match.groups()) if match else [cell.removesuffix("%")]


def _value(column: str, cell: str, unit: str, mark: str | None) -> list[float]:
    """Return a cell as (low, high). Only an arrival rate can be a range."""
    if not cell:
        raise InputError("the cell is empty")
    if column in ("run_time", "dwell"):
        ends = [units.seconds(cell, unit, mark)] * 2
    elif column.startswith("arrival_rate"):
        parts = _ends(cell) if column == "arrival_rate" and _RANGE.fullmatch(cell) else [cell, cell]
        ends = [read_number(part, mark) * units.RATES.get(unit, 1.0) for part in parts]
    elif column == "alighting_share" and (cell.endswith("%") or unit == "%"):
        ends = [float(Decimal(repr(read_number(cell.removesuffix("%"), mark))) / 100)] * 2
    else:
        ends = [read_number(cell, mark)] * 2
    if min(ends) < 0:
        raise InputError(f"{cell!r} is negative")
    if max(ends) > _COLUMNS[column][2]:
        raise InputError(f"{cell!r} is more than the whole; write a share such as 0.05, or 5%")
    return ends
