"""Tube MPC by one quadratic program per step."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.monitor import Monitor
from robustmpc.controllers.qp import multiples
from robustmpc.controllers.qp.chains import MAX_ROWS
from robustmpc.controllers.qp.controller import MOST_FACES, read_horizon
from robustmpc.controllers.qp.plan import Plan, announced, reply, whole_state, with_load
from robustmpc.controllers.qp.stage import pose
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.running import Reply, Request, Running
from robustmpc.controllers.setting_up import blaming_any_widening
from robustmpc.controllers.tube.known import KnownTube
from robustmpc.controllers.uncertain.core import UncertainTube
from robustmpc.controllers.uncertain.design import MAX_FACETS
from robustmpc.problem.definition import Aim, read_problem
from robustmpc.problem.description import described
from robustmpc.problem.limits import Constraint
from robustmpc.proofs.report import Report
from robustmpc.systems import arguments
from robustmpc.systems.models import TimeVaryingSystem, as_system
from robustmpc.systems.readable import Readable, Rows


class TubeMPC(ReadOnly, Readable):
    """A QP-MPC that keeps its limits, and stays feasible, under every disturbance within a bound (Chisci et al. 2001).

    For a known system, it plans for the middle of the bound, inside limits that are tightened by what the rest can do
    under the local gain. With `output`, it needs only noisy measurements (after Mayne et al. 2006).

    For an uncertain system, it plans a sequence of polytopes that hold the state of every plant in the set. It then
    has one fixed set-point, and takes neither `output` nor `offset_free`.

    Parameters
    ----------
    system : LinearSystem, PolytopicSystem or NormBoundedSystem
        A known one needs Bw. Channels must each have one input and one output.
    Q, R, horizon, u_bounds, x_bounds, constraints, set_point, rate_bounds, rate_weight, tracked
        As for `QPMPC`. The terminal cost and set are found for you.
    w_bounds : (lower, upper), optional
        The range of each disturbance.
    w_norm : float, optional
        A bound on their Euclidean norm, in its place.
    gain : array_like, optional
        The gain K of u = K·x that counters the disturbance; the Riccati gain by default. An uncertain system may
        have a list of gains, among which each plan splits the state; by default, up to three are found by LMIs.
    output : array_like, optional
        The matrix C of the measurement y = C·x + noise.
    noise_bounds : (lower, upper), optional
        The range of that noise.
    estimate_bounds : (lower, upper), optional
        The range of x - x̂ for the first estimate x̂.
    observer : array_like, optional
        The gain L of x̂⁺ = A·x̂ + B·u + L·(y - C·x̂); a steady Kalman gain by default.
    max_faces : int
        The cap on the rows of the terminal set. For an uncertain system, the default stands for 400 facets per gain.
    time_limit : float, optional
        Seconds for one call of `solve`, and as many for building the controller.
    offset_free : bool or array_like
        As for `QPMPC`. The estimate only shifts the set-point, so the limits stay proved.
    measured : array_like, optional
        Another name for `output`.

    Examples
    --------
    >>> import robustmpc as rm
    >>> system = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], [[0.1, 0], [0, 0.1]])
    >>> tube = rm.TubeMPC(system, 1, 0.01, 9, w_bounds=(-1, 1), u_bounds=(-1, 1), x_bounds=(None, [None, 2]))
    >>> round(tube.solve([-5, -2]).cost, 2)
    247.07
    """

    def __init__(
        self,
        system: Any,
        Q: Any,
        R: Any,
        horizon: int,
        *,
        w_bounds: Any = None,
        w_norm: float | None = None,
        u_bounds: Any = None,
        x_bounds: Any = None,
        constraints: Iterable[Constraint] = (),
        set_point: Any = None,
        rate_bounds: Any = None,
        rate_weight: Any = None,
        gain: Any = None,
        output: Any = None,
        noise_bounds: Any = None,
        estimate_bounds: Any = None,
        observer: Any = None,
        max_faces: int = MAX_ROWS,
        time_limit: float | None = None,
        tracked: Any = None,
        offset_free: Any = False,
        measured: Any = None,
    ) -> None:
        self.system = system = as_system(system)
        if isinstance(system, TimeVaryingSystem) and len(system.vertices) > 1:
            raise InputError("TubeMPC takes no time-varying system; give its stages as a PolytopicSystem, or use QPMPC")
        self.horizon = read_horizon(system, horizon)
        if output is not None and measured is not None:
            raise InputError(
                "give output or measured, not both: they are two names for the matrix C of y = C·x + noise"
            )
        if output is not None:
            measured = arguments.matrix("output", output, None, system.own_states)
        problem = read_problem(
            system,
            Q,
            R,
            u_bounds=u_bounds,
            x_bounds=x_bounds,
            constraints=constraints,
            rate_bounds=rate_bounds,
            rate_weight=rate_weight,
            tracked=tracked,
            set_point=set_point,
            w_bounds=w_bounds,
            w_norm=w_norm,
            offset_free=offset_free,
            measured=measured,
            time_limit=time_limit,
        )
        if measured is None and not (noise_bounds is None and estimate_bounds is None and observer is None):
            raise InputError(
                "noise_bounds, estimate_bounds and observer need `output`, the matrix C of y = C·x + noise"
            )
        #: The disturbance that plans count on.
        self._middle = np.zeros(0) if problem.disturbance is None else problem.disturbance.centre
        known = system.channels is None and len(system.vertices) == 1
        if known and problem.set_point is None and (problem.offset_free or self._middle.any()):
            problem = replace(problem, set_point=np.zeros(len(problem.outputs)))  # under a load, 0 need not be steady
        self.problem, self._posing = problem, pose(problem)
        most = arguments.count("max_faces", max_faces, 1, MOST_FACES)
        self.core: KnownTube | UncertainTube
        if known:
            self.core = KnownTube(self._posing, self.horizon, gain, most, (noise_bounds, estimate_bounds, observer))
        else:
            with blaming_any_widening(system):
                self.core = UncertainTube(self._posing, self.horizon, gain, MAX_FACETS if most == MAX_ROWS else most)
        self._seal()

    @property
    def gain(self) -> Array:
        """The gain that counters the disturbance; of several, the first."""
        return self.core.gain

    @property
    def observer(self) -> Array | None:
        """The observer's gain L, if there is an output."""
        return None if self.core.observer is None else self.core.observer.L

    @property
    def tightening(self) -> dict[str, float]:
        """The most that each limit gives up, by its name. For an uncertain system, that is at the set-point."""
        return self.core.tightening

    def solve(
        self,
        x: Any,
        *,
        set_point: Any = None,
        reference: Any = None,
        previous: Plan | None = None,
        last_input: Any = None,
    ) -> Plan:
        """Return the optimal plan from a state.

        Parameters
        ----------
        x : array_like, shape (n_x,)
            The state or, with an output, its estimate.
        set_point, reference, last_input
            As for `QPMPC.solve`.
        previous : Plan, optional
            The plan before, whose input was applied. With an output, the guarantee needs it at every step but the
            first, because the new plan starts where that one led.

        Returns
        -------
        Plan

        Raises
        ------
        InfeasibleError
            If the tightened limits conflict. The message names them.
        SolverError
            If no answer passed the check.
        """
        x, aim = (
            whole_state(self._posing, x, previous, last_input),
            self.problem.aim(self.horizon, set_point, reference),
        )
        if self.problem.offset_free and self.core.observer is not None:
            if previous is not None:
                raise InputError("with both offset_free and an output, run the loop by start() and step(y)")
            return self.core.plan(x, aim, None, None)
        self.problem.require_in_the_box(x)
        plan = partial(self.core.plan, x, aim, previous)
        with blaming_any_widening(self.system):
            return announced(with_load(self._posing, x, previous, self._middle, plan))

    def start(self, estimate: Any = None) -> Running:
        """Return the controller at rest, ready for a loop of `step` calls. It has nothing to fall back on.

        Parameters
        ----------
        estimate : array_like, shape (n_x,), optional
            The first estimate of the state, which a tube with an output needs.

        Returns
        -------
        Running
        """
        core, takes = self.core, ("set_point", "reference")
        monitor = Monitor(self.problem, core.sight)
        return Running(
            self.problem, self._posing.form, self._act, takes, estimate, core.estimator, core.observer, monitor
        )

    def largest_multiple(self, x: Any) -> float:
        """Return the largest s for which s·x has a plan, measured from the set-point.

        Parameters
        ----------
        x : array_like, shape (n_x,)

        Returns
        -------
        float
            A multiple that a checked plan reaches. Unless 1% more is ruled out, a warning says "at least".
        """
        core, form = self.core, self._posing.form
        if isinstance(core, UncertainTube):
            return multiples.announced(*core.largest_multiple(form.state(x, core.centre)))
        solve = partial(core.plan, aim=self.problem.aim(self.horizon), previous=None)
        state = form.state(x, self._posing.rest)
        return multiples.announced(
            *multiples.largest(self._posing, self.steady_state, state, solve, core.planner.furthest)
        )

    def verify(self, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
        """Return what `verify_stability` does, given `x0`, `steps` and `exact`."""
        from robustmpc.controllers.tube.verification import tube_report

        return tube_report(self, x0)

    def _act(self, request: Request) -> Reply:
        aim = self.problem.aim(self.horizon, request.set_point, request.reference)
        if aim is None and request.carried is not None and request.carried.target is not None:
            aim = Aim(np.zeros(len(self.problem.outputs)))  # only the planner that tracks is sure to stay feasible
        found = reply(self.core.plan(request.state, aim, request.carried, request.load, request.surprised), "certified")
        if self.core.observer is None:
            return found
        return found._replace(nominal=request.state if request.carried is None else request.carried._nominal)

    def observe(self, plan: Plan, y: Any) -> Array:
        """Return the next estimate of the state.

        Parameters
        ----------
        plan : Plan
            The plan whose input is being applied.
        y : array_like
            The measurement at the same step.
        """
        if (observer := self.core.observer) is None:
            raise InputError("observe needs a controller with `output`")
        if not isinstance(plan, Plan) or plan._state is None or len(plan._state) != len(self.gain.T):
            raise InputError("plan must be a plan of this controller")
        y = arguments.vector("y", y, len(observer.C))
        return observer.next_estimate(self.system.vertices[0], plan._state, plan.u, self._middle, y)

    @property
    def steady_state(self) -> Array:
        """The state that it regulates to."""
        if isinstance(self.core, UncertainTube):
            return self.core.centre[: self.system.own_states]
        return multiples.steady_state(self._posing, self.core.planner)

    def _summary(self) -> tuple[str, Rows]:
        return "TubeMPC", described(self.problem, horizon=self.horizon)
