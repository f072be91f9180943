"""The proof of a tube MPC for an uncertain plant, and its check.

The state and the disturbance are split among some gains. Each part has its own moves, and its own sections, which end
in one that maps into itself. If the parts together keep the limits, so does the plant. A step later the same plan,
shifted, does so again, because a smaller section never has larger bounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array
from lmi.exact import Exact, is_positive
from robustmpc.proofs.equilibria import is_held
from robustmpc.proofs.exact import semidefinite_lift
from robustmpc.proofs.report import Condition, Report
from robustmpc.proofs.sections import Bounds, Model, Part, Signals

#: With no plan given, the sections grow for up to 2 to this power steps.
_MOST_DOUBLINGS = 14
_SETTLED = 1e-12
#: A power of 2, so that the shares are exact.
_PLAYS = 1024


class Course(NamedTuple):
    """One part's share of a plan. The first part takes what the others leave of the state and of the disturbance."""

    start: Array
    share: float
    moves: Array
    last: Array


class Rolled(NamedTuple):
    """Bounds on a plan: `used` has a row of the limits for each section, and `states` one of e and -e."""

    used: Array
    states: Array
    closes: bool


class Checker:
    """Rolls plans forward through the least sections that the multipliers allow."""

    def __init__(self, model: Model, parts: Sequence[Part]) -> None:
        self.model, self.parts = model, parts
        self.bounds = [Bounds(Signals(model, part.K, part.V), part.V, part.multipliers) for part in parts]
        self.room = self.bounds[0].signals.room

    def completed(self, x: Array, plan: Sequence[Course]) -> list[Course]:
        """Return the plan with the first part's start and share filled in."""
        start, share = x - self.model.centre[: len(x)], 1.0
        for course in plan[1:]:
            start, share = start - course.start, share - course.share
        return [plan[0]._replace(start=start, share=share), *plan[1:]]

    def sections(self, index: int, x: Array, plan: Sequence[Course]) -> Iterator[tuple[Array, Array]]:
        """Yield one part's offsets and its bounds at each stage, for ever. After its moves, the gain acts alone."""
        bounds, course = self.bounds[index], plan[index]
        terms = np.abs(x) + np.abs(self.model.centre[: len(x)]) + sum(np.abs(own.start) for own in plan)
        offsets = bounds.V @ course.start + bounds.signals.rounding * (np.abs(bounds.V) @ terms)
        moves, nothing = iter(course.moves), 0 * course.moves[0]
        while True:
            values = bounds.over(offsets, next(moves, nothing), course.share)
            yield offsets, values
            offsets = bounds.following(values)

    def roll(self, x: Array, plan: Sequence[Course]) -> Rolled:
        plan, used, states, closes = self.completed(x, plan), [], [], True
        for index, (bounds, course) in enumerate(zip(self.bounds, plan, strict=True)):
            stages = self.sections(index, x, plan)
            values = [next(stages)[1] for _ in course.moves]
            end = bounds.over(course.last, 0 * course.moves[0], course.share)
            reached = np.maximum(bounds.following(values[-1]), bounds.following(end))
            closes &= bool(course.share >= 0 and (reached <= course.last).all())
            table = np.array([*values, end])
            used.append(table[:, bounds.signals.limits])
            states.append(table[:, bounds.signals.states])
        total = np.sum(used, axis=0) + 4 * EPS * len(used) * np.abs(used).sum(axis=0)
        total[0, self.model.on_next_alone[self.model.limit_of]] = -np.inf
        return Rolled(total, np.sum(states, axis=0), closes)

    def holds(self, x: Array, plan: Sequence[Course]) -> bool:
        rolled = self.roll(x, plan)
        return rolled.closes and bool((rolled.used <= self.room).all())


@dataclass(frozen=True, eq=False, repr=False)
class UncertainTubeCertificate:
    """All that is needed to re-check such a controller with no solver, and perhaps a plan from one state."""

    model: Model
    parts: tuple[Part, ...]
    state: Array | None = None
    plan: tuple[Course, ...] | None = None

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.model, self.parts)

    @np.errstate(all="ignore")
    def check(self, *, exact: bool = False) -> Report:
        """Re-check every condition.

        Parameters
        ----------
        exact : bool
            Has no effect: this check has no tolerance, and charges all of its rounding.

        Returns
        -------
        Report
        """
        conditions = self.design_conditions()
        if conditions[0].holds:
            if self.state is not None and self.plan is not None:
                conditions.append(_feasibility(self.checker, self.state, self.plan))
            elif conditions[1].holds:
                conditions.append(_some_plan(self.checker))
        return Report(tuple(conditions), certificate=self)

    @np.errstate(all="ignore")
    def design_conditions(self) -> list[Condition]:
        """Return the conditions on the gains and their sections. Alone, they do not show that any state has a plan."""
        checker = self.checker
        bounded = Condition("sections bounded", all(bounds.bounded for bounds in checker.bounds))
        if not bounded.holds:
            return [bounded]
        return [bounded, _stable(checker), _room(checker), _convergence(self.model, self.parts)]

    def __repr__(self) -> str:
        (n, m), horizon = self.model.shape, self.model.horizon
        return f"UncertainTubeCertificate(n_x={n}, n_u={m}, horizon={horizon}, gains={len(self.parts)})"


def _stable(checker: Checker) -> Condition:
    rates = [
        (bounds.held(part.shrinking, 0.0) / part.shrinking).max() if (part.shrinking > 0).all() else np.inf
        for bounds, part in zip(checker.bounds, checker.parts, strict=True)
    ]
    margin = 1 - float(np.nan_to_num(rates, nan=np.inf).max())
    return Condition("gains robustly stable", margin > 4 * EPS, margin, detail="each shrinks a section of its own")


def _room(checker: Checker) -> Condition:
    if (checker.room > 0).all():
        return Condition("limits leave room", True)
    name = checker.model.names[checker.model.limit_of[np.argmin(checker.room)]]
    return Condition("limits leave room", False, detail=f"the centre, with the disturbance, reaches {name}")


def _convergence(model: Model, parts: Sequence[Part]) -> Condition:
    """With w at its middle, the shifted plan costs less. With one gain, that is so of the moves' cost alone."""
    name, (n, m) = "convergence", model.shape
    rows = [np.hstack([A - np.eye(n), B, Bw]) for A, B, Bw in model.vertices]
    rows += [] if (c := model.channels) is None else [np.hstack([c.Cx, c.Cu, c.Cw])]
    on_x, on_u, on_w = np.hsplit(np.vstack(rows), [n, n + m])
    if not is_held(
        np.hstack([on_x, on_w]), np.append(model.centre[:n], model.disturbance.centre), on_u, model.centre[n:]
    ):
        detail = "no one input holds the centre for every plant, so only the limits and a bounded state are proved"
        return Condition(name, None, detail=detail, required=False)
    holds = all(_is_definite(part.move_weight) for part in parts)
    if len(parts) > 1 or parts[0].P is not None:
        holds &= all(part.price >= 1 for part in parts) and sum(1 / Fraction(part.price) for part in parts) <= 1
        holds &= not model.open_channels[1].size and all(_cost_falls(model, part) for part in parts)
    return Condition(name, holds, detail="with w at the middle of its bound")


def _is_definite(matrix: Array) -> bool:
    return np.array_equal(matrix, matrix.T) and is_positive(Exact.of(matrix), strict=True)


def _cost_falls(model: Model, part: Part) -> bool:
    """e'Pe + c'Γc exceeds e⁺'Pe⁺ plus `price` times the stage cost, at every vertex."""
    (n, m), lift = model.shape, semidefinite_lift(model.weight)
    if lift is None or part.P is None or not _is_definite(part.P):
        return False
    law = Exact.of(np.block([[np.eye(n, n + m)], [part.K, np.eye(m)]]))
    left: Any = Exact.of(np.pad(part.P, (0, m)) + np.pad(part.move_weight, (n, 0)))
    left = left - law.T @ (Exact.of(model.weight) + lift) @ law * part.price
    following = [motion[:, : n + m] @ law for motion in model.motions(Exact.of)]
    return all(is_positive(left - step.T @ part.P @ step, strict=True) for step in following)


def _feasibility(checker: Checker, x: Array, plan: Sequence[Course]) -> Condition:
    name, rolled = "feasible at x0", checker.roll(x, plan)
    if not rolled.closes:
        return Condition(name, False, witness=x, detail="the plan does not end in a section that maps into itself")
    left = np.nan_to_num(checker.room - rolled.used, nan=-np.inf).min(axis=0)
    margin = float((left / np.abs(checker.room)).min(initial=1))
    if (left >= 0).all():
        return Condition(name, True, margin, detail="the limits hold at every later step, for every plant and w")
    broken = checker.model.names[checker.model.limit_of[left.argmin()]]
    return Condition(name, False, margin, x, f"the plan may break {broken}")


def _some_plan(checker: Checker) -> Condition:
    """Where no plan is given, look for sections that map into themselves and keep the limits.

    Each grows from the centre, so it is not empty. The states in their sum have a plan with no moves.
    """
    name = "the limits bear the disturbance"
    grown = [np.zeros(len(part.V)) for part in checker.parts]
    for doubling in range(_MOST_DOUBLINGS):
        before = grown
        for _ in range(2**doubling):
            grown = [bounds.held(offsets, 1.0) for bounds, offsets in zip(checker.bounds, grown, strict=True)]
        if doubling and all(
            np.allclose(new, old, rtol=_SETTLED, atol=0) for new, old in zip(grown, before, strict=True)
        ):
            break
        whole = _used_at_rest(checker, grown, np.ones(len(grown)))
        if whole is None:
            continue
        used = _used_at_rest(checker, grown, _best_shares(whole / checker.room))
        if (
            used is not None
            and (used.sum(axis=0) + 4 * EPS * len(used) * np.abs(used).sum(axis=0) <= checker.room).all()
        ):
            return Condition(name, True, detail="some states have a plan with no moves")
    return Condition(name, None, detail="no state was found to have a plan; save the certificate of a step")


def _used_at_rest(checker: Checker, grown: Sequence[Array], shares: Array) -> Array | None:
    """Return what each part takes of each limit under its share of w, or None unless its section maps into itself."""
    used = []
    for bounds, part, offsets, share in zip(checker.bounds, checker.parts, grown, shares, strict=True):
        section = bounds.closed(part.shrinking, share * offsets, share)
        values = bounds.over(section, np.zeros(len(part.K)), share)
        if not (bounds.following(values) <= section).all():
            return None
        used.append(values[bounds.signals.limits])
    return np.array(used)


def _best_shares(used: Array) -> Array:
    """Split the disturbance so that the most used limit is used least, by fictitious play. The shares add up to 1."""
    if len(used) == 1 or not used.size:
        return np.eye(len(used))[0]
    alone = used.max(axis=1).argmin()
    if used[alone].max() < 1:
        return np.eye(len(used))[alone]
    counts, losses = np.zeros(len(used)), used.mean(axis=1)
    for _ in range(_PLAYS):
        counts[losses.argmin()] += 1
        losses = losses + used[:, (counts @ used).argmax()]
    return counts / _PLAYS


def refutes(rows: Any, sides: Array, prices: Array, equalities: int, reach: float) -> bool:
    """Return whether the prices show that no z with entries up to `reach` has rows·z ≤ sides.

    The first rows are equalities. What the priced rows leave of z is charged at that reach.
    """
    prices = np.append(prices[:equalities], np.maximum(prices[equalities:], 0))
    rounding = 4 * EPS * len(prices)
    left = np.abs(rows.T @ prices).sum() + rounding * (abs(rows).T @ np.abs(prices)).sum()
    return bool(prices @ sides + rounding * np.abs(prices) @ np.abs(sides) + reach * left < 0)
