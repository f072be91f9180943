"""The search for a revised timetable: a QP on the rules, rounded to whole seconds."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from lmi.arrays import Array
from robustmpc.proofs.timetables.certificate import Revision, TimetableCertificate, shows_that_none_exists
from robustmpc.proofs.timetables.forms import Form, floats
from robustmpc.proofs.timetables.rules import Departures, Rules
from robustmpc.systems.service import Late, Service

#: Every train is back on its timetable within the time that so many stations take.
HORIZON = 60
#: The cost is the sum of (headway error)² for those who wait, and delay·(delay + headway) for those on board. A
#: passenger who is kept back waits for one more headway, which costs about as much as this many seconds of delay.
_PER_PASSENGER = 6.0
#: Delays are whole seconds or, if that leaves no plan, tenths.
_STEPS_PER_SECOND = (1, 10)
#: What the solver's answer may be off by, and what rounding may add to a load.
_NOISE, _LOAD_ROUNDING = 1e-4, 3.0
_SOLVED = ("Solved", "AlmostSolved")


class Planner:
    """The rules of one incident, as A·z + b ≥ 0 in the unknowns that are free."""

    def __init__(self, service: Service, late: tuple[Late, ...], departures: Departures | None = None) -> None:
        """`departures` may come from a planner that differs only in the limits."""
        self.service, self.late = service, late
        self.departures = departures = departures or Departures(service, late, HORIZON)
        self._rules, self._known = Rules(departures, service, floats), departures.known()
        self._kept = departures.open[: 0 if service.loads is None else None]
        self._loaded = np.concatenate([departures.open[:0], *self._rules.by_station()])
        self._free = np.concatenate([departures.open, departures.size + self._kept, 2 * departures.size + self._loaded])
        self._planned = len(departures.open) + len(self._kept)
        rooms = [room for _, room in self._rules]
        self._A = sparse.vstack([self._matrix(room) for room in rooms], format="csr")
        self.room = np.concatenate([room.at(self._known) for room in rooms])
        self._rule_count = len(rooms)

    def _matrix(self, form: Form) -> Any:
        count = len(form.terms[0][1])
        factors = np.concatenate([np.broadcast_to(factor, count) for factor, _ in form.terms]).astype(float)
        places = np.tile(np.arange(count), len(form.terms)), np.concatenate([indices for _, indices in form.terms])
        matrix = sparse.csc_array((factors, places), shape=(count, len(self._known)))[:, self._free].tocsr()
        matrix.eliminate_zeros()
        return matrix

    def _ranges(self, steps: int) -> tuple[Array, Array]:
        """Return the least and the most of each delay on the grid of steps, by the rules that have no other unknown."""
        A, count = self._A, len(self.departures.open)
        lower, upper = np.zeros(len(self._free)), np.full(len(self._free), np.inf)
        alone = np.flatnonzero(np.diff(A.indptr) == 1)
        columns, factors = A.indices[A.indptr[alone]], A.data[A.indptr[alone]]
        edges = -self.room[alone] / factors
        np.maximum.at(lower, columns[factors > 0], np.ceil(steps * edges[factors > 0] - 1e-9) / steps)
        np.minimum.at(upper, columns[factors < 0], np.floor(steps * edges[factors < 0] + 1e-9) / steps)
        return lower[:count], upper[:count]

    def may_have_a_plan(self, steps: int = 1) -> bool:
        """A test of the first departures, which needs no solver."""
        lower, upper = self._ranges(steps)
        return bool((lower <= upper).all() and (self.room[np.diff(self._A.indptr) == 0] > -1e-9).all())

    def _margins(self, steps: int) -> Array:
        """Return the room that each rule must leave for rounding up. It is never more than an ordinary day leaves."""
        rounding = np.full(len(self._free), 1 / steps)
        rounding[self._planned :] *= _LOAD_ROUNDING
        worst = (-self._A).maximum(0) @ rounding + _NOISE * abs(self._A).sum(axis=1)
        worst = np.where(self.room >= 0, np.minimum(worst, self.room), worst)
        has_a_load = np.diff(self._A[:, self._planned :].indptr) > 0
        return np.where((np.diff(self._A.indptr) > 1) | has_a_load, worst, 0.0)

    def _solve(self, cost: tuple[Any, Array], A: Any, b: Array, ranges: tuple[Array, Array]) -> Any:
        """Minimise a cost where A·z + b ≥ 0. Any columns of A beyond the free unknowns are at least 0 too."""
        width, loads = A.shape[1], self.service.loads
        lower, upper = np.zeros(width), np.full(width, np.inf)
        lower[: len(ranges[0])], upper[: len(ranges[0])] = ranges
        lower[self._planned : len(self._free)] = -np.inf
        equal, values = sparse.csr_array((0, width)), np.zeros(0)
        if loads is not None:
            upper[len(ranges[0]) : self._planned] = loads.most_kept[self.departures.station[self._kept]]
            balance = self._rules.load_after(self._loaded) - Form.of(2 * self.departures.size + self._loaded)
            equal, values = self._matrix(balance), balance.at(self._known)
            equal.resize((len(values), width))
        identity, has_lower, has_upper = sparse.eye_array(width, format="csr"), lower > -np.inf, upper < np.inf
        rows = sparse.vstack([A, identity[has_lower], -identity[has_upper], equal], format="csc")
        constants = np.concatenate([b, -lower[has_lower], upper[has_upper], values])
        cones = [clarabel.NonnegativeConeT(len(constants) - len(values)), clarabel.ZeroConeT(len(values))]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, "qdldl"
        weight = sparse.csc_matrix(sparse.triu(cost[0]))
        return clarabel.DefaultSolver(weight, cost[1], sparse.csc_matrix(-rows), constants, cones, settings).solve()

    def _cost(self) -> tuple[Any, Array]:
        errors = self._rules.headways() - self.service.headway
        gaps, count = self._matrix(errors), len(self.departures.open)
        is_a_delay = np.arange(len(self._free)) < count
        linear = 2 * gaps.T @ errors.at(self._known) + np.where(is_a_delay, self.service.headway, 0.0)
        linear[count : self._planned] += _PER_PASSENGER * self.service.headway
        return 2 * (gaps.T @ gaps + sparse.diags_array(np.where(is_a_delay, 1.0, 0.0))), linear

    def plan(self, steps: int = 1) -> TimetableCertificate | None:
        """Return a timetable that passes the rules in floats, with delays on a grid of so many steps per second."""
        if not self.may_have_a_plan(steps):
            return None
        margins, counts = self._margins(steps), np.diff(self._A.indptr)
        is_a_range = (counts == 1) & (np.diff(self._A[:, : len(self.departures.open)].indptr) == 1)
        used = (counts > 0) & ~is_a_range
        found = self._solve(self._cost(), self._A[used], (self.room - margins)[used], self._ranges(steps))
        if str(found.status) not in _SOLVED:
            return None
        unknowns, count = self._known.copy(), len(self.departures.open)
        grid = np.where(np.arange(self._planned) < count, steps, 1)
        rounded = np.ceil(grid * (np.array(found.x[: self._planned]) - _NOISE)) / grid
        unknowns[self._free[: self._planned]] = np.maximum(rounded, 0)
        if (self._A @ self._rules.with_loads(unknowns)[self._free] + self.room).min() < -1e-9:
            return None
        return self._certificate(unknowns)

    def _certificate(self, unknowns: Array) -> TimetableCertificate:
        departures, revisions = self.departures, []
        for event in departures.open.tolist():
            delay, kept = unknowns[[event, departures.size + event]].tolist()
            if delay or kept:
                revisions.append(Revision(int(departures.trip[event]), int(departures.station[event]), delay, kept))
        return TimetableCertificate(self.service, self.late, HORIZON, tuple(revisions))

    def proved(self) -> TimetableCertificate | None:
        for steps in _STEPS_PER_SECOND:
            if (found := self.plan(steps)) is not None and found.check().verdict == "proved":
                return found
        return None

    def _least(self, reliefs: Array, costs: Array, margins: Any) -> tuple[Array | None, Array]:
        """Return the cheapest amounts of some reliefs, which are columns of room, and the rules' multipliers."""
        A = sparse.hstack([self._A, sparse.csr_array(reliefs)], format="csr")
        used = (np.diff(self._A.indptr) > 0) | (self.room < 0)
        cost = sparse.csc_array((A.shape[1],) * 2), np.append(np.zeros(len(self._free)), costs)
        count = len(self.departures.open)
        found = self._solve(cost, A[used], (self.room - margins)[used], (np.zeros(count), np.full(count, np.inf)))
        multipliers = np.zeros(len(used))
        multipliers[used] = np.nan_to_num(found.z[: used.sum()], posinf=0, neginf=0)
        return np.array(found.x[len(self._free) :]) if str(found.status) in _SOLVED else None, multipliers

    def least_reliefs(self, reliefs: Array, costs: Array) -> Array | None:
        return self._least(reliefs, costs, self._margins(1))[0]

    def is_refuted(self) -> bool:
        """Return whether it is proved that no timetable meets the rules."""
        multipliers = self._least(np.ones((len(self.room), 1)), np.ones(1), 0.0)[1]
        multipliers = np.where(multipliers > 1e-7 * multipliers.max(), multipliers, 0.0)
        return shows_that_none_exists(self.departures, np.split(multipliers, self._rule_count))
