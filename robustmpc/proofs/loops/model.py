"""A loop as exact rational functions of its parameters, and the claims that are made of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mpoly

from lmi.arrays import Array
from robustmpc.systems.rational import Interval, Variables, above, below, exactly

Time = Literal["continuous", "discrete", "sampled"]


class Claim(NamedTuple):
    """For all parameters within this multiple of their ranges, the loop decays faster than the rate.

    With a `gain`, its peak gain is below that too.
    """

    multiple: float = 1.0
    rate: float = 0.0
    gain: float | None = None


class Parts(NamedTuple):
    """The loop on the vector (plant's state, controller's state, w).

    `law` gives the plant's (x, u, w), and `flow` takes those to the derivative of x or to the next x. `rest` gives the
    same for the controller's state, and then the performance output. The first `states` entries are the states.
    """

    flow: Any
    law: Any
    rest: Any
    states: int

    def closed(self) -> Any:
        """Return [A B; C D]. It is not that of a sampled loop, whose flow must be held over a sample first."""
        return np.vstack([self.flow @ self.law, self.rest])


@dataclass(frozen=True, eq=False)
class LoopModel:
    """`dt` is the time of one step. With `varying`, the parameters may change."""

    names: tuple[str, ...]
    ranges: Array
    variables: Variables
    parts: Parts
    time: Time
    dt: float = 1.0
    varying: bool = False

    @property
    def states(self) -> int:
        return self.parts.states

    @cached_property
    def system(self) -> Any:
        return self.parts.closed()

    @cached_property
    def denominators(self) -> list[fmpq_mpoly]:
        """The irreducible factors of every denominator. The loop is defined where none of them is 0."""
        bottoms = {str(entry.bottom): entry.bottom for part in self.parts[:3] for entry in part.flat}
        factors = {str(factor): factor for bottom in bottoms.values() for factor, _ in bottom.factor()[1]}
        return [factors[key] for key in sorted(factors)]

    def box(self, multiple: float) -> list[Interval]:
        """Return the ranges, scaled about their middle and rounded outwards."""
        found = []
        for middle, radius in self._middles:
            reach = exactly(multiple) * radius
            found.append((exactly(below(middle - reach)), exactly(above(middle + reach))))
        return found

    @cached_property
    def _middles(self) -> list[tuple[fmpq, fmpq]]:
        return middles(self.ranges)

    def radius(self, rate: float) -> float:
        """Return the spectral radius that a decay rate stands for in discrete time, rounded down."""
        if rate == 0:
            return 1.0
        return float(np.nextafter(float((-arb(rate) * self.dt).exp().lower()), 0))


def middles(ranges: Array) -> list[tuple[fmpq, fmpq]]:
    """Return the middle and the radius of each range."""
    return [((exactly(low) + exactly(high)) / 2, (exactly(high) - exactly(low)) / 2) for low, high in ranges.tolist()]


def multiple_at(ranges: Array, point: Sequence[float]) -> float:
    """Return the least multiple of the ranges that holds a point, rounded up."""
    shares = [
        abs(exactly(value) - middle) / radius for value, (middle, radius) in zip(point, middles(ranges), strict=True)
    ]
    return above(max(shares, default=fmpq(0)))


def halves(box: Sequence[Interval], axis: int) -> list[list[Interval]]:
    low, high = box[axis]
    return [[*box[:axis], half, *box[axis + 1 :]] for half in ((low, (low + high) / 2), ((low + high) / 2, high))]


def centre_of(box: Sequence[Interval]) -> Array:
    return np.array([below((low + high) / 2) for low, high in box])
