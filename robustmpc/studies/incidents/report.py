"""The answer to an incident, in a dispatcher's words."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from robustmpc.studies import plots
from robustmpc.systems.labels import printable


@dataclass(frozen=True)
class Order:
    """What one train should do, up to its departure from a station. It must not leave before `time`.

    Attributes
    ----------
    train : int
    station : str
    action : {"hold", "hurry", "limit boarding"}
    seconds : float
        By how much it is hurried, with any layover that it skips; or the most that a hold adds to its run and stop.
    passengers : float
        How many are kept back; otherwise 0.
    time : float
        When it leaves, in seconds after now.
    delay : float
        How much later that is than its usual time.
    """

    train: int
    station: str
    action: str
    seconds: float = 0.0
    passengers: float = 0.0
    time: float = 0.0
    delay: float = 0.0

    def __str__(self) -> str:
        train, station, time = f"train {self.train}", named(self.station), from_now(self.time)
        if self.action == "hold":
            return f"hold {train} at {station} until {time}, for {self.seconds:.12g} s at most"
        if self.action == "hurry":
            return f"hurry {train} by {self.seconds:.12g} s, up to leaving {station} at {time}"
        return f"keep {self.passengers:.0f} passengers back from {train} at {station}"


def named(station: str) -> str:
    """A station of a line with no names has a number."""
    return f"station {station}" if station.isdigit() else station


def from_now(seconds: float) -> str:
    """Return a time as +minutes:seconds, with all its decimals."""
    minutes, rest = divmod(Decimal(repr(seconds)), 60)
    return f"+{minutes}:{'0' if rest < 10 else ''}{rest.normalize():f}"


@dataclass(frozen=True, eq=False)
class Incident:
    """What to do about late trains. Printing it gives the answer in words.

    Attributes
    ----------
    verdict : {"proved", "violated", "undecided"}
        Whether the recovery is proved. "violated" means that no timetable keeps the limits and ends within the horizon.
    late : tuple of str
        The incident, train by train.
    orders : tuple of Order
        Each train's next order, the largest first.
    timetable : tuple of Order
        The revised timetable: an order for every departure up to the recovery, by time.
    recovery_minutes : float or None
        From then on, every train leaves on time. It is rounded up to a tenth.
    recovery_steps, typical_recovery_steps : int or None
        The same, as the most stations that any train needs. The timetable is kept exactly, so the two are equal.
    band : float or None
        How far a train may then be from its time: 0 s.
    least_headway : float or None
        The least in the revised timetable, where the line has a headway.
    min_headway : float or None
        The least that the line allows.
    largest_delay : float or None
        The longest delay for which a plan was found. Several delays keep their proportions.
    horizon : int or None
        The recovery had to end within the time that so many stations take.
    remedies : tuple of str
        Where there is no plan, changes of which each would give one.
    certificate
        The proof, which `save` writes.
    """

    verdict: str
    late: tuple[str, ...]
    orders: tuple[Order, ...] = ()
    recovery_steps: int | None = None
    typical_recovery_steps: int | None = None
    band: float | None = None
    least_headway: float | None = None
    min_headway: float | None = None
    largest_delay: float | None = None
    horizon: int | None = None
    remedies: tuple[str, ...] = ()
    certificate: Any = field(default=None, repr=False)
    recovery_minutes: float | None = None
    timetable: tuple[Order, ...] = field(default=(), repr=False)
    _premise: str = field(default="", repr=False)
    _standing: str = field(default="", repr=False)
    _draw: Callable[[Any], plots.Figure] = field(default=lambda _: None, repr=False)

    def plot(self, *, ax: Any = None) -> plots.Figure:
        """Return a time-distance diagram, with control and without. `ax` may have an Axes for each."""
        return self._draw(ax)

    def __str__(self) -> str:
        lines = [*(f"{text[0].upper()}{text[1:]}." for text in self.late), ""]
        lines += self._plan() if self.verdict == "proved" else self._no_plan()
        if self.largest_delay is not None:
            lines.append(f"A delay of up to {int(self.largest_delay)} s could be absorbed.")
        return printable("\n".join(lines))

    def _plan(self) -> list[str]:
        # An on-time departure whose order is the commonest one is covered by the standing order.
        usual = [order.seconds for order in self.timetable if order.action == "hurry" and not order.delay]
        standing = ("hurry", min(usual, key=lambda seconds: -usual.count(seconds), default=0), 0)
        special = [order for order in self.orders if (order.action, order.seconds, order.delay) != standing]
        moved = sum(1 for order in self.timetable if order.delay and order.action != "limit boarding")
        lines = [
            "Next departures, in minutes and seconds from now:",
            *(f"  {order}" for order in sorted(special, key=lambda order: order.time)),
            f"  {self._standing}",
            "",
            f"The revised timetable moves {moved} departure{'' if moved == 1 else 's'}. If it is followed, each train "
            "leaves exactly at its time.",
            f"That is proved {self._premise}.",
            f"All trains are back on time after {self.recovery_minutes:g} minutes, "
            f"or {self.recovery_steps} station{'' if self.recovery_steps == 1 else 's'}.",
        ]
        if self.least_headway is not None:
            lines.append(f"The least headway is {self.least_headway:.12g} s, and {self.min_headway:.12g} s is allowed.")
        return lines

    def _no_plan(self) -> list[str]:
        lines = ["There is no plan." if self.verdict == "violated" else "It is undecided if there is a plan."]
        if self.remedies:
            lines += ["Any one of these would give one:", *(f"  {remedy}" for remedy in self.remedies)]
        return lines
