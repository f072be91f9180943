"""Times per step as a table for a paper."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustmpc.files import output
from robustmpc.studies import plots
from robustmpc.systems.readable import Readable, Rows
from robustmpc.timing.growth import Growth
from robustmpc.timing.machine import hardware

Figures = Mapping[str, Any]
_MISSING = "-"


@dataclass(frozen=True, eq=False, repr=False)
class Timings(Readable):
    """The result of `benchmark`. Printing it gives a table.

    Attributes
    ----------
    rows : mapping of problem to mapping of name to mapping
        `seconds` is the median time of a checked step, between `min_seconds` and `max_seconds`. `speed_up` is that
        time over the first scheme's. There are also `setup_seconds`, the first `cost_bound`, `gamma`, the counts of
        `guarantees` and `kept_designs`, and a `status` that is "ok" or says what went wrong. A missing figure is NaN.
    caption : str
        What was timed, how often, and on which hardware.
    exponents : dict
        Each scheme's p in time ∝ sizeᵖ. It is left out unless the time doubles along a clear line.
    """

    rows: Mapping[str, Mapping[str, Figures]]
    caption: str
    exponents: dict[str, float]
    _growth: Growth = field(repr=False)
    _heading: str = "problem"
    #: The seconds that Li et al. (2016) give for some of the rows.
    _published: Mapping[str, float] = field(default_factory=dict)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        first, *others = self._growth.points
        times = [own["seconds"] for row in self.rows.values() for own in row.values()]
        unit, scale = ("s", 1.0) if np.fmin.reduce(times) >= 0.1 else ("ms", 1e3)
        has_gamma = any(_gamma(row) is not None for row in self.rows.values())
        header = [self._heading, *(["γ"] if has_gamma else []), f"{first} ({unit})"]
        for name in others:
            header += [f"{name} ({unit})", "speed-up"]
        if self._published:
            header.append("Li et al. (s)")
        lines = []
        for label, row in self.rows.items():
            line = [label, *([digits(_gamma(row), 3)] if has_gamma else []), digits(scale * row[first]["seconds"], 3)]
            for name in others:
                line += [digits(scale * row[name]["seconds"], 3), digits(row[name]["speed_up"], 2)]
            if self._published:
                line.append(digits(self._published.get(label), 3))
            lines.append(line)
        if self.exponents:
            slopes = {f"{name} ({unit})": f"{slope:.1f}" for name, slope in self.exponents.items()}
            lines.append(["exponent", *(slopes.get(title, "") for title in header[1:])])
        return header, lines

    def _summary(self) -> tuple[str, Rows]:
        header, rows = self._table()
        return self.caption, [header, *rows]

    def to_latex(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """Return a captioned table that needs no package, and write it to `path` if given, or `overwrite` that."""
        header, rows = self._table()
        text = output.latex_table(header, rows, self.caption, "l" + "r" * (len(header) - 1))
        return output.written(text, path, overwrite)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """Return a line for each problem and scheme, and write them to `path` if given, or `overwrite` that."""
        cells = [(label, name, own) for label, row in self.rows.items() for name, own in row.items()]
        keys = [key for key, value in cells[0][2].items() if not isinstance(value, dict)]
        lines = [[label, name, *(own[key] for key in keys)] for label, name, own in cells]
        return output.written(output.csv_text(["problem", "scheme", *keys], lines), path, overwrite)

    def plot(self, *, ax: Any = None) -> plots.Figure:
        """Return a log-log Matplotlib figure of the times, with each fitted exponent. `ax` may say where to draw."""
        return self._growth.figure({}, ax)


def _gamma(row: Mapping[str, Figures]) -> float | None:
    return next((own["gamma"] for own in row.values() if own["gamma"] is not None), None)


def digits(value: float | None, count: int) -> str:
    """Return a number to so many significant digits, with no power of ten."""
    if value is None or not np.isfinite(value):
        return _MISSING
    value = float(f"{value:.{count}g}")
    decimals = count - 1 - int(np.floor(np.log10(value))) if value > 0 else 0
    return f"{value:,.{max(decimals, 0)}f}"


def timings(
    rows: Mapping[str, Mapping[str, Figures]],
    growth: Growth,
    what: str,
    threads: int = 1,
    heading: str = "problem",
    published: Mapping[str, float] | None = None,
) -> Timings:
    """Add the speed-ups to the rows, and the machine and any failures to the sentences that say `what` was timed."""
    first, *others = growth.points
    machine = hardware()
    used = {0: "the solvers' default threads", 1: "one thread"}.get(threads, f"{threads} threads")
    sentences = [what, f"On {used} of {machine['processor']} ({machine['cores']} cores, {machine['system']})."]
    if others:
        sentences.append(f"A speed-up is the time to its left divided by that of {first}.")
    if exponents := growth.exponents():
        sentences.append(f"An exponent is the log-log slope of the time against the {growth.against}.")
    for label, row in rows.items():
        sentences += [f"At {label}, {name}: {own['status']}." for name, own in row.items() if own["status"] != "ok"]
    whole = {
        label: {name: {**own, "speed_up": own["seconds"] / row[first]["seconds"]} for name, own in row.items()}
        for label, row in rows.items()
    }
    return Timings(whole, " ".join(sentences), exponents, growth, heading, published or {})
