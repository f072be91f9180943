"""From a user's arguments to one run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Bound
from robustmpc.studies.loop import World, closed_loop, moving_target, problem_of, sensing_bounds, target_rows
from robustmpc.studies.plants import Uncertainty, drawn_within
from robustmpc.studies.signals import signals_of
from robustmpc.studies.trajectory import Trajectory as Trajectory
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import as_system
from robustmpc.systems.vertices import is_control

MAX_STEPS = 100_000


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
    controller : Controller, or function of (step, state)
        Its memory, such as the last input, starts from rest. A robust MPC carries on through infeasible steps: it
        relaxes γ, drops it, then saturates its last gain. A scheduled one is told each plant that is drawn.
    plant : system or function of (step, state, input)
        An uncertain system is drawn afresh at each step. A step is "outside the model" if its plant, its
        disturbance or its noise is not one that the proof allows, or if it breaks a limit.
    x0 : array_like
        For a delayed plant, it may leave out the pending inputs. They then start as the controller's do, and the
        run's states leave them out too.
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
        On the measurements of a controller that has `measured`, or of a tube with an output.
    estimate : array_like, optional
        That controller's first estimate of x0.

    Returns
    -------
    Trajectory
        If an error ends the run, that error has the steps so far as its `run`.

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
    problem, world = problem_of(controller), World(plant, preview=moving_target(controller, set_points, reference))
    system = plant_system(plant)
    if system is not None:
        bound = None if problem is None or problem.system.n_w != system.n_w else problem.disturbance
        uncertainty = Uncertainty.drawn(system, rng, steps)
        w = draw("disturbances", disturbances, (steps, system.n_w), bound)
        world = world._replace(plant=system, uncertainty=uncertainty, w=w)
    elif disturbances is not None:
        raise InputError("disturbances need a plant that is a system; a function adds its own")
    if problem is not None and problem.measured is not None:
        (count, own), (noise_bound, first_bound) = problem.measured.shape, sensing_bounds(controller)
        error = (
            None
            if estimate is None
            else arguments.vector("x0", x[:own], own) - arguments.vector("estimate", estimate, own)
        )
        measured = draw("noise", noise, (steps, count), noise_bound)
        world = world._replace(noise=measured, first_error=draw("estimate", error, (1, own), first_bound)[0])
    elif noise is not None or estimate is not None:
        raise InputError("noise and estimate need a controller with `measured`, or a TubeMPC with an output")
    signals = partial(signals_of, problem, system, len(x), targets=target_rows(controller, set_points, reference))
    return closed_loop(controller, world, x, steps, signals, progress)


def plant_system(plant: Any) -> System | None:
    """Return a plant as a system, or None if it is a function."""
    return None if callable(plant) and not is_control(plant) else as_system(plant)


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
