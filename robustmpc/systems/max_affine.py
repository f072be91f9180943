"""Event-time recursions in which each node takes the latest of several affine branches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError


class Branch(NamedTuple):
    """constant + Σ weight·d[node, k - lag], over (node, lag, weight) with a lag of 0 or 1."""

    constant: float
    terms: tuple[tuple[int, int, float], ...]


@dataclass(frozen=True, eq=False)
class MaxAffineSystem:
    """d[j, k] = the largest of node j's branches."""

    branches: Sequence[Sequence[Branch]]

    @cached_property
    def order(self) -> list[int] | None:
        """An order in which one round can be computed, or None if nodes wait for each other within a round."""
        needs = {j: {i for b in own for i, lag, _ in b.terms if lag == 0} for j, own in enumerate(self.branches)}
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError:
            return None

    def step(self, previous: Array, delays: Array | None = None) -> Array:
        """Return the next round of event times. `delays` adds to each node's time, and so to those that follow it."""
        if self.order is None:
            raise InputError("the line is deadlocked: no train can move")
        rounds = ([0.0] * len(previous), previous.tolist())
        extra = [0.0] * len(previous) if delays is None else delays.tolist()
        for j in self.order:
            latest = -np.inf
            for value, terms in self.branches[j]:
                for i, lag, weight in terms:
                    value += weight * rounds[lag][i]
                latest = value if value > latest else latest
            rounds[0][j] = latest + extra[j]
        return np.array(rounds[0])

    def iterate(self, start: Array, rounds: int) -> Array:
        """Return `start` and the rounds that follow it, one per row."""
        times = [start]
        for _ in range(rounds):
            times.append(self.step(times[-1]))
        return np.array(times)
