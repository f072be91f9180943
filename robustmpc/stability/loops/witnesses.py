"""The search for the worst parameters, in floats. What it finds is confirmed in exact arithmetic before it counts."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy.optimize import minimize

from lmi.arrays import Array
from lmi.deadline import in_force
from robustmpc.stability.loops.user_loop import UserLoop

#: No margin above this multiple of the ranges is sought.
LARGEST_MULTIPLE = 1024.0
#: The edge of stability is found to this share of its distance from the middle.
_EDGE = 1e-7
_ALONG_A_RAY, _MOST_ROUNDS, _CLIMBS = 8, 12, 3
_MOST_CORNERS = 1024
#: How bad the loop is at a position, or NaN.
Badness = Callable[[Array], float]


def trial_positions(count: int, number: int) -> Array:
    """Return the corners, or some of them, and about as many points as asked for on the faces and inside."""
    rng = np.random.default_rng(0)
    if 2**count > _MOST_CORNERS:
        corners = np.vstack([np.ones(count), -np.ones(count), rng.choice([-1.0, 1.0], (_MOST_CORNERS // 2, count))])
    else:
        corners = np.array(list(product((-1.0, 1.0), repeat=count))).reshape(2**count, count)
    return np.vstack([corners, rng.uniform(-1.3, 1.3, (number if count else 0, count)).clip(-1, 1)])


def climbed(badness: Badness, start: Array, reach: float = 1.0) -> Array:
    """Return a nearby position within a multiple of the ranges at which the loop is worse, if there is one."""
    best = [(badness(start), start)]
    if not (len(start) and np.isfinite(best[0][0])):
        return start
    slopes = [abs(badness(start - 1e-4 * reach * np.copysign(step, start)) - best[0][0]) for step in np.eye(len(start))]
    scale = 1e4 * np.nan_to_num(slopes).max()

    def loss(shares: Array) -> float:
        in_force().enforce()
        position = reach * shares.clip(-1, 1)
        if not np.isfinite(value := badness(position)):
            return 1e3
        if value > best[0][0]:
            best[0] = value, position
        return (first - value) / scale

    first = best[0][0]
    if scale > 0:
        options = {"maxfun": 25 * (len(start) + 1), "eps": 1e-6, "ftol": 1e-10}
        minimize(loss, start / reach, method="L-BFGS-B", bounds=[(-1, 1)] * len(start), options=options)
    return best[0][1]


def worst_positions(badness: Badness, count: int, number: int) -> Iterator[Array]:
    """Yield positions within the ranges, for as long as the search goes on. The worst so far is among them."""
    yield np.zeros(count)
    positions, values = trial_positions(count, number), []
    for position in positions:
        in_force().enforce()
        values.append(badness(position))
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf))[:_CLIMBS]
    yield positions[order[0]]
    for k in order:
        yield climbed(badness, positions[k])


def _size(position: Array) -> float:
    return float(np.abs(position).max(initial=0))


class Edge:
    """The nearest position that is known at which the loop is unstable, and the nearest at which it is undefined."""

    def __init__(self, loop: UserLoop) -> None:
        self._loop = loop
        self.unstable: Array | None = None
        self.undefined: Array | None = None

    @property
    def nearest(self) -> float:
        return min((_size(own) for own in (self.unstable, self.undefined) if own is not None), default=np.inf)

    def _growth(self, position: Array) -> float:
        in_force().enforce()
        return self._loop.growth(self._loop.point(position))

    def search(self, number: int) -> None:
        """Try ever larger multiples of the ranges. Then go on trying just inside the nearest edge so far."""
        trials = trial_positions(len(self._loop.names), number)
        for multiple in (1, 2, 4, 8, 32, 128, LARGEST_MULTIPLE):
            if self.nearest == np.inf:
                self._try(multiple * trials, multiple)
        for _ in range(_MOST_ROUNDS if self.nearest < np.inf else 0):
            before = self.nearest
            self._try((1 - 1e-5) * before * trials, (1 - 1e-5) * before)
            if self.nearest > (1 - 1e-5) * before:
                return

    def _try(self, positions: Array, multiple: float) -> None:
        growths = np.array([self._growth(position) for position in positions])
        if not (growths < 0).all():
            self.follow(positions[np.nan_to_num(growths, nan=0.0).argmax()])
        else:
            self.follow(climbed(self._growth, positions[growths.argmax()], multiple))

    def follow(self, position: Array) -> None:
        """If the loop is not stable at a position, go back to the edge, and along the edge towards the middle."""
        for _ in range(_MOST_ROUNDS):
            if self._growth(position) < 0:
                return
            before, position = _size(position), self._first_loss(position)
            is_defined = not np.isnan(self._growth(position))
            known = self.unstable if is_defined else self.undefined
            if known is not None and _size(known) <= _size(position):
                return
            if is_defined:
                self.unstable = position
            else:
                self.undefined = position
                return
            if known is not None and _size(position) > (1 - 1e-5) * before:
                return
            position = climbed(self._growth, position, _size(position))

    def _first_loss(self, position: Array) -> Array:
        low, high = 0.0, 1.0
        for share in np.arange(1, _ALONG_A_RAY) / _ALONG_A_RAY:
            if not self._growth(share * position) < 0:
                high = share
                break
            low = share
        while high - low > _EDGE * high and high > 1e-12:
            middle = (low + high) / 2
            if self._growth(middle * position) < 0:
                low = middle
            else:
                high = middle
        return high * position
