"""The user's own system under any of the controllers, beside ones that know less of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.proofs.table import difference
from robustmpc.studies import plots
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.plants import Uncertainty, drawn_within
from robustmpc.studies.policies import (
    OUTSIDE_BOUNDS,
    RobustPolicy,
    Sensing,
    as_policy,
    input_box,
    moving_target,
    outside,
    saturated,
    target_rows,
)
from robustmpc.studies.signals import Signals, signals_of
from robustmpc.studies.simulation import Plant, Trajectory
from robustmpc.studies.trajectory import signal_figure
from robustmpc.systems.models import LinearSystem

#: A table built for a run has this many ellipsoids, each this share of the one outside it.
TABLE_ENTRIES, TABLE_RATIO = 10, 0.7


def default_table(mpc: RobustMPC, state: Array, entries: int = TABLE_ENTRIES) -> EllipsoidTable:
    """Tabulate multiples of a state, from four times it or as far out as is feasible."""
    mpc._require_tabular()
    centre, state = mpc._spec.x_centre, mpc._form.state(state, mpc._rest)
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


class Setting(NamedTuple):
    """What a run has besides its controller.

    A `disturbance` of None is drawn within the controller's own bound. `plain` is the same controller without that
    bound, and then the baseline.
    """

    state: Array
    steps: int
    disturbance: tuple[float, float] | None
    horizon: int = 5
    table: EllipsoidTable | None = None
    plain: RobustMPC | QPMPC | None = None
    set_points: Any = None
    reference: Any = None


class SystemExperiment(Experiment):
    """The uncertainty is drawn afresh at each step, and the disturbance is uniform in a range."""

    headline: tuple[str, ...] = ("cost", "max_input")
    signals: Signals

    def __init__(self, mpc: RobustMPC | QPMPC | TubeMPC, setting: Setting) -> None:
        super().__init__(setting.state, setting.steps)
        self.mpc, self.system, self.setting = mpc, mpc.system, setting
        self.controllers = ("tube" if isinstance(mpc, TubeMPC) else "qp", "none")
        if isinstance(mpc, RobustMPC):
            offline = not (mpc._form.has_memory or mpc._spec.disturbance or mpc._spec.free_move or mpc.system.delay)
            self.controllers = ("robust", *(("table", "qp", "lqr") if offline else ()), "none")
            if setting.table is not None and offline:
                _require_same_problem(setting.table._spec, mpc._spec)
        if setting.plain is not None:
            self.controllers, self.baseline = (*self.controllers, "plain"), "plain"
            self.remarks = ("the baseline, plain, is the same controller with no allowance for the disturbance",)
        self._bound = getattr(mpc, "_disturbance", None)
        self._observer = mpc._tube.observer if isinstance(mpc, TubeMPC) else None
        uncertain = isinstance(mpc, RobustMPC) and (len(self.system.vertices) > 1 or self.system.channels is not None)
        self.random = uncertain or self._observer is not None or len(set(setting.disturbance or (0, 1))) > 1
        self._targets = target_rows(mpc, setting.set_points, setting.reference)
        self.signals = signals_of(mpc, None, len(self.state), self.system.n_u, self._targets)
        self.state_labels, self.input_labels = self.signals.states, self.signals.inputs

    def _build(self, controller: str) -> Any:
        mpc = self.setting.plain if controller == "plain" else self.mpc
        if controller == "none":
            return None
        if not isinstance(mpc, RobustMPC):
            return mpc._variant() if isinstance(mpc, QPMPC) else mpc
        if controller in ("robust", "plain"):
            return RobustPolicy(mpc)
        if controller == "table":
            return self.setting.table or default_table(mpc, self.state)
        spec = mpc._spec
        nominal = LinearSystem(*(np.mean([vertex[k] for vertex in spec.vertices], axis=0) for k in (0, 1)))
        if controller == "lqr":
            gain = QPMPC(nominal, spec.Q, spec.R, 1, terminal_cost="auto").terminal.gain
            assert gain is not None
            return _SaturatedGain(spec, gain)
        if spec.x_centre.any() or any(limit.name != "u_bounds" for limit in spec.limits):
            raise InputError("controller 'qp' is offered only for cases with no set-point and no limits but u_bounds")
        return QPMPC(nominal, spec.Q, spec.R, self.setting.horizon, u_bounds=input_box(spec), terminal_cost="auto")

    def _draw(self, rng: np.random.Generator) -> Any:
        uncertainty, ends = Uncertainty.drawn(self.system, rng, self.steps), self.setting.disturbance
        if ends is None and self._bound is not None:
            w = drawn_within(self._bound, rng, self.steps)
        else:
            w = rng.uniform(*ends or (0.0, 0.0), (self.steps, self.system.n_w))
        if (observer := self._observer) is None:
            return uncertainty, w, None
        return (
            uncertainty,
            w,
            Sensing(drawn_within(observer.noise, rng, self.steps), drawn_within(observer.first, rng, 1)[0]),
        )

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, Plant]:
        (uncertainty, w, sensing), whole = scenario, np.pad(self.state, (0, self.system.n_x - len(self.state)))

        def plant(k: int, x: Array, u: Array) -> Array:
            A, B, Bw = uncertainty.at(self.system, k)
            whole[: len(x)] = x  # the rest is the pending inputs of a delay
            whole[:] = A @ whole + B @ u + Bw @ w[k]
            return whole[: len(x)].copy()

        if isinstance(controller, QPMPC | TubeMPC):
            controller = as_policy(
                controller, moving_target(controller, self.setting.set_points, self.setting.reference), sensing
            )
        return self._watched(name, controller or self._idle, w), plant

    def _watched(self, name: str, controller: Any, w: Array) -> Any:
        """A step promises nothing of a disturbance that is outside the controller's bound."""
        if (bound := self._bound) is None or name != self.controllers[0]:
            return controller
        policy = as_policy(controller)
        return lambda k, x: policy(k, x) if bound.holds(w[k]) else outside(policy(k, x), OUTSIDE_BOUNDS)

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        own, targets = self.system.own_states, self.signals.targets
        x, u = trajectory.states[:, :own], trajectory.inputs
        if targets is not None:
            x = x - targets[np.minimum(np.arange(len(x)), len(targets) - 1)]
        if isinstance(self.mpc, RobustMPC):
            spec, (Q, R) = self.mpc._spec, self.mpc._weights
            u = u - self.mpc._form.input(spec.x_centre, spec.u_centre)
        else:
            Q, R = self.mpc._posing.stage.now[:own, :own], self.mpc._posing.R
        found = {
            "cost": np.sum(x[:-1] @ Q * x[:-1]) + np.sum(u @ R * u),
            "final_error": np.linalg.norm(x[-1]),
            "max_input": np.abs(trajectory.inputs).max(),
        }
        if self._bound is not None:
            lower, upper = self.signals.state_limits
            found["state_limit_excess"] = np.maximum(trajectory.states[1:] - upper, lower - trajectory.states[1:]).max(
                initial=0
            )
        return found

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        states, inputs = (list(range(len(labels))) for labels in (self.state_labels, self.input_labels))
        return {
            "states": signal_figure(runs, self.signals, states, []),
            "inputs": signal_figure(runs, self.signals, [], inputs),
        }
