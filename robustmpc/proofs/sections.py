"""The sections {V·e ≤ a} of a tube for an uncertain plant, and bounds on every signal over one of them.

Here e is the state's distance from the centre, and u = K·e + c. A signal row·e has multipliers H ≥ 0 with H·V near
that row, so it is at most H·a on a section. What H·V misses, and all rounding, is charged at the section's size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array
from lmi.formulations.data import Bound, Channels, Vertex
from robustmpc.systems.sets import Multipliers

#: Up to this many scalar channels may be replaced by their corners.
MOST_CORNER_CHANNELS = 6
_UNDERFLOW = 1e-300


@dataclass(frozen=True, eq=False)
class Model:
    """A plant, the stage cost on (x, u) about the `centre`, and the limits rows·(x, u, x⁺, w) ≤ room.

    A limit on x⁺ alone holds from the next step on. If `cornered`, the channels count through their corners.
    """

    vertices: tuple[Vertex, ...]
    channels: Channels | None
    cornered: bool
    weight: Array
    rows: Array
    room: Array
    names: tuple[str, ...]
    centre: Array
    disturbance: Bound
    horizon: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.vertices[0].B.shape

    def motions(self, number: Callable[[Any], Any] = np.asarray) -> list[Any]:
        """Return [A B Bw] at each vertex or corner, with every datum passed through `number` before any arithmetic."""
        found, c = [number(np.hstack(vertex)) for vertex in self.vertices], self.channels
        if c is None or not self.cornered:
            return found
        outputs = number(np.hstack([c.Cx, c.Cu, c.Cw]))
        return [found[0] + number(c.H * signs) @ outputs for signs in product((-1, 1), repeat=len(c.Cx))]

    @cached_property
    def on_next_alone(self) -> Array:
        n, m = self.shape
        return np.count_nonzero(np.delete(self.rows, np.s_[n + m : 2 * n + m], axis=1), axis=1) == 0

    @cached_property
    def limit_of(self) -> Array:
        """The limit behind each bounded row. One that mixes x⁺ with other signals has a row for each motion."""
        n, m = self.shape
        mixed = self.rows[:, n + m : 2 * n + m].any(axis=1) & ~self.on_next_alone
        return np.concatenate([np.flatnonzero(~mixed), np.tile(np.flatnonzero(mixed), len(self.motions()))])

    def limits(self, number: Callable[[Any], Any] = np.asarray) -> tuple[Array, Array]:
        """Return those rows on (x, u, w), and on the channels. A limit on x⁺ alone is written on x."""
        (n, m), motions = self.shape, self.motions(number)
        direct = number(np.delete(self.rows, np.s_[n + m : 2 * n + m], axis=1))
        on_next, alone = number(self.rows[:, n + m : 2 * n + m]), self.on_next_alone
        direct = direct + np.pad(on_next * alone[:, None], ((0, 0), (0, direct.shape[1] - n)))
        mixed = on_next.any(axis=1) & ~alone
        rows = np.vstack([direct[~mixed], *(direct[mixed] + on_next[mixed] @ motion for motion in motions)])
        return rows, (on_next * mixed[:, None])[self.limit_of] @ number(self.open_channels[0])

    @cached_property
    def open_channels(self) -> tuple[Array, Array]:
        """How the channels that are not replaced by corners enter x⁺, and their outputs on (x, u, w)."""
        c, width = self.channels, sum(part.shape[1] for part in self.vertices[0])
        if c is None or self.cornered:
            return np.zeros((self.shape[0], 0)), np.zeros((0, width))
        return c.H, np.hstack([c.Cx, c.Cu, c.Cw])


class Part(NamedTuple):
    """One gain with its directions V, and the multipliers of all of `Signals.rows`.

    Without w and c, the offsets `shrinking` get smaller in a step. A plan costs e'Pe + Σ c'·move_weight·c. That bounds
    `price` times the true cost, where there is a P; a tube of one gain needs none.
    """

    K: Array
    V: Array
    multipliers: Multipliers
    shrinking: Array
    move_weight: Array
    P: Array | None = None
    price: float = 1.0


class Signals:
    """All that a tube with these directions has to bound, as rows on (x, u, w), beside their terms in absolute values.

    They are, in turn: V·e⁺ at each motion, each channel's output and its negative, the limits, and e and -e.
    """

    def __init__(self, model: Model, K: Array, V: Array) -> None:
        (n, m), (H, outputs) = model.shape, model.open_channels

        def stacked(number: Callable[[Any], Any]) -> tuple[list[Array], Array]:
            limits, on_channels = model.limits(number)
            moves, states = [number(V) @ motion for motion in model.motions(number)], np.eye(n, outputs.shape[1])
            groups = [
                np.vstack(moves),
                number(np.vstack([outputs, -outputs])),
                limits,
                number(np.vstack([states, -states])),
            ]
            spread = [np.tile(number(V) @ number(H), (len(moves), 1)), np.zeros((2 * len(outputs), len(outputs)))]
            return groups, np.vstack([*spread, on_channels, np.zeros((2 * n, len(outputs)))])

        (groups, spread), (sizes, spread_terms) = stacked(np.asarray), stacked(np.abs)
        ends = np.cumsum([0, *map(len, groups)]).tolist()
        self.moves, self.outputs, self.limits, self.states = map(slice, ends, ends[1:])
        rows, terms = np.vstack(groups), np.vstack(sizes)
        #: No entry has more operations behind it than this share of its terms covers.
        self.rounding = rounding = 4 * EPS * (rows.shape[1] + 2 * n + len(model.motions()) + 8)
        self.rows, self.terms = rows[:, :n] + rows[:, n : n + m] @ K, terms[:, :n] + terms[:, n : n + m] @ np.abs(K)
        self.on_move, self.move_terms = rows[:, n : n + m], terms[:, n : n + m]
        self.spread = np.abs(spread) + rounding * spread_terms

        # At the centre a signal has this value, to which w adds. The offsets count from the centre.
        point, bound, x = np.append(model.centre, model.disturbance.centre), model.disturbance, model.centre[:n]
        value, size = (
            rows @ point + bound.reach(rows[:, n + m :]),
            terms @ np.abs(point) + bound.reach(terms[:, n + m :]),
        )
        value[self.moves] -= np.tile(V @ x, len(model.motions()))
        size[self.moves] += np.tile(np.abs(V) @ np.abs(x), len(model.motions()))
        self.push = value + rounding * size
        self.push[self.states] = 0
        self.room = model.room[model.limit_of] - self.push[self.limits] - rounding * np.abs(model.room[model.limit_of])
        self.push[self.limits] = 0


class Bounds:
    """Upper bounds on those signals. They never fall when an offset rises, which the proof rests on."""

    def __init__(self, signals: Signals, V: Array, found: Multipliers) -> None:
        self.signals, self.V = signals, V
        self.faces, self.weights = found.faces, np.maximum(found.weights, 0)
        self._rounding = signals.rounding + 4 * EPS * self.faces.shape[1]
        used = V[self.faces]
        missed = np.abs(signals.rows - (self.weights[:, None] @ used)[:, 0])
        missed += self._rounding * (signals.terms + (self.weights[:, None] @ np.abs(used))[:, 0])
        # With H's own bound b on ±e, |e| ≤ b + missed·|e|.
        # So |e| ≤ 2·max(b / units)·units, if `missed` at least halves the units.
        widths = (self.weights[signals.states]).sum(axis=1)
        self._units = np.tile(np.maximum(*np.split(widths, 2)), 2)
        self._slip = missed @ self._units[: V.shape[1]]
        #: Whether every section is bounded.
        self.bounded = bool((self._units > 0).all() and (self._slip[signals.states] < 0.49 * self._units).all())

    def over(self, offsets: Array, move: Array, share: float) -> Array:
        """Return a bound on each signal over a section, under a move c and a share of the disturbance."""
        signals, parts = self.signals, self.weights * offsets[self.faces]
        value = parts.sum(axis=1) + signals.on_move @ move + share * signals.push
        value += self._rounding * (np.abs(parts).sum(axis=1) + signals.move_terms @ np.abs(move))
        value += self._rounding * share * np.abs(signals.push) + _UNDERFLOW
        value += self._slip * (2 * max(float((value[signals.states] / self._units).max()), 0.0))
        if signals.spread.size:
            sizes = value[signals.outputs].reshape(2, -1).max(axis=0).clip(0)
            value += signals.spread @ sizes * (1 + self._rounding)
        return value

    def following(self, values: Array) -> Array:
        """Return the offsets of the next section, from the bounds over this one."""
        return values[self.signals.moves].reshape(-1, len(self.V)).max(axis=0)

    def held(self, offsets: Array, share: float) -> Array:
        """Return the offsets that follow these under the gain alone."""
        return self.following(self.over(offsets, np.zeros(self.signals.on_move.shape[1]), share))

    def excess(self, shrinking: Array, growth: Array) -> float:
        """Return the multiple of the shrinking offsets that makes up for a section's growth in one step."""
        return float((growth / (shrinking - self.held(shrinking, 0.0))).max(initial=0))

    def closed(self, shrinking: Array, offsets: Array, share: float) -> Array:
        """Return offsets of at least these that should map into themselves. This is a proposal, to be checked."""
        growth = self.held(offsets, share) - offsets + 1e-12 * np.abs(offsets).max() + 1e-290
        return offsets + self.excess(shrinking, growth) * shrinking
