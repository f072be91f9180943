"""The exact polynomials of a loop: its characteristic polynomial, and the one whose sign bounds its gain."""

from collections import defaultdict
from functools import lru_cache, reduce
from itertools import combinations
from math import comb, lcm, prod
from operator import add
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpz_mat

from lmi.deadline import in_force
from lmi.errors import SolverError
from robustmpc.proofs.loops.model import LoopModel
from robustmpc.proofs.loops.points import in_continuous_time

#: The most coefficients of one polynomial, and the most minors of a transfer matrix.
MAX_COEFFICIENTS, MAX_MINORS = 400_000, 300
Powers = tuple[int, ...]


def require_size(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        raise SolverError(f"its polynomial would have {count:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}")


def determinant(rows: list[list[fmpq_mpoly]]) -> fmpq_mpoly:
    """A bound on the degree in each variable makes the values on a grid decide it. Elimination is far slower."""
    ring, order, scale = rows[0][0].context(), len(rows), 1
    matrices: dict[Powers, Any] = defaultdict(lambda: np.zeros((order, order), object))
    for i, row in enumerate(rows):
        common = lcm(*(int(coefficient.q) for entry in row for coefficient in entry.coeffs()))
        scale *= common
        for j, entry in enumerate(row):
            for powers, coefficient in entry.terms():
                matrices[tuple(map(int, powers))][i, j] = int(coefficient * common)
    if not matrices:
        return ring.constant(0)
    axes = np.flatnonzero(np.max(list(matrices), axis=0)).tolist()
    sizes = [_degree(matrices, axis) + 1 for axis in axes]
    require_size(prod(sizes))
    terms = {tuple(powers[axis] for axis in axes): fmpz_mat(matrix.tolist()) for powers, matrix in matrices.items()}
    values = np.array(_on_the_grid(terms, sizes), object).reshape(sizes)
    for place, size in enumerate(sizes):
        inverse, common = _interpolation(size)
        values, scale = along(inverse, values, place), scale * common
    found: dict[tuple[int, ...], Any] = {}
    exponents = np.zeros(ring.nvars(), int)
    for index in np.ndindex(values.shape):
        if values[index]:
            exponents[axes] = index
            found[tuple(exponents.tolist())] = values[index]
    return ring.from_dict(found) / scale


def along(matrix: Any, tensor: Any, axis: int) -> Any:
    """Apply a matrix along one axis."""
    in_force().enforce()
    return np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)


def _degree(matrices: dict[Powers, Any], axis: int) -> int:
    """After constant row operations, only as many rows as a rank hold each power of a variable. So for columns."""
    bounds = []
    for turned in (False, True):
        total = 0
        for least in range(1, max(powers[axis] for powers in matrices) + 1):
            stacked = np.hstack([M.T if turned else M for powers, M in matrices.items() if powers[axis] >= least])
            total += fmpz_mat(stacked[:, (stacked != 0).any(axis=0)].tolist()).rank()
        bounds.append(total)
    return min(bounds)


def _nodes(count: int) -> range:
    return range(-(count // 2), count - count // 2)


def _on_the_grid(terms: dict[Powers, fmpz_mat], sizes: list[int]) -> list[int]:
    if not sizes:
        in_force().enforce()
        return [int(terms[()].det())]
    values = []
    for node in _nodes(sizes[0]):
        reduced: dict[Powers, fmpz_mat] = {}
        for powers, matrix in terms.items():
            term = matrix * node ** powers[0] if powers[0] else matrix
            reduced[powers[1:]] = reduced[powers[1:]] + term if powers[1:] in reduced else term
        values += _on_the_grid(reduced, sizes[1:])
    return values


@lru_cache(64)
def _interpolation(count: int) -> tuple[Any, int]:
    """Return the inverse of the nodes' Vandermonde matrix, as integers and their denominator."""
    integers, common = fmpq_mat([[node**power for power in range(count)] for node in _nodes(count)]).inv().numer_denom()
    return np.array([[int(entry) for entry in row] for row in integers.tolist()], object), int(common)


def common_denominator(entries: Any) -> fmpq_mpoly:
    return reduce(lambda a, b: a * (b / a.gcd(b)), (entry.bottom for entry in entries))


class Polynomials:
    """Each is a list of coefficients, lowest power first, that are polynomials in the parameters and the atoms."""

    def __init__(self, model: LoopModel) -> None:
        self._s, self._states = model.variables.s, model.states
        self._system, self._factors = model.system, model.denominators
        self._characteristic: list[fmpq_mpoly] | None = None
        self._squares: list[list[fmpq_mpoly]] | None = None

    def _pencil(self, columns: int) -> tuple[list[list[fmpq_mpoly]], list[fmpq_mpoly]]:
        """Return the first columns of [sI - A, -B; -C, -D], with each row times its denominator, and those."""
        bottoms = [common_denominator(row[:columns]) for row in self._system]
        rows = [
            [-entry.top * (bottom / entry.bottom) for entry in row[:columns]]
            for row, bottom in zip(self._system, bottoms, strict=True)
        ]
        for k in range(self._states):
            rows[k][k] += self._s * bottoms[k]
        return rows, bottoms

    def _reduced(self, polynomials: list[fmpq_mpoly]) -> list[list[fmpq_mpoly]]:
        """Divide out the denominators that all of them hold, since those are shown never to be 0. Split them by s."""
        assert not polynomials[0].is_zero()
        for factor in self._factors:
            while all((own % factor).is_zero() for own in polynomials):
                polynomials = [own / factor for own in polynomials]
        found = []
        for polynomial in polynomials:
            by_power: list[dict[Any, fmpq]] = [{} for _ in range(self._states + 1)]
            for powers, coefficient in polynomial.terms():
                by_power[powers[-1]][(*powers[:-1], 0)] = coefficient
            found.append([polynomial.context().from_dict(terms) for terms in by_power])
        return found

    def characteristic(self) -> list[fmpq_mpoly]:
        if self._characteristic is None:
            (self._characteristic,) = self._reduced([determinant(self._pencil(self._states)[0][: self._states])])
        return self._characteristic

    def squares(self, model: LoopModel) -> list[list[fmpq_mpoly]]:
        """Return, for each order, the sum of |χ·minor|² over the transfer matrix's minors, as a polynomial in ω²."""
        if self._squares is None:
            n, (height, width) = self._states, self._system.shape
            if (count := comb(height + width - 2 * n, width - n)) > MAX_MINORS:
                raise SolverError(f"its transfer matrix has {count:,} minors, and the limit is {MAX_MINORS}")
            rows, bottoms = self._pencil(width)
            orders, minors = [], []
            for order in range(min(height, width) - n + 1):
                for outputs in combinations(range(n, height), order):
                    others = prod(bottoms[i] for i in range(n, height) if i not in outputs)
                    for inputs in combinations(range(n, width), order):
                        bordered = [[rows[i][j] for j in (*range(n), *inputs)] for i in (*range(n), *outputs)]
                        minors.append(determinant(bordered) * others)
                        orders.append(order)
            squares = [[0 * self._s] * (n + 1)] * (orders[-1] + 1)
            for order, minor in zip(orders, self._reduced(minors), strict=True):
                squares[order] = list(map(add, squares[order], _squared(in_continuous_time(model, minor, 0.0))))
            self._squares = squares
        return self._squares


def even_and_odd(coefficients: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return E and O such that χ(jω) = E(ω²) + jω·O(ω²)."""
    even, odd = ([c * (-1) ** k for k, c in enumerate(coefficients[first::2])] for first in (0, 1))
    return even, odd


def _squared(coefficients: list[fmpq_mpoly]) -> list[fmpq_mpoly]:
    """Return |χ(jω)|² = E² + ω²·O²."""
    found = [0 * coefficients[0]] * len(coefficients)
    for shift, part in enumerate(even_and_odd(coefficients)):
        for i, first in enumerate(part):
            in_force().enforce()
            for j, second in enumerate(part[: i + 1]):
                found[i + j + shift] = found[i + j + shift] + first * second * (1 if i == j else 2)
    return found


def gain_polynomial(model: LoopModel, gain: fmpq) -> list[fmpq_mpoly]:
    """Return |χ|²·det(I - G*G/γ²), by the Cauchy-Binet formula. It is 0 where a singular value of G is γ."""
    squares = polynomials_of(model).squares(model)
    weights = [(-1 / gain**2) ** order for order in range(len(squares))]
    found = []
    for column in zip(*squares, strict=True):
        terms = [own * weight for own, weight in zip(column, weights, strict=True)]
        found.append(sum(terms[1:], terms[0]))
    return found


_KEPT: WeakKeyDictionary[LoopModel, Polynomials] = WeakKeyDictionary()


def polynomials_of(model: LoopModel) -> Polynomials:
    if model not in _KEPT:
        _KEPT[model] = Polynomials(model)
    return _KEPT[model]
