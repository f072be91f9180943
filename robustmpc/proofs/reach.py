"""How far a linear function can reach over a polytope {H·x ≤ b} that holds the origin. It needs no evidence.

Some faces, the basis, are bounded from their other side too: |H_B·x| ≤ widths. For any matrix N,

    x = N·(H_B·x) + E·x,    with E = I - N·H_B

and where N inverts the basis, E is 0 but for the directions in which the set has no end. There a state is charged at
what the limits allow, or else at the largest number that the toolbox takes. Floats only choose the basis and N.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.exact import Exact
from lmi.precise import solve
from robustmpc.systems.arguments import LARGEST
from robustmpc.systems.sets import Polytope, round_coordinates

BITS = 1200
_UP = 1 + 1e-12  # covers the rounding of a sum of positive terms
_NEWTON_STEPS = 40
#: A face whose weight falls below this, in a sum of faces that cancels, is taken to have no other side.
_OPEN = 1e-9
_INDEPENDENT = 1e-9


class Region(NamedTuple):
    """A polytope in floats. `exact` gives some faces as they were before rounding, and `largest` bounds each state."""

    A: Array
    b: Array
    exact: Callable[[Array], Exact]
    largest: Array

    @classmethod
    def of(cls, polytope: Polytope, largest: Array) -> "Region":
        return cls(polytope.A, polytope.b, lambda faces: Exact.of(polytope.A[faces]), largest)


class Reach:
    """`box` bounds each state over the set, and `of` any rows."""

    def __init__(self, region: Region) -> None:
        region = with_box(region)
        basis, weights = _basis(region)
        faces = region.exact(basis)
        self._inverse = _inverse(faces)
        self.beyond = Exact.of(np.eye(len(region.largest))) - self._inverse @ faces
        # Each basis face, with its weights of other faces, adds up to nearly nothing. That bounds its other side.
        used = np.flatnonzero(weights.any(axis=0))
        left = faces + Exact.of(weights[:, used]) @ region.exact(used)
        sides = np.maximum(region.b[basis], weights @ region.b)
        on_widths, on_box = _size(left @ self._inverse), _size(left @ self.beyond)
        inverse, beyond = _size(self._inverse), _size(self.beyond)
        self.box = region.largest
        self._widths = _size(faces) @ self.box * _UP
        for _ in range(200):  # each pass holds, and tightens the last
            widths = np.fmin(self._widths, (sides + on_widths @ self._widths + on_box @ self.box) * _UP)
            box = np.fmin(self.box, (inverse @ widths + beyond @ self.box) * _UP)
            settled = (widths >= 0.99 * self._widths).all() and (box >= 0.99 * self.box).all()
            self._widths, self.box = widths, box
            if settled:
                break

    def of(self, rows: Exact) -> Array:
        """Return at least the largest |row·x| of each row."""
        through_basis = _size(rows @ self._inverse) @ self._widths + _size(rows @ self.beyond) @ self.box
        return np.fmin(through_basis, _size(rows) @ self.box) * _UP


def with_box(region: Region) -> Region:
    """A state that the limits bound, such as a pending input, may close a set that has no end without it."""
    bounded = np.flatnonzero(region.largest < LARGEST)
    if len(bounded) in (0, len(region.largest)):
        return region
    box, count = np.vstack([sign * np.eye(len(region.largest))[bounded] for sign in (1, -1)]), len(region.b)
    A = np.vstack([region.A, box])

    def exact(faces: Array) -> Exact:
        own = (faces < count)[:, None]
        return region.exact(np.minimum(faces, count - 1)) * own + A[faces] * ~own

    return Region(A, np.append(region.b, np.tile(region.largest[bounded], 2)), exact, region.largest)


def _size(values: Exact) -> Array:
    return np.abs(values.rounded()) * _UP + 1e-300 * (values.integers != 0)


def _basis(region: Region) -> tuple[Array, Array]:
    """Return independent faces that seem to have another side, and for each the weights of the faces that cancel it."""
    A, b = region.A + 0.0, region.b
    whitened = A @ round_coordinates(A, b)
    lengths = np.linalg.norm(whitened, axis=1)
    distances = np.where(lengths > 0, np.maximum(b, 1e-2 * lengths), 1.0)
    G = whitened / distances[:, None]
    nearest = {A[k].tobytes(): k for k in np.argsort(-b)}
    opposite = np.array([nearest.get((0.0 - row).tobytes(), -1) for row in A])
    paired = opposite >= 0
    closed = paired if paired.all() else paired | (_cancelling(G, np.zeros(G.shape[1])) > _OPEN)
    widths = np.where(paired, np.maximum(distances, distances[opposite]), 10 * G.shape[1] * distances)
    basis = _pivots(whitened * (closed / widths)[:, None])

    weights, single = np.zeros((len(basis), len(A))), ~paired[basis]
    weights[np.flatnonzero(~single), opposite[basis[~single]]] = 1
    if single.any():  # one sum that cancels them all serves each
        total = np.zeros(len(A))
        total[closed] = _cancelling(G[closed], -closed.sum() * G[basis[single]].sum(axis=0)) / closed.sum()
        total[basis[single]] += 1
        weights[single] = np.outer(distances[basis[single]], total / distances)
        weights[np.flatnonzero(single), basis[single]] -= 1
    return basis, np.nan_to_num(weights, posinf=0.0).clip(0)


def _cancelling(G: Array, target: Array) -> Array:
    """Return positive weights y with y·G near the target: the gradient of Σ exp(G·z) - target·z is 0 there."""
    z, weights = np.zeros(G.shape[1]), np.ones(len(G))
    for _ in range(_NEWTON_STEPS + 60 * target.any()):
        step = np.linalg.lstsq(G.T @ (weights[:, None] * G), target - weights @ G, rcond=1e-14)[0]
        change = G @ step
        if not np.abs(change * weights).max() > 1e-14 * weights.max():
            break
        # A weight may grow freely until it matters, and from there by a factor of e.
        allowed = np.maximum(np.log(weights.max()) - G @ z, 0) + 1
        z = z + step / max(1.0, (change / allowed).max())
        weights = np.exp(np.maximum(G @ z, -600))
    return weights


def _pivots(rows: Array) -> Array:
    """Return independent rows, each the longest once those before it are projected out."""
    chosen: list[int] = []
    least = _INDEPENDENT * np.linalg.norm(rows, axis=1).max(initial=0)
    for _ in range(min(rows.shape)):
        lengths = np.linalg.norm(rows, axis=1)
        if not lengths.max() > least:
            break
        chosen.append(int(lengths.argmax()))
        direction = rows[chosen[-1]] / lengths.max()
        rows = rows - np.outer(rows @ direction, direction)
    return np.array(chosen, int)


def _inverse(faces: Exact) -> Exact:
    """Return a right inverse on some of the states. Where others are left over, floats would not do."""
    values = faces.rounded()
    count, live = len(values), np.flatnonzero(values.any(axis=0))
    placed = np.eye(values.shape[1])
    try:
        if count == len(live):
            inverse = np.linalg.inv(values[:, live])
            return Exact.of(placed[:, live] @ np.nan_to_num(inverse))
        scaled = values[:, live] / np.abs(values[:, live]).max(axis=0)
        columns = live[_pivots(np.linalg.qr(scaled.T)[0])]
        return placed[:, columns] @ Exact.of(solve(faces[:, columns].precise(BITS), np.eye(count)))
    except np.linalg.LinAlgError:
        return Exact.of(np.zeros(values.shape[::-1]))
