"""From users' arguments to the specification of a robust-control problem."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from lmi.formulations.data import Limit, Specification
from robustmpc.proofs.certificate import equilibrium_equations, is_equilibrium
from robustmpc.systems import arguments
from robustmpc.systems.models import System, output_matrix


def specify(
    system: System,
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
    lyapunov: str = "common",
) -> Specification:
    """Check the arguments, which are those of `RobustMPC`, and return them as arrays. γ is left unset."""
    n, m = system.n_x, system.n_u
    per_vertex = arguments.choice("lyapunov", lyapunov, ("common", "per-vertex")) == "per-vertex"
    if per_vertex and system.channels is not None:
        raise InputError("lyapunov='per-vertex' needs a polytopic system, not a norm-bounded one")
    if output is None and not (y_bounds is None and y_norm is None):
        raise InputError("y_bounds and y_norm need `output`, the matrix C of y = C·x")
    C = output_matrix(system, output, "output")
    limits = (
        _box("u_bounds", "input", np.eye(m), u_bounds),
        _ball("u_norm", "input", np.eye(m), u_norm),
        _box("x_bounds", "next state", np.eye(n), x_bounds),
        _box("y_bounds", "next state", C, y_bounds),
        _ball("y_norm", "next state", C, y_norm),
    )
    spec = Specification(
        system.vertices,
        system.channels,
        arguments.weight("Q", Q, n),
        arguments.weight("R", R, m),
        output_matrix(system, performance_output),
        frozen(np.zeros(n)),
        frozen(np.zeros(m)),
        limits=tuple(limit for limit in limits if limit is not None),
        per_vertex=per_vertex and len(system.vertices) > 1,
    )
    if set_point is not None:
        spec = _centred(spec, arguments.vector("set_point", set_point, n))
    require_room(spec)
    return spec


def require_room(spec: Specification) -> None:
    """Refuse limits that leave no room for an ellipsoid around the set-point."""
    centre = "the set-point" if spec.x_centre.any() else "0"
    for limit in spec.limits:
        for k in np.flatnonzero(limit.radii(spec.x_centre, spec.u_centre) <= 0):
            raise InputError(
                f"{limit.name} must have {centre} strictly inside, but one of its entries is "
                f"[{limit.lower[k]:g}, {limit.upper[k]:g}]"
            )


def require_disturbance(spec: Specification) -> None:
    if not any(Bw.any() for *_, Bw in spec.vertices) and not (spec.channels is not None and spec.channels.Cw.any()):
        raise InputError("gamma needs a disturbance: give the system a non-zero Bw (Bw=B for one that adds to u)")


def _box(name: str, signal: Literal["input", "next state"], C: Array, pair: Any) -> Limit | None:
    lower, upper = arguments.bounds(name, pair, len(C), around_zero=False)
    kept = np.isfinite(lower) | np.isfinite(upper)
    return Limit(name, signal, C[kept], lower[kept], upper[kept]) if kept.any() else None


def _ball(name: str, signal: Literal["input", "next state"], C: Array, radius: float | None) -> Limit | None:
    if radius is None:
        return None
    upper = np.full(len(C), arguments.number(name, radius))
    return Limit(name, signal, C, -upper, upper, euclidean=True)


def _centred(spec: Specification, x: Array) -> Specification:
    F, G = equilibrium_equations(spec)
    for u in (spec.u_centre, np.linalg.lstsq(G, -F @ x, rcond=None)[0]):
        tidy = np.where(np.abs(u) > 1e-14 * np.abs(u).max(), u, 0.0)
        if is_equilibrium(centred := replace(spec, x_centre=x, u_centre=frozen(tidy))):
            return centred
    raise InputError("set_point is not an equilibrium: no constant input holds it for every value of the uncertainty")
