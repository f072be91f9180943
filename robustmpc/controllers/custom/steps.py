"""The steps of a custom controller: ask for a design, check it, and keep the last one where that is better."""

import threading
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import Error, InfeasibleError, InputError, SolverError
from lmi.formulations import data
from lmi.formulations.data import Specification
from lmi.solution import Timing
from lmi.solvers.threads import one_thread
from robustmpc.controllers.action import KEPT, without_guarantee
from robustmpc.controllers.custom import certifying
from robustmpc.controllers.custom.design import Design, DesignData, called, data_of, read_design
from robustmpc.controllers.custom.present import Present, Schedule
from robustmpc.controllers.robust.core import Core
from robustmpc.controllers.robust.goals import certify
from robustmpc.controllers.robust.regulation import Regulation
from robustmpc.controllers.robust.step import Step, step_of
from robustmpc.controllers.running import Reply, Request
from robustmpc.controllers.setting_up import blaming_any_widening
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.proofs import laws
from robustmpc.proofs.certificate import Certificate
from robustmpc.systems.user_code import call, defined_at

Builder = Callable[[DesignData], Callable[..., Any]]
OUT_OF_THE_MODEL = "the present plant is not within the model"
#: At the set-point an LMI may have no least solution. The design of a state with such small entries serves as well.
_STAND_INS = (1e-2, 1e-5, 1e-8)
_NO_DESIGN = (InfeasibleError, SolverError)


class CustomRegulation(Regulation):
    """A copy or a pickle of it builds its design functions anew, so that it shares no warm start."""

    def __init__(
        self, problem: Problem, form: Form, spec: Specification, gamma: Any, builder: Builder, *, scheduled: bool
    ) -> None:
        super().__init__(problem, form, spec, gamma, "structured")
        self.schedule = Schedule(form) if scheduled else None
        self._builder = builder
        self._functions: dict[Specification, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def function(self, core: Core) -> Callable[..., Any]:
        """Return the design function about a core's set-point. That of the latest other set-point is kept."""
        with self._lock:
            if core.spec not in self._functions:
                function = call("builder", self._builder, data_of(core.spec))
                if not callable(function):
                    raise InputError(f"builder must return a design function{defined_at(self._builder)}")
                self._functions = {spec: own for spec, own in self._functions.items() if spec is self.core.spec}
                self._functions[core.spec] = function
            return self._functions[core.spec]

    def step(self, core: Core, x: Array, previous: Step | None, present: Present | None) -> Step:
        """Return the new design's step. If that fails, or has a larger bound, return the last design's."""
        with one_thread(), blaming_any_widening(self.problem.system):
            try:
                step = self._new(core, x, present)
            except _NO_DESIGN as error:
                if (kept := self._kept(core, x, previous, present, f"{KEPT}: {error}")) is None:
                    raise
                return core.applied(kept)
            if previous is not None:
                step = self._better(core, step, previous, present)
        return core.applied(step)

    def _better(self, core: Core, step: Step, previous: Step, present: Present | None) -> Step:
        """The bound must never rise, or designs that each hold could take turns to drive the state away."""
        x = step.certificate.state
        if step.cost_bound <= certifying.cost_of_the_state(replace(previous.certificate, state=x)):
            return step
        kept = self._kept(core, x, previous, present, None)
        if kept is None or kept.cost_bound >= step.cost_bound:
            return step
        if step.cost_bound <= (1 + certifying.TOLERANCE) * kept.cost_bound:
            return replace(kept, timing=kept.timing + step.timing)  # the two are as good as equal
        cause = f"the new one has a larger cost bound, {step.cost_bound:.6g} for {kept.cost_bound:.6g}"
        return replace(kept, fallback=f"{KEPT}: {cause}")

    def _new(self, core: Core, x: Array, present: Present | None) -> Step:
        deviation = x - core.spec.x_centre
        if deviation.any():
            return self._designed(core, x, deviation, present)
        failures: list[Error] = []
        for size in _STAND_INS:
            try:
                return self._designed(core, x, np.full(len(x), size), present)
            except _NO_DESIGN as error:
                failures.append(error)
        raise failures[0]

    def _designed(self, core: Core, x: Array, asked: Array, present: Present | None) -> Step:
        spec, function, start = core.spec, self.function(core), perf_counter()
        found = called("design", function, asked.copy(), *([] if present is None else [present.system]))
        solved = perf_counter()
        try:
            design = read_design(found, spec)
            is_at_rest = np.array_equal(x, spec.x_centre)
            draft = _draft(core, x, _as_internal(design, spec, with_move=not is_at_rest), present)
        except InputError as error:
            raise InputError(f"{error}{defined_at(function)}") from None
        certificate = certifying.certified(draft)
        timing = Timing(solve=solved - start, check=perf_counter() - solved)
        return step_of(certificate, "design", None, 0, np.inf, timing)

    def _kept(
        self, core: Core, x: Array, previous: Step | None, present: Present | None, fallback: str | None
    ) -> Step | None:
        """Return the step of the last design, whose law has taken over, if it still holds."""
        if previous is None or previous.gamma != core.spec.gamma:
            return None
        start = perf_counter()
        design = replace(previous.certificate.design, move=None, extra_multipliers=None)
        if not design.level:
            design = replace(design, limit_multipliers=design.limit_multipliers[:0])
        with np.errstate(all="ignore"):
            certificate = certifying.completed(_draft(core, x, design, present))
            if not certifying.holds(certificate):
                return None
        return step_of(certificate, "the last design", fallback, 0, np.inf, Timing(check=perf_counter() - start))

    def act(self, request: Request) -> Reply:
        if self.schedule is None:
            return super().act(request)
        present = self.schedule.read(request.plant)
        reply = super().act(request._replace(plant=present))
        return reply._replace(
            action=without_guarantee(reply.action, "" if present.is_in_the_model else OUT_OF_THE_MODEL)
        )

    def _is_own(self, step: Step) -> bool:
        design, spec = step.certificate.design, self.core.spec
        fits = design.K.shape[-2:] == (spec.n_u, spec.n_x) and len(design.lyapunov) in (1, len(spec.vertices))
        has_multipliers = design.multipliers.size == (0 if spec.channels is None else len(spec.channels.p_sizes))
        return fits and has_multipliers and design.shares is None

    def _gammas(self) -> list[float | None]:
        return [self.gamma]

    def _attempt(self, core: Core, x: Array, gamma: float | None, previous: Step | None, request: Request) -> Step:
        return self.step(core, x, previous, request.plant)

    def _last_resort(self, previous: Step | None, request: Request, failure: Error) -> tuple[Array, str]:
        if previous is None:
            raise failure
        return _gain(previous.certificate.design, request.plant), str(failure)

    def _note(self, step: Step) -> str:
        return step.fallback or ""


def _as_internal(design: Design, spec: Specification, *, with_move: bool) -> data.Design:
    count = 0 if spec.channels is None else len(spec.channels.p_sizes)
    move = design.u if with_move else None
    return data.Design(
        design.K,
        tuple(design.P),
        0.0,
        spec.gamma,
        np.zeros(0),
        np.zeros((0, count)),
        None,
        move,
        None,
        design.auxiliary,
    )


def _gain(design: data.Design, present: Present | None) -> Array:
    """Return the gain in force."""
    if present is None or not laws.is_scheduled(design):
        return design.K
    return np.tensordot(present.weights, design.K, 1)


def _draft(core: Core, x: Array, design: data.Design, present: Present | None) -> Certificate:
    """Return what a design claims at a state. With a present plant, the first move is always checked on its own."""
    spec = core.spec if design.move is None and present is None else core.with_a_free_move
    if cause := laws.misfit(spec, design, knows_the_plant=present is not None):
        advice = "; use scheduled=True" if laws.is_scheduled(design) and present is None else ""
        raise InputError(cause + advice)
    if present is None:
        return certify(spec, design, x)
    if design.move is None:
        u = np.clip(spec.u_centre + _gain(design, present) @ (x - spec.x_centre), *laws.input_box(spec))
    else:
        u = spec.u_centre + design.move
    return Certificate(spec, frozen(x), frozen(u), design, plant=present.system.vertices[0])
