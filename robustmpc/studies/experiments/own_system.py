"""Any uncertain system under robust MPC, beside controllers that know only its nominal model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.proofs.table import difference
from robustmpc.studies import plots
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.policies import RobustPolicy, input_box, saturated
from robustmpc.studies.simulation import Plant, Trajectory
from robustmpc.systems.models import LinearSystem, TimeVaryingSystem

#: A table built for a run has this many ellipsoids, each this share of the one outside it.
TABLE_ENTRIES, TABLE_RATIO = 10, 0.7


def default_table(mpc: RobustMPC, state: Array, entries: int = TABLE_ENTRIES) -> EllipsoidTable:
    """Tabulate multiples of a state, from four times it or as far out as is feasible."""
    centre = mpc._spec.x_centre
    if np.array_equal(state, centre):
        raise InputError("a table is built along the state, which must not be the set-point")
    largest = min(4.0, 0.95 * mpc.largest_multiple(state))
    return mpc.tabulate(centre + np.outer(largest * TABLE_RATIO ** np.arange(entries), state - centre))


def _require_same_problem(table: Specification, case: Specification) -> None:
    """A table's guarantees, and its input limits, hold only for the problem that it was built for."""
    if (table.n_x, table.n_u) != (case.n_x, case.n_u):
        raise InputError(f"the table is for {table.n_x} states and {table.n_u} inputs, not this case's")

    if part := difference(table, case):
        raise InputError(f"the table and the case differ in their {part}; tabulate this case, with these options")


@dataclass(frozen=True, eq=False)
class _SaturatedGain:
    spec: Specification
    K: Array

    def __call__(self, _: int, x: Array) -> Array:
        return saturated(self.spec, self.K, x)


class SystemExperiment(Experiment):
    """The uncertainty is drawn afresh at each step, and the disturbance is uniform in a range."""

    headline: tuple[str, ...] = ("cost", "max_input")

    def __init__(
        self,
        mpc: RobustMPC | QPMPC,
        state: Array,
        steps: int,
        disturbance: tuple[float, float],
        horizon: int = 5,
        table: EllipsoidTable | None = None,
    ) -> None:
        super().__init__(state, steps)
        system = mpc.system
        self.system, self.disturbance, self.horizon, self.table = system, disturbance, horizon, table
        self.mpc = mpc
        if table is not None and isinstance(mpc, RobustMPC):
            _require_same_problem(table._spec, mpc._spec)
        robust = isinstance(self.mpc, RobustMPC)
        self.controllers = ("robust", "table", "qp", "lqr", "none") if robust else ("qp", "none")
        uncertain = robust and (len(system.vertices) > 1 or system.channels is not None)
        self.random = uncertain or disturbance[0] < disturbance[1]
        self.state_labels = [f"x{k}" for k in range(system.n_x)]
        self.input_labels = [f"u{k}" for k in range(system.n_u)]

    def _build(self, controller: str) -> Any:
        if controller == "none":
            return None
        if isinstance(self.mpc, QPMPC):
            return self.mpc._variant()
        if controller == "robust":
            return RobustPolicy(self.mpc)
        if controller == "table":
            return self.table or default_table(self.mpc, self.state)
        spec = self.mpc._spec
        nominal = LinearSystem(*(np.mean([vertex[k] for vertex in spec.vertices], axis=0) for k in (0, 1)))
        if controller == "lqr":
            gain = QPMPC(nominal, spec.Q, spec.R, 1, terminal_cost="auto").terminal.gain
            assert gain is not None
            return _SaturatedGain(spec, gain)
        if spec.x_centre.any() or any(limit.name != "u_bounds" for limit in spec.limits):
            raise InputError("controller 'qp' is offered only for cases with no set-point and no limits but u_bounds")
        return QPMPC(nominal, spec.Q, spec.R, self.horizon, u_bounds=input_box(spec), terminal_cost="auto")

    def _draw(self, rng: np.random.Generator) -> Any:
        c = self.system.channels
        weights = rng.dirichlet(np.ones(len(self.system.vertices)), self.steps)
        if isinstance(self.system, TimeVaryingSystem):
            weights = np.eye(weights.shape[1])[np.minimum(np.arange(self.steps), weights.shape[1] - 1)]
        gains = rng.uniform(-1, 1, (self.steps, 0 if c is None else len(c.p_sizes)))
        return weights, gains, rng.uniform(*self.disturbance, (self.steps, self.system.n_w))

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, Plant]:
        (weights, gains, w), c = scenario, self.system.channels

        def plant(k: int, x: Array, u: Array) -> Array:
            following = weights[k] @ [A @ x + B @ u + Bw @ w[k] for A, B, Bw in self.system.vertices]
            if c is None:
                return following
            delta = block_diag(*(g * np.eye(p, q) for g, p, q in zip(gains[k], c.p_sizes, c.q_sizes, strict=True)))
            return following + c.H @ delta @ (c.Cx @ x + c.Cu @ u + c.Cw @ w[k])

        return controller or self._idle, plant

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        x, u = trajectory.states, trajectory.inputs
        if isinstance(self.mpc, RobustMPC):
            spec = self.mpc._spec
            x, u, Q, R = x - spec.x_centre, u - spec.u_centre, spec.Q, spec.R
        else:
            Q, R = self.mpc._stage.now, self.mpc._stage.R
        return {
            "cost": np.sum(x[:-1] @ Q * x[:-1]) + np.sum(u @ R * u),
            "final_error": np.linalg.norm(x[-1]),
            "max_input": np.abs(trajectory.inputs).max(),
        }

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        return {
            kind: plots.compare(
                kind.capitalize(),
                {name: getattr(run, kind) for name, run in runs.items()},
                {label: k for k, label in enumerate(labels[:8])},
                "",
            )
            for kind, labels in (("states", self.state_labels), ("inputs", self.input_labels))
        }
