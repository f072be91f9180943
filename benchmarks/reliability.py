"""Random problems, some badly scaled and some infeasible: our outcomes beside those of plain cvxpy."""

from collections import Counter

import numpy as np
from joblib import Parallel, delayed

import robustmpc as rm
from benchmarks import plain_cvxpy
from benchmarks.plain_cvxpy import PolytopicProblem

#: cvxpy's answers count as wrong only past this relative violation. Ours must have none, in exact arithmetic.
LENIENCE = 1e-6
OUTCOMES = ("solved", "fails the check", "bound off by over 1e-4", "infeasible", "wrong infeasible", "undecided")


def draw(seed: int) -> tuple[PolytopicProblem, np.ndarray, float]:
    """Return a well-scaled problem, and the units and size in which it is posed: bad ones half of the time."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 13))
    m, count = int(rng.integers(1, min(n, 4) + 1)), int(rng.integers(1, 9))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= rng.uniform(0.6, 1.4) / np.abs(np.linalg.eigvals(A)).max()
    spread = 10 ** rng.uniform(-2.5, -0.5)
    vertices = [
        (A + spread * rng.normal(size=(n, n)) / np.sqrt(n), B + spread * rng.normal(size=(n, m))) for _ in range(count)
    ]
    half = rng.normal(size=(n, n))
    Q, R = half @ half.T / n + 0.1 * np.eye(n), np.diag(10 ** rng.uniform(-2, 1, m))
    problem = PolytopicProblem(vertices, Q, R, 10 ** rng.uniform(-1, 1, m), rng.normal(size=n))
    if rng.random() < 0.5:
        return problem, np.ones(n), 1.0
    return problem, 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-6, 4)


def judge(seed: int) -> tuple[str, str]:
    """Return our outcome and cvxpy's. Either side's checked answer, in any units, refutes an "infeasible"."""
    tidy, units, size = draw(seed)
    posed = tidy.in_units(units, size)
    status, answer = plain_cvxpy.solve(posed)
    reference = answer if size == 1 else plain_cvxpy.solve(tidy)[1]
    known = [reference[2] * size**2] if reference is not None and tidy.violation(*reference) < 1e-7 else []

    try:
        mpc = rm.RobustMPC(rm.PolytopicSystem(posed.vertices), posed.Q, posed.R, u_bounds=(-posed.limit, posed.limit))
        step = mpc.solve(posed.x)
    except rm.InfeasibleError:
        ours = "wrong infeasible" if known else "infeasible"
    except rm.SolverError:
        ours = "undecided"
    else:
        sound = step.certificate.check(exact=True).verdict == "proved"
        if sound and posed.violation(step.K, step.P, step.cost_bound) < 1e-9:
            known.append(step.cost_bound)
            ours = _accuracy(step.cost_bound, known)
        else:
            ours = "fails the check"

    if answer is not None:
        return ours, _accuracy(answer[2], known) if posed.violation(*answer) < LENIENCE else "fails the check"
    if status.startswith("infeasible"):
        return ours, "wrong infeasible" if known else "infeasible"
    return ours, "undecided"


def _accuracy(bound: float, known: list[float]) -> str:
    return "bound off by over 1e-4" if known and abs(bound / min(known) - 1) > 1e-4 else "solved"


def run(quick: bool = False) -> str:
    count = 4 if quick else 500
    results = Parallel(n_jobs=1 if quick else -1)(delayed(judge)(seed) for seed in range(count))
    ours, theirs = (Counter(side) for side in zip(*results, strict=True))
    lines = [f"| Outcome of {count} problems | robustmpc | Plain cvxpy with Clarabel |", "|---|---|---|"]
    return "\n".join(lines + [f"| {name} | {ours[name]} | {theirs[name]} |" for name in OUTCOMES])
