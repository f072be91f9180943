"""The result of one step of a QP-MPC or a tube MPC."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import AccuracyWarning, InputError
from robustmpc.controllers.action import without_guarantee
from robustmpc.controllers.qp.horizon import Solved
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.running import Action, Reply
from robustmpc.problem.estimator import Belief, Estimator
from robustmpc.systems.readable import Readable, Rows, short

NOT_YET = "the set-point is not taken up yet: the plans that track do not reach this state, so this one heads for 0"


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Readable):
    """The result of one QP-MPC step.

    Attributes
    ----------
    u : ndarray
        The input to apply.
    cost : float
        The optimal value V: the cost of these inputs. With a set-point, it includes the distance from `target` to it.
    inputs : ndarray, shape (horizon, n_u)
    states : ndarray, shape (horizon + 1, n_x)
        What the inputs produce, from the present state on. In a tube, that is without the disturbance.
    violations : dict
        By how much each soft limit is exceeded; empty if all limits hold.
    target : ndarray or None
        With a set-point or a reference, the steady state that this plan heads for.
    """

    u: Array
    cost: float
    inputs: Array = field(repr=False)
    states: Array = field(repr=False)
    violations: dict[str, float]
    _prove: Callable[[], Any] = field(repr=False)
    target: Array | None = None
    #: The state that the step started from, then the state with the controller's memory and the plan's, a step later.
    _state: Array | None = field(default=None, repr=False)
    _memory: Array | None = field(default=None, repr=False)
    _nominal: Array | None = field(default=None, repr=False)
    #: With `offset_free`, what the estimator expects at the next step.
    _belief: Belief | None = field(default=None, repr=False)
    #: Where a rigid tube's next plan should start if it can, since this plan's own next state will not do.
    _restart: Array | None = field(default=None, repr=False)
    #: What falls short in this plan, and whether that voids its proof.
    _note: str = field(default="", repr=False)
    _is_void: bool = field(default=False, repr=False)

    @cached_property
    def certificate(self) -> Any:
        """The evidence that the controller is stable from this plan's state. It is gathered when first asked for."""
        return self._prove()

    def _summary(self) -> tuple[str, Rows]:
        figures = {"u": self.u, "cost": self.cost, "last state": self.states[-1], "target": self.target}
        rows = [[name, short(value)] for name, value in figures.items() if value is not None]
        return f"Plan of {len(self.inputs)} steps", rows + [
            [f"breaks {name}", short(by)] for name, by in self.violations.items()
        ]


def whole_state(posing: Posing, x: Any, previous: Plan | None, last_input: Any) -> Array:
    """Return the state with the controller's memory."""
    if previous is None:
        form = posing.form
        return form.state(x, np.zeros(0) if form.system.n_x == form.own else posing.rest, last_input)
    if not isinstance(previous, Plan) or previous._memory is None or len(previous._memory) != len(posing.stage.now):
        raise InputError("previous must be a plan of this controller")
    return posing.form.state(x, previous._memory, last_input)


def with_load(posing: Posing, x: Array, previous: Plan | None, w: Array, solve: Callable[[Array | None], Plan]) -> Plan:
    """Solve under the load that the states of consecutive plans show, if `offset_free` asks for that."""
    if not posing.problem.offset_free:
        return solve(None)
    estimator, own = Estimator(replace(posing.problem, measured=None), 1), x[: posing.form.own]
    expected = Belief(own, 0 * own) if previous is None or previous._belief is None else previous._belief
    belief = estimator.corrected(expected, own)
    plan = solve(belief.load)
    return replace(plan, _belief=estimator.predicted(belief, x, plan.u, w))


def is_still_regulating(posing: Posing, previous: Plan | None) -> bool:
    """Return whether the plan before had no set-point. The plans that track may reach less far than that one did."""
    return posing.problem.set_point is None and previous is not None and previous.target is None


def announced(plan: Plan) -> Plan:
    """Return a plan of `solve`, with a warning for what a running controller would say in its note."""
    if plan._note:
        warnings.warn(plan._note, AccuracyWarning, stacklevel=3)
    return plan


def plan_of(
    posing: Posing,
    solved: Solved,
    prove: Callable[[], Any],
    violations: dict[str, float] | None = None,
    target: Array | None = None,
    state: Array | None = None,
    correction: Array | float = 0.0,
) -> Plan:
    """Return a plan in the plant's own signals. A tube's `correction` adds to the input that is applied at `state`."""
    form, (lower, upper) = posing.form, posing.problem.u_bounds
    inputs = np.minimum(np.maximum(form.input(solved.states[:-1], solved.inputs), lower), upper)
    if posing.moves is not None:
        inputs[posing.moves :] = inputs[min(posing.moves, len(inputs)) - 1]
    if state is None:
        state, u = solved.states[0], inputs[0].copy()
    else:
        u = np.minimum(np.maximum(form.input(state, solved.inputs[0] + correction), lower), upper)
    states, target = solved.states[:, : form.plant.n_x], None if target is None else target[: form.own]
    memory = form.following(state, u)
    return Plan(u, solved.cost, inputs, states, violations or {}, prove, target, state, memory, solved.states[1])


def reply(plan: Plan, guarantee: str, note: str = "") -> Reply:
    """Return a plan as one step of a running controller."""
    assert plan._memory is not None
    if plan.violations:
        name = max(plan.violations, key=lambda name: plan.violations[name])
        guarantee, note = "softened", f"{name} by {plan.violations[name]:.3g}"
    action = Action(plan.u, guarantee, plan.cost, note or plan._note)
    return Reply(without_guarantee(action, plan._note) if plan._is_void else action, plan._memory, plan)
