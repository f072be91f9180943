"""Robust MPC by one LMI problem per step."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.precise import rounded
from lmi.solvers import solver_name
from lmi.solvers.threads import one_thread
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.robust import contraction, feasibility
from robustmpc.controllers.robust.centre import integrated_rows
from robustmpc.controllers.robust.continuation import Continuation, held
from robustmpc.controllers.robust.goals import LeastCost, LeastWidening, VariantCost, certify
from robustmpc.controllers.robust.specification import require_disturbance, specify
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_of
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.controllers.robust.table import EllipsoidTable, tabulate
from robustmpc.proofs.certificate import design_holds
from robustmpc.systems import arguments
from robustmpc.systems.forms import Form
from robustmpc.systems.models import as_system

#: gamma="auto" is this multiple of the smallest feasible γ.
AUTO_GAMMA = 1.1


class RobustMPC(ReadOnly):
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

    Examples
    --------
    >>> import robustmpc as rm
    >>> vertices = [([[1, 0.1], [0, 1 - 0.1 * a]], [0, 0.0787]) for a in (0.1, 10)]
    >>> mpc = rm.RobustMPC(rm.PolytopicSystem(vertices), Q=[1, 0], R=2e-5, u_bounds=(-2, 2))
    >>> round(mpc.solve([1, 0]).cost_bound, 2)
    33.89
    """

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
    ) -> None:
        self.system = as_system(system)
        self._form = Form(
            self.system,
            incremental=rate_bounds is not None or rate_weight is not None,
            integrated=integrated_rows(self.system, offset_free, Q, output, set_point),
        )
        self.solver = solver_name(solver)
        self.time_limit = None if time_limit is None else arguments.number("time_limit", time_limit)
        with Deadline(self.time_limit).enforced():
            spec = specify(
                self._form,
                Q,
                R,
                u_bounds=u_bounds,
                u_norm=u_norm,
                x_bounds=x_bounds,
                output=output,
                y_bounds=y_bounds,
                y_norm=y_norm,
                set_point=set_point,
                performance_output=performance_output,
                performance_input=performance_input,
                lyapunov=lyapunov,
                rate_bounds=rate_bounds,
                rate_weight=rate_weight,
                disturbance=arguments.disturbance(self.system, w_bounds, w_norm),
                free_move=arguments.flag("free_move", free_move),
            )
        own = self._form.own
        #: The weights on the plant's own state and input.
        self._weights = spec.Q[:own, :own], arguments.weight("R", R, self.system.n_u)
        self._box = arguments.bounds("u_bounds", u_bounds, self.system.n_u, around_zero=False)
        self._rest = self._form.at_rest(np.zeros(own), np.clip(0, *self._box))
        self._continuation = Continuation(self.solver, self._form.integrated is not None)
        if not self._form.weight("Q", Q).any():
            raise InputError("Q is zero, so the cost does not depend on the state; give at least one state a weight")
        Workspace(spec).require_memory(self.solver)
        self._spec = spec
        self._disturbance = spec.disturbance if w_bounds is not None or w_norm is not None else None
        self._attenuation: feasibility.Attenuation | None = None
        self._stabilisable = False
        self._workspaces: dict[tuple[float | None, bool, bool], Workspace] = {}
        if isinstance(gamma, str):
            if gamma != "auto":
                raise InputError(f"gamma must be a number above 0, 'auto' or None, found {gamma!r}")
            smallest = self._smallest(Deadline(self.time_limit))
            feasibility.warn_if_loose("gamma='auto' rests on the level", smallest.gamma, smallest.lower_bound)
            gamma = AUTO_GAMMA * smallest.gamma
        if gamma is not None:
            self._spec = replace(spec, gamma=arguments.number("gamma", gamma))
            require_disturbance(spec)
        self._seal()

    @property
    def gamma(self) -> float | None:
        """The attenuation level in use, as a number where "auto" was asked for."""
        return self._spec.gamma

    def solve(self, x: Any, *, previous: Step | None = None, last_input: Any = None) -> Step:
        """Return the step at a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        previous : Step, optional
            The step before, whose input was applied. It carries the controller's memory: the last and the pending
            inputs, the integrators and λ. Without it, the controller starts from rest.
        last_input : array_like, optional
            The input that was applied last, where the rate matters.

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
        if previous is not None and not (isinstance(previous, Step) and previous.K.shape[1] == self._spec.n_x):
            raise InputError("previous must be a step of this controller")
        memory = self._rest if previous is None or previous._memory is None else previous._memory
        step = self._solve(self._form.state(x, memory, last_input), previous)
        if step.gap > feasibility.LOOSE_GAP and self._spec.disturbance is None and not self._spec.free_move:
            feasibility.warn_if_loose("the cost bound", step.cost_bound, step.lower_bound)
        return step

    def _solve(self, x: Array, previous: Step | None = None) -> Step:
        """Return the step at a state that includes the memory."""
        deadline = Deadline(self.time_limit)
        with one_thread():
            self._workspace(self.gamma).prepare(deadline)
            if self._spec.disturbance is not None:
                return self._solve_disturbed(x, previous, deadline)
            search = self._search(x, self.gamma, deadline).run(self.solver, persist=False)
            if search.best is None and (step := held(self._workspace(self.gamma), previous, x)) is not None:
                return self._applied(step)
            if search.best is None:
                self._diagnose(search, x)
                search.run(self.solver)
            step = self._step(search, x, self.gamma)
        if step is None:
            raise SolverError(f"the step is undecided: {search.undecided()}{self._reach_of_a_free_move(x, deadline)}")
        return step

    def _solve_disturbed(self, x: Array, previous: Step | None, deadline: Deadline) -> Step:
        step, nearest = self._continuation.step(self._workspace(self.gamma), x, previous, deadline)
        if step is None:
            self._require_feasible_somewhere(deadline)
            raise contraction.failure(
                self._workspace(self.gamma), x, nearest, deadline, partial(self._remedy, x, deadline)
            )
        return self._applied(step)

    def _applied(self, step: Step) -> Step:
        """Return a step with the plant's own input, and with the memory that it leaves."""
        if self._spec.n_x == self._form.own:
            return step
        state = step.certificate.state
        u = frozen(self._form.input(state, step.u))
        return replace(step, u=u, _memory=self._form.following(state, u, self._spec.x_centre))

    def tabulate(self, states: Any) -> EllipsoidTable:
        """Build nested invariant ellipsoids offline, after Wan and Kothare (2003).

        Parameters
        ----------
        states : array_like, shape (count, n_x)
            In any order; usually multiples of one state. Each gets an ellipsoid that holds it and all smaller ones.

        Returns
        -------
        EllipsoidTable
        """
        self._require_tabular()
        rows = arguments.matrix("states", states, None, self._spec.n_x)
        with one_thread():
            return tabulate(self._workspace(self.gamma), rows, self.solver, self.time_limit, self.solve)

    def _require_tabular(self) -> None:
        if self._form.has_memory or self._spec.disturbance is not None or self._spec.free_move:
            raise InputError("tabulate cannot be combined with a bound on w, a rate, free_move or offset_free")
        if self._spec.per_vertex:
            raise InputError("tabulate needs lyapunov='common'")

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
        deviation = self._form.state(x, self._spec.x_centre) - self._spec.x_centre
        deadline, workspace = Deadline(self.time_limit), self._workspace(self.gamma)
        with one_thread():
            workspace.prepare(deadline)
            self._require_feasible_somewhere(deadline)
            if self._spec.disturbance is None:
                multiple = self._undisturbed_multiple(deviation, deadline)
                feasibility.warn_unless_largest(workspace, deviation, multiple, deadline)
                return multiple
            self._solve_disturbed(self._spec.x_centre, None, deadline)
            if not (self._spec.limits and deviation.any()):
                return np.inf
            multiple, best = contraction.largest_multiple(workspace, deviation, deadline) or (0.0, 0.5)
            beyond = self._spec.x_centre + feasibility.BEYOND * multiple * deviation
            if contraction.refuted(workspace, beyond, best, deadline) is None:
                feasibility.warn_of_at_least(multiple)
            return multiple

    def _undisturbed_multiple(self, deviation: Array, deadline: Deadline) -> float:
        least = feasibility.largest_multiple(self._workspace(self.gamma, free=False), deviation, deadline)

        def works(multiple: float) -> bool:
            deadline.enforce()
            return self._try(self._spec.x_centre + multiple * deviation, self.gamma, deadline) is not None

        return feasibility.bisected(works, least) if self._spec.free_move else least

    def _reach_of_a_free_move(self, x: Array, deadline: Deadline) -> str:
        if not self._spec.free_move or deadline.passed:
            return ""
        multiple = self._undisturbed_multiple(x - self._spec.x_centre, deadline)
        return f"; designs were found for up to {multiple:.4g} times this state" * (multiple < 1)

    def _workspace(self, gamma: float | None, limited: bool = True, free: bool = True) -> Workspace:
        key = (gamma, limited, free and limited and self._spec.free_move)
        if key not in self._workspaces:
            spec = self._spec
            if key != (self.gamma, True, spec.free_move):
                spec = replace(spec, gamma=gamma, limits=spec.limits * limited, free_move=key[2])
            self._workspaces[key] = Workspace(spec)
        return self._workspaces[key]

    def _try(
        self, x: Array, gamma: float | None, deadline: Deadline | None = None, previous: Step | None = None
    ) -> Step | None:
        """Return the step at any γ, or None, without spending time on the reason."""
        deadline = deadline or Deadline(self.time_limit)
        with one_thread():
            if self._spec.disturbance is not None:
                with suppress(SolverError):  # the time limit
                    step, _ = self._continuation.step(self._workspace(gamma), x, previous, deadline)
                    return step and self._applied(step)
                return None
            step = self._step(self._search(x, gamma, deadline).run(self.solver, persist=False), x, gamma)
            if step is None and (step := held(self._workspace(gamma), previous, x)) is not None:
                return self._applied(step)
            return step

    def _search(self, x: Array, gamma: float | None, deadline: Deadline) -> Search:
        """At the set-point, or too near it for floats, the search is for another state whose design serves as well."""
        workspace, centre = self._workspace(gamma), self._spec.x_centre
        size = float(np.abs(workspace.coordinates.V @ (x - centre)).max())
        if size * size >= SMALLEST_COST:
            return Search(workspace, (VariantCost if self._spec.free_move else LeastCost)(x, centre), deadline)
        workspace = self._workspace(gamma, free=False)
        if size > 0:
            deviation = (x - centre) / size * np.sqrt(SMALLEST_COST)
        else:  # any gain will do, and the limits hold at the set-point itself
            deviation = (
                rounded(workspace.coordinates.T).sum(axis=1) if np.array_equal(x, centre) else (x - centre) * 1e200
            )
            workspace = self._workspace(gamma, limited=not np.array_equal(x, centre), free=False)
        return Search(workspace, LeastCost(centre + deviation, centre), deadline)

    def _step(self, search: Search, x: Array, gamma: float | None) -> Step | None:
        if (step := search.step(self.solver)) is None:
            return None
        if (step.certificate.state != x).any():  # the design was made for another state
            design = step.certificate.design
            design = replace(design, level=0.0) if np.array_equal(x, self._spec.x_centre) else design
            proof = replace(certify(self._workspace(gamma, free=False).spec, design, x), lower_bound=0.0)
            with np.errstate(all="ignore"):
                if not design_holds(proof):
                    return None
            step = step_of(proof, step.solver, step.fallback, step.iterations, 0.0, step.timing, step.path)
        return self._applied(step)

    def _smallest(self, deadline: Deadline) -> feasibility.Attenuation:
        if self._attenuation is None:
            with one_thread():
                self._attenuation = feasibility.smallest_gamma(self._spec, deadline=deadline)
        return self._attenuation

    def _require_feasible_somewhere(self, deadline: Deadline) -> None:
        """Raise `InfeasibleError` if it is shown that no state at all is feasible."""
        if self.gamma is None:
            if not self._stabilisable:
                feasibility.require_stabilisable(self._spec, deadline)
            self._stabilisable = not deadline.passed
            return
        smallest = self._smallest(deadline)
        if self.gamma < smallest.lower_bound:
            digits = next(d for d in range(4, 18) if f"{self.gamma:.{d}g}" != f"{smallest.gamma:.{d}g}")
            raise InfeasibleError(
                f"γ = {self.gamma:.{digits}g} is below the smallest feasible {smallest.gamma:.{digits}g}; "
                f"try gamma='auto'{self.system.tighter}"
            )

    def _diagnose(self, search: Search, x: Array) -> None:
        """Raise `InfeasibleError` with the cause, if one can be shown."""
        workspace, deadline, deviation = search.workspace, search.deadline, x - self._spec.x_centre
        deadline.enforce()
        self._require_feasible_somewhere(deadline)
        if not workspace.spec.limits or workspace.spec.free_move:
            return
        reach = Search(workspace, LeastWidening(deviation), deadline).run(persist=False).best
        if reach is None or reach.value <= 1:
            return
        if (qualification := feasibility.refutation(workspace, deviation[:, None], deadline, reach.value)) is not None:
            level = "" if self.gamma is None else f" at γ = {self.gamma:.4g}"
            names, remedy = workspace.spec.limit_names, self._remedy(x, deadline)
            raise InfeasibleError(
                f"the state is too large for {names}{level}: at most {1 / reach.value:.4g} times it is "
                f"feasible{qualification}; {remedy and remedy + ', or '}widen {names}"
            )

    def _remedy(self, x: Array, deadline: Deadline) -> str:
        for gamma in relaxations(self.gamma):
            if not deadline.passed and self._try(x, gamma, deadline) is not None:
                return f"gamma={'None' if gamma is None else f'{gamma:.4g}'} would work"
        return ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_workspaces": {}}

    def __repr__(self) -> str:
        return f"RobustMPC({self.system!r}, gamma={self.gamma}, solver={self.solver!r})"


def relaxations(gamma: float | None) -> list[float | None]:
    """Return the weaker demands to try, in order, where a step is infeasible at γ."""
    return [] if gamma is None else [2 * gamma, 10 * gamma, 100 * gamma, None]
