"""Where cases are found. This module is light, so that listing them loads no model."""

import os
from pathlib import Path

from lmi.errors import unknown

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "builtin").glob("*.toml"))}
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")


def is_table(source: str | os.PathLike[str]) -> bool:
    return Path(source).suffix.lower() in TABLE_SUFFIXES


def locate(source: str | os.PathLike[str]) -> Path:
    """Return the file of a case. A built-in name wins over a file of that name, which "./name" reaches."""
    name = os.fspath(source)
    if name in BUILT_IN:
        return BUILT_IN[name]
    if os.path.exists(name) or Path(name).suffix or len(Path(name).parts) > 1:
        return Path(name)
    raise unknown("case", name, BUILT_IN)
