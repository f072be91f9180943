"""Terminal output. Nothing here interprets markup, so users' text stays text."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from robustmpc.files.output import json_text


def tolerate_any_console() -> None:
    """A terminal that lacks γ must not turn a result into a crash."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def show_json(value: Any) -> None:
    print(json_text(value), end="")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table at its full width: a folded number is worse than a long line."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for title in header:
        table.add_column(Text(title))
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=1000, highlight=False)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def vector(values: Any) -> str:
    return " ".join(f"{value + 0.0:.5g}" for value in np.ravel(values))


def progress_bar() -> Progress:
    """Return a bar on standard error, shown only on a terminal."""
    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False)
