"""Matrices that a case file refers to: "A.csv", "A.npy", "plant.npz:A", "plant.mat:A" or "plant.mat:sys.A"."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import Error, InputError, InputNote, unknown
from robustmpc.files.text import read_bytes, read_matrix
from robustmpc.systems.matrix_text import parsed

MAX_BYTES = 100_000_000
_REFERENCE = re.compile(r"(.+\.(?:npz|mat))(?::(\w+(?:\.\w+)*))?|(.+\.(?:npy|csv|txt))", re.IGNORECASE)
#: These keys hold text, whatever it looks like.
_TEXT_KEYS = ("description", "table", "sheet", "name", "names", "state_names", "input_names")


def resolve(value: Any, locate: Callable[[str], Path], key: str = "", names: Sequence[Sequence[str]] = ()) -> Any:
    """Return the data with each reference replaced by its array. Without ":name", the key is the name.

    A text file that has the `names` of the states, or those of the inputs, is put in their order.
    """
    if key in _TEXT_KEYS:
        return value
    if isinstance(value, dict):
        return {name: resolve(item, locate, name, names) for name, item in value.items()}
    if isinstance(value, list):
        return [resolve(item, locate, key, names) for item in value]
    if isinstance(value, str) and value.lstrip().startswith("[") and not _REFERENCE.fullmatch(value):
        return parsed(key, value)
    if isinstance(value, str) and (match := _REFERENCE.fullmatch(value)):
        return _load(locate(match[1] or match[3]), match[2] or key, names)
    return value


def _load(path: Path, name: str, names: Sequence[Sequence[str]]) -> Array:
    if (suffix := path.suffix.lower()) in (".csv", ".txt"):
        return read_matrix(path, name, names)
    stream = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        return _from_matlab(stream, path, name) if suffix == ".mat" else _from_numpy(stream, path, name)
    except Error:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is a version 7.3 MAT file; save it with -v7") from None
    except Exception as error:  # the readers raise whatever their parsers do
        raise InputError(f"cannot read {name} from {path}: it is damaged or not a numeric array ({error})") from None


def _require_small(path: Path, name: str, sizes: dict[str, Any]) -> None:
    if name not in sizes:
        raise unknown(f"matrix in {path}:", name, sizes)
    if sizes[name] > MAX_BYTES:
        raise InputError(f"{name} in {path} is larger than the limit of {MAX_BYTES / 1e6:g} MB")


def _from_numpy(stream: io.BytesIO, path: Path, name: str) -> Array:
    if zipfile.is_zipfile(stream):
        members = zipfile.ZipFile(stream).infolist()
        _require_small(path, name, {item.filename.removesuffix(".npy"): item.file_size for item in members})
    stream.seek(0)
    found = np.load(stream, allow_pickle=False)
    array = found if isinstance(found, np.ndarray) else found[name]
    if array.ndim == 3 and len(set(array.shape)) == 1 and not np.array_equal(array, np.moveaxis(array, 2, 0)):
        warnings.warn(
            f"{name} in {path} is read as one matrix per entry of its first axis, as np.stack makes it; if it came "
            "from np.dstack, save np.moveaxis(stack, 2, 0)",
            InputNote,
            stacklevel=2,
        )
    return array


def _from_matlab(stream: io.BytesIO, path: Path, name: str) -> Array:
    from scipy.io import loadmat

    variable, *fields = name.split(".")
    variables = _variables(stream)
    _require_small(path, variable, {found: size for found, (size, _) in variables.items()})
    content = loadmat(variables[variable][1], variable_names=[variable, "None"])
    array = _unpacked(content.get(variable, content.get("None")), fields, f"{name} in {path}")
    # MATLAB has no scalars or flat vectors.
    return array if array.ndim == 3 else array.squeeze()


def _variables(stream: io.BytesIO) -> dict[str, tuple[float, io.BytesIO]]:
    """Return each variable's size in bytes, and a MAT file that holds it. An object must not spoil the others."""
    from scipy.io import loadmat, matlab, whosmat

    found: dict[str, tuple[float, io.BytesIO]] = {}
    for part in _split(stream.getvalue()) if matlab.matfile_version(stream)[0] == 1 else [stream]:
        try:
            found |= {name: (8.0 * float(np.prod(shape, dtype=float)), part) for name, shape, _ in whosmat(part)}
        except TypeError:  # an object has no shape, and some versions of SciPy give its name only inside it
            content = loadmat(part)
            name = content["None"][0][0].decode() if "None" in content else list(content)[-1]
            found[name] = (0.0, part)
    return found


def _split(content: bytes) -> Iterator[io.BytesIO]:
    """Yield a file for each variable. After a header of 128 bytes, each starts with its type and its length."""
    header, start = content[:128], 128
    while start + 8 <= len(content):
        length = int.from_bytes(content[start + 4 : start + 8], "little" if header.endswith(b"IM") else "big")
        yield io.BytesIO(header + content[start : start + 8 + length])
        start += 8 + length


def _unpacked(value: Any, fields: list[str], where: str) -> Array:
    """Return a matrix, or a stack of them: from a third axis, a cell array or an array of structs."""
    value = value.toarray() if hasattr(value, "toarray") else value
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject", "MatlabFunction"):
        raise InputError(f"{where} is a MATLAB object; save its matrices, such as [A, B] = ssdata(sys)")
    if (names := value.dtype.names) is not None:
        if not fields:
            raise InputError(f"{where} is a struct; add one of its fields, such as .{names[0]}")
        if fields[0] not in names:
            raise unknown(f"field of {where}:", fields[0], names)
        value, fields = value[fields[0]], fields[1:]
    if value.dtype != object:
        if fields or value.dtype.kind not in "iufb" or value.ndim > 3:
            raise InputError(f"{where} is not a real matrix, a stack or a cell array of them, or a struct's field")
        return (np.moveaxis(value, 2, 0) if value.ndim == 3 else value).astype(float)
    parts = [_unpacked(item, fields, where) for item in value.ravel(order="F")]
    if len(parts) != 1 and (len({part.shape for part in parts}) != 1 or parts[0].ndim > 2):
        raise InputError(f"{where} must hold matrices of one shape, found {[part.shape for part in parts][:8]}")
    return parts[0] if len(parts) == 1 else np.array(parts)
