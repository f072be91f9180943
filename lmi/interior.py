"""A lower bound from a dual point that lies strictly inside, checked in floats with bounds on their rounding.

The dual matrices L·L' miss their equations by r. Let J map W to the gradient of trace(L·W·L'·F(y)). If J·W = r for
some W of norm s < 1, then L·(I + W)·L' is a dual point that misses nothing. With S = L'·F(y)·L at any y, its objective
is at least cost·y - trace(S) - s·‖S‖.

Such a W exists if, for some square T, the least singular value of T·J is at least |T·r|/s. The T that makes T·J
orthonormal lets floats show that, however unequal the dual matrices' eigenvalues are.

The price of an equality is one more entry of W, times a large weight. It has no sign to keep.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lmi.arrays import EPS, Array, triangle
from lmi.expressions import Term
from lmi.problem import Problem, coefficients_of

_MOST_ENTRIES = 2e7  # of J
_PRICE_ROOM = 1e3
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
    turned = _with_equalities(problem, _turned(problem, factors), point)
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
    """Return whether a problem is small enough, and has a linear objective and no margin."""
    entries = sum(matrix.order * (matrix.order + 1) // 2 for matrix in problem.inequalities.values())
    entries += sum(matrix.constant.size for matrix in problem.equalities.values())
    return not (problem.weights or problem.margin) and problem.size <= entries <= _MOST_ENTRIES / problem.size


def _is_tame(problem: Problem, factors: Sequence[Array], point: Array) -> bool:
    if any(L.shape[0] != L.shape[1] for L in factors):
        return False
    numbers = [point, problem.cost, *factors]
    for matrix in (*problem.inequalities.values(), *problem.equalities.values()):
        numbers += matrix.data()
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


def _with_equalities(problem: Problem, turned: _Turned, point: Array) -> _Turned:
    """Each entry of an equality gets a weight at which a price of 1 would outweigh the objective."""
    columns, doubt = [turned.rows], turned.doubt
    objective = min(np.abs(problem.cost) @ np.abs(point) + abs(turned.traces[0]), _LARGEST)
    for matrix in problem.equalities.values():
        absolute = [term.with_factors(np.abs(term.left), np.abs(term.right)) for term in matrix.terms]
        values, sizes = (
            np.concatenate([constant[None], coefficients_of(problem, terms, matrix.shape)]).reshape(
                1 + problem.size, -1
            )
            for constant, terms in ((matrix.constant, matrix.terms), (np.abs(matrix.constant), absolute))
        )
        at_point = np.abs(np.append(1.0, point)) @ sizes
        weights = (
            _PRICE_ROOM
            * objective
            / np.maximum(at_point, 1e-9 * sizes[1:].max(axis=0) * np.abs(point).max() + 1 / _LARGEST)
        )
        columns.append(values * weights)
        doubt = doubt + EPS * (_most_summands(matrix.terms) + 4) * _norms(sizes * weights)
    return _Turned(np.hstack(columns), turned.traces, doubt)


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
