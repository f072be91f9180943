"""One closed-loop run, as arrays, as a plot and as a table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.controllers.action import KEPT
from robustmpc.files import output
from robustmpc.studies import metrics, plots
from robustmpc.studies.signals import Signals
from robustmpc.systems import arguments
from robustmpc.systems.readable import Readable, Rows, counted, short

#: With more signals of a kind than this, a plot has them in one panel.
_MOST_PANELS = 12
_OTHER_FORMATS = (".npy", ".npz", ".json", ".xls", ".ods", ".h5", ".hdf5", ".parquet", ".pkl", ".png", ".pdf", ".svg")


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Readable):
    """One closed-loop run.

    Attributes
    ----------
    states : ndarray, shape (steps + 1, n_x)
    inputs : ndarray, shape (steps, n_u)
    guarantees : tuple of str
        What held at each step, such as "certified", "relaxed gamma", "saturated", "optimal" or "softened".
    notes : tuple of str
        At each step, the detail of any shortfall.
    values : ndarray
        The cost or cost bound at each step; NaN where there is none.
    seconds : ndarray
        The controller's time at each step.
    """

    states: Array = field(repr=False)
    inputs: Array = field(repr=False)
    guarantees: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    values: Array = field(repr=False)
    seconds: Array = field(repr=False)
    _described: InitVar[Signals]

    def __post_init__(self, _described: Signals) -> None:
        self.signals: Signals  # for plots and tables; it is no field, since it is no part of the result
        vars(self)["signals"] = _described

    @property
    def cost(self) -> float | None:
        """The sum of e'Qe + u'Ru and of any weight on the rate, by the controller's weights; None if it has none."""
        problem = self.signals.problem
        return None if problem is None else metrics.cost(problem, self.states, self.inputs, self.signals.targets)

    @property
    def kept_designs(self) -> int:
        """The steps at which a `CustomMPC` kept its last design, since the new one failed or was worse."""
        return sum(note.startswith(KEPT) for note in self.notes)

    def _summary(self) -> tuple[str, Rows]:
        rows = [["guarantees", counted(self.guarantees)], ["last state", short(self.states[-1])]]
        if self.kept_designs:
            rows.append(["last design kept", f"at {self.kept_designs} steps; see `notes`"])
        if (problem := self.signals.problem) is not None:
            uses = metrics.limit_use(problem, self.states, self.inputs)
            rows += [["cost", short(self.cost)], *([f"use of {name}", f"{use:.1%}"] for name, use in uses.items())]
        return f"Run of {len(self.inputs)} steps", [*rows, ["time per step", f"{1e3 * self.seconds.mean():.3g} ms"]]

    def plot(
        self, states: Sequence[int | str] | None = None, inputs: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> plots.Figure:
        """Return a Matplotlib figure with a panel for each signal, its limits and its set-point.

        Parameters
        ----------
        states, inputs : sequence of int or str, optional
            The signals to show, by index or by name; all by default.
        ax : Axes, or one for each panel, optional
        """
        signals = self.signals
        chosen = [places("states", states, signals.states), places("inputs", inputs, signals.inputs)]
        return signal_figure({"": self}, signals, chosen[0], chosen[1], ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the run, with one row per step.

        Parameters
        ----------
        path : str or path
            Its suffix picks the format: .xlsx, .tex, or .mat with the attributes as variables. A suffix of another
            known format is refused, and any other gives CSV.
        overwrite : bool
            Replace an existing file.
        """
        output.write(Path(path), _content(self, Path(path).suffix.lower()), overwrite)


def places(name: str, given: Any, names: list[str]) -> list[int]:
    """Return the indices of some signals. A name may leave out its unit."""
    if given is None:
        return list(range(len(names)))
    known = {label.partition(" (")[0]: k for k, label in enumerate(names)} | {label: k for k, label in enumerate(names)}
    return [
        known[arguments.choice(f"name among the {name}", item, known)]
        if isinstance(item, str)
        else arguments.count(f"an index of the {name}", item, 0, len(names) - 1)
        for item in ([given] if isinstance(given, str | int) else given)
    ]


def _content(run: Trajectory, suffix: str) -> str | bytes:
    if suffix in _OTHER_FORMATS:
        raise InputError(f"path: a run cannot be saved as {suffix}; use .csv, .xlsx, .tex or .mat")
    if suffix == ".mat":
        numbers = {"states": run.states, "inputs": run.inputs, "values": run.values, "seconds": run.seconds}
        return output.mat(numbers | {"guarantees": np.array(run.guarantees, dtype=object)})
    header, rows = _table(run)
    if suffix == ".xlsx":
        return output.xlsx(header, rows)
    if suffix == ".tex":
        return output.latex_text(header, [[_short(cell) for cell in row] for row in output.plain(rows)])
    return output.csv_text(header, rows)


def _short(cell: Any) -> str:
    if cell is None:
        return ""
    return f"{cell:.5g}" if isinstance(cell, float) else str(cell)


def csv_text(run: Trajectory) -> str:
    return output.csv_text(*_table(run))


def _table(run: Trajectory) -> tuple[list[str], list[list[Any]]]:
    states, inputs, _, _, dt, *_ = run.signals
    rows: list[list[Any]] = [
        [k, run.guarantees[k], run.notes[k], run.values[k], *run.states[k], *run.inputs[k]]
        for k in range(len(run.inputs))
    ]
    rows.append([len(rows), None, None, None, *run.states[-1], *[None] * len(inputs)])
    header = ["step", "guarantee", "note", "value", *states, *inputs]
    if dt is None:
        return header, rows
    return [*header, "time (s)"], [[*row, float(f"{row[0] * dt:.12g}")] for row in rows]


def signal_figure(
    runs: Mapping[str, Trajectory], signals: Signals, states: list[int], inputs: list[int], ax: Any = None
) -> plots.Figure:
    """Plot some signals of some runs. An input is held until the next step."""
    groups = [
        (kind, columns)
        for kind, chosen in (("states", states), ("inputs", inputs))
        for columns in ([[k] for k in chosen] if len(chosen) <= _MOST_PANELS else [chosen])
    ]
    if not groups:
        raise InputError("there is nothing to plot: give at least one state or input")
    figure, axes = plots.grid(
        len(groups), "", 1 if len(groups) < 4 else 2 + (len(groups) > 8), height=2.0, sharex=True, ax=ax
    )
    for axis, (kind, columns) in zip(axes, groups, strict=True):
        held = kind == "inputs"
        names, limits = (signals.inputs, signals.input_limits) if held else (signals.states, signals.state_limits)
        for k, (label, run) in enumerate(runs.items()):
            values = (np.vstack([run.inputs, run.inputs[-1]]) if held else run.states)[:, columns]
            times, style = np.arange(len(values)) * (signals.dt or 1), "steps-post" if held else "default"
            lines = axis.plot(
                times, values, color=f"C{k}", drawstyle=style, linewidth=1.5 if len(columns) == 1 else 0.7, zorder=9 - k
            )
            lines[0].set_label(plots.plain(label))
        plots.follow_first(axis, [getattr(run, kind)[:, columns] for run in runs.values()])
        if not held and len(columns) == 1 and (targets := signals.targets_of(columns[0], len(times))) is not None:
            axis.plot(times, targets, ":", color="0.2", drawstyle="steps-post", label="set-point", zorder=10)
        plots.draw_limits(axis, limits[:, columns])
        axis.set_ylabel(plots.plain(names[columns[0]]) if len(columns) == 1 else f"all {len(columns)} {kind}")
        axis.set_xlabel("step" if signals.dt is None else "time (s)")
    return plots.legend(figure, *axes)
