"""Limits that are tightened for a disturbance (Chisci et al. 2001), around a steady state that may move (Limon et al.
2008), and for an observer's error (after Mayne et al. 2006).

A limit, under the terminal gain, is a row f on the state. The terminal set is a chain of rows f·Φⁱ for each limit. It
is invariant, under the disturbance too, if it implies the row that follows each chain.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import SolverError
from lmi.exact import Exact
from lmi.formulations.data import Bound, Vertex
from lmi.precise import Precise, rounded
from robustmpc.proofs.equilibria import exact_basis
from robustmpc.proofs.plan import Given, Sizes
from robustmpc.proofs.polytope import Rows
from robustmpc.proofs.reach import Region
from robustmpc.proofs.response import Source, largest_effect, support
from robustmpc.proofs.sizes import Scale, last_state_box
from robustmpc.proofs.stage import Stage, Window
from robustmpc.systems.arguments import LARGEST
from robustmpc.systems.sets import Polytope

#: A steady state stays this share of its room inside each limit, which lets the chains end.
STEADY_MARGIN = 1e-5
#: Under a disturbance, a plan's limits close in by up to this share, so that rounding cannot make the next infeasible.
_SPARE = 2e-7
_DUST = 1e-60  # what high precision leaves of a zero, as a share of its terms


class Observer(NamedTuple):
    """x̂⁺ = A·x̂ + B·u + L·(y - C·x̂) on the plant's own states, where y = C·x + noise, and u = ū + K·(x̂ - z).

    `first` bounds x - x̂ at the start.
    """

    C: Array
    L: Array
    K: Array
    noise: Bound
    first: Bound

    def next_estimate(self, plant: Vertex, state: Array, u: Array, w: Array, y: Array) -> Array:
        """`state` starts with the estimate and the pending inputs, and `w` is the disturbance that is counted on."""
        (A, B, Bw), own = plant, len(self.L)
        return (A @ state[: len(A)] + B @ u + Bw @ w)[:own] + self.L @ (y - self.C @ state[:own])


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
    """A controller's data. `lengths` has that of each limit's chain; None means that a plan ends at a steady state.

    With a `centre`, plans count on the middle of the disturbance, under which that (x, u) stays put, and the steady
    states are measured from it. A `rigid` tube starts each plan where the last one led, as one with an observer does.
    """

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
    centre: Array | None = None
    rigid: bool = False

    @property
    def follows_plan(self) -> bool:
        return self.rigid or self.observer is not None

    @property
    def load(self) -> Array:
        """The disturbance that plans count on."""
        if self.centre is None or self.disturbance is None:
            return np.zeros(self.vertex.Bw.shape[1])
        return self.disturbance.centre

    @property
    def unforeseen(self) -> Bound | None:
        """The bound on the rest of the disturbance."""
        bound = self.disturbance
        return None if bound is None else replace(bound, centre=bound.centre - self.load)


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
        self._chain: list[Precise] = []
        self.scale = Scale(tube.vertex, tube.stage, tube.horizon)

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
        (_, _, Bw), bound, observer = self.tube.vertex, self.tube.unforeseen, self.tube.observer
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
        bound, Bw = self.tube.unforeseen, self.tube.vertex.Bw
        return np.zeros(len(self.room)) if bound is None else support(rounded(self._on_next @ Precise(Bw)), bound)

    def _extend(self, count: int) -> None:
        bound = None if self.tube.follows_plan else self.tube.unforeseen
        while len(self._rows) < count:
            self._chain.append(self._following)
            self._rows.append(rounded(self._following))
            felt = None if bound is None else support(rounded(self._following @ self.tube.vertex.Bw), bound)
            self._increments.append(np.zeros(len(self.room)) if felt is None else felt)
            self._following = self._following @ self._loop

    @cached_property
    def basis(self) -> Exact | None:
        """The steady states in high precision. None if the tube's basis is not a rounding of theirs."""
        if self.tube.steady is None:
            return Exact.of(np.zeros((self.n + self.m, 0)))
        return exact_basis(self.tube.vertex, self.tube.steady.basis, self.scale.units)

    def _at_rest(self, points: Exact) -> Exact:
        """Return each limit's value at steady states (x, u)."""
        return (Exact.of(self.limits[:, : self.n + self.m]) @ points) + self._on_next @ points[: self.n]

    @cached_property
    def _exact_on_steady(self) -> Exact:
        if self.basis is None:
            raise SolverError("the steady states are undecided: they are not determined to high precision")
        found, terms = self._at_rest(self.basis), np.abs(self.basis.rounded())
        return found * (np.abs(found.rounded()) > _DUST * np.abs(self.limits) @ np.vstack([terms, terms[: self.n]]))

    @cached_property
    def on_steady(self) -> Array:
        """Each limit's value at a steady state, as a row on θ."""
        return self._exact_on_steady.rounded()

    @cached_property
    def centred_room(self) -> Array:
        """Each limit's room at the anchor."""
        room, steady, centre = Exact.of(self.room), self.tube.steady, self.tube.centre
        room = room if centre is None else room - self._at_rest(Exact.of(centre))
        return (room if steady is None else room - self._exact_on_steady @ steady.anchor).rounded()

    @cached_property
    def typical_distance(self) -> float:
        """How far the limits lie from the origin, in natural units."""
        distances = np.abs(self.scale.distances)
        return float(np.median(distances[distances > 0])) if distances.any() else 1.0

    @cached_property
    def limit_sizes(self) -> Array:
        """Each limit's size in the user's data. An anchor can lie anywhere, so the room at it has no say."""
        return np.where(self.room != 0, np.abs(self.room), self.typical_distance * self.scale.lengths)

    def rooms(self, count: int) -> Array:
        """Return each limit's room at so many stages, measured from the anchor."""
        if self.tube.follows_plan or self.tube.disturbance is None:
            return np.tile(self.centred_room - self.worst, (count, 1))
        self._extend(count)
        given_up = self._direct + np.cumsum([0 * self.room, *self._increments[: count - 1]], axis=0)
        ramp = np.minimum(np.arange(1, count + 1) / (self.tube.horizon + 1), 1)[:, None]
        return self.centred_room - given_up - _SPARE * ramp * np.maximum(self.centred_room - self.worst, 0)

    def _links(self, places: Array, limits: Array) -> Rows:
        """Return rows on (x - its steady state, θ). A place of -1 is a limit on the steady state alone."""
        count = int(places.max(initial=0)) + 1
        self._extend(count)
        chains = np.array([*self._rows[:count], 0 * self._on_x])
        rows = np.hstack([chains[places, limits], self.on_steady[limits]])
        steady_room = (1 - STEADY_MARGIN) * (self.centred_room - self.worst)
        room = np.vstack([self.rooms(self.tube.horizon + count)[self.tube.horizon :], steady_room])[places, limits]

        def exact(chosen: Array) -> Exact:
            links = [
                self._exact_link(place, limit) for place, limit in zip(places[chosen], limits[chosen], strict=True)
            ]
            return Exact.stacked(links) if links else Exact.of(rows[:0])

        return Rows(rows, np.abs(rows), room, exact, np.minimum(np.abs(room), self.limit_sizes[limits]))

    def _exact_link(self, place: int, limit: int) -> Exact:
        own = Exact.of(np.zeros(self.n)) if place < 0 else Exact.of(self._chain[place].row(limit))[0]
        return Exact.joined([own, self._exact_on_steady[limit]])

    def _faces(self, lengths: Array | None) -> tuple[Array, Array]:
        """Return the place in its chain, and the limit, of each face that can bind."""
        lengths = np.zeros(len(self.room), int) if lengths is None else lengths
        places, limits = np.nonzero(np.arange(lengths.max(initial=0))[:, None] < lengths)
        felt = np.flatnonzero(self.on_steady.any(axis=1))
        places, limits = np.append(places, np.full(len(felt), -1)), np.append(limits, felt)
        found = self._links(places, limits)
        live = found.rows.any(axis=1) | (found.room < 0)
        return places[live], limits[live]

    def region(self, lengths: Array | None) -> Region | None:
        """Return the terminal set, on the last state's distance from the steady state and on θ."""
        rows, _, room, exact, _ = self._links(*self._faces(lengths))
        if lengths is None:  # nothing is asked of this one's exact faces
            at_rest = np.eye(self.n, rows.shape[1])
            rows, room = np.vstack([at_rest, -at_rest, rows]), np.append(np.zeros(2 * self.n), room)
        return Region(rows, room, exact, self._largest(lengths)) if len(room) else None

    def _largest(self, lengths: Array | None) -> Array:
        """Return bounds on the terminal set's coordinates that hold wherever a plan can end."""
        tube, count = self.tube, self.tube.horizon + 1 + (0 if lengths is None else int(lengths.max(initial=0)))
        eased = np.maximum(self.rooms(count).max(axis=0) - self.centred_room, np.maximum(-self.worst, 0))
        box = last_state_box(
            [tube.vertex], tube.stage, tube.horizon, self.room + eased, np.abs(tube.vertex.Bw @ tube.load)
        )
        return box if tube.steady is None else np.append(2 * box, LARGEST / np.abs(tube.steady.basis).max(axis=0))

    def next_links(self, lengths: Array) -> Rows:
        return self._links(lengths, np.arange(len(lengths)))

    def window(self, lengths: Array | None) -> Window:
        """Return a step's problem. Every limit is a row, whose room `given` sets stage by stage."""
        tube, n, m = self.tube, self.n, self.m
        (A, B, _), names, faces = tube.vertex, tuple(self.names), self.region(lengths)
        region = None if faces is None else Polytope(faces.A, faces.b)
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

    def steady_point(self, theta: Array) -> Array:
        """Return the steady (x, u) of a θ."""
        steady, centre = self.tube.steady, self.tube.centre
        assert steady is not None
        return steady.basis @ (steady.anchor + theta) + (0.0 if centre is None else centre)

    def given(self, x: Array, wanted: Array | None = None) -> Given:
        """Return the data of a step from a state, towards the steady state of the wanted θ."""
        horizon, sizes = self.tube.horizon, partial(self._sizes, x)
        if self.tube.steady is None or wanted is None:
            return Given(x, np.zeros((horizon, 0)), self._staged_room, sizes)
        state = np.append(x - self.steady_point(wanted)[: self.n], wanted)
        return Given(state, np.zeros((horizon, self.n)), self._staged_room, sizes)

    @cached_property
    def _owners(self) -> Array:
        return self._faces(self.tube.lengths)[1]

    def on_faces(self, on_limits: Array) -> Array:
        """Return, for each face of the terminal set, the value of the limit that it comes from."""
        return np.append(np.zeros(2 * self.n if self.tube.lengths is None else 0), on_limits[self._owners])

    def _sizes(self, x: Array) -> Sizes:
        rows = self.limit_sizes + (np.abs(self._on_x) + np.abs(self._on_next)) @ np.abs(x)
        if self.tube.lengths is not None:
            return Sizes(rows, rows[self._owners])
        states = self.scale.signals(x, self.typical_distance)[0]
        return Sizes(rows, np.concatenate([states, states, rows[self._owners]]))


def _diagonal(first: Array, second: Array) -> Array:
    return np.pad(first, (0, len(second))) + np.pad(second, (len(first), 0))
