"""The steps of a controller whose limits are tightened, whose target moves, or both."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import AccuracyWarning, InfeasibleError, InputError, SolverError
from lmi.precise import rounded
from robustmpc.controllers.qp.chains import chain_lengths
from robustmpc.controllers.qp.horizon import Horizon, Solved
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.qp.steady import tracking
from robustmpc.problem.definition import Aim
from robustmpc.problem.targets import SteadyStates
from robustmpc.proofs.plan import Given
from robustmpc.proofs.stage import Window
from robustmpc.proofs.tube import STEADY_MARGIN, Tightening, Tube
from robustmpc.proofs.tube_certificate import TubeCertificate, arrival_obstacle


class Planned(NamedTuple):
    solved: Solved
    prove: Callable[[], Any]
    violations: dict[str, float]
    target: Array | None


class Planner:
    """With `tracks`, the steady state is an unknown of each step, so a new set-point changes only the cost.

    `end` is the cap on the terminal set's rows; or "origin", to end at a steady state; or "free", for no terminal
    constraint at all. The steady state is then fixed at the target.
    """

    def __init__(self, tube: Tube, posing: Posing, tracks: bool, end: int | str, deadline: Deadline) -> None:
        self.posing, self._free = posing, end == "free"
        self.steady = (
            SteadyStates(posing.problem, posing.form, tube.stage.natural_units(tube.vertex)) if tracks else None
        )
        tightening = Tightening(tube) if self.steady is None else tracking(tube, self.steady)
        #: Why the terminal set is not the one that was asked for, if it is not.
        self.fallback = ""
        multipliers = None
        if not self._free:
            _require_room(tightening)
        if isinstance(end, int):
            try:
                lengths, multipliers = chain_lengths(tightening, end, deadline)
                tightening.tube = replace(tightening.tube, lengths=lengths)
            except SolverError as error:
                deadline.enforce()
                tightening, self.fallback = _ending_at_rest(tightening, error)
        self.tightening, self.tube = tightening, tightening.tube
        self.proof, self.window = TubeCertificate(self.tube, multipliers), self._window()
        distinct = {id(vertex): vertex for vertex in self.window.systems}
        self._stages = tuple(list(distinct).index(id(vertex)) for vertex in self.window.systems)
        rest = (tube.first_difference, self.window.terminal_cost, self.window.terminal_set)
        self._qp = Horizon(list(distinct.values()), self.window.stage, tube.horizon, *rest)
        _ = self._qp.tools(self._stages).dense

    def _window(self) -> Window:
        window, horizon = self.tightening.window(self.tube.lengths), self.tube.horizon
        if not self._free:
            return window
        count, moves = self.tube.vertex.B.shape[1], self.posing.moves or horizon
        fixed = window.systems[0]._replace(B=np.pad(self.tube.vertex.B, (0, count)))
        held = fixed
        if moves < horizon:
            held = fixed._replace(A=block_diag(self.posing.held(self.tube.vertex).A, np.eye(count)), B=0 * fixed.B)
        return replace(window, systems=(fixed,) * moves + (held,) * (horizon - moves), terminal_set=None)

    def _plan(self, given: Given, deadline: Deadline, soft: bool) -> tuple[Solved, dict[str, float]]:
        try:
            return self._qp.solve(given, self._stages, deadline), {}
        except InfeasibleError:
            if not soft:
                raise
            return self._qp.solve_softened(given, self._stages, deadline)

    def _conflict(
        self, x: Array, known: Array | None, load: Array | None, deadline: Deadline
    ) -> InfeasibleError | None:
        """Return the error that names the limits in conflict, if those of the stages conflict already.

        What a proof leaves on the steady state cannot be charged to any limit, so this one is sought without it.
        """
        deadline.enforce()
        try:
            self._stages_alone.solve(self._given_alone(x, known, load), (0,) * self.tube.horizon, deadline)
        except InfeasibleError as error:
            return error
        except SolverError:
            pass
        return None

    def _given_alone(self, x: Array, known: Array | None, load: Array | None) -> Given:
        """Return a step's data for `_stages_alone`."""
        tube, tightening = self.tube, self.tightening
        room = tightening.rooms(tube.horizon) + (tightening.room - tightening.centred_room)
        pushes = np.tile(tube.vertex.Bw @ tube.load, (tube.horizon, 1))
        if known is not None:  # as in `solve`, a QP-MPC plans under the load, and a tube does not
            pushes = known @ tube.vertex.Bw.T + (0.0 if load is None else load)
            room[:, : len(tube.stage.room)] -= known @ tube.stage.parts()[3].T
        return Given(x, pushes, room)

    @cached_property
    def _stages_alone(self) -> Horizon:
        """The problem with no steady state and no terminal set."""
        tube, tightening = self.tube, self.tightening
        vertex = tube.vertex._replace(Bw=np.eye(tightening.n))
        rows = np.pad(tightening.limits, ((0, 0), (0, tightening.n)))
        stage = replace(tube.stage, rows=rows, room=tightening.room, names=tuple(tightening.names))
        return Horizon([vertex], stage, tube.horizon, tube.first_difference, None, None)

    def solve(
        self, x: Array, aim: Aim | None, known: Array | None = None, load: Array | None = None, soft: bool = False
    ) -> Planned:
        """`known` has the coming disturbances, of which the last holds for ever. `load` is an estimated push."""
        deadline, tube, tightening = Deadline(self.posing.problem.time_limit), self.tube, self.tightening
        if self.steady is None or aim is None:
            solved, _ = self._plan(tightening.given(x), deadline, False)
            return Planned(solved, partial(replace, self.proof, state=x, inputs=solved.inputs), {}, None)
        n, m = tube.vertex.B.shape
        offset, foreseen = np.zeros(n + m), _Foreseen.nothing(tightening)
        load = None if load is None else np.pad(load, (0, n - len(load)))
        if known is not None:  # a QP-MPC plans under the load
            foreseen = _Foreseen.of(tightening, self.steady, known, load)
        elif load is not None:  # in a tube the load only shifts the set-point, so the limits stay proved
            offset = self._offset @ load
        room = (1 - 2 * STEADY_MARGIN) * (tightening.centred_room - tightening.worst) - foreseen.on_limits[-1]
        base = tightening.steady_point(np.zeros(m)) + foreseen.point
        wanted = self.steady.nearest(aim.set_point, base + offset, tightening.on_steady, room)
        path = self._path(aim, base + offset + self.steady.basis @ wanted)

        plain = not (path.any() or foreseen.matters)
        given = tightening.given(x, wanted) if plain else self._given(x, wanted, path, foreseen)
        given = given._replace(sizes=None) if self._free else given
        try:
            solved, violations = self._plan(given, deadline, soft)
        except SolverError:
            if (conflict := self._conflict(x, known, load, deadline)) is None:
                raise
            if not soft:
                raise conflict from None
            solved, violations = self._qp.solve_softened(given, self._stages, deadline)
        target = base + self.steady.basis @ solved.states[1, n:]
        states = np.vstack([x, solved.states[1:, :n] + path[1:] + target[:n]])
        start = {"state": x, "inputs": solved.inputs, "wanted": wanted} if plain else {}
        own_plan = Solved(solved.inputs[:, :m] + target[n:], states, solved.cost)
        return Planned(own_plan, partial(replace, self.proof, **start), violations, (target + offset)[:n])

    def furthest(self, start: Array, other: Array) -> float | None:
        """Return a guess at how many times the way from one state to the other has a plan."""
        deadline, tightening = Deadline(self.posing.problem.time_limit), self.tightening
        if self._free:
            first, second = (self._given_alone(x, None, None) for x in (start, other))
            return self._stages_alone.furthest(first, second, (0,) * self.tube.horizon, deadline)
        anywhere = None if self.steady is None else np.zeros(tightening.m)  # the plan picks its own steady state
        return self._qp.furthest(
            tightening.given(start, anywhere), tightening.given(other, anywhere), self._stages, deadline
        )

    def _path(self, aim: Aim, target: Array) -> Array:
        """Return the states to follow, less the target. The plan's own steady state carries them along."""
        assert self.steady is not None
        own, outputs = self.posing.form.own, self.posing.problem.outputs
        path = np.zeros((self.tube.horizon + 1, len(self.tube.vertex.A)))
        if aim.reference is not None or self._free:
            wanted = aim.set_point if aim.reference is None else aim.reference
            path[1:, :own] = (wanted - outputs @ target[:own]) @ self.steady.preimage.T
            if not self._free:  # a terminal set lies around the steady state
                path[-1] = 0
            path[0] = path[1]
        return path

    def _given(self, x: Array, wanted: Array, path: Array, foreseen: "_Foreseen") -> Given:
        """Return a step's data for the distance from the path and from the steady state under the load."""
        (n, m), tightening = self.tube.vertex.B.shape, self.tightening
        given = tightening.given(x - path[0] - foreseen.point[:n], wanted)
        on_x, _, on_next = np.hsplit(tightening.limits, [n, n + m])
        return given._replace(
            disturbances=path[:-1] @ self.tube.vertex.A.T - path[1:] + foreseen.transient,
            room=given.room - path[:-1] @ on_x.T - path[1:] @ on_next.T - foreseen.on_limits,
            eased_end=0.0 if self._free else -tightening.on_faces(foreseen.on_limits[-1]),
        )

    @cached_property
    def _offset(self) -> Array:
        """How far a constant push holds the state and the input from the wanted steady state, where no limit binds."""
        assert self.steady is not None
        (A, B, _), (n, m), observer = self.tube.vertex, self.tube.vertex.B.shape, self.tube.observer
        if observer is not None:
            errors, own = self.tightening.errors, len(observer.L)
            settled = np.linalg.solve(np.eye(own + n) - rounded(errors.loop), np.eye(own + n, own) @ np.eye(own, n))
            return np.vstack([errors.state @ settled, observer.K @ settled[own:]])
        K = self.tube.gain
        if not self.tube.rigid:  # the plan's own steady state gives way a little
            on_error, on_steady = np.vsplit(rounded(self.window.law[0][0])[:, :n], [m])
            K = on_error + self.steady.basis[n:] @ on_steady
        return np.vstack([np.eye(n), K]) @ np.linalg.inv(np.eye(n) - A - B @ K)


class _Foreseen(NamedTuple):
    """A load, as the steady (x, u) that it adds, the pushes that differ from it, and what each stage's limits lose."""

    point: Array
    transient: Array
    on_limits: Array
    matters: bool

    @classmethod
    def nothing(cls, tightening: Tightening) -> "_Foreseen":
        return cls(
            np.zeros(tightening.n + tightening.m),
            np.zeros((1, tightening.n)),
            np.zeros((1, len(tightening.room))),
            False,
        )

    @classmethod
    def of(cls, tightening: Tightening, steady: SteadyStates, known: Array, load: Array | None) -> "_Foreseen":
        tube, n = tightening.tube, tightening.n
        if not (known.any() or tube.load.any() or (load is not None and load.any())):
            return cls.nothing(tightening)
        pushes = (known - tube.load) @ tube.vertex.Bw.T + (0.0 if load is None else load)
        point = steady.under(pushes[-1]) if pushes[-1].any() else np.zeros(n + tightening.m)
        on_limits = np.tile(tightening.limits @ np.append(point, point[:n]), (len(known), 1))
        on_limits[:, : len(tube.stage.room)] += known @ tube.stage.parts()[3].T
        return cls(point, pushes - pushes[-1], on_limits, True)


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
