"""Inequality (38) of Li et al. (2016) as printed, with (21) to (23): a cross-check of the compact form."""

import numpy as np

import lmi
from lmi import I
from lmi.arrays import Array


def printed_problem(stations: int, trains: int, gamma: float, x: Array) -> lmi.Problem:
    """Return the problem for the paper's data, from its own block matrices with the two misprinted indices mended."""
    N, M, n = stations, trains, stations - trains
    low, high = 1 / (1 - 0.2 * 0.2), 1 / (1 - 0.2 * 0.5)
    c1, d1 = (high + low) / 2, (high - low) / 2
    c2, d2 = 1 - c1, d1
    A11, A12, corner = np.eye(n, k=1), np.zeros((n, M)), np.zeros((M, n))
    A12[-1, 0] = corner[-1, 0] = 1
    L = np.vstack([np.zeros((n, M)), I(M)])
    A, B = np.block([[A11, A12], [c2 * corner, c1 * I(M) + c2 * np.eye(M, k=1)]]), c1 * L
    D1, D2, D11 = d1 * L @ L.T, d2 * L @ np.hstack([corner, np.eye(M, k=1)]), d1 * I(M)
    Q, R, limit = 0.1 * I(N), 0.1 * I(M), 20.0

    X, Y, Z = lmi.Symmetric("X", N), lmi.Matrix("Y", M, N), lmi.Symmetric("Z", M)
    alpha, e1, e2, e3 = (lmi.Scalar(name) for name in ("α", "ε1", "ε2", "ε3"))
    Phi2 = -X + e1 * I(N) + e2 * I(N) + e3 * (L @ L.T)
    minus_38 = lmi.symmetric(
        [X],
        [0, alpha * (gamma**2 * I(M))],
        [-(A @ X + B @ Y), alpha * -B, -Phi2],
        [-D1 @ X, 0, 0, e1 * I(N)],
        [-D2 @ X, 0, 0, 0, e2 * I(N)],
        [-D11 @ Y, 0, 0, 0, 0, e3 * I(M)],
        [-X, 0, 0, 0, 0, 0, alpha * I(N)],
        [-X, 0, 0, 0, 0, 0, 0, alpha * np.linalg.inv(Q)],
        [-Y, 0, 0, 0, 0, 0, 0, 0, alpha * np.linalg.inv(R)],
    )
    limits = {f"(23) {k}": limit**2 - row @ Z @ row for k, row in enumerate(I(M))}
    others = {"(21)": lmi.symmetric([1], [x[:, None], X]), "(22)": lmi.symmetric([Z], [Y.T, X]), **limits}
    return lmi.Problem(alpha, positive_definite={"(38)": minus_38}, positive_semidefinite=others)
