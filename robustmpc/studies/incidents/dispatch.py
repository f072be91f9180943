"""From late trains to a revised timetable with its proof, or else to what would give one."""

from collections import Counter
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from robustmpc.proofs.timetables.certificate import TimetableCertificate
from robustmpc.proofs.timetables.forms import decimals
from robustmpc.studies import plots
from robustmpc.studies.clock import policies, simulator
from robustmpc.studies.clock.day import time_distance
from robustmpc.studies.incidents import remedies
from robustmpc.studies.incidents.placing import description, placed
from robustmpc.studies.incidents.planner import HORIZON, Planner
from robustmpc.studies.incidents.report import Incident, Order
from robustmpc.systems.service import Late, Service

#: A plot shows so many stations more than the recovery takes, or than this if there is no plan.
_STATIONS_AFTER, _STATIONS_WITH_NO_PLAN = 5, 15


def answer(service: Service, delays: Any, *, has_headway: bool = True) -> Incident:
    """`has_headway` is False where the service's headway is only assumed."""
    late = placed(service, delays)
    planner = Planner(service, late)
    proof = planner.proved()
    found = Incident(
        "undecided",
        tuple(description(service, own) for own in late),
        min_headway=service.min_headway if has_headway else None,
        largest_delay=remedies.largest_delay(service, delays, is_proved=proof is not None),
        _draw=partial(_plot, service, late, proof),
    )
    if proof is None:
        verdict = "violated" if planner.is_refuted() else "undecided"
        return replace(found, verdict=verdict, remedies=tuple(remedies.remedies(planner)))
    orders, timetable = orders_of(proof)
    stations = _recovery_steps(proof)
    return replace(
        found,
        verdict="proved",
        orders=orders,
        timetable=timetable,
        recovery_steps=stations,
        typical_recovery_steps=stations,
        recovery_minutes=ceil(proof.recovery_seconds() / 6) / 10,
        band=0.0,
        least_headway=proof.least_headway() if has_headway else None,
        horizon=HORIZON,
        certificate=proof,
        _premise=_premise(service),
        _standing=_standing_order(service),
    )


def orders_of(proof: TimetableCertificate) -> tuple[tuple[Order, ...], tuple[Order, ...]]:
    """Return each train's next order, the largest first, and the order of every departure up to the recovery."""
    service, rules, unknowns = proof.service, proof.rules, proof.unknowns
    departures = rules.departures
    events, times = departures.future, rules.times().at(unknowns)
    gains = np.max([gain.at(unknowns) for gain in rules.gains()], axis=0)
    holds = np.max([hold.at(unknowns) for hold in rules.holds()], axis=0)
    is_first = departures.is_past[departures.previous[events]]
    # The timetable goes on until no departure feels the incident: by its own delay, or by that of one before it.
    is_late = (unknowns[: departures.size] != 0) | (unknowns[departures.size : 2 * departures.size] != 0)
    is_late |= unknowns[2 * departures.size :] != 0
    is_touched = is_late[events] | is_late[departures.previous[events]] | is_late[departures.ahead[events]]
    end = max(times[is_touched], default=0)
    is_next = is_first & ((departures.station[events] > 0) | service.is_loop | (times.astype(float) <= service.headway))

    next_orders, timetable = [], []
    for k in sorted(np.flatnonzero((times <= end) | is_next), key=lambda k: times[k]):
        station, train = int(departures.station[events[k]]), int(service.train(departures.trip[events[k]]))
        order = partial(Order, train, service.names[station], time=float(times[k]), delay=float(unknowns[events[k]]))
        is_held = holds[k] > 0 and unknowns[events[k]] > unknowns[departures.previous[events[k]]]
        if gains[k] > (decimals(max(service.loss[train - 1, 1], 0)) if is_held else 0):
            most = service.hurry[train - 1, station] + service.layover[station]
            own = [order("hurry", min(float(gains[k].ceil()), float(most)))]
        else:
            own = [order("hold", min(float(holds[k].ceil()), float(service.hold[train - 1, station])))]
        if kept := float(unknowns[departures.size + events[k]]):
            own.append(order("limit boarding", passengers=kept))
        timetable += own
        if is_next[k]:
            next_orders += [order for order in own if order.seconds or order.passengers or order.delay]
    return tuple(sorted(next_orders, key=lambda order: -order.seconds)), tuple(timetable)


def _recovery_steps(proof: TimetableCertificate) -> int:
    """Return the most departures that any train makes from now until it is on time for good, that one included."""
    departures, service = proof.rules.departures, proof.service
    counts, most = Counter[int](), 0
    for event in departures.future.tolist():
        trip = int(departures.trip[event])
        train = service.train(trip) if service.is_loop else trip
        counts[train] += 1
        if proof.unknowns[event] > 0:
            most = max(most, counts[train])
    return most + 1


def _premise(service: Service) -> str:
    demand = "any demand in its range" if np.ptp(service.rates, axis=1).any() else "the present demand"
    if not service.loss.any():
        return f"for {demand} and no further loss of time"
    if np.ptp(service.loss, axis=0).any():
        return f"for {demand} and any loss within each train's own bounds"
    least, most = service.loss[0]
    return f"for {demand} and any loss of {least:.12g} to {most:.12g} s a station"


def _standing_order(service: Service) -> str:
    """Return what a train does, unless it is told to hurry by another amount."""
    most = service.loss[:, 1]
    if not (most > 0).any():
        return "no train leaves before its time"
    loss = "its everyday loss" if np.ptp(most) else f"its everyday loss of up to {most[0]:.12g} s"
    return f"each train makes up {loss} on each run, and none leaves before its time"


def _plot(service: Service, late: tuple[Late, ...], proof: TimetableCertificate | None, ax: Any) -> plots.Figure:
    seconds = _STATIONS_WITH_NO_PLAN * service.usual_travel if proof is None else proof.recovery_seconds()
    seconds += max(own.delay for own in late) + _STATIONS_AFTER * service.usual_travel
    weather = simulator.drawn(service, np.random.default_rng(0), seconds, late)
    runs = {} if proof is None else {"With the revised timetable": policies.Revised(service, orders_of(proof)[1], late)}
    days = {title: simulator.run(service, weather, policy) for title, policy in runs.items()}
    return time_distance(days | {"Without control": simulator.run(service, weather, policies.no_control)}, ax)
