"""Controllers as the simulator sees them: a policy always gives an input, and says which guarantee held."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Specification, Vertex
from robustmpc.controllers.overlap.controller import OverlapMPC
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.qp.plan import Plan
from robustmpc.controllers.robust.controller import RobustMPC, relaxations
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.table import holds_on
from robustmpc.systems import arguments
from robustmpc.systems.hull import covers
from robustmpc.systems.models import System


class Action(NamedTuple):
    """An input, the guarantee behind it, the cost or cost bound if there is one, and a note on any shortfall."""

    u: Array
    guarantee: str = "none"
    value: float = np.nan
    note: str = ""
    certificate: Certificate | None = None


OUTSIDE_BOUNDS = "the disturbance is outside its bounds"
Policy = Callable[[int, Array], Action]
#: Given the step, returns further arguments for the controller's `solve`, such as known disturbances.
Preview = Callable[[int], dict[str, Any]]


def on_plant(action: Action, plant: Vertex, system: System | None) -> Action:
    """Return the action without its guarantee, if that is for a system which does not cover this plant."""
    proof = action.certificate
    model = system or (None if proof is None else proof.specification)
    if model is None or (proof is None and action.guarantee != "certified"):
        return action
    with np.errstate(all="ignore"):
        if covers(model.vertices, model.channels, plant) or (proof is not None and holds_on(proof, plant)):
            return action
    return outside(action, "the plant is not one that the controller's system allows")


def outside(action: Action, note: str) -> Action:
    return Action(action.u, "outside the model", note=note)


def saturated(spec: Specification, K: Array, x: Array) -> Array:
    """Return the gain's input, brought within the input limits."""
    move = K @ (x - spec.x_centre)
    for limit in spec.limits:
        if limit.signal == "input" and limit.euclidean:
            move = move / max(
                1.0, float(np.linalg.norm(move)) / limit.radii(spec.x_centre, spec.u_centre)[0] * (1 + 1e-12)
            )
    return np.clip(spec.u_centre + move, *input_box(spec))


def input_box(spec: Specification) -> tuple[Array, Array]:
    """Return the componentwise input limits as (lower, upper)."""
    lower, upper = np.full(spec.n_u, -np.inf), np.full(spec.n_u, np.inf)
    for limit in spec.limits:
        if limit.signal == "input" and not limit.euclidean:
            lower[limit.C.argmax(axis=1)], upper[limit.C.argmax(axis=1)] = limit.lower, limit.upper
    return lower, upper


class RobustPolicy:
    """Where a step is infeasible: relax γ, then drop it, then saturate the last gain."""

    def __init__(self, mpc: RobustMPC) -> None:
        self._mpc, self._memory = mpc, mpc._rest
        self._gain = mpc._solve(mpc._spec.x_centre).K  # raises if no state at all is feasible
        self._previous: Step | None = None

    def __call__(self, k: int, x: Array) -> Action:
        mpc, form = self._mpc, self._mpc._form
        if k == 0:
            self._memory, self._previous = mpc._rest, None
        x = form.state(x, self._memory)
        action = self._act(x)
        self._memory = form.following(x, action.u, mpc._spec.x_centre)
        return action

    def _act(self, x: Array) -> Action:
        mpc = self._mpc
        for gamma in [mpc.gamma, *relaxations(mpc.gamma)]:
            if (step := mpc._try(x, gamma, previous=self._previous)) is not None:
                self._gain, self._previous = step.K, step
                note = "" if step.fallback is None else f"solved by {step.solver}"
                if gamma == mpc.gamma:
                    return Action(step.u, "certified", step.cost_bound, note, step.certificate)
                if gamma is None:
                    return Action(step.u, "no gamma", step.cost_bound, note, step.certificate)
                return Action(step.u, "relaxed gamma", step.cost_bound, f"γ = {gamma:.4g}", step.certificate)
        return Action(np.clip(mpc._form.input(x, saturated(mpc._spec, self._gain, x)), *mpc._box), "saturated")


class TablePolicy:
    """Outside the table, saturate the gain of its largest ellipsoid."""

    def __init__(self, table: EllipsoidTable) -> None:
        self._table = table

    def __call__(self, _: int, x: Array) -> Action:
        with suppress(InfeasibleError):
            step = self._table.solve(x)
            return Action(step.u, "certified", step.cost_bound, "", step.certificate)
        outermost = self._table.certificates[0]
        return Action(saturated(outermost.specification, outermost.design.K, x), "saturated", note="outside the table")


class QPPolicy:
    """Where the terminal set cannot be reached, leave it out. Only then soften the limits, if they are soft."""

    def __init__(self, qp: QPMPC, preview: Preview | None = None) -> None:
        self._preview, self._ladder = preview, [("optimal", qp._variant())]
        self._previous: Plan | None = None
        if qp._aim is None and qp.terminal.set is not None:
            self._ladder = [("optimal", qp._variant(soft=False)), ("no terminal set", qp._variant(free_end=True))]

    def __call__(self, k: int, x: Array) -> Action:
        known = self._preview(k) if self._preview else {}
        for guarantee, qp in self._ladder:
            try:
                plan = self._previous = qp.solve(x, time=k, previous=self._previous if k else None, **known)
            except (InfeasibleError, SolverError) as error:
                failure = type(error)(f"at step {k}, {error}")
                continue
            if not plan.violations:
                return Action(plan.u, guarantee, plan.cost)
            name = max(plan.violations, key=lambda name: plan.violations[name])
            return Action(plan.u, "softened", plan.cost, f"{name} by {plan.violations[name]:.3g}")
        raise failure


class Sensing(NamedTuple):
    """The noise on each step's measurement, and the error x - x̂ of the first estimate."""

    noise: Array
    first_error: Array


class TubePolicy:
    """With an output, it measures the state and runs the observer. It has nothing to fall back on."""

    def __init__(self, tube: TubeMPC, preview: Preview | None = None, sensing: Sensing | None = None) -> None:
        self._tube, self._preview, self._sensing = tube, preview, sensing
        self._previous: Plan | None = None
        self._estimate = np.zeros(0)

    def __call__(self, k: int, x: Array) -> Action:
        observer, known = self._tube._tube.observer, self._preview(k) if self._preview else {}
        if observer is not None:
            own, sensing = x[: len(observer.L)], self._sensing or Sensing(np.zeros((k + 1, 1)), np.zeros(1))
            y = observer.C @ own + sensing.noise[k]
            x = self._estimate if k else np.append(own - sensing.first_error, x[len(own) :])
        try:
            plan = self._previous = self._tube.solve(x, previous=self._previous if k else None, **known)
        except (InfeasibleError, SolverError) as error:
            raise type(error)(f"at step {k}, {error}") from None
        action = Action(plan.u, "certified", plan.cost)
        if observer is not None:
            self._estimate = self._tube.observe(plan, y)
            if not (observer.noise.holds(sensing.noise[k]) and (k or observer.first.holds(sensing.first_error))):
                return outside(action, "the noise, or the first estimate, is outside its bounds")
        return action


def target_rows(controller: Any, set_points: Any, reference: Any) -> Array | None:
    """Return a target that moves, with one row per step. The last row holds for ever."""
    if set_points is None and reference is None:
        return None
    if not isinstance(controller, QPMPC | TubeMPC) or not (set_points is None or reference is None):
        raise InputError("give either set_points or reference, and only to a QPMPC or a TubeMPC")
    name, given = ("set_points", set_points) if reference is None else ("reference", reference)
    rows, own = arguments.array(name, given), controller.system.own_states
    return arguments.matrix(name, rows[:, None] if rows.ndim == 1 and own == 1 else rows, None, own)


def moving_target(controller: Any, set_points: Any, reference: Any) -> Preview | None:
    """Return each step's arguments for such a target."""
    if (rows := target_rows(controller, set_points, reference)) is None:
        return None
    if reference is None:
        return lambda k: {"set_point": rows[min(k, len(rows) - 1)]}
    return lambda k: {"reference": rows[np.minimum(k + 1 + np.arange(controller.horizon), len(rows) - 1)]}


class OverlapPolicy:
    """Where the limits conflict, fall back to the plain QP-MPC, which can soften them."""

    def __init__(self, mpc: OverlapMPC, preview: Preview | None = None) -> None:
        self._mpc, self._preview = mpc, preview

    def __call__(self, k: int, x: Array) -> Action:
        known = self._preview(k) if self._preview else {}
        try:
            plan = self._mpc.solve(x, **known)
        except (InfeasibleError, SolverError):
            return QPPolicy(self._mpc.qp, lambda _: {"disturbances": known.get("disturbances")})(k, x)
        if plan.gap > 0:
            return Action(plan.u, "time limit", plan.cost, f"gap {plan.gap:.2%}")
        return Action(plan.u, "optimal", plan.cost)


def as_policy(controller: Any, preview: Preview | None = None, sensing: Sensing | None = None) -> Policy:
    """Return the policy of a controller. A function of (step, state) may return a plain input."""
    if isinstance(controller, TubeMPC):
        return TubePolicy(controller, preview, sensing)
    if isinstance(controller, QPMPC):
        return QPPolicy(controller, preview)
    kinds: dict[type, Any] = {RobustMPC: RobustPolicy, EllipsoidTable: TablePolicy, OverlapMPC: OverlapPolicy}
    for kind, policy in kinds.items():
        if isinstance(controller, kind):
            return policy(controller)
    if not callable(controller):
        raise InputError(
            f"controller must be an MPC, a table or a function of (step, state), found {type(controller).__name__}"
        )

    def wrapped(k: int, x: Array) -> Action:
        result = controller(k, x)
        return result if isinstance(result, Action) else Action(np.atleast_1d(np.asarray(result, dtype=float)))

    return wrapped
