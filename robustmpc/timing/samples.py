"""One timed step, as run inside a benchmark's worker process."""

import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.solution import Timing
from robustmpc.controllers.robust.step import Step
from robustmpc.metro import OpenLine
from robustmpc.timing import peers
from robustmpc.timing.problems import Size, loop_controller, loop_state

OWN_SOLVERS = ("structured", "piqp")
#: A step is repeated until it has taken this many seconds in all, or has run this often.
_SHORT, _MOST_CALLS = 0.25, 41
_QP_CALLS = 20  # a QP step is too short to time alone


class Sample(NamedTuple):
    """`value` is the cost bound or the cost, and `passed` whether it passed the check. Memory is in bytes."""

    seconds: float
    timing: Timing
    iterations: int
    value: float
    passed: bool
    memory: float = np.nan
    #: The structured solver's path, or the form that a peer was given.
    method: str = ""


class _Prepared:
    """A worker times one controller with one solver."""

    step: Callable[[Array], Sample]


def suited_form(mpc: Any, x: Array, solver: str) -> str:
    """Return the form that suits a peer on this problem."""
    warm_up(solver)
    return peers.best_form(mpc, x, solver)


@cache
def warm_up(solver: str) -> None:
    """A tiny problem, in every form, pays for imports and first calls."""
    peers.best_form(loop_controller((4, 2), "per-train", 10.0), loop_state(4, 0, 0), solver)


def prepare(mpc: Any, solver: str, form: str, x: Array) -> None:
    """Do what is done once per controller."""
    if solver == peers.PARAMETRISED:
        solve = peers.parametrised(mpc.core.spec)
        solve(x)
        _Prepared.step = partial(_parametrised_step, mpc, solve)
    elif solver in OWN_SOLVERS:
        loop_controller((4, 2), "per-train", 10.0).solve(loop_state(4, 0, 0))
        _Prepared.step = partial(_own_step, mpc)
    else:
        warm_up(solver)
        _Prepared.step = partial(_peer_step, mpc, solver, form)


def timed_step(x: Array) -> Sample:
    """Time one step. A short one is repeated, and the median stands for it."""
    samples = [_Prepared.step(x)]
    while len(samples) < _MOST_CALLS and sum(sample.seconds for sample in samples) < _SHORT:
        samples.append(_Prepared.step(x))
    return sorted(samples, key=lambda sample: sample.seconds)[(len(samples) - 1) // 2]._replace(memory=peak_memory())


def _own_step(mpc: Any, x: Array) -> Sample:
    start = perf_counter()
    step = mpc.solve(x)
    seconds = perf_counter() - start
    if isinstance(step, Step):
        return Sample(seconds, step.timing, step.iterations, step.cost_bound, True, method=step.path or "")
    return Sample(seconds, Timing(solve=seconds), 0, step.cost, True)


def _peer_step(mpc: Any, solver: str, form: str, x: Array) -> Sample:
    start = perf_counter()
    found = peers.one_try(mpc, x, solver, form)
    return Sample(perf_counter() - start, *found, method=form)


def _parametrised_step(mpc: Any, solve: Callable[[Array], float], x: Array) -> Sample:
    """It has no check of its own, so it passes if its α is that of the checked step."""
    start = perf_counter()
    value = solve(x)
    seconds = perf_counter() - start
    return Sample(seconds, Timing(solve=seconds), 0, value, abs(value / mpc.solve(x).cost_bound - 1) < 1e-4)


@cache
def _open_line(size: Size, solver: str) -> tuple[Any, float]:
    """Return a function from the state to the cost, and the time that it took to set up."""
    start, (stations, horizon) = perf_counter(), size
    line = OpenLine(np.resize([0.3, 0.3, 0.4, 0.5, 0.8, 0.6], stations), np.resize([0.01, 0.02, 0.1, 0.08], stations))
    qp = line.controller(horizon=horizon)
    solve = (lambda x: qp.solve(x).cost) if solver == "piqp" else _parametrised(line, horizon, solver)
    solve(np.ones(2 * stations))
    return solve, perf_counter() - start


def _parametrised(line: OpenLine, horizon: int, solver: str) -> Any:
    """The same QP as a cvxpy problem that is compiled once, with the state as its parameter."""
    from scipy import sparse

    from lmi.solvers.cvxpy_adapter import cp

    (A, B, _), (lower, upper) = line.system().vertices[0], line.input_bounds
    X, U, x0 = cp.Variable((len(A), horizon + 1)), cp.Variable((len(A), horizon)), cp.Parameter(len(A))
    change = X[::2, 1:] - X[::2, :-1]
    constraints = [X[:, 0] == x0, X[:, 1:] == sparse.csr_array(A) @ X[:, :-1] + sparse.csr_array(B) @ U]
    constraints += [change >= line.min_headway - line.headway, X[1::2, 1:] <= line.load_margin]
    constraints += [lower[:, None] <= U, upper[:, None] >= U]
    cost = 0.1 * (cp.sum_squares(X[:, 1:]) + cp.sum_squares(change) + cp.sum_squares(U))
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(x: Array) -> float:
        x0.value = x
        return float(problem.solve(solver=solver.removeprefix("cvxpy-").upper()))

    return solve


def qp_step(size: Size, solver: str, seed: int, repeat: int) -> Sample:
    """Time the median of several steps, each at a new state. A peer passes if its cost is that of the checked plan."""
    (solve, setup), rng, seconds = _open_line(size, solver), np.random.default_rng([seed, repeat]), []
    for _ in range(_QP_CALLS):
        x = rng.uniform(0, np.tile([25, 40], size[0]))
        start = perf_counter()
        cost = solve(x)
        seconds.append(perf_counter() - start)
    median, passed = float(np.median(seconds)), abs(cost / _open_line(size, "piqp")[0](x) - 1) < 1e-4
    return Sample(median, Timing(build=setup, solve=median), 0, cost, bool(passed), peak_memory())


def peak_memory() -> float:
    """Return this process's peak resident memory in bytes, or NaN where the system does not tell."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the peak of the parent process
        return 1024.0 * next(
            int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")
        )
    if sys.platform == "darwin":
        import resource

        return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return np.nan
