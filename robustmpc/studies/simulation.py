"""The one closed-loop simulator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.solvers.threads import one_thread
from robustmpc.studies.policies import as_policy, on_plant
from robustmpc.systems import arguments
from robustmpc.systems.models import TimeVaryingSystem, as_system

MAX_STEPS = 100_000
#: An unstable loop, often the baseline, is clipped here so that its run can end without overflow.
DIVERGED = 1e50
Plant = Callable[[int, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One closed-loop run.

    Attributes
    ----------
    states : ndarray, shape (steps + 1, n_x)
    inputs : ndarray, shape (steps, n_u)
    guarantees : tuple of str
        What held at each step, such as "certified", "relaxed gamma", "saturated", "optimal" or "softened".
    notes : tuple of str
        At each step, the detail of any shortfall.
    values : ndarray
        The cost or cost bound at each step; NaN where there is none.
    seconds : ndarray
        The controller's time at each step.
    """

    states: Array = field(repr=False)
    inputs: Array = field(repr=False)
    guarantees: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    values: Array = field(repr=False)
    seconds: Array = field(repr=False)


def simulate(
    controller: Any,
    plant: Any,
    x0: Any,
    steps: int,
    *,
    disturbances: Any = None,
    progress: Callable[[], None] | None = None,
) -> Trajectory:
    """Run a controller on a plant.

    Parameters
    ----------
    controller : RobustMPC, EllipsoidTable, QPMPC or function of (step, state)
        A robust MPC carries on through infeasible steps: it relaxes γ, drops it, then saturates its last gain.
    plant : LinearSystem, TimeVaryingSystem or function of (step, state, input)
        Where a system lies outside the controller's, a step whose proof fails on it is "outside the model".
    x0 : array_like
    steps : int
    disturbances : array_like, shape (steps, n_w), optional
        For a plant that is a system. The controller does not know them.
    progress : function, optional
        Called after each step.

    Returns
    -------
    Trajectory

    Examples
    --------
    >>> import robustmpc as rm
    >>> system = rm.LinearSystem(1.2, 1)
    >>> rm.simulate(rm.RobustMPC(system, 1, 1), system, [1.0], steps=2).guarantees
    ('certified', 'certified')
    """
    steps, x = arguments.count("steps", steps, 1, MAX_STEPS), arguments.array("x0", x0).ravel()
    stages = None
    if not callable(plant) or hasattr(plant, "isctime"):
        stages = as_system(plant).vertices
        plant = _linear_plant(plant, x, steps, disturbances)
    elif disturbances is not None:
        raise InputError("disturbances need a plant that is a system; a function adds its own")
    states, actions, seconds = [x], [], []
    with one_thread():
        policy = as_policy(controller)
        for k in range(steps):
            start = perf_counter()
            actions.append(policy(k, states[-1]))
            seconds.append(perf_counter() - start)
            if stages is not None:
                actions[-1] = on_plant(actions[-1], stages[min(k, len(stages) - 1)])
            following = arguments.vector("the plant's next state", plant(k, states[-1], actions[-1].u), len(x))
            if np.abs(following).max() > DIVERGED:
                actions[-1] = actions[-1]._replace(note=f"diverged: the state is clipped at {DIVERGED:g}")
            states.append(np.clip(following, -DIVERGED, DIVERGED))
            if progress is not None:
                progress()
    inputs, guarantees, values, notes, _ = zip(*actions, strict=True)
    return Trajectory(np.array(states), np.array(inputs), guarantees, notes, np.array(values), np.array(seconds))


def _linear_plant(system: Any, x0: Array, steps: int, disturbances: Any) -> Plant:
    system = as_system(system)
    if system.channels is not None or (len(system.vertices) > 1 and not isinstance(system, TimeVaryingSystem)):
        raise InputError("plant must be one known system, or a function of (step, state, input) that picks one")
    arguments.vector("x0", x0, system.n_x)
    shape = (steps, system.n_w)
    w = np.zeros(shape) if disturbances is None else arguments.matrix("disturbances", disturbances, *shape)

    def advance(k: int, x: Array, u: Array) -> Array:
        A, B, Bw = system.vertices[min(k, len(system.vertices) - 1)]
        return A @ x + B @ arguments.vector("the controller's input", u, system.n_u) + Bw @ w[k]

    return advance
