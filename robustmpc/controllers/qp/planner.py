"""The steps of a controller whose limits are tightened, whose target moves, or both."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import AccuracyWarning, InfeasibleError, InputError, SolverError
from robustmpc.controllers.qp.chains import chain_lengths
from robustmpc.controllers.qp.dense_form import DenseForm
from robustmpc.controllers.qp.horizon import Horizon, Solved
from robustmpc.controllers.qp.least_distance import nearest
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.qp.steady import inner_anchor, steady_states
from robustmpc.proofs.plan import Given
from robustmpc.proofs.tube import STEADY_MARGIN, Tightening, Tube
from robustmpc.proofs.tube_certificate import TubeCertificate, arrival_obstacle
from robustmpc.systems import arguments
from robustmpc.systems.forms import Form


class Aim(NamedTuple):
    """A set-point, and perhaps a reference that leads to it, for the stages from the next one on."""

    set_point: Array
    reference: Array | None = None


class Planned(NamedTuple):
    solved: Solved
    prove: Callable[[], TubeCertificate]
    violations: dict[str, float]
    target: Array | None


def read_aim(form: Form, horizon: int, set_point: Any, reference: Any, default: Aim | None = None) -> Aim | None:
    if reference is None:
        return default if set_point is None else Aim(form.own_state("set_point", set_point))
    if set_point is not None:
        raise InputError("give set_point or reference, not both; a reference's last row is its set-point")
    rows = arguments.array("reference", reference)
    rows = rows[:, None] if rows.ndim == 1 and form.own == 1 else rows
    rows = rows[1:] if rows.ndim == 2 and len(rows) == horizon + 1 else rows
    rows = arguments.matrix("reference", rows, horizon, form.own)
    return Aim(rows[-1], rows)


class Planner:
    """With `tracks`, the steady state is an unknown of each step, so a new set-point changes only the cost."""

    def __init__(self, tube: Tube, posing: Posing, tracks: bool, most_rows: int | None, deadline: Deadline) -> None:
        """`most_rows` caps the terminal set. With None, a plan ends at a steady state."""
        if tracks:
            tube, self._nearest = steady_states(tube, posing.Q)
        tightening = Tightening(tube)
        if tube.steady is not None:
            anchor = inner_anchor(tightening.on_steady, tightening.centred_room - tightening.worst)
            if anchor.any():
                tightening = Tightening(replace(tube, steady=tube.steady._replace(anchor=anchor)))
        _require_room(tightening)
        #: Why the terminal set is not the one that was asked for, if it is not.
        self.fallback = ""
        multipliers = None
        if most_rows is not None:
            try:
                lengths, multipliers = chain_lengths(tightening, most_rows, deadline)
                tightening.tube = replace(tightening.tube, lengths=lengths)
            except SolverError as error:
                deadline.enforce()
                tightening, self.fallback = _ending_at_rest(tightening, error)
        self.tightening, self.tube = tightening, tightening.tube
        self.proof, window = TubeCertificate(self.tube, multipliers), tightening.window(self.tube.lengths)
        self.region = window.terminal_set
        self._stages = tuple(min(k, 1) * tracks for k in range(tube.horizon))
        rest = (tube.first_difference, window.terminal_cost, window.terminal_set)
        self._problem = Horizon(window.systems[: 1 + tracks], window.stage, tube.horizon, *rest)
        self._dense = DenseForm.of(window)

    def _plan(self, given: Given, deadline: Deadline) -> Solved:
        with np.errstate(all="ignore"):
            solved = self._dense and self._dense.solve(given)
        return solved or self._problem.solve(given, self._stages, deadline)

    def solve(
        self, x: Array, aim: Aim | None, deadline: Deadline, known: Array | None = None, soft: bool = False
    ) -> Planned:
        """`known` has disturbances that are known in advance."""
        if (steady := self.tube.steady) is None or aim is None:
            solved = self._plan(self.tightening.given(x), deadline)
            return Planned(solved, partial(replace, self.proof, state=x, inputs=solved.inputs), {}, None)
        (A, _, Bw), n, m = self.tube.vertex, len(x), self.tube.vertex.B.shape[1]
        own = len(aim.set_point)
        from_centre = aim.set_point - (0.0 if self.tube.centre is None else self.tube.centre[:own])
        wanted, path = (
            self._admissible(self._nearest @ from_centre - steady.anchor),
            np.zeros((self.tube.horizon + 1, n)),
        )
        if aim.reference is not None:  # the way to the set-point, which the plan's own steady state carries along
            path[1:-1, :own] = aim.reference[:-1] - self.tightening.steady_point(wanted)[:own]
            path[0] = path[1]
        given = self.tightening.given(x - path[0], wanted)
        plain = not (path.any() or (known is not None and known.any()))
        if not plain:
            known = np.zeros((self.tube.horizon, Bw.shape[1])) if known is None else known
            on_x, _, on_next = np.hsplit(self.tightening.limits, [n, n + m])
            room = given.room - path[:-1] @ on_x.T - path[1:] @ on_next.T
            room[:, : len(self.tube.stage.room)] -= known @ self.tube.stage.parts()[3].T
            given = given._replace(disturbances=path[:-1] @ A.T - path[1:] + known @ Bw.T, room=room)
        violations: dict[str, float] = {}
        try:
            solved = self._plan(given, deadline)
        except InfeasibleError:
            if not soft:
                raise
            solved, violations = self._problem.solve_softened(given, self._stages, deadline)
        target = self.tightening.steady_point(solved.states[1, n:])
        states = np.vstack([x, solved.states[1:, :n] + path[1:] + target[:n]])
        start = {"state": x, "inputs": solved.inputs, "wanted": wanted} if plain else {}
        own_plan = Solved(solved.inputs[:, :m] + target[n:], states, solved.cost)
        return Planned(own_plan, partial(replace, self.proof, **start), violations, target[:n])

    def _admissible(self, wanted: Array) -> Array:
        """Return the nearest θ that is well within the limits. The cost then falls to 0, and stays accurate."""
        assert self.tube.steady is not None
        rows, room = self.tightening.on_steady, self.tightening.centred_room - self.tightening.worst
        slack = (1 - 2 * STEADY_MARGIN) * room - rows @ wanted
        if (slack >= 0).all():
            return wanted
        felt, half = rows.any(axis=1), np.linalg.inv(np.linalg.cholesky(self.tube.steady.weight)).T
        norms = np.linalg.norm(rows[felt] @ half, axis=1)
        steps = (found.step for found in nearest(rows[felt] @ half / norms[:, None], slack[felt] / norms))
        return next((wanted + half @ step for step in steps if step is not None), wanted)


def _ending_at_rest(tightening: Tightening, error: SolverError) -> tuple[Tightening, str]:
    """Fall back on plans that end at a steady state, which need no set. A tube must then follow its own plans."""
    tube = tightening.tube
    other = Tightening(replace(tube, rigid=tube.disturbance is not None and tube.observer is None))
    if tube.steady is not None and (obstacle := arrival_obstacle(other)) is not None:
        raise SolverError(f"{error}; plans that end at a steady state need no such set, but {obstacle}") from None
    note = "plans end at a steady state, which shortens their reach"
    if other.tube.rigid:
        note += ", and the guarantee needs `previous` at every step but the first"
    note += f", because {error}"
    warnings.warn(note, AccuracyWarning, stacklevel=2)
    return other, note


def _require_room(tightening: Tightening) -> None:
    left = tightening.centred_room - tightening.worst
    if not (left < 0).any():
        return
    if (tightening.centred_room < 0).any():
        name = tightening.names[int(tightening.centred_room.argmin())]
        if tightening.tube.steady is None:
            raise InputError(f"{name} excludes the origin; widen it, or give a set_point")
        raise (InfeasibleError if tightening.worst.any() else InputError)(
            f"no steady state was found within the limits{', once they are tightened' * bool(tightening.worst.any())}; "
            f"widen {name}"
        )
    shares = np.divide(tightening.centred_room, tightening.worst, out=np.ones(len(left)), where=left < 0)
    k = int(shares.argmin())
    raise InfeasibleError(
        f"the disturbance is too large for this tube: it takes {tightening.worst[k]:.4g} of {tightening.names[k]}, "
        f"which has {tightening.centred_room[k]:.4g}; at most {shares[k]:.3g} times it would fit. Widen that limit, "
        "or try another gain"
    )
