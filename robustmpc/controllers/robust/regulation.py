"""What every controller with invariant ellipsoids does in the same way: its set-points, its run and its fallbacks."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import Error, InfeasibleError, InputError, SolverError
from lmi.formulations.data import Specification
from robustmpc.controllers.robust import feasibility, integrators, specification
from robustmpc.controllers.robust.centre import centred
from robustmpc.controllers.robust.core import Core, relaxations
from robustmpc.controllers.robust.saturation import saturated
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.running import Action, Reply, Request
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.systems import arguments

#: gamma="auto" is this multiple of the smallest feasible γ.
AUTO_GAMMA = 1.1
#: Where a new set-point is out of reach, a running controller tries these shares of the way to it.
_SHARES_OF_THE_WAY = (0.5, 0.25, 0.1, 0.0)


class Regulation:
    """It has a core for each set-point. A subclass may find its steps in another way than by that core."""

    def __init__(self, problem: Problem, form: Form, spec: Specification, gamma: Any, solver: str) -> None:
        """`spec` is the problem about the origin, with no γ."""
        self.problem, self.form, self._uncentred = problem, form, spec
        self.rest = form.at_rest(np.zeros(form.own), problem.rest_input)
        self.core = Core(self._centred(problem.set_point), form, solver, problem.time_limit)
        if isinstance(gamma, str):
            if gamma != "auto":
                raise InputError(f"gamma must be a number above 0, 'auto' or None, found {gamma!r}")
            smallest = self.core.smallest_gamma()
            feasibility.warn_if_loose("gamma='auto' rests on the level", smallest.gamma, smallest.lower_bound)
            gamma = AUTO_GAMMA * smallest.gamma
        if gamma is not None:
            self.core = self.core.about(replace(self.core.spec, gamma=arguments.number("gamma", gamma)))
            specification.require_disturbance(spec)
        self.gamma = self.core.spec.gamma
        self._other: tuple[bytes, Core] | None = None

    def _centred(self, set_point: Array | None) -> Specification:
        spec = centred(self._uncentred, self.problem, self.form, set_point)
        specification.require_consistent(spec)
        specification.require_room(spec)
        return spec

    def core_about(self, set_point: Any) -> Core:
        """The core of the latest other set-point is kept."""
        if set_point is None:
            return self.core
        point, own = self.problem.read_set_point(set_point), self.problem.set_point
        if own is not None and np.array_equal(point, own):
            return self.core
        if (other := self._other) is None or other[0] != point.tobytes():
            other = self._other = point.tobytes(), self.core.about(replace(self._centred(point), gamma=self.gamma))
        return other[1]

    def read(self, x: Any, previous: Any, last_input: Any, set_point: Any) -> tuple[Core, Array, Step | None]:
        """Return the core, the whole state and the step to go on from, given the arguments of `solve`."""
        if previous is not None and not (isinstance(previous, Step) and self._is_own(previous)):
            raise InputError("previous must be a step of this controller")
        memory = self.rest if previous is None or previous._memory is None else previous._memory
        core, state = self.core_about(set_point), self.form.state(x, memory, last_input)
        self.problem.require_in_the_box(state)
        return core, *self._after_any_jump(core, state, previous)

    def _is_own(self, step: Step) -> bool:
        return step.K.shape == (self.form.system.n_u, len(self.rest)) and step.certificate.plant is None

    def _after_any_jump(self, core: Core, x: Array, previous: Step | None) -> tuple[Array, Step | None]:
        """Return the state and the step to go on from. A new set-point starts the integrators anew."""
        centre = core.spec.x_centre
        before = x if previous is None else previous.certificate.specification.x_centre
        if np.array_equal(before, centre):
            return x, previous
        if self.form.integrated is None:
            return x, None
        return integrators.unwound(core, x, before - centre), None

    @cached_property
    def gain_at_rest(self) -> Array:
        return self.core.solve(self.core.spec.x_centre).K

    def act(self, request: Request) -> Reply:
        """Try the set-point and then parts of the way to it, at each γ in turn. At last, saturate the last gain."""
        x, (previous, reached) = request.state, request.carried or (None, None)
        wanted = self.problem.set_point if request.set_point is None else self.problem.read_set_point(request.set_point)
        targets = [(wanted, "")]
        if wanted is not None and previous is not None and (reached is None or (wanted != reached).any()):
            start = 0 * wanted if reached is None else reached
            targets += [
                (start + share * (wanted - start), "on the way to the set-point") for share in _SHARES_OF_THE_WAY
            ]
        failures: list[Error] = []
        for gamma in self._gammas():
            for point, note in targets:
                core = self.core_about(point)
                state, before = self._after_any_jump(core, x, previous)
                try:
                    step = self._attempt(core, state, gamma, before, request)
                except (InfeasibleError, SolverError) as error:
                    failures.append(error)
                    continue
                memory = x if step._memory is None else step._memory
                return Reply(self._action(step, note), memory, (step, point))
        gain, note = self._last_resort(previous, request, failures[0])
        spec = self.core_about(wanted).spec
        u = saturated(spec, self.form, gain, x)
        return Reply(Action(u, "saturated", note=note), self.form.following(x, u, spec.x_centre), request.carried)

    def _gammas(self) -> list[float | None]:
        return [self.gamma, *relaxations(self.gamma)]

    def _attempt(self, core: Core, x: Array, gamma: float | None, previous: Step | None, request: Request) -> Step:
        if (step := core.attempt(x, gamma, previous)) is None:
            raise SolverError("no design was found")
        return step

    def _last_resort(self, previous: Step | None, request: Request, failure: Error) -> tuple[Array, str]:
        """Return the gain to saturate, and the action's note."""
        return self.gain_at_rest if previous is None else previous.K, ""

    def _note(self, step: Step) -> str:
        return "" if step.fallback is None else f"solved by {step.solver}"

    def _action(self, step: Step, note: str) -> Action:
        guarantee, note = "certified", "; ".join(filter(None, [self._note(step), note]))
        if step.gamma is None and self.gamma is not None:
            guarantee = "no gamma"
        elif step.gamma != self.gamma:
            guarantee, note = "relaxed gamma", f"γ = {step.gamma:.4g}"
        return Action(step.u, guarantee, step.cost_bound, note, step.certificate)
