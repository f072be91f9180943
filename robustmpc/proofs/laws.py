"""The linear closed loops that cover a law: one gain, a saturated gain, or one gain per vertex.

The true closed loop is always a mixture of these. Every inequality of the check is convex in the loop, so it holds for
the true one if it holds for each of them.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import Design, Limit, Specification
from robustmpc.proofs.exact import Number
from robustmpc.proofs.problem import Numbers

#: The most closed loops, times Lyapunov matrices, that a saturated or a scheduled law may need.
MAX_LOOPS = 10_000


class Loops(NamedTuple):
    """Stacks with one member per closed loop, or with one for all. They act on the vector (x, p, w).

    `law` gives (x, u, p, w), and `following` the next state. A loop belongs to a vertex or, under a scheduled law, to
    the mean of a vertex and its partner. `P` is the Lyapunov matrix there, and `detail` names a loop.
    """

    law: Any
    following: Any
    P: Any
    vertices: Array
    partners: Array
    detail: Callable[[int], str] | None


def member(stack: Any, index: int) -> Any:
    """Return one loop's part of a stack, as a stack of one."""
    return stack if stack.shape[-3] == 1 else stack[..., index : index + 1, :, :]


def is_scheduled(design: Design) -> bool:
    return design.K.ndim == 3


def count_loops(spec: Specification, design: Design) -> int:
    """Return how many inequalities the decrease has."""
    count = len(spec.vertices)
    if design.auxiliary is not None:
        count *= 2 ** len(_saturating(spec))
    if is_scheduled(design) and not _has_one_B(spec):
        count = count * (count + 1) // 2
    return count * len(design.lyapunov)


def closed_loops(spec: Specification, design: Design, data: Numbers, number: Number) -> Loops:
    P = number(np.array(design.lyapunov))
    if design.auxiliary is not None:
        return _saturated(spec, design, data, number, P)
    if is_scheduled(design) and not _has_one_B(spec):
        return _in_pairs(spec, design, data, number, P)
    law = number(_closing(spec, data, design.K if is_scheduled(design) else design.K[None]))
    vertices = np.arange(len(spec.vertices))
    detail = (lambda j: f"tightest at vertex {j}") if len(vertices) > 1 else None
    return Loops(law, data.next @ law, P, vertices, vertices, detail)


def _saturated(spec: Specification, design: Design, data: Numbers, number: Number, P: Any) -> Loops:
    """Where the auxiliary gain keeps the limits, each input lies between its value and K's (Cao and Lin 2005)."""
    gains = _mixed_gains(spec, design)
    vertices = np.repeat(np.arange(len(spec.vertices)), len(gains))
    law = number(_closing(spec, data, np.tile(gains, (len(spec.vertices), 1, 1))))

    def detail(j: int) -> str:
        replaced = np.flatnonzero((gains[j % len(gains)] != design.K).any(axis=1)).tolist()
        return f"tightest at vertex {vertices[j]}" + (f", with the inputs {replaced} saturated" if replaced else "")

    return Loops(law, _taken(data.next, vertices) @ law, _taken(P, vertices), vertices, vertices, detail)


def _in_pairs(spec: Specification, design: Design, data: Numbers, number: Number, P: Any) -> Loops:
    """Where B varies, the loop is Σ θᵢθⱼ·(Aᵢ + BᵢKⱼ). That is a mixture of each pair's mean (Lu and Arkun 2000)."""
    first, second = np.triu_indices(len(spec.vertices))
    laws = number(_closing(spec, data, design.K))
    half = number(np.full((1, 1, 1), 0.5))
    following = _taken(data.next, first) @ _taken(laws, second) + _taken(data.next, second) @ _taken(laws, first)

    def mean(stack: Any) -> Any:
        return half * (_taken(stack, first) + _taken(stack, second))

    def detail(j: int) -> str:
        if first[j] == second[j]:
            return f"tightest at vertex {first[j]}"
        return f"tightest between vertex {first[j]} and vertex {second[j]}"

    return Loops(mean(laws), half * following, mean(P), first, second, detail)


def _taken(stack: Any, indices: Array) -> Any:
    return stack if stack.shape[-3] == 1 else stack[..., indices, :, :]


def _closing(spec: Specification, data: Numbers, gains: Array) -> Array:
    """Return, for each gain, the matrix that takes (x, p, w) to (x, u, p, w)."""
    n, m = spec.n_x, spec.n_u
    closing = np.zeros((len(gains), data.width, data.width - m))
    closing[:, :n, :n] = np.eye(n)
    closing[:, n : n + m, :n] = gains
    closing[:, n + m :, n:] = np.eye(data.width - n - m)
    return closing


def _has_one_B(spec: Specification) -> bool:
    return all(np.array_equal(vertex.B, spec.vertices[0].B) for vertex in spec.vertices)


def saturates(limit: Limit) -> bool:
    return limit.signal == "input" and not limit.euclidean


def input_box(spec: Specification) -> tuple[Array, Array]:
    """Return the lower and the upper values at which the inputs saturate."""
    lower, upper = np.full(spec.n_u, -np.inf), np.full(spec.n_u, np.inf)
    for limit in filter(saturates, spec.limits):
        np.maximum.at(lower, limit.C.argmax(axis=1), limit.lower)
        np.minimum.at(upper, limit.C.argmax(axis=1), limit.upper)
    return lower, upper


def _saturating(spec: Specification) -> Array:
    return np.flatnonzero(np.isfinite(input_box(spec)).any(axis=0))


def _mixed_gains(spec: Specification, design: Design) -> Array:
    """Return the gains that take the row of each input that saturates from K or from the auxiliary gain."""
    assert design.auxiliary is not None
    inputs = _saturating(spec)
    replaced = np.zeros((2 ** len(inputs), spec.n_u, 1), bool)
    replaced[:, inputs, 0] = list(product((False, True), repeat=len(inputs)))
    return np.where(replaced, design.auxiliary, design.K)


def limited_gains(spec: Specification, design: Design, limit: Limit) -> list[tuple[Array, int]]:
    """Return each gain that must keep a limit on the input, with the Lyapunov matrix on whose ellipsoid it must."""
    count = len(design.lyapunov)
    if is_scheduled(design):
        return [(K, j % count) for j, K in enumerate(design.K)]
    if design.auxiliary is None:
        gains = [design.K]
    elif saturates(limit):
        gains = [design.auxiliary]
    else:
        gains = list(_mixed_gains(spec, design))
    return [(K, k) for K in gains for k in range(count)]


def misfit(spec: Specification, design: Design, *, knows_the_plant: bool) -> str:
    """Return why these loops would not cover the law of a design, or "" if they do."""
    if is_scheduled(design):
        if not knows_the_plant:
            return "one gain per vertex needs the present plant"
        if spec.channels is not None or len(design.K) != len(spec.vertices):
            return "a scheduled law has one gain per vertex, and a norm-bounded plant has one gain"
        if design.auxiliary is not None:
            return "one gain per vertex cannot be combined with an auxiliary gain"
    if knows_the_plant and not spec.free_move:
        return "the present plant needs a free first move"
    if design.auxiliary is not None:
        rows = [row for limit in filter(saturates, spec.limits) for row in limit.C]
        if not all(np.count_nonzero(row) == 1 and row.max() == 1 for row in rows):
            return "each limit at which an input saturates must be on that input alone"
    if knows_the_plant or design.auxiliary is not None:
        if spec.disturbance is not None:
            return "a scheduled or a saturated law cannot be combined with a bound on w"
        if (count := count_loops(spec, design)) > MAX_LOOPS:
            return f"this law has {count:,} closed loops to check, and the limit is {MAX_LOOPS:,}"
    return ""
