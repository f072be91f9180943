"""All that simulations, studies, plots and files know of a controller."""

from typing import Any, Protocol, cast, runtime_checkable

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.running import Running
from robustmpc.problem.definition import Problem
from robustmpc.proofs.report import Report


@runtime_checkable
class Controller(Protocol):
    """What `simulate`, `compare`, `plot_region`, `verify_stability`, `run_study` and `save` ask of a controller.

    `RobustMPC`, `CustomMPC`, `QPMPC`, `TubeMPC` and `EllipsoidTable` have it. So does an object of yours that passes
    these members on to one of them.
    """

    @property
    def problem(self) -> Problem:
        """The system, the weights and the limits."""

    @property
    def horizon(self) -> int | None:
        """The steps of a reference that it sees ahead; None if it takes no reference."""

    @property
    def steady_state(self) -> Array:
        """The state that it regulates to."""

    def start(self) -> Running:
        """Return the controller at rest, ready for a loop of `step` calls."""

    def largest_multiple(self, x: Any) -> float:
        """Return the largest s for which the step at s·x is feasible, measured from the set-point."""

    def verify(self, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
        """Return what `verify_stability` does, given `x0`, `steps` and `exact`."""


def has(item: Any, method: str) -> bool:
    """Return whether an object is a controller, as far as a job that needs this method goes."""
    return callable(getattr(item, method, None))


def as_controller(name: str, item: Any, method: str) -> Controller:
    """Return a user's argument as a controller that has a method."""
    if not has(item, method):
        raise InputError(
            f"{name} must be a controller, such as a RobustMPC, a CustomMPC, a QPMPC or a TubeMPC, "
            f"found {type(item).__name__}, which has no `{method}`"
        )
    return cast(Controller, item)
