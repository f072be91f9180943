"""Checks on station data that several line models share."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError

MAX_STATIONS = 500


def station_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Return the names, or the numbers from 1."""
    if names is not None and len(names) != count:
        raise InputError(f"names must have {count} entries, found {len(names)}")
    return tuple(map(str, range(1, count + 1) if names is None else names))


def require_settling(boarding_time: float, arrival_rate: Array) -> None:
    load = boarding_time * float(np.max(arrival_rate))
    if load >= 1:
        raise InputError(
            f"boarding_time × arrival_rate must be below 1, found {load:g}: passengers would arrive faster than they board"
        )
