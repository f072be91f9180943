"""Lower bounds from a dual point of the joint form: on the cost bound, on γ, and on how far the limits must widen.

Pair each inequality of a design with its dual matrix, and add. If the dual inequalities hold, the terms in Ξ and ε
have a sign and drop out. What is left is one inequality that every design satisfies:

    α·(priced - disturbed/γ²) + widening·limits ≥ held

Under a disturbance, the invariance adds to `held`, for every λ in the dual point's range.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, diagonal_scale
from lmi.exact import Exact
from lmi.formulations.data import DualPoint, Specification
from lmi.precise import Precise, rounded
from lmi.riccati import PRECISE_STATES, lyapunov, regulator, state_weights
from robustmpc.proofs.exact import Family, Judge, Number, largest_entry
from robustmpc.proofs.problem import Numbers, prepared

#: Where no dual point rules out every design, one that rules out all up to this multiple of the nominal cost will do.
OUT_OF_REACH = 1e12
#: Floats give the totals unless their rounding is above this share of what is left after cancellation.
_FLOAT_SHARE = 1e-9


class Totals(NamedTuple):
    """The inequality above, with each number rounded in the direction that keeps it true."""

    priced: Any
    disturbed: Any
    limits: Any
    held: Any

    def slope(self, gamma: float | None) -> Any:
        return self.priced if gamma is None else self.priced - self.disturbed / type(self.disturbed)(gamma) ** 2

    def cost(self, gamma: float | None) -> float:
        """Return a number that no cost bound is below. Infinity means that there is no design."""
        if self.held <= self.limits:
            return 0.0
        return np.inf if self.slope(gamma) <= 0 else _down((self.held - self.limits) / self.slope(gamma))

    def gamma(self) -> float:
        """Return a number that no γ is below."""
        if self.limits > 0 or self.disturbed <= 0 or self.priced <= 0:
            return 0.0
        return _down(_down(self.disturbed / self.priced) ** 0.5)


def _down(value: Any) -> float:
    return float(min(value, 1e300)) * (1 - 4 * EPS) if value > 1e-300 else 0.0


def fits(spec: Specification, dual: DualPoint) -> bool:
    """Return whether a dual point has the shapes that a problem needs."""
    shapes, coupled = _shapes(spec)
    found = [L.shape[:-1] for L in (dual.decrease, dual.state, *dual.limits)]
    return found == shapes and getattr(dual.coupling, "shape", ()) == coupled


@lru_cache(4)
def _shapes(spec: Specification) -> tuple[list[tuple[int, ...]], tuple[int, ...]]:
    n, count = spec.n_x, len(spec.vertices)
    q, matrices = 0 if spec.channels is None else len(spec.channels.Cx), count if spec.per_vertex else 1
    shapes: list[tuple[int, ...]] = [(count, matrices, 2 * n + q + spec.n_u), (matrices, n)]
    for limit in spec.limits:
        groups, rows, _ = limit.groups(limit.C).shape
        shapes.append((matrices, groups, rows) if limit.signal == "input" else (count, groups, rows + q))
    coupled = (matrices - 1, n + spec.n_u * (spec.gain is None), n) if spec.per_vertex else ()
    return shapes, coupled


def totals(
    spec: Specification, dual: DualPoint, states: Array, centre: Array | None = None, *, exact: bool = False
) -> Totals | None:
    """Return what a dual point proves of every design whose ellipsoid holds the columns of states - centre.

    Return None if the point breaks a dual inequality. The ellipsoid must hold the columns together: X ⪰ Σ x·x'.
    """
    shared = prepared(spec)
    if spec.free_move or not (shared.weights_semidefinite and fits(spec, dual)):
        return None
    parts = [
        dual.decrease,
        dual.state,
        *dual.limits,
        states,
        shared.largest,
        0.0 if dual.coupling is None else dual.coupling,
        0.0 if dual.invariance is None else dual.invariance,
    ]
    largest = largest_entry(*parts, 0.0 if spec.gain is None else spec.gain)
    # A sum of products has one rounding per term, and the longest sums here run over all of a stack's columns.
    depth = shared.depth + sum(L.size // L.shape[-2] for L in (dual.decrease, dual.state, *dual.limits)) + states.size
    depth += 0 if dual.invariance is None else dual.invariance.size
    sums: list[list[Any]] = []

    def write(number: Number) -> Iterator[Family]:
        sums.append([])
        return _inequalities(spec, shared.numbers(spec, number), number, dual, states, centre, sums[-1])

    judge = Judge(write, depth, largest)
    if any(judge.failing(k, exact=exact) is not None for k in range(len(judge.families))):
        return None
    if not exact and largest < 1e30 and dual.invariance is None:
        values, sizes = np.concatenate(sums[0], axis=-1).reshape(2, 4).tolist()
        errors = [EPS * (2 * depth + 8) * size + 1e-100 * (size > 0) for size in sizes]
        found = Totals(
            *(value + sign * error for value, error, sign in zip(values, errors, (1, -1, 1, -1), strict=True))
        )
        precise = errors[2] + errors[3] < _FLOAT_SHARE * abs(found.held - found.limits) or not states.any()
        slope_error = errors[0] + (errors[1] / spec.gamma**2 if spec.gamma else 0)
        if precise and slope_error < _FLOAT_SHARE * abs(found.slope(spec.gamma)) and min(sizes[0], 1e-70) == 1e-70:
            return found
    _ = judge.exact
    found = Totals(*(Fraction(total.fraction()) for total in sums[1]))
    return found if dual.invariance is None else found._replace(held=found.held + _pushed(spec, dual))


def _pushed(spec: Specification, dual: DualPoint) -> Fraction:
    """Return the least Σ priceₖ/λₖ over the groups of disturbances, with Σ λₖ ≤ λ. It is (Σ √priceₖ)²/λ."""
    felt = spec.pushes(Exact.of).mT @ Exact.of(dual.invariance)
    prices = (spec.groups() @ (felt * felt).sum((0, 2))).rounded().clip(0, 1e300)
    return Fraction(_down(np.sqrt(prices).sum() * (1 - len(prices) * EPS))) ** 2 / Fraction(dual.contractions[1])


def _squares(matrix: Any) -> Any:
    return (matrix * matrix).sum((-3, -2, -1), keepdims=True)


def _rows(spec: Specification, data: Numbers, number: Number) -> dict[str, Any]:
    """Return the rows that each dual matrix prices, on (x, u) or, with a given gain, on x."""
    if "dual" not in data.derived:
        n, m = spec.n_x, spec.n_u
        q = 0 if spec.channels is None else len(spec.channels.Cx)
        law = (
            np.eye(data.width, n + m)
            if spec.gain is None
            else np.vstack([np.eye(n), spec.gain, np.zeros((data.width - n - m, n))])
        )
        law, places = number(law[None]), np.split(np.eye(2 * n + q + m)[None], [n, n + q, 2 * n + q], axis=2)
        parts = [data.next, data.outputs, data.on_x @ data.stage, data.on_u @ data.stage]
        placed = [number(place) @ part for place, part in zip(places, parts, strict=True) if part is not None]
        limits = []
        for limit, C, *_ in data.limits:
            if limit.signal == "input":
                limits.append([C @ data.on_u @ law])
                continue
            own = [C @ data.next[..., j : j + 1, :, :] for j in range(len(spec.vertices))]
            if q:
                above, below = (number(place) for place in np.split(np.eye(q + C.shape[-2])[None], [q], axis=2))
                own = [above @ data.outputs + below @ own[0]]
            limits.append([rows @ law for rows in own])
        signals = number(places[2]) @ data.on_x + number(places[3]) @ data.on_u
        weight = signals @ data.stage @ signals.mT
        whole = sum(placed[1:], placed[0])
        data.derived["dual"] = {
            "decrease": (whole @ law).mT,
            "limits": [[rows.mT for rows in copies] for copies in limits],
            "weight": weight,
            "disturbance": whole[..., data.width - data.n_w :].mT,
            "E": (data.on_x @ law).mT,
        }
    return data.derived["dual"]


def _inequalities(
    spec: Specification,
    data: Numbers,
    number: Number,
    dual: DualPoint,
    states: Array,
    centre: Array | None,
    sums: list[Any],
) -> Iterator[Family]:
    """Yield the dual inequalities, and put the four totals in `sums`."""
    n, rows, c = spec.n_x, _rows(spec, data, number), spec.channels
    count, matrices, height, _ = dual.decrease.shape
    L, S = number(dual.decrease.transpose(0, 2, 1, 3).reshape(count, height, -1)), number(dual.state)
    pulled = rows["decrease"] @ L
    on_joint = pulled @ pulled.mT
    if not spec.per_vertex:
        on_joint = on_joint.sum(-3, keepdims=True)
    kept = None
    if dual.invariance is not None:
        M, stretch = number(dual.invariance), number(np.full((1, 1, 1), (1 - 4 * EPS) / (1 - dual.contractions[0])))
        pulled = rows["decrease"][..., : M.shape[-2]] @ M
        on_joint = on_joint + stretch * (pulled @ pulled.mT).sum(-3, keepdims=True)
        kept = (M[..., :n, :] @ M[..., :n, :].mT).sum(-3, keepdims=True)
        if c is not None:
            yield _multipliers(spec, number, dual.invariance[:, n:], number(c.H.T[None]) @ M[..., :n, :])
    if c is not None:
        yield _multipliers(spec, number, dual.decrease[:, 0, n : n + len(c.Cx)], number(c.H.T[None]) @ L[..., :n, :])
    limits = 0.0 * S[..., :1, :1, :1]
    for (limit, C, _, room), copies, factors in zip(data.limits, rows["limits"], dual.limits, strict=True):
        for j, factor in enumerate(factors):
            M, size = number(factor), C.shape[-2]
            pulled = copies[j % len(copies)] @ M
            term = (pulled @ pulled.mT).sum(-3, keepdims=True)
            on_joint = on_joint + (number(np.eye(count)[j, :, None, None]) * term if spec.per_vertex else term)
            limits = limits + (room * (M * M)[..., -size:, :]).sum((-3, -2, -1), keepdims=True)
            if c is not None and limit.signal == "next state":
                yield _multipliers(spec, number, factor[:, :-size], (C @ number(c.H[None])).mT @ M[..., -size:, :])
    own = number(dual.decrease[:, :, :n].transpose(1, 2, 0, 3).reshape(matrices, n, -1))
    on_X, E = own @ own.mT + S @ S.mT, rows["E"]
    on_X = on_X if kept is None else on_X + kept
    if dual.coupling is None:
        yield Family("dual of Ξ", on_joint, E @ on_X @ E.mT, False)
    else:
        yield _coupled(number, dual.coupling, on_joint, on_X, E)
    x = number(states[None]) if centre is None else number(states[None]) + number(-centre[None, :, None])
    priced = ((rows["weight"] @ L) * L).sum((-3, -2, -1), keepdims=True)
    sums += [priced, _squares(rows["disturbance"] @ L) if data.n_w else 0.0 * priced, limits, _squares(x.mT @ S)]


def _multipliers(spec: Specification, number: Number, outputs: Array, entering: Any) -> Family:
    """Each ε must have a price of at most 0, which it has where its outputs have none. `outputs` are their factors."""
    assert spec.channels is not None
    into, out = (
        np.repeat(np.eye(len(sizes)), sizes, axis=1) for sizes in (spec.channels.p_sizes, spec.channels.q_sizes)
    )
    identity, leaving = number(np.eye(len(out))[None]), number(outputs)
    unpriced = number(1.0 * (out @ outputs.any(axis=-1, keepdims=True) == 0))
    supply = number(into[None]) @ (entering * entering).sum(-1, keepdims=True) + unpriced
    return Family(
        "dual of ε", supply * identity, number(out[None]) @ (leaving * leaving).sum(-1, keepdims=True) * identity, False
    )


def _coupled(number: Number, coupling: Array, on_joint: Any, on_X: Any, E: Any) -> Family:
    """[M V'; V N - E·M·E' + V·E' + E·V'] ⪰ 0 at each vertex, where the V add up to 0 (Mao 2003)."""
    count, p, n = len(coupling) + 1, *coupling.shape[1:]
    last = number(-np.eye(count)[-1, :, None, None]) * number(coupling).sum(-3, keepdims=True)
    V = number(np.pad(coupling, ((0, 1), (0, 0), (0, 0)))) + last
    top, bottom = (number(place) for place in np.split(np.eye(n + p)[None], [n], axis=2))
    cross = bottom @ V @ (top + bottom @ E).mT
    supply = top @ on_X @ top.mT + bottom @ on_joint @ bottom.mT + cross + cross.mT
    return Family("dual of Ξ", supply, bottom @ E @ on_X @ (bottom @ E).mT, False)


def nominal_cost(spec: Specification, states: Array) -> float:
    """Return at least the Riccati cost of the states at the worst vertex, or infinity if one has none.

    Every state gets a weight that follows its unit, so that none can make the cost vanish.
    """
    worst = 0.0
    for A, B, _ in spec.vertices:
        weights = state_weights(A, B, spec.state_weight, spec.input_weight)
        Q = spec.state_weight + np.diag(weights)
        R = spec.input_weight + np.diag((np.diag(spec.R) == 0) * diagonal_scale(np.diag(weights @ B**2)) ** 2)
        try:
            if spec.gain is None:
                P, _ = regulator(A, B, Q, R)
            else:
                number = Precise if spec.n_x <= PRECISE_STATES else np.asarray
                P = lyapunov(number(A) + number(B) @ spec.gain, number(Q + spec.gain.T @ R @ spec.gain))
        except np.linalg.LinAlgError:
            return np.inf
        worst = max(worst, float(np.trace(rounded(states.T @ P @ states))))
    return worst


def rules_out(spec: Specification, dual: DualPoint, states: Array, nominal: float) -> str | None:
    """Return a qualification, perhaps empty, if a dual point shows that no design holds the states. Otherwise None."""
    unpriced = dual.decrease.copy()
    unpriced[:, :, -spec.n_x - spec.n_u :] = 0
    bounds = [totals(spec, point, states) for point in (dual, replace(dual, decrease=unpriced))]
    bound = max((found.cost(spec.gamma) for found in bounds if found is not None), default=0.0)
    if bound == np.inf:
        return ""
    if bound > OUT_OF_REACH * nominal > 0:
        return f" (shown for cost bounds up to {OUT_OF_REACH:g} times the nominal Riccati cost)"
    return None
