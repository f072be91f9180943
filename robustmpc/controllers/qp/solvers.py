"""Sparse quadratic and linear programs. What they return is a proposal, which the caller checks."""

from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmi.arrays import Array
from lmi.deadline import Deadline

#: No linear program runs longer than this many seconds, whether or not the user gave a time limit.
_LP_SECONDS = 5.0
_LP_SECONDS_PER_ROW = 1e-3
#: A cone solver ends just outside, so it gets a ball that is this much smaller.
_BALL_MARGIN = 2e-8


class Data(NamedTuple):
    """The vectors of: minimise ½·z'Hz + c'z subject to A·z = b, G·z ≤ h and lower ≤ z ≤ upper."""

    c: Array
    b: Array
    h: Array
    lower: Array
    upper: Array


class Result(NamedTuple):
    """A point, or None where the multipliers should show a conflict. Those of the bounds are positive on the upper."""

    z: Array | None
    equalities: Array
    rows: Array
    bounds: Array
    ball: Array | None = None


class SparseQP:
    """The matrices of a QP. PIQP is set up at the first solve and only updated afterwards."""

    def __init__(self, H: sparse.csc_matrix, A: sparse.csc_matrix, G: sparse.csc_matrix) -> None:
        self.H, self.G = H, G
        self._solver: Any = None
        self._turn = Lock()
        self.replace_equalities(A)

    def replace_equalities(self, A: sparse.csc_matrix) -> None:
        """Change the entries of A, but not its sparsity pattern."""
        self.A, self._stale = A, True

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_solver": None, "_turn": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _turn=Lock())

    def solve(self, data: Data, tolerance: float = 1e-9) -> Result | None:
        """Return PIQP's last point, unless it takes the problem for infeasible."""
        with self._turn:  # threads that share a controller share its solver
            return self._solve(data, tolerance)

    def _solve(self, data: Data, tolerance: float) -> Result | None:
        import piqp

        vectors = {"c": data.c, "b": data.b, "h_u": data.h, "x_l": data.lower, "x_u": data.upper}
        solver = self._solver
        if solver is None:
            solver = self._solver = piqp.SparseSolver()
            solver.settings.max_iter = 80
            solver.setup(P=self.H, A=self.A, G=self.G, **vectors)
        else:
            solver.update(**vectors, A=self.A if self._stale else None)
        self._stale, settings = False, solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 10 * tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance
        if solver.solve() == piqp.PIQP_PRIMAL_INFEASIBLE:
            return None
        found = solver.result
        return Result(np.array(found.x), np.array(found.y), np.array(found.z_u), found.z_bu - found.z_bl)

    def solve_conic(self, data: Data, ball: sparse.csc_matrix | None, deadline: Deadline) -> Result:
        """Solve with Clarabel, under |ball·z| ≤ 1 if given."""
        import clarabel

        identity = sparse.identity(len(data.c), format="csr")
        above, below = np.isfinite(data.upper), np.isfinite(data.lower)
        rows = [self.A, self.G, identity[above], -identity[below]]
        sides = [data.b, data.h, data.upper[above], -data.lower[below]]
        cones = [clarabel.ZeroConeT(len(data.b)), clarabel.NonnegativeConeT(sum(map(len, sides[1:])))]
        if ball is not None:
            rows.append(sparse.vstack([sparse.csc_matrix((1, len(data.c))), -ball]))
            sides.append(np.eye(ball.shape[0] + 1)[0] * (1 - _BALL_MARGIN))
            cones.append(clarabel.SecondOrderConeT(ball.shape[0] + 1))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, np.inf if deadline.left is None else deadline.left
        settings.direct_solve_method = "qdldl"  # the default is several times slower on a chain of stages
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        H, A = sparse.triu(self.H, format="csc"), sparse.vstack(rows, format="csc")
        found = clarabel.DefaultSolver(H, data.c, A, np.concatenate(sides), cones, settings).solve()
        equalities, limits, on_upper, on_lower, on_ball = np.split(
            np.array(found.z), np.cumsum([len(s) for s in sides[:4]])
        )
        bounds = identity[above].T @ on_upper - identity[below].T @ on_lower
        z = None if "PrimalInfeasible" in str(found.status) else np.array(found.x)
        return Result(z, equalities, limits, bounds, None if ball is None else -on_ball[1:])

    def least_violation(self, data: Data, hard: int, eased: Array, deadline: Deadline) -> tuple[Array, Result] | None:
        """Return the least total violation of some rows, row by row, with the multipliers that show it.

        Every equality after the first `hard` may be violated too.
        """
        from scipy.optimize import linprog

        count, loose = len(data.h), len(data.b) - hard
        if not len(eased) + loose:
            return None
        slack = sparse.identity(count, format="csc")[:, eased]
        both = sparse.vstack(
            [sparse.csc_matrix((hard, 2 * loose)), sparse.hstack([sparse.eye(loose), -sparse.eye(loose)])]
        )
        extra, seconds = len(eased) + 2 * loose, _LP_SECONDS + _LP_SECONDS_PER_ROW * (count + hard)
        found = linprog(
            np.append(np.zeros(len(data.c)), np.ones(extra)),
            sparse.hstack([self.G, -slack, sparse.csc_matrix((count, 2 * loose))]),
            data.h,
            sparse.hstack([self.A, sparse.csc_matrix((len(data.b), len(eased))), both]),
            data.b,
            np.column_stack([np.append(data.lower, np.zeros(extra)), np.append(data.upper, np.full(extra, np.inf))]),
            method="highs-ds",
            # HiGHS's presolve heeds no limit, and can run for ever on a badly scaled problem.
            options={"presolve": False, "time_limit": min(seconds, np.inf if deadline.left is None else deadline.left)},
        )
        if found.status != 0:
            return None
        bounds = -(found.lower.marginals + found.upper.marginals)[: len(data.c)]
        return found.x[len(data.c) :], Result(
            None, -found.eqlin.marginals, np.maximum(-found.ineqlin.marginals, 0), bounds
        )
