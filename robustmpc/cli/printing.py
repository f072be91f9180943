"""Terminal output. Nothing here interprets markup, so users' text stays text."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any


def tolerate_any_console() -> None:
    """A terminal that lacks γ must not turn a result into a crash."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def show_json(value: Any) -> None:
    from robustmpc.files.output import json_text

    print(json_text(value), end="")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table at its full width: a folded number is worse than a long line."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from robustmpc.systems.labels import printable

    table = Table(box=None, pad_edge=False, header_style="bold")
    for title in header:
        table.add_column(Text(printable(title)))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=1000, highlight=False)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def vector(values: Any) -> str:
    return " ".join(f"{value + 0.0:.5g}" for value in values)
