"""A QP-MPC whose cost also penalises overlaps between pairs of events."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from lmi.arrays import Array
from lmi.errors import InfeasibleError, SolverError
from robustmpc.controllers.overlap.pair_search import PairProblem, search
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.running import Action, Reply, Request, Running
from robustmpc.systems import arguments


@dataclass(frozen=True, eq=False)
class Pairs:
    """The gaps own·x + other·y + offset of one stage, where y is not controlled, and the intervals to avoid."""

    own: Array
    other: Array
    offset: Array
    left: Array
    right: Array
    full: Array
    curvature: float


@dataclass(frozen=True, eq=False)
class OverlapPlan:
    """The result of one step.

    Attributes
    ----------
    u : ndarray
    cost : float
        With the penalties.
    gap : float
        How far the cost may be above the optimum, relatively. It is 0 where the search ran to its end.
    nodes : int
    inputs : ndarray, shape (horizon, n_u)
    """

    u: Array
    cost: float
    gap: float
    nodes: int
    inputs: Array = field(repr=False)


class OverlapMPC(ReadOnly):
    """The controller that `TwoWayLine.controller` returns for TR-OT and TR-OQ. It condenses the QP-MPC once."""

    def __init__(self, qp: QPMPC, pairs: Pairs, time_limit: float | None) -> None:
        self.qp, self.system, self.horizon, self._time_limit = qp, qp.system, qp.horizon, time_limit
        horizon, kept = qp.regulator.qp.form, pairs.full > 0
        inputs, size, equalities = horizon.inputs, horizon.size, horizon.equalities.tocsc()
        # `lift` maps (scaled inputs, x₀, w) to the sparse form's vector (inputs, states, x₀, w).
        lift = np.delete(np.eye(equalities.shape[1]), np.s_[inputs:size], axis=1)
        lift[inputs:size] = -splu(equalities[:, inputs:size]).solve(equalities @ lift)
        self._cost, self._rows = lift.T @ (horizon.cost @ lift), horizon.rows @ lift
        self._gaps = np.kron(np.eye(qp.horizon), pairs.own[kept]) @ (horizon.units[inputs:, None] * lift[inputs:size])
        self._other, self._offset = pairs.other[kept], pairs.offset[kept]
        self._intervals = [np.tile(values[kept], qp.horizon) for values in (pairs.left, pairs.right, pairs.full)]
        self._curvature = pairs.curvature or np.inf
        self._rows[np.abs(self._rows) < 1e-14] = 0.0
        # A row on one input is a bound on it, which DAQP handles faster.
        self._single = np.count_nonzero(self._rows[:, :inputs], axis=1) == 1
        self._columns = np.abs(self._rows[self._single, :inputs]).argmax(axis=1)
        self.problem = qp.problem
        self._seal()

    def solve(self, x: Any, *, opposite: Any = None, disturbances: Any = None) -> OverlapPlan:
        """Return the optimal plan, or at the time limit the best one found.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        opposite : array_like, shape (horizon, n_x), optional
            The other direction's coming deviations; zero by default.
        disturbances : array_like, shape (horizon, n_w), optional
            Those known in advance.

        Returns
        -------
        OverlapPlan

        Raises
        ------
        InfeasibleError
            If the limits conflict.
        """
        problem = self._pair_problem(x, opposite, disturbances)
        result = search(problem, self._time_limit) if (problem.lower <= problem.upper + 1e-12).all() else None
        if result is None:
            self.qp.regulator.solve(x, disturbances=disturbances)  # raises, with the limits in conflict
            raise SolverError("the search is undecided: the limits leave it too little room")
        inputs = (result.z * self.qp.regulator.qp.form.units[: len(result.z)]).reshape(self.horizon, -1)
        inputs, given = (
            np.clip(inputs, self.qp.regulator.stage.u_lower, self.qp.regulator.stage.u_upper),
            self.qp.regulator.given(x, disturbances),
        )
        checker = self.qp.regulator.qp.tools(self.qp.regulator.stages(0)).floats
        if not checker.is_feasible(given, checker.roll(given, inputs), inputs):
            raise SolverError("the search returned a plan that breaks the limits")
        gap = (result.cost - result.bound) / (abs(result.cost) or 1.0)
        return OverlapPlan(inputs[0], result.cost, gap, result.nodes, inputs)

    def start(self) -> Running:
        """Return the controller, ready for a loop. Where the limits conflict, a step is that of the plain QP-MPC.

        Returns
        -------
        Running
        """
        return Running(self.problem, self.qp.regulator.posing.form, self._act, ("disturbances", "opposite"))

    def _act(self, request: Request) -> Reply:
        try:
            plan = self.solve(request.state, opposite=request.opposite, disturbances=request.disturbances)
        except (InfeasibleError, SolverError):
            return self.qp._act(request)
        if plan.gap > 0:
            return Reply(Action(plan.u, "time limit", plan.cost, f"gap {plan.gap:.2%}"), request.state)
        return Reply(Action(plan.u, "optimal", plan.cost), request.state)

    def _pair_problem(self, x: Any, opposite: Any = None, disturbances: Any = None) -> PairProblem:
        given = np.concatenate(self.qp.regulator.given(x, disturbances)[:2], axis=None)
        horizon, shape = self.qp.regulator.qp.form, (self.horizon, self.system.n_x)
        y = np.zeros(shape) if opposite is None else arguments.matrix("opposite", opposite, *shape)
        z, rest, single = slice(horizon.inputs), slice(horizon.inputs, None), self._single
        h = horizon.room - self._rows[:, rest] @ given
        lower, upper, slope = horizon.lower[z].copy(), horizon.upper[z].copy(), self._rows[single, self._columns]
        np.minimum.at(upper, self._columns[slope > 0], (h[single] / slope)[slope > 0])
        np.maximum.at(lower, self._columns[slope < 0], (h[single] / slope)[slope < 0])
        left, right, full = self._intervals
        return PairProblem(
            H=2 * self._cost[z, z],
            c=2 * self._cost[z, rest] @ given,
            constant=float(given @ self._cost[rest, rest] @ given),
            lower=lower,
            upper=upper,
            G=self._rows[~single, z],
            h=h[~single],
            F=np.ascontiguousarray(self._gaps[:, z]),
            f=self._gaps[:, rest] @ given + (y @ self._other.T + self._offset).ravel(),
            left=left,
            right=right,
            full=full,
            curvature=self._curvature,
        )

    def __repr__(self) -> str:
        return f"OverlapMPC({self.system!r}, horizon={self.horizon})"
