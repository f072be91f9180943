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
from robustmpc.controllers.robust.controller import RobustMPC, relaxations
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.table import holds_on
from robustmpc.systems.hull import covers


class Action(NamedTuple):
    """An input, the guarantee behind it, the cost or cost bound if there is one, and a note on any shortfall."""

    u: Array
    guarantee: str = "none"
    value: float = np.nan
    note: str = ""
    certificate: Certificate | None = None


Policy = Callable[[int, Array], Action]
#: Given the step, returns further arguments for the controller's `solve`, such as known disturbances.
Preview = Callable[[int], dict[str, Any]]


def on_plant(action: Action, plant: Vertex) -> Action:
    """Return the action without its guarantee, if that is for a system which does not cover this plant."""
    if (proof := action.certificate) is None:
        return action
    with np.errstate(all="ignore"):
        if covers(proof.specification.vertices, proof.specification.channels, plant) or holds_on(proof, plant):
            return action
    return Action(action.u, "outside the model", note="the plant is not one that the controller's system allows")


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
        self._mpc = mpc
        self._gain = mpc.solve(mpc._spec.x_centre).K  # raises if no state at all is feasible

    def __call__(self, _: int, x: Array) -> Action:
        for gamma in [self._mpc.gamma, *relaxations(self._mpc.gamma)]:
            if (step := self._mpc._try(x, gamma)) is not None:
                self._gain = step.K
                note = "" if step.fallback is None else f"solved by {step.solver}"
                if gamma == self._mpc.gamma:
                    return Action(step.u, "certified", step.cost_bound, note, step.certificate)
                if gamma is None:
                    return Action(step.u, "no gamma", step.cost_bound, note, step.certificate)
                return Action(step.u, "relaxed gamma", step.cost_bound, f"γ = {gamma:.4g}", step.certificate)
        return Action(saturated(self._mpc._spec, self._gain, x), "saturated")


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
        self._preview = preview
        self._ladder = [("optimal", qp._variant())]
        if qp.terminal.set is not None:
            self._ladder = [("optimal", qp._variant(soft=False)), ("no terminal set", qp._variant(free_end=True))]

    def __call__(self, k: int, x: Array) -> Action:
        for guarantee, qp in self._ladder:
            try:
                plan = qp.solve(x, time=k, **(self._preview(k) if self._preview else {}))
            except (InfeasibleError, SolverError) as error:
                failure = type(error)(f"at step {k}, {error}")
                continue
            if not plan.violations:
                return Action(plan.u, guarantee, plan.cost)
            name = max(plan.violations, key=lambda name: plan.violations[name])
            return Action(plan.u, "softened", plan.cost, f"{name} by {plan.violations[name]:.3g}")
        raise failure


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


def as_policy(controller: Any) -> Policy:
    """Return the policy of a controller. A function of (step, state) may return a plain input."""
    kinds: dict[type, Any] = {
        RobustMPC: RobustPolicy,
        EllipsoidTable: TablePolicy,
        QPMPC: QPPolicy,
        OverlapMPC: OverlapPolicy,
    }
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
