"""The result of any check: conditions with margins and witnesses, and the verdict that follows from them."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.systems.readable import Readable, Rows


@dataclass(frozen=True, eq=False)
class Condition:
    """One condition.

    Attributes
    ----------
    name : str
    holds : bool or None
        None if it could not be decided.
    margin : float or None
        Positive where the condition holds with room, negative where it fails.
    witness : ndarray or None
        On failure, a state at which it fails.
    detail : str
        What was found, and on failure what would mend it.
    required : bool
        False for evidence and side results, which do not count towards the verdict.
    """

    name: str
    holds: bool | None
    margin: float | None = None
    witness: Array | None = None
    detail: str = ""
    required: bool = True

    def __str__(self) -> str:
        status = {True: "holds", False: "FAILS", None: "undecided"}[self.holds]
        margin = "" if self.margin is None else f" (margin {self.margin:.3g})"
        witness = (
            "" if self.witness is None else f"; witness {np.array2string(self.witness, precision=4, threshold=12)}"
        )
        label = self.name if self.required else f"{self.name} [not part of the proof]"
        return f"{label}: {status}{margin}{'. ' + self.detail if self.detail else ''}{witness}"


@dataclass(frozen=True, eq=False, repr=False)
class Report(Readable):
    """Conditions and their verdict. ``report["name"]`` is the condition of that name.

    Attributes
    ----------
    conditions : tuple of Condition
    verdict : {"proved", "violated", "undecided"}
        "violated" means that a sufficient condition fails, not that the loop is unstable.
    unstable : bool
        Whether the closed loop is shown to be unstable.
    facts : dict
        What the check computed on the way, such as ``smallest_horizon`` or ``smallest_gamma``.
    certificate : Certificate, QPCertificate or None
        The evidence, which `save` writes and whose `check` runs no solver.
    """

    conditions: tuple[Condition, ...]
    unstable: bool = False
    facts: dict[str, Any] = field(default_factory=dict)
    certificate: Any = field(default=None, repr=False)

    @property
    def verdict(self) -> Literal["proved", "violated", "undecided"]:
        """Violated if a required condition fails or the loop is unstable, proved if all hold, and else undecided."""
        outcomes = {condition.holds for condition in self.conditions if condition.required}
        return "violated" if False in outcomes or self.unstable else "proved" if outcomes == {True} else "undecided"

    def __getitem__(self, name: str) -> Condition:
        return {condition.name: condition for condition in self.conditions}[name]

    def __str__(self) -> str:
        unstable = "; the loop is shown to be unstable" if self.unstable else ""
        return "\n".join([f"{self.verdict}{unstable}", *(f"  {condition}" for condition in self.conditions)])

    __repr__ = __str__

    def _summary(self) -> tuple[str, Rows]:
        rows = [[c.name, str(c).removeprefix(c.name).lstrip(": ")] for c in self.conditions]
        return str(self).partition("\n")[0], rows


def outcome_of(error: Exception) -> bool | None:
    """Return what an error makes of a condition. A solver's failure leaves it undecided."""
    return None if isinstance(error, SolverError) else False


def of_the_polytope(caveat: str) -> list[Condition]:
    """Return the side result that says what is not proved of a system, if anything."""
    return [Condition("the polytope holds the plant", None, detail=caveat, required=False)] if caveat else []
