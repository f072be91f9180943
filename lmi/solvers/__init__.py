"""The solvers, behind one interface. What they return is a claim, which the caller checks."""

from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmi.arrays import Array, symmetrised
from lmi.errors import InputError, SolverError, unknown
from lmi.evidence import evaluate
from lmi.problem import Problem
from lmi.solution import Claim, Timing
from lmi.solvers import compiled
from lmi.solvers.dense import CompiledDense, DenseProgram
from lmi.solvers.factored import FactoredProgram
from lmi.solvers.flat import Answer, Flat, flatten
from lmi.solvers.isolation import Worker
from lmi.solvers.path import Stop, follow
from lmi.solvers.rewriting import with_linear_objective
from lmi.solvers.threads import one_thread

#: The module that runs each solver but the structured one.
_ADAPTERS = dict.fromkeys(("clarabel", "scs", "sdpa", "cvxopt", "mosek", "copt"), "cvxpy_adapter")
_ADAPTERS |= {"csdp": "csdp", "qics": "qics_adapter"}
SOLVERS = ("structured", *_ADAPTERS)
#: A problem whose estimated memory is above this many bytes is refused.
MEMORY_LIMIT = 4e9
#: Clarabel is too slow and too large to stand in for the structured solver above this many unknowns.
FALLBACK_LIMIT = 1000
#: Up to this many operations per iteration, explicit coefficients are the first choice. They are the more accurate.
_DENSE_WORK = 3e8


class Settings(NamedTuple):
    """How to pose a problem. Each inequality's rows are divided by `rows`, and must then exceed its shift times I."""

    rows: list[Array]
    shifts: list[float]
    stop: Stop = Stop()
    #: Look for any feasible point.
    feasibility: bool = False
    #: Spend more on accuracy.
    precise: bool = False
    #: How often the start may be raised. That saves iterations, but can leave the point far out.
    lifts: int = 0


def _adapter(solver: str) -> Any:
    return import_module(f"lmi.solvers.{_ADAPTERS[solver]}")


def solver_name(solver: object) -> str:
    """Return the solver's name in lower case, or raise `InputError` if it is unknown or cannot run here."""
    name = str(solver).lower()
    if name not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    if name != "structured":
        _adapter(name).require(name)
    return name


def memory(solver: str, unknowns: int, orders: list[int]) -> float:
    """Return about how many bytes a solver needs. "dense" is the structured one on explicit coefficients."""
    squares, schur = [float(order) ** 2 for order in orders], float(unknowns) ** 2
    numbers = {
        "structured": schur,
        "iterative": 80 * sum(squares),
        "clarabel": 1.5 * sum(square**2 for square in squares) + 2 * schur,  # a dense block per inequality
        "cvxopt": 3 * unknowns * sum(squares) + 2 * schur,
        "dense": 6 * unknowns * sum(squares) + 3 * schur,
    }
    return 8 * (numbers.get(solver, 3 * schur) + 40 * sum(squares))


def _cliques(pattern: Array) -> list[int]:
    """Return the orders of the dense blocks into which Clarabel splits a sparse inequality, by least degree first."""
    linked, left, found = pattern | np.eye(len(pattern), dtype=bool), np.arange(len(pattern)), list[set[int]]()
    while len(left):
        row = int(linked.sum(axis=1).argmin())
        members, kept = np.flatnonzero(linked[row]), np.arange(len(left)) != row
        if not any(set(left[members]) <= clique for clique in found):
            found.append(set(left[members]))
        linked[np.ix_(members, members)] = True
        linked, left = linked[np.ix_(kept, kept)], left[kept]
    return [len(clique) for clique in found]


def require_memory(needed: float, solver: str, unknowns: int, advice: str = "") -> None:
    if needed > MEMORY_LIMIT:
        other = "" if solver == "structured" else ", or solver 'structured'"
        raise InputError(
            f"the problem has {unknowns:,} unknowns, and solver {solver!r} would need about {needed / 1e9:.1f} "
            f"GB, above the limit of {MEMORY_LIMIT / 1e9:g} GB; use fewer states, inputs or vertices{other}{advice}"
        )


def can_fall_back(unknowns: int, orders: list[int]) -> bool:
    return unknowns <= FALLBACK_LIMIT and memory("clarabel", unknowns, orders) < MEMORY_LIMIT / 4


def run(problem: Problem, solver: str, settings: Settings) -> Claim:
    """Run one solver once."""
    orders = [matrix.order for matrix in problem.inequalities.values()]
    kind = "dense" if solver == "structured" and problem.equalities else solver
    if solver == "clarabel" and memory(kind, problem.size, orders) > MEMORY_LIMIT:
        ones = np.ones(problem.size)
        orders = [k for F in problem.inequalities.values() for k in _cliques(evaluate(problem, F, ones, np.abs) != 0)]
    require_memory(memory(kind, problem.size, orders), solver, problem.size)
    with np.errstate(all="ignore"):
        if solver != "structured":
            return _run_other(problem, solver, settings)
        work = sum(order**2 for order in orders) * float(problem.size) ** 2
        with one_thread():
            return _run_structured(
                problem, settings, kind == "dense" or work < _DENSE_WORK * (30 if settings.precise else 1)
            )


def _kernel_serves(problem: Problem) -> bool:
    stacks = len({matrix.order for matrix in problem.inequalities.values()})
    return compiled.KERNEL is not None and not problem.weights and stacks <= compiled.MOST_STACKS


def _run_structured(problem: Problem, settings: Settings, dense: bool) -> Claim:
    start, aimed = perf_counter(), not settings.feasibility
    cost, weights = problem.cost * aimed, [problem.weights.get(name, 0.0) * aimed for name in problem.inequalities]
    program: DenseProgram | FactoredProgram
    try:
        if dense:
            flat = flatten(problem, settings.rows, settings.shifts, cost, dense=True)
            program = CompiledDense(flat, settings.lifts) if _kernel_serves(problem) else DenseProgram(flat, weights)
        else:
            program = FactoredProgram(problem, settings.rows, settings.shifts, cost, weights, settings.stop.deadline)
    except np.linalg.LinAlgError as error:
        return Claim(str(error))
    built = perf_counter()
    outcome = follow(program, settings.stop if cost.any() or any(weights) else settings.stop._replace(enough=np.inf))
    timing = Timing(built - start, perf_counter() - built, factor=program.factor_seconds)
    direction = outcome.last - outcome.points[0] if outcome.points else None
    lasting = None
    if isinstance(program, DenseProgram):
        direction = program.idle if outcome.status == "optimal" else direction
        lasting = program.lasting_dual
    factors = outcome.dual if outcome.dual is not None and outcome.points else outcome.last_dual
    return Claim(
        outcome.status, outcome.points or [outcome.last], factors, outcome.iterations, timing, direction, lasting
    )


def _run_other(problem: Problem, solver: str, settings: Settings) -> Claim:
    if problem.weights and not settings.feasibility:
        return _run_on_root(problem, solver, settings)
    start = perf_counter()
    flat = flatten(problem, settings.rows, settings.shifts, problem.cost * (not settings.feasibility))
    used = np.flatnonzero(abs(sparse.vstack(flat.coefficients)).sum(axis=0))
    scale = float(np.abs(flat.cost).max(initial=0)) or 1.0
    blocks = [block[:, used] for block in flat.coefficients]
    flat = flat._replace(coefficients=blocks, cost=flat.cost[used] / scale, basis=flat.basis[:, used])
    answer = _contained(flat, solver, settings) if len(used) else Answer("no unknowns", np.zeros(0))
    points = [] if answer.z is None else [flat.origin + flat.basis @ answer.z]
    factors = None
    if answer.duals is not None and all(np.isfinite(Z).all() for Z in answer.duals):
        factors = [factor_of(scale * Z) / rows[:, None] for Z, rows in zip(answer.duals, flat.rows, strict=True)]
    timing = Timing(perf_counter() - start - answer.seconds, answer.seconds)
    return Claim(answer.status, points, factors, answer.iterations, timing)


def _contained(flat: Flat, solver: str, settings: Settings) -> Answer:
    """Under a time limit, a solver gets a process of its own. Without one, it still has its limit on iterations."""
    left = settings.stop.deadline.left
    if solver == "csdp":
        return _adapter(solver).solve(flat, solver, settings.precise, left)
    if left is None:
        return _adapter(solver).solve(flat, solver, settings.precise)
    try:
        with Worker() as worker:
            return worker.call(_adapter(solver).solve, flat, solver, settings.precise, time_limit=left)
    except SolverError as error:
        return Answer(str(error))


def _run_on_root(problem: Problem, solver: str, settings: Settings) -> Claim:
    """Maximise the root of the determinant, and convert the dual point to that of its logarithm."""
    rows = dict(zip(problem.inequalities, settings.rows, strict=True))
    shifts = dict(zip(problem.inequalities, settings.shifts, strict=True))
    linear, root = with_linear_objective(problem, rows)
    own_rows = [rows.get(name, np.ones(F.order)) for name, F in linear.inequalities.items()]
    claim = _run_other(
        linear, solver, settings._replace(rows=own_rows, shifts=[shifts.get(name, 0.0) for name in linear.inequalities])
    )
    if not claim.points or claim.factors is None:
        return Claim(claim.status, timing=claim.timing)
    entries, found = linear.split(claim.points[-1]), dict(zip(linear.inequalities, claim.factors, strict=True))
    for name in problem.weights:
        found[name] = found[f"{name} factor"][: len(rows[name])] / rows[name][:, None]
    total = sum(weight * len(rows[name]) for name, weight in problem.weights.items())
    factors = [np.sqrt(total / entries[root][0]) * found[name] for name in problem.inequalities]
    return claim._replace(
        points=[np.concatenate([entries[variable] for variable in problem.variables])], factors=factors
    )


def factor_of(matrix: Array) -> Array:
    """Return L such that L·L' is the semidefinite part of a matrix."""
    try:
        return np.linalg.cholesky(symmetrised(matrix))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(symmetrised(matrix))
        return vectors * np.sqrt(np.maximum(values, 0))
