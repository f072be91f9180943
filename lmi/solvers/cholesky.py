"""The Cholesky factorisation of a Schur complement, in place. A large one heeds a time limit."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.solvers.threads import factorisation_threads

#: From this order on, one factorisation takes a good part of a second.
SLOW_ORDER = 3000
_PANEL = 256


def factorised(matrix: Array, deadline: Deadline) -> bool:
    """Replace the lower triangle by its factor, and return whether it has one. Past the time, raise `LinAlgError`."""
    with factorisation_threads(len(matrix)):
        if deadline.left is None or len(matrix) < SLOW_ORDER:
            return not lapack.dpotrf(matrix.T, lower=0, clean=0, overwrite_a=1)[1]
        for start in range(0, len(matrix), _PANEL):
            require_time(deadline)
            end = min(start + _PANEL, len(matrix))
            panel = matrix[start:, start:end] - matrix[start:, :start] @ matrix[start:end, :start].T
            corner, failed = lapack.dpotrf(panel[: end - start], lower=1)
            if failed:
                return False
            matrix[start:end, start:end] = corner
            matrix[end:, start:end] = solve_triangular(corner, panel[end - start :].T, lower=True, check_finite=False).T
    return True


def require_time(deadline: Deadline) -> None:
    """End an iteration in the way that the path follower expects."""
    if deadline.passed:
        raise np.linalg.LinAlgError("the time limit was reached")
