"""Tube MPC by one quadratic program per step."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError
from robustmpc.controllers.qp.chains import MAX_ROWS
from robustmpc.controllers.qp.controller import MOST_FACES, read_horizon
from robustmpc.controllers.qp.plan import Plan, plan_of, reply, whole_state, with_load
from robustmpc.controllers.qp.planner import Planner
from robustmpc.controllers.qp.stage import pose
from robustmpc.controllers.qp.terminal import local_law
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.running import Reply, Request, Running
from robustmpc.controllers.setting_up import setting_up
from robustmpc.controllers.tube.observer import observer_of
from robustmpc.problem.definition import Aim, read_problem
from robustmpc.problem.estimator import estimator_of
from robustmpc.problem.limits import Constraint
from robustmpc.proofs.tube import Tube
from robustmpc.systems import arguments
from robustmpc.systems.models import as_system


class TubeMPC(ReadOnly):
    """A QP-MPC that keeps its limits, and stays feasible, under every disturbance within a bound (Chisci et al. 2001).

    It plans for the middle of the bound, inside limits that are tightened by what the rest can do under the local
    gain. With `output`, it needs only noisy measurements (after Mayne et al. 2006).

    Parameters
    ----------
    system : LinearSystem
        With Bw.
    Q, R, horizon, u_bounds, x_bounds, constraints, set_point, rate_bounds, rate_weight, tracked
        As for `QPMPC`. The terminal cost and set are found for you.
    w_bounds : (lower, upper), optional
        The range of each disturbance.
    w_norm : float, optional
        A bound on their Euclidean norm, in its place.
    gain : array_like, optional
        The gain K of u = K·x that counters the disturbance; the Riccati gain by default.
    output : array_like, optional
        The matrix C of the measurement y = C·x + noise.
    noise_bounds : (lower, upper), optional
        The range of that noise.
    estimate_bounds : (lower, upper), optional
        The range of x - x̂ for the first estimate x̂.
    observer : array_like, optional
        The gain L of x̂⁺ = A·x̂ + B·u + L·(y - C·x̂); a steady Kalman gain by default.
    max_faces : int
        The cap on the rows of the terminal set.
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
        if system.channels is not None or len(system.vertices) > 1:
            raise InputError("TubeMPC needs one known system; for an uncertain one, use RobustMPC with w_bounds")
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
        self._disturbance = problem.disturbance
        if self._disturbance is None and (measured is None or system.n_w):
            raise InputError("TubeMPC needs a bound on the disturbance: give w_bounds or w_norm, or else use QPMPC")
        if measured is None and not (noise_bounds is None and estimate_bounds is None and observer is None):
            raise InputError(
                "noise_bounds, estimate_bounds and observer need `output`, the matrix C of y = C·x + noise"
            )
        if any(limit.w[limit.finite].any() for limit in problem.limits):
            raise InputError(
                "a tube's constraints can have no matrix w, since its disturbance is not known; QPMPC's can"
            )
        #: The disturbance that plans count on.
        self._middle = np.zeros(0) if self._disturbance is None else self._disturbance.centre
        if problem.set_point is None and (problem.offset_free or self._middle.any()):
            problem = replace(problem, set_point=np.zeros(len(problem.outputs)))  # under a load, 0 need not be steady
        self.problem, self._posing = problem, pose(problem)
        self._max_rows = arguments.count("max_faces", max_faces, 1, MOST_FACES)

        form, stage = self._posing.form, self._posing.stage
        (vertex,), sensing, tracks = form.system.vertices, None, problem.set_point is not None
        given = None if gain is None else arguments.matrix(f"gain{form.listing}", gain, *vertex.B.shape[::-1])
        with setting_up(problem.time_limit) as deadline:
            P, K = local_law(vertex, stage, given, deadline)
            if measured is not None:  # the plan then has a gain of its own, which may as well be the best
                sensing = observer_of(problem, K, noise_bounds, estimate_bounds, observer)
                P, K = (P, K) if given is None else local_law(vertex, stage, None, deadline)
            self._estimator = estimator_of(problem, self.horizon) if problem.offset_free else None
            self._tube = Tube(vertex, stage, self.horizon, True, P, K, self._disturbance, sensing)
            self.planner = Planner(self._tube, self._posing, tracks, self._max_rows, deadline)
        self._planners = {tracks: self.planner}
        self._seal()

    @property
    def gain(self) -> Array:
        """The gain that counters the disturbance."""
        return self._tube.gain if self._tube.observer is None else self._tube.observer.K

    @property
    def observer(self) -> Array | None:
        """The observer's gain L, if there is an output."""
        return None if self._tube.observer is None else self._tube.observer.L

    @property
    def tightening(self) -> dict[str, float]:
        """The most that each limit gives up, by its name."""
        found = self.planner.tightening
        return dict(zip(found.names, found.worst.tolist(), strict=True))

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
        if self.problem.offset_free and self._tube.observer is not None:
            if previous is not None:
                raise InputError("with both offset_free and an output, run the loop by start() and step(y)")
            return self._plan(x, aim, None, None)
        return with_load(self._posing, x, previous, self._middle, partial(self._plan, x, aim, previous))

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
        form, takes = self._posing.form, ("set_point", "reference")
        return Running(self.problem, form, self._act, takes, estimate, self._estimator, self._tube.observer)

    def _plan(self, x: Array, aim: Aim | None, previous: Plan | None, load: Array | None) -> Plan:
        planner, start = self._planner(aim is not None), x
        if planner.tube.follows_plan and previous is not None and previous._nominal is not None:
            start = previous._nominal
        try:
            planned = planner.solve(start, aim, load=load)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}, once they are tightened; try a longer horizon") from None
        return plan_of(self._posing, *planned, x, self.gain @ (x - start))

    def _act(self, request: Request) -> Reply:
        aim = self.problem.aim(self.horizon, request.set_point, request.reference)
        if aim is None and request.carried is not None and request.carried.target is not None:
            aim = Aim(np.zeros(len(self.problem.outputs)))  # only the planner that tracks is sure to stay feasible
        return reply(self._plan(request.state, aim, request.carried, request.load), "certified")

    def observe(self, plan: Plan, y: Any) -> Array:
        """Return the next estimate of the state.

        Parameters
        ----------
        plan : Plan
            The plan whose input is being applied.
        y : array_like
            The measurement at the same step.
        """
        if (observer := self._tube.observer) is None:
            raise InputError("observe needs a controller with `output`")
        if not isinstance(plan, Plan) or plan._state is None or len(plan._state) != len(self._tube.gain.T):
            raise InputError("plan must be a plan of this controller")
        y = arguments.vector("y", y, len(observer.C))
        return observer.next_estimate(self.system.vertices[0], plan._state, plan.u, self._middle, y)

    def _planner(self, tracks: bool) -> Planner:
        if tracks not in self._planners:
            with setting_up(self.problem.time_limit) as deadline:
                self._planners[tracks] = Planner(self._tube, self._posing, tracks, self._max_rows, deadline)
        return self._planners[tracks]

    def __repr__(self) -> str:
        return f"TubeMPC({self.system!r}, horizon={self.horizon})"
