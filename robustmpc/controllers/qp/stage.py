"""A problem as one stage of a QP, on the form that it needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, diagonal_scale
from lmi.formulations.data import Vertex
from robustmpc.problem import states
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.proofs.stage import Stage
from robustmpc.systems import arguments

OneSided = tuple[Array, Array, tuple[str, ...]]


class Posing(NamedTuple):
    """With a control horizon, the input is held after so many `moves`."""

    problem: Problem
    form: Form
    stage: Stage
    moves: int | None = None

    @property
    def rest(self) -> Array:
        return self.form.at_rest(np.zeros(self.form.own), self.problem.rest_input)

    def held(self, vertex: Vertex) -> Vertex:
        """Return the stage in which the last input is applied again. Spare states copy it, so that R can price it."""
        A, B, Bw = vertex
        if self.form.incremental:
            return Vertex(A, 0 * B, Bw)
        return Vertex(A + (B + np.eye(len(A))[:, -B.shape[1] :]) @ self.form.last, 0 * B, Bw)


def pose(problem: Problem, difference_weight: Any = None, cost_on: str = "current", moves: int | None = None) -> Posing:
    """The weight on the input must be definite, so the input is the rate where only that weight is."""
    system, m, R = problem.system, problem.system.n_u, problem.R
    S = np.zeros((m, m)) if problem.rate_weight is None else problem.rate_weight
    incremental = bool(np.linalg.eigvalsh(S / np.outer(diagonal_scale(S), diagonal_scale(S)))[0] > 1e-14)
    if not incremental:
        arguments.weight("R", R, m, definite=True)
    spare = 0 if moves is None or incremental else m
    form = Form(system, remembers=problem.has_rate or moves is not None, incremental=incremental, spare=spare)

    Q, last = form.weight(problem.Q), form.last
    now, ahead = (Q, 0 * Q) if arguments.choice("cost_on", cost_on, ("current", "next")) == "current" else (0 * Q, Q)
    difference = form.weight(
        states.weight(system, "difference_weight", 0 if difference_weight is None else difference_weight)
    )
    unlimited = np.full(m, -np.inf), np.full(m, np.inf)
    rates, limits = problem.rate_bounds or unlimited, _limit_rows(problem, form)

    def on_input(on_x: Array, sides: tuple[Array, Array], name: str) -> OneSided:
        matrix = np.hstack([on_x, np.eye(m), np.zeros((m, len(Q) + system.n_w))])
        return _one_sided(matrix, *sides, name, range(m))

    if incremental:
        weights, box, box_name = (now, ahead + last.T @ R @ last, S, difference), rates, "rate_bounds"
        limits.append(on_input(last, problem.u_bounds, "u_bounds"))
    else:
        weights, box, box_name = (now, ahead, R, difference + last.T @ S @ last), problem.u_bounds, "u_bounds"
        limits.append(on_input(-last, rates, "rate_bounds"))
    if spare:
        weights, box = (now, ahead + np.pad(R, (len(Q) - m, 0)), *weights[2:]), unlimited
        limits.append(on_input(0 * last, problem.u_bounds, "u_bounds"))
    matrices, rooms, names = zip(*limits, strict=True)
    rows = np.vstack(matrices) if moves is None else _through_memory(np.vstack(matrices), form)
    return Posing(problem, form, Stage(*weights, *box, rows, np.concatenate(rooms), sum(names, ()), box_name), moves)


def _limit_rows(problem: Problem, form: Form) -> list[OneSided]:
    """Return the limits as one-sided rows on (x, v, x⁺, w), where v is the form's input."""
    found = []
    for limit in problem.limits:
        on_x = form.rows(limit.x) + limit.u @ form.last if form.incremental else form.rows(limit.x)
        matrix = np.hstack([on_x, limit.u, form.rows(limit.x_next), limit.w])
        found.append(_one_sided(matrix, limit.lower, limit.upper, limit.name, limit.labels))
    return found


def _one_sided(matrix: Array, lower: Array, upper: Array, name: str, labels: Sequence[Any]) -> OneSided:
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    names = [f"{name} {labels[int(k)]} ({word})" for kept, word in ((above, "upper"), (below, "lower")) for k in kept]
    return np.vstack([matrix[above], -matrix[below]]), np.append(upper[above], -lower[below]), tuple(names)


def _through_memory(rows: Array, form: Form) -> Array:
    """Return the rows with the input read from the next state, which remembers it even in a stage that holds it."""
    m, n = form.last.shape
    on_x, on_v, on_next, on_w = np.hsplit(rows, [n, n + m, 2 * n + m])
    if form.incremental:
        on_x = on_x - on_v @ form.last
    return np.hstack([on_x, 0 * on_v, on_next + on_v @ form.last, on_w])
