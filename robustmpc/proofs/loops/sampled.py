"""The proof for a sampled controller on a continuous plant, whose loop is no rational function.

The box is split until each piece has a Lyapunov matrix P = W'W of its own. On a piece, the loop is bounded by a Taylor
model. The evidence is the order of the splits, and each piece's W. For parameters that vary, all pieces share one.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import in_force
from lmi.exact import surely_definite
from robustmpc.proofs.loops.model import Claim, LoopModel, halves
from robustmpc.proofs.loops.taylor import Taylor, evaluated
from robustmpc.systems.rational import Interval, above, below

#: In the place of an axis to split: this piece has its Lyapunov matrix.
SETTLED = -1
#: The most parameters and atoms, and the most pieces that are bounded in one go.
MAX_VARIABLES, _AT_ONCE = 8, 128


class Cover(NamedTuple):
    """For each piece, level by level, the axis along which it is split. `roots` has the W of those that are settled."""

    splits: list[int]
    roots: Array


class Verdicts(NamedTuple):
    """Whether each piece holds, and each variable's share of the doubt in it. NaN means that the error has much."""

    holds: Array
    shares: Array


#: Given some pieces and their loops, returns what becomes of each, or None to give up.
Decider = Callable[[list[list[Interval]], Taylor], list[int] | None]


@np.errstate(all="ignore")
def loops_on(model: LoopModel, boxes: list[list[Interval]]) -> Taylor:
    """Return [A B; C D] from one sample to the next. The error is not finite where the loop may be undefined."""
    ranges = np.full((len(boxes), model.variables.used, 2), np.nan)
    for k, box in enumerate(boxes):
        if (own := model.variables.with_atoms(box)) is not None:
            ranges[k] = np.reshape([(below(low), above(high)) for low, high in own], (-1, 2))
    flow, law, rest = evaluated(list(model.parts[:3]), ranges)
    rows, columns = model.parts.flow.shape
    square = flow.over(flow.like(np.zeros((columns - rows, columns)))).scaled(model.dt)
    return square.exponential().part(slice(rows), slice(None)).times(law).over(rest)


def _slack(model: LoopModel, claim: Claim, loops: Taylor, roots: Array) -> Taylor:
    """Return x'Px - x⁺'Px⁺/radius², with γ²|w|² - |z|² added for a gain, in coordinates in which it is near I."""
    n = model.states
    if claim.gain is None:
        loops = loops.part(slice(n), slice(n))
    supply, demand = (np.tile(np.eye(size), (len(roots), 1, 1)) for size in loops.terms.shape[:-3:-1])
    supply[:, :n, :n] = demand[:, :n, :n] = roots
    supply[:, n:, n:] *= claim.gain or 0.0
    leaving = loops.like(demand).times(loops).scaled(1 / model.radius(claim.rate))
    turn = loops.like(_whitening(supply, leaving.centre))
    kept, leaving = loops.like(supply).times(turn), leaving.times(turn)
    return kept.transposed().times(kept).plus(leaving.transposed().times(leaving).scaled(-1.0))


def _whitening(supply: Array, leaving: Array) -> Array:
    """Any matrix would do, since the slack is definite only if this one is invertible."""
    scale = np.abs(supply).max(axis=1, keepdims=True) + 1e-300
    inverse = np.linalg.pinv(finite(supply / scale), rcond=1e-15) / scale.mT
    step = finite(leaving @ inverse)
    values, vectors = np.linalg.eigh(np.eye(supply.shape[-1]) - step.mT @ step)
    return inverse @ vectors / np.sqrt(np.abs(values) + 1e-300)[:, None]


def finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e100, values, 0.0)


@np.errstate(all="ignore")
def judged(model: LoopModel, claim: Claim, loops: Taylor, roots: Array) -> Verdicts:
    """The slack's linear part is least at a corner. All the rest of it is taken from the diagonal."""
    slack = _slack(model, claim, loops, roots)
    order, count = slack.terms.shape[-1], slack.count
    curvatures = np.linalg.norm(slack.curvatures, axis=(2, 3))
    asymmetry = np.linalg.norm(slack.terms - slack.terms.mT, axis=(2, 3)).sum(axis=1)
    error = np.linalg.norm(slack.error, axis=(1, 2))
    rest = (curvatures.sum(axis=1) + error + asymmetry) * (1 + 1e-9)
    lowered = rest[:, None, None] * np.eye(order)
    signs = np.array(list(product((-1.0, 1.0), repeat=count))).reshape(2**count, count)
    holds = (rest < 1) & (slack.size < 1e6).all(axis=(1, 2))
    for k in np.flatnonzero(holds):
        corners = slack.centre[k] - lowered[k] + np.tensordot(signs, slack.slopes[k], 1)
        holds[k] = surely_definite(corners, slack.size[k] + lowered[k], count + 2, 1e-200)
    first, second = np.triu_indices(count)
    involved = np.eye(count)[first] + np.eye(count)[second]
    shares = np.linalg.norm(slack.slopes, axis=(2, 3)) + curvatures @ involved
    return Verdicts(holds, np.where((error < 0.3 * shares.sum(axis=1))[:, None], shares, np.nan))


def is_covered(model: LoopModel, claim: Claim, decide: Decider) -> bool:
    waiting = deque([model.box(claim.multiple)])
    while waiting:
        in_force().enforce()
        boxes = [waiting.popleft() for _ in range(min(len(waiting), _AT_ONCE))]
        if (axes := decide(boxes, loops_on(model, boxes))) is None:
            return False
        for box, axis in zip(boxes, axes, strict=True):
            if axis != SETTLED:
                waiting += halves(box, axis)
    return True


def holds(model: LoopModel, claim: Claim, cover: Cover) -> bool:
    if model.variables.used > MAX_VARIABLES or (model.varying and len(cover.roots) != 1):
        return False
    splits: Iterator[int] = iter(cover.splits)
    used = 0

    def decide(boxes: list[list[Interval]], loops: Taylor) -> list[int] | None:
        nonlocal used
        axes = [next(splits, SETTLED - 1) for _ in boxes]
        settled = np.flatnonzero(np.equal(axes, SETTLED))
        places = 0 * settled if model.varying else used + np.arange(len(settled))
        used += len(settled)
        if not all(SETTLED <= axis < model.variables.count for axis in axes) or (places >= len(cover.roots)).any():
            return None
        own = Taylor(loops.terms[settled], loops.error[settled], loops.count)
        return axes if not len(settled) or judged(model, claim, own, cover.roots[places]).holds.all() else None

    return is_covered(model, claim, decide)
