"""MPC by one quadratic program per step."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.qp.horizon import Horizon, TerminalSet, natural_units
from robustmpc.controllers.qp.stage import Constraint, Stage, limit_rows
from robustmpc.controllers.qp.terminal import Terminal, synthesise
from robustmpc.systems import arguments
from robustmpc.systems.models import TimeVaryingSystem, as_system
from robustmpc.systems.sets import Ellipsoid, Polytope

MAX_HORIZON = 1000
MAX_UNKNOWNS = 500_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of one QP-MPC step.

    Attributes
    ----------
    u : ndarray
        The input to apply.
    cost : float
        The optimal value V, without any penalty on soft limits.
    inputs : ndarray, shape (horizon, n_u)
    states : ndarray, shape (horizon + 1, n_x)
        The prediction, from the present state on.
    violations : dict
        By how much each soft limit is exceeded; empty if all limits hold.
    """

    u: Array
    cost: float
    inputs: Array = field(repr=False)
    states: Array = field(repr=False)
    violations: dict[str, float]


class QPMPC:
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
        self._asked = (terminal_cost, terminal_set, gain)

    @cached_property
    def terminal(self) -> Terminal:
        """The terminal `cost`, `set` and `gain`, with "auto" resolved.

        Raises `SolverError` if the invariant set does not converge, and `InfeasibleError` if no gain stabilises.
        """
        return synthesise(self.system.vertices, self._stage, *self._asked)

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
        parameter, problem = self._parameter(x, disturbances), self._problem
        z, cost, violations = problem.solve(parameter, self._window(time), self.soft)
        inputs = np.clip(z[: problem.inputs].reshape(self.horizon, -1), self._stage.u_lower, self._stage.u_upper)
        states = np.concatenate([parameter[: self.system.n_x], z[problem.inputs :]]).reshape(self.horizon + 1, -1)
        return Plan(inputs[0], cost, inputs, states, violations)

    def _parameter(self, x: Any, disturbances: Any) -> Array:
        shape = (self.horizon, self.system.n_w)
        known = np.zeros(shape) if disturbances is None else arguments.matrix("disturbances", disturbances, *shape)
        return np.concatenate([arguments.vector("x", x, self.system.n_x), known.ravel()])

    def _window(self, time: int) -> tuple[int, ...]:
        time, last = arguments.count("time", time, 0), len(self.system.vertices) - 1
        ahead = getattr(self.system, "preview", False)
        return tuple(min(time + ahead * j, last) for j in range(self.horizon))

    @cached_property
    def _problem(self) -> Horizon:
        vertices, terminal = self.system.vertices, self.terminal
        units = natural_units(vertices[0], self._stage)
        return Horizon(vertices, self._stage, self.horizon, self._first_difference, terminal.cost, terminal.set, units)

    def _variant(self, *, horizon: int | None = None, soft: bool | None = None, free_end: bool = False) -> QPMPC:
        """Return a copy with another horizon or softness, or with no terminal set."""
        other = copy(self)
        other.__dict__.pop("_problem", None)
        other.horizon, other.soft = horizon or self.horizon, self.soft if soft is None else soft
        other.terminal = self.terminal._replace(set=None) if free_end else self.terminal
        return other

    def __repr__(self) -> str:
        return f"QPMPC({self.system!r}, horizon={self.horizon})"
