"""A revised timetable with its check, and the check that there is none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.proofs.report import Condition, Report
from robustmpc.proofs.timetables.forms import decimals
from robustmpc.proofs.timetables.rules import Departures, Rules
from robustmpc.systems.service import LONGEST, Late, Service


class Revision(NamedTuple):
    """One departure that is `delay` seconds after its usual time, and leaves `kept` passengers back."""

    trip: int
    station: int
    delay: float
    kept: float


@dataclass(frozen=True, eq=False, repr=False)
class TimetableCertificate:
    """A line, an incident, and the departures that are revised within `horizon` stations. All others are on time."""

    service: Service
    late: tuple[Late, ...]
    horizon: int
    revisions: tuple[Revision, ...]

    @cached_property
    def rules(self) -> Rules:
        return Rules(Departures(self.service, self.late, self.horizon), self.service, decimals)

    @cached_property
    def unknowns(self) -> Array:
        """The delays, the passengers kept back and the loads, as fractions."""
        departures = self.rules.departures
        found = departures.known()
        for own in self.revisions:
            event = departures.index(own.trip, own.station)
            found[[event, departures.size + event]] = own.delay, own.kept
        return self.rules.with_loads(decimals(found))

    def check(self, *, exact: bool = False) -> Report:
        """Re-check every departure. `exact` changes nothing, since this check is always in rational arithmetic."""
        premises = tuple(self._premises())
        if not all(premise.holds for premise in premises):
            return Report(premises, certificate=self)
        departures, worst = self.rules.departures, dict[str, Condition]()
        for name, room in self.rules:
            values = room.at(self.unknowns)
            least = int(values.argmin())
            trip, station = departures.trip[departures.future[least]], departures.station[departures.future[least]]
            where = f"tightest for train {self.service.train(trip)} at {self.service.names[station]}"
            found = Condition(name, bool(values[least] >= 0), float(values[least]), detail=where)
            worst[name] = min(worst.get(name, found), found, key=lambda own: (own.holds, own.margin))
        facts = {"recovery_seconds": self.recovery_seconds(), "least_headway": self.least_headway()}
        return Report((*premises, *worst.values()), facts=facts, certificate=self)

    def _premises(self) -> Iterator[Condition]:
        service, departures = self.service, self.rules.departures
        settles = (decimals(service.rates) * decimals(service.boarding_time) < 1).all()
        yield Condition("passengers board faster than they arrive", bool(settles))
        clashes = [service.waits_for(one.trip, one.station, other) for one, other in permutations(self.late, 2)]
        yield Condition("no late train has passed another", not any(clashes))
        events = [int(departures.index(own.trip, own.station)) for own in self.revisions]
        is_open = len(set(events)) == len(events) and set(events) <= set(departures.open.tolist())
        yield Condition("only future departures are revised", is_open)
        most_kept = np.zeros(service.stations) if service.loads is None else service.loads.most_kept
        are_within = [0 <= own.delay <= LONGEST and 0 <= own.kept <= most_kept[own.station] for own in self.revisions]
        yield Condition("no train leaves early, or keeps too many back", all(are_within))

    def recovery_seconds(self) -> float:
        """Return the time from now after which every departure is on time."""
        times = self.rules.times().at(self.unknowns)
        return float(max(times[self.unknowns[self.rules.departures.future] > 0], default=0))

    def least_headway(self) -> float:
        return float(self.rules.headways().at(self.unknowns).min())

    def __repr__(self) -> str:
        return f"TimetableCertificate(late={len(self.late)}, revisions={len(self.revisions)})"


def shows_that_none_exists(departures: Departures, multipliers: Sequence[Array]) -> bool:
    """Return whether a weighted sum of the rules' rooms is negative for every timetable (Farkas' lemma).

    What the unknowns could still add to that sum is charged in full, up to a day's delay for each.
    """
    service, size = departures.service, departures.size
    rules = Rules(departures, service, decimals)
    known, slopes, total = rules.with_loads(decimals(departures.known())), np.zeros(3 * size, object), 0
    for (_, room), weights in zip(rules, multipliers, strict=True):
        exact = decimals(np.maximum(weights, 0))
        total += (room.at(known) * exact).sum()
        for factor, indices in room.terms:
            np.add.at(slopes, indices, exact * factor)
    for events in reversed(rules.by_station()):
        for factor, indices in rules.load_after(events).terms:
            np.add.at(slopes, indices, slopes[2 * size + events] * factor)
    total += np.maximum(slopes[departures.open], 0).sum() * int(LONGEST)
    if service.loads is not None:
        most_kept = decimals(service.loads.most_kept)[departures.station[departures.open]]
        total += (np.maximum(slopes[size + departures.open], 0) * most_kept).sum()
    return bool(total < 0)
