"""The cost and the limits of one stage of a QP-MPC, from the user's arguments."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, diagonal_scale
from lmi.errors import InputError
from robustmpc.proofs.stage import Stage
from robustmpc.systems import arguments
from robustmpc.systems.forms import Form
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


class Posing(NamedTuple):
    """A stage on the form that it needs, with the plant's own weights and input limits."""

    form: Form
    stage: Stage
    Q: Array
    R: Array
    lower: Array
    upper: Array

    @property
    def rest(self) -> Array:
        return self.form.at_rest(np.zeros(self.form.own), np.clip(0, self.lower, self.upper))


def pose(
    system: System,
    Q: Any,
    R: Any,
    *,
    u_bounds: Any,
    x_bounds: Any,
    constraints: Any,
    rate_bounds: Any,
    rate_weight: Any,
    difference_weight: Any = None,
    difference_bounds: Any = None,
    cost_on: str = "current",
) -> Posing:
    """The weight on the input must be definite, so the input is the rate where only that weight is."""
    m = system.n_u
    S = arguments.weight("rate_weight", 0 if rate_weight is None else rate_weight, m)
    incremental = bool(np.linalg.eigvalsh(S / np.outer(diagonal_scale(S), diagonal_scale(S)))[0] > 1e-14)
    form = Form(system, remembers=rate_bounds is not None or rate_weight is not None, incremental=incremental)
    R, Q, last = arguments.weight("R", R, m, definite=not incremental), form.weight("Q", Q), form.last
    now, ahead = (Q, 0 * Q) if arguments.choice("cost_on", cost_on, ("current", "next")) == "current" else (0 * Q, Q)
    difference = form.weight("difference_weight", 0 if difference_weight is None else difference_weight)
    box, rates = (
        arguments.bounds("u_bounds", u_bounds, m, around_zero=False),
        arguments.bounds("rate_bounds", rate_bounds, m),
    )

    limits: list[Any] = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for name, pair, sign in (("x_bounds", x_bounds, 0), ("difference_bounds", difference_bounds, -1)):
        if pair is not None:
            rows, lower, upper = form.bounds(name, pair)
            rows = rows[:, : system.n_x]
            limits.append(Constraint(x=sign * rows if sign else None, x_next=rows, lower=lower, upper=upper, name=name))
    rows, room, names = limit_rows(form, limits)
    if form.remembers:  # the other of the two limits is on the state and the input together
        name, (lower, upper), on_x = ("u_bounds", box, last) if incremental else ("rate_bounds", rates, -last)
        matrix = np.pad(np.hstack([on_x, np.eye(m)]), ((0, 0), (0, rows.shape[1] - len(Q) - m)))
        more = _one_sided(matrix, lower, upper, name, range(m))
        rows, room, names = np.vstack([rows, more[0]]), np.append(room, more[1]), names + more[2]
    if incremental:
        stage = Stage(now, ahead + last.T @ R @ last, S, difference, *rates, rows, room, names, "rate_bounds")
    else:
        stage = Stage(now, ahead, R, difference + last.T @ S @ last, *box, rows, room, names)
    return Posing(form, stage, Q[: form.own, : form.own], R, *box)


def _one_sided(
    matrix: Array, lower: Array, upper: Array, name: str, labels: Sequence[Any]
) -> tuple[Array, Array, tuple[str, ...]]:
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    names = [f"{name} {labels[int(k)]} ({word})" for kept, word in ((above, "upper"), (below, "lower")) for k in kept]
    return np.vstack([matrix[above], -matrix[below]]), np.append(upper[above], -lower[below]), tuple(names)


def limit_rows(form: Form, constraints: Iterable[Constraint]) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the constraints as one-sided rows on (x, u, x⁺, w), their right-hand sides and their names."""
    system = form.system
    widths = {"x": system.n_x, "u": system.n_u, "x_next": system.n_x, "w": system.n_w}
    rows, room, names = [np.zeros((0, sum(widths.values())))], [np.zeros(0)], tuple[str, ...]()
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(f"constraints must hold Constraint objects, found {type(constraint).__name__}")
        given: dict[str, Array] = {}
        count = None
        for key, width in widths.items():
            if (value := getattr(constraint, key)) is not None:
                name = f"{key} of {constraint.name}"
                given[key] = (
                    form.rows(name, value, count) if key[0] == "x" else arguments.matrix(name, value, count, width)
                )
                count = len(given[key])
        if count is None:
            raise InputError(f"{constraint.name} needs at least one of the matrices x, u, x_next and w")
        labels = range(count) if constraint.labels is None else constraint.labels
        if len(labels) != count:
            raise InputError(f"labels of {constraint.name} must have {count} entries, found {len(labels)}")
        if form.incremental and "u" in given:
            given["x"] = given.get("x", 0) + given["u"] @ form.last
        matrix = np.hstack([given.get(key, np.zeros((count, width))) for key, width in widths.items()])
        lower, upper = arguments.bounds(constraint.name, (constraint.lower, constraint.upper), count, around_zero=False)
        more = _one_sided(matrix, lower, upper, constraint.name, labels)
        rows, room, names = [*rows, more[0]], [*room, more[1]], names + more[2]
    return np.vstack(rows), np.concatenate(room), names
