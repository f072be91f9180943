"""The traffic-phase diagrams of a segment line: headway, frequency and dwell against the number of trains."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.metro.segments import SegmentLine
from robustmpc.stability.growth import growth_rate
from robustmpc.studies import plots

_ROUNDS = 80


@dataclass(frozen=True, eq=False)
class Phases:
    """A line at one demand, for every possible fleet. Times are in seconds.

    Attributes
    ----------
    demand : float or list
    trains : ndarray
    headway : ndarray
        Exact, from a linear program.
    frequency : ndarray
        Trains per hour.
    phase : tuple of str
        That of the line without passengers, by (20).
    dwell, separation : ndarray
        Means over all nodes, by (23) and (24).
    platform_dwell, headway_variance : ndarray
        The mean dwell at platforms, and (13). Both are from simulation.
    fleet_range : (int, int) or None
        The fleets at which passengers have no effect, by Proposition 6.
    best_fleet : int
        The fewest trains that reach the highest frequency.
    """

    demand: Any
    trains: Array = field(repr=False)
    headway: Array = field(repr=False)
    frequency: Array = field(repr=False)
    phase: tuple[str, ...] = field(repr=False)
    dwell: Array = field(repr=False)
    separation: Array = field(repr=False)
    platform_dwell: Array = field(repr=False)
    headway_variance: Array = field(repr=False)
    fleet_range: tuple[int, int] | None
    best_fleet: int

    def plot(self, *, ax: Any = None) -> plots.Figure:
        """Return a Matplotlib figure of the diagrams, with the phases marked. `ax` may have an Axes for each."""
        return figure([self], ax)


def traffic_phases(line: SegmentLine, demand: Any = 0.0) -> Phases:
    """Compute the diagrams of Farhi (2019), Table II.

    Parameters
    ----------
    line : SegmentLine
    demand : float or array_like, shape (platforms,)
        Passengers per second at each platform.

    Returns
    -------
    Phases
    """
    trains, rows = np.arange(1, line.segments), []
    for count in trains.tolist():
        system = line.recursion(count, demand)
        rate, offsets = growth_rate(system)
        times = system.iterate(offsets, _ROUNDS)[_ROUNDS // 2 :]
        entered = np.roll(times, 1, axis=1)
        dwells = times[1:] - np.where(line.occupancy(count), entered[:-1], entered[1:]) - line.run_time
        rows.append((rate, dwells[:, line.platform].mean(), np.square(np.diff(times, axis=0) - rate).mean()))
    headway, platform_dwell, variance = np.array(rows).T
    density, run = trains / line.segments, line.run_time.mean()
    return Phases(
        demand,
        trains,
        headway,
        3600 / headway,
        tuple(map(line.phase, trains.tolist())),
        density * headway - run,
        run + (1 - density) * headway,
        platform_dwell,
        variance,
        line.fleet_range(demand),
        int(trains[np.argmax(headway <= headway.min() * (1 + 1e-7))]),
    )


def figure(diagrams: Sequence[Phases], ax: Any = None) -> plots.Figure:
    """Plot one curve per demand."""
    panels = {
        "headway": "headway (s)",
        "frequency": "trains per hour",
        "dwell": "mean dwell at all nodes (s)",
        "platform_dwell": "mean dwell at platforms (s)",
    }
    drawn, axes = plots.grid(len(panels), "Traffic phases, by demand in passengers per second", sharex=True, ax=ax)
    for axis, (name, label) in zip(axes, panels.items(), strict=True):
        for k, diagram in enumerate(diagrams):
            axis.plot(diagram.trains, getattr(diagram, name), label=f"λ = {np.mean(diagram.demand):g}", zorder=20 - k)
        axis.set(xlabel="trains", ylabel=label)
        if name != "frequency":  # these grow without bound at the ends
            axis.set_ylim(0, 2.5 * max(np.median(getattr(diagram, name)) for diagram in diagrams))
    _mark_phases(axes, diagrams[0])
    return plots.legend(drawn, axes[0])


def _mark_phases(axes: Sequence[Any], first: Phases) -> None:
    """Shade the phases of the line without passengers, and mark the best fleet at the first demand."""
    for axis in axes:
        for k, phase in enumerate(dict.fromkeys(first.phase)):
            trains = first.trains[np.array(first.phase) == phase]
            axis.axvspan(trains[0] - 0.5, trains[-1] + 0.5, color="0.9" if k % 2 else "none", linewidth=0, zorder=0)
            axis.text(trains.mean(), 1.02, phase, transform=axis.get_xaxis_transform(), ha="center", fontsize=9)
        axis.axvline(
            first.best_fleet,
            color="0.2",
            linestyle=":",
            label=f"best fleet at λ = {np.mean(first.demand):g}: {first.best_fleet}",
        )
