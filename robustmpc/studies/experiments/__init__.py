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
from robustmpc.studies.trajectory import Trajectory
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
    state_labels: list[str]
    input_labels: list[str]
    #: The limits, the set-points and the time, where the plots of a run should have them.
    signals: Signals | None = None
    #: What a reader of the results should know.
    remarks: tuple[str, ...] = ()

    def __init__(self, state: Array, steps: int) -> None:
        self.state, self.steps = state, steps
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

    @abstractmethod
    def _build(self, controller: str) -> Any:
        """Return a picklable controller."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> Any:
        """Return all that is random in one run."""

    @abstractmethod
    def _loop(self, name: str, controller: Any, scenario: Any) -> tuple[Any, World]:
        """Return the controller of one run, and all that it meets."""

    @abstractmethod
    def _metrics(self, trajectory: Trajectory, scenario: Any) -> Mapping[str, Any]: ...

    @abstractmethod
    def figures(self, runs: Mapping[str, Trajectory], seed: int) -> dict[str, Figure]:
        """Return plots of each controller's first run, by file name."""

    def _idle(self, _step: int, _state: Array) -> Array:
        return np.zeros(len(self.input_labels))
