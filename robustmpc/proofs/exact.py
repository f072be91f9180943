"""Definiteness in rational arithmetic. Floating point only proposes; every conclusion is exact."""

import numpy as np
from flint import fmpq

from lmi.arrays import Array, diagonal_scale


def rational(values: Array | float) -> Array:
    """Return floats as the rationals that they are, in an object array."""
    return np.vectorize(lambda value: fmpq(*float(value).as_integer_ratio()), otypes=[object])(values)


def is_positive(matrix: Array, *, strict: bool) -> bool:
    """Return whether a symmetric rational matrix is positive definite or, if not `strict`, semidefinite."""
    if np.abs(matrix).max() < fmpq(10) ** 300:
        rounded = matrix.astype(float)
        scale = diagonal_scale(rounded)
        values, vectors = np.linalg.eigh(rounded / np.outer(scale, scale))
        basis = vectors / scale[:, None]
        if values[0] > 0:  # a congruence that is diagonally dominant is definite, and so is the matrix
            T = rational(basis / np.sqrt(values))
            near_identity = T.T @ matrix @ T
            if (2 * near_identity.diagonal() > np.abs(near_identity).sum(axis=1)).all():
                return True
        witness = rational(basis[:, 0])
        if witness @ matrix @ witness < 0:
            return False
    return _eliminate(matrix, strict)


def _eliminate(matrix: Array, strict: bool) -> bool:
    while len(matrix):
        pivot, column, matrix = matrix[0, 0], matrix[1:, 0], matrix[1:, 1:]
        if pivot > 0:
            matrix = matrix - np.outer(column, column / pivot)
        elif pivot < 0 or strict or (column != 0).any():
            return False
    return True
