"""Lower a problem to cvxpy, for every solver but the structured one. Importing this module imports cvxpy."""

import os
import warnings
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from lmi.arrays import Array
from lmi.blocks import BlockMatrix
from lmi.errors import InputError, missing_extra
from lmi.expressions import Matrix, Symmetric
from lmi.problem import Problem
from lmi.solution import Claim, Timing
from lmi.solvers.interior_point import TOLERANCE
from lmi.solvers.isolation import silenced

with silenced():  # cvxpy probes every solver that is installed, and some of them print
    import cvxpy as cp

# SDPA counts the cores itself, so it has to be told of a thread limit.
_SDPA_THREADS = {"numThreads": int(count)} if (count := os.environ.get("OMP_NUM_THREADS", "")).isdigit() else {}
# Each interior-point solver stops at the same relative gap as the structured one. SCS keeps cvxpy's looser 1e-5.
_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_rel": TOLERANCE, "tol_gap_abs": 1e-9},
    "sdpa": {"epsilonStar": TOLERANCE, **_SDPA_THREADS},
    "cvxopt": {"reltol": TOLERANCE, "abstol": 1e-9},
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
        raise InputError(f"solver {solver!r} is not installed")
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


def coefficients(problem: Problem, matrix: BlockMatrix) -> sparse.csr_array:
    """Return the sparse matrix that maps the free entries to the flattened linear part of an inequality."""
    order = matrix.order
    half = sparse.csr_array((order * order, problem.size))
    for term in matrix.terms:
        variable, width = term.variable, term.right.shape[1]
        if term.picks is not None:
            cells, entries = np.arange(width) * (width + 1), term.picks
        else:
            assert isinstance(variable, Matrix | Symmetric)
            rows, columns = variable.pattern
            cells, entries = rows * width + columns, np.arange(variable.size)
            if isinstance(variable, Symmetric):
                cells, entries = np.concatenate([cells, columns * width + rows]), np.tile(entries, 2)
        shape = (term.left.shape[1] * width, problem.size)
        spread = sparse.csr_array((np.ones(len(cells)), (cells, entries + problem.slices[variable].start)), shape)
        half += sparse.kron(sparse.csr_array(term.left), sparse.csr_array(term.right), format="csr") @ spread
    return half + half[np.arange(order * order).reshape(order, order).T.ravel()]


def solve(problem: Problem, solver: str, precise: bool) -> Claim:
    """Return what the solver claims. A crash or a panic comes back as a status."""
    start = perf_counter()
    y = cp.Variable(problem.size)
    constraints = {
        name: cp.reshape(coefficients(problem, F) @ y, (F.order, F.order), order="C")
        >> problem.shift(name) * np.eye(F.order) - F.constant
        for name, F in problem.inequalities.items()
    }
    lowered = cp.Problem(cp.Minimize(problem.cost @ y), list(constraints.values()))
    status, seconds = _run(lowered, solver, (_PRECISE if precise else _OPTIONS).get(solver, {}))
    timing = Timing(perf_counter() - start - seconds, seconds)
    duals: dict[str, Array] | None = None
    if status.startswith("infeasible"):
        searched = perf_counter()
        duals = _ray(problem, solver)
        timing += Timing(check=perf_counter() - searched)
    elif all(constraint.dual_value is not None for constraint in constraints.values()):
        duals = {name: np.atleast_2d(constraint.dual_value) for name, constraint in constraints.items()}
    iterations = (lowered.solver_stats.num_iters or 0) if lowered.status else 0
    return Claim(status, y.value, duals, int(iterations), timing)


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


def _ray(problem: Problem, solver: str) -> dict[str, Array] | None:
    """Ask the solver for the proof behind its "infeasible", which cvxpy does not pass on."""
    duals = {name: cp.Variable((F.order, F.order), PSD=True) for name, F in problem.inequalities.items()}
    slope: Any = 0
    bound: Any = 0
    for name, F in problem.inequalities.items():
        slope += coefficients(problem, F).T @ cp.vec(duals[name], order="C")
        bound += cp.sum(cp.multiply(problem.shift(name) * np.eye(F.order) - F.constant, duals[name]))
    _run(cp.Problem(cp.Minimize(0), [slope == 0, bound == 1]), solver, _PRECISE.get(solver, {}))
    found = {name: Z.value for name, Z in duals.items() if Z.value is not None}
    return found if len(found) == len(duals) else None
