"""One step by another solver, posed in the way that suits it best."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from lmi.arrays import Array, root
from lmi.deadline import NEVER
from lmi.errors import InputError
from lmi.formulations.data import Specification
from lmi.solution import Timing
from lmi.solvers.joint.general import FORMS
from lmi.solvers.joint.solving import Method
from lmi.solvers.path import Stop
from robustmpc.controllers.robust.controller import RobustMPC

#: Kothare's inequalities as a user would type them, compiled once with the state as a parameter, on Clarabel.
PARAMETRISED = "cvxpy-clarabel"
_MARGIN = 1e-8


def one_try(mpc: RobustMPC, x: Array, solver: str, form: str) -> tuple[Timing, int, float, bool]:
    """Return the times, the iterations, α and whether it passed the check. α is NaN if there is no answer."""
    search = mpc.core.search(x, mpc.gamma, NEVER)
    posing = search.workspace.formulation(search.goal.roles(search.spec), sparse=True)
    posed = search.goal.posed(posing)
    with np.errstate(all="ignore"):
        proposal, start = posing.propose(posed, Method(solver, margin=_MARGIN, form=form), Stop()), perf_counter()
        try:
            design = posing.design(proposal.iterates[-1](), posed)
        except (IndexError, np.linalg.LinAlgError):
            return proposal.timing, proposal.iterations, np.nan, False
        passed = search.goal.answer(search.spec, design, design.level, posed) is not None
    return proposal.timing + Timing(check=perf_counter() - start), proposal.iterations, design.level, passed


def best_form(mpc: RobustMPC, x: Array, solver: str) -> str:
    """Return the form on which a solver is fastest, among those on which it answers."""

    def seconds(form: str) -> float:
        timing, _, value, _ = one_try(mpc, x, solver, form)
        return timing.solve if np.isfinite(value) else np.inf

    return FORMS[0] if mpc.core.spec.per_vertex else min(FORMS, key=seconds)


def require_plain(spec: Specification) -> None:
    limits = [limit.name for limit in spec.limits]
    if spec.channels or spec.gamma or spec.per_vertex or spec.x_centre.any() or limits not in ([], ["u_bounds"]):
        raise InputError(f"solver {PARAMETRISED!r} takes only a polytope with u_bounds and no gamma; use 'clarabel'")


def parametrised(spec: Specification) -> Callable[[Array], float]:
    """Return a function from the state to α."""
    from lmi.solvers.cvxpy_adapter import cp

    n, m = spec.n_x, spec.n_u
    X, Y, alpha, x = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable(), cp.Parameter((n, 1))
    cost: Any = cp.vstack([root(spec.Q) @ X, *([root(spec.R) @ Y] if spec.R.any() else [])])
    rows, constraints = cost.shape[0], [cp.bmat([[np.ones((1, 1)), x.T], [x, X]]) >> 0]
    for A, B, _ in spec.vertices:
        following, zero = A @ X + B @ Y, np.zeros((n, rows))
        blocks = [[X, following.T, cost.T], [following, X, zero], [cost, zero.T, alpha * np.eye(rows)]]
        constraints.append(cp.bmat(blocks) >> 0)
    for limit in spec.limits:
        Z, limited = cp.Variable((len(limit.C),) * 2, symmetric=True), limit.C @ Y
        radii = limit.radii(spec.x_centre, spec.u_centre)
        constraints += [cp.bmat([[Z, limited], [limited.T, X]]) >> 0, cp.diag(Z) <= radii**2]
    problem = cp.Problem(cp.Minimize(alpha), constraints)

    def solve(state: Array) -> float:
        x.value = state[:, None]
        return float(problem.solve(solver="CLARABEL"))

    return solve
