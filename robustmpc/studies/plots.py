"""The shared look of all plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from functools import cache
from math import ceil
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.files.fonts import with_fonts
from robustmpc.files.output import png
from robustmpc.systems.labels import Math, printable

Figure = Any
#: The time from one departure to the next in timetable plots, where a case gives no run times. It changes no result.
DEFAULT_TRAVEL = 120.0
#: A legend's entry takes as much room as its text and so many more letters.
_LETTERS_PER_INCH, _HANDLE = 13, 7


def plain(text: str) -> str:
    """Return users' text in a form that Matplotlib shows as it is, unless it is `Math`."""
    if not isinstance(text, Math):
        shown = printable(str(text)).replace("$", r"\$")
        return f" {shown}" if shown.startswith("_") else shown  # a legend would leave it out
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except ValueError:
        raise InputError(f"the label {text!r} is not mathematics that Matplotlib can draw") from None
    return text


@cache
def _figure_type() -> Any:
    from matplotlib.figure import Figure

    class ShownFigure(Figure):
        """A figure that a notebook shows, and that opens a window on request, though pyplot does not know it."""

        def _repr_png_(self) -> bytes:
            return png(self)

        def show(self, warn: bool = True) -> None:
            from matplotlib import pyplot

            manager = pyplot.figure(figsize=self.get_size_inches()).canvas.manager
            assert manager is not None
            manager.canvas.figure = self
            self.set_canvas(manager.canvas)
            pyplot.show()

    return ShownFigure


def grid(
    count: int, title: str, columns: int = 2, height: float = 2.7, ax: Any = None, **options: Any
) -> tuple[Figure, list[Any]]:
    """Return a figure with this many panels: a new one, or that of the user's own axes."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count or not all(hasattr(axis, "get_legend_handles_labels") for axis in axes):
            raise InputError(f"ax must be {count} Axes, one for each panel, found {len(axes)}; or ask for fewer panels")
        return axes[0].figure, axes
    columns = min(columns, count)
    rows = ceil(count / columns)
    figure = _figure_type()(
        figsize=(min(max(7.0, 4.8 * columns), 13.0), 0.8 + max(height * rows, 3.6)), layout="constrained"
    )
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for axis in axes[count:]:
        axis.remove()
    for axis in axes[:count]:
        axis.grid(alpha=0.3)
        axis.tick_params(labelbottom=True)
    if title:
        figure.suptitle(plain(title))
    return figure, axes[:count]


def legend(figure: Figure, *axes: Any) -> Figure:
    """Put the legend of some panels under the whole figure, and return the figure."""
    entries = {label: handle for axis in axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    if entries and not isinstance(figure, _figure_type()):  # the user's own figure keeps its layout
        axes[0].legend(entries.values(), entries)
    elif entries:
        fitting = int(_LETTERS_PER_INCH * figure.get_figwidth() / (max(map(len, entries)) + _HANDLE))
        columns = max(min(len(entries), fitting, 5), 1)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    return with_fonts(figure)


def draw_limits(axis: Any, limits: Any, *, upright: bool = False) -> None:
    """Draw the finite limits. One that is far from the data must not flatten them, so it stays out of view."""
    low, high = axis.get_xlim() if upright else axis.get_ylim()
    for limit in np.unique(np.asarray(limits, float)):
        if low - 4 * (high - low) <= limit <= high + 4 * (high - low):
            (axis.axvline if upright else axis.axhline)(limit, color="C3", linestyle="--", linewidth=1, label="limit")


def follow_first(axis: Any, series: Sequence[Array], clip: float = 200.0) -> None:
    """Fit the axis to the first series where another, which diverges, is more than `clip` times as large."""
    first, *others = (np.abs(values).max(initial=0) for values in series)
    if 0 < first * clip < max(others, default=0):
        axis.set_ylim(-2 * first * any(values.min() < 0 for values in series), 2 * first)


def compare(
    title: str,
    series: Mapping[str, Array],
    panels: Mapping[str, int],
    ylabel: str,
    xlabel: str = "step",
    first: int = 0,
    clip: float = 200.0,
    limits: Array | None = None,
) -> Figure:
    """Plot chosen columns of each controller's series, one panel per column. `limits` has a column for each too."""
    many = len(panels) > 6
    figure, axes = grid(len(panels), title, 4 if many else 2, 1.9 if many else 2.7, sharex=True)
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
        follow_first(axis, [values[:, column] for values in series.values()], clip)
        draw_limits(axis, [] if limits is None else limits[:, column])
        axis.set(title=plain(name), xlabel=xlabel, ylabel=ylabel)
        axis.xaxis.get_major_locator().set_params(integer=True)
    return legend(figure, *axes)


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
