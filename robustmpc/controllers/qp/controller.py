"""MPC by one quadratic program per step."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError
from robustmpc.controllers.qp.chains import MAX_ROWS
from robustmpc.controllers.qp.evidence import terminal_evidence
from robustmpc.controllers.qp.horizon import Horizon, Solved
from robustmpc.controllers.qp.plan import Plan, plan_of, whole_state
from robustmpc.controllers.qp.planner import Aim, Planner, read_aim
from robustmpc.controllers.qp.stage import Constraint, pose
from robustmpc.controllers.qp.terminal import Terminal, local_law, synthesise
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.setting_up import setting_up
from robustmpc.proofs.plan import Given
from robustmpc.proofs.qp_certificate import QPCertificate, stages_ahead
from robustmpc.proofs.stage import TerminalSet
from robustmpc.proofs.tube import Tube
from robustmpc.systems import arguments
from robustmpc.systems.invariant import MAX_FACES
from robustmpc.systems.models import System, TimeVaryingSystem, as_system
from robustmpc.systems.sets import Ellipsoid, Polytope

MAX_HORIZON = 1000
MAX_UNKNOWNS = 500_000
MOST_FACES = 1_000_000


def read_horizon(system: System, horizon: Any) -> int:
    return arguments.count("horizon", horizon, 1, min(MAX_HORIZON, MAX_UNKNOWNS // (system.n_x + system.n_u)))


class QPMPC(ReadOnly):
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
    terminal_set : "origin", "auto", "ellipsoid", Polytope, Ellipsoid or None
        "auto" is the maximal invariant polytope of the local gain, and "ellipsoid" its largest admissible level set.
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
        Tracking always has terminal ingredients: those that are left out are "auto".
    rate_bounds : (lower, upper), optional
        Limits on the change of the input from one step to the next.
    rate_weight : scalar, diagonal or matrix, optional
        The weight on that change.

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
    ) -> None:
        self.system = system = as_system(system)
        if system.channels is not None or (len(system.vertices) > 1 and not isinstance(system, TimeVaryingSystem)):
            raise InputError("QPMPC needs a known system; for an uncertain one, use RobustMPC")
        self.horizon = read_horizon(system, horizon)
        self.soft, self._first_difference = bool(soft), bool(first_difference)
        self._posing = pose(
            system,
            Q,
            R,
            u_bounds=u_bounds,
            x_bounds=x_bounds,
            constraints=constraints,
            rate_bounds=rate_bounds,
            rate_weight=rate_weight,
            difference_weight=difference_weight,
            difference_bounds=difference_bounds,
            cost_on=cost_on,
        )
        form, self._stage = self._posing[:2]
        self._vertices, n, m = form.system.vertices, form.system.n_x, system.n_u
        self._aim = read_aim(form, self.horizon, set_point, None)

        if isinstance(terminal_cost, str):
            arguments.choice("terminal_cost", terminal_cost, ("auto",))
        elif terminal_cost is not None:
            whole = np.shape(np.asarray(terminal_cost, object))[-1:] == (n,)
            terminal_cost = (
                arguments.weight("terminal_cost", terminal_cost, n)
                if whole
                else form.weight("terminal_cost", terminal_cost)
            )
        if isinstance(terminal_set, Polytope | Ellipsoid):
            if terminal_set.n_x != n:
                raise InputError(f"terminal_set must be a set in {n} states{form.listing}, found {terminal_set.n_x}")
        elif terminal_set is not None:
            arguments.choice("terminal_set", terminal_set, ("origin", "auto", "ellipsoid"))
        gain = None if terminal_gain is None else arguments.matrix("terminal_gain", terminal_gain, m, n)
        self._asked = Terminal(terminal_cost, terminal_set, gain)
        self._max_faces = arguments.count("max_faces", max_faces, 1, MOST_FACES)
        self._seconds = None if time_limit is None else arguments.number("time_limit", time_limit)
        self._preview = bool(getattr(system, "preview", False))
        if self._aim is not None:
            self._require_trackable()
        self._seal()

    @cached_property
    def terminal(self) -> Terminal:
        """The terminal `cost`, `set` and `gain`, with "auto" resolved.

        With a set-point, the set is on the distance from the steady state, and then on that state's coordinates.
        Raises `SolverError` if the invariant set does not converge, and `InfeasibleError` if no gain stabilises.
        """
        if self._aim is not None:
            return Terminal(self._tracker.tube.terminal_cost, self._tracker.region, self._tracker.tube.gain)
        with setting_up(self._seconds) as deadline:
            return synthesise(self._vertices, self._stage, self._asked, self.horizon, self._max_faces, deadline)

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
            Disturbances known in advance; zero by default.
        set_point : array_like, shape (n_x,), optional
            The set-point of this step, in place of the controller's.
        reference : array_like, shape (horizon, n_x), optional
            The states to follow, from the next one on. A further row at the start, for the present state, is skipped.
        previous : Plan, optional
            The plan before, whose input was applied. It carries the last and the pending inputs. Without it, the
            controller starts from rest.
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
        x = whole_state(self._posing, x, previous, last_input)
        aim = read_aim(self._posing.form, self.horizon, set_point, reference, self._aim)
        if aim is not None:
            return self._track(x, aim, self._known(disturbances))
        solved, violations = self._regulate(x, time, disturbances)
        # The proof is about an undisturbed loop, so a plan that counts on disturbances has no part in it.
        start = () if disturbances is not None and np.any(disturbances) else (x, solved.inputs, time)
        return plan_of(self._posing, solved, partial(self._certificate, *start), violations)

    def _regulate(self, x: Array, time: int = 0, disturbances: Any = None) -> tuple[Solved, dict[str, float]]:
        """Return the plan to the origin from a state that includes the memory, and the limits that it breaks."""
        problem, given, stages = self._problem, self._given(x, disturbances), self._window(time)
        deadline = Deadline(self._seconds)
        try:
            return problem.solve(given, stages, deadline), {}
        except InfeasibleError as error:
            if not self.soft:
                advice = "try soft=True" if self.terminal.set is None else "try a longer horizon"
                raise InfeasibleError(f"{error}; {advice}") from None
            return problem.solve_softened(given, stages, deadline)

    def _track(self, x: Array, aim: Aim, known: Array) -> Plan:
        return plan_of(self._posing, *self._tracker.solve(x, aim, Deadline(self._seconds), known, self.soft))

    def _require_trackable(self) -> None:
        if len(self._vertices) > 1:
            raise InputError("set_point and reference need a system that does not vary in time")
        if self._asked.set not in (None, "auto", "origin"):
            raise InputError("set_point and reference need terminal_set 'auto' or 'origin', which follow the set-point")

    @cached_property
    def _tracker(self) -> Planner:
        self._require_trackable()
        (cost, region, gain), vertex = self._asked, self._vertices[0]
        with setting_up(self._seconds) as deadline:
            P, K = local_law(vertex, self._stage, gain, deadline)
            P = cost if isinstance(cost, np.ndarray) else P
            tube = Tube(vertex, self._stage, self.horizon, self._first_difference, P, K)
            most = None if region == "origin" else self._max_faces * (MAX_ROWS // MAX_FACES)
            return Planner(tube, self._posing, True, most, deadline)

    def _known(self, disturbances: Any) -> Array:
        shape = (self.horizon, self.system.n_w)
        return np.zeros(shape) if disturbances is None else arguments.matrix("disturbances", disturbances, *shape)

    def _given(self, x: Any, disturbances: Any) -> Given:
        return Given(arguments.vector("x", x, len(self._stage.now)), self._known(disturbances), self._problem.room)

    def _window(self, time: int) -> tuple[int, ...]:
        return stages_ahead(len(self.system.vertices), self._preview, arguments.count("time", time, 0), self.horizon)

    @cached_property
    def _problem(self) -> Horizon:
        return Horizon(self._vertices, self._stage, self.horizon, self._first_difference, *self.terminal[:2])

    @cached_property
    def _proof(self) -> QPCertificate:
        vertices, terminal, own_gain = self._vertices, self.terminal, self._asked.gain is not None
        with setting_up(self._seconds) as deadline:
            evidence = terminal_evidence(vertices, self._stage, terminal, own_gain, self.horizon, deadline)
        return QPCertificate(
            vertices, self._preview, self._stage, self.horizon, self._first_difference, *terminal[:2], *evidence
        )

    def _certificate(self, state: Array | None = None, inputs: Array | None = None, time: int = 0) -> QPCertificate:
        return replace(self._proof, state=state, inputs=inputs, time=time)

    def _variant(self, *, horizon: int | None = None, soft: bool | None = None, free_end: bool = False) -> QPMPC:
        """Return a copy with another horizon or softness, or with no terminal set."""
        other = copy(self)
        own = vars(other)
        own |= {"horizon": horizon or self.horizon, "soft": self.soft if soft is None else soft}
        if self._aim is None:
            own["terminal"] = self.terminal._replace(set=None) if free_end else self.terminal
        for name in ("_problem", "_proof", *["_tracker"] * (horizon is not None)):
            own.pop(name, None)
        return other

    def __repr__(self) -> str:
        return f"QPMPC({self.system!r}, horizon={self.horizon})"
