"""From a physical model to vertices: a zero-order hold, and a polytope around a family of plants."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from lmi.formulations.data import Vertex
from robustmpc.systems import arguments
from robustmpc.systems.hull import nearest_mixture

MAX_PARAMETERS = 10
_INNER_POINTS, _EDGE_POINTS, _MOST_EDGES = 200, 17, 32
#: The widening is this much larger than the points need, for the values between them.
_SPARE = 1.1
#: A plant that misses the hull by less than this share of its entries lies in it.
_ROUNDING = 1e-12
TOO_MANY = "describe the uncertainty by the channels of a NormBoundedSystem, whose work grows far more slowly"


def held(vertex: Vertex, dt: float) -> Vertex:
    """Return a continuous-time system under a zero-order hold on its input and its disturbance."""
    n, m = vertex.B.shape
    rows = np.hstack(vertex)
    with np.errstate(all="ignore"):
        balanced, (scale, _) = matrix_balance(
            np.pad(dt * rows, ((0, len(rows.T) - n), (0, 0))), permute=False, separate=True
        )
        whole = (expm(balanced) * scale[:, None] / scale)[:n]
    if not np.isfinite(whole).all():
        raise InputError(f"dt = {dt:g} is far too long for this plant: its sampled matrices overflow")
    return Vertex(*np.hsplit(whole, [n, n + m]))


def read_parameters(plant: Any, parameters: Any) -> tuple[Callable[[Array], Any], Array]:
    """Return the plant as a function of one vector, and the (low, high) of each entry."""
    if not callable(plant) or not isinstance(parameters, Mapping) or not parameters:
        raise InputError("from_parameters needs a function, and a dict of its parameters' (low, high) ranges")
    ranges = np.array(
        [arguments.vector(f"the range of {name}", r, 2, broadcast=True) for name, r in parameters.items()]
    )
    for name, (low, high) in zip(parameters, ranges, strict=True):
        if low > high:
            raise InputError(f"the range of {name} must be (low, high), found ({low:g}, {high:g})")
    if (count := int(np.count_nonzero(np.ptp(ranges, axis=1)))) > MAX_PARAMETERS:
        raise InputError(
            f"{count} parameters give 2^{count} vertices, and the limit is {MAX_PARAMETERS} parameters; {TOO_MANY}"
        )
    try:
        inspect.signature(plant).bind(**parameters)
    except TypeError as error:
        raise InputError(f"the parameters {', '.join(map(str, parameters))} do not fit the function: {error}") from None
    return lambda values: plant(**dict(zip(parameters, values.tolist(), strict=True))), ranges


def box_points(ranges: Array) -> tuple[Array, Array]:
    """Return the corners of a box, and points along its edges, on its faces and inside it."""
    varied, rng = np.flatnonzero(np.ptp(ranges, axis=1)), np.random.default_rng(0)
    count = len(varied)
    corners = np.array(list(product((0.0, 1.0), repeat=count))).reshape(2**count, count)
    edges = [(corner, k) for corner in corners for k in np.flatnonzero(corner == 0)]
    inner = [
        rng.uniform(-0.15, 1.15, (_INNER_POINTS * min(count, 4), count)).clip(0, 1),
        np.full((min(count, 1), count), 0.5),
    ]
    for corner, k in (edges[int(j)] for j in rng.permutation(len(edges))[:_MOST_EDGES]):
        inner.append(corner + np.outer(np.linspace(0, 1, _EDGE_POINTS)[1:-1], np.eye(count)[k]))

    def placed(shares: Array) -> Array:
        whole = shares @ np.eye(len(ranges))[varied]
        return (1 - whole) * ranges[:, 0] + whole * ranges[:, 1]

    return placed(corners), placed(np.vstack(inner))


def mixture_points(count: int) -> tuple[Array, Array]:
    """Return the weights of some vertices themselves, and of mixtures of two and of all."""
    corners, rng = np.eye(count), np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(count, 1))
    shares = np.linspace(0, 1, _EDGE_POINTS)[1:-1, None]
    lines = [shares * corners[i] + (1 - shares) * corners[j] for i, j in rng.permutation(pairs)[:_MOST_EDGES]]
    return corners, np.vstack([*lines, rng.dirichlet(np.full(count, 0.5), _INNER_POINTS * (count > 1))])


class Enclosure(NamedTuple):
    """Vertices, and a sentence that says how sure it is that their hull holds the plant.

    Where they were widened they are no plants themselves. `witnesses` then has true ones, the corners first.
    """

    vertices: list[Any]
    caveat: str = ""
    witnesses: tuple[Vertex, ...] | None = None


def enclosing(vertex: Callable[[Array], Vertex], corners: Array, inner: Array, most: int) -> Enclosure:
    """Return a polytope that holds the plant at all of these points."""
    first = vertex(corners[0])
    n, m = first.B.shape

    def flat(point: Array) -> Array:
        found = vertex(point)
        if [part.shape for part in found] != [part.shape for part in first]:
            raise InputError("the plant's matrices must have the same shapes for all values of its parameters")
        return np.hstack(found).ravel()

    outer = np.array(list(dict.fromkeys(tuple(flat(point)) for point in corners)))
    tried = np.array([flat(point) for point in inner]).reshape(-1, outer.shape[1])
    both = np.vstack([outer, tried])
    spread, size = np.ptp(both, axis=0), np.abs(both).max(axis=0)
    varied = spread > _ROUNDING * size
    # An entry that barely moves is mostly rounding, which must not count as a direction to widen in.
    units = np.maximum(spread, 1e-4 * size)[varied]
    nearest = [nearest_mixture(outer[:, varied], point[varied], units) @ outer for point in tried]
    shifts = _simplex((tried - np.reshape(nearest, tried.shape))[:, varied] / units) * units
    if len(outer) * len(shifts) > most:
        raise InputError(
            f"this plant needs {len(outer) * len(shifts):,} vertices, and the limit is {most:,}; {TOO_MANY}"
        )
    whole = np.repeat(outer, len(shifts), axis=0)
    whole[:, varied] += np.tile(shifts, (len(outer), 1))
    caveat = f"the polytope holds the plant at {len(both):,} sampled points, which is not proved for those between them"
    if len(shifts) > 1:
        warnings.warn(
            f"inner values lay outside the corners' hull, so it was widened; {caveat}", InputNote, stacklevel=3
        )

    def unflattened(rows: Array) -> list[Vertex]:
        return [Vertex(*np.hsplit(row.reshape(n, -1), [n, n + m])) for row in rows]

    witnesses = tuple(unflattened(both)) if len(shifts) > 1 else None
    return Enclosure(unflattened(whole), caveat if len(inner) else "", witnesses)


def _simplex(misses: Array) -> Array:
    """Return the corners of a simplex around 0 and these points. Along their widest direction it is barely longer."""
    if not misses.size or np.abs(misses).max() < 1e-10:
        return np.zeros((1, misses.shape[1]))
    axes = np.linalg.svd(misses, full_matrices=False)[2]
    along = misses @ axes.T
    kept = np.abs(along).max(axis=0) > 1e-10
    low, high = along[:, kept].min(axis=0, initial=0), along[:, kept].max(axis=0, initial=0)
    extent = high - low
    low = low - (_SPARE - 1) / 2 * extent
    lengths = _SPARE * np.sqrt(extent) * np.sqrt(extent).sum()
    return np.vstack([low, low + np.diag(lengths)]) @ axes[kept]
