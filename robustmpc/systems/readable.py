"""Objects that read well in a terminal and in a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from robustmpc.systems.labels import printable

Rows = Sequence[Sequence[str]]


def short(value: Any) -> str:
    """Return a number, a vector or a small matrix on one line. A larger matrix gives its shape."""
    numbers = np.asarray(value, float)
    if numbers.ndim == 2 and len(numbers) == len(numbers.T) and np.array_equal(numbers, np.diag(np.diag(numbers))):
        return f"diag {short(np.diag(numbers))}" if len(numbers) > 1 else short(numbers[0])
    if numbers.ndim > 1:
        return f"a matrix of {' × '.join(map(str, numbers.shape))}"
    entries = [f"{entry + 0.0:.5g}" for entry in numbers.ravel()]
    if len(entries) == 1:
        return entries[0]
    return f"({', '.join(entries if len(entries) <= 8 else [*entries[:6], '...', entries[-1]])})"


def counted(labels: Iterable[str]) -> str:
    found = list(labels)
    return ", ".join(f"{found.count(label)} {label}" for label in dict.fromkeys(found))


class Readable:
    """A subclass gives a title and the rows of a table, whose first column names the row."""

    def _summary(self) -> tuple[str, Rows]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        cells = [[" ".join(printable(cell).split()) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)) for row in cells]
        return "\n".join(line.rstrip() for line in (printable(title), *lines))

    def _repr_html_(self) -> str:
        title, rows = self._summary()

        def cell(kind: str, text: str) -> str:
            # A notebook would typeset what stands between dollar signs.
            escaped = html.escape(printable(text)).replace("$", "<span>$</span>")
            return f'<{kind} style="text-align: left; padding-right: 1em">{escaped}</{kind}>'

        body = "".join(
            f"<tr>{cell('th', first)}{''.join(cell('td', own) for own in rest)}</tr>" for first, *rest in rows
        )
        return f"<table>{cell('caption', title)}{body}</table>"
