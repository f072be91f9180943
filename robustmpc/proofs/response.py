"""The most that bounded signals can move some rows of a stable loop, at any time. No set is ever formed."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import EPS, Array
from lmi.deadline import in_force
from lmi.errors import SolverError
from lmi.formulations.data import Bound
from lmi.precise import Precise, rounded

#: A signal, with the matrix by which it enters the state.
Source = tuple[Precise, Bound]
#: The sum is cut where the loop's power has shrunk to this, and the rest is bounded.
_FADED = 1e-10
_MOST_DOUBLINGS, _MOST_WORK = 24, 5e9


def support(rows: Array, bound: Bound, error: Array | float = 0.0) -> Array:
    """Return the largest value of each row over a bounded signal, rounded up. `error` bounds that of the rows."""
    doubt = (error + 4 * EPS * len(bound.radii) * np.abs(rows)) @ (np.abs(bound.centre) + bound.radii)
    return rows @ bound.centre + bound.reach(rows) + doubt


def _fading(loop: Precise) -> list[Precise]:
    """Return the loop's powers 1, 2, 4, ... up to one that is negligible in any units."""
    powers = [loop]
    while len(powers) <= _MOST_DOUBLINGS and np.isfinite(size := np.abs(rounded(powers[-1]))).all():
        if 2 ** len(powers) > 2 * len(size) and np.abs(np.linalg.eigvals(size)).max() < _FADED:
            return powers
        powers.append(powers[-1] @ powers[-1])
    raise SolverError("the tube is undecided: its loop is too slow, or not stable; sample less finely")


def largest_effect(rows: Precise, loop: Precise, sources: Sequence[Source], start: Source | None = None) -> Array:
    """Return an upper bound, over all k, on rows·(loopᵏ·start + Σ loopⁱ·sources), summed over i < k.

    Each term is one float product of a row and a column that come from high precision, so rounding does not build up.
    """
    (count, n), powers = rows.shape, _fading(loop)
    half, everything = (len(powers) - 1) // 2, [*sources, *([start] if start else [])]
    if 2.0 ** len(powers) * (count + n) * sum(G.shape[1] + 8 for G, _ in everything) > _MOST_WORK:
        raise SolverError("the tube is undecided: its loop is too slow for its size; sample less finely")
    near, watched = [], np.eye(count + n, count) @ rows + np.eye(count + n, n, -count)  # the states themselves too
    for _ in range(2**half):
        near.append(rounded(watched))
        watched = watched @ loop
    early, columns = np.array(near), [G for G, _ in everything]
    total, largest, spread = np.zeros(count), np.zeros(count) if start is None else np.full(count, -np.inf), np.zeros(n)
    for _ in range(2 ** (len(powers) - 1 - half)):
        in_force().enforce()
        effects = []
        for G, (_, bound) in zip(map(rounded, columns), everything, strict=True):
            moved, error = early @ G, (n + 2) * EPS * np.abs(early) @ np.abs(G)
            effects.append(support(moved[:, :count], bound, error[:, :count]))
            spread += (np.abs(moved) + error)[:, count:].sum(axis=0) @ (np.abs(bound.centre) + bound.radii)
        added = sum(effects[: len(sources)], np.zeros((len(early), count)))
        sums = total + np.cumsum(added, axis=0)
        largest = np.maximum(largest, (sums - added + (effects[-1] if start else 0)).max(axis=0))
        total, columns = sums[-1], [powers[half] @ G for G in columns]
    # With |loopˢ|·v + spread ≤ v, the vector v bounds every sum of the states' responses.
    fade, beyond = np.abs(rounded(powers[-1])) * (1 + 1e-12), spread
    for _ in range(n):
        beyond = spread + fade @ beyond
    if not (fade @ (2 * beyond) + spread <= 2 * beyond).all():
        raise SolverError("the tube is undecided: the end of its sum could not be bounded")
    found = np.maximum(largest, total + np.abs(rounded(rows @ powers[-1])) @ (2 * beyond))
    return found + 2.0 ** len(powers) * EPS * np.abs(found)
