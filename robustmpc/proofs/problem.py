"""A robust-control problem as the checks see it: the user's own matrices, side by side, in one kind of number."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lmi.arrays import EPS, Array
from lmi.formulations import shares
from lmi.formulations.data import Limit, Specification
from robustmpc.proofs.equilibria import is_held
from robustmpc.proofs.exact import Number, largest_entry, semidefinite_lift


class LimitRows(NamedTuple):
    """The groups of one limit, with their squared radii rounded down and up."""

    limit: Limit
    C: Any
    room: Any
    ample_room: Any


class Numbers:
    """Stacks of matrices on the vector (x, u, p, w). Without γ there is no w."""

    def __init__(self, spec: Specification, number: Number, lifts: list[Array]) -> None:
        c, n, m = spec.channels, spec.n_x, spec.n_u
        self.n_w = 0 if spec.gamma is None else spec.vertices[0].Bw.shape[1]
        H = np.zeros((n, 0)) if c is None else c.H
        self.width = n + m + H.shape[1] + self.n_w
        on_x, on_u = np.eye(n, self.width)[None], np.eye(m, self.width, n)[None]
        self.on_x, self.on_u = number(on_x), number(on_u)
        self.next = number(np.array([np.hstack([A, B, H, Bw[:, : self.n_w]]) for A, B, Bw in spec.vertices]))
        self.Q, self.R = (
            number(weight[None]) + number(lift[None]) for weight, lift in zip((spec.Q, spec.R), lifts, strict=True)
        )
        self.stage = self.on_x.mT @ self.Q @ self.on_x + self.on_u.mT @ self.R @ self.on_u
        if spec.gamma is not None:
            output = number(spec.Cz @ on_x if spec.Dz is None else spec.Cz @ on_x + spec.Dz @ on_u)
            self.stage = self.stage + output.mT @ output
        self.pushes = None if spec.disturbance is None else spec.pushes(number)
        self.outputs = None
        if c is not None:
            self.outputs = number(np.hstack([c.Cx, c.Cu, np.zeros((len(c.Cx), H.shape[1])), c.Cw[:, : self.n_w]])[None])
        self.limits = []
        for limit in spec.limits:
            low, high = (number(limit.groups(radii[:, None])[:, :1]) for radii in _radii(limit, spec))
            self.limits.append(LimitRows(limit, number(limit.groups(limit.C)), low * low, high * high))
        #: What a check derives from these alone, and keeps.
        self.derived: dict[str, Any] = {}


def _radii(limit: Limit, spec: Specification) -> tuple[Array, Array]:
    """Return the limit's distances from the set-point, rounded down and up. They are exact where it is 0."""
    offset = (np.abs(limit.C) @ np.abs(spec.u_centre if limit.signal == "input" else spec.x_centre)).sum()
    error = 4 * limit.C.size * EPS * (offset + np.abs(limit.radii(spec.x_centre, spec.u_centre))) * (offset > 0)
    low, high = shares.radii(spec, limit) - error, shares.radii(spec, limit, ample=True) + error
    return np.maximum(low, 0.0), np.maximum(high, 0.0)


def equilibrium_equations(spec: Specification) -> tuple[Array, Array, Array]:
    """Return (F, G, W) such that F·x + G·u + W·w = 0 where (x, u, w) stays put whatever the uncertainty does."""
    rows = [(A - np.eye(len(A)), B, Bw) for A, B, Bw in spec.vertices]
    if spec.channels is not None:
        rows.append((spec.channels.Cx, spec.channels.Cu, spec.channels.Cw))
    F, G, W = (np.vstack(parts) for parts in zip(*rows, strict=True))
    return F, G, W


def is_equilibrium(spec: Specification) -> bool:
    F, G, W = equilibrium_equations(spec)
    w = np.zeros(W.shape[1]) if spec.disturbance is None else spec.disturbance.centre
    return is_held(np.hstack([F, W]), np.append(spec.x_centre, w), G, spec.u_centre)


class Prepared:
    """What the checks of one problem share, however many steps they check."""

    def __init__(self, spec: Specification) -> None:
        lifts = [semidefinite_lift(weight) for weight in (spec.Q, spec.R)]
        self.weights_semidefinite = all(lift is not None for lift in lifts)
        self._lifts = [
            0 * weight if lift is None else lift for weight, lift in zip((spec.Q, spec.R), lifts, strict=True)
        ]
        self._numbers: dict[Number, Numbers] = {}
        c = spec.channels
        channels = [] if c is None else [c.H, c.Cx, c.Cu, c.Cw]
        radii = [shares.radii(spec, limit) for limit in spec.limits]
        limits = [*(limit.C for limit in spec.limits), *radii]
        matrices = [matrix for vertex in spec.vertices for matrix in vertex] + [spec.u_centre]
        matrices += [part for part in (spec.Dz, spec.drift) if part is not None]
        matrices += [] if spec.disturbance is None else [spec.disturbance.centre, spec.disturbance.radii]
        self.has_room = all((room > 0).all() for room in radii)
        self.largest = largest_entry(
            *matrices, *channels, *limits, spec.Q, spec.R, spec.Cz, spec.x_centre, spec.gamma or 0
        )
        sizes = spec.n_x + spec.n_u + spec.vertices[0].Bw.shape[1] + (0 if c is None else c.H.shape[1] + len(c.Cx))
        self.depth = (
            (4 if spec.disturbance is None else 7) * sizes
            + len(spec.Cz)
            + sum(len(limit.C) for limit in spec.limits)
            + 16
        )
        self.centred = bool(spec.x_centre.any() or spec.u_centre.any())
        self.at_equilibrium = not (self.centred or spec.disturbance) or is_equilibrium(spec)

    def numbers(self, spec: Specification, number: Number) -> Numbers:
        if number not in self._numbers:
            self._numbers[number] = Numbers(spec, number, self._lifts)
        return self._numbers[number]


_PREPARED: WeakKeyDictionary[Specification, Prepared] = WeakKeyDictionary()


def prepared(spec: Specification) -> Prepared:
    if (found := _PREPARED.get(spec)) is None:
        found = _PREPARED[spec] = Prepared(spec)
    return found
