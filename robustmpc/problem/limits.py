"""Limits on a plant's signals, in the user's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.problem import states
from robustmpc.systems import arguments
from robustmpc.systems.base import System

#: A run breaks a limit if it passes it by more than this share of the limit's terms.
_BROKEN = 1e-7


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


class Limit(NamedTuple):
    """A constraint that has been read. If `euclidean`, it is on the norm of its rows, which is at most upper[0]."""

    name: str
    x: Array
    u: Array
    x_next: Array
    w: Array
    lower: Array
    upper: Array
    labels: Sequence[Any]
    euclidean: bool = False

    @property
    def finite(self) -> Array:
        """Which rows limit anything."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def is_broken(self, x: Array, u: Array, x_next: Array, w: Array) -> bool:
        rows, signals = np.hstack([self.x, self.u, self.x_next, self.w]), np.concatenate([x, u, x_next, w])
        # A next state that ends on a limit through the origin carries the rounding of the state before.
        terms = np.abs(rows) @ np.abs(signals) + np.abs(self.x_next) @ np.abs(x)
        if self.euclidean:
            return bool(np.linalg.norm(rows @ signals) > self.upper[0] + _BROKEN * np.linalg.norm(terms))
        return is_outside(rows @ signals, self.lower, self.upper, terms)


def is_outside(values: Array, lower: Array, upper: Array, terms: Array) -> bool:
    """A limit of 0 takes its size from its other side."""
    sides = np.nan_to_num(np.abs([lower, upper]), posinf=0.0)
    below, above = _BROKEN * (terms + np.where(sides > 0, sides, sides[::-1]))
    return bool(((values < lower - below) | (values > upper + above)).any())


def read_constraint(plant: System, constraint: Any) -> Limit:
    if not isinstance(constraint, Constraint):
        raise InputError(f"constraints must hold Constraint objects, found {type(constraint).__name__}")
    widths = {"x": plant.n_x, "u": plant.n_u, "x_next": plant.n_x, "w": plant.n_w}
    given: dict[str, Array] = {}
    count = None
    for key, width in widths.items():
        if (value := getattr(constraint, key)) is None:
            continue
        name = f"{key} of {constraint.name}"
        given[key] = (
            states.rows(plant, name, value, count) if key[0] == "x" else arguments.matrix(name, value, count, width)
        )
        count = len(given[key])
    if count is None:
        raise InputError(f"{constraint.name} needs at least one of the matrices x, u, x_next and w")
    labels = range(count) if constraint.labels is None else constraint.labels
    if len(labels) != count:
        raise InputError(f"labels of {constraint.name} must have {count} entries, found {len(labels)}")
    on_x, on_u, on_next, on_w = (given.get(key, np.zeros((count, width))) for key, width in widths.items())
    lower, upper = arguments.bounds(constraint.name, (constraint.lower, constraint.upper), count, around_zero=False)
    return Limit(constraint.name, on_x, on_u, on_next, on_w, lower, upper, labels)


def on_signal(plant: System, name: str, signal: str, rows: Array, lower: Array, upper: Array) -> Limit:
    """Return a limit on rows of "u" or of "x_next" alone."""
    zeros = (np.zeros((len(rows), width)) for width in (plant.n_x, plant.n_u, plant.n_x, plant.n_w))
    return Limit(name, *zeros, lower, upper, range(len(rows)))._replace(**{signal: rows})  # type: ignore[call-arg, arg-type]


def on_norm(plant: System, name: str, signal: str, rows: Array, radius: Any) -> Limit:
    upper = np.full(len(rows), arguments.number(name, radius))
    return on_signal(plant, name, signal, rows, -upper, upper)._replace(euclidean=True)


def on_outputs(plant: System, output: Any, y_bounds: Any, y_norm: Any) -> list[Limit]:
    """With one matrix per vertex, the limits hold for each of them at every vertex."""
    if output is None and not (y_bounds is None and y_norm is None):
        raise InputError("y_bounds and y_norm need `output`, the matrix C of y = C·x")
    if output is None:
        return []
    stack = arguments.array("output", output)
    if stack.ndim == 3 and len(stack) != len(plant.vertices):
        raise InputError(f"output must be one matrix or {len(plant.vertices)}, one per vertex, found {len(stack)}")
    outputs = [states.rows(plant, "output", C) for C in (stack if stack.ndim >= 3 else [output])]
    sides = arguments.bounds("y_bounds", y_bounds, len(outputs[0]), around_zero=False)
    box = on_signal(plant, "y_bounds", "x_next", np.vstack(outputs), *(np.tile(side, len(outputs)) for side in sides))
    return [box, *(on_norm(plant, "y_norm", "x_next", C, y_norm) for C in outputs if y_norm is not None)]
