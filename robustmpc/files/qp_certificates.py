"""The content of a QP-MPC's certificate file."""

from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.qp.controller import MAX_HORIZON
from robustmpc.files.fields import Fields, as_object, objects, sides
from robustmpc.proofs.qp_certificate import QPCertificate
from robustmpc.proofs.stage import Stage, TerminalSet
from robustmpc.proofs.terminal import SetEvidence
from robustmpc.systems import arguments
from robustmpc.systems.models import TimeVaryingSystem
from robustmpc.systems.sets import Ellipsoid, Multipliers, Polytope

MAX_STATES = 1000


def content(proof: QPCertificate) -> dict[str, Any]:
    stage, region, found = proof.stage, proof.terminal_set, proof.multipliers
    stages = [{"A": A, "B": B, "Bw": Bw if Bw.size else None} for A, B, Bw in proof.vertices]
    weights = {"now": stage.now, "ahead": stage.ahead, "R": stage.R, "difference": stage.difference}
    return {
        "system": {"stages": stages, "preview": proof.preview},
        "horizon": proof.horizon,
        "weights": weights | {"first_difference": proof.first_difference},
        "u_bounds": {"lower": stage.u_lower, "upper": stage.u_upper},
        "limits": {"rows": stage.rows, "room": stage.room, "names": stage.names},
        "terminal_cost": proof.terminal_cost,
        "terminal_set": vars(region) if isinstance(region, Polytope | Ellipsoid) else region,
        "terminal_gain": proof.gain,
        "multipliers": None if found is None else {name: part._asdict() for name, part in found._asdict().items()},
        "state": proof.state,
        "inputs": proof.inputs,
        "time": proof.time,
    }


def read(data: Fields) -> QPCertificate:
    described, weights = as_object(data["system"], "system"), as_object(data["weights"], "weights")
    system = TimeVaryingSystem([(v["A"], v["B"], v["Bw"]) for v in objects(described, "stages")])
    n, m = (
        arguments.count(f"the number of {name}", size, 1, MAX_STATES)
        for name, size in (("states", system.n_x), ("inputs", system.n_u))
    )
    horizon = arguments.count("horizon", data["horizon"], 1, MAX_HORIZON)

    def optional(key: str, rows: int, columns: int) -> Any:
        return None if data[key] is None else arguments.matrix(key, data[key], rows, columns)

    if (data["state"] is None) != (data["inputs"] is None):
        raise InputError("state and inputs must be given together")
    return QPCertificate(
        system.vertices,
        _flag(described, "preview"),
        _stage(data, weights, n, m, system.n_w),
        horizon,
        _flag(weights, "first_difference"),
        None if data["terminal_cost"] is None else arguments.weight("terminal_cost", data["terminal_cost"], n),
        _terminal_set(data["terminal_set"], n),
        optional("terminal_gain", m, n),
        None if data["multipliers"] is None else _evidence(as_object(data["multipliers"], "multipliers"), n),
        None if data["state"] is None else arguments.vector("state", data["state"], n),
        optional("inputs", horizon, m),
        arguments.count("time", data["time"], 0),
    )


def _flag(data: Fields, key: str) -> bool:
    if not isinstance(data[key], bool):
        raise InputError(f"{key} must be true or false")
    return bool(data[key])


def read_limits(data: Fields, width: int) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the rows, the room and the names."""
    limits = as_object(data["limits"], "limits")
    names, rows = limits["names"], limits["rows"]
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError("limits.names must be a list of texts")
    return (
        arguments.matrix("limits.rows", rows, len(names), width) if names or rows != [] else np.zeros((0, width)),
        arguments.vector("limits.room", limits["room"], len(names)),
        tuple(" ".join(name.split()).translate(dict.fromkeys(range(32))) for name in names),
    )


def _stage(data: Fields, weights: Fields, n: int, m: int, n_w: int) -> Stage:
    now, ahead, difference = (
        arguments.weight(f"weights.{key}", weights[key], n) for key in ("now", "ahead", "difference")
    )
    lower, upper = arguments.bounds("u_bounds", sides(as_object(data["u_bounds"], "u_bounds")), m, around_zero=False)
    return Stage(
        now,
        ahead,
        arguments.weight("weights.R", weights["R"], m, definite=True),
        difference,
        lower,
        upper,
        *read_limits(data, 2 * n + m + n_w),
    )


def _terminal_set(value: Any, n: int) -> TerminalSet:
    if value is None or value == "origin":
        return value
    keys = as_object(value, "terminal_set")
    region = Polytope(keys["A"], keys["b"]) if "A" in keys else Ellipsoid(keys["P"], keys["level"])
    if region.n_x != n:
        raise InputError(f"terminal_set must be a set in {n} states, found {region.n_x}")
    return region


def _evidence(data: Fields, n: int) -> SetEvidence:
    return SetEvidence(*(read_multipliers(data, key, n) for key in SetEvidence._fields))


def read_multipliers(data: Fields, key: str, n: int) -> Multipliers:
    own = as_object(data[key], key)
    faces, weights = (arguments.array(f"{key}.{part}", own[part]) for part in ("faces", "weights"))
    witness = None if own["witness"] is None else arguments.vector(f"{key}.witness", own["witness"], n)
    return Multipliers(faces.clip(-1, 1e9).astype(int), weights, witness)
