"""The peak of a frequency response, in floats. Any frequency gives a lower bound, so a good one is enough."""

import numpy as np
from scipy.optimize import minimize_scalar

from lmi.arrays import Array


def peak(change: Array, B: Array, C: Array, D: Array | float = 0.0, *, continuous: bool = False) -> tuple[float, float]:
    """Return the largest gain found, and its frequency. `change` is A or, in discrete time, A - I."""

    def gains(frequencies: Array) -> Array:
        s = 1j * frequencies if continuous else np.expm1(1j * frequencies)
        response = C @ np.linalg.solve(s[:, None, None] * np.eye(len(B)) - change, B[None]) + D
        return np.linalg.norm(response, 2 if min(response.shape[1:]) > 1 else None, axis=(1, 2))

    poles = np.linalg.eigvals(change)
    slowest = max(np.abs(poles).min() / 10, 1e-15)
    if continuous:
        grid = np.concatenate([[0], np.geomspace(slowest, 10 * np.abs(poles).max(), 64), np.abs(poles.imag)])
    else:
        grid = np.concatenate(
            [np.linspace(0, np.pi, 32), np.geomspace(slowest, np.pi, 48), np.abs(np.angle(1 + poles))]
        )
    grid = np.unique(grid)
    grid = grid[np.append(True, np.diff(grid) > 1e-9 * grid[1:])]
    values = gains(grid)
    k = int(values.argmax())
    low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    options = {"xatol": 1e-7 * (high - low)}
    best = minimize_scalar(
        lambda own: -gains(np.array([own]))[0], bounds=(low, high), method="bounded", options=options
    )
    found = [(float(values[k]), float(grid[k])), (-float(best.fun), float(best.x))]
    if continuous and np.any(D):
        found.append((float(np.linalg.norm(D, 2)), np.inf))
    return max(found)
