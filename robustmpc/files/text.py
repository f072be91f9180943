"""Text files as people save them, in any encoding."""

import codecs
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from lmi.arrays import Array
from lmi.errors import InputError, InputNote
from robustmpc.files import number_table
from robustmpc.files.cells import is_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
MAX_MATRIX_BYTES, MAX_STATE_BYTES = 20_000_000, 1_000_000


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


def read_matrix(path: Path, key: str, names: Sequence[Sequence[str]] = ()) -> Array:
    """Return the matrix or the schedule in a text file, or a flat vector for one row or column.

    `key` is what the case calls it, and `names` has the names of the states, and those of the inputs.
    """
    content = decode(read_bytes(path, MAX_MATRIX_BYTES), path)
    return number_table.read(content, str(path), number_table.Expected(key, None, names)).squeeze()


def read_state(given: str, size: int, names: Sequence[str] | None = None) -> list[float]:
    """Read a state from text, or from the file that it names."""
    try:
        is_file = not is_number(given) and Path(given).is_file()
    except (OSError, ValueError):
        is_file = False
    if not is_file:
        return number_table.listed(given, size)
    content = decode(read_bytes(Path(given), MAX_STATE_BYTES), given)
    return number_table.read(content, given, number_table.Expected("state", size, [names or ()])).ravel().tolist()
