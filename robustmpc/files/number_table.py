"""The one reader of numbers in text: states, matrices and schedules.

Whatever it skips or guesses gets a note. Where two readings are as good as each other, it refuses and says why.
"""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.files.cells import decimal_mark, is_label, is_number, read_number
from robustmpc.files.layout import Layout, Row, laid_out

#: A column of this name that counts the rows is no data.
_COUNTERS = ("index", "no", "nr", "row", "sample", "state", "station", "step", "time", "unnamed: 0")
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks", "unit", "units")
_WITH_A_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?", re.ASCII)
_SQUARE, _ONE_ROW_PER_STATE = ("A", "Q", "R"), ("B", "Bw", "state", "set_point")


class Expected(NamedTuple):
    """What the numbers are called, how many there must be if that is known, and the names that they may have."""

    key: str
    size: int | None = None
    names: Sequence[Sequence[str]] = ()


class _Table(NamedTuple):
    """Rows of cells, and the names of the columns and of the rows where the file has such."""

    rows: list[Row]
    columns: list[str] | None = None
    row_names: list[str] | None = None

    def without_column(self, place: int) -> "_Table":
        rows = [row._replace(cells=row.cells[:place] + row.cells[place + 1 :]) for row in self.rows]
        columns = None if self.columns is None else self.columns[:place] + self.columns[place + 1 :]
        return _Table(rows, columns, self.row_names)


def read(content: str, source: str, expected: Expected) -> Array:
    """Return the numbers in a file's content as a matrix. `source` names the file in messages."""
    layout, notes = laid_out(content, source), list[str]()
    has_decimal_commas = _has_decimal_commas(layout, source, expected, notes)
    if has_decimal_commas:
        layout = layout._replace(rows=[row._replace(cells=[",".join(row.cells)]) for row in layout.rows], delimiter=";")
    table = _without_labels(layout, expected, notes)
    if expected.size is not None and not _is_one_row_or_column(table, expected.size):
        values = _in_any_layout(table, source, expected.size, notes)
    else:
        mark = "," if has_decimal_commas else _decimal_mark(table, layout.delimiter, expected, notes)
        values = _values(table, source, mark, layout.delimiter)
        values = _in_the_order_of_the_names(values, table, source, expected, notes)
        _note_a_numbered_heading(table, expected, notes)
    if layout.factor != 1:
        notes.append(f"every entry is multiplied by the factor {layout.factor:g} that stands above them")
    _note_skipped_lines(layout, table, expected, notes)
    if notes:
        warnings.warn(f"{source}: {'; '.join(notes)}", InputNote, stacklevel=3)
    return values * layout.factor


def listed(text: str, size: int) -> list[float]:
    """Read a list with commas, semicolons or spaces. Commas are decimal where only that gives `size` entries."""
    # Round brackets may enclose the whole list only: a spreadsheet writes -2 as (2).
    text = re.sub(r"^\s*\(([^()]*)\)\s*$", r"\1", unicodedata.normalize("NFKC", text))
    text = re.sub(r"""[\[\]{}"']""", " ", text).strip(" \t\n,;")
    if gap := re.search(r"[,;][ \t]*[,;]", text):
        raise InputError(f"state: an entry is missing after {text[: gap.start()][-20:]!r}")
    by_comma = re.split(r"[,;\s]+", text)
    by_other = re.split(r"(?:[;\s]|,(?=\s))+", text)
    has_decimal_commas = len(by_other) == size or (";" in text and len(by_other) > 1)
    cells = by_other if has_decimal_commas else by_comma
    mark, values = decimal_mark(cells) or ".", []
    for k, cell in enumerate(cells, 1):
        try:
            values.append(read_number(cell, mark))
        except InputError as error:
            raise InputError(f"state, entry {k}: {error}{', nor a file' if len(cells) == 1 else ''}") from None
    if len(values) != size:
        raise InputError(f"state must have {size} entries, found {len(values)}")
    return values


def _has_decimal_commas(layout: Layout, source: str, expected: Expected, notes: list[str]) -> bool:
    """Return whether lines such as "1,5" are one number each. They may also be two."""
    rows = layout.rows
    if layout.delimiter != "," or not any(len(row.cells) > 1 for row in rows):
        return False
    heading = layout.headings[-1].cells if layout.headings else None
    if heading is not None and len(heading) == 2 and heading[1]:
        return False
    if not all(_WITH_A_DECIMAL_COMMA.fullmatch(row.text) for row in rows):
        return False
    if expected.size is None:
        is_decimal = any(len(row.cells) == 1 for row in rows[1:]) and heading is not None and len(heading) == 1
        if not is_decimal and not (expected.key in _SQUARE and len(rows) == 2):
            notes.append("its commas are read as separators; if they are decimal, write points")
    else:
        is_decimal = len(rows) == expected.size
    if not is_decimal:
        return False
    if heading is None and len(rows) > 1 and all(len(row.cells) == 2 for row in rows) and _counts(_column(rows, 0)):
        raise InputError(
            f"{source}: {rows[0].text!r} may be one number, or the number of a row and its value; write decimal "
            "points, or a heading with a name for each column"
        )
    notes.append("its commas are read as decimal marks")
    return True


def _column(rows: list[Row], place: int) -> list[str]:
    return [row.cells[place] if place < len(row.cells) else "" for row in rows]


def _counts(cells: list[str]) -> bool:
    """Return whether the cells are 0, 1, 2, … or 1, 2, 3, …"""
    whole = [cell.removesuffix(".0") for cell in cells]
    return any(whole == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _without_labels(layout: Layout, expected: Expected, notes: list[str]) -> _Table:
    rows, width = layout.rows, len(layout.rows[-1].cells)
    above = [row.cells for row in (*reversed(layout.headings), *reversed(layout.comments)) if row.line < rows[0].line]
    fitting = [cells for cells in above if len(cells) == width]
    columns = next((cells for cells in fitting if _known(cells, expected)), fitting[0] if fitting else None)

    first = rows[0].cells
    is_numbered = len(rows) > 1 and first == ["", *map(str, range(width - 1))]
    if is_numbered or (len(rows) == 2 and expected.size == width > 1 and first == [str(k) for k in range(width)]):
        notes.append(f"row {rows[0].line} is read as the numbers of the columns")
        rows, columns = rows[1:], first
    table = _Table(rows, columns)
    if any(len(row.cells) != width for row in rows) and columns is None:
        return table
    for place in reversed(range(width)):
        if len(table.rows[-1].cells) > 1:
            table = _without_if_no_data(table, place, expected, notes)
    return table


def _without_if_no_data(table: _Table, place: int, expected: Expected, notes: list[str]) -> _Table:
    """Return the table without one column, if that names the rows, counts them, has remarks or is empty."""
    cells, count, width = _column(table.rows, place), len(table.rows), len(table.rows[-1].cells)
    name = None if table.columns is None else _plain(table.columns[place])
    if name is not None and _known([name], expected):
        return table
    is_text = all(is_label(cell) for cell in cells)
    if place == 0 and is_text and all(cells):
        if not _known(cells, expected):
            notes.append("its first column is read as the names of the rows")
        return table.without_column(0)._replace(row_names=cells)
    is_spare = expected.size == count and width == 2
    is_named_so = name in _COUNTERS and expected.size != count * width
    if (place == 0 and name == "") or (name is not None and _counts(cells) and (is_spare or is_named_so)):
        notes.append(f"column {place + 1} is read as the numbers of the rows")
        return table.without_column(place)
    if (name == "" and not any(cells)) or (name in _REMARKS and is_text):
        notes.append(f"column {place + 1} holds no numbers, and is skipped")
        return table.without_column(place)
    return table


def _is_one_row_or_column(table: _Table, size: int) -> bool:
    widths = {len(row.cells) for row in table.rows}
    return (len(table.rows), widths) in ((1, {size}), (size, {1}))


def _in_any_layout(table: _Table, source: str, size: int, notes: list[str]) -> Array:
    """A state may be wrapped over several lines, or have several kinds of separator."""
    rows = table.rows
    if len(rows) == size > 1 and len(rows[0].cells) > 1 and (table.columns is not None or "." in rows[0].text):
        raise InputError(f"{source} has {len(rows[0].cells)} columns, and a state has one; keep that of its values")
    if table.row_names is not None or (table.columns is not None and len(rows) > 1 and len(rows[0].cells) > 1):
        raise InputError(f"{source}: state must have {size} entries in one row or column, found a table")
    try:
        values = listed("\n".join(row.text for row in rows), size)
    except InputError as error:
        heading = "; if its first line is a heading, save it with header=False" if rows[0].cells == ["0"] else ""
        raise InputError(f"{source}: {error}{heading}") from None
    if len(rows) not in (1, size):
        notes.append("its entries are read line by line")
    return np.array([values])


def _decimal_mark(table: _Table, delimiter: str, expected: Expected, notes: list[str]) -> str | None:
    """Return None if the cells do not show it. A number such as 1.234 is then refused, since it may mean 1234."""
    cells = [cell for row in table.rows for cell in row.cells]
    mark = "." if delimiter == "," else decimal_mark(cells)
    if mark is None and expected.size is not None and not any("," in cell for cell in cells):
        if any("." in cell for cell in cells):
            notes.append("its points are read as decimal marks")
        return "."
    return mark


def _values(table: _Table, source: str, mark: str | None, delimiter: str) -> Array:
    rows = table.rows
    values = []
    for line, _, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"{source}, row {line}: it has {len(cells)} entries, and row {rows[0].line} has {len(rows[0].cells)}"
            )
        values.append([_entry(f"{source}, row {line}, column {k}", cell, mark) for k, cell in enumerate(cells, 1)])
        if delimiter == "," and any(re.fullmatch(r"0\d+", cell) for cell in cells[1:]):
            raise InputError(
                f"{source}, row {line}: its commas look decimal; write points, or semicolons between entries"
            )
    return np.array(values)


def _entry(where: str, cell: str, mark: str | None) -> float:
    if re.fullmatch(r"[-+]?inf", cell, re.IGNORECASE):
        return float(cell)
    try:
        return read_number(cell, mark)
    except InputError as error:
        raise InputError(f"{where}: {error if cell else 'the cell is empty'}") from None


def _plain(name: str) -> str:
    """Return a name without its unit, in lower case."""
    return re.sub(r"\s+[(\[].*|\(.*", "", name).strip().casefold()


def _known(found: Sequence[str], expected: Expected) -> bool:
    """Return whether any of these is one of the case's own names."""
    return any(_plain(name) == _plain(own) for names in expected.names for own in names for name in found)


def _in_the_order_of_the_names(
    values: Array, table: _Table, source: str, expected: Expected, notes: list[str]
) -> Array:
    for axis, found in enumerate((table.row_names, table.columns)):
        if found is None or len(found) < 2:
            continue
        order = _order(found, source, expected)
        if order is not None and order != sorted(order):
            notes.append(f"its {('rows', 'columns')[axis]} are put in the order of their names")
            values = values.take(order, axis)
    return values


def _order(found: list[str], source: str, expected: Expected) -> list[int] | None:
    """Return where each of the case's names stands in the file, or None if the file has other names."""
    for names in expected.names:
        for simplified in (str.casefold, _plain):
            own, given = [simplified(name) for name in names], [simplified(name) for name in found]
            if sorted(own) == sorted(given) and len(set(own)) == len(own):
                return [given.index(name) for name in own]
        if len(own) == len(given) and any(name in given and given[k] != name for k, name in enumerate(own)):
            raise InputError(
                f"{source} has the names {', '.join(found)}, and the case has {', '.join(names)}; make them the same"
            )
    numbers = [re.fullmatch(r"[xu][_\[]?(\d+)\]?", _plain(name)) for name in found]
    if all(numbers) and len({name[0] for name in found}) == 1:
        places = [int(match[1]) for match in numbers if match]
        if _counts([str(place) for place in sorted(places)]):
            return np.argsort(places).tolist()
    return None


def _note_a_numbered_heading(table: _Table, expected: Expected, notes: list[str]) -> None:
    """pandas writes 0,1,2 above a matrix. That may as well be a row of it, and only some shapes tell which it is."""
    rows, first = table.rows, table.rows[0].cells
    if table.columns is not None or len(rows) == 1 or first != [str(k) for k in range(len(first))]:
        return
    is_square = expected.key in _SQUARE and len(rows) == len(first)
    if not is_square and not (expected.key in _ONE_ROW_PER_STATE and len(first) == 1):
        notes.append(f"row {rows[0].line} is read as numbers; if it is a header, save with header=False")


def _note_skipped_lines(layout: Layout, table: _Table, expected: Expected, notes: list[str]) -> None:
    """A heading with the case's own names was used, and a comment says nothing unless it holds a number."""
    skipped = [row for row in layout.headings if not (table.columns and _known(row.cells, expected))]
    skipped += [row for row in layout.comments if any(map(is_number, re.split(r"[\s,;=:*]+", row.text)))]
    if skipped:
        shown = ", ".join(f"row {row.line} ({row.text[:40]!r})" for row in sorted(skipped)[:5])
        more = f" and {len(skipped) - 5} more" if len(skipped) > 5 else ""
        notes.insert(0, f"{shown}{more} {'is' if len(skipped) == 1 else 'are'} skipped as text")
