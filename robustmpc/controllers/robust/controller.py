"""Robust MPC by one LMI problem per step."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.kothare import dimensions
from lmi.formulations.scaling import cost_estimate
from lmi.solvers import require_memory, solver_name
from lmi.solvers.threads import one_thread
from robustmpc.controllers.robust import feasibility
from robustmpc.controllers.robust.specification import require_disturbance, specify
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_at
from robustmpc.controllers.robust.synthesis import Search
from robustmpc.controllers.robust.table import EllipsoidTable, tabulate
from robustmpc.systems import arguments
from robustmpc.systems.models import as_system

#: gamma="auto" is this multiple of the smallest feasible γ.
AUTO_GAMMA = 1.1


class RobustMPC:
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
        "structured", or a cvxpy solver: "clarabel", "scs", "sdpa", "cvxopt", "mosek" or "copt".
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
        Seconds for one call of `solve`.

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
        require_memory(*dimensions(spec))
        self._spec = spec
        self._attenuation: feasibility.Attenuation | None = None
        if isinstance(gamma, str):
            if gamma != "auto":
                raise InputError(f"gamma must be a number above 0, 'auto' or None, found {gamma!r}")
            gamma = AUTO_GAMMA * self._smallest().gamma
        if gamma is not None:
            self._spec = replace(spec, gamma=arguments.number("gamma", gamma))
            require_disturbance(spec)
        with one_thread():
            self._estimate = cost_estimate(self._spec)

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
        x = arguments.vector("x", x, self._spec.n_x)
        with one_thread():
            search = self._search(x, self.gamma)
            if search.best is None:
                self._diagnose(search)
                if search.run(self.solver).best is None:
                    raise SolverError(f"the step is undecided: {search.undecided()}")
            return self._step(search, x)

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
        return tabulate(self._spec, self._estimate, rows, self.solver, self.solve)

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
        self._require_feasible_somewhere(None)
        return feasibility.largest_multiple(self._spec, deviation, self._estimate)

    def _try(self, x: Array, gamma: float | None) -> Step | None:
        """Return the step at another γ, or None, without spending time on the reason."""
        with one_thread():
            search = self._search(x, gamma)
            if search.best is None and not search.ray:
                search.run(self.solver)
            return None if search.best is None else self._step(search, x)

    def _search(self, x: Array, gamma: float | None) -> Search:
        spec, deviation = replace(self._spec, gamma=gamma), x - self._spec.x_centre
        estimate = self._estimate if (gamma is None) == (self.gamma is None) else cost_estimate(spec)
        if not deviation.any():  # any gain will do, and the limits hold at the set-point itself
            spec, deviation = replace(spec, limits=()), np.diag(estimate) ** -0.5
        elif (size := np.abs(deviation * np.sqrt(np.diag(estimate))).max()) < np.sqrt(SMALLEST_COST):
            deviation = deviation / max(size, np.finfo(float).tiny) * np.sqrt(SMALLEST_COST)
        deadline = None if self.time_limit is None else perf_counter() + self.time_limit
        search = Search(spec, "cost", estimate, [deviation], deadline=deadline)
        return search.run(self.solver, persist=False)

    def _step(self, search: Search, x: Array) -> Step:
        assert search.best is not None
        answer, design = search.best, search.best.certificate.design
        spec = replace(self._spec, gamma=design.gamma)
        if np.array_equal(x, spec.x_centre):
            design = replace(design, level=0.0)
        fallback = None if answer.solver == self.solver else search.failures[0]
        return step_at(spec, design, x, answer.solver, fallback, answer.iterations, answer.gap, search.timing)

    def _smallest(self, deadline: float | None = None) -> feasibility.Attenuation:
        if self._attenuation is None:
            self._attenuation = feasibility.smallest_gamma(self._spec, deadline=deadline)
        return self._attenuation

    def _require_feasible_somewhere(self, deadline: float | None) -> Array | None:
        """Raise `InfeasibleError` if no state at all is feasible. Otherwise return a stabilising gain, if found."""
        if self.gamma is None:
            found = feasibility.require_stabilisable(self._spec, deadline).best
            return None if found is None else found.certificate.design.K
        smallest = self._smallest(deadline)
        if self.gamma < smallest.lower_bound:
            digits = next(d for d in range(4, 18) if f"{self.gamma:.{d}g}" != f"{smallest.gamma:.{d}g}")
            raise InfeasibleError(
                f"γ = {self.gamma:.{digits}g} is below the smallest feasible {smallest.gamma:.{digits}g}; "
                f"try gamma='auto'{self.system.tighter}"
            )
        return smallest.K

    def _diagnose(self, search: Search) -> None:
        """Raise `InfeasibleError` with the cause, or leave the search with a better first guess."""
        x, spec = search.states[0], search.spec
        K = self._require_feasible_somewhere(search.deadline)
        widening = Search(spec, "reach", self._estimate, [x], deadline=search.deadline, enough=1.0)
        reach = widening.run("structured").best if spec.limits else None
        if reach is not None and feasibility.lower_bound(reach) > 1:
            level = "" if spec.gamma is None else f" at γ = {spec.gamma:.4g}"
            names = " and ".join(limit.name for limit in spec.limits)
            raise InfeasibleError(
                f"the state is too large for {names}{level}: at most "
                f"{reach.value**-0.5:.4g} times it is feasible; {self._remedy(x + spec.x_centre)}widen {names}"
            )
        if reach is not None:
            K = reach.certificate.design.K
        if K is not None:  # the true cost of a feasible gain has the right size and shape
            stage = spec.state_weight + K.T @ spec.R @ K
            costs = [solve_discrete_lyapunov((A + B @ K).T, stage) for A, B, _ in spec.vertices]
            guess = np.mean(costs, axis=0) + self._estimate
            if np.isfinite(guess).all() and (np.diag(guess) > 0).all():
                search.estimate = (guess + guess.T) / 2

    def _remedy(self, x: Array) -> str:
        for gamma in relaxations(self.gamma):
            if self._try(x, gamma) is not None:
                return f"gamma={'None' if gamma is None else f'{gamma:.4g}'} would work, or "
        return ""

    def __repr__(self) -> str:
        return f"RobustMPC({self.system!r}, gamma={self.gamma}, solver={self.solver!r})"


def relaxations(gamma: float | None) -> list[float | None]:
    """Return the weaker demands to try, in order, where a step is infeasible at γ."""
    return [] if gamma is None else [2 * gamma, 10 * gamma, 100 * gamma, None]
