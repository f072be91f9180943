"""The proof behind a robust-MPC step, and its check.

The check works in the user's coordinates, on K and P, with Riccati-type inequalities. The solver works on scaled
Schur forms in P⁻¹ and K·P⁻¹, so the two share no formulation. One code path serves floats and exact rationals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmi.arrays import EPS, Array, diagonal_scale, symmetrised
from lmi.formulations.data import Design, Limit, Specification, Vertex
from robustmpc.proofs.report import Condition, Report

#: The relative tolerance of the two equalities, u = K·x and the set-point's equilibrium, which floats cannot hold.
EQUALITY_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """All that is needed to re-check a step with no solver: the problem, the state, the input and the design."""

    specification: Specification
    state: Array
    u: Array
    design: Design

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
        grouped: dict[str, list[Condition]] = {}
        floats, sizes = (list(_inequalities(self, number)) for number in (np.asarray, np.abs))
        rationals: list[_Inequality] = []
        for k, (inequality, size) in enumerate(zip(floats, sizes, strict=True)):
            margin, rounding, witness = _measure(inequality, size)
            holds = margin > 0
            if exact or abs(margin) <= rounding:
                from robustmpc.proofs.exact import is_positive, rational

                rationals = rationals or list(_inequalities(self, rational))
                holds = is_positive(rationals[k].supply - rationals[k].demand, strict=inequality.strict)
            if inequality.name == "state inside the ellipsoid":
                witness = self.state
            found = Condition(
                inequality.name, holds, margin, None if holds else witness[: len(self.state)], inequality.detail
            )
            grouped.setdefault(inequality.name, []).append(found)
        worst = [min(group, key=lambda c: (c.holds, c.margin)) for group in grouped.values()]
        return Report((*worst, *_equalities(self)))

    def __repr__(self) -> str:
        return f"Certificate(n_x={len(self.state)}, n_u={len(self.u)}, cost_bound={self.design.level:.6g})"


class _Inequality(NamedTuple):
    """supply - demand ≻ 0, or ⪰ 0. Both are sums of products, so the same sums of absolute values bound rounding."""

    name: str
    supply: Array
    demand: Array
    strict: bool
    detail: str = ""


def _measure(inequality: _Inequality, size: _Inequality) -> tuple[float, float, Array]:
    """Return the smallest eigenvalue relative to the supply's diagonal, a bound on its error, and its direction."""
    scale = diagonal_scale(inequality.supply)
    outer = scale[:, None] * scale
    slack = (inequality.supply - inequality.demand) / outer
    if not np.isfinite(slack).all():
        return -1.0, np.inf, np.zeros(len(slack))
    margin = float(np.linalg.eigvalsh(slack)[0])
    rounding = 4 * (len(slack) + 64) * EPS * float(((size.supply + size.demand) / outer).sum(axis=1).max())
    return margin, rounding, np.linalg.eigh(slack)[1][:, 0] / scale if margin <= rounding else scale


def _inequalities(certificate: Certificate, number: Callable[..., Array]) -> Iterator[_Inequality]:
    """Yield the inequalities, with every datum passed through `number` before any arithmetic."""
    spec, design, n = certificate.specification, certificate.design, len(certificate.state)
    c, with_w = spec.channels, design.gamma is not None
    K, level = number(design.K), number([[design.level]])
    lyapunov = [number(P) for P in design.lyapunov]
    x = number(certificate.state) + number(-spec.x_centre)
    for P in lyapunov:
        yield _Inequality("P positive definite", P, 0 * P, True)
        yield _Inequality("state inside the ellipsoid", level, x[None] @ P @ x[:, None], False, "x'Px ≤ cost_bound")

    def dynamics(vertex: Vertex, P: Array, multipliers: Array, disturbed: bool) -> tuple[Array, Array, Array]:
        """Return, on the vector (x, p, w): the next state, x'Px + Σ τ|p|² + γ²|w|², and Σ τ|q|²."""
        A, B, Bw = map(number, vertex)
        width = Bw.shape[1] if disturbed else 0
        parts, prices = [A + B @ K, Bw[:, :width]], [number(np.full(width, design.gamma or 0.0)) ** 2]
        if c is not None:
            parts.insert(1, number(c.H))
            prices.insert(0, number(np.repeat(multipliers, c.p_sizes)))
        supply = np.diag(np.concatenate([number(np.zeros(n)), *prices]))
        supply[:n, :n] = P
        demand = 0 * supply
        if c is not None:
            no_p = number(np.zeros((len(c.Cx), c.H.shape[1])))
            q = np.hstack([number(c.Cx) + number(c.Cu) @ K, no_p, number(c.Cw)[:, :width]])
            demand = (q.T * number(np.repeat(multipliers, c.q_sizes))) @ q
        return np.hstack(parts), supply, demand

    stage = number(spec.Q) + K.T @ number(spec.R) @ K
    if with_w:
        stage = stage + number(spec.Cz).T @ number(spec.Cz)
    for j, vertex in enumerate(spec.vertices):
        following, supply, demand = dynamics(vertex, lyapunov[j % len(lyapunov)], design.multipliers, with_w)
        demand[:n, :n] += stage
        for P in lyapunov:
            detail = f"tightest at vertex {j}" if len(spec.vertices) > 1 else ""
            yield _Inequality("cost decrease", supply, demand + following.T @ P @ following, True, detail)

    spare = iter(design.limit_multipliers)
    for limit in spec.limits:
        C, radii = number(limit.C), number(_safe_radii(limit, spec))
        for rows in [slice(None)] if limit.euclidean else [slice(k, k + 1) for k in range(len(C))]:
            room, detail = radii[rows][0] ** 2, "" if limit.euclidean else f"tightest at row {rows.start}"
            if limit.signal == "input" or design.level == 0:  # a level of 0 leaves only the centre in the ellipsoid
                signal = C[rows] @ K if limit.signal == "input" else C[rows]
                for P in lyapunov:
                    yield _Inequality(limit.name, room * P, level * (signal.T @ signal), False, detail)
                continue
            multipliers = design.multipliers if c is None else next(spare)
            for j, vertex in enumerate(spec.vertices):
                following, supply, demand = dynamics(vertex, lyapunov[j % len(lyapunov)], multipliers, False)
                signal = C[rows] @ following
                yield _Inequality(limit.name, room * supply, room * demand + level * (signal.T @ signal), False, detail)


def _safe_radii(limit: Limit, spec: Specification) -> Array:
    """Return the limit's distances from the set-point, rounded down. They are exact where the set-point is 0."""
    radii = limit.radii(spec.x_centre, spec.u_centre)
    offset = (np.abs(limit.C) @ np.abs(spec.u_centre if limit.signal == "input" else spec.x_centre)).sum()
    return np.maximum(radii - 4 * limit.C.size * EPS * (offset + np.abs(radii)) * (offset > 0), 0.0)


def _equalities(certificate: Certificate) -> Iterator[Condition]:
    spec, K = certificate.specification, certificate.design.K
    x = certificate.state - spec.x_centre
    error, size = certificate.u - spec.u_centre - K @ x, np.abs(spec.u_centre) + np.abs(K) @ np.abs(x)
    yield Condition("u = Kx", bool((np.abs(error) <= EQUALITY_TOLERANCE * size).all()))
    yield Condition("P symmetric", all(np.array_equal(P, symmetrised(P)) for P in certificate.design.lyapunov))
    if spec.x_centre.any() or spec.u_centre.any():
        yield Condition("set-point is an equilibrium", is_equilibrium(spec))


def equilibrium_equations(spec: Specification) -> tuple[Array, Array]:
    """Return (F, G) such that F·x + G·u = 0 where (x, u) stays put whatever the uncertainty does."""
    pairs = [(A - np.eye(len(A)), B) for A, B, _ in spec.vertices]
    if spec.channels is not None:
        pairs.append((spec.channels.Cx, spec.channels.Cu))
    return np.vstack([F for F, _ in pairs]), np.vstack([G for _, G in pairs])


def is_equilibrium(spec: Specification) -> bool:
    F, G = equilibrium_equations(spec)
    size = np.abs(F) @ np.abs(spec.x_centre) + np.abs(G) @ np.abs(spec.u_centre)
    return bool((np.abs(F @ spec.x_centre + G @ spec.u_centre) <= EQUALITY_TOLERANCE * size).all())
