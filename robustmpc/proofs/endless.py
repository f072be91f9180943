"""Multipliers with no residual at all, for a small polytope with no end, by pivots in rational arithmetic.

Along such a set, the rounding of the faces decides whether a limit holds, so multipliers in floats cannot show it.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from lmi.exact import Exact
from robustmpc.proofs.reach import Region, with_box

#: The most faces times states, and the most pivots.
_MOST_ENTRIES, _MOST_PIVOTS = 400, 100


def _rational(values: Exact) -> Any:
    return values.integers * fmpq(2) ** values.exponent


def least_bound(region: Region, row: Exact) -> Fraction | None:
    """Return the least λ·b over λ ≥ 0 with λ·H = row exactly, or None if none was found."""
    region = with_box(region)
    if region.A.size > _MOST_ENTRIES:
        return None
    count, n = region.A.shape
    faces, wanted, sides = (_rational(part) for part in (region.exact(np.arange(count)), row, Exact.of(region.b)))
    # Each equation starts with a spare unknown of its own, and the first objective is the sum of those.
    table = np.column_stack([faces.T, wanted]) * np.where(wanted < 0, -1, 1).astype(object)[:, None]
    table = np.vstack([table, -table.sum(axis=0), [*sides, fmpq(0)]])
    basis = np.arange(count, count + n)
    for _ in range(_MOST_PIVOTS):
        better = np.flatnonzero([pair < (0, 0) for pair in zip(table[n, :-1], table[n + 1, :-1], strict=True)])
        rising = [i for i in range(n) if table[i, better[0]] > 0] if len(better) else []
        if not rising:
            break
        column = better[0]
        pivot = min(rising, key=lambda i: (table[i, -1] / table[i, column], basis[i]))
        scaled = table[pivot] / table[pivot, column]
        table = table - np.outer(table[:, column], scaled)
        table[pivot], basis[pivot] = scaled, column
    return _checked(faces[basis[basis < count]], table[:n, -1][basis < count], wanted, sides[basis[basis < count]])


def _checked(faces: Any, weights: Any, wanted: Any, sides: Any) -> Fraction | None:
    """The pivots only propose."""
    if not (len(weights) and (weights >= 0).all() and (weights @ faces == wanted).all()):
        return None
    bound = weights @ sides
    return Fraction(int(bound.p), int(bound.q))
