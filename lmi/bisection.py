"""The value of a scalar parameter at which a problem stops being feasible."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError, UnboundedError
from lmi.expressions import Parameter
from lmi.parameters import parameters_of
from lmi.problem import Problem
from lmi.solution import Solution
from lmi.solvers.rewriting import without_objective
from lmi.solving import deadline_of, prepare

#: The search narrows to this share of the range.
_WIDTH = 1e-5
#: Where the nearest value cannot be refuted, the next one to be tried is this many times as far from the edge.
_FURTHER = 4.0


@dataclass(frozen=True)
class Edge:
    """Two values of a parameter, on either side of the edge of feasibility.

    Attributes
    ----------
    feasible : float
        It has a checked `solution`.
    infeasible : float or None
        It has a checked refutation. None if no value in the range has one.
    solution : Solution
        If the objective has no checked minimum at `feasible`, this is a feasible point with an infinite `gap`.
    """

    feasible: float
    infeasible: float | None
    solution: Solution


class _Trials:
    """The values that have been decided so far."""

    def __init__(self, problem: Problem, parameter: Parameter, others: Mapping[Any, Any], deadline: Deadline) -> None:
        self._ready, self._parameter, self._others = prepare(without_objective(problem)), parameter, others
        self.deadline = deadline
        self.solutions: dict[float, Solution] = {}
        self.refuted: set[float] = set()

    def values(self, value: float) -> dict[Any, Any]:
        return {**self._others, self._parameter: value}

    def is_feasible(self, value: float, *, quickly: bool = False) -> bool:
        """A quick trial may leave a value undecided that a whole one would decide."""
        if value not in self.solutions and value not in self.refuted:
            try:
                self.solutions[value] = self._ready._solve(
                    self.values(value), False, self.deadline, engine_alone=quickly
                )
            except InfeasibleError:
                self.refuted.add(value)
            except SolverError:
                pass
        return value in self.solutions

    def narrowed(self, inside: float, outside: float, width: float, *, quickly: bool) -> tuple[float, float]:
        while abs(outside - inside) > width and not self.deadline.passed:
            middle = (inside + outside) / 2
            if middle in (inside, outside):
                break
            if self.is_feasible(middle, quickly=quickly):
                inside = middle
            else:
                outside = middle
        return inside, outside

    def nearest_refuted(self, inside: float) -> float | None:
        return min(self.refuted, key=lambda value: abs(value - inside), default=None)


def bisect(
    problem: Problem,
    parameter: Parameter,
    start: float,
    end: float,
    *,
    values: Mapping[Any, Any] | None = None,
    time_limit: float | None = None,
) -> Edge:
    """Find where a problem stops being feasible, to 1e-5 of a range. It should be feasible on one side of that value.

    Parameters
    ----------
    problem : Problem
    parameter : Parameter
        A scalar one.
    start, end : float
        The range, in either order. If both are feasible, the answer is `end`.
    values : dict, optional
        Those of any other parameters.
    time_limit : float, optional
        Seconds. The search then returns the two values that it has reached.

    Returns
    -------
    Edge

    Raises
    ------
    InfeasibleError
        If both ends are refuted.
    SolverError
        If neither end has a solution, and one is undecided.
    """
    _require_range(problem, parameter, start, end)
    start, end = float(start), float(end)
    trials, width = _Trials(problem, parameter, values or {}, deadline_of(time_limit)), _WIDTH * abs(end - start)
    inside, far = _ends(trials, parameter.name, start, end)
    inside, outside = trials.narrowed(inside, far, width, quickly=True)
    if inside != far and trials.is_feasible(outside):
        inside, outside = trials.narrowed(outside, far, width, quickly=False)
    distance = outside - inside
    while inside != far and not trials.deadline.passed:
        refuted = trials.nearest_refuted(inside)
        distance *= _FURTHER
        if refuted is not None and abs(distance) >= abs(refuted - inside):
            break
        value = far if abs(distance) >= abs(far - inside) else inside + distance
        if trials.is_feasible(value):
            inside = value
        if value == far:
            break
    return Edge(inside, trials.nearest_refuted(inside), _best_solution(problem, trials, inside))


def _require_range(problem: Any, parameter: Any, start: Any, end: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmi.Problem, found {type(problem).__name__}")
    if not (isinstance(parameter, Parameter) and parameter.shape == (1, 1)):
        raise InputError(f"parameter must be a scalar lmi.Parameter, found {parameter!r}")
    if all(own.token != parameter.token for own in parameters_of(problem.formulas)):
        raise InputError(f"parameter {parameter.name!r} is not in the problem")
    if not (all(isinstance(value, Real) and np.isfinite(float(value)) for value in (start, end)) and start != end):
        raise InputError(f"start and end must be two different finite numbers, found {start!r} and {end!r}")


def _ends(trials: _Trials, name: str, start: float, end: float) -> tuple[float, float]:
    """Return a feasible end, and the end to search towards."""
    for quickly in (True, False):
        if trials.is_feasible(start, quickly=quickly):
            return (end, end) if trials.is_feasible(end, quickly=quickly) else (start, end)
        if trials.is_feasible(end, quickly=quickly):
            return end, start
    where = f"at {name} = {start:g} or at {name} = {end:g}"
    if {start, end} <= trials.refuted:
        raise InfeasibleError(f"the problem has no solution {where}; one end of the range must have one")
    raise SolverError(f"undecided: no solution was found {where}; one end of the range must have one")


def _best_solution(problem: Problem, trials: _Trials, value: float) -> Solution:
    found = trials.solutions[value]
    if not (problem.objective.terms or problem.weights):
        return found
    with suppress(SolverError, UnboundedError):
        return prepare(problem)._solve(trials.values(value), False, trials.deadline)
    objective = found.value(problem.objective).item()
    for name, weight in problem.weights.items():
        objective -= weight * np.linalg.slogdet(found.value(problem.inequalities[name]))[1]
    return replace(found, objective=float(objective), gap=np.inf)
