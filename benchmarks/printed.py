"""Every solver on inequality (38) of Li et al. (2016) as printed: unscaled, and in 150 rows at (18, 14)."""

from functools import partial
from time import perf_counter

import numpy as np

from benchmarks.common import ONE_THREAD
from lmi import evidence
from lmi.errors import SolverError
from lmi.solvers import Settings
from lmi.solvers import run as run_solver
from lmi.solvers.balance import entry_sizes
from lmi.solvers.isolation import Worker
from papers.li2016_printed import printed_problem
from robustmpc.files.output import markdown_text


def once(size: tuple[int, int], solver: str) -> list[str]:
    start, problem = perf_counter(), printed_problem(*size, 3.2, np.linspace(2, 7, size[0]))
    rows = [np.ones(matrix.order) for matrix in problem.inequalities.values()]
    claim = run_solver(problem, solver, Settings(rows, [0.0 if solver == "structured" else 1e-8] * len(rows)))
    broken = evidence.failures(problem, claim.points[-1], partial(entry_sizes, problem)) if claim.points else None
    times = [f"{perf_counter() - start:.3g}", f"{claim.timing.solve:.3g}"]
    if broken is None:
        return [*times, "", "the solver gave no answer"]
    return [*times, f"{problem.cost @ claim.points[-1]:.6g}", f"breaks {broken[0]}" if broken else "passed"]


def run(quick: bool = False) -> str:
    rows = []
    for solver in ("structured", "sdpa") if quick else ("structured", "sdpa", "clarabel", "cvxopt", "scs"):
        with Worker(ONE_THREAD) as worker:
            try:
                worker.call(once, (3, 2), solver, time_limit=120)
                rows.append([solver, *worker.call(once, (5, 3) if quick else (18, 14), solver, time_limit=90)])
            except SolverError as error:
                rows.append([solver, "", "", "", str(error)])
    return markdown_text(["Solver", "total (s)", "solver alone (s)", "α", "check"], rows)
