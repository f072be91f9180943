"""The stable region of a loop over one or two of its parameters. The shading is sampled, and the proved box is not."""

from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.proofs.loops.certificate import Bracket
from robustmpc.stability.loops.user_loop import UserLoop
from robustmpc.studies import plots

_POINTS = 71


def margin_figure(loop: UserLoop, margin: Bracket, axes: list[int], ax: Any = None) -> plots.Figure:
    reach = 1.4 * max(1.0, margin.witnessed if margin.point is not None else min(margin.proved, 4.0))
    base = loop.middle if margin.point is None else np.array(margin.point)
    points = _POINTS if len(axes) == 2 else 6 * _POINTS
    lines = [np.linspace(low, high, points) for low, high in (_ends(loop, axis, reach) for axis in axes)]
    growths = np.zeros([len(line) for line in lines])
    for index in np.ndindex(growths.shape):
        point = base.copy()
        point[axes] = [line[k] for line, k in zip(lines, index, strict=True)]
        growths[index] = loop.growth(point)
    others = [f"{name} = {base[k]:.4g}" for k, name in enumerate(loop.names) if k not in axes]
    figure, (axis,) = plots.grid(1, "", height=4.4, ax=ax)
    if 0 < len(others) <= 4:
        axis.set_title(plots.plain(f"at {', '.join(others)}"), fontsize=10)
    (_over_two if len(axes) == 2 else _over_one)(axis, loop, margin, axes, lines, growths)
    axis.set_xlabel(plots.plain(loop.names[axes[0]]))
    return plots.legend(figure, axis)


def _ends(loop: UserLoop, axis: int, multiple: float) -> Array:
    return loop.ranges[axis].mean() + multiple * np.ptp(loop.ranges[axis]) / 2 * np.array([-1, 1])


def _over_two(axis: Any, loop: UserLoop, margin: Bracket, axes: list[int], lines: list[Array], growths: Array) -> None:
    # Far from the edge the rate may be huge, which would pull the contour away from it.
    typical = np.nanmedian(np.abs(growths)) or 1.0
    axis.contourf(*lines, np.tanh(growths.T / typical), [-2, 0], colors=["C2"], alpha=0.25)
    axis.fill([], [], color="C2", alpha=0.25, label="stable, as sampled")
    for multiple, label, style in ((1.0, "the ranges", "k-"), (margin.proved, "proved", "C0--")):
        if multiple:
            x, y = (_ends(loop, own, multiple) for own in axes)
            axis.plot(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], style, linewidth=1.3, label=label)
    if margin.point is not None:
        axis.plot(*(margin.point[own] for own in axes), "C3X", markersize=9, label="worst plant")
    axis.set(xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]], ylabel=plots.plain(loop.names[axes[1]]))


def _over_one(axis: Any, loop: UserLoop, margin: Bracket, axes: list[int], lines: list[Array], growths: Array) -> None:
    axis.plot(lines[0], -growths, "C2", label="stable above 0")
    axis.axhline(0, color="k", linewidth=0.8)
    axis.axvspan(*_ends(loop, axes[0], 1.0), color="0.5", alpha=0.25, label="the range")
    if margin.proved:
        axis.axvspan(*_ends(loop, axes[0], margin.proved), color="C0", alpha=0.15, label="proved")
    if margin.point is not None:
        axis.plot(margin.point[axes[0]], 0, "C3X", markersize=9, label="worst plant")
    top = np.nanmax(np.abs(growths[growths < 0]), initial=0) or 1.0
    axis.set(xlim=lines[0][[0, -1]], ylim=(-top, 1.2 * top), ylabel="decay rate")
