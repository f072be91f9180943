"""From a physical model to plants: a zero-order hold, and the points at which a family of plants is tried."""

import inspect
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Vertex
from robustmpc.systems import arguments

MAX_PARAMETERS = 10
_INNER_POINTS, _EDGE_POINTS, _MOST_EDGES = 200, 17, 32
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


def read_parameters(
    plant: Any, parameters: Any, most: int = MAX_PARAMETERS, advice: str = TOO_MANY
) -> tuple[Callable[[Array], Any], Array]:
    """Return the plant as a function of one vector, and the (low, high) of each entry."""
    if not callable(plant) or not isinstance(parameters, Mapping) or not parameters:
        raise InputError("plant must be a function, and parameters a dict of its parameters' (low, high) ranges")
    ranges = np.array(
        [arguments.vector(f"the range of {name}", r, 2, broadcast=True) for name, r in parameters.items()]
    )
    for name, (low, high) in zip(parameters, ranges, strict=True):
        if low > high:
            raise InputError(f"the range of {name} must be (low, high), found ({low:g}, {high:g})")
    if (count := int(np.count_nonzero(np.ptp(ranges, axis=1)))) > most:
        raise InputError(f"{count} parameters give 2^{count} corners, and the limit is {most} parameters; {advice}")
    try:
        inspect.signature(plant).bind(**parameters)
    except TypeError as error:
        raise InputError(f"the parameters {', '.join(map(str, parameters))} do not fit the function: {error}") from None
    return lambda values: plant(**dict(zip(parameters, values.tolist(), strict=True))), ranges


class Points(NamedTuple):
    """A family's corners, some points within it, and a function that draws as many more as are asked for."""

    corners: Array
    inner: Array
    draw: Callable[[int], Array]


def box_points(ranges: Array) -> Points:
    """The inner points lie along a box's edges, on its faces and inside it."""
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

    def draw(number: int) -> Array:
        """A plant changes fastest near the ends of its ranges, and its hull is decided on the faces."""
        shares = rng.beta(0.5, 0.5, (number, count))
        return placed(
            np.where(rng.random(shares.shape) < rng.uniform(0, 1 - 1 / count, (number, 1)), shares.round(), shares)
        )

    return Points(placed(corners), placed(np.vstack(inner)), draw)


def mixture_points(count: int) -> Points:
    """The points are weights: of some vertices themselves, and of mixtures of two and of all."""
    corners, rng = np.eye(count), np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(count, 1))
    shares = np.linspace(0, 1, _EDGE_POINTS)[1:-1, None]
    lines = [shares * corners[i] + (1 - shares) * corners[j] for i, j in rng.permutation(pairs)[:_MOST_EDGES]]

    def draw(number: int) -> Array:
        return rng.dirichlet(np.full(count, 0.5), number)

    return Points(corners, np.vstack([*lines, draw(_INNER_POINTS if count > 1 else 0)]), draw)
