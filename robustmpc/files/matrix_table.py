"""A matrix in a text file, as spreadsheets, MATLAB, NumPy and pandas save it."""

import csv
import re
import warnings
from pathlib import Path

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.files import text

MAX_BYTES = 20_000_000
Row = tuple[int, list[str]]


def read(path: Path) -> Array:
    """Return the matrix, or a flat vector for one row or column. Titles, names of columns and of rows are skipped."""
    content = text.decode(text.read_bytes(path, MAX_BYTES), path)
    delimiter, rows = _cells(content)
    rows = _without_labels(path, rows)
    mark = "." if delimiter == "," else text.decimal_mark(cell for _, cells in rows for cell in cells)
    values = []
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"{path}, row {line}: it has {len(cells)} entries, and row {rows[0][0]} has {len(rows[0][1])}"
            )
        values.append([_entry(f"{path}, row {line}, column {k}", cell, mark) for k, cell in enumerate(cells, 1)])
    if delimiter == ",":
        _note_doubts(path, rows)
    return np.array(values).squeeze()


def _cells(content: str) -> tuple[str, list[Row]]:
    declared = re.match(r'"?sep=(.)"?\n', content)
    lines = [
        (k, line)
        for k, line in enumerate(content.split("\n"), 1)
        if line.strip(" \t,;|") and not text.is_comment(line.strip())
    ]
    lines = lines[bool(declared) :]
    last = re.sub('"[^"]*"', "", lines[-1][1]) if lines else ""
    spaced = re.search(r"\d +[-+−]?\d", last) is not None
    delimiter = declared[1] if declared else next((mark for mark in ";\t|" if mark in last), " " if spaced else ",")
    rows = []
    for k, line in lines:
        cells = (
            line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        rows.append((k, [text.tidy(cell) for cell in cells]))
    filled = [place for _, cells in rows for place, cell in enumerate(cells) if cell]
    return delimiter, [(k, cells[min(filled) : max(filled) + 1]) for k, cells in rows if any(cells)]


def _without_labels(path: Path, rows: list[Row]) -> list[Row]:
    while rows and all(map(text.is_label, rows[0][1])):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path} holds no numbers")
    first = rows[0][1]
    if not first[0] and first[1:] == [str(k) for k in range(len(first) - 1)]:  # pandas numbers its columns and rows
        return [(k, cells[1:]) for k, cells in rows[1:]] or rows
    if all(cells[0] and text.is_label(cells[0]) for _, cells in rows):
        return [(k, cells[1:]) for k, cells in rows]
    return rows


def _entry(where: str, cell: str, mark: str | None) -> float:
    if re.fullmatch(r"[-+]?inf", cell, re.IGNORECASE):
        return float(cell)
    try:
        return text.number(cell, mark)
    except InputError as error:
        raise InputError(f"{where}: {error if cell else 'the cell is empty'}") from None


def _note_doubts(path: Path, rows: list[Row]) -> None:
    first, rest = rows[0][1], [cell for _, cells in rows[1:] for cell in cells]
    for line, cells in rows:
        if any(re.fullmatch(r"0\d+", cell) for cell in cells[1:]):
            raise InputError(
                f"{path}, row {line}: its commas look decimal; write points, or semicolons between entries"
            )
    if (
        len(first) not in (1, len(rows))
        and first == [str(k) for k in range(len(first))]
        and rest
        and all("." in cell for cell in rest)
    ):
        note = f"{path}, row {rows[0][0]} is read as numbers; if it is a header, save with header=False"
        warnings.warn(note, InputNote, stacklevel=2)
