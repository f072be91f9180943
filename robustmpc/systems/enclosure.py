"""A polytope around a family of plants. Each plant is a row of numbers: its matrices, side by side and flattened.

Where the family is nearly affine, its corners serve, each widened by a small simplex. Otherwise the vertices are
sampled plants themselves, each moved a little outwards, so that the polytope follows the family's own shape.
"""

import heapq
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from lmi.formulations.data import Vertex
from robustmpc.systems.hull import nearest_mixture
from robustmpc.systems.sampling import TOO_MANY, Points

#: A widening is this much larger than the points need, for the values between them.
_SPARE = 1.1
#: An entry that varies by less than this share of its size is constant.
_ROUNDING = 1e-12
#: A plant that misses the hull by less than this share of each entry's range lies in it.
_INSIDE = 1e-10
#: A vertex may differ from a true plant by these shares of each entry's scale. The first that is enough is taken.
_PUSHES = (0.02, 0.05, 0.12, 0.3, 0.8, 2.0)
#: A push is too small if it needs more vertices than this, besides the corners.
_MOST_ADDED = 160
#: Further plants are drawn in batches of this size, until a batch lies inside or there have been this many.
_BATCH, _MOST_BATCHES = 500, 4
#: A family is not followed if it leaves its corners' hull in more directions, or those times the corners are more.
_MOST_DIRECTIONS, _MOST_WORK = 60, 4096
#: So many plants show whether it does.
_FIRST_LOOK = 24


class Enclosure(NamedTuple):
    """Vertices, and a sentence that says how sure it is that their hull holds the plant.

    Where they were widened they are no plants themselves. `witnesses` then has true ones, the corners first. `coarse`
    may have fewer vertices that hold the same plants.
    """

    vertices: list[Any]
    caveat: str = ""
    witnesses: tuple[Vertex, ...] | None = None
    coarse: tuple[Vertex, ...] | None = None


class _Family:
    """The plants that have been tried, on their entries that vary, in units of each entry's range."""

    def __init__(self, vertex: Callable[[Array], Vertex], points: Points) -> None:
        self._vertex, self._draw = vertex, points.draw
        self._first = vertex(points.corners[0])
        corners = np.array(list(dict.fromkeys(tuple(self._flat(point)) for point in points.corners)))
        self.plants = np.vstack([corners, *(self._flat(point) for point in points.inner)])
        self.corners = len(corners)
        spread, size = np.ptp(self.plants, axis=0), np.abs(self.plants).max(axis=0)
        self._varied = spread > _ROUNDING * size
        # An entry that barely moves is mostly rounding, which must not count as a direction to widen in.
        self._units = np.maximum(spread, 1e-4 * size)[self._varied]
        self._origin = self.plants[0, self._varied]
        self.rows = (self.plants[:, self._varied] - self._origin) / self._units

    def _flat(self, point: Array) -> Array:
        found = self._vertex(point)
        if [part.shape for part in found] != [part.shape for part in self._first]:
            raise InputError("the plant's matrices must have the same shapes for all values of its parameters")
        return np.hstack(found).ravel()

    def draw_more(self) -> None:
        self.plants = np.vstack([self.plants, *map(self._flat, self._draw(_BATCH))])
        self.rows = (self.plants[:, self._varied] - self._origin) / self._units

    def scales(self) -> Array:
        """Return how far each entry of each plant may move: its range, or less where it nears a sign that it never has.

        On A's diagonal that is the sign of the change in one step.
        """
        n = len(self._first.A)
        changes = (self.plants - np.eye(n, self.plants.shape[1] // n).ravel())[:, self._varied] / self._units
        has_one_sign = changes.min(axis=0) * changes.max(axis=0) > 0
        return np.where(has_one_sign, np.abs(changes).clip(0.01, 1), 1.0)

    def moved(self, indices: Any, shifts: Array) -> list[Vertex]:
        whole = self.plants[indices].copy()
        whole[:, self._varied] += shifts * self._units
        n, m = self._first.B.shape
        return [Vertex(*np.hsplit(row.reshape(n, -1), [n, n + m])) for row in whole]


def _missed(hull: Array, row: Array) -> Array:
    return row - nearest_mixture(hull, row, np.ones(len(row))) @ hull


def enclosing(vertex: Callable[[Array], Vertex], points: Points, most: int, *, note: bool = True) -> Enclosure:
    """Return a polytope that holds the plant at all the points that were tried."""
    family = _Family(vertex, points)
    corners, scales = family.rows[: family.corners], family.scales()
    shifts = _widening(corners, family.rows[family.corners :][:_FIRST_LOOK])
    if family.corners * len(shifts) <= max(most, _MOST_WORK):
        shifts = _widening(corners, family.rows[family.corners :])
    widened, width = None, np.inf
    if family.corners * len(shifts) <= most:
        widened = family.moved(np.repeat(np.arange(family.corners), len(shifts)), np.tile(shifts, (family.corners, 1)))
        width = float((np.abs(shifts) / scales.min(axis=0)).max(initial=0))
    closer = None
    can_follow = len(shifts) <= _MOST_DIRECTIONS and family.corners * len(shifts) <= _MOST_WORK
    for push in (push for push in _PUSHES if can_follow and push < width):
        if (closer := _following(family, push)) is not None:
            break
    vertices = closer or widened
    if vertices is None:
        raise InputError(f"this plant needs more than {most:,} vertices; {TOO_MANY}")
    tried = len(family.plants)
    caveat = f"the polytope holds the plant at {tried:,} sampled points, which is not proved for those between them"
    if len(shifts) == 1:
        return Enclosure(vertices, caveat if len(points.inner) else "")
    if note:
        warnings.warn(
            f"inner values lay outside the corners' hull, so it was widened; {caveat}", InputNote, stacklevel=3
        )
    witnesses = family.moved(np.arange(tried), np.zeros_like(family.rows))
    return Enclosure(vertices, caveat, tuple(witnesses), tuple(widened) if closer and widened else None)


def _widening(corners: Array, rows: Array) -> Array:
    """Return a simplex around 0 and all that the rows miss of the hull. Along the widest miss it is barely longer."""
    misses = np.reshape([_missed(corners, row) for row in rows], rows.shape)
    if not misses.size or np.abs(misses).max() < _INSIDE:
        return np.zeros((1, rows.shape[1]))
    axes = np.linalg.svd(misses, full_matrices=False)[2]
    along = misses @ axes.T
    kept = np.abs(along).max(axis=0) > _INSIDE
    low, high = along[:, kept].min(axis=0, initial=0), along[:, kept].max(axis=0, initial=0)
    extent = high - low
    low = low - (_SPARE - 1) / 2 * extent
    lengths = _SPARE * np.sqrt(extent) * np.sqrt(extent).sum()
    return np.vstack([low, low + np.diag(lengths)]) @ axes[kept]


def _following(family: _Family, push: float) -> list[Vertex] | None:
    """Start from the corners. Add the plant that is furthest outside, pushed further out, until none is outside.

    Return None if that takes too many vertices.
    """
    owners = list(range(family.corners))
    shifts = [np.zeros(family.rows.shape[1])] * family.corners
    done = family.corners
    for batch in range(_MOST_BATCHES + 1):
        if done == len(family.rows):
            family.draw_more()
        rows, scales, before = family.rows, family.scales(), len(owners)
        hull = rows[owners] + shifts
        # A distance only shrinks as the hull grows, so an old one is measured again only when it is the largest.
        waiting = [(-np.inf, k) for k in range(done, len(rows))]
        while waiting:
            k = heapq.heappop(waiting)[1]
            missed = _missed(hull, rows[k])
            distance = float(np.abs(missed).max())
            if distance < _INSIDE:
                continue
            if waiting and distance < -waiting[0][0]:
                heapq.heappush(waiting, (-distance, k))
                continue
            if len(owners) - family.corners == _MOST_ADDED:
                return None
            owners.append(k)
            shifts.append(push * missed / np.abs(missed / scales[k]).max())
            hull = np.vstack([hull, rows[k] + shifts[-1]])
            heapq.heappush(waiting, (-_INSIDE, k))
        done = len(rows)
        if batch and len(owners) == before:
            break
    kept = _outermost(hull)
    return family.moved(np.array(owners)[kept], np.array(shifts)[kept])


def _outermost(hull: Array) -> list[int]:
    """Return the vertices that are no mixture of the others."""
    kept = list(range(len(hull)))
    for k in range(len(hull)):
        others = [j for j in kept if j != k]
        if others and np.abs(_missed(hull[others], hull[k])).max() < 1e-3 * _INSIDE:
            kept = others
    return kept
