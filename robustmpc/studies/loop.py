"""The one closed loop. It knows a controller only through `start` and `step`."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, has_masked_entry
from lmi.errors import InputError
from lmi.formulations.data import Bound
from lmi.solvers.threads import one_thread
from robustmpc.controllers.protocol import has
from robustmpc.controllers.qp.plan import Plan
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.running import Action, Running
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.studies.plants import Uncertainty
from robustmpc.studies.signals import Signals
from robustmpc.studies.trajectory import Trajectory
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import LinearSystem
from robustmpc.systems.vertices import is_control

#: An unstable loop, often the baseline, is clipped here so that its run can end without overflow.
DIVERGED = 1e50
Plant = Callable[[int, Array, Array], Array]
#: Given the step, returns further arguments for the controller's `step`, such as known disturbances.
Preview = Callable[[int], dict[str, Any]]


class World(NamedTuple):
    """All that a controller meets in one run.

    A plant that is a system comes with its `uncertainty` and with `w`. A function may come with the `w` that it adds.
    `noise` is on each step's measurement, and `first_error` is x - x̂ for the first estimate. For a scheduled
    controller, `present` gives the linear plant that a function is at each step.
    """

    plant: System | Plant
    uncertainty: Uncertainty | None = None
    w: Array | None = None
    preview: Preview | None = None
    noise: Array | None = None
    first_error: Array | None = None
    present: Callable[[int], LinearSystem] | None = None


def problem_of(controller: Any) -> Problem | None:
    """Return a controller's problem, or None for a function of (step, state)."""
    if has(controller, "start"):
        return controller.problem
    if is_control(controller):
        raise InputError(
            "controller is a python-control system, which simulate does not run; give a function of (step, state) that "
            "keeps the controller's own state, or close the loop with control.feedback"
        )
    if not callable(controller):
        raise InputError(
            f"controller must be an MPC, a table or a function of (step, state), found {type(controller).__name__}"
        )
    return None


def sensing_bounds(controller: Any) -> tuple[Bound | None, Bound | None]:
    """Return the bounds on the noise and on the first estimate's error, if a controller has them."""
    problem = problem_of(controller)
    if problem is None or problem.measured is None:
        return None, None
    observer = controller.start(estimate=np.zeros(problem.system.own_states)).observer
    return (None, None) if observer is None else (observer.noise, observer.first)


def target_rows(controller: Any, set_points: Any, reference: Any) -> Array | None:
    """Return a target that moves, with one row per step. The last row holds for ever."""
    if set_points is None and reference is None:
        return None
    if (problem := problem_of(controller)) is None or not (set_points is None or reference is None):
        raise InputError("give either set_points or reference, and only to an MPC")
    if reference is not None and controller.horizon is None:
        raise InputError("a reference needs a QPMPC or a TubeMPC; a RobustMPC takes set_points")
    return (
        problem.read_rows("set_points", set_points) if reference is None else problem.read_rows("reference", reference)
    )


def moving_target(controller: Any, set_points: Any, reference: Any) -> Preview | None:
    """Return each step's arguments for such a target."""
    if (rows := target_rows(controller, set_points, reference)) is None:
        return None
    if reference is None:
        return lambda k: {"set_point": rows[min(k, len(rows) - 1)]}
    return lambda k: {"reference": rows[np.minimum(k + 1 + np.arange(controller.horizon), len(rows) - 1)]}


class _Sensed:
    """A running controller with its sensors."""

    def __init__(self, controller: Any, world: World, x0: Array) -> None:
        self._world, self._measured = world, controller.problem.measured
        self._first_error, estimate = None, None
        if self._measured is not None:
            own = self._measured.shape[1]
            self._first_error = np.zeros(own) if world.first_error is None else world.first_error
            estimate = arguments.vector("x0", x0[:own], own) - self._first_error
        self.running: Running = controller.start() if estimate is None else controller.start(estimate=estimate)
        if estimate is not None:  # pending inputs that x0 gives are known
            self.running.memory = np.concatenate([estimate, x0[own:], self.running.memory[len(x0) :]])

    def __call__(self, k: int, x: Array) -> Action:
        world, y = self._world, x
        if self._measured is not None:
            noise = np.zeros(len(self._measured)) if world.noise is None else world.noise[k]
            if self.running.monitor is not None:
                self.running.monitor.noise_was(noise, None if k else self._first_error)
            y = self._measured @ x[: self._measured.shape[1]] + noise
        known = world.preview(k) if world.preview else {}
        if "plant" in self.running.takes:
            known = known | {"plant": self._present(k)}
        return self.running.step(y, **known)

    def _present(self, k: int) -> LinearSystem:
        world = self._world
        if world.present is not None:
            return world.present(k)
        if world.uncertainty is None or not isinstance(world.plant, System):
            raise InputError(
                "a scheduled controller must know the present plant, which a function does not tell; simulate a "
                "system, such as a TimeVaryingSystem, or call step(x, plant=...) in a loop of your own"
            )
        return LinearSystem(*world.uncertainty.at(world.plant, k))


def _as_action(result: Any) -> Action:
    """A function may give an input or an action. It may also give a step or a plan, whose promise nothing tests."""
    if isinstance(result, Action):
        return result._replace(u=_as_input(result.u))
    if isinstance(result, Step):
        return Action(result.u, value=result.cost_bound)
    if isinstance(result, Plan):
        return Action(result.u, value=result.cost)
    return Action(_as_input(result))


def _as_input(result: Any) -> Array:
    if has_masked_entry(result):
        raise InputError("the controller's input has a masked entry, whose value is missing")
    try:
        return np.atleast_1d(np.asarray(result, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"the controller must return an input, found {arguments.brief(result)}") from None


def closed_loop(
    controller: Any,
    world: World,
    x0: Array,
    steps: int,
    signals: Callable[[int], Signals],
    progress: Callable[[], None] | None = None,
) -> Trajectory:
    """Return one run. `signals` describes it, given the number of inputs. An error has the steps before it as `run`."""
    taken: list[_Taken] = []
    try:
        with one_thread():
            for step in islice(_steps(controller, world, x0), steps):
                taken.append(step)
                if progress is not None:
                    progress()
    except (Exception, KeyboardInterrupt) as error:
        error.run = _trajectory(x0, taken, signals) if taken else None  # type: ignore[union-attr]
        if taken:
            error.add_note(f"The {len(taken)} steps before it are in this error's `run`.")
        raise
    return _trajectory(x0, taken, signals)


class _Taken(NamedTuple):
    action: Action
    seconds: float
    reached: Array


def _steps(controller: Any, world: World, x0: Array) -> Iterator[_Taken]:
    problem, plant = problem_of(controller), world.plant
    x = whole = x0
    if isinstance(plant, System):  # the plant's pending inputs start as the controller's do
        rest = problem.rest_input if problem is not None and len(problem.R) == plant.n_u else np.zeros(plant.n_u)
        whole = Form(plant).state(x0, Form(plant).at_rest(np.zeros(plant.own_states), rest), name="x0")
    policy = controller if problem is None else _Sensed(controller, world, x0)
    for k in count():
        start = perf_counter()
        action = policy(k, x) if problem is not None else _as_action(policy(k, x))
        seconds = perf_counter() - start
        w = None if world.w is None else world.w[k]
        if isinstance(plant, System):
            assert world.uncertainty is not None
            vertex = world.uncertainty.at(plant, k)
            u = arguments.vector("the controller's input", action.u, plant.n_u)
            whole = vertex.A @ whole + vertex.B @ u + vertex.Bw @ w
        else:
            whole = arguments.vector("the plant's next state", plant(k, x, action.u), len(x0))
        if problem is not None and policy.running.monitor is not None:
            action = policy.running.monitor.reviewed(action, x, whole, w)
        if np.abs(whole).max() > DIVERGED:
            action = action._replace(note=f"diverged: the state is clipped at {DIVERGED:g}")
        whole = np.clip(whole, -DIVERGED, DIVERGED)
        x = whole[: len(x0)]
        yield _Taken(action, seconds, x)


def _trajectory(x0: Array, taken: list[_Taken], signals: Callable[[int], Signals]) -> Trajectory:
    actions, seconds, states = zip(*taken, strict=True)
    inputs, guarantees, values, notes, _ = zip(*actions, strict=True)
    return Trajectory(
        np.array([x0, *states]),
        np.array(inputs),
        guarantees,
        notes,
        np.array(values),
        np.array(seconds),
        signals(len(inputs[0])),
    )
