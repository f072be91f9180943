"""Read users' arguments into checked arrays. Every error names the argument and the cause."""

import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from lmi.arrays import EPS, Array, diagonal_scale, frozen, has_masked_entry, symmetrised
from lmi.errors import InputError, InputNote, unknown
from lmi.formulations.data import Bound
from robustmpc.systems.matrix_text import parsed

#: Squares of larger numbers would come too near to overflow.
LARGEST = 1e100


def array(name: str, value: Any, *, infinite: bool = False, largest: float = LARGEST) -> Array:
    """Return real numbers of any shape, read-only."""
    if isinstance(value, str):
        value = parsed(name, value)
    if type(value) is not np.ndarray and has_masked_entry(value):
        raise InputError(f"{name} has a masked entry, whose value is missing")
    try:
        found = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if found.dtype.kind not in "iufO" or value is None:
            raise TypeError
        found = frozen(found)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be real numbers in rows of equal length, found {brief(value)}") from None
    if not np.abs(found).max(initial=0) <= largest:
        if np.isnan(found).any() or (np.isinf(found).any() and not infinite):
            raise InputError(f"{name} must be finite, but holds NaN or infinity")
        if (np.abs(found[np.isfinite(found)]) > largest).any():
            raise InputError(f"{name} holds a number above the limit of {largest:g}")
    return found


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """Return a matrix. A flat list is a column where only the rows are known, and otherwise a row."""
    found = array(name, value)
    shape = found.shape
    if found.ndim < 2:
        found = found.reshape((-1, 1) if rows not in (None, 1) and columns in (None, 1) else (1, -1))
    if found.ndim != 2 or found.size == 0 or rows not in (None, len(found)) or columns not in (None, found.shape[1]):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{name} must have shape ({expected}), found {shape}")
    return found


def square(name: str, value: Any, order: int | None = None) -> Array:
    found = matrix(name, value, order, order)
    if len(found) != found.shape[1]:
        raise InputError(f"{name} must be square, found shape {found.shape}")
    return found


def vector(name: str, value: Any, size: int, *, broadcast: bool = False, infinite: bool = False) -> Array:
    """Return a flat vector, from a row or a column too. With `broadcast`, one number stands for all."""
    found = array(name, value, infinite=infinite)
    if broadcast and found.ndim == 0:
        return frozen(np.full(size, found))
    if found.size != size or (found.ndim > 1 and size not in found.shape):
        got = found.size if found.ndim < 2 else f"shape {found.shape}"
        raise InputError(f"{name} must have {size} entries, found {got}")
    return found.reshape(size)


def weight(name: str, value: Any, order: int, *, definite: bool = False) -> Array:
    """Return a symmetric semidefinite matrix from a scalar, a diagonal or a matrix."""
    found = array(name, value)
    found = np.diag(vector(name, found, order, broadcast=True)) if found.ndim < 2 else square(name, found, order)
    scale = diagonal_scale(found)
    balanced = found / np.outer(scale, scale)
    if np.abs(balanced - balanced.T).max() > 1e-8:
        raise InputError(f"{name} must be symmetric")
    diagonal = np.count_nonzero(found) == np.count_nonzero(np.diag(found))
    smallest = np.diag(balanced).min() if diagonal else np.linalg.eigvalsh(balanced)[0]
    if smallest < -1e-12 or (definite and smallest < 1e-14):
        kind = "definite" if definite else "semidefinite"
        raise InputError(f"{name} must be positive {kind}, but has the eigenvalue {np.linalg.eigvalsh(found)[0]:.3g}")
    return frozen(symmetrised(found))


def bounds(name: str, value: Any, size: int, *, around_zero: bool = True) -> tuple[Array, Array]:
    """Return (lower, upper) vectors. None, for the pair or for one side, means no limit."""
    if value is None:
        value = (None, None)
    elif isinstance(value, str) and value.lstrip().startswith("["):
        value = parsed(name, value)
    if not isinstance(value, tuple | list | np.ndarray) or getattr(value, "ndim", 1) == 0 or len(value) != 2:
        raise InputError(f"{name} must be a (lower, upper) pair or None, found {brief(value)}")
    lower, upper = (
        vector(f"{name} ({label})", _filled(side, default), size, broadcast=True, infinite=True)
        for label, side, default in zip(("lower", "upper"), value, (-np.inf, np.inf), strict=True)
    )
    if size == 2 and np.shape(np.asarray(value, object)) == (2, 2):
        _note_two_readings(name, lower, upper)
    for k in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"{name} leaves no room at entry {k}: lower is {lower[k]:g} and upper is {upper[k]:g}")
    if around_zero:
        for k in np.flatnonzero((lower > 0) | (upper < 0)):
            raise InputError(f"{name} must contain 0, but entry {k} is [{lower[k]:g}, {upper[k]:g}]")
    return lower, upper


def _filled(side: Any, default: float) -> Any:
    if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.dtype(object):
        return [default if entry is None else entry for entry in side]
    return default if side is None else side


def _note_two_readings(name: str, lower: Array, upper: Array) -> None:
    """Two pairs may also be meant as one (lower, upper) pair per signal, if each of them rises."""
    if lower[0] < lower[1] and upper[0] < upper[1] and (lower <= upper).all():
        signals = " and ".join(f"[{low:g}, {high:g}]" for low, high in zip(lower, upper, strict=True))
        note = f"{name} is read as (all lower limits, all upper limits), so its two entries lie in {signals}"
        warnings.warn(f"{note}; if you meant one pair per entry, transpose it", InputNote, stacklevel=5)


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return a finite number above 0, or with `zero` at least 0."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (0 < float(value) <= LARGEST or (zero and value == 0))
    ):
        raise InputError(f"{name} must be a finite number {'of at least' if zero else 'above'} 0, found {brief(value)}")
    return float(value)


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, found {brief(value)}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, above the limit of {most:,}")
    return int(value)


def within(name: str, values: Array, least: float, most: float = np.inf) -> Array:
    """Return the values if all lie in [least, most]."""
    flat = np.ravel(values)
    for k in np.flatnonzero((flat < least) | (flat > most)):
        wanted = f"be at least {least:g}" if most == np.inf else f"lie in [{least:g}, {most:g}]"
        raise InputError(f"{name} must {wanted}, but entry {k} is {flat[k]:g}")
    return values


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def signal_bound(name: str, pair: Any, size: int, norm: Any = None) -> Bound | None:
    """Return the bound on an unknown signal, from a (lower, upper) pair or from its norm. None if there is neither."""
    if norm is not None:
        if pair is not None:
            raise InputError(f"give {name}_bounds or {name}_norm, not both")
        return Bound(np.zeros(size), np.full(size, number(f"{name}_norm", norm)), euclidean=True)
    if pair is None:
        return None
    lower, upper = bounds(f"{name}_bounds", pair, size, around_zero=False)
    if np.isinf([lower, upper]).any():
        raise InputError(f"{name}_bounds must be finite on both sides")
    centre = lower / 2 + upper / 2
    return Bound(centre, np.maximum(upper - centre, centre - lower) * (1 + 2 * EPS * (centre != 0)))


def disturbance(system: Any, w_bounds: Any, w_norm: Any) -> Bound | None:
    if not system.n_w and not (w_bounds is None and w_norm is None):
        raise InputError("a bound on w needs a disturbance: give the system a Bw (Bw=B for one that adds to u)")
    return signal_bound("w", w_bounds, system.n_w, w_norm)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, found {brief(value)}")
    return bool(value)


def names(name: str, given: Any, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    found = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if len(found) != count or not all(isinstance(entry, str) for entry in found):
        raise InputError(f"{name} must be {count} texts, found {brief(given)}")
    return found
