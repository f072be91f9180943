"""The core of a tube MPC for a known plant: limits that are tightened stage by stage, and perhaps an observer."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.qp.plan import NOT_YET, Plan, is_still_regulating, plan_of
from robustmpc.controllers.qp.planner import Planner
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.qp.terminal import local_law
from robustmpc.controllers.setting_up import setting_up
from robustmpc.controllers.tube.observer import observer_of
from robustmpc.controllers.tube.sight import Sight
from robustmpc.problem.definition import Aim
from robustmpc.problem.estimator import estimator_of
from robustmpc.proofs.tube import Tube
from robustmpc.systems import arguments

_LEFT_THE_TUBE = "the state has left the tube around the plan, and no plan starts near it yet"


class KnownTube:
    """States here include the controller's memory. `sensing` has the noise's bounds, the estimate's and the gain L."""

    def __init__(self, posing: Posing, horizon: int, gain: Any, max_rows: int, sensing: tuple[Any, Any, Any]) -> None:
        self.posing, self._max_rows, problem, form, stage = posing, max_rows, posing.problem, posing.form, posing.stage
        if problem.disturbance is None and (problem.measured is None or problem.system.n_w):
            raise InputError("TubeMPC needs a bound on the disturbance: give w_bounds or w_norm, or else use QPMPC")
        if any(limit.w[limit.finite].any() for limit in problem.limits):
            raise InputError("the constraints of a known plant's tube can have no matrix w; write them on x_next")
        (vertex,), self.observer, tracks = form.system.vertices, None, problem.set_point is not None
        given = None if gain is None else arguments.matrix(f"gain{form.listing}", gain, *vertex.B.shape[::-1])
        with setting_up(problem.time_limit) as deadline:
            P, K = local_law(vertex, stage, given, deadline)
            self.gain = K
            if problem.measured is not None:  # the plan then has a gain of its own, which may as well be the best
                self.observer = observer_of(problem, K, *sensing)
                P, K = (P, K) if given is None else local_law(vertex, stage, None, deadline)
            self.estimator = estimator_of(problem, horizon) if problem.offset_free else None
            self._tube = Tube(vertex, stage, horizon, True, P, K, problem.disturbance, self.observer)
            self.planner = Planner(self._tube, posing, tracks, max_rows, deadline)
        self._planners = {tracks: self.planner}

    @property
    def tightening(self) -> dict[str, float]:
        found = self.planner.tightening
        return dict(zip(found.names, found.worst.tolist(), strict=True))

    @cached_property
    def sight(self) -> Sight | None:
        """What the measurements may show, if there is an observer."""
        if self.observer is None:
            return None
        with setting_up(self.posing.problem.time_limit):
            return Sight(self.observer, self.planner.tightening.errors)

    def plan(
        self, x: Array, aim: Aim | None, previous: Plan | None, load: Array | None = None, surprised: bool = False
    ) -> Plan:
        """`surprised` says that the step before led to a state that the model does not allow."""
        restart = None if previous is None else previous._restart
        if surprised:
            restart = x
        try:
            return self._by(self._planner(aim is not None), x, aim, previous, load, restart)
        except (InfeasibleError, SolverError):
            if aim is None or not is_still_regulating(self.posing, previous):
                raise
        plan = self._by(self._planner(False), x, None, previous, None, restart)
        if self.planner.tube.follows_plan:
            return replace(plan, _note=plan._note or NOT_YET)
        return replace(plan, _note=NOT_YET, _restart=self._undisturbed(plan, x, x if restart is None else restart))

    def _by(
        self,
        planner: Planner,
        x: Array,
        aim: Aim | None,
        previous: Plan | None,
        load: Array | None,
        restart: Array | None,
    ) -> Plan:
        """A rigid tube's plan starts where the last one led, while the state is within the tube around that."""
        if not planner.tube.follows_plan or previous is None or previous._nominal is None:
            return self._from(planner, x, x, aim, load)
        if restart is None or self.observer is not None:
            return self._from(planner, x, previous._nominal, aim, load)
        try:
            return self._from(planner, x, restart, aim, load)
        except (InfeasibleError, SolverError):
            if aim is not None and is_still_regulating(self.posing, previous):
                raise
        plan = self._from(planner, x, previous._nominal, aim, load)
        return replace(plan, _note=_LEFT_THE_TUBE, _is_void=True, _restart=self._undisturbed(plan, x, restart))

    def _from(self, planner: Planner, x: Array, start: Array, aim: Aim | None, load: Array | None) -> Plan:
        try:
            planned = planner.solve(start, aim, load=load)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}, once they are tightened; try a longer horizon") from None
        return plan_of(self.posing, *planned, x, self.gain @ (x - start))

    def _undisturbed(self, plan: Plan, x: Array, centre: Array) -> Array:
        """Return the centre a step later, such that the state's distance from it moves as in a tube.

        That distance then holds only the disturbances since the centre was the state. So a plan may start from it.
        """
        (A, B, Bw), form = self._tube.vertex, self.posing.form
        move = plan.u - form.last @ x if form.incremental else plan.u
        return A @ centre + B @ (move - self.gain @ (x - centre)) + Bw @ self.planner.tube.load

    def _planner(self, tracks: bool) -> Planner:
        if tracks not in self._planners:
            with setting_up(self.posing.problem.time_limit) as deadline:
                self._planners[tracks] = Planner(self._tube, self.posing, tracks, self._max_rows, deadline)
        return self._planners[tracks]
