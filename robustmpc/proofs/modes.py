"""Whether a loop is stable, and whether an input can make it so. Neither answer depends on units or on eigenvalues
computed in floats, which a finely sampled plant can leave wrong in their first digit."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from flint import arb, arb_mat

from lmi.arrays import EPS, Array, diagonal_scale
from lmi.deadline import in_force
from lmi.precise import Precise, balls, rounded, with_bits
from lmi.riccati import PRECISE_STATES, riccati, state_weights

#: A loop that neither decays nor grows within 2^this steps counts as lying on the unit circle.
_SQUARINGS = 44
_FEW_STATES = 30
_BITS = (96, 768, 4096)
#: A left eigenvector may miss its equations by this share of their terms, which is rounding.
MODE_TOLERANCE = 2e-14
#: A fixed mode this far outside the unit circle makes every loop unstable.
_OUTSIDE = 1 + 1e-10
#: A gain beyond this size works only through the rounding of A and B, and overrules no fixed mode.
_MODERATE = 1e8


class Growth(NamedTuple):
    """`stable` and `unstable` are proved, and neither holds for a loop on the unit circle. `radius` is an estimate.

    `settled` is False if even the highest precision could not tell.
    """

    stable: bool
    unstable: bool
    radius: float
    settled: bool


def growth(A: Array, B: Array | None = None, K: Any = None) -> Growth:
    """Judge A + B·K by its powers, in ball arithmetic: one of norm below 1, or one of trace above n, settles it."""

    def loop() -> arb_mat:
        return balls(A) if B is None else balls(A) + balls(B) * Precise(K).entries

    side, radius = -1 if len(A) > _FEW_STATES and _decays_in_floats(A, B, K) else None, np.inf
    for bits in _BITS:
        if side is None:
            side = with_bits(bits, lambda: _side(loop()))
    if np.isfinite(matrix := A if B is None else A + B @ rounded(K)).all():
        radius = float(np.abs(np.linalg.eigvals(matrix)).max())
    if (side == -1 and radius >= 1) or (side == 1 and radius <= 1):
        radius = with_bits(_BITS[1], lambda: _gelfand(loop()))
    return Growth(side == -1, side == 1, radius, side is not None)


@np.errstate(all="ignore")
def _decays_in_floats(A: Array, B: Array | None, K: Any) -> bool:
    """The same test with a float and a bound on its error for each entry, which is far faster on a large loop."""
    power, terms, rounding = A, np.abs(A), 2 * EPS * (len(A) + (0 if B is None else B.shape[1]) + 2)
    if B is not None:
        power, terms = A + B @ rounded(K), terms + np.abs(B) @ np.abs(rounded(K))
    error = rounding * terms
    for _ in range(_SQUARINGS):
        if np.linalg.norm(size := np.abs(power) + error) < 0.5:
            return True
        if not np.linalg.norm(error) < 1:
            break
        power, error = power @ power, (size @ error + error @ size + rounding * size @ size) * (1 + rounding)
    return False


def _side(power: arb_mat) -> int | None:
    """Return -1, 0 or 1 for a spectral radius below, at or above 1, and None if the precision ran out."""
    order = power.nrows()
    for _ in range(_SQUARINGS + 1):
        in_force().enforce()
        squares = (power * power.transpose()).trace() if order < 8 else sum((v * v for v in power.entries()), arb(0))
        if squares < 1:
            return -1
        if abs(power.trace()) > 2 * order:
            return 1
        if not squares.rad() < squares.mid():
            return None
        power = power * power
    return 0


def _gelfand(power: arb_mat) -> float:
    for _ in range(56):
        in_force().enforce()
        power = (power * power).mid()
    return float((sum(map(abs, power.entries()), arb(0)).log() / 2**56).exp())


class Reach(NamedTuple):
    """Whether a gain stabilises (A, B); None if that is open. If not, a mode that no input moves."""

    stabilisable: bool | None
    modulus: float = 0.0
    direction: Array | None = None
    unstable: bool = False


def fixed_mode(A: Array, B: Array) -> Reach:
    """Look for a mode on or outside the unit circle that no input moves. `stabilisable` is None if none is found."""
    found = [(abs(value), w) for value, w in _candidates(A, B) if _is_fixed(A, B, value, w)]
    if not found:
        return Reach(None)
    own = growth(A)
    # Rounding can fake such a mode in an ill-conditioned realisation, so a proof of the opposite overrules it.
    if own.stable:
        return Reach(True)
    if _has_gain(A, B, _MODERATE * max(1.0, float(np.abs(np.linalg.eigvals(np.abs(A))).max()))):
        return Reach(None)
    modulus, w = max(found, key=lambda pair: pair[0])
    return Reach(False, float(modulus), (w / w[np.abs(w).argmax()]).real, bool(modulus > _OUTSIDE and own.unstable))


def reach(A: Array, B: Array) -> Reach:
    """Decide whether (A, B) is stabilisable. With (A', C') it decides whether (C, A) is detectable."""
    if growth(A).stable:
        return Reach(True)
    if any(_is_fixed(A, B, value, w) for value, w in _candidates(A, B)):
        return fixed_mode(A, B)
    return Reach(_has_gain(A, B) or None)


def _has_gain(A: Array, B: Array, largest: float = np.inf) -> bool:
    """Any weights give a stabilising gain if there is one. It is rounded to floats, as a real one would be.

    `largest` bounds the spectral radius of |K|·|B|, which has no unit.
    """
    if not B.any():
        return False
    weights = 1 / state_weights(A.T, np.zeros((len(A), 0)), B @ B.T, np.zeros((0, 0)))
    R = np.diag(diagonal_scale(np.diag(weights @ B**2)) ** 2)
    for number in (np.asarray, Precise)[: 1 + (len(A) <= PRECISE_STATES)]:
        for share in (1.0, 1e-12):
            with suppress(np.linalg.LinAlgError):
                K = rounded(riccati(*map(number, (A, B, share * np.diag(weights), R)))[1])
                if np.abs(np.linalg.eigvals(np.abs(K) @ np.abs(B))).max() < largest and growth(A, B, K).stable:
                    return True
    return False


def _is_fixed(A: Array, B: Array, value: complex, w: Array) -> bool:
    """w'·A = λ·w' and w'·B = 0, each entry against its own terms."""
    size = np.abs(w)
    tolerance = MODE_TOLERANCE * max(1.0, len(A) / 8)
    return bool(
        size.any()
        and abs(value) >= 1 - tolerance
        and (np.abs(w @ A - value * w) <= tolerance * (size @ np.abs(A) + abs(value) * size)).all()
        and (np.abs(w @ B) <= tolerance * (size @ np.abs(B))).all()
    )


def _candidates(A: Array, B: Array) -> Iterator[tuple[complex, Array]]:
    """Propose left eigenvectors: those of the states that no input touches, then null vectors of [A - λI, B]."""
    touched = B.any(axis=1)
    for _ in range(len(A)):
        touched |= (A[:, touched] != 0).any(axis=1)
    for kept in [~touched, np.ones(len(A), bool)] if 0 < touched.sum() < len(A) else [np.ones(len(A), bool)]:
        own, inputs = A[np.ix_(kept, kept)], B[kept]
        values = np.linalg.eigvals(own)
        # A repeated eigenvalue splits under rounding, and the mean of its cluster is far more accurate.
        means = [values[np.abs(values - value) < width].mean() for value in values for width in (1e-12, 1e-6, 1e-3)]
        for value in sorted({mean for mean in means if abs(mean) > 1 - 1e-9 and mean.imag >= 0}, key=abs)[::-1][:60]:
            for refined, w in _null_vectors(own, inputs, value):
                whole = np.zeros(len(A), complex)
                whole[kept] = w
                yield refined, whole


def _null_vectors(A: Array, B: Array, value: complex) -> Iterator[tuple[complex, Array]]:
    rows, identity = np.ones(len(A)), np.eye(len(A))
    terms = np.hstack([np.abs(A) + abs(value) * identity, np.abs(B)])
    for _ in range(20):  # Ruiz's balancing
        columns = diagonal_scale(np.diag(np.square(rows[:, None] * terms).max(axis=0)))
        rows /= np.sqrt((rows[:, None] * terms / columns).max(axis=1))
    shift = rows[:, None] * np.eye(*terms.shape) / columns
    for _ in range(4):
        in_force().enforce()
        pencil = rows[:, None] * np.hstack([A - value * identity, B]) / columns
        left, strengths, right = np.linalg.svd(pencil, full_matrices=False)
        if strengths[-1] > 1e-6:
            return
        w = left[:, -1].conj()
        for dust in (0.0, 1e-12, 1e-7):
            yield value, rows * w * (np.abs(w) > dust)
        # Newton's step on λ, for the part of the residual that no change of w can remove.
        slope = w @ shift - (w @ shift @ right[:-1].conj().T) @ right[:-1]
        if not np.linalg.norm(slope) > 1e-8:
            return
        value += complex(np.vdot(slope, w @ pencil) / np.vdot(slope, slope))
