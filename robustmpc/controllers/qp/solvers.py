"""Sparse quadratic programs, with every answer and every "infeasible" checked."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from lmi.arrays import Array

#: The largest residual of the constraints and of the optimality conditions, on data scaled to a state of size 1.
TOLERANCE = 1e-6


class Data(NamedTuple):
    """The vectors of: minimise ½·z'Hz + c'z subject to A·z = b, G·z ≤ h and lower ≤ z ≤ upper."""

    c: Array
    b: Array
    h: Array
    lower: Array
    upper: Array


class SparseQP:
    """The matrices of a QP. PIQP is set up at the first solve and only updated afterwards."""

    def __init__(self, H: sparse.csc_matrix, A: sparse.csc_matrix, G: sparse.csc_matrix) -> None:
        self.H, self.G = H, G
        self._solver: Any = None
        self.replace_equalities(A)

    def replace_equalities(self, A: sparse.csc_matrix) -> None:
        """Change the entries of A, but not its sparsity pattern."""
        self.A, self._stale = A, True
        # One product gives all residuals: (Hz + A'y + G'λ, Az, Gz) from (z, y, λ).
        self._kkt = sparse.bmat([[self.H, A.T, self.G.T], [A, None, None], [self.G, None, None]], format="csr")

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_solver": None}

    def solve(self, data: Data) -> Array | None:
        """Return the checked minimiser, or None."""
        import piqp

        vectors = {"c": data.c, "b": data.b, "h_u": data.h, "x_l": data.lower, "x_u": data.upper}
        solver = self._solver
        if solver is None:
            solver = self._solver = piqp.SparseSolver()
            solver.settings.max_iter = 80
            solver.setup(P=self.H, A=self.A, G=self.G, **vectors)
        else:
            solver.update(**vectors, A=self.A if self._stale else None)
        self._stale = False
        solver.solve()
        result = solver.result
        return self._checked(data, np.array(result.x), result.y, result.z_u, result.z_bl, result.z_bu)

    def _checked(self, data: Data, z: Array, y: Array, rows: Array, below: Array, above: Array) -> Array | None:
        product = self._kkt @ np.concatenate([z, y, rows])
        gradient, n, p = product[: len(z)] + data.c, len(z), len(y)
        slack = np.concatenate([data.h - product[n + p :], z - data.lower, data.upper - z])
        prices = np.concatenate([rows, below, above])
        size = max(1.0, float(np.abs(z).max()))
        priced = prices != 0
        sound = (
            min(slack.min(), -np.abs(product[n : n + p] - data.b).max()) >= -TOLERANCE * size
            and prices.min() >= 0
            and np.abs(gradient - below + above).max() <= TOLERANCE * max(size, np.abs(data.c).max())
            and prices[priced] @ slack[priced] <= TOLERANCE * (size * size + np.abs(data.c) @ np.abs(z))
        )
        return z if sound else None

    def solve_conic(self, data: Data, ball: sparse.csc_matrix | None = None) -> Array | None:
        """Solve with Clarabel, under |ball·z| ≤ 1 if given. Return the checked minimiser, or None."""
        import clarabel

        G, h = self._all_rows(data)
        rows, right = [self.A, G], [data.b, h]
        cones = [clarabel.ZeroConeT(len(data.b)), clarabel.NonnegativeConeT(len(h))]
        if ball is not None:
            rows.append(sparse.vstack([sparse.csc_matrix((1, len(data.c))), -ball]))
            right.append(np.eye(ball.shape[0] + 1)[0])
            cones.append(clarabel.SecondOrderConeT(ball.shape[0] + 1))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        stacked, sides = sparse.vstack(rows, format="csc"), np.concatenate(right)
        result = clarabel.DefaultSolver(
            sparse.triu(self.H, format="csc"), data.c, stacked, sides, cones, settings
        ).solve()
        z, prices = np.array(result.x), np.array(result.z)
        size = max(1.0, float(np.abs(z).max()))
        sound = (
            max((G @ z - h).max(initial=0), np.abs(self.A @ z - data.b).max()) <= TOLERANCE * size
            and (ball is None or np.linalg.norm(ball @ z) <= 1 + TOLERANCE)
            and np.abs(self.H @ z + data.c + stacked.T @ prices).max() <= TOLERANCE * max(size, np.abs(data.c).max())
            and abs(prices @ (sides - stacked @ z)) <= TOLERANCE * (size * size + np.abs(data.c) @ np.abs(z))
        )
        return z if sound else None

    def conflict(self, data: Data, hard: int) -> tuple[float, Array, Array, Array] | None:
        """Return checked proof that the constraints conflict, or None if there is none.

        The first `hard` equalities and the bounds are kept, and the least total violation of the rest is returned,
        with the indices of the other equalities, of the rows of G and of the variables whose bounds take part.
        """
        G, h = self._all_rows(data)
        loose = self.A[hard:]
        G, h = sparse.vstack([loose, -loose, G], format="csr"), np.concatenate([data.b[hard:], -data.b[hard:], h])
        first, elastic = 2 * loose.shape[0], 2 * loose.shape[0] + len(data.h)
        if elastic == 0:
            return None
        result = linprog(
            np.append(np.zeros(len(data.c)), np.ones(elastic)),
            sparse.hstack([G, -sparse.eye(len(h), elastic)]),
            h,
            sparse.hstack([self.A[:hard], sparse.csr_matrix((hard, elastic))]),
            data.b[:hard],
            bounds=[(None, None)] * len(data.c) + [(0, None)] * elastic,
        )
        if result.status != 0:
            return None
        # Farkas: prices λ ≥ 0 and y with G'λ + A'y = 0 and h'λ + b'y < 0.
        prices, y = np.maximum(-result.ineqlin.marginals, 0), -result.eqlin.marginals
        violation = -float(h @ prices + data.b[:hard] @ y)
        residual = np.abs(G.T @ prices + self.A[:hard].T @ y) @ np.maximum(np.abs(result.x[: len(data.c)]), 1)
        if violation <= max(TOLERANCE / 10, 100 * residual):
            return None
        used = np.flatnonzero(prices > 1e-7 * prices[:elastic].max())
        equalities = np.unique(used[used < first] % max(first // 2, 1))
        return (
            violation,
            equalities,
            used[(used >= first) & (used < elastic)] - first,
            np.unique(G[used[used >= elastic]].indices),
        )

    def _all_rows(self, data: Data) -> tuple[sparse.csr_matrix, Array]:
        """Return G·z ≤ h with the finite bounds as further rows."""
        identity = sparse.identity(len(data.c), format="csr")
        above, below = np.isfinite(data.upper), np.isfinite(data.lower)
        G = sparse.vstack([self.G, identity[above], -identity[below]], format="csr")
        return G, np.concatenate([data.h, data.upper[above], -data.lower[below]])
