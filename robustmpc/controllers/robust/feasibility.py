"""Why a robust-MPC step has no solution. Each cause is settled by a well-posed problem of its own.

The step is feasible exactly when the system can be robustly stabilised, γ is above the smallest one, and the largest
feasible multiple of the state is above 1.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, SolverError
from lmi.formulations.data import Specification
from lmi.formulations.kothare import dimensions
from lmi.formulations.scaling import cost_estimate
from lmi.solvers import require_memory, solver_name
from robustmpc.controllers.robust.specification import require_disturbance, specify
from robustmpc.controllers.robust.synthesis import Answer, Search
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.modes import CIRCLE_TOLERANCE, worst_fixed_mode
from robustmpc.systems.models import as_system

#: A bound settles a question only if its gap is below this, since the gap itself is an estimate to first order.
_TRUSTED_GAP = 0.1


@dataclass(frozen=True, eq=False)
class Attenuation:
    """The smallest H∞ level.

    Attributes
    ----------
    gamma : float
        A level that the certificate proves.
    lower_bound : float
        The dual bound: the inequalities have no solution below it.
    K, P : ndarray
    certificate : Certificate
    """

    gamma: float
    lower_bound: float
    K: Array = field(repr=False)
    P: Array = field(repr=False)
    certificate: Certificate = field(repr=False)


def min_attenuation(
    system: Any, Q: Any, R: Any, *, performance_output: Any = None, lyapunov: str = "common", solver: str = "structured"
) -> Attenuation:
    """Return the smallest γ for which the robust-MPC inequalities are feasible, ignoring limits.

    Parameters
    ----------
    system, Q, R, performance_output, lyapunov, solver
        As for `RobustMPC`.

    Returns
    -------
    Attenuation

    Raises
    ------
    InfeasibleError
        If the system cannot be robustly stabilised.
    """
    spec = specify(as_system(system), Q, R, performance_output=performance_output, lyapunov=lyapunov)
    return smallest_gamma(spec, solver_name(solver))


def smallest_gamma(spec: Specification, solver: str = "structured", deadline: float | None = None) -> Attenuation:
    require_disturbance(spec)
    spec = replace(spec, gamma=1.0, limits=())
    require_memory(*dimensions(spec))
    search = Search(spec, "attenuation", cost_estimate(spec), deadline=deadline).run(solver, persist=False)
    if search.best is None:
        require_stabilisable(spec, deadline)
        search.run(solver)
    if search.best is None:
        raise SolverError(f"the smallest γ is undecided: {search.undecided()}")
    certificate, gamma = search.best.certificate, float(np.sqrt(search.best.value))
    lower = float(np.sqrt(lower_bound(search.best)))
    return Attenuation(gamma, lower, certificate.design.K, certificate.design.lyapunov[0], certificate)


def lower_bound(answer: Answer) -> float:
    """Return a value that the optimum is not below, with the gap doubled for safety."""
    return answer.value * (1 - 2 * answer.gap) if answer.gap < _TRUSTED_GAP else 0.0


def require_stabilisable(spec: Specification, deadline: float | None = None) -> Search:
    """Raise `InfeasibleError` if no gain can be proved to stabilise the system. Otherwise return the search."""
    for j, (A, B, _) in enumerate(spec.vertices):
        modulus, _ = worst_fixed_mode(A, B)
        if modulus > 1 - CIRCLE_TOLERANCE:
            where = f" at vertex {j}" if len(spec.vertices) > 1 else ""
            raise InfeasibleError(
                f"the system is not stabilisable{where}: no input moves its mode of modulus {modulus:.6g}; "
                "add an input that reaches that mode"
            )
    spec = replace(spec, gamma=None, limits=())
    search = Search(spec, "stability", cost_estimate(spec), deadline=deadline).run("structured")
    if search.ray and (len(spec.vertices) > 1 or spec.channels is not None):
        other = "" if spec.per_vertex or spec.channels is not None else ", or try lyapunov='per-vertex'"
        raise InfeasibleError(
            "the system is not robustly stabilisable by these inequalities: no one gain makes a quadratic Lyapunov "
            f"function fall over the whole uncertainty; narrow the uncertainty{other}"
        )
    return search


def largest_multiple(spec: Specification, x: Array, estimate: Array) -> float:
    """Return the largest multiple of the deviation x that a checked design holds within the limits."""
    if not (spec.limits and x.any()):
        return np.inf
    if all(limit.signal == "input" for limit in spec.limits) and (spec.gain is None or not spec.gain.any()):
        idle = replace(spec, limits=(), gain=np.zeros((spec.n_u, spec.n_x)))
        if Search(idle, "cost", estimate, [x]).run("structured", persist=False).best is not None:
            return np.inf  # K = 0 will do, and meets any input limit
    search = Search(spec, "reach", estimate, [x]).run("structured")
    if search.best is None:
        raise SolverError(f"the largest multiple is undecided: {search.undecided()}")
    return float(search.best.value**-0.5)
