"""A gain's directions: a box where that contracts, or the facets of its invariant set."""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import in_force
from lmi.errors import SolverError
from robustmpc.proofs.sections import Bounds, Model, Signals
from robustmpc.systems.faces import Faces
from robustmpc.systems.sets import Multipliers, round_coordinates

_IMPLIED = 1e-9
#: An entry of a row this far below its terms is rounding. It gets no multiplier, which keeps the QP sparse.
_DUST = 1e-14
_MOST_STEPS = 20_000
_SETTLED = 1e-4
_SPARE = 1e-9


class TooManyFacets(SolverError):
    """An invariant set has more facets than its cap."""


class Shape(NamedTuple):
    """A gain with its bounds, offsets that shrink under it, and the least offsets that hold all of the disturbance."""

    K: Array
    bounds: Bounds
    shrinking: Array
    settled: Array

    @property
    def bears_the_disturbance(self) -> bool:
        signals = self.bounds.signals
        return bool((self.bounds.over(self.settled, 0 * self.K[:, 0], 1.0)[signals.limits] < signals.room).all())


def box(model: Model, K: Array, units: Array) -> Shape | None:
    """Return the shape with the directions ±e, if its sections contract. Offsets of 1 just reach a limit."""
    n, signals = len(units), Signals(model, K, np.vstack([np.diag(1 / units), -np.diag(1 / units)]))
    loops = np.abs(signals.rows[signals.moves]).reshape(-1, 2 * n, n)[:, :n] * units
    if max(np.abs(np.linalg.eigvals(loop)).max() for loop in loops) >= 1:
        return None
    usage = np.abs(signals.rows[signals.limits]) @ units / signals.room
    units = units / (usage.max(initial=0) or 1.0)
    V = np.vstack([np.diag(1 / units), -np.diag(1 / units)])
    signals = Signals(model, K, V)
    rows = np.where(np.abs(signals.rows) > _DUST * signals.terms, signals.rows, 0.0) * units
    dense = np.hstack([rows.clip(0), (-rows).clip(0)])
    faces = np.argsort(-dense, axis=1)[:, : np.count_nonzero(dense, axis=1).max()]
    return _shape(K, Bounds(signals, V, Multipliers(faces, np.take_along_axis(dense, faces, axis=1))))


def facets(model: Model, K: Array, limits: Array, most: int, *, maximal: bool) -> Shape | None:
    """Return the shape whose directions bound an invariant set within limits·e ≤ 1.

    Unless the set is to be `maximal`, new facets cut deeper than they must, which leaves far fewer. A gain that cannot
    bear the disturbance alone may still serve beside others, with the directions of no disturbance.
    """
    n, m = model.shape
    motions = np.array(model.motions())
    loops, pushes = motions[:, :, :n] + motions[:, :, n : n + m] @ K, motions[:, :, n + m :]
    if (radius := np.abs(np.linalg.eigvals(loops)).max()) >= 1:
        return None
    rate = 1.0 if maximal else (2 + radius) / 3
    outline = np.vstack([limits @ np.linalg.matrix_power(loops.mean(axis=0), 2**k - 1) for k in range(12)])
    T = round_coordinates(outline, np.ones(len(outline)))
    V = _invariant(model, loops, pushes, limits, T, rate, most)
    V = _invariant(model, loops, 0 * pushes, limits, T, rate, most) if V is None else V
    assert V is not None
    signals, programs = Signals(model, K, V), Faces(round_coordinates(V, np.ones(len(V))), in_force())
    for row in V:
        programs.add(row, 1.0)
    faces, weights = np.zeros((len(signals.rows), n), int), np.zeros((len(signals.rows), n))
    for k, row in enumerate(signals.rows):
        found = programs.reach(row)
        faces[k, : len(found.faces)], weights[k, : len(found.faces)] = found.faces, found.weights
    return _shape(K, Bounds(signals, V, Multipliers(faces, weights)))


def _invariant(
    model: Model, loops: Array, pushes: Array, limits: Array, T: Array, rate: float, most: int
) -> Array | None:
    """Add each facet's images until the set implies them all. Return None if the disturbance leaves no such set."""
    programs, rows, kept = Faces(T, in_force()), list(limits), []
    for row in rows:
        programs.add(row, 1.0)

    def is_needed(k: int) -> bool:
        programs.use(k, False)
        programs.use(k, needed := programs.reach(rows[k]).value > 1 + _IMPLIED / 2)
        return needed

    waiting = [(-np.inf, k) for k in range(len(rows))]  # the deepest cuts first, since they make others needless
    while waiting:
        if not is_needed(k := heappop(waiting)[1]):
            continue
        kept.append(k)
        images, taken = rows[k] @ loops, model.disturbance.reach(rows[k] @ pushes)
        values = np.array([programs.reach(image).value for image in images]) + taken
        for j in np.argsort(-values)[: np.count_nonzero(values > 1 + _IMPLIED)]:
            if programs.reach(images[j]).value + taken[j] > 1 + _IMPLIED:
                if taken[j] >= rate:
                    return None
                heappush(waiting, (-values[j], len(rows)))
                rows.append(images[j] / (rate - taken[j]))
                programs.add(rows[-1], 1.0)
        if len(kept) > 1.5 * most and len(kept := list(filter(is_needed, kept))) > most:
            raise TooManyFacets
        if len(rows) > (4 + 2 * len(loops)) * most:
            raise TooManyFacets
    if len(kept := list(filter(is_needed, kept))) > most:
        raise TooManyFacets
    return np.array(rows)[kept]


def _shape(K: Array, bounds: Bounds) -> Shape | None:
    if not bounds.bounded:
        return None
    shrinking = np.ones(len(bounds.V))
    for _ in range(_MOST_STEPS):  # it tends to the sum of all that offsets of 1 become
        in_force().enforce()
        following = bounds.held(shrinking, 0.0)
        if (shrinking - following).min() > 0.5 or not following.max() < 1e9:
            break
        shrinking = 1 + following
    if not (shrinking - bounds.held(shrinking, 0.0)).min() > 0:
        return None
    shrinking, settled = shrinking / shrinking.max(), np.zeros(len(shrinking))
    for _ in range(_MOST_STEPS):
        in_force().enforce()
        settled, before = np.maximum(bounds.held(settled, 1.0), settled), settled
        if bounds.excess(shrinking, settled - before) <= _SETTLED * max(settled.max(), _SPARE):
            break
    return Shape(K, bounds, shrinking, bounds.closed(shrinking, settled, 1.0))
