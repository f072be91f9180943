"""One timed step, as run inside a benchmark's worker process."""

import sys
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.solution import Timing
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.metro import LoopLine, OpenLine

_QP_CALLS = 20  # a QP step is too short to time alone


class Sample(NamedTuple):
    """`value` is the cost bound or the cost, and `passed` whether it passed the check. Memory is in bytes."""

    seconds: float
    timing: Timing
    iterations: int
    value: float
    passed: bool
    memory: float


def loop_controller(size: tuple[int, int], uncertainty: str, gamma: Any, solver: str = "structured") -> RobustMPC:
    """Return the controller of Li et al. (2016) on a loop of another size."""
    return RobustMPC(LoopLine(*size).system(uncertainty), 0.1, 0.1, u_bounds=(-20, 25), gamma=gamma, solver=solver)


def loop_state(stations: int, seed: int, repeat: int) -> Array:
    """The first state is the same for every seed; the others are delays of 2 to 7 s."""
    return np.random.default_rng([seed, repeat]).uniform(2, 7, stations) if repeat else np.linspace(2, 7, stations)


def loop_step(
    size: tuple[int, int], solver: str, uncertainty: str, gamma: float | None, seed: int, repeat: int
) -> Sample:
    """Time a whole step of the structured solver, or a peer's one try at the same scaled problem, with its check."""
    mpc, x = loop_controller(size, uncertainty, gamma, solver), loop_state(size[0], seed, repeat)
    start = perf_counter()
    if solver == "structured":
        step = mpc.solve(x)
        return Sample(perf_counter() - start, step.timing, step.iterations, step.cost_bound, True, peak_memory())
    raise NotImplementedError


@cache
def _open_line(size: tuple[int, int], solver: str) -> tuple[Any, float]:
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

    (A, B, _), (lower, upper) = line.system().vertices[0], line._input_bounds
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


def qp_step(size: tuple[int, int], solver: str, seed: int, repeat: int) -> Sample:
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
