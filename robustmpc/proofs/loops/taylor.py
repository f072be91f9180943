"""Taylor models: a matrix over a box, as a quadratic in the box's own coordinates t, and a bound on all that it misses.

Each operation adds what it drops, and its own rounding, to that bound. All work on many boxes at once.
"""

from functools import lru_cache
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array
from robustmpc.systems.rational import Ratio, below

#: The exponential's series has this many terms, for a matrix that was halved until its norm is this small.
_TERMS, _SMALL = 10, 0.125
_MOST_HALVINGS = 40


@lru_cache(16)
def _pairs(count: int) -> tuple[Array, Array]:
    return np.triu_indices(count)


class Taylor(NamedTuple):
    """`terms` has the shape (boxes, monomials, rows, columns): 1, each t, and each product of two. |t| ≤ 1."""

    terms: Array
    error: Array
    count: int  # type: ignore[assignment]

    @classmethod
    def constant(cls, matrices: Array, count: int) -> "Taylor":
        terms = np.zeros((len(matrices), 1 + count + len(_pairs(count)[0]), *matrices.shape[1:]))
        terms[:, 0] = matrices
        return cls(terms, np.zeros(matrices.shape), count)

    @property
    def centre(self) -> Array:
        return self.terms[:, 0]

    @property
    def slopes(self) -> Array:
        return self.terms[:, 1 : 1 + self.count]

    @property
    def curvatures(self) -> Array:
        return self.terms[:, 1 + self.count :]

    @property
    def size(self) -> Array:
        """A bound on each entry of the quadratic."""
        return np.abs(self.terms).sum(axis=1)

    def _rounded(self, terms: Array, error: Array, size: Array, operations: int) -> "Taylor":
        charge = EPS * (operations + terms.shape[1] + 8)
        return Taylor(terms, (error + charge * size) * (1 + charge) + 1e-300 * (size > 0), self.count)

    def plus(self, other: "Taylor") -> "Taylor":
        return self._rounded(self.terms + other.terms, self.error + other.error, self.size + other.size, 1)

    def scaled(self, factor: Any) -> "Taylor":
        """`factor` may be the rounding of the true one."""
        return self._rounded(self.terms * factor, self.error * np.abs(factor), self.size * np.abs(factor), 2)

    def times(self, other: "Taylor") -> "Taylor":
        first, second = _pairs(self.count)
        terms = self.terms[:, :1] @ other.terms
        terms[:, 1:] += self.terms[:, 1:] @ other.terms[:, :1]
        terms[:, 1 + self.count :] += self.slopes[:, first] @ other.slopes[:, second]
        mixed = np.flatnonzero(first < second)
        terms[:, 1 + self.count + mixed] += self.slopes[:, second[mixed]] @ other.slopes[:, first[mixed]]
        (own_1, own_2), (other_1, other_2) = (
            [np.abs(part).sum(axis=1) for part in (model.slopes, model.curvatures)] for model in (self, other)
        )
        own, theirs = np.abs(self.centre) + own_1 + own_2, np.abs(other.centre) + other_1 + other_2
        error = own_1 @ other_2 + own_2 @ (other_1 + other_2) + own @ other.error + self.error @ (theirs + other.error)
        return self._rounded(terms, error, own @ theirs, 2 * self.terms.shape[-1] + other.terms.shape[1])

    def part(self, rows: slice, columns: slice) -> "Taylor":
        return Taylor(self.terms[..., rows, columns], self.error[..., rows, columns], self.count)

    def transposed(self) -> "Taylor":
        return Taylor(self.terms.mT, self.error.mT, self.count)

    def over(self, other: "Taylor") -> "Taylor":
        """Return the rows of this model above those of another."""
        terms = np.concatenate([self.terms, other.terms], axis=-2)
        return Taylor(terms, np.concatenate([self.error, other.error], axis=-2), self.count)

    def like(self, matrices: Any) -> "Taylor":
        """Return constant matrices, for the same boxes."""
        return Taylor.constant(np.broadcast_to(matrices, (len(self.terms), *np.shape(matrices)[-2:])), self.count)

    def reciprocal(self) -> "Taylor":
        """For a number. If a guess g leaves |1 - g·x| ≤ r < 1, then 1/x is within |g|·r/(1 - r) of it."""
        one, first = self.like([[1.0]]), self.like(1 / self.centre)
        missed = one.plus(self.times(first).scaled(-1))
        guess = first.times(one.plus(missed).plus(missed.times(missed)))._replace(error=one.error)
        left = one.plus(self.times(guess).scaled(-1))
        share = (left.size + left.error) * (1 + 1e-12)
        return guess._replace(error=np.where(share < 0.9, guess.size * share / (1 - share) * (1 + 1e-12), np.inf))

    def exponential(self) -> "Taylor":
        """Scale the rows and columns by powers of 2, halve the matrix, sum the series with its tail, and square."""
        order, sizes = self.terms.shape[-1], self.size + self.error
        is_finite = np.asarray((sizes < 1e100).all(axis=(1, 2)))
        largest = sizes[is_finite].max(axis=0, initial=0)
        reach = max(2 * np.abs(np.linalg.eigvals(largest)).max(), _SMALL / 2)
        weights = np.abs(np.linalg.solve(np.eye(order) - largest / reach, np.ones(order))).clip(1, 1e100)
        weights = 2.0 ** np.ceil(np.log2(weights))
        similar = weights / weights[:, None]
        halvings = max(int(np.ceil(np.log2(1.01 * (largest * similar).sum(axis=1).max() / _SMALL + 1e-300))), 0)
        if halvings > _MOST_HALVINGS:
            return self._replace(error=np.full(self.error.shape, np.inf))
        small, identity = self.scaled(similar / 2**halvings), self.like(np.eye(order))
        found = identity
        for k in range(_TERMS, 0, -1):
            found = identity.plus(small.times(found).scaled(1 / k))
        tail = np.linalg.matrix_power(small.size + small.error, _TERMS + 1) / factorial(_TERMS + 1)
        tail = np.where(is_finite[:, None, None], tail @ (1.01 * np.eye(order) + 2 * _SMALL), np.inf)
        found = found._replace(error=(found.error + tail) * (1 + 2 * EPS))
        for _ in range(halvings):
            found = found.times(found)
        return found.scaled(1 / similar)


def evaluated(matrices: list[Any], ranges: Array) -> list[Taylor]:
    """Return matrices of rational functions. `ranges` has the variables' (low, high) in each box."""
    boxes, count = ranges.shape[:2]
    one = Taylor.constant(np.ones((boxes, 1, 1)), count)
    variables = []
    for k, (low, high) in enumerate(ranges.transpose(1, 2, 0)):
        terms = 0 * one.terms
        terms[:, 0, 0, 0], terms[:, 1 + k, 0, 0] = (low + high) / 2, (high - low) / 2
        variables.append(Taylor(terms, 2 * EPS * (np.abs(low) + np.abs(high))[:, None, None], count))
    monomials: dict[tuple[int, ...], Taylor] = {(): one}
    reciprocals: dict[str, Taylor] = {}

    def monomial(factors: tuple[int, ...]) -> Taylor:
        if factors not in monomials:
            monomials[factors] = monomial(factors[:-1]).times(variables[factors[-1]])
        return monomials[factors]

    def polynomial(own: Any) -> Taylor:
        total = one.scaled(0.0)
        for powers, coefficient in own.terms():
            factors = tuple(k for k, power in enumerate(powers) for _ in range(power))
            total = total.plus(monomial(factors).scaled(below(coefficient)))
        return total

    def ratio(entry: Ratio) -> Taylor:
        if entry.bottom.is_one():
            return polynomial(entry.top)
        if (key := str(entry.bottom)) not in reciprocals:
            reciprocals[key] = polynomial(entry.bottom).reciprocal()
        return polynomial(entry.top).times(reciprocals[key])

    found = [Taylor.constant(np.zeros((boxes, *matrix.shape)), count) for matrix in matrices]
    for model, matrix in zip(found, matrices, strict=True):
        for (i, j), entry in np.ndenumerate(matrix):
            if entry.top.is_constant() and entry.bottom.is_one():
                model.terms[:, 0, i, j] = value = below(entry.at([]))
                model.error[:, i, j] = 2 * EPS * abs(value) + (0.0 if entry.top.is_zero() else 1e-300)
            else:
                own = ratio(entry)
                model.terms[:, :, i, j], model.error[:, i, j] = own.terms[:, :, 0, 0], own.error[:, 0, 0]
    return found
