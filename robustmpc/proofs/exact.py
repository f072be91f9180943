"""Matrix inequalities with no tolerance: in floats where the margin beats their rounding, and otherwise exactly.

A check writes its inequalities once, as sums of products of `number(datum)`. It is run with `sized`, which carries each
value beside the same sum in absolute values, and only where that leaves doubt with `Exact.of`.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, diagonal_scale
from lmi.exact import Exact, is_positive, surely_definite

Number = Callable[[Any], Any]
#: A weight may be indefinite by this share of its diagonal, as rounding leaves C'C. It is then raised by that much.
WEIGHT_ROUNDING = 2e-12
_SMALL_ORDER = 8


def sized(values: Array) -> Array:
    """Return a stack of matrices beside its absolute values."""
    return np.array((values, np.abs(values)))


class Family(NamedTuple):
    """A stack of inequalities supply - demand ≻ 0, or ⪰ 0. `detail` names a member, given its index.

    `vertices` has the vertex of each member, or of all, if they belong to one.
    """

    name: str
    supply: Any
    demand: Any
    strict: bool
    detail: Callable[[int], str] | None = None
    vertices: Array | int | None = None


class Judge:
    """Decides the families that `write(number)` gives.

    `depth` is the most operations behind one entry, and `largest` the largest datum, which bounds what underflow loses.
    """

    def __init__(self, write: Callable[[Number], Iterable[Family]], depth: int, largest: float) -> None:
        self._write, self._depth = write, depth
        self._underflow = 1e-300 * max(largest, 1.0) ** 6 if largest < 1e50 else np.inf
        self._finite = bool(np.isfinite(largest))
        self.families = list(write(sized))

    @cached_property
    def exact(self) -> list[Family]:
        return list(self._write(Exact.of))

    def all_hold(self) -> bool:
        """Small families of one order are tried together first, since a call costs them more than its work."""
        groups: dict[int, list[Family]] = {}
        for family in self.families:
            groups.setdefault(family.supply.shape[-1], []).append(family)
        if self._finite and max(groups) <= _SMALL_ORDER and all(map(self._surely_hold, groups.values())):
            return True
        return all(self.failing(k) is None for k in range(len(self.families)))

    def _surely_hold(self, families: list[Family]) -> bool:
        value = np.concatenate([family.supply[0] - family.demand[0] for family in families])
        size = np.concatenate([family.supply[1] + family.demand[1] for family in families])
        return surely_definite(value, size, self._depth, self._underflow)

    def failing(self, index: int, *, exact: bool = False) -> int | None:
        """Return the first member of a family that fails, if any does."""
        _, supply, demand, strict, *_ = self.families[index]
        value, size = supply[0] - demand[0], supply[1] + demand[1]
        if not self._finite:
            return 0
        if not exact and surely_definite(value, size, self._depth, self._underflow):
            return None
        slack = None
        for k in range(len(value)):
            if exact or not surely_definite(value[k], size[k], self._depth, self._underflow):
                slack = slack or self.exact[index].supply - self.exact[index].demand
                if not is_positive(slack[k], strict=strict):
                    return k
        return None

    def margins(self, index: int) -> tuple[Array, Array]:
        """Return each member's smallest eigenvalue, relative to the supply's diagonal, and its direction."""
        supply, demand = np.broadcast_arrays(*(part[0] for part in self.families[index][1:3]))
        scale = np.array([diagonal_scale(matrix) for matrix in supply])
        slack = (supply - demand) / scale[:, :, None] / scale[:, None, :]
        slack[~np.isfinite(slack).all(axis=(1, 2))] = -np.eye(slack.shape[1])
        values, vectors = np.linalg.eigh(slack)
        return values[:, 0], vectors[:, :, 0] / scale


def largest_entry(*arrays: Any) -> float:
    """Return the largest absolute value, or NaN if there is one."""
    return float(np.maximum.reduce(np.abs(np.concatenate(arrays, axis=None))))


def semidefinite_lift(weight: Array) -> Array | None:
    """Return the least diagonal tried that makes a weight semidefinite: 0, or rounding. None if it is truly not."""
    diagonal = np.diag(np.diag(weight))
    if not (np.isfinite(weight).all() and np.array_equal(weight, weight.T) and diagonal.min() >= 0):
        return None
    if np.array_equal(weight, diagonal) or surely_definite(weight, np.abs(weight), 0, 1e-300):
        return 0 * diagonal
    for share in (0.0, EPS, 8 * EPS, 64 * EPS, 1024 * EPS, WEIGHT_ROUNDING):
        if is_positive(Exact.of(weight) + share * diagonal, strict=False):
            return share * diagonal
    return None
