"""MPC by one quadratic program per step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError
from lmi.solvers.threads import one_thread
from robustmpc.controllers.qp.evidence import terminal_evidence
from robustmpc.controllers.qp.horizon import Horizon
from robustmpc.controllers.qp.stage import Constraint, limit_rows
from robustmpc.controllers.qp.terminal import Terminal, synthesise
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.proofs.plan import Given
from robustmpc.proofs.qp_certificate import QPCertificate, stages_ahead
from robustmpc.proofs.stage import Stage, TerminalSet
from robustmpc.systems import arguments
from robustmpc.systems.invariant import MAX_FACES
from robustmpc.systems.models import TimeVaryingSystem, as_system
from robustmpc.systems.sets import Ellipsoid, Polytope

MAX_HORIZON = 1000
MAX_UNKNOWNS = 500_000
MOST_FACES = 1_000_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of one QP-MPC step.

    Attributes
    ----------
    u : ndarray
        The input to apply.
    cost : float
        The optimal value V: the cost of these inputs.
    inputs : ndarray, shape (horizon, n_u)
    states : ndarray, shape (horizon + 1, n_x)
        What the inputs produce, from the present state on.
    violations : dict
        By how much each soft limit is exceeded; empty if all limits hold.
    """

    u: Array
    cost: float
    inputs: Array = field(repr=False)
    states: Array = field(repr=False)
    violations: dict[str, float]
    _prove: Callable[[], QPCertificate] = field(repr=False)

    @cached_property
    def certificate(self) -> QPCertificate:
        """The evidence that the controller is stable from this plan's state. It is gathered when first asked for."""
        return self._prove()


class QPMPC(ReadOnly):
    """Minimise Σ (x'Qx + u'Ru + Δx'SΔx) + x_M'·Pf·x_M over a horizon of M stages, with Δx = x⁺ - x.

    Parameters
    ----------
    system : LinearSystem, TimeVaryingSystem or control.StateSpace
    Q, R : scalar, diagonal or matrix
        Q is semidefinite and R definite.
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
    ) -> None:
        self.system = system = as_system(system)
        if system.channels is not None or (len(system.vertices) > 1 and not isinstance(system, TimeVaryingSystem)):
            raise InputError("QPMPC needs a known system; for an uncertain one, use RobustMPC")
        n, m = system.n_x, system.n_u
        self.horizon = arguments.count("horizon", horizon, 1, min(MAX_HORIZON, MAX_UNKNOWNS // (n + m)))
        self.soft, self._first_difference = bool(soft), bool(first_difference)

        limits: list[Any] = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        identity = np.eye(n)
        for name, pair, on_x in (("x_bounds", x_bounds, None), ("difference_bounds", difference_bounds, -identity)):
            if pair is not None:
                lower, upper = arguments.bounds(name, pair, n, around_zero=False)
                limits.append(Constraint(x=on_x, x_next=identity, lower=lower, upper=upper, name=name))
        Q, none = arguments.weight("Q", Q, n), np.zeros((n, n))
        now, ahead = (Q, none) if arguments.choice("cost_on", cost_on, ("current", "next")) == "current" else (none, Q)
        u_lower, u_upper = arguments.bounds("u_bounds", u_bounds, m, around_zero=False)
        self._stage = Stage(
            now,
            ahead,
            arguments.weight("R", R, m, definite=True),
            none if difference_weight is None else arguments.weight("difference_weight", difference_weight, n),
            u_lower,
            u_upper,
            *limit_rows(system, limits),
        )

        if isinstance(terminal_cost, str):
            arguments.choice("terminal_cost", terminal_cost, ("auto",))
        elif terminal_cost is not None:
            terminal_cost = arguments.weight("terminal_cost", terminal_cost, n)
        if isinstance(terminal_set, Polytope | Ellipsoid):
            if terminal_set.n_x != n:
                raise InputError(f"terminal_set must be a set in {n} states, found {terminal_set.n_x}")
        elif terminal_set is not None:
            arguments.choice("terminal_set", terminal_set, ("origin", "auto", "ellipsoid"))
        gain = None if terminal_gain is None else arguments.matrix("terminal_gain", terminal_gain, m, n)
        self._asked = Terminal(terminal_cost, terminal_set, gain)
        self._max_faces = arguments.count("max_faces", max_faces, 1, MOST_FACES)
        self._seconds = None if time_limit is None else arguments.number("time_limit", time_limit)
        self._preview = bool(getattr(system, "preview", False))
        self._seal()

    @cached_property
    def terminal(self) -> Terminal:
        """The terminal `cost`, `set` and `gain`, with "auto" resolved.

        Raises `SolverError` if the invariant set does not converge, and `InfeasibleError` if no gain stabilises.
        """
        with one_thread(), np.errstate(all="ignore"):
            return synthesise(self.system.vertices, self._stage, self._asked, self._max_faces, Deadline(self._seconds))

    def solve(self, x: Any, *, time: int = 0, disturbances: Any = None) -> Plan:
        """Return the optimal plan from a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        time : int
            The present stage of a time-varying system, from 0.
        disturbances : array_like, shape (horizon, n_w), optional
            Disturbances known in advance; zero by default.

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
        problem, given, stages = self._problem, self._given(x, disturbances), self._window(time)
        deadline, violations = Deadline(self._seconds), {}
        try:
            solved = problem.solve(given, stages, deadline)
        except InfeasibleError as error:
            if not self.soft:
                advice = "try soft=True" if self.terminal.set is None else "try a longer horizon"
                raise InfeasibleError(f"{error}; {advice}") from None
            solved, violations = problem.solve_softened(given, stages, deadline)
        # The proof is about an undisturbed loop, so a plan that counts on disturbances has no part in it.
        start = (given.state, solved.inputs, time) if disturbances is None or not given.disturbances.any() else ()
        return Plan(
            solved.inputs[0], solved.cost, solved.inputs, solved.states, violations, partial(self._certificate, *start)
        )

    def _given(self, x: Any, disturbances: Any) -> Given:
        shape = (self.horizon, self.system.n_w)
        known = np.zeros(shape) if disturbances is None else arguments.matrix("disturbances", disturbances, *shape)
        return Given(arguments.vector("x", x, self.system.n_x), known, self._problem.room)

    def _window(self, time: int) -> tuple[int, ...]:
        return stages_ahead(len(self.system.vertices), self._preview, arguments.count("time", time, 0), self.horizon)

    @cached_property
    def _problem(self) -> Horizon:
        return Horizon(self.system.vertices, self._stage, self.horizon, self._first_difference, *self.terminal[:2])

    @cached_property
    def _proof(self) -> QPCertificate:
        vertices, terminal, own_gain = self.system.vertices, self.terminal, self._asked.gain is not None
        with one_thread(), np.errstate(all="ignore"):
            evidence = terminal_evidence(vertices, self._stage, terminal, own_gain, Deadline(self._seconds))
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
        own["terminal"] = self.terminal._replace(set=None) if free_end else self.terminal
        for name in ("_problem", "_proof"):
            own.pop(name, None)
        return other

    def __repr__(self) -> str:
        return f"QPMPC({self.system!r}, horizon={self.horizon})"
