"""Robust MPC by one LMI problem per step."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.precise import rounded
from lmi.solvers import solver_name
from lmi.solvers.threads import one_thread
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.robust import feasibility
from robustmpc.controllers.robust.goals import LeastCost, LeastWidening, certify
from robustmpc.controllers.robust.specification import require_disturbance, specify
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_of
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.controllers.robust.table import EllipsoidTable, tabulate
from robustmpc.proofs.certificate import design_holds
from robustmpc.systems import arguments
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
        The matrix C of the limited output y = C·x.
    y_bounds, y_norm : optional
        Componentwise and Euclidean limits on y, from the next step on.
    set_point : array_like, optional
        A state to regulate to. One constant input must hold it whatever the uncertainty.
    performance_output : array_like, optional
        The matrix Cz of the output that γ refers to; the identity by default.
    lyapunov : {"common", "per-vertex"}
        One Lyapunov matrix, or one per vertex over all pairs of vertices (Mao 2003).
    time_limit : float, optional
        Seconds for one call of `solve`, its diagnosis included, and as many for gamma="auto".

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
    ) -> None:
        self.system = as_system(system)
        self.solver = solver_name(solver)
        self.time_limit = None if time_limit is None else arguments.number("time_limit", time_limit)
        spec = specify(
            self.system,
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
            lyapunov=lyapunov,
        )
        if not spec.Q.any():
            raise InputError("Q is zero, so the cost does not depend on the state; give at least one state a weight")
        Workspace(spec).require_memory(self.solver)
        self._spec = spec
        self._attenuation: feasibility.Attenuation | None = None
        self._stabilisable = False
        self._workspaces: dict[tuple[float | None, bool], Workspace] = {}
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

    def solve(self, x: Any) -> Step:
        """Return the step at a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)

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
        x, deadline = arguments.vector("x", x, self._spec.n_x), Deadline(self.time_limit)
        with one_thread():
            search = self._search(x, self.gamma, deadline).run(self.solver, persist=False)
            if search.best is None:
                self._diagnose(search, x)
                search.run(self.solver)
            step = self._step(search, x, self.gamma)
        if step is None:
            raise SolverError(f"the step is undecided: {search.undecided()}")
        if step.gap > feasibility.LOOSE_GAP:
            feasibility.warn_if_loose("the cost bound", step.cost_bound, step.lower_bound)
        return step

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
        rows = arguments.matrix("states", states, None, self._spec.n_x)
        if self._spec.per_vertex:
            raise InputError("tabulate needs lyapunov='common'")
        with one_thread():
            return tabulate(self._workspace(self.gamma), rows, self.solver, self.time_limit, self.solve)

    def largest_multiple(self, x: Any) -> float:
        """Return the largest s for which the step at s·x is feasible, measured from the set-point.

        Parameters
        ----------
        x : array_like, shape (n_x,)

        Returns
        -------
        float
            A multiple that a checked design reaches; infinity if there are no limits, or if K = 0 is feasible.
        """
        deviation = arguments.vector("x", x, self._spec.n_x) - self._spec.x_centre
        deadline = Deadline(self.time_limit)
        with one_thread():
            self._require_feasible_somewhere(deadline)
            return feasibility.largest_multiple(self._workspace(self.gamma), deviation, deadline)

    def _workspace(self, gamma: float | None, limited: bool = True) -> Workspace:
        if (gamma, limited) not in self._workspaces:
            spec = self._spec if gamma == self.gamma else replace(self._spec, gamma=gamma)
            self._workspaces[gamma, limited] = Workspace(spec if limited else replace(spec, limits=()))
        return self._workspaces[gamma, limited]

    def _try(self, x: Array, gamma: float | None, deadline: Deadline | None = None) -> Step | None:
        """Return the step at any γ, or None, without spending time on the reason."""
        with one_thread():
            search = self._search(x, gamma, deadline or Deadline(self.time_limit))
            return self._step(search.run(self.solver, persist=False), x, gamma)

    def _search(self, x: Array, gamma: float | None, deadline: Deadline) -> Search:
        """At the set-point, or too near it for floats, the search is for another state whose design serves as well."""
        workspace, centre = self._workspace(gamma), self._spec.x_centre
        size = float(np.abs(workspace.coordinates.V @ (x - centre)).max())
        if size * size >= SMALLEST_COST:
            return Search(workspace, LeastCost(x, centre), deadline)
        if size > 0:
            deviation = (x - centre) / size * np.sqrt(SMALLEST_COST)
        else:  # any gain will do, and the limits hold at the set-point itself
            deviation = (
                rounded(workspace.coordinates.T).sum(axis=1) if np.array_equal(x, centre) else (x - centre) * 1e200
            )
            workspace = self._workspace(gamma, limited=not np.array_equal(x, centre))
        return Search(workspace, LeastCost(centre + deviation, centre), deadline)

    def _step(self, search: Search, x: Array, gamma: float | None) -> Step | None:
        if (answer := search.best) is None:
            return None
        certificate, gap = search.certificate(), search.gap
        if not np.array_equal(certificate.state, x):  # the design was made for another state
            design = (
                replace(certificate.design, level=0.0) if np.array_equal(x, self._spec.x_centre) else certificate.design
            )
            certificate, gap = replace(certify(self._workspace(gamma).spec, design, x), lower_bound=0.0), 0.0
            with np.errstate(all="ignore"):
                if not design_holds(certificate):
                    return None
        fallback = None if answer.method.solver == self.solver else search.failures[0]
        path = answer.method.path if answer.method.solver == "structured" else None
        return step_of(certificate, answer.method.solver, fallback, answer.iterations, gap, search.timing, path)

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
        if not workspace.spec.limits:
            return
        reach = Search(workspace, LeastWidening(deviation), deadline).run(persist=False).best
        if reach is None or reach.value <= 1:
            return
        if (qualification := feasibility.refutation(workspace, deviation[:, None], deadline, reach.value)) is not None:
            level = "" if self.gamma is None else f" at γ = {self.gamma:.4g}"
            names = " and ".join(limit.name for limit in workspace.spec.limits)
            raise InfeasibleError(
                f"the state is too large for {names}{level}: at most {1 / reach.value:.4g} times it is "
                f"feasible{qualification}; {self._remedy(x, deadline)}widen {names}"
            )

    def _remedy(self, x: Array, deadline: Deadline) -> str:
        for gamma in relaxations(self.gamma):
            if not deadline.passed and self._try(x, gamma, deadline) is not None:
                return f"gamma={'None' if gamma is None else f'{gamma:.4g}'} would work, or "
        return ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_workspaces": {}}

    def __repr__(self) -> str:
        return f"RobustMPC({self.system!r}, gamma={self.gamma}, solver={self.solver!r})"


def relaxations(gamma: float | None) -> list[float | None]:
    """Return the weaker demands to try, in order, where a step is infeasible at γ."""
    return [] if gamma is None else [2 * gamma, 10 * gamma, 100 * gamma, None]
