"""The asymptotic growth rate of a max-affine recursion, and the conditions under which there is exactly one."""

import numpy as np
from scipy import sparse

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.proofs.growth import growth_conditions, is_growth_rate
from robustmpc.proofs.report import Condition, Report
from robustmpc.systems.max_affine import MaxAffineSystem

_SECONDS = 30.0


def growth_rate(system: MaxAffineSystem) -> tuple[float, Array]:
    """Return the least h for which some d[k] = v + k·h dominates every branch, and that v.

    The LP's primal point bounds the rate from above and its dual point from below; both are checked.
    """
    from scipy.optimize import linprog

    n = len(system.branches)
    flat = [(j, branch) for j, own in enumerate(system.branches) for branch in own]
    cells = [(row, j, -1.0) for row, (j, _) in enumerate(flat)]
    for row, (_, branch) in enumerate(flat):
        for i, lag, weight in branch.terms:
            cells += [(row, i, weight), (row, n, -lag * weight)]
    rows, columns, values = zip(*cells, strict=True)
    G = sparse.csr_matrix((values, (rows, columns)), (len(flat), n + 1))
    h, cost = -np.array([branch.constant for _, branch in flat]), np.eye(n + 1)[n]
    options = {"maxiter": 100 * len(flat), "time_limit": _SECONDS}
    result = linprog(cost, G, h, bounds=[(0, 0)] + [(None, None)] * n, options=options)
    if result.status == 0 and is_growth_rate(system, result.fun, result.x[:n], -result.ineqlin.marginals):
        return float(result.fun), result.x[:n]
    raise SolverError("the growth rate is undecided: its linear program gave no answer that passes the check")


def simulated_growth_rate(system: MaxAffineSystem, rounds: int = 400) -> float:
    """Return the mean growth over the second half of a run, which converges far sooner than d[K]/K does."""
    times = system.iterate(np.zeros(len(system.branches)), rounds)
    return float((times[-1] - times[rounds // 2]).mean() / (rounds - rounds // 2))


def growth_report(system: MaxAffineSystem) -> Report:
    """Return the conditions for one growth rate and, where they hold, that rate."""
    conditions = growth_conditions(system)
    if not all(condition.holds for condition in conditions):
        return Report(tuple(conditions))
    exact, simulated = growth_rate(system)[0], simulated_growth_rate(system)
    error, detail = (
        abs(simulated / exact - 1),
        f"the LP gives a headway of {exact:.2f} s and simulation {simulated:.2f} s",
    )
    conditions.append(Condition("simulation agrees", error < 0.01, 0.01 - error, detail=detail, required=False))
    return Report(tuple(conditions), facts={"headway": exact, "simulated_headway": simulated})
