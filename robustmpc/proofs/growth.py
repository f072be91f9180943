"""The conditions under which a max-affine recursion has one growth rate, and the check of that rate."""

import numpy as np

from lmi.arrays import EPS, Array
from robustmpc.proofs.report import Condition
from robustmpc.systems.max_affine import MaxAffineSystem

#: The two bounds on the rate must meet within this share of it.
TOLERANCE = 1e-6


def is_growth_rate(system: MaxAffineSystem, rate: float, offsets: Array, prices: Array) -> bool:
    """The offsets bound the rate from above, and a price for each branch bounds it from below."""
    branches = [(j, branch) for j, own in enumerate(system.branches) for branch in own]
    flows, lags, constant, excess = np.zeros(len(offsets)), 0.0, 0.0, -np.inf
    for (j, branch), price in zip(branches, np.maximum(prices, 0).tolist(), strict=True):
        reached = branch.constant + sum(weight * (offsets[i] - lag * rate) for i, lag, weight in branch.terms)
        excess, constant = max(excess, reached - offsets[j]), constant + price * branch.constant
        if price:
            flows[j] -= price
            for i, lag, weight in branch.terms:
                flows[i] += price * weight
                lags += price * weight * lag
    # What the prices leave on a node is charged at the most that two events of one round can lie apart.
    span = sum(max(abs(branch.constant) for branch in own) + abs(rate) for own in system.branches)
    missed = abs(constant - rate) + np.abs(flows).sum() * span + abs((lags - 1) * rate)
    rounding = 8 * EPS * np.abs(offsets).max()
    return bool(max(excess + rounding, missed) <= TOLERANCE * abs(rate))


def growth_conditions(system: MaxAffineSystem) -> list[Condition]:
    """Check the conditions of Theorems 2 and 3 of Farhi (2019), under which every start has the same growth rate."""
    n = len(system.branches)
    arcs = [(j, i, weight) for j, own in enumerate(system.branches) for b in own for i, _, weight in b.terms]
    node, _, least = min(arcs, key=lambda arc: arc[2])
    drift = max(abs(sum(w for *_, w in b.terms) - 1) for own in system.branches for b in own)
    links = [(j, i) for j, i, weight in arcs if weight]
    connected = _reaches_all(n, links) and _reaches_all(n, [(i, j) for j, i in links])
    monotone = (
        "every δ is in [0, 1]" if least >= 0 else f"at node {node + 1}, a later leader makes its follower earlier"
    )
    return [
        Condition("monotone", least >= 0, least, None if least >= 0 else np.eye(n)[node], monotone),
        Condition("additively homogeneous", drift < 1e-12, detail="the weights of each branch add up to 1"),
        Condition("strongly connected", connected),
        Condition("no deadlock", system.order is not None, detail="there is a train, and a free segment"),
    ]


def _reaches_all(count: int, links: list[tuple[int, int]]) -> bool:
    onward: list[list[int]] = [[] for _ in range(count)]
    for start, end in links:
        onward[start].append(end)
    seen, waiting = {0}, [0]
    while waiting:
        fresh = set(onward[waiting.pop()]) - seen
        seen |= fresh
        waiting += fresh
    return len(seen) == count
