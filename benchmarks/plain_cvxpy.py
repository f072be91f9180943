"""Kothare's problem as a user would type it into cvxpy: no scaling, no margin, and the status taken on trust."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from lmi.arrays import Array


@dataclass(frozen=True)
class PolytopicProblem:
    vertices: Sequence[tuple[Array, Array]]
    Q: Array
    R: Array
    limit: Array
    x: Array

    def violation(self, K: Array, P: Array, bound: float) -> float:
        """Return the largest relative violation of the decrease, the containment and the limits."""
        scale = np.sqrt(np.abs(np.diag(P)))
        balanced = P / np.outer(scale, scale)
        if not np.isfinite(balanced).all() or np.linalg.eigvalsh(balanced)[0] <= 0 or bound <= 0:
            return np.inf
        inverse_root = np.linalg.inv(np.linalg.cholesky(balanced)) / scale
        stage = self.Q + K.T @ self.R @ K
        growth = max(
            np.linalg.eigvalsh(inverse_root @ ((A + B @ K).T @ P @ (A + B @ K) + stage) @ inverse_root.T)[-1]
            for A, B in self.vertices
        )
        peaks = bound * np.square(inverse_root @ K.T).sum(axis=0) / self.limit**2
        return float(max(growth, self.x @ P @ self.x / bound, peaks.max())) - 1


def square_root(weight: Array) -> Array:
    values, vectors = np.linalg.eigh(weight)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def solve(problem: PolytopicProblem, solver: str = "CLARABEL") -> tuple[str, tuple[Array, Array, float] | None]:
    """Return cvxpy's status and, if it says optimal, (K, P, bound)."""
    n, m = problem.vertices[0][1].shape
    X, Z = cp.Variable((n, n), symmetric=True), cp.Variable((m, m), symmetric=True)
    Y, alpha, x = cp.Variable((m, n)), cp.Variable(), problem.x[:, None]
    constraints = [
        cp.bmat([[np.ones((1, 1)), x.T], [x, X]]) >> 0,
    ]
    if np.isfinite(problem.limit).all():
        constraints += [cp.bmat([[Z, Y], [Y.T, X]]) >> 0, cp.diag(Z) <= problem.limit**2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cost = cp.vstack([square_root(problem.Q) @ X, square_root(problem.R) @ Y])
        for A, B in problem.vertices:
            following, zero = A @ X + B @ Y, np.zeros((n, n + m))
            rows = [[X, following.T, cost.T], [following, X, zero], [cost, zero.T, alpha * np.eye(n + m)]]
            constraints.append(cp.bmat(rows) >> 0)
        lowered = cp.Problem(cp.Minimize(alpha), constraints)
        try:
            lowered.solve(solver=solver)
            if not lowered.status.startswith("optimal"):
                return lowered.status, None
            inverse = np.linalg.inv(np.asarray(X.value))
        except KeyboardInterrupt:
            raise
        except BaseException:  # Clarabel can panic
            return "failed", None
    bound = float(np.asarray(alpha.value))
    return lowered.status, (Y.value @ inverse, bound * inverse, bound)
