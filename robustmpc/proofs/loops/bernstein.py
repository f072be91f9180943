"""Polynomials in their Bernstein form. On a box, their values lie in the convex hull of their control points."""

from collections.abc import Sequence
from functools import lru_cache
from math import comb, lcm, prod
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpz_poly

from lmi.arrays import Array
from lmi.exact import Exact
from robustmpc.proofs.loops.determinants import along, require_size
from robustmpc.systems.rational import Interval, degrees

#: A polynomial of degree d is a form of degree d in a pair (u, v). That pair is (x, 1) for a variable x.
Pair = tuple[fmpq, fmpq]


def integer_tensor(polynomials: Sequence[fmpq_mpoly], count: int) -> Any:
    """Return the coefficients, all times one positive number. The list's axis is followed by one per variable."""
    shape = (np.max([degrees(own) for own in polynomials], axis=0)[:count] + 1).tolist()
    require_size(len(polynomials) * prod(shape))
    common = lcm(*{int(coefficient.q) for own in polynomials for coefficient in own.coeffs()})
    tensor = np.zeros((len(polynomials), *shape), object)
    for k, polynomial in enumerate(polynomials):
        for powers, coefficient in (polynomial * common).terms():
            tensor[(k, *map(int, powers[:count]))] = int(coefficient)
    return tensor


def ends_of(interval: Interval) -> tuple[Pair, Pair]:
    return (interval[0], fmpq(1)), (interval[1], fmpq(1))


def control_points(tensor: Any, ends: Sequence[tuple[Pair, Pair]]) -> Any:
    """Return them exactly, all times one positive number. `ends` has the pair at both ends of each of the last axes."""
    for axis, own in enumerate(ends, tensor.ndim - len(ends)):
        if tensor.shape[axis] > 1:
            tensor = along(_conversion(tensor.shape[axis] - 1, own), tensor, axis)
    return tensor


@lru_cache(256)
def _conversion(degree: int, ends: tuple[Pair, Pair]) -> Any:
    """Along the interval, u and v are linear. So each term uᵐ·vᵈ⁻ᵐ is a product of linear factors."""
    common = lcm(*(int(number.q) for pair in ends for number in pair))
    u, v = (fmpz_poly([int(pair[k] * common) for pair in ends]) for k in (0, 1))
    binomials = [comb(degree, k) for k in range(degree + 1)]
    terms = [u**m * v ** (degree - m) for m in range(degree + 1)]
    return np.array(
        [[int(term[k]) * (lcm(*binomials) // binomials[k]) for term in terms] for k in range(degree + 1)], object
    )


def as_floats(integers: Any) -> Array:
    """Divide by a power of 2 that brings the largest near 1. Each is then rounded once, or underflows."""
    return Exact(integers, -int(np.abs(integers).max()).bit_length()).rounded()


@lru_cache(64)
def _halving(count: int) -> Array:
    """Return de Casteljau's matrices for the lower and the upper half, stacked."""
    lower = np.array([[comb(k, i) / 2**k for i in range(count)] for k in range(count)])
    return np.vstack([lower, lower[::-1, ::-1]])


def halved(points: Array, axis: int) -> tuple[Array, Array]:
    """Return the control points of both halves of an axis. Each is a mean of the given ones."""
    count, after = points.shape[axis], prod(points.shape[axis + 1 :])
    if after == 1:
        both = (points.reshape(-1, count) @ _halving(count).T)[:, :, None]
    else:
        both = _halving(count) @ points.reshape(-1, count, after)
    return both[:, :count].reshape(points.shape), both[:, count:].reshape(points.shape)
