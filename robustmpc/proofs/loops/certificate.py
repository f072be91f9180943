"""The brackets of a loop with their evidence, and the check of each end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmi.errors import SolverError
from robustmpc.proofs.loops import exclusion, points, quadratic, sampled
from robustmpc.proofs.loops.model import Claim, LoopModel, multiple_at
from robustmpc.proofs.report import Condition, Report


class Bracket(NamedTuple):
    """`proved` is the end that has `evidence`, and `witnessed` the one that is reached at `point`.

    An end that has neither is the trivial one. A gain is reached at a `frequency`.
    """

    proved: float
    witnessed: float
    evidence: Any = None
    point: tuple[float, ...] | None = None
    frequency: float = 0.0


#: What is known of each quantity before any work.
TRIVIAL = {"margin": Bracket(0.0, np.inf), "decay_rate": Bracket(-np.inf, np.inf), "peak_gain": Bracket(np.inf, 0.0)}
CLAIMS: dict[str, Callable[[float], Claim]] = {
    "margin": lambda level: Claim(multiple=level),
    "decay_rate": lambda level: Claim(rate=level),
    "peak_gain": lambda level: Claim(gain=level),
}


def claim_holds(model: LoopModel, claim: Claim, evidence: Any) -> bool:
    if model.time == "sampled":
        return sampled.holds(model, claim, evidence)
    if model.varying:
        return quadratic.holds(model, claim, evidence)
    return exclusion.holds(model, claim, exclusion.replayed(evidence, model.variables.count))


def is_reached(model: LoopModel, quantity: str, bracket: Bracket) -> bool:
    """Return whether the witness is at least as bad as the bracket says."""
    assert bracket.point is not None
    multiple = multiple_at(model.ranges, bracket.point)
    if quantity == "margin":
        return multiple <= bracket.witnessed and points.decays(model, bracket.point) is False
    if quantity == "decay_rate":
        return multiple <= 1 and points.decays(model, bracket.point, _just_below(model, bracket.witnessed)) is False
    return multiple <= 1 and bracket.witnessed <= points.gain_at(model, bracket.point, bracket.frequency)


def _just_below(model: LoopModel, rate: float) -> float:
    """A radius is rounded down, which suits a proof. This makes up for that in a witness."""
    return rate if model.time == "continuous" or rate == 0 else rate - 1e-14 * (abs(rate) + 1 / model.dt)


def verdict_of(margin: Bracket) -> str:
    if margin.proved >= 1:
        return "proved"
    return "violated" if margin.witnessed <= 1 else "undecided"


@dataclass(frozen=True, eq=False, repr=False)
class LoopCertificate:
    """All that is needed to re-check the brackets of a loop, with no search and without the user's function."""

    model: LoopModel
    brackets: dict[str, Bracket]

    def check(self, *, exact: bool = False) -> Report:
        """Re-check both ends of each bracket. The verdict is about the ranges as given, and `exact` changes nothing."""
        conditions: list[Condition] = []
        for quantity, bracket in self.brackets.items():
            name, trivial = quantity.replace("_", " "), TRIVIAL[quantity]
            if bracket.proved != trivial.proved:
                conditions.append(self._proof(f"{name} proved", quantity, bracket))
            if bracket.witnessed != trivial.witnessed:
                holds = bracket.point is not None and is_reached(self.model, quantity, bracket)
                conditions.append(Condition(f"{name} witnessed", holds, detail=self._at(bracket)))
        sound = {condition.name for condition in conditions if condition.holds}
        margin = self.brackets["margin"]
        is_stable = "margin proved" in sound and margin.proved >= 1
        is_unstable = "margin witnessed" in sound and margin.witnessed <= 1
        if "peak gain proved" in sound and not is_stable:
            conditions.append(Condition("a peak gain needs a stable loop", False))
        stable = Condition("stable in the ranges", True if is_stable else False if is_unstable else None)
        facts = {quantity: sorted(bracket[:2]) for quantity, bracket in self.brackets.items()}
        return Report((stable, *conditions), is_unstable, facts, self)

    def _proof(self, name: str, quantity: str, bracket: Bracket) -> Condition:
        try:
            claim = CLAIMS[quantity](bracket.proved)
            holds = bracket.evidence is not None and claim_holds(self.model, claim, bracket.evidence)
        except (SolverError, OverflowError) as error:
            return Condition(name, None, detail=str(error))
        return Condition(name, holds, detail=repr(bracket.proved))

    def _at(self, bracket: Bracket) -> str:
        values = zip(self.model.names, bracket.point or (), strict=False)
        return f"{bracket.witnessed!r}, at " + ", ".join(f"{name} = {value!r}" for name, value in values)

    def __repr__(self) -> str:
        return f"LoopCertificate(parameters={list(self.model.names)}, states={self.model.states})"
