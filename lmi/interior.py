"""A lower bound from a dual point that lies strictly inside, checked in floats with bounds on their rounding.

The dual matrices L·L' miss their equations by r. Let J map W to the gradient of trace(L·W·L'·F(y)). If J·W = r for
some W of norm s < 1, then L·(I + W)·L' is a dual point that misses nothing. With S = L'·F(y)·L at any y, its objective
is at least cost·y - trace(S) - s·‖S‖.

Such a W exists if, for some square T, the least singular value of T·J is at least |T·r|/s. The T that makes T·J
orthonormal lets floats show that, however unequal the dual matrices' eigenvalues are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmi.arrays import EPS, Array, triangle
from lmi.expressions import Term
from lmi.problem import Problem, coefficients_of

_MOST_ENTRIES = 2e7  # of J
#: With no number above the first, all that underflow can take from a sum is far below the second.
_LARGEST, _UNDERFLOW = 1e30, 1e-120


class _Turned(NamedTuple):
    """L'·F·L as lower triangles, for the constant and then for each unknown.

    Rounding has moved each row of `rows` by at most its `doubt`, in the Frobenius norm, and its trace by no more.
    """

    rows: Array
    traces: Array
    doubt: Array


def lower_bound(problem: Problem, factors: Sequence[Array], point: Array) -> float:
    """Return a number that the objective is never below, or -inf. It is close only if `point` is near the optimum."""
    if not (applies(problem) and _is_tame(problem, factors, point)):
        return -np.inf
    turned = _turned(problem, factors)
    rounding = EPS * (problem.size + turned.rows.shape[1] + 8)
    change = _least_change(turned.rows[1:], problem.cost - turned.traces[1:], turned.doubt[1:])
    if not change < 1:
        return -np.inf
    weights = np.append(1.0, point)
    doubt = np.abs(weights) @ (turned.doubt + rounding * (np.abs(turned.traces) + _norms(turned.rows)))
    gap = weights @ turned.traces + 2 * change * np.linalg.norm(weights @ turned.rows) + 3 * doubt + _UNDERFLOW
    constant, linear = float(problem.objective.constant[0, 0]), float(problem.cost @ point)
    error = rounding * np.abs(point) @ np.abs(problem.cost)
    return float(constant + linear - gap - error - 4 * EPS * (abs(constant) + abs(linear) + abs(gap)))


def applies(problem: Problem) -> bool:
    """Return whether a problem is small enough, and has inequalities alone."""
    entries = sum(matrix.order * (matrix.order + 1) // 2 for matrix in problem.inequalities.values())
    plain = not (problem.equalities or problem.weights or problem.margin)
    return plain and problem.size <= entries <= _MOST_ENTRIES / problem.size


def _is_tame(problem: Problem, factors: Sequence[Array], point: Array) -> bool:
    if any(L.shape[0] != L.shape[1] for L in factors):
        return False
    numbers = [point, problem.cost, *factors]
    for matrix in problem.inequalities.values():
        numbers += [matrix.constant, *(factor for term in matrix.halves for factor in (term.left, term.right))]
    return bool(np.abs(np.concatenate(numbers, axis=None)).max() < _LARGEST)


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows)) + _UNDERFLOW


def _turned(problem: Problem, factors: Sequence[Array]) -> _Turned:
    parts, traces, sizes, depth = [], np.zeros(1 + problem.size), np.zeros(1 + problem.size), len(factors) + 8
    for matrix, L in zip(problem.inequalities.values(), factors, strict=True):
        halves = [Term(t.variable, L.T @ t.left, L.T @ t.right, picks=t.picks) for t in matrix.halves]
        whole = coefficients_of(problem, halves, (L.shape[1],) * 2)
        whole = np.concatenate([(L.T @ matrix.constant @ L / 2)[None], whole])
        rows, columns = triangle(L.shape[1])
        parts.append(whole[:, rows, columns] + whole[:, columns, rows])
        traces += 2 * np.trace(whole, axis1=1, axis2=2)
        # Each term's rounding is at most a share of the product of the lengths of its two factors.
        lengths = _norms(L)[None]
        bounds = [
            Term(t.variable, lengths @ np.abs(t.left), lengths @ np.abs(t.right), picks=t.picks) for t in matrix.halves
        ]
        sizes[0] += (lengths @ np.abs(matrix.constant) @ lengths.T).item()
        sizes[1:] += 2 * coefficients_of(problem, bounds, (1, 1))[:, 0, 0]
        depth = max(depth, len(factors) + 8 + 2 * len(L) + L.shape[1] + _most_summands(matrix.halves))
    return _Turned(np.hstack(parts), traces, EPS * depth * sizes + _UNDERFLOW)


def _most_summands(terms: Sequence[Term]) -> int:
    """Return the most products that one entry of one unknown's coefficient adds up."""
    counts: dict[object, int] = {}
    for term in terms:
        counts[term.variable] = counts.get(term.variable, 0) + (2 if term.picks is None else len(term.picks))
    return max(counts.values(), default=0)


def _least_change(J: Array, residual: Array, doubt: Array) -> float:
    """Return at least the norm of the least w with J·w = residual, where each row and entry may be off by `doubt`."""
    count, length = J.shape
    upper = lapack.dgeqrf(J.T, lwork=64 * count)[0][:count]
    inverse, singular = lapack.dtrtri(upper)
    if singular:
        return np.inf
    T = np.triu(inverse).T
    orthonormal = T @ J
    gram = orthonormal @ orthonormal.T
    defect = np.linalg.norm(gram - np.eye(count)) + EPS * (length + 4) * np.trace(gram)
    blur = np.linalg.norm(np.abs(T) @ (doubt + EPS * (count + 2) * (_norms(J) + np.abs(residual))))
    if not (defect < 0.1 and blur < 0.5):
        return np.inf
    return float(1.01 * (np.linalg.norm(T @ residual) + blur) / (0.94 - blur))
