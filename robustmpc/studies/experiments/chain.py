"""What the open line and the headway model share: a (time, load) pair per station, under one QP-MPC."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.metro.headway import HeadwayLine
from robustmpc.metro.open_line import OpenLine
from robustmpc.studies import plots
from robustmpc.studies.experiments import SteppedExperiment
from robustmpc.studies.loop import World
from robustmpc.studies.signals import signals_of
from robustmpc.studies.trajectory import Trajectory


class ChainExperiment(SteppedExperiment):
    """Pre-set disturbances, one row per stage from the first, plus uniform noise.

    With `through_dynamics`, a stage's disturbance enters the next state through Bw, as in li2017's (16). Otherwise
    it is added to that stage's own delays and leaves the loads alone, which is what the paper's tables match.
    """

    controllers = ("qp", "one-shot", "none")
    headline: tuple[str, ...] = ("cost", "max_load_error")
    #: What a station's two states and its inputs are called.
    state_kinds: tuple[str, str]
    input_kinds: tuple[str, ...]

    def __init__(
        self,
        line: OpenLine | HeadwayLine,
        qp: QPMPC,
        state: Array,
        preset: Array,
        noise: tuple[float, float],
        through_dynamics: bool = True,
    ) -> None:
        super().__init__(state, len(preset) - 1)
        self.line, self.qp, self.preset, self.noise = line, qp, preset, noise
        self.through_dynamics, self.random = through_dynamics, noise[0] < noise[1]
        if not through_dynamics:
            self.state = state + np.kron(preset[0], [1, 0])
        if not (self.state.any() or preset.any() or any(noise)):
            self.remarks = ("nothing disturbs this line; give the case a state, or noise in [simulation]",)
        self.state_labels = [f"{kind} at {name}" for name in line.names for kind in self.state_kinds]
        self.input_labels = [f"{kind} at {name}" for name in line.names for kind in self.input_kinds]

    def _build(self, controller: str) -> Any:
        if controller == "one-shot":  # one plan for the whole run, made at the start and never revised
            return self.qp.regulator.changed(horizon=self.steps, free_end=True).solve(self.state, soft=True)[0].inputs
        if controller == "none":
            return None
        _ = self.qp.terminal
        return self.qp

    def _draw(self, rng: np.random.Generator) -> Any:
        preset = self.preset[:-1] if self.through_dynamics else self.preset[1:]
        return preset + rng.uniform(*self.noise, preset.shape)

    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        stages = self.qp.system.vertices

        def plant(k: int, x: Array, u: Array) -> Array:
            A, B, Bw = stages[min(k, len(stages) - 1)]
            return A @ x + B @ u + (Bw @ scenario[k] if self.through_dynamics else np.kron(scenario[k], [1, 0]))

        return (lambda k, _: controller[k]) if name == "one-shot" else controller or self._idle, World(plant)

    def _metrics(self, trajectory: Trajectory, scenario: Any) -> dict[str, Any]:
        x, u, stage = trajectory.states, trajectory.inputs, self.qp.regulator.stage
        change = np.diff(x, axis=0)
        return {
            "cost": np.sum(x @ stage.ahead * x) + np.sum(change @ stage.difference * change) + np.sum(u @ stage.R * u),
            **self._time_metrics(x[:, ::2]),
            "max_load_error": np.abs(x[:, 1::2]).max(),
            "final_error": np.linalg.norm(x[-1]),
            "softened_steps": trajectory.guarantees.count("softened"),
        }

    @abstractmethod
    def _time_metrics(self, times: Array) -> dict[str, Any]:
        """Return the metrics of each station's first state."""

    @abstractmethod
    def _time_figures(self, times: Mapping[str, Array]) -> dict[str, plots.Figure]:
        """Return the plots of each station's first state, given by controller."""

    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, plots.Figure]:
        times = {name: run.states[:, ::2] for name, run in runs.items()}
        loads = {name: run.states[:, 1::2] for name, run in runs.items()}
        inputs = {name: run.inputs[:, :: len(self.input_kinds)] for name, run in runs.items()}
        panels = plots.busiest(times, self.line.names)
        signals = signals_of(self.qp.problem, None, len(self.state_labels), len(self.input_labels))
        on_loads, on_inputs = signals.state_limits[:, 1::2], signals.input_limits[:, :: len(self.input_kinds)]
        return {
            "loads": plots.compare("Load error", loads, panels, "passengers", "stage", 1, limits=on_loads),
            "inputs": plots.compare("Time adjustments", inputs, panels, "seconds", "stage", 1, limits=on_inputs),
            **self._time_figures(times),
        }
