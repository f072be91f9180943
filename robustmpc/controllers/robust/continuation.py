"""From one step to the next under a disturbance: which λ to use, and when to hold the last design."""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from robustmpc.controllers.robust.contraction import best_contraction
from robustmpc.controllers.robust.goals import VariantCost, certify
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.proofs.certificate import design_holds
from robustmpc.proofs.problem import prepared

#: With an integrator, a design is held unless the bound falls to this share for each step since it was adopted. Every
#: change of gain disturbs the output, so they must end with the transient. The last gain brings the error to 0.
_WORTH_A_CHANGE = 0.99


class Continuation:
    """The last λ is always a candidate, which keeps a feasible loop feasible even where no step is passed back."""

    def __init__(self, solver: str, integrates: bool) -> None:
        self._solver, self._share = solver, _WORTH_A_CHANGE if integrates else 1.0
        self._last: float | None = None

    def step(
        self, workspace: Workspace, x: Array, previous: Step | None, deadline: Deadline
    ) -> tuple[Step | None, float | None]:
        """Return the step if there is one, and the λ that was best."""
        if not prepared(workspace.spec).has_room:
            return None, None

        def at(contraction: float, *, persist: bool = False) -> Step | None:
            search = Search(workspace, VariantCost(x, workspace.spec.x_centre, contraction), deadline)
            step = search.run(self._solver, persist=persist).step(self._solver)
            return step and replace(step, _contraction=contraction)

        if previous is not None and previous._contraction is not None and previous.gamma == workspace.spec.gamma:
            step = at(previous._contraction)
            if step is None or step.cost_bound > self._share ** (previous._age + 1) * previous.cost_bound:
                step = held(workspace, previous, x) or step
            if step is not None:
                return step, step._contraction
        step = at(best := best_contraction(workspace, x, deadline))
        if step is None and self._last is not None:
            step = at(self._last, persist=True)
        self._last = self._last if step is None else step._contraction
        return step, best


def held(workspace: Workspace, previous: Step | None, x: Array) -> Step | None:
    """Return the design of the step before, if its ellipsoid holds this state."""
    if previous is None or previous.gamma != workspace.spec.gamma:
        return None
    spec, design = workspace.spec, previous.certificate.design
    if (spec.disturbance is None) != (design.shares is None) or len(design.lyapunov) not in (1, len(spec.vertices)):
        return None
    if spec.free_move:  # the gain has taken over
        spec, design = replace(spec, free_move=False), replace(design, move=None, extra_multipliers=None)
    certificate = certify(spec, design, x)
    if not design_holds(certificate):
        return None
    kept = replace(previous, u=certificate.u, certificate=certificate, iterations=0, _age=previous._age + 1)
    return replace(kept, gap=np.inf, lower_bound=None)
