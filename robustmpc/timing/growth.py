"""How the time grows with the size: curves, their fitted exponents, and the log-log plot."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustmpc.studies import plots

#: An exponent is given only if the time grows by this factor, and the line explains this share of its variance.
_LEAST_GROWTH, _EXPLAINED = 2.0, 0.8


class Point(NamedTuple):
    """The times at one size. Points that differ in `curve` are not joined."""

    size: int
    low: float
    median: float
    high: float
    curve: str = ""


class Growth(NamedTuple):
    """`points` has those of each solver or scheme, and `against` names their size."""

    points: Mapping[str, Sequence[Point]]
    against: str
    has_exponents: bool = True

    def _curves(self, name: str) -> dict[str, list[Point]]:
        curves: dict[str, list[Point]] = {}
        for point in sorted(self.points[name]):
            curves.setdefault(point.curve, []).append(point)
        return curves

    def exponents(self) -> dict[str, float]:
        """Return each p in time ∝ sizeᵖ: one least-squares slope for all the curves of a solver."""
        fitted = {}
        for name in self.points if self.has_exponents else ():
            curves = [np.log([(p.size, p.median) for p in points]) for points in self._curves(name).values()]
            centred = [points - points.mean(axis=0) for points in curves if np.ptp(points[:, 0])]
            if not centred:
                continue
            sizes, seconds = np.vstack(centred).T
            slope = float(sizes @ seconds / (sizes @ sizes))
            is_clear = slope * (sizes @ seconds) >= _EXPLAINED * (seconds @ seconds)
            if is_clear and slope * np.ptp(sizes) > np.log(_LEAST_GROWTH):
                fitted[name] = slope
        return fitted

    def figure(self, published: Mapping[int, float], ax: Any = None) -> plots.Figure:
        figure, (axis,) = plots.grid(1, "Time per checked step", ax=ax)
        exponents, annotated = self.exponents(), set()
        for k, name in enumerate(self.points):
            label = plots.plain(name) + (f" (exponent {exponents[name]:.1f})" if name in exponents else "")
            for curve, points in self._curves(name).items():
                sizes, low, median, high = np.array([point[:4] for point in points]).T
                axis.errorbar(
                    sizes, median, [median - low, high - median], marker="o", capsize=2, color=f"C{k}", label=label
                )
                label = ""
                if curve and curve not in annotated:
                    annotated.add(curve)
                    end = sizes[-1], median[-1]
                    axis.annotate(plots.plain(curve), end, (7, -3), textcoords="offset points", fontsize=8)
                    axis.margins(x=0.15)
        if published:
            axis.plot(list(published), list(published.values()), "k:x", label="Li et al. (their LMI and hardware)")
        axis.set(xlabel=self.against, ylabel="seconds")
        if axis.has_data():
            ticks = sorted({point.size for points in self.points.values() for point in points} | set(published))
            axis.set(xscale="log", yscale="log")
            axis.set_xticks(ticks, map(str, ticks))
            axis.set_xticks([], minor=True)
        return plots.legend(figure, axis)
