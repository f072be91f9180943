"""Narrow a bracket from both sides: prove ever closer levels, and let a failed proof point to a worse witness."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import in_force
from robustmpc.proofs.loops import points
from robustmpc.proofs.loops.certificate import CLAIMS, TRIVIAL, is_reached
from robustmpc.proofs.loops.model import LoopModel, multiple_at
from robustmpc.stability.loops import lyapunov, splitting, witnesses
from robustmpc.stability.loops.user_loop import UserLoop

#: A proof is tried at each of these relative distances from the witness in turn, so that a time limit finds one made.
_GAPS = {"margin": (0.1, 4e-4), "decay_rate": (0.2, 4e-3), "peak_gain": (0.2, 4e-3)}
_SAMPLED_GAPS = (1.0, 0.3, 0.06, 0.008)
_MOST_ATTEMPTS = 60
#: The positions that a search for a witness tries: where a proof will point to those that it misses, and otherwise.
_SOME, _MANY = 24, 600


class Search(ABC):
    """`bracket` is always sound, so the work may be stopped at any moment. `model` is None if nothing can be proved."""

    quantity: str

    def __init__(self, loop: UserLoop, model: LoopModel | None) -> None:
        self.loop, self.model, self.bracket = loop, model, TRIVIAL[self.quantity]
        #: The levels at which no proof was found.
        self.failed: list[float] = []
        self._trials = _SOME if model is not None and not loop.varying else _MANY

    @abstractmethod
    def find_witness(self) -> None: ...

    @abstractmethod
    def probe(self, point: Array, level: float) -> bool:
        """Look for a worse witness near a point. Return whether the level is then out of reach."""

    @property
    def ceiling(self) -> float:
        """No level beyond this can be proved."""
        return self.bracket.witnessed

    def level(self, ceiling: float, gap: float) -> float:
        """Return the level that is this much easier than the ceiling."""
        return ceiling / (1 + gap) if ceiling > 0 else ceiling * (1 + gap)

    def is_harder(self, level: float, other: float) -> bool:
        return level > other

    def first_levels(self) -> list[float]:
        return []

    def offer(self, point: Array, witnessed: float, frequency: float = 0.0) -> bool:
        """Keep a witness if it is worse than the last, and the exact check confirms it."""
        if not self.is_harder(self.bracket.witnessed, witnessed):
            return False
        new = self.bracket._replace(witnessed=witnessed, point=tuple(point.tolist()), frequency=frequency)
        if (model := self.model or self.loop.frozen(point)) is None or not is_reached(model, self.quantity, new):
            return False
        self.bracket = new
        return True

    def _evidence(self, level: float) -> Any:
        assert self.model is not None
        claim = CLAIMS[self.quantity](level)
        if self.model.time == "sampled":
            return lyapunov.sampled_cover(self.model, claim, lambda point: self.probe(point, level))
        if self.model.varying:
            return lyapunov.common_matrix(self.model, claim)
        return splitting.proved(self.model, claim, lambda point: self.probe(point, level))

    def prove(self, report: Callable[[int, int], None]) -> None:
        gaps = _SAMPLED_GAPS if self.loop.time == "sampled" else _GAPS[self.quantity]
        for attempt in range(_MOST_ATTEMPTS):
            in_force().enforce()
            report(attempt, max(attempt + 1, len(gaps) + len(self.first_levels())))
            if (level := self._next_level(gaps)) is None:
                return
            if (evidence := self._evidence(level)) is not None:
                self.bracket = self.bracket._replace(proved=level, evidence=evidence)
            else:
                self.failed.append(level)

    def _next_level(self, gaps: tuple[float, ...]) -> float | None:
        """Go up the levels. Below one that failed with no witness, bisect, or retreat if nothing is proved yet."""
        proved, ceiling = self.bracket.proved, self.ceiling
        obstacles = [level for level in self.failed if self.is_harder(ceiling, level)]
        if not obstacles:
            levels = [*self.first_levels(), *(self.level(ceiling, gap) for gap in gaps)]
            open_levels = [own for own in levels if self.is_harder(own, proved) and self.is_harder(ceiling, own)]
            is_close = not self.is_harder(self.level(ceiling, 1.2 * gaps[-1]), proved)
            return next((own for own in open_levels if not is_close or own in self.first_levels()), None)
        easiest = obstacles[0]
        for level in obstacles:
            easiest = level if self.is_harder(easiest, level) else easiest
        if proved == TRIVIAL[self.quantity].proved or proved * easiest <= 0:
            return self.level(easiest, 3.0) if len(obstacles) < 6 else None
        if not self.is_harder(self.level(easiest, 2 * gaps[-1]), proved):
            return None
        return float(np.copysign(np.sqrt(proved * easiest), easiest))


class Margin(Search):
    quantity = "margin"

    def __init__(self, loop: UserLoop, model: LoopModel | None) -> None:
        super().__init__(loop, model)
        self.edge = witnesses.Edge(loop)
        #: Where the last proof was in trouble.
        self.last_probed: Array | None = None

    @property
    def ceiling(self) -> float:
        return min(self.bracket.witnessed, self.edge.nearest, witnesses.LARGEST_MULTIPLE)

    def first_levels(self) -> list[float]:
        """The verdict comes first. A sampled loop starts lower, since its proof at 1 may take long."""
        if self.loop.time == "sampled" and self.ceiling < 2 and self.bracket.proved == 0:
            return []
        return [1.0]

    def find_witness(self) -> None:
        if self.offer(self.loop.middle, multiple_at(self.loop.ranges, self.loop.middle.tolist())):
            return
        try:
            self.edge.search(self._trials)
        finally:
            self._confirm()

    def _confirm(self) -> None:
        """Floats may place the edge a little early, so a witness is sought from there outwards."""
        for position in (self.edge.unstable, self.edge.undefined):
            if position is not None:
                self._offer_beyond(position)
        self.edge.unstable = None if self.bracket.point is None else self.loop.position(np.array(self.bracket.point))

    def _offer_beyond(self, position: Array) -> None:
        size = float(np.abs(position).max())
        for share in (1e-7, 1e-5, 1e-4, 1e-3, 4e-3, 0.02, 0.1):
            further = position * (1 + share)
            point = self.loop.point(further.clip(-1, 1) if size <= 1 else further)
            multiple = multiple_at(self.loop.ranges, point.tolist())
            if multiple >= self.bracket.witnessed or (self.loop.growth(point) >= 0 and self.offer(point, multiple)):
                return

    def probe(self, point: Array, level: float) -> bool:
        self.last_probed = point
        if not self.loop.growth(point) < 0:
            self.edge.follow(self.loop.position(point))
            self._confirm()
        return self.ceiling <= level


class _Worst(Search):
    """A quantity whose worst value within the ranges is sought."""

    @abstractmethod
    def badness(self, position: Array) -> float: ...

    @abstractmethod
    def take(self, position: Array) -> None: ...

    def find_witness(self) -> None:
        for position in witnesses.worst_positions(self.badness, len(self.loop.names), self._trials):
            self.take(position)

    def probe(self, point: Array, level: float) -> bool:
        position = self.loop.position(point).clip(-1, 1)
        if self.badness(position) > self._badness_of(self.bracket.witnessed):
            self.take(witnesses.climbed(self.badness, position))
        return not self.is_harder(self.ceiling, level)

    def _badness_of(self, level: float) -> float:
        return level


class DecayRate(_Worst):
    quantity = "decay_rate"

    def badness(self, position: Array) -> float:
        return self.loop.growth(self.loop.point(position))

    def _badness_of(self, level: float) -> float:
        return -level

    def take(self, position: Array) -> None:
        """Floats find a repeated pole only roughly, so the exact check may need more room."""
        rate = -self.badness(position)
        for share in (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1) if np.isfinite(rate) else ():
            if self.offer(self.loop.point(position), rate + share * abs(rate)):
                return


class PeakGain(_Worst):
    quantity = "peak_gain"

    def level(self, ceiling: float, gap: float) -> float:
        return ceiling * (1 + gap)

    def is_harder(self, level: float, other: float) -> bool:
        return level < other

    @property
    def ceiling(self) -> float:
        return max(self.bracket.witnessed, 1e-100)

    def badness(self, position: Array) -> float:
        return self.loop.gain(self.loop.point(position))[0]

    def take(self, position: Array) -> None:
        point = self.loop.point(position)
        if (model := self.model or self.loop.frozen(point)) is not None:
            frequency = self.loop.gain(point)[1]
            self.offer(point, points.gain_at(model, point.tolist(), frequency), frequency)
