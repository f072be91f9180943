"""Prepare a problem, and solve it: by the engine if that settles it, and otherwise by the stages of remedies."""

import warnings
from collections.abc import Mapping
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lmi import duals, evidence, refuting
from lmi.arrays import Array, frozen
from lmi.deadline import Deadline
from lmi.errors import AccuracyWarning, InputError, SolverError
from lmi.formulas import Formula, Known, in_order
from lmi.parameters import compute_finite, parameters_of, read_values
from lmi.problem import Problem
from lmi.search import GAP_LIMIT, Bound, Search
from lmi.solution import OnDemand, Solution, Timing
from lmi.solvers import Settings, can_fall_back, engine_serves, memory, require_memory, run, solver_name
from lmi.solvers.engine import Engine, EnginePath
from lmi.solvers.layout import Layout, Numbers
from lmi.solvers.path import TOLERANCE, Stop
from lmi.solvers.rewriting import without_empty_rows
from lmi.solvers.threads import one_thread
from lmi.stages import run_stages

#: How often a cold start may be raised. That saves iterations, but can leave the point far out.
_RESTARTS = 5
#: A warm start that fails is tried again with its slack and dual matrices this many times as large.
_DEPTHS = (1.0, 100.0)
#: How often the end of a solve may be repeated.
_REPEATS = 2
#: The engine stops for the check of a dual ray once its dual objective is this many times its first scale.
_CUTOFF = 1e12


class _WarmStart(NamedTuple):
    anchor: Array
    margins: Array


class Prepared:
    """A problem whose structure has been analysed. Get one from `prepare`. It can be pickled, and shared by threads."""

    def __init__(self, problem: Problem, solver: str) -> None:
        self._problem, self._solver = problem, solver
        self._parameters, self._formulas = parameters_of(problem.formulas), problem.formulas
        self._engine: Engine | None = None
        self._warm_start: _WarmStart | None = None
        if not any(isinstance(datum, Formula) for datum in problem.objective.data()):
            _ = problem.has_objective  # computed once, for all values
        if solver == "structured" and engine_serves(problem, Deadline()):
            orders = [matrix.order for matrix in problem.inequalities.values()]
            require_memory(memory(solver, problem.size, orders), solver, problem.size)
            self._engine = Engine(Layout(problem))
            self._formulas = in_order([*problem.formulas, *self._engine.layout.formulas])

    def __repr__(self) -> str:
        return f"Prepared(unknowns={self._problem.size}, parameters={[own.name for own in self._parameters]})"

    def solve(
        self, values: Mapping[Any, Any] | None = None, *, warm: bool = True, time_limit: float | None = None
    ) -> Solution:
        """Solve the problem at some values of its parameters, and check the answer. It raises as `lmi.solve` does.

        Parameters
        ----------
        values : dict, optional
            From each `Parameter`, or its name, to its value.
        warm : bool
            Start from the last solve. Otherwise the answer does not depend on earlier solves.
        time_limit : float, optional
            Seconds.
        """
        return self._solve(values, warm, deadline_of(time_limit))

    def _solve(self, values: Any, warm: bool, deadline: Deadline, *, engine_alone: bool = False) -> Solution:
        start, known = perf_counter(), read_values(self._parameters, {} if values is None else values)
        compute_finite(self._formulas, known)
        problem = self._problem.at(known)
        with one_thread(), np.errstate(all="ignore"):
            search = Search(problem, deadline)
            search.timing = Timing(build=perf_counter() - start)
            has_engine = self._engine is not None and engine_serves(problem, deadline)
            if has_engine:
                self._run_engine(search, known, warm)
            if not (search.is_closed or (has_engine and engine_alone)):
                search = self._run_stages(search)
            if not search.is_within(GAP_LIMIT):
                raise SolverError("undecided: " + "; ".join(dict.fromkeys(search.failures)))
        if search.bound.qualified:
            warnings.warn(f"the point holds, and is the least{evidence.QUALIFICATION}", AccuracyWarning, stacklevel=3)
        parameters = {parameter.token: known[parameter.formula] for parameter in self._parameters}
        return _solution(problem, search, self._solver, parameters)

    def _run_engine(self, search: Search, known: Known, warm: bool) -> None:
        """Try a warm start, a deeper one, and then a cold one."""
        assert self._engine is not None
        problem, engine, last = search.problem, self._engine, self._warm_start
        numbers = engine.layout.numbers(problem.cost, known)
        for depth in _DEPTHS if warm and last is not None else ():
            assert last is not None
            self._settle(search, numbers, engine.warm_start(last.anchor, depth), last.margins)
            if search.has_relative_gap:
                return
        margins = np.concatenate(Settings(search.rows, search.shifts(0.0)).margins(problem))
        path = self._settle(search, numbers, engine.cold_start(search.rows), margins)
        if not search.is_closed and path is not None:
            with search.checking():
                _take_claim(search, path)
        if path is not None and path.outcome.status == "optimal" and not search.is_within(GAP_LIMIT):
            # The gap is also the room that the points have for rounding. An end that stops sooner has more.
            self._follow(search, numbers, engine.warm_start(path.anchor), margins, GAP_LIMIT / 2)

    def _settle(self, search: Search, numbers: Numbers, iterate: Array, margins: Array) -> EnginePath | None:
        """Follow the path, and its end again if the check is not content.

        A long solve drifts from the data by rounding, and one whose optimum is far below its scale stops short.
        """
        assert self._engine is not None
        path = self._follow(search, numbers, iterate, margins)
        for _ in range(_REPEATS):
            if search.has_relative_gap or path is None or path.outcome.status != "optimal":
                break
            path = self._follow(search, numbers, self._engine.warm_start(path.anchor), margins) or path
        return path

    def _follow(
        self, search: Search, numbers: Numbers, iterate: Array, margins: Array, gap: float = TOLERANCE
    ) -> EnginePath | None:
        assert self._engine is not None
        has_objective = search.problem.has_objective
        stop = Stop(-np.inf if has_objective else np.inf, _CUTOFF, deadline=search.deadline, tolerance=gap)
        try:
            path = self._engine.solve(numbers, iterate, margins, stop, _RESTARTS if has_objective else 0)
        except np.linalg.LinAlgError as error:
            search.failures.append(str(error))
            return None
        start = perf_counter()
        _take_checked(search, self._engine, path)
        search.timing += Timing(0.0, path.outcome.seconds, perf_counter() - start, path.factor_seconds)
        if search.has_relative_gap:
            self._warm_start = _WarmStart(path.anchor, margins)
        return path

    def _run_stages(self, search: Search) -> Search:
        problem = search.problem
        if (reduced := without_empty_rows(problem)) is not problem:
            spent, search = search.timing, Search(reduced, search.deadline)
            search.timing = spent
        run_stages(search, self._solver)
        small = can_fall_back(problem.size, [matrix.order for matrix in problem.inequalities.values()])
        if not search.is_within(GAP_LIMIT) and self._solver == "structured" and small and not problem.weights:
            run_stages(search, "clarabel")
        return search


def _take_checked(search: Search, engine: Engine, path: EnginePath) -> None:
    """Keep what the kernel's check proves of a solve, or raise `InfeasibleError` if that is a dual ray."""
    problem, outcome = search.problem, path.outcome
    if not outcome.points:
        ray = path.check(np.zeros(problem.size), outcome.last_dual, as_ray=True)
        # With no constants, a dual point that is strictly inside makes 0 a sum of positive terms.
        rules_out_zero = problem.homogeneous and problem.strict and ray.bound > -np.inf
        if rules_out_zero or ray.bound > evidence.CONFLICT * ray.terms:
            raise refuting.infeasible(problem)
        return
    point, dual = outcome.points[-1], outcome.dual if problem.has_objective else None
    checked = path.check(point, dual)
    if checked.is_inside:
        search.keep_point(point, "structured", outcome.iterations)
    if dual is not None and checked.bound > -np.inf:
        factors, margin_cost = partial(engine.dual_factors, dual), 0.0
        if problem.margin:
            named = zip(problem.inequalities, factors(), strict=True)
            margin_cost = sum(problem.shift(name) * float(np.square(L).sum()) for name, L in named)
        constant = float(problem.objective.constant[0, 0])
        search.keep_bound(Bound(np.nextafter(checked.bound + constant, -np.inf).item(), factors, margin_cost))


def _take_claim(search: Search, path: EnginePath) -> None:
    """Where floats left doubt, try the slower checks on the same solve."""
    claim = path.claim()
    search.claims.append((claim, "structured"))
    if not path.outcome.points:
        search.failures.append(f"structured ended with {claim.status!r} and no point")
    elif search.best is None:
        search.take_point(claim._replace(points=claim.points[-1:]), "structured")
    if search.best is not None and path.outcome.dual is not None and not search.is_closed:
        assert claim.factors is not None
        search.take_inner_dual(claim.factors)


def _margins(problem: Problem, point: Array) -> dict[str, float]:
    """That of a nonnegative matrix is its least entry."""
    with np.errstate(all="ignore"):
        found = {name: evidence.margin(problem, F, point) for name, F in problem.inequalities.items()}
    for name, (_, entries) in problem.entrywise.items():
        found[name] = min([found.pop(entry) for entry in entries.values()], default=0.0)
    return found


def _solution(problem: Problem, search: Search, asked: str, parameters: dict[bytes, Array]) -> Solution:
    """`problem` is the user's own, before any rewriting."""
    assert search.best is not None
    best, solved, factors = search.best, search.problem, search.bound.factors
    entries = solved.split(frozen(best.values))
    point = best.values
    if solved is not problem:
        point = np.concatenate([entries.get(variable, np.zeros(variable.size)) for variable in problem.variables])
    return Solution(
        best.objective,
        OnDemand(partial(_margins, problem, point)),
        search.gap,
        search.bound.margin_cost,
        best.solver,
        best.iterations,
        search.timing,
        entries,
        None if best.solver == asked else search.failures[0],
        OnDemand(lambda: duals.multipliers(problem, solved, None if factors is None else factors())),
        parameters,
    )


def deadline_of(time_limit: Any) -> Deadline:
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit >= 0):
        raise InputError(f"time_limit must be a number of seconds, found {time_limit!r}")
    return Deadline(time_limit)


def propose(problem: Problem, deadline: Deadline) -> Solution:
    """Return a checked point that seems to be the least, of a problem that is already scaled. It has no bound."""
    with one_thread(), np.errstate(all="ignore"):
        search = Search(without_empty_rows(problem), deadline)
        rows = [np.ones(matrix.order) for matrix in search.problem.inequalities.values()]
        claim = run(
            search.problem, "structured", Settings(rows, search.shifts(0.0), Stop(cutoff=1e30, deadline=deadline))
        )
        search.take_point(claim, "structured")
        deadline.enforce()
        if search.best is None:
            raise SolverError("undecided: " + search.failures[0])
        return _solution(problem, search, "structured", {})


def prepare(problem: Problem, solver: str = "structured") -> Prepared:
    """Analyse a problem's structure once, for many solves at different values of its parameters.

    Parameters
    ----------
    problem : Problem
    solver : str
        As for `solve`. Only "structured" starts from the last solve.

    Returns
    -------
    Prepared

    Examples
    --------
    >>> import lmi
    >>> a, t = lmi.Parameter("a"), lmi.Scalar("t")
    >>> ready = lmi.prepare(lmi.Problem(t, positive_semidefinite=[lmi.symmetric([t], [a, 1])]))
    >>> [round(ready.solve({a: value}).objective, 3) for value in (2, 3)]
    [4.0, 9.0]
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmi.Problem, found {type(problem).__name__}")
    return Prepared(problem, solver_name(solver))


def solve(problem: Problem, solver: str = "structured", time_limit: float | None = None) -> Solution:
    """Solve a problem in any units, and check the answer.

    Parameters
    ----------
    problem : Problem
    solver : str
        "structured", which falls back to Clarabel if it stalls, or "clarabel", "scs", "sdpa", "cvxopt", "mosek",
        "copt", "csdp" or "qics".
    time_limit : float, optional
        Seconds.

    Raises
    ------
    InfeasibleError
        If a checked dual ray shows that there is no solution.
    UnboundedError
        If a checked point and a checked direction show that there is no minimum.
    SolverError
        If there is no evidence for any answer.
    """
    deadline = deadline_of(time_limit)
    return prepare(problem, solver)._solve(None, False, deadline)
