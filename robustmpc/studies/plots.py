"""The shared look of all plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np

from lmi.arrays import Array

Figure = Any


def plain(text: str) -> str:
    """Return users' text in a form that Matplotlib shows as it is, and never as mathematics."""
    return text.replace("$", r"\$")


def grid(count: int, title: str, columns: int = 2, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a figure with this many panels."""
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = ceil(count / columns)
    figure = Figure(figsize=(max(7.0, 4.8 * columns), 0.8 + max(2.7 * rows, 3.6)), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for axis in axes[count:]:
        axis.remove()
    for axis in axes[:count]:
        axis.grid(alpha=0.3)
        axis.tick_params(labelbottom=True)
    figure.suptitle(plain(title))
    return figure, axes[:count]


def legend(figure: Figure, axis: Any) -> None:
    """Put one panel's legend under the whole figure."""
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False)


def compare(
    title: str,
    series: Mapping[str, Array],
    panels: Mapping[str, int],
    ylabel: str,
    xlabel: str = "step",
    first: int = 0,
    clip: float = 200.0,
) -> Figure:
    """Plot chosen columns of each controller's series, one panel per column.

    The axis follows the first series where another is more than `clip` times as large.
    """
    figure, axes = grid(len(panels), title, sharex=True)
    for axis, (name, column) in zip(axes, panels.items(), strict=True):
        for k, (controller, values) in enumerate(series.items()):
            axis.plot(
                first + np.arange(len(values)),
                values[:, column],
                marker=".",
                markersize=4,
                label=controller,
                zorder=9 - k,
            )
        first_run, *others = (np.abs(values[:, column]).max(initial=0) for values in series.values())
        if 0 < first_run * clip < max(others, default=0):  # a diverging run would flatten the first one
            axis.set_ylim(
                -2 * first_run * any(values[:, column].min() < 0 for values in series.values()), 2 * first_run
            )
        axis.set(title=plain(name), xlabel=xlabel, ylabel=ylabel)
        axis.xaxis.get_major_locator().set_params(integer=True)
    legend(figure, axes[0])
    return figure


def busiest(series: Mapping[str, Array], names: Sequence[str], count: int = 4) -> dict[str, int]:
    """Return the titles and columns of the stations that deviate most."""
    size = sum(np.square(values).sum(axis=0) for values in series.values())
    return {
        f"Station {k + 1}" + (f": {names[k]}" if names[k] != str(k + 1) else ""): int(k)
        for k in sorted(np.argsort(-size)[:count])
    }


def timetable(delays: Mapping[str, Array], travel: Array, headway: float, names: Sequence[str]) -> Figure:
    """Plot each train's path against the timetable. Row k of the delays holds train k - j at station j."""
    figure, axes = grid(len(delays), "Timetable (dotted) and actual departures", columns=1, sharex=True)
    figure.set_size_inches(10, 1 + len(delays) * max(2.8, 0.17 * len(names)))
    offsets = np.cumsum(travel) - travel[0]
    for axis, (controller, values) in zip(axes, delays.items(), strict=True):
        for train in range(1 - len(names), len(values)):
            stations = np.arange(max(0, -train), min(len(names), len(values) - train))
            planned = train * headway + offsets[stations]
            axis.plot(planned / 60, stations, ":", color="0.4", linewidth=0.8)
            axis.plot((planned + values[train + stations, stations]) / 60, stations, color="C0", linewidth=1)
        axis.set(title=controller, xlabel="minutes")
        axis.set_yticks(range(len(names)), [plain(name) for name in names], fontsize=7)
    return figure
