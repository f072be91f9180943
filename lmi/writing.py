"""Writing files: whole or not at all, and never over another unasked."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from lmi.errors import InputError


def require_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, to write where something already is or nothing can be."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists; choose another name, or use --force (in Python, overwrite=True)")
        parent = next(folder for folder in path.absolute().parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"cannot write {path}: {parent} is not a writable folder")


def write(path: Path, content: str | bytes, overwrite: bool = False) -> None:
    """Write a file whole or not at all."""
    require_free([path], overwrite)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(draft, "xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
