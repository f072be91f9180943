"""MPC by one quadratic program per step."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.qp import multiples
from robustmpc.controllers.qp.plan import (
    NOT_YET,
    Plan,
    announced,
    is_still_regulating,
    plan_of,
    reply,
    whole_state,
    with_load,
)
from robustmpc.controllers.qp.regulator import Regulator
from robustmpc.controllers.qp.stage import pose
from robustmpc.controllers.qp.terminal import Terminal, read_terminal
from robustmpc.controllers.qp.tracker import Tracker
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.running import Reply, Request, Running
from robustmpc.controllers.setting_up import setting_up
from robustmpc.problem.definition import Aim, read_problem
from robustmpc.problem.description import described
from robustmpc.problem.estimator import estimator_of
from robustmpc.problem.limits import Constraint
from robustmpc.proofs.report import Report
from robustmpc.proofs.stage import TerminalSet
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.invariant import MAX_FACES
from robustmpc.systems.models import TimeVaryingSystem, as_system
from robustmpc.systems.readable import Readable, Rows

MAX_HORIZON = 1000
MAX_UNKNOWNS = 500_000
MOST_FACES = 1_000_000


def read_horizon(system: System, horizon: Any) -> int:
    return arguments.count("horizon", horizon, 1, min(MAX_HORIZON, MAX_UNKNOWNS // (system.n_x + system.n_u)))


class QPMPC(ReadOnly, Readable):
    """Minimise Σ (x'Qx + u'Ru + Δx'SΔx) + x_M'·Pf·x_M over a horizon of M stages, with Δx = x⁺ - x.

    Parameters
    ----------
    system : LinearSystem, TimeVaryingSystem or control.StateSpace
    Q, R : scalar, diagonal or matrix
        Q is semidefinite, and R or `rate_weight` is definite.
    horizon : int
    u_bounds, x_bounds : (lower, upper), optional
        The state limits apply from the next step on.
    terminal_cost : weight, "auto" or None
        "auto" is the Riccati solution, or for a time-varying system an LMI solution common to all stages.
    terminal_set : "origin", "auto", "ellipsoid", "free", Polytope, Ellipsoid or None
        "auto" is the maximal invariant polytope of the local gain, and "ellipsoid" its largest admissible level set.
        "free" is the MPC of a textbook: no terminal set even with a set-point, and no terminal cost unless given.
    terminal_gain : array_like, optional
        The local gain K of u = K·x. It is found if left out.
    constraints : sequence of Constraint
        Mixed limits.
    difference_weight : weight, optional
        S.
    difference_bounds : (lower, upper), optional
        Limits on Δx.
    first_difference : bool
        Whether S also weighs the step from the measured state, or only those between predicted states.
    cost_on : {"current", "next"}
        Whether Q weighs x₀ … x_{M-1} or x₁ … x_M.
    soft : bool
        Where the limits conflict, violate those on states as little as possible instead of raising.
    max_faces : int
        The cap on the faces of `terminal_set="auto"`.
    time_limit : float, optional
        Seconds for one call of `solve`, and as many for the terminal ingredients.
    set_point : array_like, optional
        The state to go to, or else to the nearest steady state within the limits. `solve` may change it at any step.
        Unless `terminal_set` is "free", the terminal ingredients that are left out are then "auto".
    rate_bounds : (lower, upper), optional
        Limits on the change of the input from one step to the next.
    rate_weight : scalar, diagonal or matrix, optional
        The weight on that change.
    tracked : array_like, optional
        A matrix C. Q, `set_point` and `reference` are then on y = C·x.
    offset_free : bool or array_like
        Estimate a constant load, and aim for the set-point under it. A matrix C says which outputs C·x come first.
    measured : array_like, optional
        A matrix C. The running controller then takes y = C·x in place of the state, and runs a Kalman filter.
    control_horizon : int, optional
        Hold the input after this many moves. The terminal set is then "free".

    Examples
    --------
    >>> import robustmpc as rm
    >>> system = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1])
    >>> qp = rm.QPMPC(system, 1, 1, horizon=5, u_bounds=(-1, 1), terminal_cost="auto", terminal_set="auto")
    >>> qp.solve([5, 0]).u.round(4)
    array([-1.])
    """

    def __init__(
        self,
        system: Any,
        Q: Any,
        R: Any,
        horizon: int,
        *,
        u_bounds: Any = None,
        x_bounds: Any = None,
        terminal_cost: Any = None,
        terminal_set: TerminalSet = None,
        terminal_gain: Any = None,
        constraints: Iterable[Constraint] = (),
        difference_weight: Any = None,
        difference_bounds: Any = None,
        first_difference: bool = True,
        cost_on: str = "current",
        soft: bool = False,
        max_faces: int = MAX_FACES,
        time_limit: float | None = None,
        set_point: Any = None,
        rate_bounds: Any = None,
        rate_weight: Any = None,
        tracked: Any = None,
        offset_free: Any = False,
        measured: Any = None,
        control_horizon: int | None = None,
    ) -> None:
        self.system = system = as_system(system)
        if system.channels is not None or (len(system.vertices) > 1 and not isinstance(system, TimeVaryingSystem)):
            raise InputError("QPMPC needs a known system; for an uncertain one, use TubeMPC or RobustMPC")
        self.horizon = read_horizon(system, horizon)
        self.soft = bool(soft)
        problem = read_problem(
            system,
            Q,
            R,
            u_bounds=u_bounds,
            x_bounds=x_bounds,
            constraints=constraints,
            difference_bounds=difference_bounds,
            rate_bounds=rate_bounds,
            rate_weight=rate_weight,
            tracked=tracked,
            set_point=set_point,
            offset_free=offset_free,
            measured=measured,
            time_limit=time_limit,
        )
        if problem.offset_free and problem.set_point is None:
            problem = replace(problem, set_point=np.zeros(len(problem.outputs)))
        moves = _read_moves(control_horizon, self.horizon, terminal_set)
        self.problem, self._posing = problem, pose(problem, difference_weight, cost_on, moves)
        asked = read_terminal(self._posing.form, terminal_cost, terminal_set, terminal_gain)
        self.free_end = asked.set == "free" or moves is not None or (asked.set is None and control_horizon is not None)
        asked, max_faces = (
            asked._replace(set=None) if self.free_end else asked,
            arguments.count("max_faces", max_faces, 1, MOST_FACES),
        )
        self.regulator = Regulator(self._posing, self.horizon, bool(first_difference), asked, max_faces)
        self.tracker = Tracker(self.regulator, self.free_end)
        with setting_up(problem.time_limit):
            self._estimator = estimator_of(problem, self.horizon)
        if problem.set_point is not None:
            self.tracker.require_trackable()
        self._open_ended: Regulator | None = None
        self._seal()

    @property
    def terminal(self) -> Terminal:
        """The terminal `cost`, `set` and `gain`, with "auto" resolved.

        With a set-point, the set is on the distance from the steady state, and then on that state's coordinates.
        Raises `SolverError` if the invariant set does not converge, and `InfeasibleError` if no gain stabilises.
        """
        if self.problem.set_point is None or self.free_end:
            return self.regulator.terminal
        planner = self.tracker.planner()
        return Terminal(planner.tube.terminal_cost, planner.window.terminal_set, planner.tube.gain)

    def solve(
        self,
        x: Any,
        *,
        time: int = 0,
        disturbances: Any = None,
        set_point: Any = None,
        reference: Any = None,
        previous: Plan | None = None,
        last_input: Any = None,
    ) -> Plan:
        """Return the optimal plan from a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        time : int
            The present stage of a time-varying system, from 0.
        disturbances : array_like, shape (horizon, n_w), optional
            Disturbances known in advance; zero by default. With a set-point, the last one is taken to hold for ever.
        set_point : array_like, shape (n_x,), optional
            The set-point of this step, in place of the controller's.
        reference : array_like, shape (horizon, n_x), optional
            The states to follow, from the next one on. A further row at the start, for the present state, is skipped.
        previous : Plan, optional
            The plan before, whose input was applied. It carries the last and the pending inputs, and the estimated
            load. Without it, the controller starts from rest.
        last_input : array_like, optional
            The input that was applied last, where the rate matters.

        Returns
        -------
        Plan

        Raises
        ------
        InfeasibleError
            If the limits conflict. The message names them.
        SolverError
            If no answer passed the check.
        """
        x, aim = (
            whole_state(self._posing, x, previous, last_input),
            self.problem.aim(self.horizon, set_point, reference),
        )
        if aim is None:
            return self._regulate(self.regulator, x, time, disturbances, self.soft)
        known = self.regulator.known(disturbances)
        try:
            return with_load(self._posing, x, previous, known[0], partial(self._track, x, aim, known))
        except (InfeasibleError, SolverError) as error:
            return announced(self._until_it_can_track(error, x, previous, time, disturbances))

    def start(self, estimate: Any = None) -> Running:
        """Return the controller at rest, ready for a loop of `step` calls.

        Where the terminal set cannot be reached, a step leaves it out. Only then does it soften the limits, if `soft`.

        Parameters
        ----------
        estimate : array_like, shape (n_x,), optional
            With `measured`, the first estimate of the state. By default, one at rest that fits the first measurement.

        Returns
        -------
        Running
        """
        takes = ("set_point", "reference", "disturbances")
        return Running(self.problem, self._posing.form, self._act, takes, estimate, self._estimator)

    def largest_multiple(self, x: Any) -> float:
        """Return the largest s for which s·x has a plan within hard limits, measured from the set-point.

        Parameters
        ----------
        x : array_like, shape (n_x,)

        Returns
        -------
        float
            A multiple that a checked plan reaches; infinity if nothing limits a plan. Unless 1% more is ruled out, a
            warning says "at least".
        """
        x, aim, stage = whole_state(self._posing, x, None, None), self.problem.aim(self.horizon), self._posing.stage
        open_ended = self.free_end or (aim is None and self.terminal.set is None)
        if open_ended and not np.delete(stage.rows, np.s_[len(x) : len(x) + len(stage.R)], axis=1).any():
            self.solve(x[: self.system.n_x])
            return np.inf

        def solve(state: Array) -> Plan:
            if aim is None:
                return self._regulate(self.regulator, state, 0, None, False)
            return plan_of(self._posing, *self.tracker.planner().solve(state, aim))

        guess = self.regulator.furthest if aim is None else self.tracker.planner().furthest
        return multiples.announced(*multiples.largest(self._posing, self.steady_state, x, solve, guess))

    def verify(self, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
        """Return what `verify_stability` does, given `x0`, `steps` and `exact`."""
        from robustmpc.controllers.qp.verification import qp_report

        return qp_report(self, x0, steps)

    def _regulate(self, regulator: Regulator, x: Array, time: int, disturbances: Any, soft: bool) -> Plan:
        solved, violations = regulator.solve(x, time, disturbances, soft)
        # The proof is about an undisturbed loop, so a plan that counts on disturbances has no part in it.
        start = () if disturbances is not None and np.any(disturbances) else (x, solved.inputs, time)
        return plan_of(self._posing, solved, partial(regulator.certificate, *start), violations)

    def _track(self, x: Array, aim: Aim, known: Array, load: Array | None, free_end: bool = False) -> Plan:
        planned = self.tracker.planner(known[-1], free_end).solve(x, aim, known, load, self.soft)
        if self.free_end:  # a terminal equality's certificate would be about another controller
            planned = planned._replace(prove=_no_certificate)
        return plan_of(self._posing, *planned)

    def _until_it_can_track(
        self, error: Exception, x: Array, previous: Plan | None, time: int, disturbances: Any
    ) -> Plan:
        """Go on regulating where the first set-point has no plan yet. Otherwise raise the error of tracking."""
        if is_still_regulating(self._posing, previous):
            with suppress(InfeasibleError, SolverError):
                return replace(self._regulate(self.regulator, x, time, disturbances, False), _note=NOT_YET)
        raise error

    def _act(self, request: Request) -> Reply:
        aim = self.problem.aim(self.horizon, request.set_point, request.reference)
        if aim is not None:
            track = partial(self._track, request.state, aim, self.regulator.known(request.disturbances), request.load)
            try:
                return reply(track(), "optimal")
            except (InfeasibleError, SolverError) as error:
                # An estimate can jump to where the terminal set is out of reach, through no fault of the plant.
                if self.free_end or not (self.soft or self._estimator is not None):
                    plan = self._until_it_can_track(
                        error, request.state, request.carried, request.time, request.disturbances
                    )
                    return reply(plan, "optimal")
                return reply(track(free_end=True), "no terminal set", _why_open_ended(error))
        step = (request.state, request.time, request.disturbances)
        if self.terminal.set is None:
            return reply(self._regulate(self.regulator, *step, self.soft), "optimal")
        try:
            return reply(self._regulate(self.regulator, *step, False), "optimal")
        except (InfeasibleError, SolverError) as error:
            self._open_ended = self._open_ended or self.regulator.changed(free_end=True)
            return reply(self._regulate(self._open_ended, *step, self.soft), "no terminal set", _why_open_ended(error))

    @property
    def steady_state(self) -> Array:
        """The state that it regulates to."""
        return multiples.steady_state(
            self._posing, self.tracker.planner() if self.problem.set_point is not None else None
        )

    def _summary(self) -> tuple[str, Rows]:
        cost, region, _ = self.regulator.asked
        ends = {"terminal_cost": cost, "terminal_set": "free" if self.free_end else region}
        return "QPMPC", described(
            self.problem, horizon=self.horizon, control_horizon=self._posing.moves, soft=self.soft, **ends
        )


def _read_moves(control_horizon: Any, horizon: int, terminal_set: TerminalSet) -> int | None:
    """Return after how many moves the input is held, or None if it never is."""
    if control_horizon is None or arguments.count("control_horizon", control_horizon, 1, horizon) == horizon:
        return None
    if terminal_set not in (None, "free"):
        raise InputError(
            "control_horizon needs terminal_set='free', since a held input leaves no proof; for a terminal set, use a "
            "QPMPC without control_horizon"
        )
    return int(control_horizon)


def _why_open_ended(error: Exception) -> str:
    return "the step with it was undecided" if isinstance(error, SolverError) else "it is out of reach"


def _no_certificate() -> Any:
    raise InputError("tracking with terminal_set='free' has no certificate; verify_stability says what holds")
