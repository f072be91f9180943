"""Riccati and Lyapunov equations by doubling, which takes 2^k steps of the recursion in k and so suits slow plants.

The same code runs on floats and on `Precise` matrices.
"""

from typing import Any

import numpy as np

from lmi.arrays import Array, diagonal_scale, symmetrised
from lmi.deadline import in_force
from lmi.precise import Precise, rounded, solve

_DOUBLINGS = 90
#: High precision takes too long above this many states.
PRECISE_STATES = 80
#: Floats serve if they leave no more than this of the equation, in the metric of its solution.
_FLOAT_RESIDUAL = 1e-9


def state_weights(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return a positive weight for each state that follows a change of units, even for one that Q does not see."""
    weights = np.diag(Q).copy()
    for _ in range(len(A)):  # from the states that it moves
        if (weights > 0).all():
            return weights
        weights = np.where(weights > 0, weights, weights @ A**2)
    for _ in range(len(A)):  # or else from the states and inputs that move it
        spread = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        moved = A**2 @ spread + B**2 @ diagonal_scale(R) ** -2
        weights = np.divide(1, moved, out=weights, where=(weights <= 0) & (moved > 1e-300))
    return np.where(weights > 0, weights, 1.0)


def _vanished(power: Any, P: Any) -> bool:
    """Return whether a power of the loop is negligible in the metric of P. Raise `LinAlgError` if it diverged."""
    in_force().enforce()
    scale = diagonal_scale(rounded(P))
    size = np.abs(scale[:, None] * rounded(power) / scale).max()
    if not size < 1e100:
        raise np.linalg.LinAlgError("the recursion diverges")
    return bool(size < (1e-40 if isinstance(P, Precise) else 1e-9))


@np.errstate(all="ignore")
def lyapunov(loop: Any, weight: Any) -> Any:
    """Return Σ loop'ᵏ·weight·loopᵏ, or raise `LinAlgError` if the loop is not stable."""
    P = weight
    for _ in range(_DOUBLINGS):
        P, loop = P + loop.T @ P @ loop, loop @ loop
        if _vanished(loop, P):
            return (P + P.T) * 0.5
    raise np.linalg.LinAlgError("the loop is not stable")


@np.errstate(all="ignore")
def riccati(A: Any, B: Any, Q: Any, R: Any) -> tuple[Any, Any]:
    """Return the stabilising P and the gain K of u = K·x, or raise `LinAlgError`. Q must see every marginal mode."""
    power, reach, P, identity = A, B @ solve(R, B.T), Q, np.eye(A.shape[0])
    for _ in range(_DOUBLINGS):
        mixed = identity + reach @ P
        onward, spread = solve(mixed, power), solve(mixed, reach)
        P, reach, power = P + power.T @ P @ onward, reach + power @ spread @ power.T, power @ onward
        if _vanished(power, P):
            P = (P + P.T) * 0.5
            return P, -solve(R + B.T @ P @ B, B.T @ P @ A)
    raise np.linalg.LinAlgError("there is no stabilising solution")


def regulator(A: Array, B: Array, Q: Array, R: Array) -> tuple[Any, Array]:
    """Return `riccati`'s P, in floats where they prove enough and otherwise in high precision, and its gain."""
    small = len(A) <= PRECISE_STATES
    try:
        P, K = riccati(A, B, Q, R)
        loop = A + B @ K
        inverse_root = np.linalg.inv(np.linalg.cholesky(P))
        residual = inverse_root @ symmetrised(Q + K.T @ R @ K + loop.T @ P @ loop - P) @ inverse_root.T
        if not small or np.abs(residual).max() < _FLOAT_RESIDUAL:
            return P, K
    except np.linalg.LinAlgError:
        if not small:
            raise
    P, K = riccati(*map(Precise, (A, B, Q, R)))
    return P, rounded(K)
