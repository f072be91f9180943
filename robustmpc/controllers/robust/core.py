"""The steps of a robust MPC about one set-point. States here include the controller's memory."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, SolverError
from lmi.formulations.data import Specification
from lmi.precise import rounded
from lmi.solvers.threads import one_thread
from robustmpc.controllers.robust import continuation, contraction, feasibility
from robustmpc.controllers.robust.goals import LeastCost, LeastWidening, VariantCost, certify
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_of
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.controllers.setting_up import blaming_any_widening
from robustmpc.problem.memory import Form
from robustmpc.proofs.certificate import design_holds


def relaxations(gamma: float | None) -> list[float | None]:
    """Return the weaker demands to try, in order, where a step is infeasible at γ."""
    return [] if gamma is None else [2 * gamma, 10 * gamma, 100 * gamma, None]


class Core:
    """`solve` says why a step fails, and `attempt` only whether it does."""

    def __init__(self, spec: Specification, form: Form, solver: str, seconds: float | None) -> None:
        self.spec, self.form, self._solver, self._seconds = spec, form, solver, seconds
        self.attenuation: feasibility.Attenuation | None = None
        self._stabilisable = False
        self._workspaces: dict[tuple[float | None, bool, bool], Workspace] = {}

    def about(self, spec: Specification) -> "Core":
        """Return the core of the same system and weights, with another set-point or γ."""
        other = Core(spec, self.form, self._solver, self._seconds)
        other.attenuation, other._stabilisable = self.attenuation, self._stabilisable
        return other

    @cached_property
    def with_a_free_move(self) -> Specification:
        return replace(self.spec, free_move=True)

    def workspace(self, gamma: float | None, limited: bool = True, free: bool = True) -> Workspace:
        key = (gamma, limited, free and limited and self.spec.free_move)
        if key not in self._workspaces:
            spec = self.spec
            if key != (spec.gamma, True, spec.free_move):
                spec = replace(spec, gamma=gamma, limits=spec.limits if limited else (), free_move=key[2])
            self._workspaces[key] = Workspace(spec)
        return self._workspaces[key]

    def solve(self, x: Array, previous: Step | None = None) -> Step:
        with blaming_any_widening(self.form.plant):
            return self._solve(x, previous)

    def _solve(self, x: Array, previous: Step | None) -> Step:
        deadline, gamma = Deadline(self._seconds), self.spec.gamma
        with one_thread():
            self.workspace(gamma).prepare(deadline)
            if self.spec.disturbance is not None:
                return self._solve_disturbed(x, previous, deadline)
            search = self.search(x, gamma, deadline).after(previous).run(self._solver, persist=False)
            step = self._step(search, x, gamma) or continuation.held(self.workspace(gamma), previous, x)
            if step is None:
                self._diagnose(search, x)
                step = self._step(search.run(self._solver), x, gamma)
        if step is None:
            raise SolverError(f"the step is undecided: {search.undecided()}{self._reach_of_a_free_move(x, deadline)}")
        return self.applied(step)

    def attempt(
        self, x: Array, gamma: float | None, previous: Step | None = None, deadline: Deadline | None = None
    ) -> Step | None:
        deadline, workspace, step = deadline or Deadline(self._seconds), self.workspace(gamma), None
        with one_thread(), suppress(SolverError):  # the time limit
            workspace.prepare(deadline)
            if self.spec.disturbance is not None:
                step, _ = continuation.next_step(workspace, x, previous, self._solver, deadline)
            else:
                search = self.search(x, gamma, deadline).after(previous)
                step = self._step(search.run(self._solver, persist=False), x, gamma)
        step = step or continuation.held(workspace, previous, x)
        return None if step is None else self.applied(step)

    def _solve_disturbed(self, x: Array, previous: Step | None, deadline: Deadline) -> Step:
        workspace = self.workspace(self.spec.gamma)
        step, nearest = continuation.next_step(workspace, x, previous, self._solver, deadline)
        if step is None:
            self._require_feasible_somewhere(deadline)
            raise contraction.failure(workspace, x, nearest, deadline, partial(self._remedy, x, deadline))
        return self.applied(step)

    def applied(self, step: Step) -> Step:
        """Return a step with the plant's own input, and with the memory that it leaves."""
        if self.spec.n_x == self.form.own:
            return step
        state = step.certificate.state
        u = frozen(self.form.input(state, step.u))
        return replace(step, u=u, _memory=self.form.following(state, u, self.spec.x_centre))

    def search(self, x: Array, gamma: float | None, deadline: Deadline) -> Search:
        """At the set-point, or too near it for floats, the search is for another state whose design serves as well."""
        workspace, centre = self.workspace(gamma), self.spec.x_centre
        size = float(np.abs(workspace.coordinates.V @ (x - centre)).max())
        if size * size >= SMALLEST_COST:
            return Search(workspace, (VariantCost if self.spec.free_move else LeastCost)(x, centre), deadline)
        at_centre = np.array_equal(x, centre)  # any gain will then do, and the limits hold at the set-point itself
        if at_centre:
            deviation = rounded(workspace.coordinates.T).sum(axis=1)
        else:
            deviation = (x - centre) / size * np.sqrt(SMALLEST_COST) if size > 0 else (x - centre) * 1e200
        workspace = self.workspace(gamma, limited=not at_centre, free=False)
        return Search(workspace, LeastCost(centre + deviation, centre), deadline)

    def _step(self, search: Search, x: Array, gamma: float | None) -> Step | None:
        step = search.step(self._solver)
        if step is None or np.array_equal(step.certificate.state, x):
            return step
        design = step.certificate.design  # which was made for another state
        design = replace(design, level=0.0) if np.array_equal(x, self.spec.x_centre) else design
        proof = replace(certify(self.workspace(gamma, free=False).spec, design, x), lower_bound=0.0)
        with np.errstate(all="ignore"):
            if not design_holds(proof):
                return None
        return step_of(proof, step.solver, step.fallback, step.iterations, 0.0, step.timing, step.path)

    def largest_multiple(self, deviation: Array) -> tuple[float, bool]:
        """Return a multiple that a checked design holds, and whether 1% more is ruled out."""
        deadline, workspace = Deadline(self._seconds), self.workspace(self.spec.gamma)
        with one_thread():
            workspace.prepare(deadline)
            self._require_feasible_somewhere(deadline)
            if self.spec.disturbance is None:
                multiple = self._undisturbed_multiple(deviation, deadline)
                return multiple, feasibility.is_largest(workspace, deviation, multiple, deadline)
            self._solve_disturbed(self.spec.x_centre, None, deadline)
            if not (self.spec.limits and deviation.any()):
                return np.inf, True
            multiple, best = contraction.largest_multiple(workspace, deviation, deadline) or (0.0, 0.5)
            beyond = self.spec.x_centre + feasibility.BEYOND * multiple * deviation
            return multiple, contraction.refuted(workspace, beyond, best, deadline) is not None

    def _undisturbed_multiple(self, deviation: Array, deadline: Deadline) -> float:
        least = feasibility.largest_multiple(self.workspace(self.spec.gamma, free=False), deviation, deadline)

        def works(multiple: float) -> bool:
            deadline.enforce()
            return self.attempt(self.spec.x_centre + multiple * deviation, self.spec.gamma, None, deadline) is not None

        return feasibility.bisected(works, least) if self.spec.free_move else least

    def _reach_of_a_free_move(self, x: Array, deadline: Deadline) -> str:
        if not self.spec.free_move or deadline.passed:
            return ""
        multiple = self._undisturbed_multiple(x - self.spec.x_centre, deadline)
        return f"; designs were found for up to {multiple:.4g} times this state" if multiple < 1 else ""

    def smallest_gamma(self, deadline: Deadline | None = None) -> feasibility.Attenuation:
        if self.attenuation is None:
            with one_thread(), blaming_any_widening(self.form.plant):
                self.attenuation = feasibility.smallest_gamma(self.spec, deadline=deadline or Deadline(self._seconds))
        return self.attenuation

    def _require_feasible_somewhere(self, deadline: Deadline) -> None:
        """Raise `InfeasibleError` if it is shown that no state at all is feasible."""
        if (gamma := self.spec.gamma) is None:
            if not self._stabilisable:
                with blaming_any_widening(self.form.plant):
                    feasibility.require_stabilisable(self.spec, deadline)
            self._stabilisable = not deadline.passed
            return
        smallest = self.smallest_gamma(deadline)
        if gamma < smallest.lower_bound:
            digits = next(d for d in range(4, 18) if f"{gamma:.{d}g}" != f"{smallest.gamma:.{d}g}")
            raise InfeasibleError(
                f"γ = {gamma:.{digits}g} is below the smallest feasible {smallest.gamma:.{digits}g}; "
                f"try gamma='auto'{self.form.plant.tighter}"
            )

    def _diagnose(self, search: Search, x: Array) -> None:
        """Raise `InfeasibleError` with the cause, if one can be shown."""
        workspace, deadline, deviation = search.workspace, search.deadline, x - self.spec.x_centre
        deadline.enforce()
        self._require_feasible_somewhere(deadline)
        if not workspace.spec.limits or workspace.spec.free_move:
            return
        reach = Search(workspace, LeastWidening(deviation), deadline).run(persist=False).best
        if reach is None or reach.value <= 1:
            return
        if (qualification := feasibility.refutation(workspace, deviation[:, None], deadline, reach.value)) is not None:
            level = "" if self.spec.gamma is None else f" at γ = {self.spec.gamma:.4g}"
            names = workspace.spec.limit_names
            remedies = ", or ".join(filter(None, [self._remedy(x, deadline), f"widen {names}"]))
            raise InfeasibleError(
                f"the state is too large for {names}{level}: at most {1 / reach.value:.4g} times it is "
                f"feasible{qualification}; {remedies}"
            )

    def _remedy(self, x: Array, deadline: Deadline) -> str:
        for gamma in relaxations(self.spec.gamma):
            if not deadline.passed and self.attempt(x, gamma, None, deadline) is not None:
                return f"gamma={'None' if gamma is None else f'{gamma:.4g}'} would work"
        return ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_workspaces": {}}
