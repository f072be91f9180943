"""The core of a tube MPC for a known plant: limits that are tightened stage by stage, and perhaps an observer."""

from typing import Any

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError
from robustmpc.controllers.qp.plan import Plan, plan_of
from robustmpc.controllers.qp.planner import Planner
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.qp.terminal import local_law
from robustmpc.controllers.setting_up import setting_up
from robustmpc.controllers.tube.observer import observer_of
from robustmpc.problem.definition import Aim
from robustmpc.problem.estimator import estimator_of
from robustmpc.proofs.tube import Tube
from robustmpc.systems import arguments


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

    def plan(self, x: Array, aim: Aim | None, previous: Plan | None, load: Array | None = None) -> Plan:
        planner, start = self._planner(aim is not None), x
        if planner.tube.follows_plan and previous is not None and previous._nominal is not None:
            start = previous._nominal
        try:
            planned = planner.solve(start, aim, load=load)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}, once they are tightened; try a longer horizon") from None
        return plan_of(self.posing, *planned, x, self.gain @ (x - start))

    def _planner(self, tracks: bool) -> Planner:
        if tracks not in self._planners:
            with setting_up(self.posing.problem.time_limit) as deadline:
                self._planners[tracks] = Planner(self._tube, self.posing, tracks, self._max_rows, deadline)
        return self._planners[tracks]
