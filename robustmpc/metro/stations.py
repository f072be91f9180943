"""Checks on station data that several line models share."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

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
            f"boarding_time × arrival_rate must be below 1, found {load:g}: "
            "passengers would arrive faster than they board"
        )


def chain(blocks: Sequence[tuple[Array, Array, Array, Array]]) -> tuple[Array, Array, Array]:
    """Return (A, B, Bw) of an open line from each station's blocks.

    They are the effects on a departure of: the same train's departure from the station before, the departure of the
    train ahead from this one, the input, and the disturbance.
    """
    own, ahead, B, Bw = (block_diag(*group) for group in zip(*blocks, strict=True))
    return own @ np.eye(len(own), k=-len(blocks[0][0])) + ahead, B, Bw
