"""Limits that are tightened for a disturbance (Chisci et al. 2001), around a steady state that may move (Limon et al.
2008), and for an observer's error (after Mayne et al. 2006).

A limit, under the terminal gain, is a row f on the state. The terminal set is a chain of rows f·Φⁱ for each limit. It
is invariant, under the disturbance too, if it implies the row that follows each chain.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import Bound, Vertex
from lmi.precise import Precise, rounded
from robustmpc.proofs.plan import Given
from robustmpc.proofs.polytope import Rows
from robustmpc.proofs.response import Source, largest_effect, support
from robustmpc.proofs.stage import Stage, Window
from robustmpc.systems.sets import Polytope

#: A steady state stays this share of its room inside each limit, which lets the chains end.
STEADY_MARGIN = 1e-5
#: Under a disturbance, a plan's limits close in by up to this share, so that rounding cannot make the next infeasible.
_SPARE = 2e-7


class Observer(NamedTuple):
    """x̂⁺ = A·x̂ + B·u + L·(y - C·x̂) on the plant's own states, where y = C·x + noise, and u = ū + K·(x̂ - z).

    `first` bounds x - x̂ at the start.
    """

    C: Array
    L: Array
    K: Array
    noise: Bound
    first: Bound


class Steady(NamedTuple):
    """The steady states are (x, u) = basis·(anchor + θ). A distance from the wanted θ has this `weight`."""

    basis: Array
    anchor: Array
    weight: Array


class Errors(NamedTuple):
    """η⁺ = loop·η + sources, from `start`. The true state is the plan's plus state·η, and each limit gains rows·η."""

    state: Array
    rows: Precise
    loop: Precise
    sources: list[Source]
    start: Source | None


@dataclass(frozen=True, eq=False)
class Tube:
    """A controller's data. `lengths` has that of each limit's chain; None means that a plan ends at a steady state."""

    vertex: Vertex
    stage: Stage
    horizon: int
    first_difference: bool
    terminal_cost: Array
    gain: Array
    disturbance: Bound | None = None
    observer: Observer | None = None
    steady: Steady | None = None
    lengths: Array | None = None


class Tightening:
    """All that follows from a tube's data, computed in high precision and rounded once."""

    def __init__(self, tube: Tube) -> None:
        self.tube, (A, B, _) = tube, tube.vertex
        self.limits, self.room, self.names = tube.stage.all_limits
        self.n, self.m = B.shape
        self._on_x, self._on_u, self._on_next = np.hsplit(self.limits, [self.n, self.n + self.m])
        self._loop = Precise(A) + Precise(B) @ tube.gain
        self._first = Precise(self._on_x) + Precise(self._on_u) @ tube.gain + self._on_next @ self._loop
        self._following, self._rows, self._increments = self._first, list[Array](), list[Array]()

    @cached_property
    def _error_loop(self) -> Precise:
        """The loop of (x - x̂, x̂ - z), with the first on the plant's own states alone."""
        assert self.tube.observer is not None
        (C, L, K, *_), (A, B, _), (error, estimate) = self.tube.observer, self.tube.vertex, self._errors()
        own, correction = np.eye(self.n, len(L)), Precise(L) @ C
        loop = error.T @ (own.T @ A @ own - correction) @ error + estimate.T @ own @ correction @ error
        return loop + estimate.T @ (Precise(A) + Precise(B) @ K) @ estimate

    def _errors(self) -> list[Array]:
        assert self.tube.observer is not None
        return np.vsplit(np.eye(len(self.tube.observer.L) + self.n), [len(self.tube.observer.L)])

    @cached_property
    def errors(self) -> Errors:
        """How the true state strays from the plan."""
        (_, _, Bw), bound, observer = self.tube.vertex, self.tube.disturbance, self.tube.observer
        if observer is None:
            return Errors(np.eye(self.n), self._first, self._loop, [(Precise(Bw), bound)] if bound else [], None)
        (error, estimate), own = self._errors(), np.eye(self.n, len(observer.L))
        state = own @ error + estimate
        sources = [(Precise((estimate.T @ own - error.T) @ observer.L), observer.noise)]
        sources += [] if bound is None else [(Precise(error.T @ own.T @ Bw), bound)]
        rows = Precise(self._on_x @ state) + Precise(self._on_u) @ observer.K @ estimate
        rows = rows + self._on_next @ state @ self._error_loop
        return Errors(state, rows, self._error_loop, sources, (Precise(error.T), observer.first))

    @cached_property
    def worst(self) -> Array:
        """The most that each limit must ever give up."""
        _, rows, loop, sources, start = self.errors
        return self._direct + (largest_effect(rows, loop, sources, start) if sources and len(self.room) else 0.0)

    @cached_property
    def _direct(self) -> Array:
        """What a disturbance adds to a limit on the next state at once."""
        bound, Bw = self.tube.disturbance, self.tube.vertex.Bw
        return np.zeros(len(self.room)) if bound is None else support(rounded(self._on_next @ Precise(Bw)), bound)

    def _extend(self, count: int) -> None:
        bound = self.tube.disturbance if self.tube.observer is None else None
        while len(self._rows) < count:
            self._rows.append(rounded(self._following))
            felt = None if bound is None else support(rounded(self._following @ self.tube.vertex.Bw), bound)
            self._increments.append(np.zeros(len(self.room)) if felt is None else felt)
            self._following = self._following @ self._loop

    @cached_property
    def on_steady(self) -> Array:
        """Each limit's value at a steady state, as a row on θ."""
        if self.tube.steady is None:
            return np.zeros((len(self.room), 0))
        basis = self.tube.steady.basis
        return rounded(Precise(self.limits) @ np.vstack([basis, basis[: self.n]]))

    @cached_property
    def centred_room(self) -> Array:
        return self.room if self.tube.steady is None else self.room - self.on_steady @ self.tube.steady.anchor

    def rooms(self, count: int) -> Array:
        """Return each limit's room at so many stages, measured from the anchor."""
        if self.tube.observer is not None or self.tube.disturbance is None:
            return np.tile(self.centred_room - self.worst, (count, 1))
        self._extend(count)
        given_up = self._direct + np.cumsum([0 * self.room, *self._increments[: count - 1]], axis=0)
        ramp = np.minimum(np.arange(1, count + 1) / (self.tube.horizon + 1), 1)[:, None]
        return self.centred_room - given_up - _SPARE * ramp * np.maximum(self.centred_room - self.worst, 0)

    def _links(self, places: Array, limits: Array) -> tuple[Array, Array]:
        count = int(places.max(initial=0)) + 1
        self._extend(count)
        rows = np.hstack([np.array(self._rows[:count])[places, limits], self.on_steady[limits]])
        return rows, self.rooms(self.tube.horizon + count)[self.tube.horizon + places, limits]

    def region(self, lengths: Array | None) -> Polytope | None:
        """Return the terminal set, on the last state's distance from the steady state and on θ."""
        count = self.on_steady.shape[1]
        if lengths is None:
            rows, room = np.vstack([sign * np.eye(self.n, self.n + count) for sign in (1, -1)]), np.zeros(2 * self.n)
        else:
            places, limits = np.nonzero(np.arange(lengths.max(initial=0))[:, None] < lengths)
            rows, room = self._links(places, limits)
        felt = self.on_steady.any(axis=1)
        rows = np.vstack([rows, np.pad(self.on_steady[felt], ((0, 0), (self.n, 0)))])
        room = np.append(room, (1 - STEADY_MARGIN) * (self.centred_room - self.worst)[felt])
        live = rows.any(axis=1) | (room < 0)
        return Polytope(rows[live], room[live]) if live.any() else None

    def next_links(self, lengths: Array) -> Rows:
        rows, room = self._links(lengths, np.arange(len(lengths)))
        return Rows(rows, np.abs(rows), room)

    def window(self, lengths: Array | None) -> Window:
        """Return a step's problem. Every limit is a row, whose room `given` sets stage by stage."""
        tube, n, m = self.tube, self.n, self.m
        (A, B, _), region, names = tube.vertex, self.region(lengths), tuple(self.names)
        if tube.steady is None:
            free = np.full(m, np.inf)
            stage = replace(tube.stage, u_lower=-free, u_upper=free, rows=self.limits, room=self.room, names=names)
            systems = (Vertex(A, B, np.zeros((n, 0))),) * tube.horizon
            return Window(systems, stage, tube.first_difference, tube.terminal_cost, region)
        # The state is (x - its steady state, θ). The input is (u - its steady value, the change of θ), whose second
        # part acts only at the first stage. A reference enters as a known disturbance.
        (on_x, on_u), count = np.vsplit(tube.steady.basis, [n]), len(tube.steady.anchor)
        whole, both = np.hstack([np.eye(n), on_x]), (0, count)
        later = Vertex(_diagonal(A, np.eye(count)), np.pad(B, both), np.eye(n + count, n))
        first = later._replace(B=np.block([[B, -A @ on_x], [np.zeros((count, m)), np.eye(count)]]))
        on_next = self._on_next @ whole + np.pad(self._on_u @ on_u, ((0, 0), (n, 0)))
        rows = np.hstack([self._on_x @ whole, np.pad(self._on_u, ((0, 0), both)), on_next, 0 * self._on_x])
        free, own = np.full(m + count, np.inf), tube.stage
        weights = (np.pad(own.now, both), np.pad(own.ahead, both), _diagonal(own.R, tube.steady.weight))
        stage = Stage(*weights, whole.T @ own.difference @ whole, -free, free, rows, self.centred_room, names)
        systems = (first, *[later] * (tube.horizon - 1))
        return Window(systems, stage, tube.first_difference, np.pad(tube.terminal_cost, both), region)

    @cached_property
    def _staged_room(self) -> Array:
        return self.rooms(self.tube.horizon)

    def given(self, x: Array, wanted: Array | None = None) -> Given:
        """Return the data of a step from a state, towards the steady state of the wanted θ."""
        steady, horizon = self.tube.steady, self.tube.horizon
        if steady is None or wanted is None:
            return Given(x, np.zeros((horizon, 0)), self._staged_room)
        state = np.append(x - steady.basis[: self.n] @ (steady.anchor + wanted), wanted)
        return Given(state, np.zeros((horizon, self.n)), self._staged_room)


def _diagonal(first: Array, second: Array) -> Array:
    return np.pad(first, (0, len(second))) + np.pad(second, (len(first), 0))
