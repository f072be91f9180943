"""Certificates and ellipsoid tables as self-contained JSON files. Floats are written so that they read back exactly."""

import json
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Design, DualPoint, Limit, Specification, Vertex
from robustmpc.controllers.protocol import Controller, has
from robustmpc.controllers.qp.plan import Plan
from robustmpc.controllers.robust.specification import require_room
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.table import MAX_ENTRIES, EllipsoidTable
from robustmpc.files import (
    loop_certificates,
    output,
    qp_certificates,
    systems,
    table_memory,
    text,
    timetable_certificates,
    tube_certificates,
    uncertain_certificates,
)
from robustmpc.files.fields import Fields, as_object, objects, read_bound, sides
from robustmpc.proofs import laws
from robustmpc.proofs.bounds import fits
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.loops.certificate import LoopCertificate
from robustmpc.proofs.qp_certificate import QPCertificate
from robustmpc.proofs.report import Report
from robustmpc.proofs.timetables.certificate import TimetableCertificate
from robustmpc.proofs.tube_certificate import TubeCertificate
from robustmpc.proofs.uncertain_tube import UncertainTubeCertificate
from robustmpc.systems import arguments

FORMAT = 1
MAX_BYTES = 100_000_000
MAX_STATES = 400
AnyCertificate = (
    Certificate | QPCertificate | TubeCertificate | UncertainTubeCertificate | LoopCertificate | TimetableCertificate
)
_READERS = {
    "loop": loop_certificates.read,
    "qp": qp_certificates.read,
    "timetable": timetable_certificates.read,
    "tube": tube_certificates.read,
    "uncertain-tube": uncertain_certificates.read,
}


def save(
    item: AnyCertificate | Step | Plan | Report | Controller,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write a controller's certificate or an ellipsoid table.

    Parameters
    ----------
    item : Step, Plan, Report, LoopAnalysis, certificate, EllipsoidTable or another controller
        Of a step, a plan or a report, its `certificate` is written. Of a controller, it is that of `verify_stability`.
    path : str or path
    overwrite : bool
        Replace an existing file.
    """
    if has(item, "verify") and not isinstance(item, EllipsoidTable):
        item = cast(Controller, item).verify()
    item = item.certificate if isinstance(item, Step | Plan) else item
    if isinstance(item, Report):
        if item.certificate is None:
            raise InputError(f"this report is {item.verdict!r} and has no certificate to save")
        item = item.certificate
    if isinstance(item, Certificate):
        bound = {} if item.lower_bound is None else {"lower_bound": item.lower_bound, "dual": item.dual}
        content = {"kind": "certificate", **_entry(item), **_problem(item.specification), **bound}
    elif isinstance(item, QPCertificate):
        content = {"kind": "qp", **qp_certificates.content(item)}
    elif isinstance(item, TubeCertificate):
        content = {"kind": "tube", **tube_certificates.content(item)}
    elif isinstance(item, UncertainTubeCertificate):
        content = {"kind": "uncertain-tube", **uncertain_certificates.content(item)}
    elif isinstance(item, LoopCertificate):
        content = {"kind": "loop", **loop_certificates.content(item)}
    elif isinstance(item, TimetableCertificate):
        content = {"kind": "timetable", **timetable_certificates.content(item)}
    elif isinstance(item, EllipsoidTable):
        entries = [_entry(certificate) for certificate in item.certificates]
        content = {"kind": "table", "entries": entries, **_problem(item.certificates[0].specification)}
        content |= table_memory.content(item.form)
    else:
        raise InputError(
            f"item must be a step, a plan, a report, a certificate or a controller, found {type(item).__name__}"
        )
    written = output.json_text({"format": FORMAT, **content})
    if len(written) > MAX_BYTES:
        raise InputError(
            f"{path} would take {len(written) / 1e6:.0f} MB, above the limit of {MAX_BYTES / 1e6:g} MB that can be read"
        )
    output.write(Path(path), written, overwrite)


def load_certificate(path: str | os.PathLike[str]) -> AnyCertificate:
    """Read a certificate. Its claims are not checked until `Certificate.check` is called.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Certificate
        Or its counterpart for a QP-MPC, a tube, a loop or a revised timetable, which has the same `check`.
    """
    if isinstance(item := load(Path(path)), EllipsoidTable):
        raise InputError(f"{path} is a table, not a certificate")
    return item


def load_table(path: str | os.PathLike[str]) -> EllipsoidTable:
    """Read an ellipsoid table, and refuse it unless it passes its check.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    EllipsoidTable
    """
    if not isinstance(item := load(Path(path)), EllipsoidTable):
        raise InputError(f"{path} is a certificate, not a table")
    for condition in item.check().conditions:
        if not condition.holds:
            raise InputError(f"{path} fails its check: {condition}")
    return item


def load(path: Path) -> AnyCertificate | EllipsoidTable:
    """Read any kind of file, unchecked."""
    content = text.decode(text.read_bytes(path, MAX_BYTES), path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is read as .all lower limits")  # a file names each side
        return _read(path, content)


def _read(path: Path, content: str) -> AnyCertificate | EllipsoidTable:
    try:
        data = json.loads(content, object_hook=Fields)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not complete, valid JSON: {error}") from None
    try:
        data = as_object(data, "the file")
        if type(data["format"]) is not int or data["format"] != FORMAT:
            raise InputError(f"format must be {FORMAT}, found {data['format']!r}; a higher one needs a newer robustmpc")
        if (kind := arguments.choice("kind", data["kind"], ("certificate", "table", *_READERS))) in _READERS:
            return cast(AnyCertificate, _READERS[kind](data))
        spec = _read_problem(data)
        if kind == "certificate":
            return _with_bound(data, _read_entry(data, spec))
        entries = objects(data, "entries")
        arguments.count("the number of entries", len(entries), 1, MAX_ENTRIES)
        return EllipsoidTable([_read_entry(entry, spec) for entry in entries], table_memory.read(data, spec))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _entry(certificate: Certificate) -> dict[str, Any]:
    design, x = certificate.design, certificate.state - certificate.specification.x_centre
    P = max(design.lyapunov, key=lambda P: x @ P @ x)
    return {
        "cost_bound": design.level,
        "gamma": design.gamma,
        "state": certificate.state,
        "u": certificate.u,
        "K": design.K,
        "P": P,
        "P_per_vertex": [None if own is P else own for own in design.lyapunov] if len(design.lyapunov) > 1 else None,
        "multipliers": design.multipliers,
        "limit_multipliers": design.limit_multipliers,
    } | _present(
        shares=design.shares,
        extra_multipliers=design.extra_multipliers,
        auxiliary=design.auxiliary,
        plant=certificate.plant and certificate.plant._asdict(),
    )


def _present(**optional: Any) -> dict[str, Any]:
    return {key: value for key, value in optional.items() if value is not None}


def _problem(spec: Specification) -> dict[str, Any]:
    return {
        "system": systems.content(spec.vertices, spec.channels),
        "weights": {"Q": spec.Q, "R": spec.R, "performance_output": spec.Cz} | _present(performance_input=spec.Dz),
        "limits": spec.limits,
        "set_point": {"x": spec.x_centre, "u": spec.u_centre},
    } | _present(disturbance=spec.disturbance, drift=spec.drift, free_move=spec.free_move or None)


def _read_problem(data: Fields) -> Specification:
    described, weights, centre = (as_object(data[key], key) for key in ("system", "weights", "set_point"))
    system = systems.read(described, MAX_STATES)
    n, m = system.n_x, system.n_u
    spec = Specification(
        system.vertices,
        system.channels,
        arguments.square("Q", weights["Q"], n),
        arguments.square("R", weights["R"], m),
        arguments.matrix("performance_output", weights["performance_output"], None, n),
        arguments.vector("set_point.x", centre["x"], n),
        arguments.vector("set_point.u", centre["u"], m),
        limits=tuple(_read_limit(limit, n, m) for limit in objects(data, "limits")),
    )
    spec = replace(spec, free_move=arguments.flag("free_move", data.get("free_move", False)))
    if (Dz := weights.get("performance_input")) is not None:
        spec = replace(spec, Dz=arguments.matrix("performance_input", Dz, len(spec.Cz), m))
    if "disturbance" in data or "drift" in data:
        drift = arguments.vector("drift", data["drift"], n) if "drift" in data else None
        spec = replace(spec, disturbance=read_bound(data, "disturbance", system.n_w), drift=drift)
        if spec.free_move or (drift is None and not (spec.disturbance and spec.disturbance.radii.any())):
            raise InputError("disturbance needs a radius above 0, and no free_move")
    require_room(spec)
    return spec


def _read_limit(data: Fields, n: int, m: int) -> Limit:
    names = ("u_bounds", "u_norm", "rate_bounds", "x_bounds", "y_bounds", "y_norm")
    name, on_input = arguments.choice("limit", data["name"], names), data["signal"] == "input"
    signals = {"u": ("input", "next state"), "r": ("input",)}.get(name[0], ("next state",))
    if data["signal"] not in signals or data["euclidean"] is not (euclidean := name.endswith("norm")):
        raise InputError(f"signal and euclidean do not match the limit {name}")
    C = arguments.matrix(f"C of {name}", data["C"], None, m if on_input else n)
    lower, upper = arguments.bounds(name, sides(data), len(C), around_zero=False)
    if np.isinf(upper if euclidean else np.minimum(-lower, upper)).any():
        raise InputError(f"{name} has a row with no finite limit")
    return Limit(name, data["signal"], C, lower, upper, euclidean)


def _read_entry(data: Fields, spec: Specification) -> Certificate:
    n, m, count = spec.n_x, spec.n_u, 0 if spec.channels is None else len(spec.channels.p_sizes)
    per_vertex = data["P_per_vertex"] or [None]
    if not isinstance(per_vertex, list) or len(per_vertex) not in (1, len(spec.vertices)) or None not in per_vertex:
        raise InputError("P_per_vertex must be null, or hold one matrix per vertex with null in the place of P")
    rows = sum(1 if limit.euclidean else len(limit.C) for limit in spec.limits if limit.signal == "next state")
    level = data["cost_bound"]
    if type(level) not in (int, float) or not abs(level) < 1e300:
        raise InputError(f"cost_bound must be a finite number, found {arguments.brief(level)}")
    spare: Array = np.zeros((0, count))
    if rows and count and level:
        spare = arguments.matrix("limit_multipliers", data["limit_multipliers"], rows, count)
    design = Design(
        _read_gains(data, spec),
        tuple(arguments.square("P", data["P"] if own is None else own, n) for own in per_vertex),
        float(level),
        None if data["gamma"] is None else arguments.number("gamma", data["gamma"]),
        arguments.vector("multipliers", data["multipliers"], count),
        spare,
        auxiliary=arguments.matrix("auxiliary", data["auxiliary"], m, n) if "auxiliary" in data else None,
    )
    plant = _read_plant(data, spec)
    if cause := laws.misfit(spec, design, knows_the_plant=plant is not None):
        raise InputError(cause)
    if spec.disturbance is not None or spec.free_move:
        if len(per_vertex) > 1 and spec.disturbance is not None:
            raise InputError("P_per_vertex must be null with a disturbance")
        has_extra = count and plant is None
        extra = arguments.vector("extra_multipliers", data["extra_multipliers"], count) if has_extra else None
        shares = None if spec.free_move else arguments.vector("shares", data["shares"], len(spec.groups()))
        design = replace(design, shares=shares, extra_multipliers=extra)
    spec = replace(spec, gamma=design.gamma, per_vertex=len(per_vertex) > 1)
    state, u = arguments.vector("state", data["state"], n), arguments.vector("u", data["u"], m)
    return Certificate(spec, state, u, design, plant=plant)


def _read_gains(data: Fields, spec: Specification) -> Array:
    gains = arguments.array("K", data["K"])
    if gains.shape == (len(spec.vertices), spec.n_u, spec.n_x):
        return gains
    return arguments.matrix("K", gains, spec.n_u, spec.n_x)


def _read_plant(data: Fields, spec: Specification) -> Vertex | None:
    """Return the present plant of a scheduled step."""
    if "plant" not in data:
        return None
    given, parts = as_object(data["plant"], "plant"), []
    for name, like in spec.vertices[0]._asdict().items():
        parts.append(arguments.matrix(f"plant.{name}", given[name], *like.shape) if like.size else like)
    return Vertex(*parts)


def _with_bound(data: Fields, certificate: Certificate) -> Certificate:
    """A certificate need not carry a lower bound, but one that does needs both of its keys."""
    if "lower_bound" not in data and "dual" not in data:
        return certificate
    bound, dual = data["lower_bound"], None
    if type(bound) not in (int, float) or not 0 <= bound < 1e300:
        raise InputError(f"lower_bound must be a finite number of at least 0, found {arguments.brief(bound)}")
    if data["dual"] is not None:
        parts = as_object(data["dual"], "dual")
        if not isinstance(parts["limits"], list):
            raise InputError("dual.limits must be a list")
        dual = DualPoint(
            _factors("dual.decrease", parts["decrease"]),
            _factors("dual.state", parts["state"]),
            tuple(_factors("dual.limits", factor) for factor in parts["limits"]),
            None if parts["coupling"] is None else _factors("dual.coupling", parts["coupling"]),
        )
        if not fits(certificate.specification, dual):
            raise InputError("dual does not have the shapes that this problem needs")
    return replace(certificate, lower_bound=float(bound), dual=dual)


def _factors(name: str, value: Any) -> Array:
    return arguments.array(name, value, largest=1e300)
