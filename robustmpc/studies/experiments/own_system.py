"""The user's own system under any of the controllers, beside ones that know less of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Specification
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.robust.controller import RobustMPC, default_table, is_tabular
from robustmpc.controllers.robust.saturation import saturated
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.problem.memory import Form
from robustmpc.proofs.table import difference
from robustmpc.studies import plots
from robustmpc.studies.experiments import SteppedExperiment
from robustmpc.studies.loop import World, moving_target, problem_of, sensing_bounds, target_rows
from robustmpc.studies.plants import Uncertainty, drawn_within
from robustmpc.studies.signals import Signals, signals_of
from robustmpc.studies.trajectory import Trajectory, signal_figure
from robustmpc.systems.models import LinearSystem


def _require_same_problem(table: Specification, case: Specification) -> None:
    """A table's guarantees, and its input limits, hold only for the problem that it was built for."""
    if (table.n_x, table.n_u) != (case.n_x, case.n_u):
        raise InputError(f"the table is for {table.n_x} states and {table.n_u} inputs, not this case's")

    if part := difference(table, case):
        raise InputError(f"the table and the case differ in their {part}; tabulate this case, with these options")


@dataclass(frozen=True, eq=False)
class _SaturatedGain:
    spec: Specification
    form: Form
    K: Array

    def __call__(self, _: int, x: Array) -> Array:
        return saturated(self.spec, self.form, self.K, x)


class Setting(NamedTuple):
    """What a run has besides its controller.

    A `disturbance` of None is drawn within the controller's own bound, and rows that are `replayed` replace it. `plain`
    is the same controller without that bound, and then the baseline.
    """

    state: Array
    steps: int
    disturbance: tuple[float, float] | None
    horizon: int = 5
    table: EllipsoidTable | None = None
    plain: RobustMPC | QPMPC | None = None
    set_points: Any = None
    reference: Any = None
    replayed: Array | None = None


class SystemExperiment(SteppedExperiment):
    """The uncertainty is drawn afresh at each step, and the disturbance is uniform in a range."""

    headline: tuple[str, ...] = ("cost", "max_input")
    signals: Signals

    def __init__(self, mpc: RobustMPC | QPMPC | TubeMPC, setting: Setting) -> None:
        super().__init__(setting.state, setting.steps)
        self.mpc, self.system, self.setting = mpc, mpc.system, setting
        self.controllers = ("tube" if isinstance(mpc, TubeMPC) else "qp", "none")
        if isinstance(mpc, RobustMPC):
            spec, offline = mpc.core.spec, is_tabular(mpc.core) and setting.set_points is None
            plain = spec.n_x == self.system.own_states and spec.disturbance is None and not spec.free_move
            nominal = ("qp", "lqr") if plain and setting.set_points is None else ()
            self.controllers = ("robust", *(("table",) if offline or nominal else ()), *nominal, "none")
            self.only_by_name = () if plain else ("table",)
            if setting.table is not None and offline:
                _require_same_problem(setting.table.certificates[0].specification, mpc.core.spec)
        if setting.plain is not None:
            self.controllers, self.baseline = (*self.controllers, "plain"), "plain"
            self.remarks = ("the baseline, plain, is the same controller with no allowance for the disturbance",)
        self._bound, self._sensing = mpc.problem.disturbance, sensing_bounds(mpc)
        uncertain = not isinstance(mpc, QPMPC) and (len(self.system.vertices) > 1 or self.system.channels is not None)
        is_drawn = setting.replayed is None and len(set(setting.disturbance or (0, 1))) > 1
        self.random = uncertain or self._sensing[0] is not None or is_drawn
        self._targets = target_rows(mpc, setting.set_points, setting.reference)
        self.signals = signals_of(mpc.problem, None, len(self.state), self.system.n_u, self._targets)
        self.state_labels, self.input_labels = self.signals.states, self.signals.inputs

    def _build(self, controller: str) -> Any:
        mpc = self.setting.plain if controller == "plain" else self.mpc
        if controller == "none":
            return None
        if isinstance(mpc, QPMPC):
            _ = mpc.terminal
        if not isinstance(mpc, RobustMPC):
            return mpc
        if controller in ("robust", "plain"):
            mpc.start()
            return mpc
        if controller == "table":
            return self.setting.table or default_table(mpc, self.state)
        spec = mpc.core.spec
        nominal = LinearSystem(*(np.mean([vertex[k] for vertex in spec.vertices], axis=0) for k in (0, 1)))
        if controller == "lqr":
            gain = QPMPC(nominal, spec.Q, spec.R, 1, terminal_cost="auto").terminal.gain
            assert gain is not None
            return _SaturatedGain(spec, Form(nominal), gain)
        if spec.x_centre.any() or any(limit.name != "u_bounds" for limit in spec.limits):
            raise InputError("controller 'qp' is offered only for cases with no set-point and no limits but u_bounds")
        return QPMPC(nominal, spec.Q, spec.R, self.setting.horizon, u_bounds=mpc.problem.u_bounds, terminal_cost="auto")

    def _draw(self, rng: np.random.Generator) -> Any:
        uncertainty, ends = Uncertainty.drawn(self.system, rng, self.steps), self.setting.disturbance
        if self.setting.replayed is not None:
            w = self.setting.replayed.copy()
        elif ends is None and self._bound is not None:
            w = drawn_within(self._bound, rng, self.steps)
        else:
            w = rng.uniform(*ends or (0.0, 0.0), (self.steps, self.system.n_w))
        noise, first = self._sensing
        if noise is None or first is None:
            return World(self.system, uncertainty, w)
        return World(
            self.system, uncertainty, w, None, drawn_within(noise, rng, self.steps), drawn_within(first, rng, 1)[0]
        )

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        if controller is None or problem_of(controller) is None:
            return controller or self._idle, scenario
        return controller, scenario._replace(
            preview=moving_target(controller, self.setting.set_points, self.setting.reference)
        )

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        problem, u = self.mpc.problem, trajectory.inputs
        x, Q, R = trajectory.states[:, : self.system.own_states] @ problem.outputs.T, problem.output_weight, problem.R
        if (targets := self.signals.targets_at(len(x))) is not None:
            x = x - targets
        if isinstance(self.mpc, RobustMPC):
            u = u - self.mpc.core.form.input(self.mpc.core.spec.x_centre, self.mpc.core.spec.u_centre)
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
