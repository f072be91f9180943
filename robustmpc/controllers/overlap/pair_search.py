"""A QP plus penalties on gaps that fall inside given intervals, solved exactly by branching on those gaps.

A gap inside its interval branches three ways: leave to the left, leave to the right, or pay the full penalty. Every
node is a convex QP whose solution is a feasible plan, so each one can improve the incumbent.
"""

from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from lmi.errors import SolverError

_FREE, _LEFT, _RIGHT, _PAID = range(4)
_NO_LIMIT = 1e30  # DAQP's infinity
_INFEASIBLE = -1  # DAQP's exit flag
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
        self._model.setup(*self._data, self._upper, self._lower, self._sense.copy())

    def solve(self, choices: Array, start: Array | None) -> tuple[Array, float, Array] | None:
        """Return (z, value without the paid penalties, active set), or None if infeasible. `start` is an active set."""
        self._upper[self._pairs] = np.where(choices == _LEFT, self._left, _NO_LIMIT)
        self._lower[self._pairs] = np.where(choices == _RIGHT, self._right, -_NO_LIMIT)
        for sense in (start, self._sense) if start is not None else (self._sense,):
            self._model.update(bupper=self._upper, blower=self._lower, sense=sense.copy())
            z, value, flag, details = self._model.solve()
            if flag > 0:
                prices = details["lam"]
                active = ((prices != 0) + 2 * (prices < 0)).astype(np.intc)  # DAQP: 1 is active, 2 at the lower side
                return np.array(z[: len(self.problem.c)]), value + self.problem.constant, active
            if flag == _INFEASIBLE:
                return None
        raise SolverError(f"DAQP failed on a node of the search, with exit flag {flag}")


def search(problem: PairProblem, time_limit: float | None = None) -> Result | None:
    """Return the optimum, or at the time limit the best plan so far. None means that the limits conflict."""
    deadline = perf_counter() + (np.inf if time_limit is None else time_limit)
    relaxation, ease = _Relaxation(problem), 1 / problem.curvature
    coupling = np.abs(problem.F @ np.linalg.solve(problem.H, problem.F.T))
    stiffness = 2 * coupling.diagonal() + ease + 1e-300
    best_z, best, nodes = None, np.inf, 0
    stack: list[tuple[float, Array, Array | None]] = [(-np.inf, np.full(len(problem.f), _FREE, np.int8), None)]
    while stack and (best_z is None or perf_counter() < deadline):
        inherited, choices, start = stack.pop()
        cutoff = best - OPTIMALITY_TOLERANCE * max(abs(best), 1.0) if best_z is not None else np.inf
        if inherited >= cutoff:
            continue
        nodes += 1
        solved = relaxation.solve(choices, start)
        if solved is None:
            continue
        z, value, active = solved
        value += problem.full @ (choices == _PAID)
        gaps = problem.F @ z + problem.f
        depth, penalties = problem.penalties(gaps)
        cost = z @ (problem.H @ z / 2 + problem.c) + problem.constant + penalties.sum()
        if cost < best:
            best_z, best = z, cost
        open_ = ((choices == _FREE) & (penalties > 0)).nonzero()[0]
        if not len(open_):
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
    return Result(best_z, float(best), float(min([best, *(entry[0] for entry in stack)])), nodes)
