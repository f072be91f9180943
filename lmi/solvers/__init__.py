"""The solvers, behind one interface. No answer leaves this package unchecked."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from lmi.errors import InfeasibleError, InputError, SolverError, unknown
from lmi.problem import Problem
from lmi.solution import Attempt, Claim, Solution, check
from lmi.solvers import interior_point
from lmi.solvers.isolation import Worker
from lmi.solvers.threads import one_thread

SOLVERS = ("structured", "clarabel", "scs", "sdpa", "cvxopt", "mosek", "copt")
#: The structured solver refuses a problem whose estimated memory is above this many bytes.
MEMORY_LIMIT = 4e9
#: Clarabel is too slow and too large to stand in for the structured solver above this many unknowns.
FALLBACK_LIMIT = 1000
#: `solve` returns a point only if its gap is below this, relative to the objective or to 1.
GAP_LIMIT = 1e-4


def solver_name(solver: object) -> str:
    """Return the solver's name in lower case, or raise `InputError` if it is unknown or cannot run here."""
    name = str(solver).lower()
    if name not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    if name != "structured":
        from lmi.solvers import cvxpy_adapter

        cvxpy_adapter.require(name)
    return name


def require_memory(unknowns: int, orders: list[int]) -> None:
    """Refuse a problem whose Schur complement and work arrays would not fit in `MEMORY_LIMIT`."""
    needed = 8 * (float(unknowns) ** 2 + 40 * sum(float(order) ** 2 for order in orders))
    if needed > MEMORY_LIMIT:
        raise InputError(
            f"the problem has {unknowns:,} unknowns and would need about {needed / 1e9:.1f} GB, above the limit of "
            f"{MEMORY_LIMIT / 1e9:g} GB; use fewer states, inputs or vertices"
        )


def attempt(
    problem: Problem, solver: str = "structured", time_limit: float | None = None, *, precise: bool = False
) -> Attempt:
    """Run one solver once and check what it returns. Under a time limit, a foreign solver gets its own process."""
    require_memory(problem.size, [matrix.order for matrix in problem.inequalities.values()])
    if solver == "structured":
        with one_thread(), np.errstate(all="ignore"):
            return check(problem, interior_point.solve(problem, time_limit), solver)
    from lmi.solvers import cvxpy_adapter

    if time_limit is None:
        claim = cvxpy_adapter.solve(problem, solver, precise)
    else:
        try:
            with Worker() as worker:
                claim = worker.call(cvxpy_adapter.solve, problem, solver, precise, time_limit=max(time_limit, 0.0))
        except SolverError as error:
            claim = Claim(str(error))
    return check(problem, claim, solver)


def solve(problem: Problem, solver: str = "structured", time_limit: float | None = None) -> Solution:
    """Solve a problem and check the answer.

    Parameters
    ----------
    problem : Problem
    solver : str
        "structured", which falls back to Clarabel if it stalls, or a cvxpy solver by name.
    time_limit : float, optional
        Seconds.

    Raises
    ------
    InfeasibleError
        If a checked dual ray shows that there is no solution.
    SolverError
        If there is neither a checked solution nor a checked ray.
    """
    solver, start = solver_name(solver), perf_counter()
    failures: list[str] = []
    second = solver if solver != "structured" else "clarabel" if problem.size <= FALLBACK_LIMIT else None
    for name in filter(None, [solver, second]):
        left = None if time_limit is None else time_limit - (perf_counter() - start)
        if failures and left is not None and left <= 0:
            break
        result = attempt(problem, name, left, precise=bool(failures))
        if result.infeasible:
            raise InfeasibleError(f"the inequalities {', '.join(map(repr, problem.inequalities))} cannot all hold")
        found = result.candidate
        if result.failure is not None or found is None:
            failures.append(str(result.failure))
        elif found.gap <= GAP_LIMIT * max(abs(found.objective), 1.0):
            return replace(found, fallback=None if name == solver else failures[0])
        else:
            failures.append(f"{name} reached {found.objective:.6g} but did not show it to be the minimum")
    raise SolverError("undecided: " + "; ".join(failures))
