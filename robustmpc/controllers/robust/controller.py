"""Robust MPC by one LMI problem per step."""

from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InputError
from lmi.solvers import solver_name
from lmi.solvers.threads import one_thread
from robustmpc.controllers.monitor import Monitor
from robustmpc.controllers.qp.multiples import announced
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.robust import feasibility, integrators, specification
from robustmpc.controllers.robust.core import Core
from robustmpc.controllers.robust.regulation import Regulation
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.synthesis import Workspace
from robustmpc.controllers.robust.table import MAX_ENTRIES, EllipsoidTable
from robustmpc.controllers.robust.tabulation import entries, with_memory
from robustmpc.controllers.running import Running
from robustmpc.problem.definition import read_problem
from robustmpc.problem.description import described
from robustmpc.problem.memory import Form
from robustmpc.proofs.report import Report
from robustmpc.systems import arguments
from robustmpc.systems.models import as_system, with_at_most
from robustmpc.systems.readable import Readable, Rows

#: A table built for a run has this many ellipsoids, each this share of the one outside it.
TABLE_ENTRIES, _TABLE_RATIO = 10, 0.7


class RobustMPC(ReadOnly, Readable):
    """Robust MPC after Kothare et al. (1996), with optional H∞ attenuation. Every step is checked.

    Parameters
    ----------
    system : LinearSystem, PolytopicSystem, NormBoundedSystem or control.StateSpace
    Q, R : scalar, diagonal or matrix
        The state and input weights.
    u_bounds : (lower, upper), optional
        Componentwise input limits. The side nearer to the set-point is used for both.
    gamma : float, "auto" or None
        The bound on the ℓ2 gain from w to the performance output. "auto" is 1.1 times the smallest.
    solver : str
        "structured", "clarabel", "scs", "sdpa", "cvxopt", "mosek", "copt", "csdp" or "qics".
    u_norm : float, optional
        A limit on the Euclidean norm of the input.
    x_bounds : (lower, upper), optional
        Componentwise limits on the state, from the next step on.
    output : array_like, optional
        The matrix C of the limited output y = C·x, or a list with one per vertex.
    y_bounds, y_norm : optional
        Componentwise and Euclidean limits on y, from the next step on.
    set_point : array_like, optional
        A state to regulate to. One constant input must hold it whatever the uncertainty, unless `offset_free`.
    performance_output : array_like, optional
        The matrix Cz of the output that γ refers to; the identity by default.
    lyapunov : {"common", "per-vertex"}
        One Lyapunov matrix, or one per vertex over all pairs of vertices (Mao 2003).
    time_limit : float, optional
        Seconds for one call of `solve`, its diagnosis included, and as many for gamma="auto".
    performance_input : array_like, optional
        The matrix Dz of the performance output z = Cz·x + Dz·u.
    w_bounds : (lower, upper), optional
        Keep the limits, and stay feasible, under every disturbance in this range.
    w_norm : float, optional
        The same for every disturbance of at most this Euclidean norm.
    free_move : bool
        Let the applied input differ from K·x, and use both sides of its limits in full.
    offset_free : bool or array_like
        Add integrators, so that a constant plant reaches the set-point whatever input that takes. A matrix C says
        which outputs C·x must reach it, at most one per input.
    rate_bounds : (lower, upper), optional
        Limits on the change of the input from one step to the next.
    rate_weight : scalar, diagonal or matrix, optional
        The weight on that change.
    tracked : array_like, optional
        A matrix C. Q and `set_point` are then on y = C·x, and `offset_free` holds these outputs.
    integral_time : float, optional
        With `offset_free`, the steps in which the integrators remove about two thirds of an error. By default, it is
        2.5 times as long as the loop takes without them.

    Examples
    --------
    >>> import robustmpc as rm
    >>> vertices = [([[1, 0.1], [0, 1 - 0.1 * a]], [0, 0.0787]) for a in (0.1, 10)]
    >>> mpc = rm.RobustMPC(rm.PolytopicSystem(vertices), Q=[1, 0], R=2e-5, u_bounds=(-2, 2))
    >>> round(mpc.solve([1, 0]).cost_bound, 2)
    33.89
    """

    #: It sees no reference ahead.
    horizon = None

    def __init__(
        self,
        system: Any,
        Q: Any,
        R: Any,
        *,
        u_bounds: Any = None,
        gamma: float | str | None = None,
        solver: str = "structured",
        u_norm: float | None = None,
        x_bounds: Any = None,
        output: Any = None,
        y_bounds: Any = None,
        y_norm: float | None = None,
        set_point: Any = None,
        performance_output: Any = None,
        lyapunov: str = "common",
        time_limit: float | None = None,
        performance_input: Any = None,
        w_bounds: Any = None,
        w_norm: float | None = None,
        free_move: bool = False,
        offset_free: Any = False,
        rate_bounds: Any = None,
        rate_weight: Any = None,
        tracked: Any = None,
        integral_time: float | None = None,
    ) -> None:
        self.system, self.solver = as_system(system), solver_name(solver)
        if lyapunov == "per-vertex":
            self.system = with_at_most(self.system, specification.MOST_MATRICES)
        self.problem = problem = read_problem(
            self.system,
            Q,
            R,
            u_bounds=u_bounds,
            u_norm=u_norm,
            x_bounds=x_bounds,
            output=output,
            y_bounds=y_bounds,
            y_norm=y_norm,
            rate_bounds=rate_bounds,
            rate_weight=rate_weight,
            tracked=tracked,
            set_point=set_point,
            w_bounds=w_bounds,
            w_norm=w_norm,
            offset_free=offset_free,
            time_limit=time_limit,
        )
        self.time_limit = problem.time_limit
        if integral_time is not None and not problem.offset_free:
            raise InputError("integral_time needs offset_free")
        form = Form(self.system, incremental=problem.has_rate, integrated=integrators.integrated_rows(problem, output))
        performance = {"performance_output": performance_output, "performance_input": performance_input}
        spec = specification.specify(
            problem, form, lyapunov=lyapunov, free_move=arguments.flag("free_move", free_move), **performance
        )
        if not problem.Q.any():
            raise InputError("Q is zero, so the cost does not depend on the state; give at least one state a weight")
        Workspace(spec).require_memory(self.solver)
        if form.integrated is not None:
            time = None if integral_time is None else arguments.number("integral_time", integral_time)
            with one_thread(), Deadline(self.time_limit).enforced():
                spec = integrators.with_integral_weight(spec, form, time)
        self._form, self._regulation = form, Regulation(problem, form, spec, gamma, self.solver)
        self.rest, self.core = self._regulation.rest, self._regulation.core
        self._seal()

    @property
    def gamma(self) -> float | None:
        """The attenuation level in use, as a number where "auto" was asked for."""
        return self.core.spec.gamma

    def solve(self, x: Any, *, previous: Step | None = None, last_input: Any = None, set_point: Any = None) -> Step:
        """Return the step at a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        previous : Step, optional
            The step before, whose input was applied. It carries the controller's memory: the last and the pending
            inputs, the integrators and λ. Without it, the controller starts from rest. It also gives the solver a
            warm start.
        last_input : array_like, optional
            The input that was applied last, where the rate matters.
        set_point : array_like, optional
            The set-point of this step, in place of the controller's. A change can make a step infeasible.

        Returns
        -------
        Step

        Raises
        ------
        InfeasibleError
            If there is no solution. The message gives the cause and what would work.
        SolverError
            If no answer passed the check and infeasibility could not be shown either.
        """
        core, x, previous = self._regulation.read(x, previous, last_input, set_point)
        step = core.solve(x, previous)
        if step.gap > feasibility.LOOSE_GAP and core.spec.disturbance is None and not core.spec.free_move:
            feasibility.warn_if_loose("the cost bound", step.cost_bound, step.lower_bound)
        return step

    def start(self) -> Running:
        """Return the controller at rest, ready for a loop of `step` calls.

        Where a step is infeasible, it goes a part of the way to a new set-point, or relaxes γ, then drops it, and at
        last saturates its last gain.

        Returns
        -------
        Running

        Raises
        ------
        InfeasibleError
            If no state at all is feasible.
        """
        _ = self._regulation.gain_at_rest
        return Running(self.problem, self._form, self._regulation.act, ("set_point",), monitor=Monitor(self.problem))

    def tabulate(self, states: Any) -> EllipsoidTable:
        """Build nested invariant ellipsoids offline, after Wan and Kothare (2003).

        Parameters
        ----------
        states : array_like, shape (count, n_x)
            In any order; usually multiples of one state. Each gets an ellipsoid that holds it and all smaller ones.
            The table holds the largest of them with the memory at rest.

        Returns
        -------
        EllipsoidTable
        """
        _require_tabular(self.core)
        width, form = arguments.array("states", states).shape[-1:], self._form
        rows = arguments.matrix("states", states, None, form.own if width != (self.system.n_x,) else self.system.n_x)
        arguments.count("the number of rows of states, one per entry of the table,", len(rows), 1, MAX_ENTRIES)
        with one_thread():
            workspace = self.core.workspace(self.gamma)
            whole = with_memory(workspace, rows, self.rest)
            found = entries(workspace, whole, self.solver, self.time_limit, self.core.solve)
        return EllipsoidTable(found, form)

    def largest_multiple(self, x: Any) -> float:
        """Return the largest s for which the step at s·x is feasible, measured from the set-point.

        Parameters
        ----------
        x : array_like, shape (n_x,)

        Returns
        -------
        float
            A multiple that a checked design reaches; infinity if there are no limits, or if K = 0 is feasible. Unless
            a dual point rules out 1% more, a warning says that the largest is at least this.
        """
        centre = self.core.spec.x_centre
        return announced(*self.core.largest_multiple(self._form.state(x, centre) - centre))

    def verify(self, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
        """Return what `verify_stability` does, given `x0`, `steps` and `exact`."""
        from robustmpc.controllers.robust.verification import robust_report, tube_like, with_tube_advice

        x = self.problem.initial_state(x0)
        return with_tube_advice(robust_report(self, x, exact), x, partial(tube_like, self.problem))

    @property
    def steady_state(self) -> Array:
        """The state that it regulates to."""
        return self.core.spec.x_centre[: self._form.own]

    def _summary(self) -> tuple[str, Rows]:
        spec, options = self.core.spec, {"gamma": self.gamma, "solver": self.solver}
        return "RobustMPC", described(
            self.problem, lyapunov=spec.per_vertex and "per-vertex", free_move=spec.free_move, **options
        )


def is_tabular(core: Core) -> bool:
    return not (core.spec.free_move or core.spec.per_vertex)


def _require_tabular(core: Core) -> None:
    if not is_tabular(core):
        raise InputError("tabulate needs lyapunov='common' and no free_move; RobustMPC solves those online")


def default_table(mpc: RobustMPC, state: Array, entries: int = TABLE_ENTRIES) -> EllipsoidTable:
    """Tabulate multiples of a state, from four times it or as far out as is feasible."""
    _require_tabular(mpc.core)
    centre, state = mpc.core.spec.x_centre, mpc.core.form.state(state, mpc.rest)
    if np.array_equal(state[: mpc.core.form.own], mpc.steady_state):
        raise InputError("a table is built along the state, which must not be the set-point")
    largest = min(4.0, 0.95 * mpc.core.largest_multiple(state - centre)[0])
    if not np.array_equal(mpc.rest[mpc.core.form.own :], centre[mpc.core.form.own :]):
        largest = min(largest, 1.0)  # the memory at rest is itself away from the set-point, and is not scaled
    rows = centre + np.outer(largest * _TABLE_RATIO ** np.arange(entries), state - centre)
    return mpc.tabulate(rows[:, : mpc.core.form.own])
