"""The next states that an uncertain system allows after one state and one input.

A next state counts as allowed only with a witness: a mixture of plants and disturbances of the model that reproduces
it up to rounding. Mixtures count, because every proof holds on the convex hull of what it was checked for.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array, block_sums
from lmi.formulations.data import Bound
from robustmpc.systems.base import System
from robustmpc.systems.hull import nearest_mixture

#: A witness may miss each entry of the next state by this share of that entry's terms,
ROUNDING = 1e-9
#: and by this share of the width of the set. The search comes no closer than that to a curved edge.
_SHARE_OF_WIDTH = 1e-7
#: Up to this many corners of the uncertainty are listed. Of more, the search finds those that it needs.
_MOST_CORNERS = 256
_MOST_ROUNDS = 300
_TINY = 1e-300


class Step(NamedTuple):
    """`given` is (x, u), and `reached` the plant's own next state. Each entry of that is known up to its `rounding`."""

    given: Array
    reached: Array
    rounding: Array


class _Screen:
    """For a known plant and a box: the w that explains a step, and what it leaves, are rows on (x, u, x⁺)."""

    def __init__(self, motion: Array, entry: Array, from_push: Array, box: Bound) -> None:
        push = np.hstack([-motion, np.eye(len(motion))])
        w = from_push @ push
        self._rows = np.vstack([w, -w])
        self._room = np.concatenate([box.centre + box.radii, box.radii - box.centre])
        self._left = push - entry @ w
        self._terms = ROUNDING * np.abs(push)
        self._explains_all = bool((np.abs(self._left) <= 1e-3 * self._terms).all())

    def passes(self, signals: Array) -> bool:
        # On a few entries, Python's own max is several times faster than NumPy's.
        if max((self._rows.dot(signals) - self._room).tolist(), default=0) > 0:
            return False
        if self._explains_all:
            return True
        return max((np.abs(self._left.dot(signals)) - self._terms.dot(np.abs(signals))).tolist()) <= 0


class Successors:
    """The set for a disturbance within `bound`. Only the plant's own states count, since the others are memory."""

    def __init__(self, system: System, bound: Bound | None) -> None:
        own = system.own_states
        nothing = np.zeros(system.n_w)
        self._bound = bound or Bound(nothing, nothing)
        self._motions = np.array([np.hstack([A, B])[:own] for A, B, _ in system.vertices])
        self._entries = np.array([Bw[:own] for _, _, Bw in system.vertices])
        self._entry_sizes = np.abs(self._entries).max(axis=0)
        self._terms = ROUNDING * np.abs(self._motions).max(axis=0)
        self._channels = channels = system.channels
        self._from_push = _left_inverse(self._entries[0])
        if channels is not None:
            self._H = channels.H[:own]
            self._outputs = np.hstack([channels.Cx, channels.Cu])
            self._from_channels = _left_inverse(self._H)
        self._corners = _corners(self._bound, _MOST_CORNERS // len(self._motions))
        self._screen = None
        if len(self._motions) == 1 and channels is None and not self._bound.euclidean:
            self._screen = _Screen(self._motions[0], self._entries[0], self._from_push, self._bound)

    def plainly_allow(self, x: Array, u: Array, reached: Array) -> bool:
        """A quick test that settles most steps of a known plant. False says nothing."""
        return self._screen is not None and self._screen.passes(np.concatenate((x, u, reached)))

    def step(self, given: Array, reached: Array, doubt: Array | float = 0.0) -> Step:
        """Return a step with the rounding that floats leave in it, to which `doubt` adds."""
        return Step(given, reached, self._terms @ np.abs(given) + ROUNDING * np.abs(reached) + (doubt + _TINY))

    def allow(self, step: Step, w: Array | None = None) -> bool:
        """Return whether the step is one of the model's: under this w, or else under some w within the bound."""
        bound = self._bound if w is None else Bound(w, np.zeros(len(w)))
        if len(self._motions) == 1 and self._fits_directly(step, bound):
            return True
        corners = self._corners if w is None else w[None]
        return self._is_in_hull(step, bound, corners)

    def unbounded_push(self, step: Step) -> Array | None:
        """Return what a disturbance of any size added to the mean plant's step. None if no disturbance explains it."""
        push = step.reached - self._motions.mean(axis=0) @ step.given
        if len(self._motions) == 1 and self._fits_directly(step, None):
            return push
        directions = list(self._entries)
        if self._channels is not None:  # a channel that reads w passes on any size too
            reads_w = block_sums(np.abs(self._channels.Cw).sum(axis=1), self._channels.q_sizes) > 0
            directions.append(self._H[:, np.repeat(reads_w, self._channels.p_sizes)])
        nothing = np.zeros(self._entries.shape[2])
        return push if self._is_in_hull(step, Bound(nothing, nothing), nothing[None], np.hstack(directions)) else None

    def _fits_directly(self, step: Step, bound: Bound | None) -> bool:
        """Try one witness: the disturbance explains all that it can, and the channels the rest."""
        left = step.reached - self._motions[0] @ step.given
        w = self._from_push @ left
        if bound is not None:
            w = _brought_within(bound, w)
        left = left - self._entries[0] @ w
        if (channels := self._channels) is not None:
            p = self._from_channels @ left
            lengths = _lengths(p, channels.p_sizes)
            allowed = _lengths(self._outputs @ step.given + channels.Cw @ w, channels.q_sizes)
            shares = allowed / np.maximum(np.maximum(lengths, allowed), _TINY)
            left = left - self._H @ (p * np.repeat(shares, channels.p_sizes))
        return bool((np.abs(left) <= step.rounding).all())

    def _is_in_hull(self, step: Step, bound: Bound, corners: Array, free: Array | None = None) -> bool:
        """Seek the nearest mixture of next states, and add the furthest one in the direction of what it misses.

        This is the method of Gilbert, Johnson and Keerthi (1988). Whatever lies along the `free` columns is ignored.
        """
        nominal = self._motions @ step.given - step.reached
        points = (nominal[:, None] + corners @ self._entries.mT).reshape(-1, len(step.reached))
        width = self._width(step, bound, nominal)
        tolerance = step.rounding + _SHARE_OF_WIDTH * width
        units = width + 1e5 * step.rounding
        keep = None if free is None else _projection_beside(free / units[:, None])
        if keep is not None:
            points = (points / units) @ keep * units
            tolerance = np.abs(keep) @ (tolerance / units) * units + step.rounding
        for _ in range(_MOST_ROUNDS):
            weights = nearest_mixture(points, 0.0, units)
            missed = weights @ points
            if (np.abs(missed) <= tolerance).all():
                return True
            direction = -missed / units / units
            furthest = self._furthest(step, bound, nominal, direction)
            if keep is not None:
                furthest = keep @ (furthest / units) * units
            if not direction @ furthest >= -np.abs(direction) @ tolerance:
                return False  # a plane separates the step from the set
            if direction @ furthest <= direction @ missed:
                return False  # no mixture comes nearer
            points = np.vstack([points[weights > 0], furthest])
        return False

    def _width(self, step: Step, bound: Bound, nominal: Array) -> Array:
        """Return about how far the set extends along each state."""
        width = nominal.max(axis=0) - nominal.min(axis=0) + self._entry_sizes @ bound.radii
        if (channels := self._channels) is not None:
            q = np.abs(self._outputs @ step.given + channels.Cw @ bound.centre) + np.abs(channels.Cw) @ bound.radii
            width = width + np.abs(self._H) @ np.repeat(_lengths(q, channels.q_sizes), channels.p_sizes)
        return width

    def _furthest(self, step: Step, bound: Bound, nominal: Array, direction: Array) -> Array:
        """Return the allowed next state, less the one that was reached, that lies furthest in a direction."""
        if self._channels is None:
            w = _extreme(bound, direction @ self._entries)
            points = nominal + (self._entries @ w[:, :, None])[:, :, 0]
            return points[np.argmax(points @ direction)]
        channels, pull = self._channels, direction @ self._H
        strengths = _lengths(pull, channels.p_sizes)
        unit = pull / np.repeat(np.maximum(strengths, _TINY), channels.p_sizes)
        # The channels' outputs depend on w, so climb from several values of it.
        w = _extreme(bound, (direction @ self._entries[0])[None])
        if bound is self._bound and channels.Cw.any():
            w = np.vstack([w, 2 * bound.centre - w, self._corners])
        for _ in range(8 if channels.Cw.any() and bound.radii.any() else 0):
            q = self._outputs @ step.given + w @ channels.Cw.T
            slopes = q * np.repeat(strengths / np.maximum(_lengths(q, channels.q_sizes), _TINY), channels.q_sizes, 1)
            w = _extreme(bound, direction @ self._entries[0] + slopes @ channels.Cw)
        lengths = _lengths(self._outputs @ step.given + w @ channels.Cw.T, channels.q_sizes)
        p = unit * np.repeat(lengths, channels.p_sizes, axis=1)
        points = nominal + w @ self._entries[0].T + p @ self._H.T
        return points[np.argmax(points @ direction)]


def _left_inverse(matrix: Array) -> Array:
    """Return the pseudo-inverse with every row counted alike, whatever the unit of its state."""
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    return np.linalg.pinv(matrix / lengths[:, None]) / lengths


def _lengths(values: Array, sizes: tuple[int, ...]) -> Array:
    """Return the Euclidean length of each channel's part of the last axis."""
    if len(sizes) == values.shape[-1]:
        return np.abs(values)
    return np.sqrt(block_sums(np.square(values), sizes))


def _corners(bound: Bound, most: int) -> Array:
    """Return the corners of a box, if there are few enough. Otherwise return its middle."""
    varied = np.flatnonzero(bound.radii)
    if (bound.euclidean and len(varied) > 1) or 2 ** len(varied) > most:
        return bound.centre[None]
    corners = np.tile(bound.centre, (2 ** len(varied), 1))
    corners[:, varied] += np.array(list(product((-1.0, 1.0), repeat=len(varied)))) * bound.radii[varied]
    return corners


def _extreme(bound: Bound, slopes: Array) -> Array:
    """Return, for each row of slopes, the w within the bound at which slope·w is largest."""
    scaled = slopes * bound.radii
    if not bound.euclidean:
        return bound.centre + np.sign(scaled) * bound.radii
    largest = np.maximum(np.abs(scaled).max(axis=1, keepdims=True, initial=0), _TINY)
    scaled = scaled / largest
    return bound.centre + bound.radii * scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1.0)


def _brought_within(bound: Bound, w: Array) -> Array:
    distance = w - bound.centre
    if not bound.euclidean:
        return bound.centre + np.minimum(np.maximum(distance, -bound.radii), bound.radii)
    size = np.linalg.norm(distance / np.maximum(bound.radii, _TINY))
    return bound.centre + distance / max(float(size), 1.0)


def _projection_beside(columns: Array) -> Array:
    """Return the orthogonal projection that removes whatever lies along these columns."""
    lengths = np.abs(columns).max(axis=0)  # a square could overflow, where a state of 0 has a tiny unit
    basis, strengths, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = basis[:, strengths > 1e-13]
    return np.eye(len(columns)) - basis @ basis.T
