"""Robust MPC in joint form: Kothare, Balakrishnan and Morari (1996), with the H∞ terms of Li et al. (2016).

The unknowns are Ξ = [X Y'; Y Z] ⪰ 0, with X = α·P⁻¹ and Y = K·X, the level α, and a multiplier ε per channel:

    blockdiag(X - Σ εᵢ·HᵢHᵢ', εᵢ·I, α·I) - (α/γ²)·v·v' - F·Ξ·F' ⪰ 0     at each vertex
    X ⪰ x·x'        r²·I - C·Ξ·C' ⪰ 0     for each group of limited rows

F stacks [A B], the channels' outputs and the roots of the weights, and v stacks Bw and Cw.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from lmi.arrays import Array, block_sums, diagonal_scale, root, symmetrised
from lmi.formulations import shares
from lmi.formulations.data import Design, DualPoint, Limit, Specification
from lmi.formulations.scaling import Coordinates
from lmi.solution import Timing
from lmi.solvers.joint.problem import FIXED, JointPoint, JointProblem, Stack
from lmi.solvers.joint.solving import Method, follow_path, run_other
from lmi.solvers.path import Stop

_TIGHTEST = 1e12
_FEW_ROWS = 7
_ABSENT = 1e24  # the ε of a channel that does not enter


class Roles(NamedTuple):
    """Which scalar stands for α, for α/γ², and for a factor on the limits' squares. Scalar 0 is the objective.

    A level of None leaves out the cost and γ, and `price` multiplies the cost. With `eased`, scalar 0 is instead the
    amount by which the decrease may fail. `reach` stands for a factor on the state's square.
    """

    level: int | None
    disturbance: int
    widening: int
    sign: float = 1.0
    price: float = 1.0
    eased: bool = False
    reach: int = FIXED


class Posed(NamedTuple):
    """What changes from one solve to the next, in the user's coordinates.

    The ellipsoid must hold the columns of `states`, and lie inside x'·outer·x ≤ 1. The solver sees states divided by
    `size`, and limits by `limit_size`. `margin` leaves room to round P: each inequality must hold though
    the solver's X⁻¹, in the user's coordinates, be off by diag(margin).
    """

    states: Array | None = None
    size: float = 1.0
    limit_size: float = 1.0
    outer: Array | None = None
    margin: Array | None = None
    #: Whether the ellipsoid must hold each column, and not the ellipsoid whose axes they are.
    apart: bool = False
    #: Under a disturbance, λ twice. A range gives a problem that any λ in it would solve.
    contractions: tuple[float, float] = (0.0, 1.0)
    #: An iterate of a nearby problem, from which the solver may start.
    waypoint: Array | None = None


class Iterate(NamedTuple):
    """A point in the solver's coordinates: the gain of ũ, the matrices J of each X⁻¹ = J'J, and the scalars."""

    gain: Array
    roots: Sequence[Array]
    scalars: Array


class Proposal(NamedTuple):
    """One unchecked solve. The iterates, computed on demand, are feasible on the solver's word. The best is last."""

    status: str
    iterates: Sequence[Callable[[], Iterate]]
    last: Callable[[], Iterate] | None
    dual: DualPoint | None
    iterations: int
    timing: Timing
    waypoint: Array | None = None


def _room(radii: Array, posed: Posed) -> Array:
    """Return how many sizes away each limit is. Its multipliers grow with the square of this, which is their unit."""
    return np.maximum(1.0, radii.max(axis=(1, 2), keepdims=True) / posed.limit_size)


def dimensions(spec: Specification) -> tuple[int, list[int]]:
    """Return the number of unknowns and the inequalities' orders, near enough, without building them."""
    n, p, count = spec.n_x, spec.n_x + spec.n_u * (spec.gain is None), len(spec.vertices)
    q, scalars = (0, 0) if spec.channels is None else (len(spec.channels.Cx), len(spec.channels.p_sizes))
    matrices = count if spec.per_vertex else 1
    unknowns = matrices * p * (p + 1) // 2 + scalars + spec.per_vertex * (count * n * (n + 1) // 2 + p * n)
    orders = [2 * n + spec.n_u + q] * (count * matrices) + [n + p] * matrices
    for limit in spec.limits:
        groups, rows, _ = limit.groups(limit.C).shape
        if limit.signal == "next state":
            unknowns, groups, rows = unknowns + groups * scalars, groups * count, rows + q
        orders += [rows] * groups
    if spec.disturbance is not None or spec.free_move:
        unknowns, orders = unknowns + scalars + spec.vertices[0].Bw.shape[1] + p, orders + orders[:count]
    return unknowns, orders


class Formulation:
    """A specification in a solver's coordinates, and the way back from a solution to the user's.

    Its stacks are the decrease, then one per limit, then the states' and the outer ellipsoid's if there are such.
    """

    def __init__(self, spec: Specification, coordinates: Coordinates, roles: Roles) -> None:
        self.spec, self.coordinates, self.roles = spec, coordinates, roles
        self.n, self.p = spec.n_x, spec.n_x + spec.n_u * (spec.gain is None)
        self._E, self._upper = np.eye(self.n, self.p)[None], np.tri(self.n).T
        self._scalars = 1 + max(0, roles.level or 0)
        self._multiplier_owners: list[Array] = []
        self._gamma = None if roles.level is None else spec.gamma
        self._scale_channels()
        #: The change of the state in one step, at each vertex.
        self.changes = np.array([self._rows(A, B, of_state=True) for A, B, _ in spec.vertices])
        self._decrease = self._decrease_stack()
        self._limits = [self._limit_stack(limit) for limit in spec.limits]
        self._one_state = (np.full((1, 1), roles.reach), -np.ones((1, 1)))

    def _rows(self, on_x: Array | None, on_u: Array | None, *, of_state: bool = False) -> Array:
        count = len(on_x if on_x is not None else on_u)  # type: ignore[arg-type]
        on_x = np.zeros((count, self.n)) if on_x is None else on_x
        on_u = np.zeros((count, self.spec.n_u)) if on_u is None else on_u
        return self.coordinates.rows(on_x, on_u, of_state=of_state)[:, : self.p]

    def _scale_channels(self) -> None:
        """Balance each channel's way in against its way out."""
        self._channels, self._q_unit, self._outputs = np.zeros(0), np.zeros(0), np.zeros((0, self.p))
        if (c := self.spec.channels) is None:
            return
        outputs = self._rows(c.Cx, c.Cu)
        out = np.square(outputs).sum(axis=1)
        if self._gamma is not None:
            out += np.square(c.Cw).sum(axis=1) / self._gamma**2
        out, into = _means(out, c.q_sizes), _means(np.square(self.coordinates.V @ c.H).sum(axis=0), c.p_sizes)
        # A channel that is dead at one end is sized by the other.
        out, into = (
            np.where(out > 0, out, 1e-4 / (into + (into == 0))),
            np.where(into > 0, into, 1e-4 / (out + (out == 0))),
        )
        self._channels = out**0.25 / into**0.25
        self._q_unit = np.repeat(self._channels, c.q_sizes)
        self._outputs = outputs / self._q_unit[:, None]

    def _multiplier_columns(self, entering: Array, outputs: Array) -> tuple[Array, Array, Array]:
        """Return the columns, owners and weights of new multipliers: ε·I on the outputs, less ε·H·H' where p enters.

        A channel that does not enter needs none. Its ε would grow without end, and leave the dual no interior.
        """
        c = self.spec.channels
        assert c is not None
        enters = _means(np.count_nonzero(entering, axis=0), c.p_sizes) > 0
        own = np.where(enters, self._scalars + np.cumsum(enters) - 1, FIXED)
        self._scalars += int(enters.sum())
        self._multiplier_owners.append(own)
        columns = np.hstack([outputs, entering * np.repeat(self._channels, c.p_sizes)])
        owners = np.concatenate([np.repeat(own, c.q_sizes), np.repeat(own, c.p_sizes)])
        return columns, owners, np.repeat([1.0, -1.0], [sum(c.q_sizes), sum(c.p_sizes)])

    def _cost_rows(self) -> Array:
        """Return a root of the stage cost, as rows on (x, u)."""
        spec = self.spec
        if self.roles.level is None:
            return np.zeros((0, self.n + spec.n_u))
        if spec.gamma is None or spec.Dz is None:
            return block_diag(root(spec.state_weight), root(spec.R))
        output = np.hstack([spec.Cz, spec.Dz])
        return root(block_diag(spec.Q, spec.R) + output.T @ output)

    def _decrease_stack(self) -> Stack:
        spec, V, n, q, c = self.spec, self.coordinates.V, self.n, len(self._outputs), self.spec.channels
        half, share = self._cost_rows(), np.sqrt(self.roles.price)
        priced = share * self._rows(half[:, :n], half[:, n:])
        identity, outputs, used = np.eye(n + q + len(priced)), self._outputs, np.zeros(0, bool)
        level = FIXED if self.roles.level is None else self.roles.level
        parts = [(identity[:, n + q :], np.full(len(priced), level), np.ones(len(priced)))]
        if self.roles.eased:
            parts.append((identity[:, :n], np.zeros(n), np.ones(n)))
        if c is not None:
            parts.append(self._multiplier_columns(identity[:, :n] @ V @ c.H, identity[:, n : n + q]))
            used = parts[-1][1][:q] != FIXED
        others = np.vstack([used[:, None] * outputs, priced])
        # The check has Q·L where the solver has Q^½·L, so that it needs no root.
        self._dual_map = block_diag(V.T, np.diag(used / self._q_unit), share * _right_inverse(half))
        U, owners, weights = (np.concatenate(group, axis=-1) for group in zip(*parts, strict=True))
        columns = [U] * len(spec.vertices)
        if self._gamma is not None:
            count = spec.vertices[0].Bw.shape[1]
            Cw = np.zeros((0, count)) if c is None else c.Cw * (used / self._q_unit)[:, None]
            through = [identity[:, : n + q] @ np.vstack([V @ Bw, Cw]) / self._gamma for *_, Bw in spec.vertices]
            columns = [np.hstack([U, v]) for v in through]
            owners, weights = np.append(owners, [self.roles.disturbance] * count), np.append(weights, [-1.0] * count)
        # X - F·Ξ·F' is -(F - E)·Ξ·(F + E)', symmetrised. In this form a slow plant's terms do not cancel.
        difference = np.array([np.vstack([change, others]) for change in self.changes])
        total = difference + 2 * identity[:, :n] @ self._E
        return Stack(-difference, total, np.array(columns), *tiled(len(columns), owners, weights))

    def _limited_rows(self, limit: Limit) -> Array:
        """Return a limit's signal as rows on (x̃, ũ): once for an input, and at each vertex for the next state."""
        if limit.signal == "input":
            return self._rows(None, limit.C)[None]
        return self._rows(limit.C, None)[:, : self.n] @ (self.changes + self._E)

    def _limit_stack(self, limit: Limit) -> tuple[Stack, Array, Array]:
        """Return the stack for a size of 1, which of its columns hold the radius, and the factor on each row."""
        spec, c = self.spec, self.spec.channels
        rows = limit.groups(self._limited_rows(limit))
        radii = limit.groups(shares.radii(spec, limit)[:, None])
        norms = np.abs(rows).max(axis=(2, 3), keepdims=True)
        norms = np.where(norms > 0, norms, radii[:, :1])
        size, units = rows.shape[2], np.broadcast_to(1 / norms, (*rows.shape[:3], 1))
        rows, U = (rows * units).reshape(-1, size, self.p), (radii * units * np.eye(size)).reshape(-1, size, size)
        owners, weights = tiled(len(rows), np.full(size, self.roles.widening), np.ones(size))
        if limit.signal == "next state" and c is not None:
            q = len(self._outputs)
            identity = np.eye(q + size)
            entering = identity[:, q:] @ (limit.groups(limit.C @ c.H) * units[0])
            added = zip(*(self._multiplier_columns(H, identity[:, :q]) for H in entering), strict=True)
            U, owners, weights = (
                np.concatenate([own, np.array(more)], axis=-1)
                for own, more in zip((identity[:, q:] @ U, owners, weights), added, strict=True)
            )
            used = owners[:, size : size + q, None] != FIXED
            rows = identity[:, :q] @ (used * self._outputs) + identity[:, q:] @ rows
            units = identity[:, :q] @ (used / self._q_unit[:, None]) + identity[:, q:] @ units
        return Stack(-rows, rows, U, owners, weights), np.arange(U.shape[2]) < size, units

    @cached_property
    def _cost(self) -> Array:
        return self.roles.sign * np.eye(1, self._scalars)[0]

    @cached_property
    def nearest_limit(self) -> float:
        """The size of x̃ at which the first limit begins to bind."""
        sizes = [stack.U[:, :, radius].max(axis=(1, 2)).min() for stack, radius, _ in self._limits]
        return float(min(sizes, default=np.inf))

    def problem(self, posed: Posed) -> JointProblem:
        stacks, spare = [self._decrease], 1.0
        if posed.margin is not None:
            stacks = [self._with_margin(posed.margin)]
            if posed.states is not None:
                spare = np.sqrt(1 + (posed.margin @ np.square(posed.states / posed.size)).max())
        for (L, R, U, owners, weights), radius, _ in self._limits:
            unit = posed.limit_size * spare
            U = U / unit if radius[-1] else np.where(radius, U / unit, U * _room(U[:, :, radius], posed))
            stacks.append(Stack(L, R, U, owners, weights))
        if posed.states is not None:
            stacks.append(self._state_stack(posed, spare))
        stacks += self._further(posed)
        if posed.outer is not None:
            factor = np.linalg.inv(np.linalg.cholesky(self.coordinates.quadratic(posed.outer))).T / posed.size
            stacks.append(Stack(-self._E, self._E, factor[None], *tiled(1, np.full(self.n, FIXED), np.ones(self.n))))
        # A dual matrix sums the state's trajectory, and grows with the price of the limits.
        # The objective is shared among its rows, so on a large problem each starts smaller.
        tightness = min(max(1.0, posed.limit_size / self.nearest_limit), _TIGHTEST)
        size = max(1.0, self.coordinates.memory / 3) * tightness**2 * min(1.0, _FEW_ROWS / self.p)
        return JointProblem(tuple(stacks), self._cost, size, self.n)

    def _state_stack(self, posed: Posed, spare: float) -> Stack:
        assert posed.states is not None
        scaled = (self.coordinates.V @ posed.states * (spare / posed.size))[None]
        if scaled.shape[2] == 1:
            return Stack(self._E, self._E, scaled, *self._one_state)
        scaled = scaled.transpose(2, 1, 0) if posed.apart else scaled
        E, width = np.tile(self._E, (len(scaled), 1, 1)), scaled.shape[2]
        return Stack(E, E, scaled, *tiled(len(scaled), np.full(width, FIXED), -np.ones(width)))

    def _further(self, posed: Posed) -> list[Stack]:
        """Return the inequalities that a variant adds."""
        return []

    def _with_margin(self, margin: Array) -> Stack:
        L, R, U, owners, weights = self._decrease
        rows = np.tile(self._rows(np.diag(np.sqrt(margin)), None), (len(L), 1, 1))
        more = tiled(len(L), np.full(self.n, FIXED), np.ones(self.n))
        U = np.array([block_diag(columns, np.eye(self.n)) for columns in U])
        return Stack(
            np.hstack([L, -rows]), np.hstack([R, rows]), U, np.hstack([owners, more[0]]), np.hstack([weights, more[1]])
        )

    def propose(self, posed: Posed, method: Method, stop: Stop) -> Proposal:
        """Solve once."""
        start = perf_counter()
        problem = self.problem(posed)
        built = Timing(build=perf_counter() - start)
        if method.solver == "structured":
            claim = follow_path(problem, method.path, stop, posed.waypoint)
        else:
            claim = run_other(problem, method, stop)
        return Proposal(
            claim.status,
            [partial(self._iterate, point) for point in claim.points],
            None if claim.last is None else partial(self._iterate, claim.last),
            None if claim.factors is None or self.spec.free_move else self.dual(claim.factors),
            claim.iterations,
            built + claim.timing,
            claim.waypoint,
        )

    def _iterate(self, point: JointPoint) -> Iterate:
        """Ξ = R'R for a triangular R, whose blocks give the gain and a root of X⁻¹ without forming X."""
        upper = lapack.dgeqrf(point.factor.T)[0]
        inverse, singular = lapack.dtrtri(upper[: self.n, : self.n])
        if singular:
            raise np.linalg.LinAlgError("X is singular")
        inverse = (inverse * self._upper).T
        return Iterate(upper[: self.n, self.n :].T @ inverse, [inverse], point.scalars)

    def level(self, iterate: Iterate) -> float:
        """Return the solver's α."""
        return 1.0 if self.roles.level in (None, FIXED) else float(iterate.scalars[self.roles.level])

    def gain(self, iterate: Iterate) -> Array:
        if self.spec.gain is not None:
            return self.spec.gain
        return self.coordinates.gain + self.coordinates.inputs[:, None] * iterate.gain @ self.coordinates.V

    def centred_on(self, iterate: Iterate) -> Coordinates:
        """Return the coordinates in which an iterate's ellipsoid is a ball."""
        V = np.sqrt(self.level(iterate)) * iterate.roots[0] @ self.coordinates.V
        if not np.isfinite(V).all():
            raise np.linalg.LinAlgError("the iterate gives no scale")
        return Coordinates.of(self.spec, V, self.gain(iterate), self.coordinates.memory)

    def design(self, iterate: Iterate, posed: Posed) -> Design:
        """Return a design in the user's coordinates: K, P = α·X⁻¹ and the multipliers α/ε."""
        spec, roles, scalars, alpha = self.spec, self.roles, iterate.scalars, self.level(iterate)
        values, halves = [*scalars.tolist(), 1.0], [J @ self.coordinates.V for J in iterate.roots]
        if not min(values) > 0:
            raise np.linalg.LinAlgError("a multiplier is not positive")
        multipliers = np.zeros((1, 0))
        if spec.channels is not None:
            units = np.ones(len(values))
            for stack, radius, _ in self._limits:
                units[stack.owners[:, ~radius]] = _room(stack.U[:, :, radius], posed)[:, 0] ** 2
            own = np.append(scalars * units[:-1], _ABSENT)
            multipliers = alpha / own[np.array(self._multiplier_owners)] / self._channels**2
        return Design(
            self.gain(iterate),
            tuple([symmetrised(alpha * (half.T @ half)) for half in halves]),
            float(alpha * posed.limit_size * posed.limit_size / values[roles.widening]),
            None if self._gamma is None else self._gamma * (alpha / values[roles.disturbance]) ** 0.5,
            multipliers[0],
            multipliers[1:],
        )

    def _with_extra_multipliers(self, design: Design) -> Design:
        """A variant's multipliers were the last to be made."""
        if self.spec.channels is None:
            return design
        rows = design.limit_multipliers
        return replace(design, limit_multipliers=rows[:-1], extra_multipliers=rows[-1])

    def dual(self, factors: Sequence[Array], coupling: Array | None = None) -> DualPoint:
        """Return the dual point in the user's coordinates, from the factors of each stack's dual matrices."""
        spec, V, (decrease, *others) = self.spec, self.coordinates.V, factors
        decrease = self._dual_map @ decrease[:, : self._dual_map.shape[1]]
        limits = [
            units * found.reshape(-1, *units.shape[1:3], found.shape[-1])
            for (*_, units), found in zip(self._limits, others, strict=False)
        ]
        matrices = len(decrease) // len(spec.vertices)
        state = V.T @ others[len(limits)] if len(others) > len(limits) else np.zeros((matrices, self.n, 1))
        if coupling is not None:
            inputs = self.coordinates.inputs[:, None]
            to_scaled = np.block(
                [[V, np.zeros((self.n, spec.n_u))], [-self.coordinates.gain / inputs, np.diag(1 / inputs[:, 0])]]
            )
            coupling = to_scaled[: self.p, : self.p].T @ coupling @ V
        return DualPoint(decrease.reshape(-1, matrices, *decrease.shape[1:]), state, tuple(limits), coupling)


def tiled(count: int, owners: Array, weights: Array) -> tuple[Array, Array]:
    return np.tile(owners.astype(np.int64), (count, 1)), np.tile(weights.astype(float), (count, 1))


def _right_inverse(half: Array) -> Array:
    scale = diagonal_scale(half.T @ half)
    return np.linalg.pinv(half / scale) / scale[:, None]


def _means(values: Array, sizes: tuple[int, ...]) -> Array:
    return block_sums(values.astype(float), sizes) / sizes
