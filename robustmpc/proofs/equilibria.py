"""Whether a state and an input stay put, and all the states and inputs that do."""

import numpy as np

from lmi.arrays import Array
from lmi.exact import Exact
from lmi.formulations.data import Vertex
from lmi.precise import Precise, rounded, solve

#: An equality that floats cannot hold may miss by this share of its terms.
TOLERANCE = 1e-10
#: An input counts among those terms up to this many times the least input that would do.
_LARGEST_INPUT = 1e3
_DUST = 1e-60  # what high precision leaves of a zero, in natural units


def is_held(on_given: Array, given: Array, on_u: Array, u: Array) -> bool:
    """Return whether on_given·given + on_u·u = 0. Large inputs that cancel earn no tolerance."""
    if not (np.isfinite(given).all() and np.isfinite(u).all()):
        return False
    missed, own = np.abs((Exact.of(on_given) @ given + Exact.of(on_u) @ u).rounded()), np.abs(on_given) @ np.abs(given)
    if (missed <= TOLERANCE * own).all():
        return True
    rows = np.abs(on_u).max(axis=1, keepdims=True)
    scaled = on_u / np.where(rows > 0, rows, 1.0)
    columns = np.where(on_u.any(axis=0), np.abs(scaled).max(axis=0), 1.0)
    least = np.linalg.lstsq(scaled / columns, on_given @ given / np.where(rows > 0, rows, np.inf)[:, 0], rcond=None)[0]
    counted = np.minimum(np.abs(u), _LARGEST_INPUT * np.abs(least).max() / columns)
    return bool((missed <= TOLERANCE * (own + np.abs(on_u) @ counted)).all())


def completed(vertex: Vertex, free: Array, values: Array, units: Array, push: Precise | None = None) -> Exact:
    """Return, as columns, the (x, u) with x = A·x + B·u + push whose entries `free` have these values."""
    placed = np.eye(sum(vertex.B.shape))
    rows = Precise(np.hstack([vertex.A, vertex.B])) - placed[: len(vertex.A)]
    rest, known = np.delete(placed, free, axis=1), placed[:, free] @ values
    right = rows @ known if push is None else rows @ known + push
    found = known - rest @ solve(rows @ rest, right)
    sizes = np.abs(rounded(found)) / units[:, None]
    return Exact.of(found) * (sizes > _DUST * sizes.max(axis=0))


def exact_basis(vertex: Vertex, basis: Array, units: Array) -> Exact | None:
    """Return the basis of all steady states that this one is a rounding of, if it is one.

    Each column must have an entry that is 0 in the others. Those entries decide the rest.
    """
    alone = np.abs(basis) / units[:, None] * (np.count_nonzero(basis, axis=1) == 1)[:, None]
    if not (np.isfinite(basis).all() and alone.max(axis=0).all()):
        return None
    free = alone.argmax(axis=0)
    try:
        found = completed(vertex, free, basis[free], units)
    except np.linalg.LinAlgError:
        return None
    close = np.abs(found.rounded() - basis) <= TOLERANCE * (np.abs(basis) + np.outer(units, alone.max(axis=0)))
    return found if close.all() else None
