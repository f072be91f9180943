"""From users' arguments to the specification of a robust-control problem."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from lmi.formulations.data import Bound, Limit, Specification
from robustmpc.controllers.robust.centre import centred
from robustmpc.systems import arguments
from robustmpc.systems.forms import Form
from robustmpc.systems.models import MAX_VERTICES, System
from robustmpc.systems.sampling import TOO_MANY

Signal = Literal["input", "next state"]
#: Past these, one step would take several minutes.
_MOST_WORK, _MOST_MATRICES = 2e10, 32


def specify(
    form: Form,
    Q: Any,
    R: Any,
    *,
    u_bounds: Any = None,
    u_norm: float | None = None,
    x_bounds: Any = None,
    output: Any = None,
    y_bounds: Any = None,
    y_norm: float | None = None,
    set_point: Any = None,
    performance_output: Any = None,
    performance_input: Any = None,
    lyapunov: str = "common",
    rate_bounds: Any = None,
    rate_weight: Any = None,
    disturbance: Bound | None = None,
    free_move: bool = False,
) -> Specification:
    """Check the arguments, which are those of `RobustMPC`, and return them as arrays on the form. γ is left unset."""
    system, m = form.system, form.system.n_u
    _require_practical(form.plant, lyapunov)
    per_vertex = arguments.choice("lyapunov", lyapunov, ("common", "per-vertex")) == "per-vertex"
    if per_vertex and system.channels is not None:
        raise InputError("lyapunov='per-vertex' needs a polytopic system, not a norm-bounded one")
    if output is None and not (y_bounds is None and y_norm is None):
        raise InputError("y_bounds and y_norm need `output`, the matrix C of y = C·x")
    # In an incremental form the plant's input is a part of the next state.
    signal: Signal
    signal, on_u = ("next state", form.last) if form.incremental else ("input", np.eye(m))
    outputs = output_matrices(form, output)
    limits = [
        _box("u_bounds", signal, on_u, *arguments.bounds("u_bounds", u_bounds, m, around_zero=False)),
        _ball("u_norm", signal, on_u, u_norm),
        _box("rate_bounds", "input", np.eye(m), *arguments.bounds("rate_bounds", rate_bounds, m)),
        _box("x_bounds", "next state", *form.bounds("x_bounds", x_bounds)),
    ]
    sides = arguments.bounds("y_bounds", y_bounds, len(outputs[0]), around_zero=False)
    limits.append(_box("y_bounds", "next state", np.vstack(outputs), *(np.tile(s, len(outputs)) for s in sides)))
    limits += [_ball("y_norm", "next state", C, y_norm) for C in outputs]
    Q, R = form.weight("Q", Q), arguments.weight("R", R, m)
    Cz, Dz = _performance(form, performance_output, performance_input)
    if form.incremental:
        Q, R = (
            Q + form.last.T @ R @ form.last,
            arguments.weight("rate_weight", 0 if rate_weight is None else rate_weight, m),
        )
    spec = Specification(
        system.vertices,
        system.channels,
        Q,
        R,
        Cz,
        frozen(np.zeros(system.n_x)),
        frozen(np.zeros(m)),
        limits=tuple(limit for limit in limits if limit is not None),
        per_vertex=per_vertex and len(system.vertices) > 1,
        Dz=Dz,
        disturbance=disturbance,
        free_move=free_move,
    )
    if set_point is not None or disturbance is not None or form.integrated is not None:
        spec = centred(spec, form, set_point)
    if spec.disturbance is not None and not spec.disturbance.radii.any() and spec.drift is None:
        spec = replace(spec, drift=np.zeros(system.n_x))  # a known disturbance leaves only its rounding to bound
    _require_consistent(spec)
    require_room(spec)
    return spec


def _require_practical(system: System, lyapunov: Any) -> None:
    """A step's work is about the vertices times the fourth power of the states and inputs."""
    count, order = len(system.vertices), system.n_x + system.n_u
    most, other = min(MAX_VERTICES, max(int(_MOST_WORK / order**4), 4)), ""
    if lyapunov == "per-vertex":
        most, other = min(int(most**0.5), _MOST_MATRICES), "use lyapunov='common', or "
    if count > most:
        raise InputError(
            f"the polytope has {count:,} vertices, and for {system.n_x} states and {system.n_u} inputs the limit is "
            f"{most:,}; {other}{TOO_MANY}"
        )


def output_matrices(form: Form, output: Any) -> list[Array]:
    """Return the limited output's matrix, or one per vertex. The limits then hold for each of them at every vertex."""
    if output is None or (stack := arguments.array("output", output)).ndim < 3:
        return [form.rows("output", output)]
    if len(stack) != len(form.plant.vertices):
        raise InputError(f"output must be one matrix or {len(form.plant.vertices)}, one per vertex, found {len(stack)}")
    return [form.rows("output", C) for C in stack]


def _performance(form: Form, on_x: Any, on_u: Any) -> tuple[Array, Array | None]:
    Cz = form.rows("performance_output", on_x)
    if on_u is None:
        return Cz, None
    if on_x is None:
        raise InputError("performance_input needs performance_output: they are Dz and Cz of z = Cz·x + Dz·u")
    Dz = arguments.matrix("performance_input", on_u, len(Cz), form.plant.n_u)
    return Cz + Dz @ form.last * form.incremental, Dz


def _require_consistent(spec: Specification) -> None:
    disturbed = "w_bounds, w_norm or offset_free"
    if spec.free_move and spec.disturbance is not None:
        raise InputError(f"free_move cannot be combined with {disturbed}")
    if spec.per_vertex and (spec.free_move or spec.disturbance is not None):
        raise InputError(f"lyapunov='per-vertex' cannot be combined with free_move, {disturbed}")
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


def _box(name: str, signal: Signal, C: Array, lower: Array, upper: Array) -> Limit | None:
    kept = np.isfinite(lower) | np.isfinite(upper)
    return Limit(name, signal, C[kept], lower[kept], upper[kept]) if kept.any() else None


def _ball(name: str, signal: Signal, C: Array, radius: float | None) -> Limit | None:
    if radius is None:
        return None
    upper = np.full(len(C), arguments.number(name, radius))
    return Limit(name, signal, C, -upper, upper, euclidean=True)
