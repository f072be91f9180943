"""The point that a robust MPC regulates to: the input that holds it, and the integrators that find that input."""

from dataclasses import replace
from typing import Any

import numpy as np

from lmi.arrays import Array, block_sums, frozen, root
from lmi.errors import InputError
from lmi.formulations.data import Bound, Specification
from lmi.formulations.scaling import Coordinates
from lmi.riccati import state_weights
from robustmpc.proofs.problem import equilibrium_equations, is_equilibrium
from robustmpc.systems import arguments
from robustmpc.systems.forms import Form
from robustmpc.systems.models import System

#: An integrator's time constant is this many times that of the loop without it.
_INTEGRAL_TIME = 2.0


def integrated_rows(plant: System, offset_free: Any, Q: Any, output: Any, set_point: Any) -> Array | None:
    """Return the rows of the state whose errors vanish. An input can hold at most one each."""
    form, m = Form(plant), plant.n_u
    if not isinstance(offset_free, bool | np.bool_):
        rows = form.rows("offset_free", offset_free)[:, : form.own]
        arguments.count("the number of rows of offset_free, at most one per input,", len(rows), 1, m)
        return rows
    if not offset_free:
        return None
    identity, weighed = np.eye(form.own), root(form.weight("Q", Q)[: form.own, : form.own])
    candidates = [identity, weighed / np.abs(weighed).max(axis=1, keepdims=True, initial=0)]
    if output is not None and arguments.array("output", output).ndim < 3:
        candidates.append(form.rows("output", output)[:, : form.own])
    if set_point is not None:
        candidates.append(identity[form.own_state("set_point", set_point) != 0])
    for rows in candidates:
        if 0 < len(rows) <= m:
            return rows
    raise InputError(
        f"offset_free can hold {m} output{'s' * (m > 1)}, one per input, and neither Q, output nor set_point says "
        "which; give their matrix C as offset_free=C"
    )


def centred(spec: Specification, form: Form, set_point: Any) -> Specification:
    """Return the problem about its set-point. Where no one input holds that, what is left becomes a disturbance."""
    plant = form.plant._prompt or form.plant
    x = np.zeros(form.own) if set_point is None else form.own_state("set_point", set_point)
    own = replace(spec, vertices=plant.vertices, channels=plant.channels, x_centre=x)
    if form.integrated is None:
        held = _holding(own)
        if held is None and (held := _holding(replace(own, disturbance=None))) is None:
            raise InputError(
                "set_point is not an equilibrium: no constant input holds it for every value of the uncertainty; "
                "with offset_free=True, an integrator finds the input"
            )
    else:
        held = None
    exact = held is not None and is_equilibrium(replace(own, u_centre=held))
    u = held if exact else _nearest_input(own)
    assert u is not None
    spec = replace(spec, x_centre=form.at_rest(x, u), u_centre=frozen(u * (not form.incremental)))
    if exact:
        return spec
    drift = np.zeros(spec.n_x)
    if form.integrated is not None:
        drift[form.inputs_end :] = -form.integrated @ x
        spec = _with_integral_weight(spec, form)
    none = np.zeros(plant.n_w)
    return replace(spec, drift=drift, disturbance=spec.disturbance or Bound(none, none))


def _holding(spec: Specification) -> Array | None:
    """Return the one input that holds the centre, if there is one."""
    for u in (spec.u_centre, _nearest_input(spec)):
        tidy = frozen(np.where(np.abs(u) > 1e-14 * np.abs(u).max(), u, 0.0))
        if is_equilibrium(replace(spec, u_centre=tidy)):
            return tidy
    return None


def _nearest_input(spec: Specification) -> Array:
    """Least squares, with each state in its natural unit. The channels' outputs count as what they can add."""
    (F, G, W), (A, B, _), n = equilibrium_equations(spec), spec.vertices[0], len(spec.x_centre)
    units = np.sqrt(state_weights(A, B, spec.Q[:n, :n], np.eye(B.shape[1])))
    weights = np.tile(units, len(spec.vertices))
    if (c := spec.channels) is not None:
        sizes = block_sums(np.square(units[:, None] * c.H).sum(axis=0), c.p_sizes)
        weights = np.append(weights, np.repeat(np.sqrt(sizes), c.q_sizes))
    wanted = -F @ spec.x_centre - (0 if spec.disturbance is None else W @ spec.disturbance.centre)
    scaled = weights[:, None] * G
    columns = np.where(G.any(axis=0), np.linalg.norm(scaled, axis=0), 1.0)
    u = np.linalg.lstsq(scaled / columns, weights * wanted, rcond=None)[0] / columns
    return u + np.linalg.lstsq(scaled / columns, weights * (wanted - G @ u), rcond=None)[0] / columns


def _with_integral_weight(spec: Specification, form: Form) -> Specification:
    """Weigh each sum like the error that would build it up within the integral time."""
    assert form.integrated is not None
    kept = slice(form.inputs_end)
    inner = Form(form.plant, incremental=form.incremental).system
    without = Specification(inner.vertices, None, spec.Q[kept, kept], spec.R, spec.Cz, spec.x_centre, spec.u_centre)
    coordinates = Coordinates.nominal(without)
    rows = np.pad(form.integrated, ((0, 0), (0, form.inputs_end - form.own)))
    spread = np.square(coordinates.rows(rows, np.zeros((len(rows), spec.n_u)))[:, kept]).sum(axis=1)
    if not spread.all():
        raise InputError("offset_free has a row of zeros")
    weights = 1 / (spread * coordinates.memory * (_INTEGRAL_TIME * coordinates.memory) ** 2)
    return replace(spec, Q=spec.Q + np.diag(np.pad(weights, (form.inputs_end, 0))))
