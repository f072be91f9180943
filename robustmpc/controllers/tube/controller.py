"""Tube MPC by one quadratic program per step."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError
from robustmpc.controllers.qp.chains import MAX_ROWS
from robustmpc.controllers.qp.controller import MOST_FACES, read_horizon
from robustmpc.controllers.qp.plan import Plan, plan_of, whole_state
from robustmpc.controllers.qp.planner import Planner, read_aim
from robustmpc.controllers.qp.stage import Constraint, pose
from robustmpc.controllers.qp.terminal import local_law
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.setting_up import setting_up
from robustmpc.controllers.tube.observer import observer_of
from robustmpc.proofs.tube import Tube
from robustmpc.systems import arguments
from robustmpc.systems.models import as_system


class TubeMPC(ReadOnly):
    """A QP-MPC that keeps its limits, and stays feasible, under every disturbance within a bound (Chisci et al. 2001).

    It plans without the disturbance, inside limits that are tightened by what the disturbance can do under the local
    gain. With `output`, it needs only noisy measurements (after Mayne et al. 2006).

    Parameters
    ----------
    system : LinearSystem
        With Bw.
    Q, R, horizon, u_bounds, x_bounds, constraints, set_point, rate_bounds, rate_weight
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
        Seconds for one call of `solve`, and as many for the terminal set.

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
    ) -> None:
        self.system = system = as_system(system)
        if system.channels is not None or len(system.vertices) > 1:
            raise InputError("TubeMPC needs one known system; for an uncertain one, use RobustMPC with w_bounds")
        self.horizon = read_horizon(system, horizon)
        self._disturbance = arguments.disturbance(system, w_bounds, w_norm)
        if self._disturbance is None and (output is None or system.n_w):
            raise InputError("TubeMPC needs a bound on the disturbance: give w_bounds or w_norm")
        if output is None and not (noise_bounds is None and estimate_bounds is None and observer is None):
            raise InputError(
                "noise_bounds, estimate_bounds and observer need `output`, the matrix C of y = C·x + noise"
            )
        limits = {"u_bounds": u_bounds, "x_bounds": x_bounds, "constraints": constraints}
        self._posing = pose(system, Q, R, **limits, rate_bounds=rate_bounds, rate_weight=rate_weight)
        form, stage = self._posing[:2]
        if stage.parts()[3].any():
            raise InputError("a tube's constraints can have no matrix w, since its disturbance is not known")
        if set_point is None and self._disturbance is not None and self._disturbance.centre.any():
            set_point = np.zeros(form.own)  # under a load, the origin need not be a steady state
        self._aim = read_aim(form, self.horizon, set_point, None)
        self._max_rows = arguments.count("max_faces", max_faces, 1, MOST_FACES)
        self._seconds = None if time_limit is None else arguments.number("time_limit", time_limit)

        (vertex,), estimator, tracks = form.system.vertices, None, self._aim is not None
        given = None if gain is None else arguments.matrix(f"gain{form.listing}", gain, *vertex.B.shape[::-1])
        with setting_up(self._seconds) as deadline:
            P, K = local_law(vertex, stage, given, deadline)
            if output is not None:  # the plan then has a gain of its own, which may as well be the best
                estimator = observer_of(
                    vertex, form.own, K, self._disturbance, output, noise_bounds, estimate_bounds, observer
                )
                P, K = (P, K) if given is None else local_law(vertex, stage, None, deadline)
            self._tube = Tube(vertex, stage, self.horizon, True, P, K, self._disturbance, estimator)
            self._planners = {tracks: Planner(self._tube, self._posing, tracks, self._max_rows, deadline)}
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
        found = self._planner(self._aim is not None).tightening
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
        x = whole_state(self._posing, x, previous, last_input)
        aim = read_aim(self._posing.form, self.horizon, set_point, reference, self._aim)
        planner, start = self._planner(aim is not None), x
        if planner.tube.follows_plan and previous is not None and previous._nominal is not None:
            start = previous._nominal
        try:
            planned = planner.solve(start, aim, Deadline(self._seconds))
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}, once they are tightened; try a longer horizon") from None
        return plan_of(self._posing, *planned, x, self.gain @ (x - start))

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
        load = self._planner(self._aim is not None).tube.load
        (A, B, Bw), own = self.system.vertices[0], self.system.own_states
        innovation = arguments.vector("y", y, len(observer.C)) - observer.C @ plan._state[:own]
        return (A @ plan._state[: len(A)] + B @ plan.u + Bw @ load)[:own] + observer.L @ innovation

    def _planner(self, tracks: bool) -> Planner:
        if tracks not in self._planners:
            with setting_up(self._seconds) as deadline:
                self._planners[tracks] = Planner(self._tube, self._posing, tracks, self._max_rows, deadline)
        return self._planners[tracks]

    def __repr__(self) -> str:
        return f"TubeMPC({self.system!r}, horizon={self.horizon})"
