"""The input of last resort: a gain's, brought within every limit on the input. It has no other guarantee."""

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.problem.memory import Form

#: Halving a step this often takes it from the largest number that we read down to rounding.
HALVINGS = 400
#: An input that is drawn back ends this share inside u_norm.
INSIDE = 1e-12


def input_box(spec: Specification, form: Form, *, on_moves: bool) -> Array:
    """Return the lower and the upper limits on the plant's input or, if `on_moves`, on the form's."""
    box = np.tile([[-np.inf], [np.inf]], spec.n_u)
    remembered = form.incremental and not on_moves
    for limit in spec.limits:
        is_meant = limit.name == "u_bounds" if remembered else limit.signal == "input"
        if is_meant and not limit.euclidean:
            inputs = (limit.C @ form.last.T if remembered else limit.C).argmax(axis=1)
            np.maximum.at(box[0], inputs, limit.lower)
            np.minimum.at(box[1], inputs, limit.upper)
    return box


def input_radius(spec: Specification, form: Form) -> float:
    """Return u_norm, or infinity."""
    balls = [limit for limit in spec.limits if limit.name == "u_norm"]
    return min((float(ball.upper[0]) for ball in balls if form.incremental or ball.signal == "input"), default=np.inf)


def require_plain_limits(spec: Specification, form: Form) -> None:
    """Refuse limits that a controller of this form cannot have written, since `saturated` would not keep them."""
    for limit in spec.limits:
        is_remembered = form.incremental and limit.name.startswith("u_")
        if is_remembered and limit.signal == "input":
            raise InputError(f"with a remembered input, {limit.name} must be on the next state")
        if limit.signal == "input" or is_remembered:
            inputs = form.last if is_remembered else np.eye(spec.n_u)
            is_one_input = [any(np.array_equal(row, own) for own in inputs) for row in limit.C]
            if not (np.array_equal(limit.C, inputs) if limit.euclidean else all(is_one_input)):
                raise InputError(f"each row of C of {limit.name} must pick one input")
        elif limit.C[:, form.plant.n_x :].any():
            raise InputError(f"C of {limit.name} must be on the plant's state alone")


def saturated(spec: Specification, form: Form, K: Array, x: Array) -> Array:
    """Return the plant's input. It is drawn back to the last input or, where none is remembered, the steady one."""
    last = form.input(x, np.zeros(spec.n_u))
    anchor = last + spec.u_centre
    radius = input_radius(spec, form)
    u = _drawn_back(anchor + K @ (x - spec.x_centre), form.input(spec.x_centre, spec.u_centre), radius)
    u = last + np.clip(u - last, *input_box(spec, form, on_moves=True))
    u = np.clip(u, *input_box(spec, form, on_moves=False))
    return _drawn_back(u, anchor, radius) if anchor @ anchor <= radius**2 else u


def _drawn_back(u: Array, anchor: Array, radius: float) -> Array:
    """Return the point nearest to u, on the way from the anchor, whose norm is within the radius."""
    if u @ u <= radius**2:
        return u
    inside, outside = anchor, u
    for _ in range(HALVINGS):
        middle = (inside + outside) / 2
        if np.array_equal(middle, inside) or np.array_equal(middle, outside):
            break
        if middle @ middle <= radius**2 * (1 - INSIDE):
            inside = middle
        else:
            outside = middle
    return inside
