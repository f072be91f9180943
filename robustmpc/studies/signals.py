"""What a plot or a table needs to know of a loop's signals: their names, their limits and the time."""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.problem.definition import Problem
from robustmpc.systems.base import System


class Signals(NamedTuple):
    """Limits have a row of lower and a row of upper ones. `targets` has a row per step, of which the last holds.

    They are on the states or, if there is such a matrix, on `tracked`·x.
    """

    states: list[str]
    inputs: list[str]
    state_limits: Array
    input_limits: Array
    dt: float | None = None
    targets: Array | None = None
    tracked: Array | None = None
    problem: Problem | None = None

    def targets_at(self, steps: int) -> Array | None:
        return None if self.targets is None else self.targets[np.minimum(np.arange(steps), len(self.targets) - 1)]

    def targets_of(self, state: int, steps: int) -> Array | None:
        """Return one state's set-point at each step, if it has one of its own."""
        if (targets := self.targets_at(steps)) is None:
            return None
        for row, own in zip(np.eye(targets.shape[1]) if self.tracked is None else self.tracked, targets.T, strict=True):
            if np.flatnonzero(row).tolist() == [state]:
                return own / row[state]
        return None


def signals_of(problem: Problem | None, plant: System | None, n: int, m: int, targets: Array | None = None) -> Signals:
    """Gather what a controller's problem and a plant tell, where there are such."""
    systems = [system for system in (plant, None if problem is None else problem.system) if system is not None]
    states, inputs = (
        list(next(filter(None, (getattr(system, key) for system in systems)), ()))[:count]
        for key, count in (("state_names", n), ("input_names", m))
    )
    states += [f"x{k}" for k in range(len(states), n)]
    inputs += [f"u{k}" for k in range(len(inputs), m)]
    dt = next((float(system.dt) for system in systems if system.dt is not True), None)
    state_limits, input_limits = np.tile([[-np.inf], [np.inf]], n), np.tile([[-np.inf], [np.inf]], m)
    if problem is None:
        return Signals(states, inputs, state_limits, input_limits, dt, targets)
    if m == len(problem.R):
        input_limits = np.array(problem.u_bounds)
    for limit in problem.limits:
        for on_x, on_u, on_next, *sides in zip(limit.x, limit.u, limit.x_next, limit.lower, limit.upper, strict=True):
            if np.count_nonzero(np.concatenate([on_x, on_u, on_next])) == 1:
                _narrow(input_limits, on_u, sides)
                _narrow(state_limits, on_x + on_next, sides)
    if targets is None and problem.set_point is not None:
        targets = problem.set_point[None]
    return Signals(states, inputs, state_limits, input_limits, dt, targets, problem.tracked, problem)


def _narrow(limits: Array, row: Array, sides: list[float]) -> None:
    """Add a limit that is on one signal alone."""
    for k in np.flatnonzero(row[: limits.shape[1]]):
        lower, upper = sorted(side / row[k] for side in sides)
        limits[:, k] = max(limits[0, k], lower), min(limits[1, k], upper)
