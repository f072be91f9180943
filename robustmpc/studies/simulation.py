"""The one closed-loop simulator."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Bound
from lmi.solvers.threads import one_thread
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.studies.plants import Uncertainty, drawn_within
from robustmpc.studies.policies import OUTSIDE_BOUNDS, Sensing, as_policy, moving_target, on_plant, outside, target_rows
from robustmpc.studies.signals import signals_of
from robustmpc.studies.trajectory import Trajectory as Trajectory
from robustmpc.systems import arguments
from robustmpc.systems.forms import Form
from robustmpc.systems.models import as_system

MAX_STEPS = 100_000
#: An unstable loop, often the baseline, is clipped here so that its run can end without overflow.
DIVERGED = 1e50
Plant = Callable[[int, Array, Array], Array]


def simulate(
    controller: Any,
    plant: Any,
    x0: Any,
    steps: int,
    *,
    disturbances: Any = None,
    progress: Callable[[], None] | None = None,
    seed: int | None = None,
    set_points: Any = None,
    reference: Any = None,
    noise: Any = None,
    estimate: Any = None,
) -> Trajectory:
    """Run a controller on a plant.

    Parameters
    ----------
    controller : RobustMPC, EllipsoidTable, QPMPC, TubeMPC or function of (step, state)
        Its memory, such as the last input, starts from rest. A robust MPC carries on through infeasible steps: it
        relaxes γ, drops it, then saturates its last gain.
    plant : system or function of (step, state, input)
        An uncertain system is drawn afresh at each step. Where a plant or a disturbance lies outside the controller's
        model, a step whose proof fails on it is "outside the model".
    x0 : array_like
        For a delayed plant, it may leave out the pending inputs. The run's states then do too.
    steps : int
    disturbances : array_like, shape (steps, n_w), optional
        For a plant that is a system. The controller does not know them.
    progress : function, optional
        Called after each step.
    seed : int, optional
        The seed of all that is drawn. With one, a disturbance, a noise and a first estimate that the controller has
        bounds for, and that are not given, are drawn within those bounds. Without one they are as near 0 as allowed.
    set_points : array_like, shape (any, n_x), optional
        A set-point for each step, which the controller learns only then. The last holds for ever.
    reference : array_like, shape (any, n_x), optional
        The same, but the controller sees it a horizon ahead.
    noise : array_like, shape (steps, n_y), optional
        On the measurements of a tube with an output.
    estimate : array_like, optional
        That tube's first estimate of x0.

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
    rng = np.random.default_rng(arguments.count("seed", seed or 0, 0))
    draw = partial(_signal, rng=None if seed is None else rng)
    bound, model = getattr(controller, "_disturbance", None), getattr(controller, "system", None)
    system = None if callable(plant) and not hasattr(plant, "isctime") else as_system(plant)
    if system is not None:
        uncertainty, whole = (
            Uncertainty.drawn(system, rng, steps),
            Form(system).state(x, np.zeros(system.n_x), name="x0"),
        )
        bound = bound if bound is not None and len(bound.radii) == system.n_w else None
        w = draw("disturbances", disturbances, (steps, system.n_w), bound)
    elif disturbances is not None:
        raise InputError("disturbances need a plant that is a system; a function adds its own")
    states, actions, seconds = [x], [], []
    with one_thread():
        target = moving_target(controller, set_points, reference)
        policy = as_policy(controller, target, _sensing(controller, x, steps, noise, estimate, draw))
        for k in range(steps):
            start = perf_counter()
            action = policy(k, states[-1])
            seconds.append(perf_counter() - start)
            if system is None:
                whole = arguments.vector("the plant's next state", plant(k, states[-1], action.u), len(x))
            else:
                vertex = uncertainty.at(system, k)
                action = action if system is model else on_plant(action, vertex, model)
                if bound is not None and not bound.holds(w[k]):
                    action = outside(action, OUTSIDE_BOUNDS)
                u = arguments.vector("the controller's input", action.u, system.n_u)
                whole = vertex.A @ whole + vertex.B @ u + vertex.Bw @ w[k]
            if np.abs(whole).max() > DIVERGED:
                action = action._replace(note=f"diverged: the state is clipped at {DIVERGED:g}")
            whole = np.clip(whole, -DIVERGED, DIVERGED)
            states.append(whole[: len(x)])
            actions.append(action)
            if progress is not None:
                progress()
    inputs, guarantees, values, notes, _ = zip(*actions, strict=True)
    signals = signals_of(controller, system, len(x), len(inputs[0]), target_rows(controller, set_points, reference))
    return Trajectory(
        np.array(states), np.array(inputs), guarantees, notes, np.array(values), np.array(seconds), signals
    )


def _signal(
    name: str, given: Any, shape: tuple[int, int], bound: Bound | None, rng: np.random.Generator | None
) -> Array:
    if given is not None:
        return arguments.matrix(name, given, *shape)
    if bound is None:
        return np.zeros(shape)
    if rng is None:
        return np.tile(np.clip(0, bound.centre - bound.radii, bound.centre + bound.radii), (shape[0], 1))
    return drawn_within(bound, rng, shape[0])


def _sensing(controller: Any, x0: Array, steps: int, noise: Any, estimate: Any, draw: Any) -> Sensing | None:
    observer = controller._tube.observer if isinstance(controller, TubeMPC) else None
    if observer is None:
        if noise is not None or estimate is not None:
            raise InputError("noise and estimate need a TubeMPC with an output")
        return None
    own = len(observer.L)
    error = None if estimate is None else x0[:own] - arguments.vector("estimate", estimate, own)
    measured = draw("noise", noise, (steps, len(observer.C)), observer.noise)
    return Sensing(measured, draw("estimate", error, (1, own), observer.first)[0])
