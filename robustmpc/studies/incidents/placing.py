"""Where the late trains are at the moment of an incident."""

from collections.abc import Mapping
from itertools import permutations
from math import floor
from typing import Any

from lmi.errors import InputError
from robustmpc.metro.stations import station_named
from robustmpc.studies.incidents.report import named
from robustmpc.systems import arguments
from robustmpc.systems.service import LONGEST, Late, Service


def placed(service: Service, delays: Any, multiple: float = 1.0) -> tuple[Late, ...]:
    """Return each late train's latest departure. The first one sets the time, and the others are placed to suit it."""
    if not isinstance(delays, Mapping) or not delays:
        raise InputError("delays must map each late train's number, or a station's name, to seconds")
    by_train, by_station = _read(service, delays, multiple)
    late = [Late(train, service.stations - train, delay) for train, delay in by_train.items()]
    for station, delay in by_station.items():
        middle = service.trains - service.trains // 2
        late.append(Late(middle if service.is_loop else service.stations - station, station, delay))
    late = [own._replace(station=max(own.station, 0)) for own in late]
    now = _left(service, late[0])
    if not service.is_loop:  # each late train must have entered the line
        now = max([now, *(_left(service, own._replace(station=0)) for own in late[: len(by_train)])])
    given_by_train = [k < len(by_train) for k in range(len(late))]
    late = [_latest(service, own, now, by_train=flag) for own, flag in zip(late, given_by_train, strict=True)]
    if len(set(pairs := [own[:2] for own in late])) < len(late):
        trip, station = max(pairs, key=pairs.count)
        raise InputError(f"train {service.train(trip)} is given twice: it is at {service.names[station]}")
    return _apart(service, late, given_by_train)


def description(service: Service, late: Late) -> str:
    return f"train {service.train(late.trip)} has left {named(service.names[late.station])}, {late.delay:.12g} s late"


def _left(service: Service, late: Late) -> float:
    return float(service.timetabled(late.trip, late.station)) + late.delay


def _latest(service: Service, late: Late, now: float, *, by_train: bool) -> Late:
    """Return the latest departure by now with this delay, of the same train or else from the same station."""
    now += 1e-6
    if not by_train:
        return late._replace(trip=late.trip + floor((now - _left(service, late)) / service.headway))
    while _left(service, late) > now and (before := service.before(*late[:2])):
        late = Late(*before, late.delay)
    while (after := service.after(*late[:2])) and _left(service, Late(*after, late.delay)) <= now:
        late = Late(*after, late.delay)
    return late


def _apart(service: Service, late: list[Late], given_by_train: list[bool]) -> tuple[Late, ...]:
    """A departure that would have had to wait for another late one has not happened. Take the one before it."""
    for _ in range(len(late) * (service.stations + service.trains)):
        pairs = permutations(range(len(late)), 2)
        k = next((k for k, other in pairs if service.waits_for(*late[k][:2], late[other])), None)
        if k is None:
            return tuple(late)
        before = service.before(*late[k][:2]) if given_by_train[k] else (late[k].trip - 1, late[k].station)
        if before is None:
            break
        late[k] = Late(*before, late[k].delay)
    raise InputError("delay: these trains cannot all be so late at once, since one would have to pass another")


def _read(service: Service, delays: Mapping[Any, Any], multiple: float) -> tuple[dict[int, float], dict[int, float]]:
    trains, stations = {}, dict[int, float]()
    for where, given in delays.items():
        if (seconds := arguments.number("delay", given)) > LONGEST:
            raise InputError(f"delay must be at most {LONGEST:g} s, found {seconds:g}")
        if multiple != 1:
            seconds = round(seconds * multiple, 6)
        if not isinstance(where, str):
            trains[arguments.count("train", where, 1, service.trains)] = seconds
        elif (station := station_named(service.names, where)) in stations:
            raise InputError(f"the station {service.names[station]!r} is given twice")
        else:
            stations[station] = seconds
    return trains, stations
