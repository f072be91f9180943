"""Infeasible-start path following, with Nesterov-Todd scaling and Mehrotra's corrector.

It minimises c'y over S = F(y) ⪰ 0, with dual matrices Z. Each inequality is kept in scaled form, G'SG = G⁻¹ZG⁻ᵀ = Λ
with Λ diagonal. The data are rescaled by each step's change of G, and never again from the start, which keeps small
eigenvalues accurate. The method ends at points that lie strictly inside on both sides, so that a check with no
tolerance can accept them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmi.arrays import Array
from lmi.deadline import NEVER, Deadline
from lmi.solution import Claim, Timing

#: The relative duality gap at which the method stops.
TOLERANCE = 2e-6
MAX_ITERATIONS = 150
#: The first slack and dual matrices, as multiples of I: near the middle of a problem whose entries are near 1.
FIRST_SLACK, FIRST_DUAL = 2.0, 0.3
_PATIENCE = 10  # iterations without progress before it gives up
#: The method aims no lower than this share of the gap that it needs, because the gap is also the points' margin.
FLOOR = 0.4
_FARTHEST = 1e60  # a variable or an objective beyond this has diverged
#: From this order on, and below this norm, single precision gives a step length sooner and well enough.
_SINGLE_ORDER, _SINGLE_NORM = 24, 3e3


class Stop(NamedTuple):
    """When to stop short of the optimum.

    A feasible point below `enough` will do. With none, a dual objective above `cutoff` suggests that there is none.
    The gap is relative to at least `smallest`. With `bounded`, the method goes on until the dual point is
    strictly feasible.
    """

    enough: float = -np.inf
    cutoff: float = np.inf
    smallest: float = 1e-9
    bounded: bool = True
    deadline: Deadline = NEVER
    tolerance: float = TOLERANCE


@dataclass
class Outcome:
    """`points` are the feasible iterates, the best last, and `dual` is the best strictly feasible dual point.

    `last` and `last_dual` are where the method stopped, feasible or not. A status of "settled" means that the objective
    converged, but no dual point came near it.
    """

    status: str = "iteration limit"
    points: list[Any] = field(default_factory=list)
    dual: Any = None
    last: Any = None
    last_dual: Any = None
    iterations: int = 0
    seconds: float = 0.0


class Standing(NamedTuple):
    """What an iterate achieves: the objective's linear part, both objectives, and the gap that its matrices leave.

    `charge` is what the dual residual adds to that gap.
    """

    linear: float
    value: float
    bound: float
    gap: float
    charge: float
    feasible: bool
    dual_feasible: bool


class Cone:
    """A stack of inequalities of one order: their Λ, their scaling G, and a search direction in scaled form."""

    def __init__(self, rows: Array, dual: float = FIRST_DUAL, weight: float = 0.0) -> None:
        """`rows` has the size of each row of each inequality. The objective gains -weight·log det S."""
        self.weight = weight
        self.identity = np.eye(rows.shape[1])
        self.G = self.identity * ((dual / FIRST_SLACK) ** 0.25 / rows[:, None, :])
        self.lam = np.full(rows.shape, np.sqrt(FIRST_SLACK * dual))

    @property
    def Lambda(self) -> Array:
        return self.identity * self.lam[:, None, :]

    def dual_factor(self) -> Array:
        """Return the matrices L of Z = L·L'."""
        return self.G * np.sqrt(self.lam)[:, None, :]

    def gap(self) -> float:
        """Return this cone's share of the duality gap."""
        squares, w = self.lam**2, self.weight
        return float((squares - w - w * np.log(squares / w) if w else squares).sum())

    def logarithms(self) -> Array:
        """Return what the log det adds to the primal objective and to the dual one."""
        if not self.weight:
            return np.zeros(2)
        own, scaling = np.log(self.lam).sum(), 2 * np.linalg.slogdet(self.G)[1].sum()
        return self.weight * np.array([scaling - own, own + scaling + self.lam.size * (1 - np.log(self.weight))])

    def spectrum(self, direction: Array) -> Array:
        """Return eigenvalues of a direction relative to Λ, with the least and the greatest. They limit the step."""
        root = self.lam**-0.5
        relative = direction * root[:, :, None] * root[:, None, :]
        if len(relative) == 1 and len(self.identity) >= _SINGLE_ORDER and np.linalg.norm(relative) < _SINGLE_NORM:
            return _extremes(relative[0])
        return relative[:, 0] if len(self.identity) == 1 else np.linalg.eigvalsh(relative)

    def holds(self, change: Array) -> bool:
        """Return whether Λ + change keeps at least half of Λ."""
        try:
            return bool(np.isfinite(np.linalg.cholesky(self.Lambda + 2 * change)).all())
        except np.linalg.LinAlgError:
            return False

    def corrector(self, dS: Array, dZ: Array, centre: float) -> Array:
        product = dS @ dZ
        second_order = (product + product.mT) / (self.lam[:, :, None] + self.lam[:, None, :])
        return self.identity * (max(centre, self.weight) / self.lam)[:, None, :] - second_order

    def advance(self, dS: Array, dZ: Array) -> tuple[Array, Array]:
        """Take a step. Return the change of G, and the transpose of its inverse."""
        Lambda = self.Lambda
        L = np.linalg.cholesky(Lambda + dS)
        pulled = (Lambda + dZ) @ L
        squares, vectors = np.linalg.eigh(L.mT @ pulled)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        self.lam = np.sqrt(squares)
        vectors = vectors / np.sqrt(self.lam)[:, None, :]
        change = pulled @ vectors / self.lam[:, None, :]
        self.G = self.G @ change
        return change, L @ vectors


class Path(ABC):
    """What `follow` needs of a problem at its present iterate."""

    factor_seconds = 0.0
    #: The largest weight of a log det in the objective.
    weight = 0.0
    #: Whether the dual point has been left behind, because keeping it feasible would cost too much.
    inexact = False
    #: The method pauses at this relative gap, if there is one, until the dual point is feasible.
    pause = 0.0
    #: A residual that has shrunk this far, and still does not fit, never will.
    least_residual = 1e-24
    #: How many times the usual number of iterations it may take.
    endurance = 1

    @abstractmethod
    def standing(self, best_bound: float) -> Standing:
        """A dual point that does not better `best_bound` need not be tried."""

    @abstractmethod
    def step(self, floor: float) -> tuple[float, float]:
        """Go from the last standing towards a gap no lower than `floor`. Return the primal and dual step lengths."""

    @abstractmethod
    def point(self) -> Any:
        """Return the iterate in the problem's own terms."""

    @abstractmethod
    def dual(self) -> Any:
        """Return the dual point."""

    def note_bound(self, proved: float, gap: float) -> None:  # noqa: B027
        """Learn the relative gaps from the iterate to the best strictly feasible dual point, and to its own."""


class Program(Path):
    """The steps in NumPy, at the iterate `y`. Every matrix is in the scaled form of its cone."""

    cones: list[Cone]
    cost: Array
    y: Array
    #: The objective at y = 0.
    offset = 0.0
    #: How often to repeat the corrector, which pays where a solve costs far less than a factorisation.
    correctors = 1

    @property
    def weight(self) -> float:  # type: ignore[override]
        return max(cone.weight for cone in self.cones)

    @abstractmethod
    def constants(self) -> list[Array]:
        """Return F(0)."""

    @abstractmethod
    def apply(self, y: Array) -> list[Array]:
        """Return F(y) - F(0)."""

    @abstractmethod
    def adjoint(self, matrices: list[Array]) -> Array:
        """Return the gradient of Σ trace(matrix·F(y))."""

    @abstractmethod
    def factorise(self) -> None:
        """Prepare to solve with the Schur complement."""

    @abstractmethod
    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        """Solve the Newton equations to an error of this energy. A `final` step must leave the dual point feasible."""

    @abstractmethod
    def dual_is_feasible(self, residual: Array) -> bool:
        """Return whether the dual matrices have room to absorb the residual of the dual equations."""

    @abstractmethod
    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        """Move y, and rescale the data by what each cone's `advance` returned."""

    def dual(self) -> list[Array]:
        return [cone.dual_factor() for cone in self.cones]

    def standing(self, best_bound: float) -> Standing:
        cones, Lambdas, constants = self.cones, [cone.Lambda for cone in self.cones], self.constants()
        self._residuals = [C + F - S for C, F, S in zip(constants, self.apply(self.y), Lambdas, strict=True)]
        missed, linear = self.cost - self.adjoint(Lambdas), self.offset + float(self.cost @ self.y)
        value, bound = np.array([linear, self.offset - _inner(constants, Lambdas)]) + sum(c.logarithms() for c in cones)
        feasible = all(cone.holds(residual) for cone, residual in zip(cones, self._residuals, strict=True))
        gap, dual_feasible = sum(cone.gap() for cone in cones), bound > best_bound and self.dual_is_feasible(missed)
        return Standing(linear, value, bound, gap, abs(missed @ self.y), feasible, dual_feasible)

    def step(self, floor: float) -> tuple[float, float]:
        return _step(self, self._residuals, floor)


class _Progress:
    """Counts the iterations since the gap, a residual or an objective last improved by a fifth."""

    def __init__(self, least_residual: float) -> None:
        self.idle = 0
        self._least_residual = least_residual
        self._primal_residual = self._dual_residual = 1.0
        self._records = [np.inf] * 5

    def note_step(self, primal: float, dual: float) -> None:
        self._primal_residual = max(self._primal_residual * (1 - primal), self._least_residual)
        self._dual_residual = max(self._dual_residual * (1 - dual), self._least_residual)

    def note_standing(self, relative_gap: float, value: float, bound: float) -> None:
        diverging = (1 / max(bound, 1e-300), 1 / max(-value, 1e-300))
        self.idle += 1
        for k, measure in enumerate((relative_gap, self._primal_residual, self._dual_residual, *diverging)):
            if measure < 0.8 * self._records[k]:
                self.idle = 0
            self._records[k] = min(self._records[k], measure)


def follow(program: Path, stop: Stop) -> Outcome:
    """Follow the central path, and return the best points that were met."""
    start, outcome, progress = perf_counter(), Outcome(), _Progress(program.least_residual)
    most, least_size = program.endurance * MAX_ITERATIONS, max(stop.smallest, program.weight)
    best_value, best_bound, settled = np.inf, -np.inf, False
    for outcome.iterations in range(most + 1):
        linear, value, bound, gap, charge, feasible, dual_feasible = program.standing(best_bound)
        if not abs(gap) + abs(value) + abs(bound) < _FARTHEST:
            outcome.status = "diverged"
            break
        size = max(abs(linear), least_size)
        needed = stop.tolerance * size
        # Once the objective has settled, further steps serve the dual point alone, and stretch the primal one.
        if feasible and value < (best_value - needed if settled else best_value):
            outcome.points.append(program.point())
            best_value = value
        near = feasible and gap + (0 if program.inexact else charge) <= needed
        settled |= near
        if dual_feasible and bound > best_bound:
            outcome.dual, best_bound = program.dual(), bound
        program.note_bound((value - best_bound) / size, gap / size)
        closed = settled and best_value - best_bound <= 2 * needed
        if best_value < stop.enough or closed or (near and (program.inexact or not stop.bounded)):
            outcome.status = "optimal"
            break
        if bound > stop.cutoff and not outcome.points:
            outcome.status = "cut off"
            break
        progress.note_standing(gap / size, value, bound)
        try:
            if stop.deadline.passed or progress.idle > _PATIENCE or outcome.iterations == most:
                raise np.linalg.LinAlgError("no further step is worth taking")
            progress.note_step(*program.step(FLOOR * max(needed, program.pause * size)))
        except np.linalg.LinAlgError:
            outcome.status = "time limit" if stop.deadline.passed else "settled" if settled else "stalled"
            break
    outcome.last, outcome.last_dual = program.point(), program.dual()
    outcome.seconds = perf_counter() - start
    return outcome


def claim_of(program: Path, outcome: Outcome) -> Claim:
    """With no feasible point, the last dual point is the one that may refute the problem."""
    direction = outcome.last - outcome.points[0] if outcome.points else None
    dual = outcome.dual if outcome.dual is not None and outcome.points else outcome.last_dual
    timing = Timing(solve=outcome.seconds, factor=program.factor_seconds)
    return Claim(outcome.status, outcome.points or [outcome.last], dual, outcome.iterations, timing, direction)


def _inner(first: list[Array], second: list[Array]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(first, second, strict=True)))


def _extremes(matrix: Array) -> Array:
    _, diagonal, beside, *_ = lapack.ssytrd(matrix.astype(np.float32).T, lwork=32 * len(matrix), overwrite_a=True)
    return np.array([lapack.dstebz(diagonal, beside, 2, 0, 0, k, k, 1e-5, "E")[1][0] for k in (1, len(matrix))])


def _longest(smallest_eigenvalue: float, fraction: float = 1.0) -> float:
    return 1.0 if smallest_eigenvalue > -fraction else -fraction / smallest_eigenvalue


def _step_length(cones: list[Cone], directions: list[Array], fraction: float) -> float:
    return _longest(min(cone.spectrum(d).min() for cone, d in zip(cones, directions, strict=True)), fraction)


def _step(program: Program, residuals: list[Array], floor: float) -> tuple[float, float]:
    cones, Lambdas = program.cones, [cone.Lambda for cone in program.cones]
    plain = [k for k, cone in enumerate(cones) if not cone.weight]
    gap = sum(cones[k].gap() for k in plain) or floor
    mean = gap / max(sum(cones[k].lam.size for k in plain), 1)
    program.factorise()

    def direction(dy: Array, targets: list[Array]) -> tuple[list[Array], list[Array]]:
        dS = [F + residual for F, residual in zip(program.apply(dy), residuals, strict=True)]
        return dS, [target - d - Lambda for target, d, Lambda in zip(targets, dS, Lambdas, strict=True)]

    def right_side(targets: list[Array]) -> Array:
        return program.adjoint([t - residual for t, residual in zip(targets, residuals, strict=True)]) - program.cost

    targets = [cone.identity * (cone.weight / cone.lam)[:, None, :] for cone in cones]
    right = right_side(targets)
    dy = program.solve(right, 0.25 * mean)
    dS, dZ = direction(dy, targets)
    spectra = [cone.spectrum(d) for cone, d in zip(cones, dS, strict=True)]
    # Without a log det the predictor has dZ = -Λ - dS, so one spectrum gives both of its step lengths.
    duals = [cone.spectrum(d) if cone.weight else -1 - s for cone, d, s in zip(cones, dZ, spectra, strict=True)]
    primal, dual = (_longest(min(s.min() for s in side)) for side in (spectra, duals))
    after = sum(np.vdot(Lambdas[k] + primal * dS[k], Lambdas[k] + dual * dZ[k]) for k in plain)
    share = min(1.0, max(after, 0.0) / gap) ** max(2, 3 * min(primal, dual) ** 2)
    share = max(share, min(floor / gap, 2.0))
    last_change = np.inf
    for _ in range(program.correctors):  # kept up while the corrections shrink
        targets = [cone.corrector(a, b, share * mean) for cone, a, b in zip(cones, dS, dZ, strict=True)]
        next_right = right_side(targets)
        next_dy = program.solve(next_right, 0.02 * mean)
        change = float((next_right - right) @ (next_dy - dy))
        if change > last_change:
            break
        right, dy, last_change = next_right, next_dy, change
        dS, dZ = direction(dy, targets)
    fraction = 0.8 + 0.19 * min(primal, dual)
    primal, dual = (_step_length(cones, side, fraction) for side in (dS, dZ))
    if program.pause and dual == 1 and share * gap < 2 * floor:  # only a whole step leaves no dual residual
        dy = program.solve(right, 0.02 * mean, final=True)
        dS, dZ = direction(dy, targets)
        primal, dual = (_step_length(cones, side, 0.99) for side in (dS, dZ))
    changes = [cone.advance(primal * a, dual * b) for cone, a, b in zip(cones, dS, dZ, strict=True)]
    program.advance(primal * dy, changes)
    return primal, dual
