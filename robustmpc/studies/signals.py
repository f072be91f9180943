"""What a plot or a table needs to know of a loop's signals: their names, their limits and the time."""

from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable


class Signals(NamedTuple):
    """Limits have a row of lower and a row of upper ones. `targets` has a row per step, of which the last holds."""

    states: list[str]
    inputs: list[str]
    state_limits: Array
    input_limits: Array
    dt: float | None = None
    targets: Array | None = None


def signals_of(controller: Any, plant: Any, n: int, m: int, targets: Array | None = None) -> Signals:
    """Gather what the controller and the plant tell. Either may be a plain function."""
    systems: list[Any] = [
        system for system in (plant, getattr(controller, "system", None)) if hasattr(system, "state_names")
    ]
    states, inputs = (
        list(next(filter(None, (getattr(system, key) for system in systems)), ()))[:count]
        for key, count in (("state_names", n), ("input_names", m))
    )
    states += [f"x{k}" for k in range(len(states), n)]
    inputs += [f"u{k}" for k in range(len(inputs), m)]
    dt = next((float(system.dt) for system in systems if system.dt is not True), None)
    state_limits, input_limits, target = _limits(controller, n, m)
    return Signals(states, inputs, state_limits, input_limits, dt, target if targets is None else targets)


def _limits(controller: Any, n: int, m: int) -> tuple[Array, Array, Array | None]:
    """Return the limits that are on one signal alone, and the set-point."""
    states, inputs = np.tile([[-np.inf], [np.inf]], n), np.tile([[-np.inf], [np.inf]], m)

    def narrow(limits: Array, row: Array, room: float) -> None:
        if len(places := np.flatnonzero(row)) == 1 and (k := places[0]) < limits.shape[1]:
            side = int(row[k] > 0)
            limits[side, k] = (min if side else max)(limits[side, k], room / row[k])

    if isinstance(controller, RobustMPC | EllipsoidTable):
        spec = controller._spec
        for limit in spec.limits:
            limits, rows = inputs if limit.name.startswith("u") else states, limit.C
            if limits is inputs and isinstance(controller, RobustMPC) and controller._form.incremental:
                rows = rows @ controller._form.last.T
            for k in range(len(rows) * (limit.name != "rate_bounds")):
                narrow(limits, rows[k], limit.upper[k])
                narrow(limits, -rows[k], -limit.lower[k])
        own_states = getattr(getattr(controller, "system", None), "own_states", spec.n_x)
        return states, inputs, spec.x_centre[None, :own_states] if spec.x_centre[:own_states].any() else None
    if (posing := getattr(controller, "_posing", None)) is None:
        return states, inputs, None
    for on_x, on_u, on_next, _, room in zip(*posing.stage.parts(), posing.stage.room, strict=True):
        if not (on_u.any() or (on_x.any() and on_next.any())):
            narrow(states, on_x + on_next, room)
    aim = controller._aim
    return states, np.array([posing.lower, posing.upper]), None if aim is None else aim.set_point[None]
