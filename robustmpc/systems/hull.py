"""The point of a convex hull that is nearest to another."""

import numpy as np

from lmi.arrays import Array


def nearest_mixture(corners: Array, point: Array | float, units: Array) -> Array:
    """Return the weights, which add up to 1, of the mixture of rows that comes nearest to a point in these units."""
    from scipy.optimize import nnls

    matrix = np.ones((corners.shape[1] + 1, len(corners)))
    matrix[:-1] = ((corners - point) / np.where(units > 0, units, 1.0)).T
    wanted = np.zeros(len(matrix))
    wanted[-1] = 1.0
    weights = nnls(matrix, wanted, maxiter=50 * sum(matrix.shape))[0]
    return weights / (weights.sum() or 1.0)
