"""The proof behind a robust-MPC step, and its check.

The check works in the user's coordinates, on K and P, with Riccati-type inequalities. The solver works on scaled
forms in P⁻¹ and K·P⁻¹, so the two share no formulation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import EPS, Array
from lmi.exact import Exact
from lmi.formulations.data import Design, DualPoint, Limit, Specification, Vertex
from robustmpc.proofs import bounds, equilibria, laws, variants
from robustmpc.proofs.exact import Family, Judge, Number, largest_entry
from robustmpc.proofs.problem import LimitRows, is_equilibrium, prepared
from robustmpc.proofs.report import Condition, Report

#: What u misses of K·x may use up this share of a limit's room, or of the root of the cost bound.
_INPUT_CHARGE = 1e-6
#: The means of a scheduled law add this many roundings to an entry.
_MEANS = 6
#: A margin below minus this is no rounding, so a report may name the member that has it.
_PLAINLY = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """All that is needed to re-check a step with no solver: the problem, the state, the input and the design.

    It may also carry a `lower_bound` on every design's cost bound, with the dual point that proves it. A scheduled
    step has the present `plant`.
    """

    specification: Specification
    state: Array
    u: Array
    design: Design
    lower_bound: float | None = None
    dual: DualPoint | None = None
    plant: Vertex | None = None

    @np.errstate(all="ignore")  # a spoiled certificate may overflow, and is then decided in rationals
    def check(self, *, exact: bool = False) -> Report:
        """Re-check every condition.

        Parameters
        ----------
        exact : bool
            Decide every inequality in rational arithmetic. Otherwise floats decide those whose margin exceeds a
            bound on their rounding error, and rationals decide the rest.

        Returns
        -------
        Report
        """
        if cause := _misfit(self):
            return Report((Condition("the law fits the problem", False, detail=cause),), certificate=self)
        judge, worst = _judge(self), dict[str, Condition]()
        for index, (name, _, _, _, detail, _) in enumerate(judge.families):
            failing, (margins, directions) = judge.failing(index, exact=exact), judge.margins(index)
            k = int(margins.argmin()) if failing is None or margins.min() < -_PLAINLY else failing
            witness = self.state if name == "state inside the ellipsoid" else directions[k, : len(self.state)]
            found = Condition(
                name,
                failing is None,
                float(margins[k]),
                None if failing is None else witness,
                detail(k) if detail else "",
            )
            worst[name] = min(worst.get(name, found), found, key=lambda c: (c.holds, c.margin))
        premises = dict(_premises(self))
        if premises.get("u = Kx"):
            premises["u = Kx"] = is_harmless(self)
        conditions = [*worst.values(), *(Condition(*pair) for pair in premises.items())]
        if self.lower_bound is not None:
            conditions.append(_lower_bound(self, exact))
        return Report(tuple(conditions), certificate=self)

    def __repr__(self) -> str:
        return f"Certificate(n_x={len(self.state)}, n_u={len(self.u)}, cost_bound={self.design.level:.6g})"


def design_holds(certificate: Certificate) -> bool:
    """Return whether `check` would prove the design, without measuring the margins that it reports."""
    if _misfit(certificate):
        return False
    return all(holds for _, holds in _premises(certificate)) and _judge(certificate).all_hold()


def _misfit(certificate: Certificate) -> str:
    return laws.misfit(certificate.specification, certificate.design, knows_the_plant=certificate.plant is not None)


def vertex_margins(certificate: Certificate) -> Array:
    """Return the least margin at each vertex, in floats. It can guide a search, and decides nothing."""
    judge, least = _judge(certificate), np.full(len(certificate.specification.vertices), np.inf)
    for index, family in enumerate(judge.families):
        if family.vertices is not None:
            margins = judge.margins(index)[0]
            np.minimum.at(least, np.broadcast_to(family.vertices, margins.shape), margins)
    return least


def _problem(certificate: Certificate) -> Specification:
    spec, gamma = certificate.specification, certificate.design.gamma
    return spec if spec.gamma == gamma else replace(spec, gamma=gamma)


def _judge(certificate: Certificate) -> Judge:
    spec, design = _problem(certificate), certificate.design
    shared = prepared(spec)
    data: tuple[Any, ...] = (
        design.K,
        *design.lyapunov,
        design.level,
        design.multipliers,
        design.limit_multipliers,
        certificate.state,
    )
    extras = [part for part in (design.shares, design.extra_multipliers, design.auxiliary) if part is not None]
    data += (*extras, *(certificate.plant or ()), certificate.u)
    return Judge(partial(_inequalities, spec, certificate), shared.depth + _MEANS, largest_entry(*data, shared.largest))


def _inequalities(spec: Specification, certificate: Certificate, number: Number) -> Iterator[Family]:
    """Yield the inequalities, each on the vector (x, p, w) or a part of it."""
    design, n, m = certificate.design, spec.n_x, spec.n_u
    shared = prepared(spec)
    data = shared.numbers(spec, number)
    P, level = number(np.array(design.lyapunov)), number(np.full((1, 1, 1), design.level))
    x = number(certificate.state[None, :, None])
    if shared.centred:
        x = x + number(-spec.x_centre[None, :, None])
    yield Family("P positive definite", P, 0.0 * P, True)
    if spec.free_move:
        yield from variants.first_move(spec, data, design, certificate.state, certificate.u, certificate.plant, number)
    else:
        yield Family("state inside the ellipsoid", level, x.mT @ P @ x, False, lambda _: "x'Px ≤ cost_bound")
    if spec.disturbance is not None:
        yield variants.invariance(spec, data, design, number)

    loops = laws.closed_loops(spec, design, data, number)
    law, following = loops.law, loops.following
    stored = loops.P if data.width == n + m else law[..., :n, :].mT @ loops.P @ law[..., :n, :]
    outputs = None if data.outputs is None else data.outputs @ law

    supply, demand = stored, law.mT @ data.stage @ law
    if outputs is not None:
        entering, leaving = variants.channel_terms(spec, design.multipliers[None], outputs, n, number)
        supply, demand = supply + entering, demand + leaving
    if data.n_w:
        gamma = number(np.diag(np.pad(np.full(data.n_w, design.gamma), (data.width - m - data.n_w, 0)))[None])
        supply = supply + gamma * gamma
    for k in range(len(design.lyapunov)):
        after = following.mT @ laws.member(P, k) @ following
        yield Family("cost decrease", supply, demand + after, True, loops.detail, loops.vertices)

    undisturbed, first = slice(data.width - m - data.n_w), 0
    for rows in data.limits:
        limit, C, room, _ = rows
        if limit.signal == "input" or design.level == 0:
            yield from _on_the_ellipsoid(spec, design, rows, P, number)
            continue
        own = design.limit_multipliers[first : first + C.shape[-3]]
        first += C.shape[-3]
        for j, vertex in enumerate(loops.vertices):
            signal = C @ laws.member(following, j)
            supply, demand = laws.member(stored, j), level * (signal.mT @ signal)
            if outputs is not None:
                entering, leaving = variants.channel_terms(spec, own, laws.member(outputs, j), n, number)
                supply, demand = supply + entering, demand + room * leaving
            supply, demand = (part[..., undisturbed, undisturbed] for part in (room * supply, demand))
            yield Family(limit.name, supply, demand, False, _at_row(limit, loops, j), int(vertex))


def _on_the_ellipsoid(spec: Specification, design: Design, rows: LimitRows, P: Any, number: Number) -> Iterator[Family]:
    """A limit on the input. One on the next state comes here at a level of 0, where the ellipsoid is one point."""
    limit, C, room, _ = rows
    level = number(np.full((1, 1, 1), design.level))
    if limit.signal == "input":
        signals = [(C @ number(K[None]), k) for K, k in laws.limited_gains(spec, design, limit)]
    else:
        signals = [(C, k) for k in range(len(design.lyapunov))]
    for signal, k in signals:
        yield Family(limit.name, room * laws.member(P, k), level * (signal.mT @ signal), False, _at_row(limit))


def _at_row(limit: Limit, loops: laws.Loops | None = None, j: int = 0) -> Callable[[int], str] | None:
    """Return what names a row of a limit, in one closed loop if it depends on that."""
    in_loop = None if loops is None else loops.detail
    if in_loop is None:
        return None if limit.euclidean else lambda k: f"tightest at row {k}"
    return lambda k: in_loop(j) + ("" if limit.euclidean else f", row {k}")


def _premises(certificate: Certificate) -> Iterator[tuple[str, bool]]:
    spec, K = _problem(certificate), certificate.design.K
    shared, x = prepared(spec), certificate.state - spec.x_centre
    if not spec.free_move:
        error = _unless_saturated(certificate, certificate.u - spec.u_centre - K @ x)
        size = np.abs(spec.u_centre) + np.abs(K) @ np.abs(x)
        yield "u = Kx", bool((np.abs(error) <= equilibria.TOLERANCE * size).all())
    if spec.disturbance is not None:
        yield "the disturbance leaves room in the limits", shared.has_room and certificate.design.level > 0
    elif not shared.has_room:
        yield "set-point inside the limits", False
    yield "P symmetric", all((P == P.T).all() for P in certificate.design.lyapunov)
    yield "Q and R semidefinite", shared.weights_semidefinite
    if spec.drift is None and (shared.centred or spec.disturbance is not None):
        yield "set-point is an equilibrium", shared.at_equilibrium and _rests_on_the_present_plant(certificate)


def _rests_on_the_present_plant(certificate: Certificate) -> bool:
    if certificate.plant is None:
        return True
    return is_equilibrium(replace(certificate.specification, vertices=(certificate.plant,), channels=None))


def _unless_saturated(certificate: Certificate, error: Array) -> Array:
    """Return what u misses of its law, given what it misses of K·x. A saturated input stops at its limit."""
    if certificate.design.auxiliary is None:
        return error
    lower, upper = laws.input_box(certificate.specification)
    to_the_limits = certificate.u - upper, certificate.u - lower
    return np.clip(error, *to_the_limits)


def is_harmless(certificate: Certificate) -> bool:
    """Charge what u misses of K·x to the limits and the cost. A large K whose terms cancel then earns nothing."""
    spec, design = certificate.specification, certificate.design
    if not np.isfinite(largest_entry(design.K, *design.lyapunov, certificate.u, certificate.state)):
        return False
    deviation = Exact.of(certificate.state) - spec.x_centre
    error = (Exact.of(certificate.u) - spec.u_centre - design.K @ deviation).rounded()
    error = _unless_saturated(certificate, error)
    pushes = _pushes(spec, error)
    for limit in spec.limits:
        moved = limit.C @ (error[:, None] if limit.signal == "input" else pushes)
        if not (np.abs(moved).max(axis=1) <= _INPUT_CHARGE * limit.radii(spec.x_centre, spec.u_centre)).all():
            return False
    # Next to a set-point the cost vanishes, while no float is nearer to the steady input than its own rounding.
    error = np.sign(error) * np.maximum(np.abs(error) - EPS * np.abs(spec.u_centre), 0)
    pushes = _pushes(spec, error)
    spent = error @ spec.input_weight @ error + max(np.abs((P @ pushes * pushes).sum(0)).max() for P in design.lyapunov)
    return bool(spent <= _INPUT_CHARGE**2 * design.level)


def _pushes(spec: Specification, error: Array) -> Array:
    """Return, as columns, how far an error of the input moves the next state, at each vertex and by each channel."""
    pushes = np.array([B @ error for _, B, _ in spec.vertices]).T
    if spec.channels is None:
        return pushes
    return np.hstack([pushes, spec.channels.H * np.linalg.norm(spec.channels.Cu @ error)])


def _lower_bound(certificate: Certificate, exact: bool) -> Condition:
    spec, claimed, level = _problem(certificate), certificate.lower_bound, certificate.design.level
    assert claimed is not None
    proved = 0.0
    # A bound that floats gave is safely low, and one that rationals gave may need them again.
    for exactly in (True,) if exact else (False, True):
        if certificate.dual is not None and not claimed <= proved:
            found = bounds.totals(spec, certificate.dual, certificate.state[:, None], spec.x_centre, exact=exactly)
            proved = 0.0 if found is None else found.cost(spec.gamma)
    if not claimed <= proved:
        return Condition("lower bound", False, detail=f"the dual point does not prove {claimed:.7g}")
    within = f", so this one is optimal to within {level / claimed - 1:.1e}" if claimed > 0 else ""
    return Condition("lower bound", True, detail=f"no design has a cost bound below {claimed:.7g}{within}")
