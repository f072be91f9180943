"""A QP-MPC's problem in its inputs alone, for plants on which the sparse form loses its digits.

Under the Riccati recursion's law u = K·x + M·v the cost is a distance in the moves v, whatever the plant. The rows on
v are formed in high precision, and those of a terminal equality are made orthonormal there. What is left for floats
is a well-conditioned least-distance problem (Lawson and Hanson 1974), which gives a plan or Farkas multipliers.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, root
from lmi.exact import Exact
from lmi.precise import Precise, rounded, whitening
from robustmpc.proofs.plan import FEASIBILITY, Checker, Given, Prices
from robustmpc.proofs.stage import Window, working_number
from robustmpc.systems.least_distance import Nearest, nearest, nearest_in_ball
from robustmpc.systems.sets import Ellipsoid, Polytope

#: The most entries of the rows on v: in high precision, and in floats.
_PRECISE_ENTRIES, _FLOAT_ENTRIES = 1.5e6, 2e7
#: A direction in which the inputs move the last state by less than the root of this is out of their reach.
_UNREACHED = 1e-90
#: Where the limits leave no interior, rounding may close them. They are then eased by these shares of their tolerance.
_EASINGS = (1e-4, 3e-2, 0.7)
_INPUT_EASING = 1e-3  # inputs are clipped back, which the terminal equality must survive


def entries(window: Window) -> int:
    """Return the size of the condensed rows."""
    (n, m), length, region = window.systems[0].B.shape, len(window.systems), window.terminal_set
    return length * m * (length * (len(window.stage.room) + m) + (len(region.b) if isinstance(region, Polytope) else n))


def is_practical(window: Window) -> bool:
    return entries(window) <= _FLOAT_ENTRIES


class _Base(NamedTuple):
    """A plan, the room and the tolerance of each row there, and what it misses of a terminal equality."""

    states: Any
    inputs: Any
    room: Array
    tolerance: Array
    missed: Array
    unreached: Array


class Condensed:
    """Rows G·v ≤ h of norm 1: the stages', the inputs' from above and below, and a terminal polytope's."""

    def __init__(self, checker: Checker) -> None:
        self._checker, window = checker, checker.window
        stage, region, (n, m), length = (
            window.stage,
            window.terminal_set,
            window.systems[0].B.shape,
            len(window.systems),
        )
        self._precise = working_number(n) is Precise and entries(window) <= _PRECISE_ENTRIES
        number: Any = Precise if self._precise else rounded
        on_x, on_u, on_next = map(number, stage.parts()[:3])
        reach, rows, inputs = number(np.zeros((n, length * m))), [], []
        for k, ((A, B, _), K, M) in enumerate(zip(window.systems, *window.law, strict=True)):
            u = number(K) @ reach + number(M) @ np.eye(m, length * m, k * m)
            following = A @ reach + B @ u
            rows.append(
                rounded(on_x @ reach + on_u @ u + on_next @ following) if len(stage.room) else np.zeros((0, length * m))
            )
            inputs.append(rounded(u))
            reach = following
        faces = [rounded(region.A @ reach)] if isinstance(region, Polytope) else []
        G = np.vstack([*rows, *inputs, *(-part for part in inputs), *faces])
        self._norms = np.linalg.norm(G, axis=1)
        self._G = G / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        self._edges = np.cumsum([length * len(stage.room), length * m, length * m])
        self._equalities = np.zeros((0, length * m))
        if region == "origin":
            self._orthonormalise(reach)
        elif isinstance(region, Ellipsoid):
            self._half = root(region.P / region.level)
            self._ball = rounded(self._half @ reach)
        self._free = self._G - self._G @ self._equalities.T @ self._equalities

    def _orthonormalise(self, reach: Any) -> None:
        """Find N with N·reach orthonormal, and the combinations of the last state that no input moves."""
        if self._precise:
            N: Any = whitening(reach @ reach.T, _UNREACHED)
        else:
            norms = np.linalg.norm(reach, axis=1)
            N = np.diag(1 / np.where(norms > 0, norms, 1.0))
        turn, strengths, _ = np.linalg.svd(rounded(N @ reach), full_matrices=reach.shape[0] > reach.shape[1])
        rank = int((strengths > (1e-3 if self._precise else 1e-12)).sum())
        scaled = turn.T / np.append(strengths[:rank], np.ones(len(turn) - rank))[:, None]
        self._combinations, self._rank = Exact.of(scaled @ N), rank
        self._equalities = rounded(scaled @ N @ reach)[:rank]

    def _at(self, given: Given, moves: Any) -> _Base:
        """Return the plan of these moves, unrounded and unclipped, as a base for others."""
        checker, stage, region = self._checker, self._checker.window.stage, self._checker.window.terminal_set
        states, inputs = checker.steer(given, moves, real=False)
        last, (slack, terms, _) = Exact.of(states[-1]), checker.slack(given, states, inputs)
        u, ends = Exact.of(inputs).rounded(), np.tile([[stage.u_upper], [stage.u_lower]], (1, len(slack), 1))
        room = [slack, stage.u_upper - u, u - stage.u_lower]
        sizes = [np.where(stage.room != 0, np.abs(stage.room), terms), _INPUT_EASING * np.abs(ends)]
        if isinstance(region, Polytope):
            room.append(region.b + given.eased_end - (region.A @ last).rounded())
            sizes.append(np.abs(region.b) + (region.b == 0) * (np.abs(region.A) @ np.abs(last.rounded())))
        missed = (self._combinations @ last).rounded() if region == "origin" else np.zeros(0)
        tolerance = FEASIBILITY * np.nan_to_num(np.concatenate(sizes, axis=None), posinf=0.0)
        return _Base(
            states, inputs, np.concatenate(room, axis=None), tolerance, *np.split(missed, [len(self._equalities)])
        )

    def proposals(self, given: Given) -> Iterator[tuple[Any, Prices]]:
        """Yield moves with their multipliers, or None with multipliers that should show a conflict."""
        checker, shape = self._checker, (len(given.room), self._checker.m)
        base = self._at(given, np.zeros(shape))
        slopes = checker.gradient(*checker.cost(base.states, base.inputs)[1], steered=True)[0]
        centre = -Exact.of(slopes).rounded().ravel()
        start = centre - (base.missed + self._equalities @ centre) @ self._equalities
        fixed, conflicts = self._norms == 0, []
        for k in np.flatnonzero(fixed & (base.room < -base.tolerance))[:1]:
            yield None, self._prices(1.0 * (np.arange(len(fixed)) == k), 0 * start, None)
        for easing in (0.0, *_EASINGS):
            left = self._scaled(base.room + easing * base.tolerance) - self._G @ start
            for found in self._nearest(left, start, Exact.of(base.states[-1])):
                if found.step is None:
                    conflicts.append(self._prices(found.prices, 0 * start, found.ball))
                    continue
                moves = (start + found.step).reshape(shape)
                prices = self._prices(found.prices, 2 * (moves.ravel() - centre), found.ball)
                yield moves, prices
                yield self._refined(given, moves, found.prices > 0, easing * base.tolerance), prices
            if conflicts and easing == 0:
                yield None, conflicts[0]
        if base.unreached.any():
            price = np.append(0 * base.missed, base.unreached / np.abs(base.unreached).max()) @ self._combinations
            yield None, self._prices(np.zeros(len(fixed)), 0 * start, None)._replace(terminal=price)
        yield from ((None, prices) for prices in conflicts[1:2])

    def _scaled(self, room: Array) -> Array:
        return np.divide(room, self._norms, out=np.full(len(room), np.inf), where=self._norms > 0)

    def _refined(self, given: Given, moves: Array, active: Array, easing: Array) -> Any:
        """Large moves cancel in the inputs, so put the plan back on its active rows, with more digits than a float."""
        base = self._at(given, moves)
        room = self._scaled(base.room + easing)
        kept = active | (room < 0)
        step = np.linalg.lstsq(
            np.vstack([self._G[kept], self._equalities]), np.append(room[kept], -base.missed), rcond=1e-13
        )[0]
        return self._checker.number(moves) + step.reshape(moves.shape)

    def _nearest(self, room: Array, start: Array, last: Exact) -> Iterator[Nearest]:
        if not isinstance(self._checker.window.terminal_set, Ellipsoid):
            return nearest(self._free, room)
        return nearest_in_ball(self._G, room, self._ball, (self._half @ last).rounded() + self._ball @ start)

    def _prices(self, found: Array, gradient: Array, ball: Array | None) -> Prices:
        """Return multipliers in the user's units. The terminal equality's take up what the others leave."""
        window = self._checker.window
        rows, above, below, faces = np.split(found / np.where(self._norms > 0, self._norms, 1.0), self._edges)
        terminal: Any = faces if isinstance(window.terminal_set, Polytope) else np.zeros(len(window.stage.now))
        if window.terminal_set == "origin":
            terminal = (
                -(self._equalities @ (gradient + found @ self._G)) @ self._combinations[: self._rank]
                if self._rank
                else terminal
            )
        elif ball is not None:
            terminal = ball @ self._half
        return Prices(rows.reshape(len(window.systems), -1), (above - below).reshape(len(window.systems), -1), terminal)
