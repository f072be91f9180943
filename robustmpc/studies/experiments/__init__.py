"""An experiment is a model with its disturbances, its controllers, its metrics and its plots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.studies.loop import World, closed_loop
from robustmpc.studies.plots import Figure
from robustmpc.studies.signals import Signals, signals_of
from robustmpc.studies.trajectory import Trajectory, csv_text
from robustmpc.systems import arguments


class Experiment(ABC):
    """A run depends on (seed, run) alone, and every controller meets the same disturbances in it."""

    #: The names of the controllers, the default one first.
    controllers: tuple[str, ...]
    #: Those that "all" leaves out, because they may have no input where the others do.
    only_by_name: tuple[str, ...] = ()
    baseline = "none"
    #: The metrics that a study plots. Reductions from the baseline are given for the first.
    headline: tuple[str, ...]
    #: Whether runs differ at all.
    random = True
    #: What a reader of the results should know.
    remarks: tuple[str, ...] = ()

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self._built: dict[str, Any] = {}

    def add(self, name: str, controller: Any) -> None:
        """Offer a controller of the user's under a name of its own."""
        if name in self.controllers:
            raise InputError(f"this case has a controller {name!r} already; give yours another name")
        self.controllers, self.only_by_name = (*self.controllers, name), (*self.only_by_name, name)
        self._built[name] = controller

    def prepare(self, controller: str) -> None:
        """Do a controller's offline work once, so that runs and workers share it."""
        if arguments.choice("controller", controller, self.controllers) not in self._built:
            self._built[controller] = self._build(controller)

    @abstractmethod
    def _build(self, controller: str) -> Any:
        """Return a picklable controller."""

    @abstractmethod
    def run(
        self, controller: str, seed: int = 0, run: int = 0, progress: Callable[[], None] | None = None
    ) -> tuple[Any, dict[str, float]]:
        """Return one run, which has its `guarantees` and `seconds`, and its metrics."""

    @abstractmethod
    def tables(self, runs: Mapping[str, Any]) -> dict[str, str]:
        """Return each controller's first run as CSV, by file name."""

    @abstractmethod
    def figures(self, runs: Mapping[str, Any], seed: int) -> dict[str, Figure]:
        """Return plots of each controller's first run, by file name."""


class SteppedExperiment(Experiment):
    """Its plant is a model that goes from step to step."""

    state_labels: list[str]
    input_labels: list[str]
    #: The limits, the set-points and the time, where the plots of a run should have them.
    signals: Signals | None = None

    def __init__(self, state: Array, steps: int) -> None:
        super().__init__(steps)
        self.state = state

    def run(
        self, controller: str, seed: int = 0, run: int = 0, progress: Callable[[], None] | None = None
    ) -> tuple[Trajectory, dict[str, float]]:
        """Return one run and its metrics. It starts from a fresh copy, so that no warm start links it to another."""
        self.prepare(controller)
        scenario = self._draw(np.random.default_rng([seed, run]))
        built, world = self._loop(controller, deepcopy(self._built[controller]), scenario)
        signals = self.signals or signals_of(None, None, len(self.state), len(self.input_labels))
        signals = signals._replace(states=self.state_labels, inputs=self.input_labels)
        trajectory = closed_loop(built, world, self.state, self.steps, lambda _: signals, progress)
        return trajectory, {name: float(value) for name, value in self._metrics(trajectory, scenario).items()}

    def tables(self, runs: Mapping[str, Trajectory]) -> dict[str, str]:
        return {f"trajectory-{name}": csv_text(run) for name, run in runs.items()}

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> Any:
        """Return all that is random in one run."""

    @abstractmethod
    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        """Return the controller of one run, and all that it meets."""

    @abstractmethod
    def _metrics(self, trajectory: Trajectory, scenario: Any) -> Mapping[str, Any]: ...

    def _idle(self, _step: int, _state: Array) -> Array:
        return np.zeros(len(self.input_labels))
