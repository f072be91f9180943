"""From one step to the next under a disturbance: which λ to use, and when to hold the last design."""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.formulations.data import Specification
from robustmpc.controllers.robust.contraction import best_contraction
from robustmpc.controllers.robust.goals import VariantCost, certify
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.proofs.certificate import design_holds
from robustmpc.proofs.problem import prepared

#: With an integrator, a design is held unless the bound falls to this share for each step since it was adopted. Every
#: change of gain disturbs the output, so they must end with the transient. The last gain brings the error to 0.
_WORTH_A_CHANGE = 0.99
#: The best λ depends on the state, so it is sought again once x'Px has fallen to this share.
_FALLEN = 0.25


def next_step(
    workspace: Workspace, x: Array, previous: Step | None, solver: str, deadline: Deadline
) -> tuple[Step | None, float | None]:
    """Return the step if there is one, and the λ that was best. A step depends on `previous`, and on no other past."""
    spec = workspace.spec
    if not prepared(spec).has_room:
        return None, None

    def at(contraction: float, warm_start: Array | None = None, *, persist: bool = False) -> Step | None:
        search = Search(workspace, VariantCost(x, spec.x_centre, contraction), deadline)
        search.warm_start = search.after(previous).warm_start if warm_start is None else warm_start
        step = search.run(solver, persist=persist).step(solver)
        return None if step is None else replace(step, _contraction=contraction)

    if previous is not None and previous._contraction is not None and previous.gamma == spec.gamma:
        step, search_below = at(previous._contraction), previous._search_below
        if step is not None and _cost_of_the_state(step) < search_below:
            best, _, warm_start = best_contraction(workspace, x, deadline, previous._contraction)
            other = at(best, warm_start)
            if other is not None and other.cost_bound < step.cost_bound:
                step = other
            search_below = _next_search(step)
        share = _WORTH_A_CHANGE if _integrates(spec) else 1.0
        if step is None or step.cost_bound > share ** (previous._age + 1) * previous.cost_bound:
            step = held(workspace, previous, x) or step
        if step is not None:
            return replace(step, _search_below=search_below), step._contraction
    best, seems_feasible, warm_start = best_contraction(workspace, x, deadline)
    step = at(best, warm_start)
    for contraction in (best, 0.9 * best, 0.5 * best) if seems_feasible else ():
        step = step or at(contraction, persist=True)
    return None if step is None else replace(step, _search_below=_next_search(step)), best


def _cost_of_the_state(step: Step) -> float:
    error = step.certificate.state - step.certificate.specification.x_centre
    return float(error @ step.P @ error)


def _next_search(step: Step) -> float:
    """Return the x'Px below which λ is sought again. Deep inside the ellipsoid, the state has no say in λ."""
    cost = _cost_of_the_state(step)
    return _FALLEN * cost if cost > _FALLEN * step.cost_bound else 0.0


def _integrates(spec: Specification) -> bool:
    """Return whether a state is a sum: one that keeps all of itself, and that moves no other."""
    A = spec.vertices[0].A
    return spec.drift is not None and bool((np.eye(len(A))[-1] == A[:, -1]).all())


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
