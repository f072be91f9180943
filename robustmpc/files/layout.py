"""The lines of a text file of numbers, split into cells: as spreadsheets, MATLAB, NumPy and pandas lay them out."""

import csv
import re
from typing import NamedTuple

from lmi.errors import InputError
from robustmpc.files.cells import is_comment, is_label, is_number, read_number, tidy

#: MATLAB's window prints a common factor above a matrix, and a wide matrix in blocks of columns.
_FACTOR = re.compile(r"\s*(\S+?)\s*\*\s*")
_BLOCK = re.compile(r"\s*Columns? \d+( (through|and) \d+)?:?\s*")


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


class Layout(NamedTuple):
    """The rows of numbers, the `headings` above them and the comments. Each number is to be multiplied by `factor`."""

    rows: list[Row]
    headings: list[Row]
    comments: list[Row]
    delimiter: str
    factor: float


def laid_out(content: str, source: str) -> Layout:
    declared = re.match(r'"?sep=(.)"?\n', content)
    numbered = list(enumerate(content.split("\n"), 1))[1 if declared else 0 :]
    numbered = [(k, line) for k, line in numbered if line.strip(' \t,;|"\u00a0')]
    comments = [_row(k, line.strip().lstrip("#%"), None) for k, line in numbered if is_comment(line.strip())]
    lines = [(k, line) for k, line in numbered if not is_comment(line.strip())]
    lines, factor = _without_factor(_without_brackets(lines), source)
    lines = _with_blocks_joined(lines, source)
    if not lines:
        raise InputError(f"{source} holds no numbers")

    delimiter = declared[1] if declared else _delimiter(lines[-1][1])
    rows = _without_empty_columns([_row(k, line, delimiter) for k, line in lines])
    count = next((k for k, row in enumerate(rows) if not _is_heading(row, rows[-1])), len(rows))
    if count == len(rows):
        raise InputError(f"{source} holds no numbers")
    return Layout(rows[count:], rows[:count], comments, delimiter, factor)


def _delimiter(line: str) -> str:
    unquoted = re.sub('"[^"]*"', "0", line)
    for mark in ";\t|":
        if mark in unquoted:
            return mark
    is_spaced = re.search(r"[\d.] +[-+−]?[\d.]", unquoted) or ("," not in unquoted and " " in unquoted.strip())
    has_a_named_row = re.match(r"[^,]*[^\W\d][^,]*,", unquoted) and not re.match(r"\s*[-+−\d.]", unquoted)
    return " " if is_spaced and not has_a_named_row else ","


def _row(number: int, line: str, delimiter: str | None) -> Row:
    delimiter = delimiter or next((mark for mark in ";\t|," if mark in line), " ")
    try:
        cells = (
            line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error:
        cells = [line]
    return Row(number, tidy(line), [tidy(cell).strip("\"'") for cell in cells])


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    filled = [place for row in rows for place, cell in enumerate(row.cells) if cell]
    kept = slice(min(filled, default=0), max(filled, default=0) + 1)
    return [row._replace(cells=row.cells[kept]) for row in rows if any(row.cells)]


def _is_heading(row: Row, last: Row) -> bool:
    """A line that starts with a word is a heading, unless it looks like numbers with a name or a typing error."""
    cells = [cell for cell in row.cells if cell]
    labels = sum(1 for cell in cells if is_label(cell))
    if labels == len(cells):
        return True
    if not (is_label(cells[0]) and cells[0][0].isalpha()):
        return False
    return labels > 1 or (len(row.cells) != len(last.cells) and not is_label(last.cells[0]))


def _without_brackets(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Return an array as Python or MATLAB writes it, with a line for each of its rows."""
    start = next((k for k, (_, line) in enumerate(lines) if re.match(r"\s*(\w+\s*=\s*)?[\[{(]", line)), None)
    if start is None or not re.search(r"[\]})][\s;]*$", lines[-1][1]):
        return lines
    text = re.sub(r"^\s*\w+\s*=", "", "\n".join(line for _, line in lines[start:])).strip(" \t\n;")
    if text.startswith("("):  # round brackets may enclose a whole list only: a spreadsheet writes -2 as (2)
        if not re.fullmatch(r"\([^()]*[,;\s][^()]*\)", text):
            return lines
        text = text[1:-1]
    if re.match(r"\[\s*\[", text):  # inner brackets end the rows, and a long row may be wrapped
        text = re.sub(r"\]\s*,?", ";", " ".join(text.split()))
    rows = (row.strip(" \t,") for row in re.split(r"[;\n]", re.sub(r"[\[\]{}]", " ", text)))
    return lines[:start] + list(enumerate(filter(None, rows), lines[start][0]))


def _without_factor(lines: list[tuple[int, str]], source: str) -> tuple[list[tuple[int, str]], float]:
    found = [(k, match[1]) for k, line in lines if (match := _FACTOR.fullmatch(line)) and is_number(match[1])]
    if not found:
        return lines, 1.0
    place, factor = found[0]
    if len(found) > 1 or any(is_number(line.split()[0]) for k, line in lines if k < place):
        raise InputError(f"{source}, row {found[-1][0]}: a common factor must stand once, above all of the numbers")
    return [(k, line) for k, line in lines if k != place], read_number(factor)


def _with_blocks_joined(lines: list[tuple[int, str]], source: str) -> list[tuple[int, str]]:
    starts = [k for k, (_, line) in enumerate(lines) if _BLOCK.fullmatch(line)]
    if not starts:
        return lines
    blocks = [lines[start + 1 : end] for start, end in zip(starts, [*starts[1:], len(lines)], strict=True)]
    if len({len(block) for block in blocks}) > 1:
        raise InputError(f"{source}: its blocks of columns do not all have the same number of rows")
    joined = [(parts[0][0], " ".join(line for _, line in parts)) for parts in zip(*blocks, strict=True)]
    return lines[: starts[0]] + joined
