"""The asymptotic growth rate of a max-affine recursion, and the conditions under which there is exactly one."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.proofs.report import Condition, Report
from robustmpc.systems.max_affine import MaxAffineSystem

_TOLERANCE = 1e-7


def growth_rate(system: MaxAffineSystem) -> tuple[float, Array]:
    """Return the least h for which some d[k] = v + k·h dominates every branch, and that v.

    The LP's primal point bounds the rate from above and its dual point from below; both are checked.
    """
    n = len(system.branches)
    flat = [(j, branch) for j, own in enumerate(system.branches) for branch in own]
    cells = [(row, j, -1.0) for row, (j, _) in enumerate(flat)]
    for row, (_, branch) in enumerate(flat):
        for i, lag, weight in branch.terms:
            cells += [(row, i, weight), (row, n, -lag * weight)]
    rows, columns, values = zip(*cells, strict=True)
    G = sparse.csr_matrix((values, (rows, columns)), (len(flat), n + 1))
    h, cost = -np.array([branch.constant for _, branch in flat]), np.eye(n + 1)[n]
    result = linprog(cost, G, h, bounds=[(0, 0)] + [(None, None)] * n)
    if result.status == 0:
        prices, size = np.maximum(-result.ineqlin.marginals, 0), max(abs(result.fun), 1.0)
        errors = (G @ result.x - h).max() / size, np.abs(G.T @ prices + cost).max(), abs(result.fun + h @ prices) / size
        if max(errors) <= 10 * _TOLERANCE:
            return float(result.fun), result.x[:n]
    raise SolverError("the growth rate is undecided: its linear program gave no answer that passes the check")


def simulated_growth_rate(system: MaxAffineSystem, rounds: int = 400) -> float:
    """Return the mean growth over the second half of a run, which converges far sooner than d[K]/K does."""
    times = system.iterate(np.zeros(len(system.branches)), rounds)
    return float((times[-1] - times[rounds // 2]).mean() / (rounds - rounds // 2))


def growth_report(system: MaxAffineSystem) -> Report:
    """Check the conditions of Theorems 2 and 3 of Farhi (2019), under which every start has the same growth rate."""
    n = len(system.branches)
    arcs = [(j, i, weight) for j, own in enumerate(system.branches) for b in own for i, _, weight in b.terms]
    node, _, least = min(arcs, key=lambda arc: arc[2])
    drift = max(abs(sum(w for *_, w in b.terms) - 1) for own in system.branches for b in own)
    heads, tails, weights = zip(*arcs, strict=True)
    parts, _ = connected_components(sparse.csr_matrix((np.abs(weights), (heads, tails)), (n, n)), connection="strong")
    monotone = (
        "every δ is in [0, 1]" if least >= 0 else f"at node {node + 1}, a later leader makes its follower earlier"
    )
    conditions = [
        Condition("monotone", least >= 0, least, None if least >= 0 else np.eye(n)[node], monotone),
        Condition("additively homogeneous", drift < 1e-12, detail="the weights of each branch add up to 1"),
        Condition("strongly connected", parts == 1),
        Condition("no deadlock", system.order is not None, detail="there is a train, and a free segment"),
    ]
    if not all(condition.holds for condition in conditions):
        return Report(tuple(conditions))
    exact, simulated = growth_rate(system)[0], simulated_growth_rate(system)
    error, detail = (
        abs(simulated / exact - 1),
        f"the LP gives a headway of {exact:.2f} s and simulation {simulated:.2f} s",
    )
    conditions.append(Condition("simulation agrees", error < 0.01, 0.01 - error, detail=detail, required=False))
    return Report(tuple(conditions), facts={"headway": exact, "simulated_headway": simulated})
