"""The sizes of a problem's signals, from its data and the given state alone. They cap a plan's tolerances."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import Vertex
from robustmpc.proofs.stage import Stage
from robustmpc.systems.arguments import LARGEST


def last_state_box(
    vertices: Sequence[Vertex], stage: Stage, horizon: int, room: Array, push: Array | float = 0.0
) -> Array:
    """Return a bound on each entry of the last state of any plan that keeps the limits, with this room in them.

    The states that follow under an admissible gain keep it too, so a terminal set matters only within it.
    """
    rows, n, boxes = stage.all_limits[0], len(stage.now), []
    single = np.count_nonzero(rows, axis=1) == 1
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = room[single, None] / rows[single]
    upper = np.where(rows[single] > 0, ends, LARGEST).min(axis=0, initial=LARGEST)
    lower = np.where(rows[single] < 0, ends, -LARGEST).max(axis=0, initial=-LARGEST)
    direct, rooms = np.maximum(upper, -lower), {(row + 0.0).tobytes(): own for row, own in zip(rows, room, strict=True)}
    for A, B, _ in vertices:  # a limit on the input may be one on the next state, which remembers that input
        motion = np.hstack([A, B, 0 * A])
        boxes.append([max(rooms.get((sign * row + 0.0).tobytes(), LARGEST) for sign in (1, -1)) for row in motion])
    ceiling, box = np.minimum(direct[-n:], np.max(boxes, axis=0) + push), np.full(n, LARGEST)
    terms = np.max([np.abs(np.hstack([A, B])) for A, B, _ in vertices], axis=0)
    for _ in range(min(horizon, n)):
        box = np.minimum(ceiling, terms @ np.minimum(direct[:-n], np.append(box, direct[n:-n])) + push)
    return np.minimum(2 * box, LARGEST)  # twice covers the limits' tolerance


class Scale:
    """A limit is as large as its room. One through the origin, and a terminal equality, have no room to go by."""

    def __init__(self, vertex: Vertex, stage: Stage, horizon: int) -> None:
        self._vertex, self._stage, self._steps = vertex, stage, min(horizon, len(vertex.A))

    @cached_property
    def units(self) -> Array:
        return self._stage.natural_units(self._vertex)

    @cached_property
    def distances(self) -> Array:
        """The distance of each limit from the origin, in natural units. It is negative if the origin breaks it."""
        lengths = self.lengths
        return self._stage.all_limits[1][lengths > 0] / lengths[lengths > 0]

    @cached_property
    def lengths(self) -> Array:
        """The length of each limit's row, in natural units."""
        return np.abs(self._stage.all_limits[0]) @ np.append(self.units, self.units[: len(self._vertex.A)])

    @cached_property
    def _pushes(self) -> Array:
        """The most that each input moves each state within a few steps."""
        response = self._vertex.B
        largest = np.abs(response)
        for _ in range(self._steps - 1):
            response = self._vertex.A @ response
            largest = np.maximum(largest, np.abs(response))
        return largest

    def signals(self, start: Array, least: float = 0.0) -> tuple[Array, Array]:
        """Return the sizes of x and of u: the free motion from a state, and the inputs that move it as much.

        `least` is a distance in natural units that the plan may have to cover anyway.
        """
        n, state = len(start), start
        free = np.abs(start)
        for _ in range(self._steps):
            state = self._vertex.A @ state
            free = np.maximum(free, np.abs(state))
        least = max(least, -self.distances.min(initial=0))
        effects = np.linalg.norm(self._pushes / self.units[:n, None], axis=0)
        distance = float(np.hypot.reduce(free / self.units[:n], initial=least))
        inputs = distance * np.divide(1, effects, out=self.units[n:].copy(), where=effects > 0)
        return free + self._pushes @ inputs, inputs

    def of_limits(self, rows: Array, room: Array, start: Array, least: float = 0.0) -> Array:
        """Return the size of each limit rows·(x, u, x⁺) ≤ room."""
        here = np.abs(np.concatenate([start, np.zeros(rows.shape[1] - 2 * len(start)), start]))
        sizes = np.abs(room) + np.abs(rows) @ here
        if np.all(room != 0):
            return sizes
        x, u = self.signals(start, least)
        return np.where(room != 0, sizes, np.abs(rows) @ np.concatenate([x, u, x]))
