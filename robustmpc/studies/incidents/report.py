"""The answer to an incident, in a dispatcher's words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.studies import plots
from robustmpc.systems.labels import printable


@dataclass(frozen=True)
class Order:
    """What one train should do, up to its departure from its next station.

    Attributes
    ----------
    train : int
    station : str
    action : {"hold", "hurry", "limit boarding"}
    seconds : float
        By how much it is held or hurried; 0 where boarding is limited.
    passengers : float
        How many are kept back; otherwise 0.
    """

    train: int
    station: str
    action: str
    seconds: float = 0.0
    passengers: float = 0.0

    def __str__(self) -> str:
        if self.action == "hold":
            return f"hold train {self.train} at {named(self.station)} for {self.seconds:.0f} s"
        if self.action == "hurry":
            return f"hurry train {self.train} by {self.seconds:.0f} s, up to leaving {named(self.station)}"
        return f"keep {self.passengers:.0f} passengers back from train {self.train} at {named(self.station)}"


def named(station: str) -> str:
    """A station of a line with no names has a number."""
    return f"station {station}" if station.isdigit() else station


class Path(NamedTuple):
    """One train's departures: the stations from 0, and the times by the timetable and in fact, in seconds."""

    stations: Array
    planned: Array
    actual: Array
    late: bool


@dataclass(frozen=True, eq=False)
class Incident:
    """What to do about late trains. Printing it gives the answer in words.

    Attributes
    ----------
    verdict : {"proved", "violated", "undecided"}
        Whether the recovery is proved. "violated" means that the controller has no plan.
    late : tuple of str
        The incident, train by train.
    orders : tuple of Order
        The orders for now, the largest first. Those of less than half a second, or half a passenger, are left out.
    recovery_steps : int or None
        After so many stations, at worst, every train is within `band` of its timetable, if the plan is followed.
    typical_recovery_steps : int or None
        The median of that number in simulated runs, in which the controller plans afresh at each station.
    band : float or None
        In seconds: one more than the everyday disturbance alone can cause, rounded up.
    least_headway : float or None
        The least in those runs, where the line has a headway.
    min_headway : float or None
        The least that the proof allows.
    largest_delay : float or None
        The longest delay that still has a plan. Several delays keep their proportions.
    horizon : int or None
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
    _premise: str = field(default="", repr=False)
    _draw: Callable[[Any], plots.Figure] = field(default=lambda _: None, repr=False)

    def plot(self, *, ax: Any = None) -> plots.Figure:
        """Return a time-distance diagram, with control and without. `ax` may have an Axes for each."""
        return self._draw(ax)

    def __str__(self) -> str:
        lines = [*(f"{text[0].upper()}{text[1:]}." for text in self.late), ""]
        if self.verdict == "proved":
            lines += ["Now:", *(f"  {text}" for text in _grouped(self.orders)), ""] if self.orders else []
            lines += [f"Recovery is proved, {self._premise}.", self._recovery()]
        else:
            lines.append("There is no plan." if self.verdict == "violated" else "It is undecided if there is a plan.")
            lines += ["Any one of these would give one:"] if self.remedies else []
            lines += [f"  {remedy}" for remedy in self.remedies]
        if self.least_headway is not None:
            lines.append(
                f"The least headway is {self.least_headway:.0f} s in simulation, "
                f"and proved to be {self.min_headway:g} s or more."
            )
        if self.largest_delay is not None:
            lines.append(f"A delay of up to {np.floor(self.largest_delay + 0.01):.0f} s could be absorbed.")
        return printable("\n".join(lines))

    def _recovery(self) -> str:
        typical = "" if self.typical_recovery_steps is None else f", and typically after {self.typical_recovery_steps}"
        back = f"All trains are within {self.band:g} s of the timetable"
        return f"{back} after {self.recovery_steps} stations at worst{typical}."


def _grouped(orders: Sequence[Order]) -> list[str]:
    """Most trains get about the same small order, which offsets the everyday loss of time. One line tells them all."""
    middle = orders[len(orders) // 2]
    usual = [order for order in orders if order.action == middle.action and abs(order.seconds - middle.seconds) < 0.6]
    if len(usual) < 4 or not middle.seconds:
        return [str(order) for order in orders]
    trains = ", ".join(map(str, sorted(order.train for order in usual)))
    others = [str(order) for order in orders if order not in usual]
    return [*others, f"{middle.action} each of the trains {trains} by about {middle.seconds:.1f} s"]


def time_distance(runs: Mapping[str, Sequence[Path]], names: Sequence[str], ax: Any) -> plots.Figure:
    """Plot each run's trains beside their timetable."""
    figure, axes = plots.grid(len(runs), "", columns=1, sharex=True, ax=ax)
    if ax is None:
        figure.set_size_inches(11, 1 + len(runs) * max(2.8, 0.15 * len(names)))
    for axis, (title, paths) in zip(axes, runs.items(), strict=True):
        for path in paths:
            for lap in np.split(np.arange(len(path.stations)), np.flatnonzero(np.diff(path.stations) < 0) + 1):
                style = (
                    {"color": "C3", "label": "late train", "zorder": 3}
                    if path.late
                    else {"color": "C0", "label": "other trains"}
                )
                axis.plot(
                    path.planned[lap] / 60, path.stations[lap], ":", color="0.5", linewidth=0.8, label="timetable"
                )
                axis.plot(path.actual[lap] / 60, path.stations[lap], linewidth=1.1, **style)
        axis.set(title=title, xlabel="minutes")
        axis.set_yticks(range(len(names)), [plots.plain(name) for name in names], fontsize=7)
    axes[0].set_xlim(0, max(path.planned.max() for paths in runs.values() for path in paths) / 60)
    return plots.legend(figure, *axes)
