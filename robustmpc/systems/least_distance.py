"""Minimise |t|² over G·t ≤ h, by non-negative least squares (Lawson and Hanson 1974, chapter 23)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array

#: A row this many times further away than the solution is taken to be slack.
_FAR = 1e9
_RESCALINGS = 4


class Nearest(NamedTuple):
    """The nearest point with its multipliers, or None with multipliers that should show a conflict."""

    step: Array | None
    prices: Array
    ball: Array | None = None


def nearest(G: Array, h: Array) -> Iterator[Nearest]:
    """Yield what each scale of the problem suggests. The method is accurate only where |t| is near that scale."""
    from scipy.optimize import nnls

    scale = -float(h.min(initial=0))
    if not scale > 0:
        yield Nearest(np.zeros(G.shape[1]), np.zeros(len(h)))
        return
    for _ in range(_RESCALINGS):
        near, prices = h < _FAR * scale, np.zeros(len(h))
        matrix = np.vstack([G[near].T, h[near] / scale])
        norms = np.maximum(np.abs(matrix[-1]), 1.0)
        try:
            found, residual = nnls(matrix / norms, -np.eye(len(matrix))[-1], maxiter=20 * sum(matrix.shape))
        except (RuntimeError, ValueError):
            return
        prices[near] = found / norms
        if residual > 1e-2:  # which is 1/√(1 + |t|²/scale²)
            prices *= 2 * scale / residual**2
            yield Nearest(_polished(G[prices > 0], h[prices > 0], -prices @ G / 2), prices)
            return
        if residual < 1e-9:
            yield Nearest(None, prices)
            if residual < 1e-14:
                return
        scale /= residual


def _polished(G: Array, h: Array, step: Array) -> Array:
    """Put the point on its active rows to rounding."""
    return step + np.linalg.lstsq(G, h - G @ step, rcond=1e-10)[0]


def nearest_in_ball(G: Array, h: Array, ball: Array, offset: Array) -> Iterator[Nearest]:
    """Add |ball·t + offset| ≤ 1, by searching for its price μ in |t|² + μ·|ball·t + offset|²."""
    from scipy.optimize import brentq

    left, strengths, right = np.linalg.svd(ball, full_matrices=False)

    def priced(logarithm: float) -> Nearest:
        price = np.exp(logarithm)
        shrink = (1 + price * strengths**2) ** -0.5
        T = np.eye(G.shape[1]) - right.T @ ((1 - shrink)[:, None] * right)
        centre = -right.T @ (price * strengths * shrink**2 * (offset @ left))
        norms = np.linalg.norm(G @ T, axis=1) + (~G.any(axis=1))
        *_, found = Nearest(None, np.zeros(len(h))), *nearest(G @ T / norms[:, None], (h - G @ centre) / norms)
        if found.step is None:
            return Nearest(None, found.prices / norms)
        step = centre + T @ found.step
        return Nearest(step, found.prices / norms, 2 * price * (ball @ step + offset))

    def outside(logarithm: float) -> float:
        step = priced(logarithm).step
        return np.nan if step is None else float(np.linalg.norm(ball @ step + offset)) - (1 - 1e-10)

    low = -2 * np.log(strengths[0] or 1.0) - 30
    if not outside(low) > 0:
        yield priced(low)
        return
    for high in low + np.arange(25, 81, 5):
        if outside(high) < 0:
            yield priced(brentq(lambda value: np.nan_to_num(outside(value)), low, high, xtol=1e-11, disp=False))
            return
        if (step := priced(high).step) is None:
            return
        # Every point of the ball lies behind its tangent towards the nearest point so far.
        direction = (ball @ step + offset) / np.linalg.norm(ball @ step + offset)
        norm = np.linalg.norm(direction @ ball) or 1.0
        for found in nearest(np.vstack([G, direction @ ball / norm]), np.append(h, (1 - direction @ offset) / norm)):
            if found.step is None:
                yield Nearest(None, found.prices[:-1], found.prices[-1] * direction / norm)
                return
