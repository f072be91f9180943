"""The solvers that run through cvxpy. Importing this module imports cvxpy."""

import os
import warnings
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, missing_extra
from lmi.solvers.flat import Answer, Flat
from lmi.solvers.isolation import silenced
from lmi.solvers.path import TOLERANCE

with silenced():  # cvxpy probes every solver that is installed, and some of them print
    import cvxpy as cp

# SDPA counts the cores itself, so it has to be told of a thread limit.
_SDPA_THREADS = {"numThreads": int(count)} if (count := os.environ.get("OMP_NUM_THREADS", "")).isdigit() else {}
_COPT_THREADS = {"Threads": int(count)} if count.isdigit() else {}
# Each interior-point solver stops at the same relative gap as the structured one. SCS keeps cvxpy's looser 1e-5.
_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_rel": TOLERANCE / 2, "tol_gap_abs": 1e-9},
    "sdpa": {"epsilonStar": TOLERANCE / 2, **_SDPA_THREADS},
    # COPT has no gap option for continuous problems: its RelGap is for integer ones.
    "copt": {"FeasTol": TOLERANCE / 2, "DualTol": TOLERANCE / 2, **_COPT_THREADS},
    "cvxopt": {"reltol": TOLERANCE / 2, "abstol": 1e-9},
}
# For a second try, after an answer has missed the check or its proof is wanted.
_PRECISE: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_feas": 1e-10},
    "scs": {"eps_abs": 1e-10, "eps_rel": 1e-10},
    "cvxopt": {"kktsolver": "robust"},
}
_EXTRAS = {"mosek": "mosek", "sdpa": "peers", "cvxopt": "peers"}


@cache
def require(solver: str) -> None:
    """Raise `InputError` unless the solver is installed and, for MOSEK, licensed."""
    if solver.upper() not in cp.installed_solvers():
        if solver in _EXTRAS:
            raise missing_extra(f"solver {solver!r}", _EXTRAS[solver])
        raise InputError(f"solver {solver!r} is not installed; run: pip install {solver.replace('copt', 'coptpy')}")
    if solver == "mosek":
        import mosek

        try:
            with silenced(), mosek.Env() as environment:
                environment.checkoutlicense(mosek.feature.pts)
        except mosek.Error:
            raise InputError(
                "solver 'mosek' is installed but has no valid licence; put mosek.lic in ~/mosek, set "
                "MOSEKLM_LICENSE_FILE, or use solver 'structured'"
            ) from None


def solve(flat: Flat, solver: str, precise: bool) -> Answer:
    """Return what the solver claims. A crash or a panic comes back as a status."""
    z, constraints = cp.Variable(len(flat.cost)), []
    for constant, block in zip(flat.constants, flat.coefficients, strict=True):
        matrix = cp.reshape(block @ z, constant.shape, order="C")
        constraints.append(matrix >> -constant if len(constant) > 1 else matrix >= -constant)
    lowered = cp.Problem(cp.Minimize(flat.cost @ z), constraints)
    status, seconds = _run(lowered, solver, (_PRECISE if precise else _OPTIONS).get(solver, {}))
    duals: list[Array] | None = None
    if status.startswith("infeasible"):
        duals = _ray(flat, solver)
    elif all(constraint.dual_value is not None for constraint in constraints):
        duals = [np.atleast_2d(constraint.dual_value) for constraint in constraints]
    iterations = (lowered.solver_stats.num_iters or 0) if lowered.status else 0
    return Answer(status, z.value, duals, int(iterations), seconds)


def _run(lowered: Any, solver: str, options: dict[str, Any]) -> tuple[str, float]:
    """Solve a cvxpy problem. Return the status, and the seconds spent in the solver's own interface."""
    seconds = 0.0
    try:
        with silenced(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, chain, inverse = lowered.get_problem_data(solver.upper(), solver_opts=dict(options))
            start = perf_counter()
            try:
                result = chain.solve_via_data(lowered, data, solver_opts=dict(options))
            finally:
                seconds = perf_counter() - start
            lowered.unpack_results(result, chain, inverse)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a Rust panic is not an Exception
        return f"{type(error).__name__}: {str(error)[:80]}", seconds
    return str(lowered.status), seconds


def _ray(flat: Flat, solver: str) -> list[Array] | None:
    """Ask the solver for the proof behind its "infeasible", which cvxpy does not pass on."""
    duals = [cp.Variable(constant.shape, PSD=True) for constant in flat.constants]
    slope: Any = sum(block.T @ cp.vec(Z, order="C") for block, Z in zip(flat.coefficients, duals, strict=True))
    bound: Any = sum(cp.sum(cp.multiply(-constant, Z)) for constant, Z in zip(flat.constants, duals, strict=True))
    _run(cp.Problem(cp.Minimize(0), [slope == 0, bound == 1]), solver, _PRECISE.get(solver, {}))
    found = [Z.value for Z in duals if Z.value is not None]
    return found if len(found) == len(duals) else None
