"""CSV and xlsx files as rows of text, with the row numbers that their user sees."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lmi.errors import InputError
from robustmpc.files import text
from robustmpc.files.cells import tidy

MAX_BYTES = 5_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_ROWS, MAX_COLUMNS = 5000, 200


class Sheet(NamedTuple):
    """One way to read a file: a worksheet, or a choice of delimiter. `mark` is the decimal mark that it implies."""

    name: str
    rows: list[tuple[int, list[str]]]
    mark: str | None
    problem: str | None = None


def read_sheets(path: Path, encoding: str | None = None) -> list[Sheet]:
    """Return each reading of the file, without its empty rows."""
    data = text.read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return list(_worksheets(path, data))
    content = text.decode(data, path, encoding, "save it as UTF-8, or give its `encoding` in the case file")
    if content.count("\n") > 20 * MAX_ROWS:
        raise InputError(f"{path} has more lines than the limit of {20 * MAX_ROWS:,}")
    declared = re.match(r'"?sep=(.)"?\n', content)
    return [_delimited(content, delimiter) for delimiter in (declared[1] if declared else ",;\t|")]


def _delimited(content: str, delimiter: str) -> Sheet:
    reader, rows, problem = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True), [], None
    try:
        start = 1
        for cells in reader:
            if any(cell.count("\n") and delimiter in cell for cell in cells):
                problem = problem or f"row {start}: a quotation mark is not closed"
            rows.append((start, [tidy(cell) for cell in cells]))
            start = reader.line_num + 1
    except csv.Error as error:
        problem = f"row {reader.line_num}: {error}"
    return Sheet("", [row for row in rows if any(row[1])], "." if delimiter == "," else None, problem)


def _worksheets(path: Path, data: bytes) -> Iterator[Sheet]:
    import openpyxl

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=v) for v in (True, False)
            )
            for sheet, source in zip(values.worksheets, formulas.worksheets, strict=True):
                sheet.reset_dimensions()  # some programs store a wrong size
                source.reset_dimensions()
                pairs = zip(*(s.iter_rows(max_col=MAX_COLUMNS) for s in (sheet, source)), strict=True)
                rows = [(k, list(map(_cell, *pair))) for k, pair in enumerate(islice(pairs, MAX_ROWS), 1)]
                if sheet.sheet_state == "visible":
                    yield Sheet(sheet.title, [row for row in rows if any(row[1])], None)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its zip and XML parsers do
        raise InputError(
            f"{path} is not a readable xlsx file ({type(error).__name__}); save it again, or as CSV"
        ) from None


def _cell(cell: Any, source: Any) -> str:
    """Return a cell as text. A formula with no stored value is its own text."""
    value, formula = cell.value, source.value
    if isinstance(value, int | float) and "%" in (shown := cell.number_format or ""):
        scales = "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", shown)  # a quoted or escaped sign is only text
        return f"{Decimal(repr(value)).scaleb(2 * scales):.12f}%"
    if isinstance(value, float):  # a further zero keeps 1.234 from looking like thousands
        return repr(value) + "0" * bool(re.fullmatch(r"-?\d+\.\d{3}", repr(value)))
    return tidy(str(value if value is not None else formula or ""))
