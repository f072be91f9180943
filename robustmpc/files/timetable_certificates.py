"""The file of a revised timetable: the line, the incident, and the departures that move."""

from dataclasses import fields
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.files.fields import Fields, as_object, objects
from robustmpc.metro.stations import MAX_STATIONS
from robustmpc.proofs.timetables.certificate import Revision, TimetableCertificate
from robustmpc.systems import arguments
from robustmpc.systems.service import LONGEST, Late, Loads, Service

_LONGEST_HORIZON, _FURTHEST_TRIP = 1000, 1_000_000


def content(certificate: TimetableCertificate) -> dict[str, Any]:
    service = certificate.service
    line = {field.name: getattr(service, field.name) for field in fields(service)}
    return {
        "line": line | {"loads": None if service.loads is None else service.loads._asdict()},
        "late": [own._asdict() for own in certificate.late],
        "horizon": certificate.horizon,
        "revisions": [own._asdict() for own in certificate.revisions],
    }


def _amounts(data: Fields, key: str, *shape: int, least: float = 0.0) -> Array:
    read: Any = arguments.vector if len(shape) == 1 else arguments.matrix
    return arguments.within(key, read(key, data[key], *shape), least, LONGEST)


def _ranges(data: Fields, key: str, count: int, least: float) -> Array:
    values = _amounts(data, key, count, 2, least=least)
    if (values[:, 0] > values[:, 1]).any():
        raise InputError(f"each row of {key} must be [low, high]")
    return values


def _loads(data: Fields, rates: Array, *, is_loop: bool) -> Loads | None:
    if data["loads"] is None:
        return None
    own = as_object(data["loads"], "loads")
    if is_loop or np.ptp(rates, axis=1).any():
        raise InputError("loads need an open line with one arrival rate at each station")
    shares = arguments.within("alighting_share", _amounts(own, "alighting_share", len(rates)), 0, 1)
    return Loads(shares, arguments.number("margin", own["margin"], zero=True), _amounts(own, "most_kept", len(rates)))


def _service(data: Fields) -> Service:
    count = len(data["names"]) if isinstance(data["names"], list) else 0
    stations = arguments.count("the number of names", count, 1, MAX_STATIONS)
    if not all(isinstance(name, str) for name in data["names"]):
        raise InputError("names must be a list of texts")
    trains, is_loop = arguments.count("trains", data["trains"]), arguments.flag("is_loop", data["is_loop"])
    headway, offsets = arguments.number("headway", data["headway"]), _amounts(data, "offsets", stations)
    if (np.diff(offsets) <= 0).any() or (is_loop and offsets[-1] - offsets[0] >= trains * headway):
        raise InputError("offsets must rise and, on a loop, stay within one lap")
    rates = _ranges(data, "rates", stations, 0)
    return Service(
        tuple(data["names"]),
        trains,
        is_loop,
        headway,
        arguments.number("min_headway", data["min_headway"], zero=True),
        offsets,
        rates,
        arguments.number("boarding_time", data["boarding_time"], zero=True),
        _amounts(data, "layover", stations),
        _amounts(data, "hurry", trains, stations),
        _amounts(data, "hold", trains, stations),
        _ranges(data, "loss", trains, -LONGEST),
        None if data["change"] is None else _ranges(data, "change", trains, -LONGEST),
        _loads(data, rates, is_loop=is_loop),
    )


def _departure(data: Fields, service: Service, *amounts: str) -> Any:
    trip = arguments.count("trip", data["trip"], -_FURTHEST_TRIP, _FURTHEST_TRIP)
    station = arguments.count("station", data["station"], 0, service.stations - 1)
    return trip, station, *(arguments.number(key, data[key], zero=True) for key in amounts)


def read(data: Fields) -> TimetableCertificate:
    service = _service(as_object(data["line"], "line"))
    late = tuple(Late(*_departure(own, service, "delay")) for own in objects(data, "late"))
    arguments.count("the number of late trains", len(late), 1, MAX_STATIONS)
    revisions = tuple(Revision(*_departure(own, service, "delay", "kept")) for own in objects(data, "revisions"))
    horizon = arguments.count("horizon", data["horizon"], 1, _LONGEST_HORIZON)
    return TimetableCertificate(service, late, horizon, revisions)
