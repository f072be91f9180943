"""The structured solver: infeasible-start path following, Nesterov-Todd scaling and Mehrotra's corrector.

It minimises c'y over S = F(y) ⪰ 0, with dual matrices Z. Each inequality is kept in scaled form, G'SG = G⁻¹ZG⁻ᵀ = Λ
with Λ diagonal, and the scaling G is updated rather than recomputed, which keeps small eigenvalues accurate.
"""

from time import perf_counter

import numpy as np
from scipy.linalg import blas, lapack

from lmi.arrays import Array
from lmi.problem import Problem
from lmi.solution import RAY_RADIUS, WEAK_TOLERANCE, Claim, Timing
from lmi.solvers.schur import Schur
from lmi.solvers.structure import Block

#: The relative duality gap at which the method stops.
TOLERANCE = 1e-6
MAX_ITERATIONS = 100
_PATIENCE = 8  # iterations without progress before it gives up
_SMALLEST_OBJECTIVE = 1e-3  # the gap is relative to at least this
_CORRECTORS = 4
_FIRST_SLACK, _FIRST_DUAL = 2.0, 0.3  # multiples of I; near the middle of a problem that is scaled to entries near 1


class _Cone:
    """The iterate and the search direction of one inequality, in scaled coordinates."""

    def __init__(self, block: Block) -> None:
        self.block = block
        slack = _FIRST_SLACK * max(1.0, float(np.abs(block.constant).max()))
        self.G = (_FIRST_DUAL / slack) ** 0.25 * np.eye(block.order)
        self.lam = np.full(block.order, np.sqrt(slack * _FIRST_DUAL))
        self.first_residual = block.constant - slack * np.eye(block.order)

    def prepare(self, infeasibility: float) -> None:
        """Scale the factors and what is left of the residual F(y) - S."""
        self.factors = self.G.T @ self.block.factors
        self.residual = self.G.T @ (infeasibility * self.first_residual) @ self.G if infeasibility else None
        root = self.lam**-0.5
        self._relative = root[:, None] * root

    def dual(self) -> Array:
        half = self.G * np.sqrt(self.lam)
        return half @ half.T

    def pull(self, target: Array | None) -> Array | float:
        """Return this inequality's share of the Newton right-hand side, for dS + dZ = target - Λ."""
        if self.residual is not None:
            target = -self.residual if target is None else target - self.residual
        return 0.0 if target is None else self.block.adjoint(self.factors, target)

    def direct(self, dy: Array, target: Array | None) -> None:
        self.dS = self.block.apply(self.factors, dy)
        if self.residual is not None:
            self.dS += self.residual
        self.dZ = -self.dS if target is None else target - self.dS
        self.dZ.flat[:: len(self.lam) + 1] -= self.lam

    def spectrum(self, direction: Array) -> Array:
        """Return the eigenvalues of a direction relative to Λ. They limit the step."""
        values, _, failed = lapack.dsyev((direction * self._relative).T, compute_v=0, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("no eigenvalues")
        return values

    def product_after(self, primal: float, dual: float) -> float:
        """Return trace(SZ) after steps of these lengths."""
        linear = self.lam + primal * self.dS.diagonal() + dual * self.dZ.diagonal()
        return float(self.lam @ linear + primal * dual * np.vdot(self.dS, self.dZ))

    def corrector(self, centre: float) -> Array:
        product = self.dS @ self.dZ
        target = (product + product.T) / -(self.lam[:, None] + self.lam)
        target.flat[:: len(self.lam) + 1] += centre / self.lam
        return target

    def advance(self, primal: float, dual: float) -> None:
        S, Z = primal * self.dS, dual * self.dZ
        S.flat[:: len(self.lam) + 1] += self.lam
        Z.flat[:: len(self.lam) + 1] += self.lam
        L, failed = lapack.dpotrf(S.T, lower=1, overwrite_a=1)
        squares, vectors, unsolved = lapack.dsyevd((L.T @ Z @ L).T, lower=1, overwrite_a=1)
        if failed or unsolved or not squares[0] > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        self.lam = np.sqrt(squares)
        self.G = self.G @ blas.dtrsm(1.0, L, vectors * np.sqrt(self.lam), lower=1, trans_a=1, overwrite_b=1)


def _longest(smallest_eigenvalue: float, fraction: float = 1.0) -> float:
    return 1.0 if smallest_eigenvalue > -fraction else -fraction / smallest_eigenvalue


def _newton_step(cones: list[_Cone], schur: Schur, cost: Array, gap: float) -> tuple[Array, float, float]:
    """Leave the corrected direction in the cones. Return dy and the primal and dual step lengths."""
    schur.factorise([cone.factors for cone in cones])

    def newton(targets: list[Array] | list[None]) -> tuple[Array, Array]:
        rhs = -cost
        for cone, target in zip(cones, targets, strict=True):
            rhs += cone.pull(target)
        return rhs, schur.solve(rhs)

    rhs, dy = newton([None] * len(cones))
    for cone in cones:
        cone.direct(dy, None)
    # The predictor has dZ = -Λ - dS, so one spectrum gives both of its step lengths.
    spectra = [cone.spectrum(cone.dS) for cone in cones]
    primal, dual = _longest(min(s[0] for s in spectra)), _longest(-1 - max(s[-1] for s in spectra))
    shrink = max(sum(cone.product_after(primal, dual) for cone in cones), 0.0) / gap
    centre = min(1.0, shrink ** max(2, 3 * min(primal, dual) ** 2)) * gap / sum(len(cone.lam) for cone in cones)
    # Repeating the corrector costs far less than a factorisation. It is kept up while the corrections shrink.
    last_change = np.inf
    for _ in range(_CORRECTORS):
        targets = [cone.corrector(centre) for cone in cones]
        next_rhs, next_dy = newton(targets)
        change = float((next_rhs - rhs) @ (next_dy - dy))
        if change > last_change:
            break
        rhs, dy, last_change = next_rhs, next_dy, change
        for cone, target in zip(cones, targets, strict=True):
            cone.direct(dy, target)
    fraction = 0.8 + 0.19 * min(primal, dual)
    primal = _longest(min(cone.spectrum(cone.dS)[0] for cone in cones), fraction)
    dual = _longest(min(cone.spectrum(cone.dZ)[0] for cone in cones), fraction)
    return dy, primal, dual


def solve(problem: Problem, time_limit: float | None = None) -> Claim:
    """Return the best point that the method reaches, or a dual ray."""
    start = perf_counter()
    cones = [_Cone(Block(problem, name)) for name in problem.inequalities]
    schur = Schur(problem, [cone.block for cone in cones])
    built = perf_counter()

    scale = float(np.abs(problem.cost).max()) or 1.0
    cost, y = problem.cost / scale, np.zeros(problem.size)
    # F(y) - S is `infeasibility` times its first value. Once that is within the margin, y is feasible.
    infeasibility = 1.0
    first_residual = max(float(np.abs(cone.first_residual).sum(axis=1).max()) for cone in cones)
    negligible = min(problem.margin, WEAK_TOLERANCE) / (2 * first_residual + 1)
    best: tuple[float, Array, list[Array]] | None = None
    records, idle, status = np.full(3, np.inf), 0, "iteration limit"

    for iteration in range(MAX_ITERATIONS + 1):
        duals = [cone.dual() for cone in cones]
        slope = sum(cone.block.adjoint(cone.block.factors, Z) for cone, Z in zip(cones, duals, strict=True))
        bound = -sum(float(np.vdot(cone.block.constant, Z)) for cone, Z in zip(cones, duals, strict=True))
        gap = sum(float(cone.lam @ cone.lam) for cone in cones)
        error = (gap + np.abs(cost - slope) @ np.abs(y)) / max(abs(cost @ y), _SMALLEST_OBJECTIVE)
        ray = float(np.linalg.norm(slope)) / bound if bound > 0 else np.inf
        if infeasibility <= negligible:
            if best is None or error < best[0]:
                best = (error, y, duals)
            if error <= TOLERANCE or not cost.any():
                status = "optimal"
                break
        elif ray * RAY_RADIUS < 0.1:
            status = "infeasible"
            break
        measures = np.array([error, infeasibility if best is None else np.inf, ray])
        idle = 0 if (measures < 0.9 * records).any() else idle + 1
        records = np.minimum(records, measures)
        if time_limit is not None and perf_counter() - start > time_limit:
            status = "time limit"
            break
        if idle > _PATIENCE or not np.abs(y).max() < 1e30:
            status = "stalled"
            break
        if iteration == MAX_ITERATIONS:
            break
        try:
            for cone in cones:
                cone.prepare(infeasibility)
            dy, primal, dual = _newton_step(cones, schur, cost, gap)
            for cone in cones:
                cone.advance(primal, dual)
        except np.linalg.LinAlgError:
            status = "stalled"
            break
        y = y + primal * dy
        infeasibility *= 1 - primal

    if best is not None:
        _, y, duals = best
    named = {name: scale * Z for name, Z in zip(problem.inequalities, duals, strict=True)}
    return Claim(
        status, y, named, iteration, Timing(built - start, perf_counter() - built, factor=schur.factor_seconds)
    )
