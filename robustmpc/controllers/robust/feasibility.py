"""Why a robust-MPC step has no solution. Each cause is settled by a well-posed problem of its own.

The step is feasible exactly when the system can be robustly stabilised, γ is above the smallest one, and the largest
feasible multiple of the state is above 1.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import NEVER, Deadline
from lmi.errors import AccuracyWarning, InfeasibleError, SolverError
from lmi.formulations.data import Specification
from lmi.formulations.scaling import Coordinates
from lmi.precise import rounded
from lmi.solvers import solver_name
from lmi.solvers.threads import one_thread
from robustmpc.controllers.robust.goals import AnyGain, LeastGamma, LeastWidening, Refutation
from robustmpc.controllers.robust.specification import require_disturbance, specify
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.problem.definition import read_problem
from robustmpc.proofs import bounds
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.modes import fixed_mode, growth
from robustmpc.systems.arguments import LARGEST
from robustmpc.systems.models import as_system

#: A result further than this from its lower bound, relatively, comes with a warning.
LOOSE_GAP = 1e-3
#: A refutation caps α this far above what it has to show, which leaves room for its own gap.
_SPARE = 2.0
#: It may stop at this share of the gap between the least failure and none.
_SPARED_GAP = 0.3
_BISECTED = 1e-5
#: A multiple counts as the largest if this many times it is ruled out.
BEYOND = 1.01


@dataclass(frozen=True, eq=False)
class Attenuation:
    """The smallest H∞ level.

    Attributes
    ----------
    gamma : float
        A level that the certificate proves.
    lower_bound : float
        From a checked dual point: the inequalities have no solution below it. It is 0 if none passed the check.
    K, P : ndarray
    certificate : Certificate
    """

    gamma: float
    lower_bound: float
    K: Array = field(repr=False)
    P: Array = field(repr=False)
    certificate: Certificate = field(repr=False)


def min_attenuation(
    system: Any,
    Q: Any,
    R: Any,
    *,
    performance_output: Any = None,
    lyapunov: str = "common",
    solver: str = "structured",
    performance_input: Any = None,
) -> Attenuation:
    """Return the smallest γ for which the robust-MPC inequalities are feasible, ignoring limits.

    Parameters
    ----------
    system, Q, R, performance_output, performance_input, lyapunov, solver
        As for `RobustMPC`.

    Returns
    -------
    Attenuation

    Raises
    ------
    InfeasibleError
        If the system cannot be robustly stabilised.
    """
    output = {"performance_output": performance_output, "performance_input": performance_input}
    spec = specify(read_problem(as_system(system), Q, R), lyapunov=lyapunov, **output)
    with one_thread():
        found = smallest_gamma(spec, solver_name(solver))
    warn_if_loose("the smallest γ", found.gamma, found.lower_bound)
    return found


def warn_if_loose(name: str, value: float, bound: float | None, depth: int = 3) -> None:
    """Warn, on the user's own line, of a value that holds but may be far above the least."""
    if bound is None or not value <= bound * (1 + LOOSE_GAP):
        least = (
            f"the least may be as low as {bound:.6g}, a gap of {value / bound - 1:.2g}"
            if bound
            else "its gap to the least is unknown"
        )
        warnings.warn(
            f"{name} {value:.6g} holds, but {least}; "
            "a better conditioned realisation, or a weight on every state, may close it",
            AccuracyWarning,
            stacklevel=depth,
        )


def attenuation_workspace(spec: Specification) -> Workspace:
    """Return the problem without limits, at a γ of the right size: the disturbance's push times the loop's memory."""
    spec = replace(spec.plain(), gamma=1.0)
    coordinates = Coordinates.nominal(spec)
    push = max(float(np.linalg.norm(coordinates.V @ Bw, 2)) for *_, Bw in spec.vertices)
    return Workspace(replace(spec, gamma=push * np.sqrt(coordinates.memory) or 1.0), coordinates)


def smallest_gamma(spec: Specification, solver: str = "structured", deadline: Deadline = NEVER) -> Attenuation:
    require_disturbance(spec)
    Workspace(spec.plain()).require_memory(solver)
    require_movable_modes(spec)
    search = Search(attenuation_workspace(spec), LeastGamma(), deadline).run(solver, persist=False)
    if search.best is None:
        require_stabilisable(spec, deadline)
        search.run(solver)
    if search.best is None or deadline.passed:
        raise SolverError(f"the smallest γ is undecided: {search.undecided()}")
    certificate = search.best.certificate
    return Attenuation(
        search.best.value, search.bound, certificate.design.K, certificate.design.lyapunov[0], certificate
    )


def require_movable_modes(spec: Specification) -> None:
    for j, (A, B, _) in enumerate(spec.vertices):
        if (mode := fixed_mode(A, B)).stabilisable is False:
            where = f" at vertex {j}" if len(spec.vertices) > 1 else ""
            raise InfeasibleError(
                f"the system is not stabilisable{where}: no input moves its mode of modulus {mode.modulus:.6g}; "
                "add an input that reaches that mode"
            )


def stabilising(spec: Specification, deadline: Deadline = NEVER) -> tuple[Certificate | None, str | None]:
    """Return a certificate of robust stability or else, if it is shown that there is none, how that is qualified.

    The weights do not matter here, so they are replaced by definite ones of the right size.
    """
    spec = spec.plain()
    coordinates = Coordinates.nominal(spec)
    Q, R = np.diag(np.square(coordinates.V).sum(axis=0)) / coordinates.memory, np.diag(coordinates.inputs**-2.0)
    spec = replace(spec, gamma=None, Q=Q, R=R * (spec.gain is None))
    workspace = Workspace(spec)
    axes = rounded(workspace.coordinates.T)
    search = Search(workspace, AnyGain(axes), deadline).run(persist=False)
    doubtful = search.best is None and (len(spec.vertices) > 1 or spec.channels is not None)
    if doubtful and (qualification := refutation(workspace, axes, deadline)) is not None:
        return None, qualification
    if search.best is None:
        search.run()
    return None if search.best is None else search.best.certificate, None


def require_stabilisable(spec: Specification, deadline: Deadline = NEVER) -> None:
    """Raise `InfeasibleError` if it is shown that no gain stabilises the system."""
    require_movable_modes(spec)
    if (qualification := stabilising(spec, deadline)[1]) is not None:
        other = "" if spec.per_vertex or spec.channels is not None else ", or try lyapunov='per-vertex'"
        raise InfeasibleError(
            "the system is not robustly stabilisable by these inequalities: no one gain makes a quadratic Lyapunov "
            f"function fall over the whole uncertainty{qualification}; narrow the uncertainty{other}"
        )


def refutation(
    workspace: Workspace,
    states: Array,
    deadline: Deadline,
    widening: float = np.inf,
    contractions: tuple[float, float] = (0.0, 1.0),
) -> str | None:
    """Return a qualification, perhaps empty, if it is shown that no design holds the states. Otherwise None.

    `widening` is about the factor by which the limits would have to grow. Under a disturbance, the answer is for the
    range `contractions` of λ.
    """
    spec, felt = workspace.spec, states
    if spec.disturbance is not None:
        felt = np.hstack([states, *spec.pushes()[:, : spec.n_x] / contractions[1]])
    nominal, size = bounds.nominal_cost(spec, felt), float(np.linalg.norm(workspace.coordinates.V @ felt, axis=0).max())
    cap = _SPARE * bounds.OUT_OF_REACH * (nominal if nominal < np.inf else size * size)
    if deadline.passed or not 0 < cap < np.inf:
        return None
    goal = Refutation(states, cap, size, _SPARED_GAP * (1 - widening**-2), contractions)
    dual = Search(workspace, goal, deadline).dual_point()
    with np.errstate(all="ignore"):
        return None if dual is None else bounds.rules_out(spec, dual, states, nominal)


def largest_multiple(workspace: Workspace, x: Array, deadline: Deadline = NEVER) -> float:
    """Return the largest multiple of the deviation x that a checked design holds within the limits."""
    spec = workspace.spec
    if not (spec.limits and x.any()) or _needs_no_input(spec, deadline):
        return np.inf
    search = Search(workspace, LeastWidening(x), deadline).run()
    if search.best is None or deadline.passed:
        raise SolverError(f"the largest multiple is undecided: {search.undecided()}")
    return 1 / search.best.value


def is_largest(workspace: Workspace, x: Array, multiple: float, deadline: Deadline = NEVER) -> bool:
    """The solver's optimum only shows a multiple to be feasible. That it is the largest needs a dual point."""
    if multiple == np.inf or workspace.spec.free_move:
        return multiple == np.inf
    return refutation(workspace, BEYOND * multiple * x[:, None], deadline, BEYOND) is not None


def bisected(works: Callable[[float], bool], low: float) -> float:
    """Return the largest multiple that works, from one that is known to."""
    high = np.inf
    while low < LARGEST and high > low * (1 + _BISECTED):
        trial = 2 * low if high == np.inf else (low + high) / 2
        low, high = (trial, high) if works(trial) else (low, trial)
    return low


def _needs_no_input(spec: Specification, deadline: Deadline) -> bool:
    """Return whether K = 0 is shown to be a design, which then meets any input limit."""
    if any(limit.signal != "input" for limit in spec.limits) or (spec.gain is not None and spec.gain.any()):
        return False
    if not all(growth(A).stable for A, _, _ in spec.vertices):
        return False
    idle = replace(spec, limits=(), gain=np.zeros((spec.n_u, spec.n_x)))
    if spec.gamma is None:
        return stabilising(idle, deadline)[0] is not None
    best = Search(attenuation_workspace(idle), LeastGamma(bounded=False), deadline).run(persist=False).best
    return best is not None and best.value <= spec.gamma
