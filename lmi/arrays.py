"""The array type and the few dense-matrix operations that several modules need."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


def frozen(values: Any) -> Array:
    """Return a read-only float copy."""
    array = np.array(values, dtype=float)
    array.setflags(write=False)
    return array


def has_masked_entry(values: Any) -> bool:
    """Return whether a masked array hides a value, also inside lists. NumPy's conversion would bring it to light."""
    if isinstance(values, list | tuple):
        return any(has_masked_entry(item) for item in values if type(item) not in (float, int))
    return isinstance(values, np.ndarray) and bool(np.any(getattr(values, "mask", False)))


def symmetrised(matrix: Array) -> Array:
    """Return the symmetric part, which removes the rounding from a product that is symmetric in theory."""
    return (matrix + matrix.T) / 2


@lru_cache(64)
def triangle(order: int) -> tuple[Array, Array]:
    """Return the rows and the columns of a lower triangle."""
    rows, columns = np.tril_indices(order)
    return rows, columns


def diagonal_scale(matrix: Array) -> Array:
    """Return d such that matrix / outer(d, d) has a diagonal of ±1 or 0."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scale > 0, scale, 1.0)


def block_sums(values: Array, sizes: tuple[int, ...]) -> Array:
    """Sum the last axis over consecutive blocks of the given sizes, none of which may be 0."""
    return np.add.reduceat(values, np.cumsum((0, *sizes[:-1])), axis=-1)


def root(weight: Array) -> Array:
    """Return F with F'F = weight and as many rows as the semidefinite weight has rank.

    The weight is equilibrated first, so that its rank does not depend on the units of the signals.
    """
    scale = diagonal_scale(weight)
    if np.count_nonzero(weight) == np.count_nonzero(np.diag(weight)):
        return np.diag(scale)[np.diag(weight) > 0]
    values, vectors = np.linalg.eigh(weight / np.outer(scale, scale))
    keep = values > 4 * len(values) * EPS * values[-1]
    return (vectors[:, keep] * np.sqrt(values[keep])).T * scale


def factor_of(matrix: Array) -> Array:
    """Return L such that L·L' is the semidefinite part of a matrix."""
    try:
        return np.linalg.cholesky(symmetrised(matrix))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(symmetrised(matrix))
        return vectors * np.sqrt(np.maximum(values, 0))


@lru_cache(64)
def _packing(order: int) -> tuple[Array, Array, Array]:
    rows, columns = triangle(order)
    places = np.empty((order, order), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * order + columns, places, np.where(rows == columns, 1.0, np.sqrt(2))


def packed(matrices: Array) -> Array:
    """Return the lower triangles of symmetric matrices. With √2 off the diagonal, they keep their inner product."""
    cells, _, weights = _packing(matrices.shape[-1])
    return matrices.reshape(*matrices.shape[:-2], -1).take(cells, axis=-1) * weights


def unpacked(triangles: Array, order: int) -> Array:
    _, places, weights = _packing(order)
    return (triangles / weights).take(places, axis=-1)
