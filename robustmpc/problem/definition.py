"""From any controller's arguments to its problem."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, frozen, symmetrised
from lmi.errors import InfeasibleError, InputError
from lmi.formulations.data import Bound
from robustmpc.problem import limits, states
from robustmpc.problem.limits import Limit
from robustmpc.problem.memory import Form
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import box_of

Sides = tuple[Array, Array]


class Aim(NamedTuple):
    """A set-point, and perhaps a reference that leads to it, for the stages from the next one on."""

    set_point: Array
    reference: Array | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Weights and limits are on the plant's own signals, its pending inputs included.

    Set-points are on `tracked`·x or, if that is None, on the plant's own states. `output_weight` is Q on them. `held`
    has the rows that must reach the set-point under a constant load, if the user named them.
    """

    system: System
    Q: Array
    output_weight: Array
    R: Array
    u_bounds: Sides
    limits: tuple[Limit, ...] = ()
    rate_bounds: Sides | None = None
    rate_weight: Array | None = None
    tracked: Array | None = None
    set_point: Array | None = None
    disturbance: Bound | None = None
    offset_free: bool = False
    held: Array | None = None
    measured: Array | None = None
    time_limit: float | None = None

    @property
    def outputs(self) -> Array:
        """The rows of the plant's own state that a set-point speaks of."""
        return np.eye(self.system.own_states) if self.tracked is None else self.tracked

    @property
    def has_rate(self) -> bool:
        return self.rate_bounds is not None or self.rate_weight is not None

    @property
    def rest_input(self) -> Array:
        """The input that a controller takes to have been applied before its first step."""
        return np.clip(0, *self.u_bounds)

    @property
    def limits_the_state(self) -> bool:
        return any(np.hstack([limit.x, limit.x_next])[limit.finite].any() for limit in self.limits)

    def outside_the_box(self, x: Array) -> str:
        """Return what to say if a nonlinear plant's model does not hold at a state, and otherwise ""."""
        if (box := box_of(self.system)) is not None:
            own = x[: self.system.own_states]
            lower, upper = box.states
            if limits.is_outside(own, lower, upper, np.abs(own)):
                return "the state is outside the box in which the model holds"
        return ""

    def require_in_the_box(self, x: Array) -> None:
        if cause := self.outside_the_box(x):
            raise InfeasibleError(f"{cause}; it is measured from `about`")

    def initial_state(self, x0: Any) -> Array | None:
        """Return the plant's whole state, with the pending inputs that x0 leaves out at rest. None stays None."""
        if x0 is None:
            return None
        plant = Form(self.system)
        return plant.state(x0, plant.at_rest(np.zeros(plant.own), self.rest_input), name="x0")

    def read_set_point(self, value: Any, name: str = "set_point") -> Array:
        return _set_point(self.system, self.tracked, value, name)

    def read_rows(self, name: str, value: Any, count: int | None = None) -> Array:
        """Return one set-point per row."""
        rows, width = arguments.array(name, value), len(self.outputs)
        return arguments.matrix(name, rows[:, None] if rows.ndim == 1 and width == 1 else rows, count, width)

    def aim(self, horizon: int, set_point: Any = None, reference: Any = None) -> Aim | None:
        """Return a step's aim: what is given, or else the problem's own set-point."""
        if reference is None:
            point = self.set_point if set_point is None else self.read_set_point(set_point)
            return None if point is None else Aim(point)
        if set_point is not None:
            raise InputError("give set_point or reference, not both; a reference's last row is its set-point")
        rows = arguments.array("reference", reference)
        with_present = (rows.ndim == 2 or len(self.outputs) == rows.ndim == 1) and len(rows) == horizon + 1
        rows = self.read_rows("reference", rows[1:] if with_present else rows, horizon)
        return Aim(rows[-1], rows)

    @cached_property
    def _faces(self) -> tuple[Array, Array] | None:
        """All limits as rows·(x, u, x⁺, w, last input) ≤ room, unless one is on a norm."""
        if any(limit.euclidean for limit in self.limits):
            return None
        n, m = self.system.n_x, self.system.n_u
        width = 2 * (n + m) + self.system.n_w
        on_u, on_last = np.eye(m, width, n), np.eye(m, width, width - m)
        parts = [(on_u, *self.u_bounds)]
        if self.rate_bounds is not None:
            parts.append((on_u - on_last, *self.rate_bounds))
        for limit in self.limits:
            parts.append((np.hstack([limit.x, limit.u, limit.x_next, limit.w, 0 * limit.u]), limit.lower, limit.upper))
        rows, lower, upper = (np.concatenate(column) for column in zip(*parts, strict=True))
        return np.vstack([rows, -rows]), np.concatenate([upper, -lower])

    def broken_limit(self, x: Array, u: Array, last_input: Array, x_next: Array, w: Array) -> str | None:
        """Return the name of a limit that one step of a run breaks, if it breaks any."""
        if (faces := self._faces) is not None:
            rows, room = faces
            if (rows @ np.concatenate((x, u, x_next, w, last_input)) <= room).all():
                return None
        if limits.is_outside(u, *self.u_bounds, np.abs(u)):
            return "u_bounds"
        if self.rate_bounds and limits.is_outside(u - last_input, *self.rate_bounds, np.abs(u) + np.abs(last_input)):
            return "rate_bounds"
        return next((limit.name for limit in self.limits if limit.is_broken(x, u, x_next, w)), None)


def _set_point(system: System, tracked: Array | None, value: Any, name: str = "set_point") -> Array:
    if tracked is None:
        return states.own_state(system, name, value)
    return arguments.vector(f"{name}, which has one entry per row of tracked,", value, len(tracked))


def _within(name: str, sides: Sides, box: Array) -> Sides:
    """Return the user's limits, narrowed to the box in which a nonlinear plant's model holds."""
    lower, upper = np.maximum(sides[0], box[0]), np.minimum(sides[1], box[1])
    if (lower > upper).any():
        raise InputError(f"{name} lies outside the box of the model; it is on the deviation from `about`")
    return frozen(lower), frozen(upper)


def read_problem(
    system: System,
    Q: Any,
    R: Any,
    *,
    u_bounds: Any = None,
    u_norm: Any = None,
    x_bounds: Any = None,
    constraints: Any = (),
    difference_bounds: Any = None,
    output: Any = None,
    y_bounds: Any = None,
    y_norm: Any = None,
    rate_bounds: Any = None,
    rate_weight: Any = None,
    tracked: Any = None,
    set_point: Any = None,
    w_bounds: Any = None,
    w_norm: Any = None,
    offset_free: Any = False,
    measured: Any = None,
    time_limit: Any = None,
) -> Problem:
    """Check the arguments, which mean what they do in the controllers. `output` is the limited one."""
    m, own = system.n_u, system.own_states
    C = None if tracked is None else states.own_rows(system, "tracked", tracked)
    if C is None:
        state_weight = states.weight(system, "Q", Q)
        output_weight = state_weight[:own, :own]
    else:
        output_weight = arguments.weight("Q, which weighs the rows of tracked,", Q, len(C))
        state_weight = frozen(np.pad(symmetrised(C.T @ output_weight @ C), (0, system.n_x - own)))

    listed = constraints if isinstance(constraints, Iterable) else [constraints]
    found = [limits.read_constraint(system, constraint) for constraint in listed]
    if u_norm is not None:
        found.append(limits.on_norm(system, "u_norm", "u", np.eye(m), u_norm))
    input_sides = arguments.bounds("u_bounds", u_bounds, m, around_zero=False)
    if (box := box_of(system)) is not None:
        input_sides = _within("u_bounds", input_sides, box.inputs)
        x_bounds = _within("x_bounds", arguments.bounds("x_bounds", x_bounds, own, around_zero=False), box.states)
    if x_bounds is not None:
        found.append(limits.on_signal(system, "x_bounds", "x_next", *states.bounds(system, "x_bounds", x_bounds)))
    if difference_bounds is not None:
        rows, *sides = states.bounds(system, "difference_bounds", difference_bounds)
        found.append(limits.on_signal(system, "difference_bounds", "x_next", rows, *sides)._replace(x=-rows))
    found += limits.on_outputs(system, output, y_bounds, y_norm)

    held = None
    if not isinstance(offset_free, bool | np.bool_):
        held = states.own_rows(system, "offset_free", offset_free)
        arguments.count("the number of rows of offset_free, at most one per input,", len(held), 1, m)
    return Problem(
        system,
        state_weight,
        output_weight,
        arguments.weight("R", R, m),
        input_sides,
        tuple(found),
        None if rate_bounds is None else arguments.bounds("rate_bounds", rate_bounds, m),
        None if rate_weight is None else arguments.weight("rate_weight", rate_weight, m),
        C,
        None if set_point is None else _set_point(system, C, set_point),
        arguments.disturbance(system, w_bounds, w_norm),
        held is not None or bool(offset_free),
        held,
        None if measured is None else states.own_rows(system, "measured", measured),
        None if time_limit is None else arguments.number("time_limit", time_limit),
    )
