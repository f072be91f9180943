"""A label follows from what happened. Each step promises a set for the next state, and the next measurement tests it.

In the user's own loop that test comes with the next step, which loses its label if the test fails. A simulation knows
the true next state at once, so there the step that made the promise loses it.
"""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.action import OUTSIDE, PROMISES, Action, without_guarantee
from robustmpc.controllers.tube.sight import Sight
from robustmpc.problem.definition import Problem
from robustmpc.proofs.certificate import Certificate
from robustmpc.systems.models import LinearSystem
from robustmpc.systems.successors import ROUNDING, Step, Successors

#: A plant that is simulated in other coordinates leaves this share of a state's first size in its later values.
_LEFT_OF_THE_START = 1e-14
#: A disturbance with no bound may grow to this many times the first state or its own first size. Then it is feedback.
_RUNAWAY = 100.0
#: A wrong plant may keep a promise by luck. After several broken ones it must keep as many in a row, up to this number.
_TO_REGAIN = 3
#: A tube that has lost its proof can regain it only through steps that are within the model, so those are tested too.
_TESTED = (*PROMISES, OUTSIDE)
_UNEXPLAINED = "the state went where no plant and no disturbance of the model take it"
_START_AGAIN = "the estimate is no longer proved, until start(estimate=...) is called again"


class _Promise(NamedTuple):
    """A step that was taken from `state`, after `last_input`. It left `memory`."""

    state: Array
    last_input: Array
    action: Action
    memory: Array


class Monitor:
    """Follows one running controller. A tube with an observer has a `sight`: what its measurements may show."""

    def __init__(self, problem: Problem, sight: Sight | None = None) -> None:
        self._problem, self._sight = problem, sight
        self._successors = Successors(problem.system, problem.disturbance)
        self._n_x, self._own = problem.system.n_x, problem.system.own_states
        self._limits_the_state = problem.limits_the_state
        self._last_input = problem.rest_input
        self._promise: _Promise | None = None
        #: Why the last step broke its promise, where a simulation has found that already.
        self._reviewed = ""
        #: Why an observer's error may be out of its bounds. No later measurement can show that it is back.
        self._lost = ""
        #: The promises that were broken since the model last held, and those that were kept since the last of them.
        self._breaks = self._kept = 0
        self._is_first = True
        self._doubt = np.zeros(self._own)
        self._first_cost = self._first_push = self._highest_cost = 0.0

    def tested(self, state: Array) -> str:
        """Return why this state breaks the last step's promise, or "" if it keeps it."""
        if self._promise is None or self._sight is not None:
            return ""
        promise, reached = self._promise, state[: self._own]
        if self._successors.plainly_allow(promise.state[: self._n_x], promise.action.u, reached):
            self._breaks = 0
            return ""
        return self._broken(promise, reached, None)

    @property
    def is_broken(self) -> bool:
        """Whether a simulation found that the last step broke its promise."""
        return bool(self._reviewed)

    def sensed(self, y: Array, estimate: Array, nominal: Array) -> None:
        """Test a measurement, beside the estimate and the planned state at the same step."""
        assert self._sight is not None
        if not self._lost and not self._sight.allows(y, estimate, nominal, is_first=self._is_first):
            self._lost = f"a measurement is further from the plan than the bounds allow, so {_START_AGAIN}"

    def noise_was(self, noise: Array, first_error: Array | None) -> None:
        """Take note of a simulation's true noise and, at its start, of the error of the first estimate."""
        if self._sight is None or self._lost:
            return
        observer = self._sight.observer
        if not observer.noise.holds(noise):
            self._lost = f"the noise was outside its bounds, so {_START_AGAIN}"
        elif first_error is not None and not observer.first.holds(first_error):
            self._lost = f"the first estimate was outside its bounds, so {_START_AGAIN}"

    def promised(self, state: Array, action: Action, memory: Array, broken: str) -> Action:
        """Take note of a new step, and return its action. `broken` is what `tested` said of its state."""
        if self._is_first:
            self._is_first = False
            self._doubt = _LEFT_OF_THE_START * np.abs(state[: self._own])
        self._promise = _Promise(state, self._last_input, action, memory)
        self._last_input, self._reviewed = action.u, ""
        if action.certificate is not None:
            self._first_cost = self._first_cost or action.value
            self._highest_cost = max(self._highest_cost, action.value)
        if broken:
            return without_guarantee(action, f"in the step before, {broken}")
        return without_guarantee(action, self._lost or self._problem.outside_the_box(state))

    def reviewed(self, action: Action, x: Array, x_next: Array, w: Array | None) -> Action:
        """Return the last step's action, given the true states and, if that is known, the true disturbance."""
        promise, own, system = self._promise, self._own, self._problem.system
        assert promise is not None
        promise = promise._replace(state=np.append(x[:own], promise.state[own:]))
        if w is not None and not 0 < len(w) == system.n_w:
            w = None  # it is not the model's disturbance, so only its effect counts
        cause = self._broken(promise, x_next[:own], w)
        if not cause and action.guarantee in PROMISES and (name := self._broken_limit(promise, x_next[:own], w)):
            cause = f"the step broke {name}"
        if cause and self._sight is not None and not self._lost:
            self._lost = f"in an earlier step {cause}, so {_START_AGAIN}"
        self._promise, self._reviewed = None, cause
        return without_guarantee(action, cause)

    def _broken(self, promise: _Promise, reached: Array, w: Array | None) -> str:
        """Return why a step's outcome is outside its promise, or "". `w` is None where it is not known."""
        if promise.action.guarantee not in _TESTED:
            return ""
        cause, is_in_the_model = self._judged(promise, reached, w)
        if cause:
            self._breaks, self._kept = self._breaks + 1, 0
            return cause
        self._kept += 1
        if not is_in_the_model and self._kept < min(self._breaks, _TO_REGAIN):
            return "the plant is not that of the model, and has only just kept a promise again"
        self._breaks = 0
        return ""

    def _judged(self, promise: _Promise, reached: Array, w: Array | None) -> tuple[str, bool]:
        """Return why the promise is broken, if it is, and whether the step is shown to be one of the model's."""
        bound = self._problem.disturbance
        if w is not None and bound is not None and not bound.holds(w):
            return "the disturbance was outside its bounds", False
        if w is not None and bound is None and w.any() and (cause := self._needs_a_bound()):
            return cause, False
        keeps_its_design = bound is None and self._keeps_its_design(promise, reached)
        if keeps_its_design and not self._breaks:
            return "", False
        successors, step = self._allowed(promise, reached)
        if successors.allow(step, w):
            return "", True
        if keeps_its_design:
            return "", False
        if w is None and bound is None and self._problem.system.n_w:
            return self._under_no_bound(promise, successors, step), False
        return _UNEXPLAINED, False

    def _allowed(self, promise: _Promise, reached: Array) -> tuple[Successors, Step]:
        """Return the promised next states, and the step. A scheduled one speaks of its present plant alone."""
        certificate = promise.action.certificate
        if certificate is None or certificate.plant is None:
            given = np.concatenate((promise.state[: self._n_x], promise.action.u))
            return self._successors, self._successors.step(given, reached, self._doubt)
        successors = Successors(LinearSystem(*certificate.plant), None)
        whole = np.concatenate((reached, promise.memory[self._own :]))
        doubt = np.pad(self._doubt, (0, len(whole) - self._own))
        return successors, successors.step(np.concatenate((certificate.state, certificate.u)), whole, doubt)

    def _needs_a_bound(self) -> str:
        """Return what a disturbance with no bound spoils, if anything."""
        if self._limits_the_state:
            return "the disturbance has no bound, so the limits on the state are not proved"
        if self._sight is not None:
            return "the disturbance has no bound, and the observer's proof needs one"
        return ""

    def _under_no_bound(self, promise: _Promise, successors: Successors, step: Step) -> str:
        """An unknown disturbance of any size can explain a wrong plant too, so the loop must also stay bounded."""
        if (push := successors.unbounded_push(step)) is None:
            return _UNEXPLAINED
        if cause := self._needs_a_bound():
            return cause
        advice = "give w_bounds if a disturbance did that"
        if (certificate := promise.action.certificate) is None:
            return f"the state went where no plant of the model takes it; {advice}"
        P = certificate.design.lyapunov[0][: len(push), : len(push)]
        size = float(push @ P @ push)
        self._first_push = self._first_push or size
        if size > _RUNAWAY**2 * max(self._first_push, self._first_cost):
            return f"what the model misses has grown more than {_RUNAWAY:g} times; {advice}"
        has_grown = self._cost_after(promise, certificate, step.reached) > self._highest_cost
        if has_grown and certificate.design.gamma is None:
            return f"the state left the largest ellipsoid that was certified; {advice}"
        return ""

    def _keeps_its_design(self, promise: _Promise, reached: Array) -> bool:
        """Return whether the cost fell, and the limits held, as a robust step without a disturbance proves."""
        certificate = promise.action.certificate
        if certificate is None or certificate.specification.disturbance is not None:
            return False
        spec, design = certificate.specification, certificate.design
        error = certificate.state - spec.x_centre
        move = certificate.u - spec.u_centre
        spent = error @ spec.Q @ error + move @ spec.R @ move
        if design.gamma is not None:
            output = spec.Cz @ error if spec.Dz is None else spec.Cz @ error + spec.Dz @ move
            spent += output @ output
        if not spent + self._cost_after(promise, certificate, reached) <= (1 + ROUNDING) * design.level:
            return False
        return not self._limits_the_state or self._broken_limit(promise, reached, None) is None

    def _cost_after(self, promise: _Promise, certificate: Certificate, reached: Array) -> float:
        """Return x⁺'Px⁺ for the step's own P."""
        if len(reached) < len(promise.memory):
            reached = np.concatenate((reached, promise.memory[self._own :]))
        error = reached - certificate.specification.x_centre
        return max(error @ P @ error for P in certificate.design.lyapunov)

    def _broken_limit(self, promise: _Promise, reached: Array, w: Array | None) -> str | None:
        problem = self._problem
        following = np.concatenate((reached, promise.memory[self._own : self._n_x]))
        if w is None:
            w = np.zeros(problem.system.n_w) if problem.disturbance is None else problem.disturbance.centre
        return problem.broken_limit(promise.state[: self._n_x], promise.action.u, promise.last_input, following, w)
