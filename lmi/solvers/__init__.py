"""The solvers, behind one interface. What they return is a claim, which the caller checks."""

from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmi.arrays import Array, factor_of
from lmi.deadline import Deadline
from lmi.errors import InputError, SolverError, unknown
from lmi.evidence import evaluate
from lmi.problem import Problem
from lmi.solution import Claim, Timing
from lmi.solvers import compiled
from lmi.solvers.cholesky import SLOW_ORDER
from lmi.solvers.dense import DenseProgram
from lmi.solvers.engine import Engine
from lmi.solvers.factored import FactoredProgram
from lmi.solvers.flat import Answer, Flat, flatten, polished
from lmi.solvers.isolation import Worker
from lmi.solvers.layout import Layout
from lmi.solvers.path import Stop, claim_of, follow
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
#: Explicit coefficients are used up to this many operations per iteration, or the second where accuracy is wanted.
_DENSE_WORK, _PRECISE_DENSE_WORK = 3e8, 9e9


class Settings(NamedTuple):
    """How to pose a problem. Each inequality's rows are divided by `rows`, and must then exceed its shift times I."""

    rows: list[Array]
    shifts: list[float]
    stop: Stop = Stop()
    #: Look for any feasible point.
    feasibility: bool = False
    #: Spend more on accuracy.
    precise: bool = False
    #: Prefer explicit coefficients to the engine, if the problem is small. They are slower, and more accurate.
    explicit: bool = False

    def margins(self, problem: Problem) -> list[Array]:
        """Return the diagonal that each inequality must exceed, in the problem's own units."""
        parts = zip(problem.inequalities, self.shifts, self.rows, strict=True)
        return [problem.shift(name) + shift * rows**2 for name, shift, rows in parts]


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
        with one_thread():
            return _run_structured(problem, settings)


def engine_serves(problem: Problem, deadline: Deadline) -> bool:
    """The kernel looks at the time only between iterations."""
    hurried = deadline.left is not None and problem.size >= SLOW_ORDER
    return compiled.KERNEL is not None and not (problem.weights or problem.equalities or hurried)


def is_small(problem: Problem, *, precise: bool = False) -> bool:
    """Return whether explicit coefficients are affordable."""
    work = sum(matrix.order**2 for matrix in problem.inequalities.values()) * float(problem.size) ** 2
    return work < (_PRECISE_DENSE_WORK if precise else _DENSE_WORK)


def _run_structured(problem: Problem, settings: Settings) -> Claim:
    start, has_objective = perf_counter(), problem.has_objective and not settings.feasibility
    cost = problem.cost if has_objective else np.zeros(problem.size)
    weights = [problem.weights.get(name, 0.0) if has_objective else 0.0 for name in problem.inequalities]
    stop = settings.stop if has_objective else settings.stop._replace(enough=np.inf)
    small, serves = is_small(problem, precise=settings.precise), engine_serves(problem, stop.deadline)
    try:
        if problem.equalities or (small and (settings.precise or settings.explicit or not serves)):
            flat = flatten(problem, settings.rows, settings.shifts, cost, dense=True)
            claim = _explicit_claim(problem, flat, weights, stop)
        elif serves:
            engine = Engine(Layout(problem))
            numbers, margins = engine.layout.numbers(cost, {}), np.concatenate(settings.margins(problem))
            claim = engine.solve(numbers, engine.cold_start(settings.rows), margins, stop).claim()
        else:
            program = FactoredProgram(problem, settings.rows, settings.margins(problem), cost, weights, stop.deadline)
            claim = claim_of(program, follow(program, stop))
    except np.linalg.LinAlgError as error:
        return Claim(str(error))
    return claim._replace(timing=claim.timing + Timing(build=perf_counter() - start - claim.timing.solve))


def _explicit_claim(problem: Problem, flat: Flat, weights: list[float], stop: Stop) -> Claim:
    program = DenseProgram(flat, weights)
    claim = claim_of(program, follow(program, stop))
    return claim._replace(
        points=[*claim.points, *polished(problem, claim.points[-1:])] if problem.equalities else claim.points,
        direction=program.idle if claim.status == "optimal" else claim.direction,
        binding=program.binding_dual,
        is_on_a_face=flat.is_on_a_face,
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
