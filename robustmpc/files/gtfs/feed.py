"""A GTFS feed, zipped or as a folder, read table by table. An archive is never extracted.

gtfs-kit's own reader loads every table whole, takes UTF-8 alone, reads a name such as "NA" as missing, and names no row
in an error. So the text is read here, and gtfs-kit is given tables that are already checked.
"""

import warnings
import zipfile
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lmi.errors import InputError, InputNote, missing_extra
from robustmpc.files import text
from robustmpc.files.cells import tidy

MAX_UNPACKED_BYTES = 2_000_000_000
#: The most rows of one table that are kept. stop_times.txt counts only the rows of the chosen route.
MAX_ROWS = 5_000_000
_CHUNK_ROWS = 100_000
Frame = Any


class Feed:
    """The feed's tables, by lower-case file name. They may sit in one folder inside the archive."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            if path.is_dir():
                sizes = {item.name: item.stat().st_size for item in path.iterdir() if item.is_file()}
            else:
                with zipfile.ZipFile(path) as archive:
                    sizes = {item.filename: item.file_size for item in archive.infolist()}
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (zipfile.BadZipFile, NotImplementedError):
            raise InputError(f"{path} is neither a folder nor a complete zip archive") from None
        if sum(sizes.values()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to {sum(sizes.values()) / 1e9:.1f} GB, "
                f"above the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB"
            )
        members = [PurePosixPath(name.replace("\\", "/")) for name in sizes]
        roots = [member.parent for member in members if member.name.lower() == "routes.txt"]
        if len(roots) != 1:
            raise InputError(f"{path} must hold one GTFS feed, but has {len(roots)} files called routes.txt")
        self._members = {
            m.name.lower(): name
            for m, name in zip(members, sizes, strict=True)
            if m.parent == roots[0] and sizes[name] > 4  # more than a byte-order mark
        }

    def _open(self, name: str) -> IO[bytes]:
        if self.path.is_dir():
            return open(self.path / self._members[name], "rb")
        with zipfile.ZipFile(self.path) as archive:  # the member keeps the file open until it is closed itself
            return archive.open(self._members[name])

    def table(
        self,
        name: str,
        required: Sequence[str],
        optional: Sequence[str] = (),
        *,
        where: tuple[str, Collection[str]] | None = None,
        needed: bool = True,
        known: Collection[str] | None = None,
    ) -> Frame:
        """Return columns as trimmed text, indexed by row number.

        `where` keeps the rows whose column is in a set. A note tells of rows where it is not even among `known`.
        """
        try:
            import pandas as pd
        except ImportError:
            raise missing_extra("reading a GTFS feed", "gtfs") from None
        columns, parts, kept = [*required, *optional], [], 0
        strays: list[tuple[int, str]] = []
        if name not in self._members:
            if needed:
                raise InputError(f"{self.path}: {name} is missing or empty")
            return pd.DataFrame(columns=columns, dtype=str)
        try:
            with self._open(name) as stream:
                encoding = text.marked_encoding(stream.read(200)) or "utf-8"
            with self._open(name) as stream:
                options: dict[str, Any] = {
                    "dtype": object,
                    "keep_default_na": False,
                    "skipinitialspace": True,
                    "index_col": False,
                }
                # Bytes that are not UTF-8 survive as surrogates, for `readable` to decode.
                options |= {"encoding": encoding, "encoding_errors": "surrogateescape"}
                for chunk in pd.read_csv(stream, chunksize=_CHUNK_ROWS, on_bad_lines="error", **options):
                    chunk = chunk.rename(columns=lambda column: column.strip().lower())
                    chunk = chunk.loc[:, ~chunk.columns.duplicated()]
                    if not any(column and not column.startswith("unnamed") for column in chunk):
                        raise pd.errors.EmptyDataError
                    for column in required:
                        if column not in chunk:
                            raise InputError(
                                f"{self.path}: {name} has no column {column!r}; "
                                "GTFS files are comma-separated, header first"
                            )
                    if where is not None:
                        keys = chunk[where[0]].fillna("").str.strip()
                        if known is not None:
                            strays += list(keys[~keys.isin(known) & (keys != "")][:1].items())
                        chunk = chunk[keys.isin(where[1])]
                    if (kept := kept + len(chunk)) > MAX_ROWS:
                        raise InputError(f"{self.path}: {name} has more rows than the limit of {MAX_ROWS:,}")
                    parts.append(chunk.reindex(columns=columns).fillna("").astype(object).map(str.strip))
        except InputError:
            raise
        except pd.errors.EmptyDataError:
            del self._members[name]
            return self.table(name, required, optional, needed=needed)
        except (ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{self.path}: cannot read {name}: {str(error).strip()}") from None
        for row, key in strays[:1]:
            note = f"{self.path}: {name}, row {row + 2}: {key!r} is not defined in the feed; such rows are left out"
            warnings.warn(note, InputNote, stacklevel=2)
        frame = pd.concat(parts)
        frame.index += 2
        return frame[(frame != "").any(axis=1)]

    def readable(self, names: Sequence[str]) -> list[str]:
        """Return names as clean text, also from a feed that is not in UTF-8."""
        joined = "\n".join(" ".join(name.split()) for name in names).encode("utf-8", "surrogateescape")
        return [tidy(name) for name in text.decode(joined, self.path).split("\n")]

    def numbers(self, name: str, column: Frame, pattern: str, kind: str, *, blank: bool = False) -> Frame:
        """Return the groups of a pattern as floats, one column each. Blank cells, if allowed, give NaN."""
        import pandas as pd

        codes, distinct = pd.factorize(column)
        groups = pd.Series(distinct, dtype=object).str.extract(f"^{pattern}$").astype(float).to_numpy()[codes]
        for row in column.index[pd.isna(groups[:, 0]) & ~((column == "") & blank)][:1]:
            raise InputError(f"{self.path}: {name}, row {row}, column {column.name!r}: {column[row]!r} is not {kind}")
        return groups

    def seconds(self, name: str, column: Frame, *, blank: bool = False) -> Frame:
        """Return times as seconds from the start of the service day, which may be more than 24 hours."""
        return self.numbers(
            name, column, r"([0-9]{1,3}):([0-5][0-9]):([0-5][0-9])", "a time like 25:10:00", blank=blank
        ) @ [3600, 60, 1]

    def whole(self, name: str, column: Frame) -> Frame:
        return self.numbers(name, column, r"([0-9]{1,15})(?:\.0*)?", "a whole number")[:, 0]
