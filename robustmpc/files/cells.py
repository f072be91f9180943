"""One cell of a table, as people type it: a number with any decimal mark, a label or a comment."""

import re
import unicodedata
from collections.abc import Iterable

from lmi.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
#: What a spreadsheet shows in place of a number, such as #DIV/0!, #N/A or ####.
_ERROR = re.compile(r"#([A-Z¡¿][^\s,;]*[!?]|N/?[ADV]\b|#+([,;\t]|$))")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def tidy(cell: str) -> str:
    """Return a cell on one line, with no control or invisible characters and no surrounding space."""
    words = unicodedata.normalize("NFC", re.sub(r"\x1b\[[\d;]*m", "", cell)).split()
    return "".join(c for c in " ".join(words) if unicodedata.category(c) != "Cc" and c not in "\ufeff\u200b").strip()


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that these cells show beyond doubt, if they show exactly one."""
    clear = (cell for cell in map(_plain, cells) if _NUMBER.fullmatch(cell) and not _MAY_BE_THOUSANDS.fullmatch(cell))
    marks = {mark for cell in clear for mark in ".," if mark in cell}
    return marks.pop() if len(marks) == 1 else None


def read_number(cell: str, mark: str | None = ".") -> float:
    """Read a number with a decimal point or comma. One like 1,234 is read only if `mark` says that it is decimal."""
    text = _plain(cell)
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{cell!r} is not a number")
    if _MAY_BE_THOUSANDS.fullmatch(text) and (mark is None or mark not in text):
        whole, part = re.split("[.,]", text)
        raise InputError(f"{cell!r} may mean {whole}{part} or {whole}.{part}; write {whole}{part} or {text}0")
    value = float(text.replace(",", "."))
    if abs(value) == float("inf"):
        raise InputError(f"{cell!r} is too large")
    return value


def _plain(cell: str) -> str:
    """Return a number without its grouping, where that is beyond doubt, as in 1,200.5, 1.200,5 and 1 200."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    grouped = re.fullmatch(
        r"[+-]?\d{1,3}(?:([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+|([ '])\d{3}(?:\2\d{3})*(?:[.,]\d+)?)", text
    )
    return text.replace(grouped[1] or grouped[2], "") if grouped else text


def is_comment(line: str) -> bool:
    return line[0] in "#%" and not _ERROR.match(line)


def is_label(cell: str) -> bool:
    return not _ERROR.match(cell) and not re.fullmatch(
        r"[-+−(]?([\d.,' ]+([eE][-+−]?\d+)?\)?%?|inf|nan)", cell, re.IGNORECASE
    )


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_plain(cell)) is not None
