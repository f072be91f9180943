"""The units that a station table may state, and its cells in seconds and in passengers per second."""

import re

from lmi.errors import InputError
from robustmpc.files.cells import read_number

_SPANS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
_SPANS |= dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0)
_SPANS |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0)
#: What the last part of a clock time with two parts is worth, in seconds.
_CLOCKS = {"mmss": 1.0, "mss": 1.0, "minsec": 1.0, "mins": 1.0, "min": 1.0, "minutes": 1.0, "hhmm": 60.0, "hmm": 60.0}
#: Each unit is written as a header's key has it: in lower case, and without its punctuation.
TIMES = (*_SPANS, *(unit for unit in _CLOCKS if unit not in _SPANS), "hhmmss", "hmmss", "hms")
RATES = {
    f"{who}{per}{span}": 1 / seconds
    for who in ("", "1", "p", "pax", "pass", "passengers", "persons", "people")
    for per in ("", "per")
    for span, seconds in _SPANS.items()
} | {"pph": 1 / 3600}


def seconds(cell: str, unit: str, mark: str | None) -> float:
    """Return a time, in the unit that the cell or else its header states."""
    if ":" in cell:
        return _clock(cell, unit)
    if (own := re.fullmatch(r"(.*\d)\s*([a-z]+)\.?", cell.lower())) and own[2] in _SPANS:
        cell, unit = own[1], own[2]
    if unit and unit not in _SPANS:
        raise InputError(f"{cell!r} is not a clock time, as the header says")
    return read_number(cell, mark) * _SPANS.get(unit, 1.0)


def _clock(cell: str, unit: str) -> float:
    if (match := re.fullmatch(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?", cell)) is None:
        raise InputError(f"{cell!r} is not a clock time like 1:35 or 00:01:35")
    first, second, fraction = int(match[1]), int(match[2]), float((match[4] or ".0").replace(",", "."))
    if match[3] is None:
        if unit not in _CLOCKS:
            raise InputError(
                f"{cell!r} is a clock time, which may be minutes and seconds or hours and minutes; give seconds, or "
                "put (mm:ss) in the header"
            )
        return (60 * first + second + fraction) * _CLOCKS[unit]
    if first and match[3] == "00":
        raise InputError(
            f"{cell!r} is a clock time of {first} h {second} min, which is how a spreadsheet takes a typed "
            f"{first}:{match[2]}; give seconds, or type 0:{first:02}:{match[2]}"
        )
    return 3600 * first + 60 * second + int(match[3]) + fraction
