"""Checks on station data that several line models share."""

from collections.abc import Sequence
from difflib import get_close_matches
from unicodedata import combining, normalize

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


def plain_name(name: str) -> str:
    """Return a name without its case, accents and spacing."""
    return " ".join("".join(c for c in normalize("NFKD", name.casefold()) if not combining(c)).split())


def station_named(names: Sequence[str], name: str) -> int:
    """Case and accents do not matter, unless they tell two stations apart. Some of its words may do."""
    plain, wanted = [plain_name(own) for own in names], plain_name(name)
    found = [k for k, own in enumerate(names) if own == name]
    found = found or [k for k, own in enumerate(plain) if own == wanted]
    if len(found) > 1:
        raise InputError(f"station: the line passes {name!r} {len(found)} times; give the train in its place")
    found = found or [k for k, own in enumerate(plain) if f" {wanted} " in f" {own} "]
    if len(found) > 1:
        raise InputError(f"station: {name!r} may be {' or '.join(repr(names[k]) for k in found[:6])}; give one in full")
    if not found:
        close = [names[plain.index(own)] for own in get_close_matches(wanted, plain, n=1)]
        advice = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(names[:40])}"
        raise InputError(f"station: the line has no {name!r}; {advice}")
    return found[0]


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
