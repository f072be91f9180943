"""The planners of a QP-MPC that tracks, each built when it is first needed."""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Bound
from robustmpc.controllers.qp.chains import MAX_ROWS
from robustmpc.controllers.qp.planner import Planner
from robustmpc.controllers.qp.regulator import Regulator
from robustmpc.controllers.qp.terminal import local_law
from robustmpc.controllers.setting_up import setting_up
from robustmpc.proofs.tube import Tube
from robustmpc.systems.invariant import MAX_FACES


class Tracker:
    """It takes the stage and the terminal ingredients that were asked for from the same controller's regulator."""

    def __init__(self, regulator: Regulator, free_end: bool) -> None:
        self._regulator, self._free_end = regulator, free_end
        self._planners: dict[bool, Planner] = {}

    def require_trackable(self) -> None:
        if len(self._regulator.vertices) > 1:
            raise InputError(
                "set_point and reference need a system that does not vary in time; "
                "RobustMPC takes a set_point on one that does"
            )
        if self._regulator.asked.set not in (None, "auto", "origin"):
            raise InputError(
                "set_point and reference need terminal_set 'auto' or 'origin', which follow the set-point, or 'free'"
            )

    def planner(self, load: Array | None = None, free_end: bool = False) -> Planner:
        """With `free_end`, return one that keeps the terminal cost but has no terminal set."""
        if free_end not in self._planners:
            self.require_trackable()
            self._planners[free_end] = self._built(load, free_end or self._free_end)
        return self._planners[free_end]

    def _built(self, load: Array | None, free_end: bool) -> Planner:
        regulator = self._regulator
        (cost, region, gain), vertex, posing = regulator.asked, regulator.vertices[0], regulator.posing
        end = "free" if free_end else "origin" if region == "origin" else regulator.max_faces * (MAX_ROWS // MAX_FACES)
        with setting_up(posing.problem.time_limit) as deadline:
            if self._free_end and not isinstance(cost, str):
                P, K = np.zeros(vertex.A.shape), np.zeros(vertex.B.T.shape)
            else:
                P, K = local_law(vertex, posing.stage, gain, deadline)
            P = cost if isinstance(cost, np.ndarray) else P
            tube = Tube(vertex, posing.stage, regulator.horizon, regulator.first_difference, P, K)
            try:
                return Planner(tube, posing, True, end, deadline)
            except InputError:  # the limits may hold a steady state only under the known load
                if load is None or not load.any():
                    raise
                return Planner(replace(tube, disturbance=Bound(load, 0 * load)), posing, True, end, deadline)
