"""Text and numbers as people save and type them."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

from lmi.errors import InputError, InputNote

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
#: What a spreadsheet shows in place of a number, such as #DIV/0!, #N/A or ####.
_ERROR = re.compile(r"#([A-Z¡¿][^\s,;]*[!?]|N/?[ADV]\b|#+([,;\t]|$))")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, refusing it unread if it is larger than `limit` bytes."""
    try:
        with open(path, "rb") as stream:
            data = b"" if (large := path.stat().st_size > limit) else stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    return data


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the pattern of zero bytes in UTF-16, gives away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    return ("utf-16-le" if odd > even else "utf-16-be") if abs(odd - even) > len(start[:200]) / 4 else None


def decode(data: bytes, name: object, encoding: str | None = None, advice: str = "save it as UTF-8") -> str:
    """Return text with plain newlines. An unmarked file is UTF-8 if it can be, else Windows-1252 if plausible."""
    encoding = marked_encoding(data) or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; examples are cp1252, cp1251, gbk and shift_jis") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        text = data.decode("cp1252", errors="replace")
        mixed = (
            len(data.decode(errors="ignore").encode()) - len(data.decode("ascii", "ignore"))
            > sum(b > 127 for b in data) / 2
        )
        if encoding or mixed or not _is_western(text):
            raise InputError(
                f"{name}, line {line}: the text is not {encoding or 'UTF-8 or Windows-1252'}; {advice}"
            ) from None
        warnings.warn(
            f"{name} is not UTF-8 and was read as Windows-1252; if names look wrong, {advice}", InputNote, stacklevel=2
        )
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _is_western(text: str) -> bool:
    """Other code pages, read as Windows-1252, give runs of accented letters or symbols inside words."""
    odd = re.search(r"[^\x00-\x7f\s]{4}|\ufffd|[A-Za-z][‚ƒ„†‡ˆ‰‹›¡-¦¨¬¯±³¶¸¹»-¿×÷][A-Za-z]|[A-Za-z][‚ƒ„†‡ˆ‰¢¤¥]", text)
    return odd is None


def tidy(cell: str) -> str:
    """Return a cell on one line, with no control or invisible characters and no surrounding space."""
    words = unicodedata.normalize("NFC", re.sub(r"\x1b\[[\d;]*m", "", cell)).split()
    return "".join(c for c in " ".join(words) if unicodedata.category(c) != "Cc" and c not in "\ufeff\u200b").strip()


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that these cells show beyond doubt, if they show exactly one."""
    clear = (cell for cell in map(_plain, cells) if _NUMBER.fullmatch(cell) and not _MAY_BE_THOUSANDS.fullmatch(cell))
    marks = {mark for cell in clear for mark in ".," if mark in cell}
    return marks.pop() if len(marks) == 1 else None


def number(cell: str, mark: str | None = ".") -> float:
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


def _without_headings(content: str) -> str:
    """Return a file's lines but for comments, and for names above the numbers. A spreadsheet's #N/A is no comment."""
    lines = [line for line in content.split("\n") if line.strip() and not is_comment(line.strip())]
    while len(lines) > 1 and _is_heading(lines[0]):
        lines.pop(0)
    return "\n".join(lines)


def _is_heading(line: str) -> bool:
    cells = [cell for cell in re.split(r"""[,;\s\[\]{}"']+""", line) if cell]
    return bool(cells) and cells[0][0].isalpha() and all(map(is_label, cells))


def is_comment(line: str) -> bool:
    return line[0] in "#%" and not _ERROR.match(line)


def is_label(cell: str) -> bool:
    return not _ERROR.match(cell) and not re.fullmatch(
        r"[-+−(]?([\d.,' ]+([eE][-+−]?\d+)?\)?%?|inf|nan)", cell, re.IGNORECASE
    )


def read_state(given: str, size: int) -> list[float]:
    """Read a state from text, or from the file that it names.

    Entries are separated by commas, semicolons or spaces. Commas are decimal where only that gives `size` entries.
    """
    try:
        is_file = not _NUMBER.fullmatch(given) and Path(given).is_file()
    except (OSError, ValueError):
        is_file = False
    text = _without_headings(decode(read_bytes(Path(given), 1_000_000), given)) if is_file else given
    # Round brackets may enclose the whole list only: a spreadsheet writes -2 as (2).
    text = re.sub(r"^\s*\(([^()]*)\)\s*$", r"\1", unicodedata.normalize("NFKC", text))
    text = re.sub(r"""[\[\]{}"']""", " ", text).strip(" \t\n,;")
    if gap := re.search(r"[,;][ \t]*[,;]", text):
        raise InputError(f"state: an entry is missing after {text[: gap.start()][-20:]!r}")
    by_comma, by_other = re.split(r"[,;\s]+", text), re.split(r"(?:[;\s]|,(?=\s))+", text)
    decimal_commas = len(by_other) == size or (";" in text and len(by_other) > 1)
    cells = by_other if decimal_commas else by_comma
    values = []
    for k, cell in enumerate(cells):
        try:
            values.append(number(cell, decimal_mark(cells) or "."))
        except InputError as error:
            raise InputError(f"state, entry {k + 1}: {error}" + ", nor a file" * (len(cells) == 1)) from None
    if len(values) != size:
        raise InputError(f"state must have {size} entries, found {len(values)}")
    return values
