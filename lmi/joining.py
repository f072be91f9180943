"""Matrices that are put together from expressions: in blocks, or as a Kronecker product."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lmi.errors import InputError
from lmi.expressions import Expression, I, as_expression, row_hint
from lmi.formulas import computed


def block(rows: Sequence[Sequence[Any]]) -> Expression:
    """Join blocks into one matrix, as `numpy.block` does for arrays.

    Parameters
    ----------
    rows : list of lists
        Expressions, arrays, or 0 for a zero block whose row and column have another block.

    Examples
    --------
    >>> import lmi
    >>> X, Y = lmi.Symmetric("X", 2), lmi.Matrix("Y", 1, 2)
    >>> lmi.block([[X, 0], [Y, Y]]).shape
    (3, 4)
    """
    if not (isinstance(rows, list | tuple) and rows and all(isinstance(row, list | tuple) and row for row in rows)):
        raise InputError("lmi.block needs a list of rows, each a list of blocks")
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the rows of lmi.block must have equally many blocks, found {[len(row) for row in rows]}")
    blocks = {
        (i, j): as_expression(entry)
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
        if not (np.isscalar(entry) and entry == 0)
    }
    heights, widths = [1] * len(rows), [1] * len(rows[0])
    for (i, j), entry in reversed(blocks.items()):
        heights[i], widths[j] = entry.shape
    above = np.split(I(sum(heights)), np.cumsum(heights)[:-1], axis=1)
    beside = np.split(I(sum(widths)), np.cumsum(widths)[:-1])
    total = Expression(np.zeros((sum(heights), sum(widths))))
    for (i, j), entry in blocks.items():
        if entry.shape != (heights[i], widths[j]):
            expected, hint = (heights[i], widths[j]), row_hint(*blocks.values())
            raise InputError(f"block ({i}, {j}) must have shape {expected}, found {entry.shape}{hint}")
        total = total + above[i] @ entry @ beside[j]
    return total


def kron(first: Any, second: Any) -> Expression:
    """Return the Kronecker product of `first` and `second`, of which at most one holds variables."""
    first, second = as_expression(first), as_expression(second)
    if first.terms and second.terms:
        raise InputError("a product of two variables is not linear")
    known, unknown = (second, first) if first.terms else (first, second)

    def spread(column: Any, order: int) -> Expression:
        factors = (I(order), column) if unknown is first else (column, I(order))
        return Expression(computed(np.kron, *factors))

    rows, columns = unknown.shape
    units = I(known.shape[1])
    parts = [
        spread(known.constant[:, [k]], rows) @ unknown @ spread(units[:, [k]], columns).T for k in range(len(units))
    ]
    return sum(parts[1:], parts[0])


def _numpy_block(blocks: Any) -> Expression:
    if not any(isinstance(row, list) for row in blocks):
        return block([blocks])
    return block([[block([row])] for row in blocks])


_OURS: dict[str, Callable[..., Expression]] = {
    "block": _numpy_block,
    "hstack": lambda blocks: block([list(blocks)]),
    "vstack": lambda blocks: block([[entry] for entry in blocks]),
    "kron": kron,
    "transpose": lambda matrix: matrix.T,
}
_REFUSED = dict.fromkeys(["concatenate", "stack", "column_stack", "append", "diag", "tile"], "lmi.block")
_REFUSED |= {"trace": "lmi.trace", "outer": "@", "block": "lmi.block", "hstack": "lmi.block", "vstack": "lmi.block"}


def for_numpy(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """Answer a NumPy function that was called on expressions."""
    name = function.__name__
    if name in _OURS and not options:
        return _OURS[name](*arguments)
    if name in _REFUSED:
        raise InputError(f"numpy.{name} does not take expressions in this way; use {_REFUSED[name]}")
    return function.__wrapped__(*arguments, **options)
