"""Users' own LMIs beside cvxpy with Clarabel, and the robust step's variants beside a plain one."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import lmi
import robustmpc as rm
from lmi.arrays import Array
from lmi.solvers.threads import one_thread
from robustmpc.files.output import markdown_text


def _chain(count: int) -> tuple[Array, Array]:
    """Damped masses between two walls, in continuous time, with a force on every third."""
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    A = np.block([[0 * springs, np.eye(count)], [-springs, -0.1 * springs]])
    return A, np.eye(2 * count)[:, count::3]


def _ours(A: Array, B: Array, peak: bool) -> float:
    n, m = B.shape
    X, Y, W, gamma = lmi.Symmetric("X", n), lmi.Matrix("Y", m, n), lmi.Symmetric("W", m), lmi.Scalar("gamma")
    if peak:
        real = lmi.symmetric([A.T @ X + X @ A], [B.T @ X, -gamma * lmi.I(m)], [B.T, 0, -gamma * lmi.I(m)])
        return lmi.solve(lmi.Problem(gamma, positive_definite=[-real, X])).objective
    flow = A @ X + B @ Y
    rules = [-(flow + flow.T + np.eye(n)), lmi.symmetric([X], [Y, W])]
    return lmi.solve(lmi.Problem(lmi.trace(X) + lmi.trace(W), positive_definite=rules)).objective


def _theirs(A: Array, B: Array, peak: bool) -> float:
    import cvxpy as cp

    (n, m), gamma = B.shape, cp.Variable()
    X, Y, W = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable((m, m), symmetric=True)
    if peak:
        level, none = -gamma * np.eye(m), np.zeros((m, m))
        real = cp.bmat([[A.T @ X + X @ A, X @ B, B], [B.T @ X, level, none], [B.T, none, level]])
        return float(cp.Problem(cp.Minimize(gamma), [real << 0, X >> 0]).solve(solver="CLARABEL"))
    flow = A @ X + B @ Y
    rules = [flow + flow.T + np.eye(n) << 0, cp.bmat([[X, Y.T], [Y, W]]) >> 0]
    return float(cp.Problem(cp.Minimize(cp.trace(X) + cp.trace(W)), rules).solve(solver="CLARABEL"))


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    from cvxpy import SolverError

    marks = [perf_counter()]
    for _ in range(repeats):
        with suppress(SolverError):  # a peer's failure takes its time too
            work()
        marks.append(perf_counter())
    return float(np.median(np.diff(marks)))


def _antenna(count: int, **options: Any) -> Callable[[], Any]:
    B = np.array([0, 0.0787])
    system = rm.PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], B) for a in np.linspace(0.1, 10, count)], Bw=0.4 * B)
    return partial(rm.RobustMPC(system, 1, 0.01, u_bounds=(-2, 2), **options).solve, [0.5, 0])


def run(quick: bool = False) -> str:
    rows, repeats = [], 1 if quick else 5
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for count in (2,) if quick else (2, 5, 10):
            for name, peak in (("H₂ design", False), ("H∞ norm", True)):
                ours, theirs = (_seconds(partial(way, *_chain(count), peak), repeats) for way in (_ours, _theirs))
                rows.append([name, str(2 * count), f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.2f}"])
        pairs = {
            "The first step under w_bounds ÷ a plain one": (_antenna(2, w_bounds=(-1, 1)), _antenna(2)),
            "400 vertices, of which two matter ÷ 16 such": (_antenna(400), _antenna(16)),
            "One P for each of 24 vertices ÷ one for all": (
                _antenna(2 if quick else 24, lyapunov="per-vertex"),
                _antenna(24),
            ),
        }
        variants = [
            [name, f"{_seconds(own, min(repeats, 3)) / _seconds(plain, 4 * repeats):.1f}"]
            for name, (own, plain) in pairs.items()
        ]
    header = ["Problem", "states", "lmi (ms)", "cvxpy with Clarabel (ms)", "ratio"]
    return markdown_text(header, rows) + "\n" + markdown_text(["Robust step", "ratio"], variants)
