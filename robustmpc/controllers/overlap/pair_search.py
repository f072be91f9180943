"""A QP plus penalties on gaps that fall inside given intervals, solved exactly by branching on those gaps.

A gap inside its interval branches three ways: leave to the left, leave to the right, or pay the full penalty. Every
node is a convex QP whose solution is a feasible plan, so each one can improve the incumbent. A node is dropped only on
the bound that its multipliers prove.
"""

from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from robustmpc.proofs.nodes import DenseQP, NodeBound
from robustmpc.systems.least_distance import nearest

_FREE, _LEFT, _RIGHT, _PAID = range(4)
_NO_LIMIT = 1e30  # DAQP's infinity
#: The multipliers of a conflict are scaled until they would prove this many times the cost that has to be beaten.
_OVERSHOOT = 100.0
#: A node's plan may pass a limit by this share of its terms. DAQP is asked for less.
_FEASIBILITY = 1e-9
#: A gap counts as inside only past this depth, which is above the QP solver's own tolerance.
DEPTH_TOLERANCE = 1e-5
#: A node is dropped if its bound is within this of the incumbent, relatively.
OPTIMALITY_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class PairProblem:
    """Minimise ½·z'Hz + c'z + constant + Σ penalty(F·z + f) subject to lower ≤ z ≤ upper and G·z ≤ h.

    A gap at depth d inside (left, right), measured from the nearer end, costs min(curvature·d², full). An infinite
    curvature makes that a step.
    """

    H: Array
    c: Array
    constant: float
    lower: Array
    upper: Array
    G: Array
    h: Array
    F: Array
    f: Array
    left: Array
    right: Array
    full: Array
    curvature: float

    def penalties(self, gaps: Array) -> tuple[Array, Array]:
        """Return each gap's depth and its penalty."""
        depth = np.minimum(gaps - self.left, self.right - gaps)
        depth[depth < DEPTH_TOLERANCE] = 0.0
        if self.curvature == np.inf:
            return depth, self.full * (depth > 0)
        return depth, np.minimum(self.curvature * depth * depth, self.full)


class Result(NamedTuple):
    """The best plan found, its cost, a lower bound on every plan's cost, and the number of QPs solved."""

    z: Array
    cost: float
    bound: float
    nodes: int


class _Relaxation:
    """One node's QP. A gap's overlap o is a variable of cost curvature·o² that eases its row; DAQP warm-starts."""

    def __init__(self, problem: PairProblem) -> None:
        import daqp

        self.problem, count = problem, len(problem.f)
        eased = count if problem.curvature < np.inf else 0
        H = block_diag(problem.H, np.diag(np.full(eased, 2 * problem.curvature)))
        rows = np.block([[problem.G, np.zeros((len(problem.h), eased))], [problem.F, np.eye(count, eased)]])
        self._upper = np.concatenate([problem.upper, problem.h, np.full(count, np.inf)]).clip(max=_NO_LIMIT)
        self._lower = np.append(problem.lower, np.full(len(rows), -np.inf)).clip(min=-_NO_LIMIT)
        self._pairs = slice(len(self._upper) - count, None)
        self._left, self._right = problem.left - problem.f, problem.right - problem.f
        self._sense = np.zeros(len(self._upper), dtype=np.intc)
        self._data = (H, np.append(problem.c, np.zeros(eased)), rows)
        self._model = daqp.Model()
        self._is_set_up = self._model.setup(*self._data, self._upper, self._lower, self._sense.copy())[0] >= 0
        self._model.settings = {"primal_tol": _FEASIBILITY / 10}
        self._qp = DenseQP(H, self._data[1], problem.constant, np.vstack([np.eye(len(problem.c), len(H)), rows]))

    def solve(self, choices: Array, start: Array | None, cutoff: float) -> tuple[NodeBound, Array | None, Array | None]:
        """Return the proved bound without the paid penalties, and a plan with its active set if there is one.

        `start` is an active set. Where the node's limits conflict, the bound should pass `cutoff`.
        """
        self._upper[self._pairs] = np.where(choices == _LEFT, self._left, _NO_LIMIT)
        self._lower[self._pairs] = np.where(choices == _RIGHT, self._right, -_NO_LIMIT)
        for sense in (start, self._sense) if start is not None else (self._sense,):
            if (
                not self._is_set_up
                or self._model.update(bupper=self._upper, blower=self._lower, sense=sense.copy()) < 0
            ):
                break
            z, _, flag, details = self._model.solve()
            if flag > 0:
                prices = details["lam"]
                active = ((prices != 0) + 2 * (prices < 0)).astype(np.intc)  # DAQP: 1 is active, 2 at the lower side
                return self._qp.bound(prices, self._lower, self._upper), self._plan(z), active
            if flag == -1:  # DAQP takes the node for infeasible, and gives no evidence
                break
        return self._second_opinion(cutoff)

    def _plan(self, z: Array) -> Array | None:
        problem = self.problem
        z = np.clip(z[: len(problem.c)], problem.lower, problem.upper)
        excess = problem.G @ z - problem.h
        if (
            excess.max(initial=0) > 0
            and (excess > _FEASIBILITY * (np.abs(problem.G) @ np.abs(z) + np.abs(problem.h))).any()
        ):
            return None
        return z

    def _second_opinion(self, cutoff: float) -> tuple[NodeBound, Array | None, None]:
        """Solve the node as a least-distance problem, which gives multipliers either way."""
        qp, count = self._qp, len(self._upper)
        free = qp.bound(np.zeros(count), self._lower, self._upper)
        T = np.linalg.inv(np.linalg.cholesky(self._data[0] / 2)).T
        G, values = qp.rows @ T, qp.rows @ free.centre
        norms = np.tile(np.linalg.norm(G, axis=1) + ~G.any(axis=1), 2)
        room = np.concatenate([self._upper - values, values - self._lower]) / norms
        for found in nearest(np.vstack([G, -G]) / norms[:, None], room):
            prices = np.subtract(*np.split(found.prices / norms, 2))
            if found.step is not None:
                return qp.bound(prices, self._lower, self._upper), self._plan(free.centre + T @ found.step), None
            if cutoff < np.inf:
                scale = _OVERSHOOT * max(cutoff - free.value, 0.0) / -float(found.prices @ room)
                if (bound := qp.bound(scale * prices, self._lower, self._upper)).value >= cutoff:
                    return bound, None, None
        return free, None, None


def search(problem: PairProblem, time_limit: float | None = None) -> Result | None:
    """Return the optimum, or at the time limit the best plan so far. None means that no plan was found."""
    deadline = perf_counter() + (np.inf if time_limit is None else time_limit)
    relaxation, ease = _Relaxation(problem), 1 / problem.curvature
    coupling = np.abs(problem.F @ np.linalg.solve(problem.H, problem.F.T))
    stiffness = 2 * coupling.diagonal() + ease + 1e-300
    best_z, best, nodes = None, np.inf, 0
    unsettled: list[float] = []  # the bounds of nodes that could be neither dropped nor split
    stack: list[tuple[float, Array, Array | None]] = [(-np.inf, np.full(len(problem.f), _FREE, np.int8), None)]
    while stack and (best_z is None or perf_counter() < deadline):
        inherited, choices, start = stack.pop()
        cutoff = best - OPTIMALITY_TOLERANCE * abs(best) if best_z is not None else np.inf
        if inherited >= cutoff:
            continue
        nodes += 1
        (value, centre), z, active = relaxation.solve(choices, start, cutoff)
        value += problem.full @ (choices == _PAID)
        if z is not None:
            cost = (
                z @ (problem.H @ z / 2 + problem.c)
                + problem.constant
                + problem.penalties(problem.F @ z + problem.f)[1].sum()
            )
            if cost < best:
                best_z, best = z, cost
        gaps = problem.F @ centre[: len(problem.c)] + problem.f
        depth, penalties = problem.penalties(gaps)
        open_ = ((choices == _FREE) & (penalties > 0)).nonzero()[0]
        if z is None or not len(open_):
            unsettled.append(max(value, inherited))
            continue
        # Moving the gaps by Δ costs at least ½·Δ'W⁻¹Δ, with W = F·H⁻¹·F'. For any u > 0, W ⪯ diag(|W|·u / u), which
        # splits that cost over the gaps.
        d, full = depth[open_], problem.full[open_]
        u = d / stiffness[open_]
        terms = np.minimum(d * d / (2 * (coupling[open_][:, open_] @ u) / u + ease + 1e-300), full)
        bound = value + terms.sum()
        if bound >= cutoff:
            continue
        place = int(terms.argmax())
        k = open_[place]
        rises = {_PAID: full[place]}
        for side, distance in ((_LEFT, gaps[k] - problem.left[k]), (_RIGHT, problem.right[k] - gaps[k])):
            if distance * distance < stiffness[k] * (cutoff - value):
                rises[side] = distance * distance / stiffness[k]
        for side in sorted(rises, key=lambda side: -rises[side]):  # the cheapest is explored first
            child = choices.copy()
            child[k] = side
            others = bound - terms[place] + full[place] if side == _PAID else bound
            stack.append((max(others, value + rises[side]), child, active))
    if best_z is None:
        return None
    lowest = min([best, *unsettled, *(entry[0] for entry in stack)])
    return Result(
        best_z, float(best), float(best if lowest >= best - OPTIMALITY_TOLERANCE * abs(best) else lowest), nodes
    )
