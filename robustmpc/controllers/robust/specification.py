"""A problem as the specification of a robust-control problem, on the form that it needs."""

from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from lmi.formulations.data import Limit, Specification
from robustmpc.problem import limits, states
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import MAX_VERTICES
from robustmpc.systems.sampling import TOO_MANY

#: Past these, one step would take several minutes.
_MOST_WORK, MOST_MATRICES = 2e10, 32
_ORDER = ("u_bounds", "u_norm", "rate_bounds", "x_bounds", "y_bounds", "y_norm")


def specify(
    problem: Problem,
    form: Form | None = None,
    *,
    performance_output: Any = None,
    performance_input: Any = None,
    lyapunov: str = "common",
    free_move: bool = False,
) -> Specification:
    """Return the problem about the origin, with γ left unset. The options are those of `RobustMPC`."""
    form = form or Form(problem.system)
    system, m = form.system, form.system.n_u
    _require_practical(form.plant, lyapunov)
    per_vertex = arguments.choice("lyapunov", lyapunov, ("common", "per-vertex")) == "per-vertex"
    if per_vertex and system.channels is not None:
        raise InputError("lyapunov='per-vertex' needs a polytopic system, not a norm-bounded one")
    Q, R = form.weight(problem.Q), problem.R
    if form.incremental:
        Q, R = Q + form.last.T @ R @ form.last, np.zeros((m, m)) if problem.rate_weight is None else problem.rate_weight
    Cz, Dz = _performance(form, performance_output, performance_input)
    return Specification(
        system.vertices,
        system.channels,
        Q,
        R,
        Cz,
        frozen(np.zeros(system.n_x)),
        frozen(np.zeros(m)),
        limits=_limits(problem, form),
        per_vertex=per_vertex and len(system.vertices) > 1,
        Dz=Dz,
        disturbance=problem.disturbance,
        free_move=free_move,
    )


def _limits(problem: Problem, form: Form) -> tuple[Limit, ...]:
    """In an incremental form the plant's input is a part of the next state, and the form's input is its rate."""
    identity = np.eye(problem.system.n_u)
    given = [limits.on_signal(problem.system, "u_bounds", "u", identity, *problem.u_bounds), *problem.limits]
    if problem.rate_bounds is not None:
        given.append(limits.on_signal(problem.system, "rate_bounds", "u", identity, *problem.rate_bounds))
    found = []
    for limit in sorted(given, key=lambda limit: _ORDER.index(limit.name)):
        kept = limit.finite
        if limit.name == "rate_bounds" or (limit.name[0] == "u" and not form.incremental):
            own = Limit(limit.name, "input", limit.u[kept], limit.lower[kept], limit.upper[kept], limit.euclidean)
        else:
            rows = (form.rows(limit.x_next) + limit.u @ form.last)[kept]
            own = Limit(limit.name, "next state", rows, limit.lower[kept], limit.upper[kept], limit.euclidean)
        found += [own] if kept.any() else []
    return tuple(found)


def system_of(spec: Specification) -> System:
    system = System()
    system.vertices, system.channels = spec.vertices, spec.channels
    return system


def problem_of(spec: Specification, form: Form) -> Problem:
    """Return the problem behind a specification, on the plant's own signals."""
    plant, n, m, others = form.plant, form.plant.n_x, spec.n_u, []
    boxes = {name: np.tile([[-np.inf], [np.inf]], m) for name in ("u_bounds", "rate_bounds")}
    for limit in spec.limits:
        # Where the form's input is the rate, the plant's input is limited as a part of the next state.
        remembered = form.incremental and limit.name.startswith("u_")
        C, signal = (
            (limit.C @ form.last.T, "u") if remembered else (limit.C, "u" if limit.signal == "input" else "x_next")
        )
        if signal == "u" and not limit.euclidean and (np.sort(C) == np.eye(m)[-1]).all():
            boxes["rate_bounds" if form.incremental and not remembered else "u_bounds"][:, C.argmax(axis=1)] = (
                limit.lower,
                limit.upper,
            )
            continue
        own = limits.on_signal(plant, limit.name, signal, C if signal == "u" else C[:, :n], limit.lower, limit.upper)
        others.append(own._replace(euclidean=limit.euclidean))
    (lower, upper), (fall, rise), centre = boxes["u_bounds"], boxes["rate_bounds"], spec.x_centre[: form.own]
    return Problem(
        plant,
        spec.Q[:n, :n],
        spec.Q[: form.own, : form.own],
        form.last @ spec.Q @ form.last.T if form.incremental else spec.R,
        (lower, upper),
        tuple(others),
        (fall, rise) if form.incremental else None,
        spec.R if form.incremental else None,
        set_point=centre if centre.any() else None,
        disturbance=spec.disturbance,
        offset_free=form.integrated is not None,
    )


def _require_practical(system: System, lyapunov: Any) -> None:
    """A step's work is about the vertices times the fourth power of the states and inputs."""
    count, order = len(system.vertices), system.n_x + system.n_u
    most, other = min(MAX_VERTICES, max(int(_MOST_WORK / order**4), 4)), ""
    if lyapunov == "per-vertex":
        most, other = min(int(most**0.5), MOST_MATRICES), "use lyapunov='common', or "
    if count > most:
        raise InputError(
            f"the polytope has {count:,} vertices, and for {system.n_x} states and {system.n_u} inputs the limit is "
            f"{most:,}; {other}{TOO_MANY}"
        )


def _performance(form: Form, on_x: Any, on_u: Any) -> tuple[Array, Array | None]:
    Cz = form.rows(states.rows(form.plant, "performance_output", on_x))
    if on_u is None:
        return Cz, None
    if on_x is None:
        raise InputError("performance_input needs performance_output: they are Dz and Cz of z = Cz·x + Dz·u")
    Dz = arguments.matrix("performance_input", on_u, len(Cz), form.plant.n_u)
    return Cz + Dz @ form.last if form.incremental else Cz, Dz


def require_consistent(spec: Specification) -> None:
    disturbed = "w_bounds, w_norm or offset_free"
    if spec.free_move and spec.disturbance is not None:
        raise InputError(
            f"free_move cannot be combined with {disturbed}; TubeMPC uses both sides of a limit under them"
        )
    if spec.per_vertex and (spec.free_move or spec.disturbance is not None):
        raise InputError(
            f"lyapunov='per-vertex' cannot be combined with free_move, {disturbed}; "
            "RobustMPC with lyapunov='common' takes them"
        )
    balls = [limit.name for limit in spec.limits if limit.euclidean and limit.signal == "next state"]
    if spec.free_move and spec.channels is not None and balls:
        raise InputError(
            f"on a norm-bounded system, free_move cannot be combined with {balls[0]}; use componentwise limits"
        )


def require_room(spec: Specification) -> None:
    """Refuse limits that leave no room for an ellipsoid around the set-point."""
    for limit in spec.limits:
        values = limit.C @ (spec.u_centre if limit.signal == "input" else spec.x_centre)
        for k in np.flatnonzero(limit.radii(spec.x_centre, spec.u_centre) <= 0):
            centre = "the set-point" if spec.x_centre.any() else "0"
            centre = f"the steady input {values[k]:g}" if limit.name[0] == "u" and values[k] else centre
            raise InputError(
                f"{limit.name} must have {centre} strictly inside, but one of its entries is "
                f"[{limit.lower[k]:g}, {limit.upper[k]:g}]"
            )


def require_disturbance(spec: Specification) -> None:
    if not any(Bw.any() for *_, Bw in spec.vertices) and not (spec.channels is not None and spec.channels.Cw.any()):
        raise InputError("gamma needs a disturbance: give the system a non-zero Bw (Bw=B for one that adds to u)")
