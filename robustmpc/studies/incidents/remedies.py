"""How far an incident is from the edge: the longest delay that has a plan, and the changes that would give one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np

from lmi.errors import InputError
from robustmpc.proofs.timetables.certificate import TimetableCertificate
from robustmpc.studies.incidents.placing import placed
from robustmpc.studies.incidents.planner import Planner
from robustmpc.systems.service import LONGEST, Service

#: The LP gives a remedy before rounding. So many more seconds or passengers are tried in turn.
_EXTRAS = (0, 1, 3, 10)


class Remedy(NamedTuple):
    """`eased` gives the line with a limit at a value, which `sign` moves from its `present` one."""

    words: str
    present: float
    sign: int
    eased: Callable[[Service, float], Service]


def _with_room_for(service: Service, passengers: float) -> Service:
    assert service.loads is not None
    return replace(service, loads=service.loads._replace(margin=passengers))


def _kinds(service: Service) -> Iterator[Remedy]:
    yield Remedy(
        "holds of {} s", service.hold.min(), 1, lambda own, value: replace(own, hold=np.maximum(own.hold, value))
    )
    yield Remedy(
        "trains to gain {} s a station",
        service.hurry.min(),
        1,
        lambda own, value: replace(own, hurry=np.maximum(own.hurry, value)),
    )
    yield Remedy("a headway of {} s", service.min_headway, -1, lambda own, value: replace(own, min_headway=value))
    if service.loads is not None:
        yield Remedy("{} passengers above the usual load", service.loads.margin, 1, _with_room_for)


def remedies(planner: Planner) -> list[str]:
    """Return the changes of one limit that give a proved plan or, if there is none, one change of several."""
    kinds = list(_kinds(planner.service))
    reliefs = np.column_stack([_relief(planner, kind) for kind in kinds])
    found = [_confirmed(planner, [kind], reliefs[:, [k]], np.ones(1)) for k, kind in enumerate(kinds)]
    if not any(found):
        # A second of running is dearer than one of holding, and the signals' headway is not offered.
        chosen = [k for k, kind in enumerate(kinds) if kind.sign > 0]
        costs = np.array([1.0, 10.0, 10.0, 1.0])[chosen]
        found = [_confirmed(planner, [kinds[k] for k in chosen], reliefs[:, chosen], costs)]
    return [text for text in found if text]


def _relief(planner: Planner, kind: Remedy) -> Any:
    """Return the room that each rule gains from one unit of a remedy, once that is past all the present limits."""
    far = [kind.eased(planner.service, kind.present + kind.sign * (2 * LONGEST + more)) for more in (0, 1)]
    rooms = [Planner(service, planner.late, planner.departures).room for service in far]
    return np.round(rooms[1] - rooms[0], 6)


def _confirmed(planner: Planner, kinds: list[Remedy], reliefs: Any, costs: Any) -> str | None:
    amounts = planner.least_reliefs(reliefs, costs)
    if amounts is None:
        return None
    needed = [(kind, amount) for kind, amount in zip(kinds, amounts, strict=True) if amount > 1e-3 or len(kinds) == 1]
    for extra in _EXTRAS:
        service, parts = planner.service, []
        for kind, amount in needed:
            value = kind.sign * (ceil(kind.sign * kind.present + amount - 1e-3) + extra)
            service = kind.eased(service, value)
            parts.append(kind.words.format(value))
        if not parts or service.min_headway < 0 or service.hurry.min() >= service.usual_travel:
            return None
        found = Planner(service, planner.late, planner.departures).plan()
        if found is not None and found.check().verdict == "proved":
            return "allow " + ", and ".join(parts)
    return None


def largest_delay(service: Service, delays: Any, *, is_proved: bool) -> float | None:
    """Return the longest delay, in whole seconds, for which a plan is found and proved. Others keep their shares."""
    longest = max(own.delay for own in placed(service, delays))

    def planner(seconds: int) -> Planner | None:
        try:
            return Planner(service, placed(service, delays, seconds / longest))
        except InputError:
            return None

    plans: dict[int, TimetableCertificate | None] = {}

    def has_a_plan(seconds: int) -> bool:
        plans[seconds] = None if (own := planner(seconds)) is None else own.plan()
        return plans[seconds] is not None

    least = floor(longest) if is_proved else 0
    most = _edge(lambda s: (own := planner(s)) is not None and own.may_have_a_plan(), least, None if least else longest)
    found = most if most > least and has_a_plan(most) else _edge(has_a_plan, least, most)
    if found > least and (plan := plans[found]) is not None and plan.check().verdict == "proved":
        return float(found)
    return longest if is_proved else None


def _edge(works: Callable[[int], bool], low: int, fails: float | None) -> int:
    """Return a whole number from `low` on that works, and whose next one does not."""
    high = None if fails is None else ceil(fails)
    while (high is None and low < LONGEST / 2) or (high is not None and high - low > 1):
        trial = 2 * low + 1 if high is None else min((low + high) // 2, 2 * low + 100)
        if works(trial):
            low = trial
        else:
            high = trial
    return low
