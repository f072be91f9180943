"""The limits of one stage of a QP-MPC, from the user's arguments."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.systems import arguments
from robustmpc.systems.models import System


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """lower ≤ x·(state) + u·(input) + x_next·(next state) + w·(known disturbance) ≤ upper, at every stage.

    Attributes
    ----------
    x, u, x_next, w : array_like, optional
        Matrices with one row per limit. One that is left out is zero.
    lower, upper : scalar or array_like, optional
    name : str
        Used in messages, followed by the row's label.
    labels : sequence of str, optional
        One per row; the row's index by default.
    """

    x: Any = None
    u: Any = None
    x_next: Any = None
    w: Any = None
    lower: Any = None
    upper: Any = None
    name: str = "constraint"
    labels: Sequence[str] | None = None


def limit_rows(system: System, constraints: Iterable[Constraint]) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the constraints as one-sided rows on (x, u, x⁺, w), their right-hand sides and their names."""
    widths = {"x": system.n_x, "u": system.n_u, "x_next": system.n_x, "w": system.n_w}
    rows, room, names = [np.zeros((0, sum(widths.values())))], [np.zeros(0)], []
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(f"constraints must hold Constraint objects, found {type(constraint).__name__}")
        given: dict[str, Array] = {}
        count = None
        for key, width in widths.items():
            if getattr(constraint, key) is not None:
                given[key] = arguments.matrix(f"{key} of {constraint.name}", getattr(constraint, key), count, width)
                count = len(given[key])
        if count is None:
            raise InputError(f"{constraint.name} needs at least one of the matrices x, u, x_next and w")
        labels = range(count) if constraint.labels is None else constraint.labels
        if len(labels) != count:
            raise InputError(f"labels of {constraint.name} must have {count} entries, found {len(labels)}")
        matrix = np.hstack([given.get(key, np.zeros((count, width))) for key, width in widths.items()])
        lower, upper = arguments.bounds(constraint.name, (constraint.lower, constraint.upper), count, around_zero=False)
        for sign, side, word in ((1, upper, "upper"), (-1, lower, "lower")):
            kept = np.flatnonzero(np.isfinite(side))
            rows.append(sign * matrix[kept])
            room.append(sign * side[kept])
            names += [f"{constraint.name} {labels[int(k)]} ({word})" for k in kept]
    return np.vstack(rows), np.concatenate(room), tuple(names)
