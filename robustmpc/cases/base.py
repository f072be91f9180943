"""What every kind of case shares."""

import inspect
import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc import schemes
from robustmpc.cases.fingerprint import settings
from robustmpc.controllers.protocol import Controller, as_controller
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.proofs.report import Report
from robustmpc.stability.verify import verify_stability
from robustmpc.studies.experiments import Experiment
from robustmpc.studies.simulation import MAX_STEPS
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.sets import Ellipsoid, Polytope
from robustmpc.systems.user_code import call

FORMAT = 1
#: The schemes that a study or a benchmark knows by name.
SCHEMES: dict[str, Any] = {"robust": RobustMPC} | {name: getattr(schemes, name) for name in schemes.__all__}


def _range(pair: list[float]) -> tuple[float, float]:
    if len(pair) != 2 or pair[0] > pair[1]:
        raise ValueError("must be [low, high]")
    return pair[0], pair[1]


#: Numbers, vectors and matrices are checked by the class that takes them. TOML has no null, so "none" stands for it.
Value = Annotated[
    Any, BeforeValidator(lambda value: None if isinstance(value, str) and value.lower() == "none" else value)
]
Range = Annotated[list[float], AfterValidator(_range)]


def _range_or_schedule(value: Any) -> Any:
    """Two numbers are a range. Anything else has a row for each step."""
    try:
        numbers = arguments.array("it", value)
    except InputError:
        raise ValueError("must be [low, high], or a row of numbers for each step") from None
    if numbers.shape == (2,):
        return _range(numbers.tolist())
    if numbers.ndim not in (1, 2) or numbers.size < 2:
        raise ValueError("must be [low, high], or a row of numbers for each step")
    return numbers.reshape(len(numbers), -1)


Disturbance = Annotated[Any, AfterValidator(_range_or_schedule)]


def range_and_schedule(given: Any, steps: int, width: int) -> tuple[tuple[float, float], Array | None]:
    """Return the range of a case's disturbance and, if it is to be replayed, its rows."""
    if not isinstance(given, np.ndarray):
        return (given[0], given[1]), None
    if given.shape[1] != width or len(given) < steps:
        raise InputError(
            f"simulation.disturbance must have {width} columns, and a row for each of the {steps} steps; "
            f"found {given.shape[1]} columns and {len(given)} rows"
        )
    return (float(given.min()), float(given.max())), given[:steps]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    def pick(self, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
        """Return the keys as arguments for the class that they describe."""
        return {name: value for name, value in self if name not in without}


class Simulation(Section):
    steps: int = Field(default=20, ge=1, le=MAX_STEPS)
    seed: int = Field(default=0, ge=0)


class TerminalKeys(Section):
    terminal_set: Value = None
    terminal_cost: Value = None
    terminal_gain: Value = None

    def pick(self, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
        keys, region = super().pick(without=without), self.terminal_set
        if isinstance(region, dict):
            if region.keys() == {"A", "b"}:
                keys["terminal_set"] = Polytope(**region)
            elif region.keys() in ({"P"}, {"P", "level"}):
                keys["terminal_set"] = Ellipsoid(**region)
            else:
                raise InputError(
                    f"terminal_set as a table needs the keys A and b, or P and level, found {list(region)}"
                )
        return keys


class Case(Section, ABC):
    """A model with its controller, its initial state and its disturbances. Get one from `load_case`."""

    format: Literal[1]
    model: str
    description: str = ""
    state: Value = None
    simulation: Simulation = Simulation()
    _folder: Path = PrivateAttr(Path())
    #: The keys that were changed when the case was loaded.
    _changed: frozenset[str] = PrivateAttr(frozenset())

    def place(self, folder: Path, changed: frozenset[str]) -> None:
        """Note the folder of the files that the case refers to, and the keys that were changed."""
        self._folder, self._changed = folder, changed

    @abstractmethod
    def build(self) -> Any:
        """Return the case's controller."""

    @abstractmethod
    def experiment(self, table: EllipsoidTable | None = None) -> Experiment:
        """Return the closed-loop experiment. `table` is the offline table of a robust case."""

    @property
    @abstractmethod
    def n_x(self) -> int:
        """The number of states."""

    def robust_arguments(self) -> tuple[System, dict[str, Any]]:
        """Return the system and the other arguments of the case's `RobustMPC`."""
        raise InputError(f"a scheme needs a case of the model 'robust' or 'loop', and this one is {self.model!r}")

    def built_by(self, name: str, scheme: Any) -> Controller:
        """Return a scheme's controller for this case. It is given only the options that differ from their defaults."""
        system, keys = self.robust_arguments()
        defaults = inspect.signature(RobustMPC).parameters
        options = {key: value for key, value in keys.items() if not _is_default(value, defaults[key].default)}
        Q, R = options.pop("Q"), options.pop("R")
        found = call(f"the scheme {name!r}", scheme, system, Q, R, **options)
        return as_controller(f"what the scheme {name} returns", found, "start")

    def initial_state(self) -> Array:
        """Return the state at which to solve, verify and start a run."""
        return self._default_state() if self.state is None else arguments.vector("state", self.state, self.n_x)

    def verify(self, *, exact: bool = False) -> Report:
        """Check the stability conditions at the case's state, or at every feasible state if it gives none."""
        return verify_stability(self.build(), self._verified_state(), exact=exact)

    def named_states(self) -> list[str] | None:
        """Return the names that the case gives its states, if it gives any."""
        return None

    def input_names(self) -> list[tuple[str, str]] | None:
        """Return what each input adjusts, and its unit, if the model knows."""
        return None

    def contents(self) -> dict[str, Any]:
        """Return all the data that the case rests on, with that of the files it refers to."""
        return dict(settings(self))

    def note_unused(self, job: str, keys: Iterable[str] = (), in_the_file: Iterable[str] = ()) -> None:
        """Warn of each of `keys` that was changed on loading, and of each of `in_the_file` that is set anywhere."""
        unused = [key for key in keys if key in self._changed]
        for section in (self, *(value for _, value in self if isinstance(value, Section))):
            for key in section.model_fields_set.intersection(in_the_file):
                if key in self._changed or not np.array_equal(
                    getattr(section, key), type(section).model_fields[key].default
                ):
                    unused.append(key)
        if unused:
            warnings.warn(f"{job} does not use {', '.join(sorted(set(unused)))}", InputNote, stacklevel=3)

    def _verified_state(self) -> Array | None:
        return self.initial_state()

    def _default_state(self) -> Array:
        return np.zeros(self.n_x)


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str) and value == default)


def quoted(text: str) -> str:
    """Return text as a string in a case file."""
    return json.dumps(text, ensure_ascii=False)
