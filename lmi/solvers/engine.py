"""The engine: path following on a problem's own terms, and its check. See kernel/engine.h, point.h and bound.h."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import frexp
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, factor_of
from lmi.solution import Claim
from lmi.solvers import compiled
from lmi.solvers.layout import Layout, Numbers
from lmi.solvers.path import FIRST_DUAL, FIRST_SLACK, Outcome, Path, Standing, Stop, claim_of, follow
from lmi.solvers.threads import factorisation_threads

#: The anchor is the last iterate whose gap is above this share of the objective, or of the second if that is more.
_ANCHOR_GAP, _SMALLEST_OBJECTIVE = 1e-2, 1e-6
#: The corrector is taken twice, and from this many unknowns on three times.
_MANY_UNKNOWNS = 150
#: After a step shorter than the first, at a relative gap above the second, both matrices grow by the third.
_SHORT_STEP, _FAR_GAP, _RESTART_FACTOR = 0.4, 1e-2, 100.0
_OBJECTIVE, _SCALE, _RAISED, _LEAST_PIVOT, _IS_ANCHOR, _FACTOR_SECONDS = range(6)


class Iterate(NamedTuple):
    """Where each part of an iterate lies in its one array. The first three have a square for each inequality.

    An inequality's scaling is G = anchor·drift. Its slack is G⁻ᵀ·diag(lam)·G⁻¹, and its dual matrix is
    scale·G·dual·G'. The matrix variables have the present `bases`, and had `anchor_bases` at the anchor.
    """

    anchor: slice
    drift: slice
    dual: slice
    lam: slice
    bases: slice
    anchor_bases: slice
    y: slice
    cost: slice
    notes: slice


class Checked(NamedTuple):
    """Whether a point is strictly feasible, and a number that cost·y is never below.

    Where that number is a sum that cancels, `terms` is its size.
    """

    is_inside: bool
    bound: float
    terms: float


class Engine:
    """What all solves of one layout share. It holds no state of theirs, so threads may share it."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.tables = layout, tuple(layout.tables)
        sides = [
            order
            for rows, columns, symmetric in layout.tables.variables.tolist()
            for order in (rows, columns)[symmetric:]
        ]
        total, bases = sum(order * order for order in layout.orders), sum(order * order for order in sides)
        unknowns, degree = layout.tables.unknowns, sum(layout.orders)
        edges = [0, *accumulate([total, total, total, degree, bases, bases, unknowns, unknowns, _FACTOR_SECONDS + 1])]
        self.parts = Iterate(*(slice(*pair) for pair in pairwise(edges)))
        self._diagonal = _diagonals(layout.orders)
        self._first = np.zeros(edges[-1])
        self._first[self.parts.drift][self._diagonal] = 1
        self._first[self.parts.bases][_diagonals(sides)] = 1
        self._first[self.parts.lam] = np.sqrt(FIRST_SLACK * FIRST_DUAL)
        self.room = self._scratch_size(total, max(sides, default=1))

    def _scratch_size(self, total: int, side: int) -> int:
        """Return more numbers than a step or a check can need. Those that it does not touch cost no memory."""
        needed = 10_000 + 30 * total + 200 * self.layout.tables.unknowns + 10 * self.parts.bases.stop + 2 * side**3
        for order, width, matrix_terms, scalar_terms, dense in self.layout.tables.counts.tolist():
            needed += 200 + 100 * order + 6 * order * (width + dense * order) + (width + 8) * (width + 4 * scalar_terms)
            needed += 8 * (matrix_terms * (side + 3)) ** 2
        return needed

    def cold_start(self, rows: Sequence[Array]) -> Array:
        """Return the first iterate, given the size of each row of each inequality."""
        iterate = self._first.copy()
        iterate[self._diagonal] = (FIRST_DUAL / FIRST_SLACK) ** 0.25 / np.concatenate(rows)
        return iterate

    def warm_start(self, anchor: Array, depth: float = 1.0) -> Array:
        """Return an earlier solve's anchor, in the scale at which its objective is 1. So no scale goes stale."""
        iterate, parts = anchor.copy(), self.parts
        notes = iterate[parts.notes]
        factor = abs(notes[_OBJECTIVE]) or 1.0
        iterate[parts.anchor] *= factor**-0.25
        iterate[parts.lam] *= depth * factor**-0.5
        notes[_SCALE] *= factor
        notes[_RAISED] = notes[_FACTOR_SECONDS] = 0
        return iterate

    def solve(self, numbers: Numbers, iterate: Array, margins: Array, stop: Stop, restarts: int = 0) -> "EnginePath":
        """Follow the path from an iterate to its end."""
        start = perf_counter()
        with factorisation_threads(len(numbers.cost)):
            path = EnginePath(self, numbers, iterate, margins, restarts)
            path.outcome = follow(path, stop)
        path.outcome.seconds = perf_counter() - start
        return path

    def squares(self, flat: Array) -> list[Array]:
        edges = pairwise([0, *accumulate(order * order for order in self.layout.orders)])
        return [flat[a:b].reshape(order, order) for (a, b), order in zip(edges, self.layout.orders, strict=True)]

    def dual_factors(self, iterate: Array) -> list[Array]:
        """Return the L of each dual matrix L·L'."""
        root, factors = np.sqrt(iterate[self.parts.notes][_SCALE]), []
        for anchor, drift, dual in zip(*(self.squares(iterate[part]) for part in self.parts[:3]), strict=True):
            factors.append(root * anchor @ (drift @ (np.sqrt(dual) if len(dual) == 1 else factor_of(dual))))
        return factors


def _diagonals(orders: Sequence[int]) -> list[int]:
    """Return the places of the diagonals, in squares of these orders end to end."""
    places, start = list[int](), 0
    for order in orders:
        places += range(start, start + order * order, order + 1)
        start += order * order
    return places


class EnginePath(Path):
    """One solve. Each inequality must exceed the diagonal matrix of its share of `margins`.

    Short steps towards the feasible set show that the start was too small. Up to `restarts` times, it is then raised.
    """

    outcome: Outcome

    def __init__(self, engine: Engine, numbers: Numbers, iterate: Array, margins: Array, restarts: int = 0) -> None:
        self._engine, self._numbers, self._iterate, self._restarts = engine, numbers, iterate, restarts
        self._notes, self._y = iterate[engine.parts.notes], iterate[engine.parts.y]
        iterate[engine.parts.cost] = numbers.cost
        self._scratch, self._complement = np.empty(engine.room), np.empty((len(self._y), len(self._y)))
        settings = (2 if len(self._y) < _MANY_UNKNOWNS else 3, _ANCHOR_GAP, _SMALLEST_OBJECTIVE)
        self._arguments = (engine.tables, numbers.data.copy(), margins, iterate, self._complement, settings)
        #: The iterate from which the solve of a nearby problem can start.
        self.anchor = iterate
        self._call(-1.0)

    def _call(self, floor: float) -> tuple[float, float]:
        well, lengths, standing = compiled.KERNEL.iterate_engine(self._scratch, floor, self._arguments)
        if not well:
            raise np.linalg.LinAlgError("the kernel found no step")
        self._standing = Standing(standing[0], *standing)
        if self._notes[_IS_ANCHOR]:
            self.anchor = self._iterate.copy()
        return lengths

    @property
    def factor_seconds(self) -> float:  # type: ignore[override]
        return float(self._notes[_FACTOR_SECONDS])

    def standing(self, best_bound: float) -> Standing:
        return self._standing

    def step(self, floor: float) -> tuple[float, float]:
        lengths, now = self._call(floor), self._standing
        if self._restarts and min(lengths) < _SHORT_STEP and not now.feasible and now.gap > _FAR_GAP * abs(now.linear):
            self._restarts -= 1
            self._iterate[self._engine.parts.lam] *= _RESTART_FACTOR
            self._standing = now._replace(gap=now.gap * _RESTART_FACTOR**2, bound=-1.0, dual_feasible=False)
        return lengths

    def point(self) -> Array:
        return self._y.copy()

    def dual(self) -> Array:
        return self._iterate.copy()

    def claim(self) -> Claim:
        found: Any = claim_of(self, self.outcome)
        return found._replace(factors=self._engine.dual_factors(found.factors))

    def check(self, point: Array, dual: Array | None, *, as_ray: bool = False) -> Checked:
        """Check a point and the dual point of an iterate, which ends the solve. A ray is a dual point for no cost."""
        data, sizes, cost, depth = self._numbers
        scale = 1.0 if dual is None else float(dual[self._engine.parts.notes][_SCALE])
        unit = 2.0 ** frexp(scale)[1]  # a power of 2 changes no digit
        cost = 0 * cost if as_ray else cost
        posed: Any = (data, sizes, cost / unit, depth)
        arguments = (self._engine.tables, posed, point, dual, self._complement, scale / unit)
        is_inside, gap, terms = compiled.KERNEL.check(self._scratch, 0.0, arguments)
        rounding = EPS * (len(point) + 4) * (np.abs(cost) @ np.abs(point) + abs(gap) * unit)
        bound = float(cost @ point - gap * unit - rounding)
        return Checked(bool(is_inside), bound if bound < np.inf else -np.inf, terms * unit)
