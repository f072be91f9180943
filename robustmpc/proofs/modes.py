"""The modes that an input cannot move or an output cannot see."""

import numpy as np

from lmi.arrays import Array

_RANK_TOLERANCE = 1e-11
#: A mode within this of the unit circle counts as on it.
CIRCLE_TOLERANCE = 1e-10


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def worst_fixed_mode(A: Array, B: Array) -> tuple[float, Array | None]:
    """Return the largest modulus among the eigenvalues of A that B cannot move, and a left eigenvector's real part.

    With (A', C') it gives the worst mode that C cannot see, and its right eigenvector. The modulus is 0 if none.
    """
    n = len(A)
    # Size each state by how strongly an input first reaches it, which makes the rank test free of units.
    reach = np.abs(B).max(axis=1, initial=0)
    for _ in range(n):
        grown = np.where(reach > 0, reach, np.abs(A) @ reach)
        if np.array_equal(grown, reach):
            break
        reach = grown
    scale = np.where(reach > 0, reach, 1.0)
    A, B = A * scale / scale[:, None], B / scale[:, None]
    norms = np.linalg.norm(B, axis=0)
    rest, block = np.eye(n), B[:, norms > 0] / norms[norms > 0]
    size = max(1.0, float(np.linalg.norm(A[np.ix_(reach > 0, reach > 0)])))
    while rest.shape[1] and block.shape[1]:  # the orthogonal staircase
        directions, strengths, _ = np.linalg.svd(rest.T @ block)
        rank = int((strengths > _RANK_TOLERANCE).sum())
        block, rest = A @ (rest @ directions[:, :rank]) / size, rest @ directions[:, rank:]
    if not rest.shape[1]:
        return 0.0, None
    values, vectors = np.linalg.eig((rest.T @ A @ rest).T)
    worst = int(np.abs(values).argmax())
    return float(abs(values[worst])), rest @ vectors[:, worst].real / scale
