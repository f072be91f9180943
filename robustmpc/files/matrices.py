"""Matrices that a case file refers to, as "plant.npz:A" or "plant.mat:A"."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import Error, InputError, unknown
from robustmpc.files.text import read_bytes

MAX_BYTES = 100_000_000
_REFERENCE = re.compile(r"(.+\.(?:npz|mat))(?::(\w+))?", re.IGNORECASE)


def resolve(value: Any, folder: Path, key: str = "") -> Any:
    """Return the data with each reference replaced by its array. Without ":name", the key is the name."""
    if isinstance(value, dict):
        return {name: item if name == "description" else resolve(item, folder, name) for name, item in value.items()}
    if isinstance(value, list):
        return [resolve(item, folder, key) for item in value]
    if isinstance(value, str) and (match := _REFERENCE.fullmatch(value)):
        return _load(folder / match[1], match[2] or key)
    return value


def _load(path: Path, name: str) -> Array:
    stream, matlab = io.BytesIO(read_bytes(path, MAX_BYTES)), path.suffix.lower() == ".mat"
    try:
        if matlab:
            from scipy.io import loadmat, whosmat

            sizes = {found: 8.0 * np.prod(shape, dtype=float) for found, shape, _ in whosmat(stream)}
        else:
            sizes = {item.filename.removesuffix(".npy"): item.file_size for item in zipfile.ZipFile(stream).infolist()}
        if name not in sizes:
            raise unknown(f"matrix in {path}:", name, sizes)
        if sizes[name] > MAX_BYTES:
            raise InputError(f"{name} in {path} is larger than the limit of {MAX_BYTES / 1e6:g} MB")
        stream.seek(0)
        if not matlab:
            return np.load(stream, allow_pickle=False)[name]
        array = loadmat(stream, variable_names=[name])[name]
    except Error:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is a version 7.3 MAT file; save it with -v7") from None
    except Exception as error:  # the readers raise whatever their parsers do
        raise InputError(f"cannot read {name} from {path}: it is damaged or not a numeric array ({error})") from None
    array = array.toarray() if hasattr(array, "toarray") else array
    # MATLAB stacks matrices along the last axis, and has no scalars or flat vectors.
    return np.moveaxis(array, 2, 0) if array.ndim == 3 else array.squeeze()
