"""Writing results: atomically, never over a file unasked, and with users' text kept as text."""

import csv
import io
import json
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lmi.writing import require_free as require_free
from lmi.writing import write as write
from robustmpc.files.fonts import with_fonts
from robustmpc.systems.labels import Math, printable

#: A spreadsheet would run a CSV cell that begins with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_LATEX |= {"|": r"\textbar{}", "[": "{[}", "]": "{]}", "°": r"$^\circ$", "²": "$^2$", "³": "$^3$", "−": "$-$"}
#: The Greek letters that LaTeX has a command for, under their names in Unicode.
_SYMBOLS = {letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδεζηθικμνξπρστυφχψω"}
_SYMBOLS |= {letter: unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΥΦΨΩ"}
_SYMBOLS |= {"λ": "lambda", "Λ": "Lambda", "ς": "varsigma", "ϵ": "epsilon", "ϑ": "vartheta", "ϕ": "phi"}
_SYMBOLS |= {"\N{MICRO SIGN}": "mu", "\N{OHM SIGN}": "Omega", "\N{INCREMENT}": "Delta", "ℓ": "ell"}
_SYMBOLS |= {"×": "times", "±": "pm", "·": "cdot", "≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty", "→": "to"}
_LATEX |= {character: f"$\\{name}$" for character, name in _SYMBOLS.items()}
#: These Greek letters look like Latin ones, and LaTeX has no command for them.
_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def png(figure: Any) -> bytes:
    buffer, figure = io.BytesIO(), with_fonts(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `with_fonts` has said so
        figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def plain(value: Any) -> Any:
    """Return a value as JSON's types. NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.name[0] != "_"}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def json_text(value: Any) -> str:
    """Return one JSON object with a line per top-level key."""
    lines = [f" {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in plain(value).items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return CSV in which text that looks like a formula has a leading apostrophe."""
    return "".join(_csv_line(row) for row in (header, *rows))


def _csv_line(row: Sequence[Any]) -> str:
    buffer = io.StringIO()
    # The writer quotes a cell only for the characters of its own line end, so it is given both.
    csv.writer(buffer, lineterminator="\r\n").writerow(map(_csv_cell, plain(list(row))))
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _csv_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    value = printable(value)
    return "'" + value if value.lstrip("'").startswith(FORMULA_STARTS) else value


def xlsx(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Return a workbook of one sheet, in which no text is a formula."""
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for i, row in enumerate((header, *rows), 1):
        for j, value in enumerate(plain(list(row)), 1):
            if isinstance(value, str):
                book.active.cell(i, j, printable(value)).data_type = "s"
            else:
                book.active.cell(i, j, value)
    book.save(buffer)
    return buffer.getvalue()


def mat(arrays: Mapping[str, Any]) -> bytes:
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, arrays, oned_as="column")
    return buffer.getvalue()


def _on_one_line(cell: str) -> str:
    return " ".join(printable(cell).splitlines())


def markdown_text(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[re.sub(r"([\\`*_\[\]<>|$&])", r"\\\1", _on_one_line(cell)) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(cell: str) -> str:
    parts = re.split(r"(\$[^$]+\$)", printable(cell)) if isinstance(cell, Math) else [" ".join(printable(cell).split())]
    parts[::2] = [part.translate(str.maketrans(_LATEX)) for part in parts[::2]]
    return "".join(["{}", *parts] if cell.startswith("*") else parts)  # a star would join the end of the row before


def latex_text(header: Sequence[str], rows: Iterable[Sequence[str]], columns: str | None = None) -> str:
    first, *rest = (" & ".join(_latex(cell) for cell in row) + r" \\" for row in (header, *rows))
    lines = [
        rf"\begin{{tabular}}{{{columns or 'r' * len(header)}}}",
        r"\hline",
        first,
        r"\hline",
        *rest,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def latex_table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str, columns: str) -> str:
    """Return a floating table with its caption. `columns` is the tabular's own specification."""
    start = ["\\begin{table}", "\\centering", "\\small", f"\\caption{{{_latex(caption)}}}", "\\smallskip"]
    return "\n".join([*start, latex_text(header, rows, columns) + "\\end{table}\n"])


def written(text: str, path: str | os.PathLike[str] | None, overwrite: bool) -> str:
    """Return a text, and write it too if there is a path."""
    if path is not None:
        write(Path(path), text, overwrite)
    return text
