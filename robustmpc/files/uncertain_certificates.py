"""The content of the certificate file of a tube for an uncertain plant."""

from typing import Any

import numpy as np

from lmi.errors import InputError
from lmi.formulations.data import Bound
from robustmpc.controllers.qp.controller import MAX_HORIZON
from robustmpc.files import systems
from robustmpc.files.fields import Fields, as_object, objects, read_bound
from robustmpc.files.qp_certificates import MAX_STATES, read_limits, read_multipliers
from robustmpc.proofs.sections import MOST_CORNER_CHANNELS, Model, Part
from robustmpc.proofs.uncertain_tube import Course, UncertainTubeCertificate
from robustmpc.systems import arguments

_MOST_GAINS = 8
#: A check forms this many entries at most.
_MOST_ENTRIES = 100_000_000


def content(proof: UncertainTubeCertificate) -> dict[str, Any]:
    model, plan = proof.model, proof.plan
    return {
        "system": systems.content(model.vertices, model.channels) | {"cornered": model.cornered},
        "horizon": model.horizon,
        "weight": model.weight,
        "limits": {"rows": model.rows, "room": model.room, "names": model.names},
        "centre": model.centre,
        "disturbance": model.disturbance if model.disturbance.centre.size else None,
        "parts": [part._asdict() | {"multipliers": part.multipliers._asdict()} for part in proof.parts],
        "plan": None if plan is None else {"state": proof.state, "courses": [course._asdict() for course in plan]},
    }


def read(data: Fields) -> UncertainTubeCertificate:
    model = _model(data)
    listed, (n, m) = objects(data, "parts"), model.shape
    arguments.count("the number of parts", len(listed), 1, _MOST_GAINS)
    parts = tuple(_part(own, model) for own in listed)
    if data["plan"] is None:
        return UncertainTubeCertificate(model, parts)
    plan = as_object(data["plan"], "plan")
    courses = objects(plan, "courses")
    arguments.count("the number of courses, one per part,", len(courses), len(parts), len(parts))
    read_courses = tuple(
        Course(
            arguments.vector("start", course["start"], n),
            arguments.number("share", course["share"], zero=True),
            arguments.matrix("moves", course["moves"], model.horizon, m),
            arguments.vector("last", course["last"], len(part.V)),
        )
        for course, part in zip(courses, parts, strict=True)
    )
    return UncertainTubeCertificate(model, parts, arguments.vector("plan.state", plan["state"], n), read_courses)


def _model(data: Fields) -> Model:
    described = as_object(data["system"], "system")
    system, cornered = systems.read(described, MAX_STATES), arguments.flag("cornered", described["cornered"])
    n, m, none = system.n_x, system.n_u, np.zeros(system.n_w)
    if (channels := system.channels) is not None:
        if max(*channels.p_sizes, *channels.q_sizes) > 1:
            raise InputError("a tube's channels must each have one input and one output")
        if cornered:
            arguments.count("the number of cornered channels", len(channels.p_sizes), 1, MOST_CORNER_CHANNELS)
    return Model(
        system.vertices,
        channels,
        cornered,
        arguments.weight("weight", data["weight"], n + m),
        *read_limits(data, 2 * n + m + system.n_w),
        arguments.vector("centre", data["centre"], n + m),
        Bound(none, none) if data["disturbance"] is None else read_bound(data, "disturbance", system.n_w),
        arguments.count("horizon", data["horizon"], 1, MAX_HORIZON),
    )


def _part(data: Fields, model: Model) -> Part:
    n, m = model.shape
    V, found = arguments.matrix("V", data["V"], None, n), read_multipliers(data, "multipliers", n)
    count = len(V) * len(model.motions()) + 2 * len(model.open_channels[1]) + len(model.limit_of) + 2 * n
    if not found.fits(len(V), count):
        raise InputError(f"multipliers must have {count} rows of faces and of weights, with faces below {len(V)}")
    arguments.count("the size of the multipliers", found.faces.size * max(n, model.horizon), 1, _MOST_ENTRIES)
    return Part(
        arguments.matrix("K", data["K"], m, n),
        V,
        found,
        arguments.vector("shrinking", data["shrinking"], len(V)),
        arguments.square("move_weight", data["move_weight"], m),
        None if data["P"] is None else arguments.square("P", data["P"], n),
        arguments.number("price", data["price"]),
    )
