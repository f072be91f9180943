"""Find, parse and validate case files."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from lmi.errors import InputError, unknown
from robustmpc.cases.base import FORMAT, Case
from robustmpc.cases.catalogue import BUILT_IN as BUILT_IN
from robustmpc.cases.catalogue import is_table, locate
from robustmpc.cases.headway import HeadwayCase
from robustmpc.cases.loop import LoopCase
from robustmpc.cases.open_line import OpenLineCase
from robustmpc.cases.own_system import QPCase, RobustCase, TubeCase
from robustmpc.cases.segments import SegmentCase
from robustmpc.cases.two_way import TwoWayCase
from robustmpc.files import matrices, text
from robustmpc.files.cells import read_number
from robustmpc.systems import arguments

MAX_BYTES = 5_000_000
MODELS: dict[str, type[Case]] = {
    "loop": LoopCase,
    "open-line": OpenLineCase,
    "headway": HeadwayCase,
    "segments": SegmentCase,
    "two-way": TwoWayCase,
    "robust": RobustCase,
    "qp": QPCase,
    "tube": TubeCase,
}


def load_case(source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Case:
    """Load a built-in case or a TOML file.

    Parameters
    ----------
    source : str or path
    changes : mapping, optional
        Values that replace the file's, by key ("gamma") or by full key ("controller.gamma"). A path among them starts
        from the current folder.

    Returns
    -------
    Case
        With ``build()`` for its controller, ``initial_state()`` and ``verify()``.

    Examples
    --------
    >>> import robustmpc as rm
    >>> case = rm.load_case("two-mass-spring", {"lyapunov": "per-vertex"})
    >>> round(case.build().solve(case.initial_state()).cost_bound, 2)
    258.15
    """
    if is_table(path := locate(source)):
        raise InputError(
            f"{path} is a station table, and not a case; `robustmpc init {path} --trains N` writes a case for it as a "
            f"loop, and `robustmpc init {path}` as an open line"
        )
    label = source if str(source) in BUILT_IN else path
    data = _parse(text.decode(text.read_bytes(path, MAX_BYTES), path), label)
    version = data.get("format")
    if type(version) is not int or version != FORMAT:
        _suggest_top_level(data, "format", label)
        newer = "; upgrade robustmpc" if type(version) is int and version > FORMAT else ", above the first [section]"
        raise InputError(
            f"{label}: format must be {FORMAT}{newer}" + ("" if version is None else f" (found {version!r})")
        )
    _suggest_top_level(data, "model", label)
    kind = MODELS[arguments.choice("model", data.get("model", ""), MODELS)]

    def typed(name: str) -> Path:
        """Where a changed path leads to no file, but does beside the user's case, that one is meant."""
        return path.parent / name if not os.path.exists(name) and os.path.exists(path.parent / name) else Path(name)

    changed = {full_key(kind, key): value for key, value in (changes or {}).items()}
    names = _signal_names(data, changed)
    for (*sections, name), value in changed.items():
        place = data
        for section in sections:
            place = place.setdefault(section, {})
            if not isinstance(place, dict):
                raise InputError(f"{label}: {section} must be a [section]")
        place[name] = matrices.resolve(value, typed, name, names)
    if ("line", "table") in changed and ("line", "stations") not in changed:
        data["line"].pop("stations", None)
    try:
        case = kind.model_validate(matrices.resolve(data, path.parent.joinpath, names=names))
    except ValidationError as error:
        raise InputError(f"{label}: {_explain(kind, error)}") from None
    except RecursionError:
        raise InputError(f"{label}: its lists are nested too deeply") from None
    as_typed = isinstance(table := changed.get(("line", "table")), str) and typed(table) == Path(table)
    case.place(Path() if as_typed else path.parent, frozenset(key[-1] for key in changed))
    return case


def _signal_names(data: dict[str, Any], changed: dict[tuple[str, ...], Any]) -> list[list[str]]:
    """Return the names of the states and of the inputs, as far as a case that is not yet checked gives them."""
    system = data["system"] if isinstance(data.get("system"), dict) else {}
    given = [changed.get(("system", key), system.get(key)) for key in ("state_names", "input_names")]
    return [names for names in given if isinstance(names, list) and all(isinstance(name, str) for name in names)]


def full_key(kind: type[BaseModel], key: str) -> tuple[str, ...]:
    """Return the sections and name of a key that is given with or without its sections."""
    keys = _keys(kind)
    matches = [path for path in keys if path[-len(key.split(".")) :] == tuple(key.split("."))]
    if len(matches) > 1:
        raise InputError(f"key {key!r} is ambiguous; write one of {', '.join('.'.join(path) for path in matches)}")
    if not matches:
        if any(key == path[-1] for other in MODELS.values() for path in _keys(other)):
            raise InputError(f"{key} does not apply to this kind of case")
        raise unknown("key", key, dict.fromkeys(".".join(path) if "." in key else path[-1] for path in keys))
    return matches[0]


def parse_value(given: str) -> Any:
    """Read a value typed on the command line: TOML, or else a bare word."""
    try:
        return tomllib.loads(f"value = {given}")["value"]
    except (ValueError, RecursionError):
        try:
            return read_number(given)
        except InputError:
            return given.strip()


def _keys(kind: type[BaseModel]) -> list[tuple[str, ...]]:
    keys: list[tuple[str, ...]] = []
    for name, field in kind.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += [(name, *rest) for rest in _keys(field.annotation)]
        elif name not in ("format", "model"):
            keys.append((name,))
    return keys


def _parse(content: str, label: object) -> dict[str, Any]:
    content = re.sub("[\u00a0\u202f]", " ", content)
    try:
        return tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = content.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = {
            "[“”‘’]": 'use straight quotation marks, as in "auto"',
            r"=\s*-?\d+,\d": "use a decimal point, and brackets around a list",
            "[−–]": "use a plain minus sign",
            r"\\": "use / in paths",
            r"=\s*(True|False|TRUE|FALSE)": "write true and false in lower case",
            r"=\s*[A-Za-z]": "put quotation marks around text",
            r"(?<![\d\w])\.\d|\d\.(?!\d)": "write a digit on both sides of a decimal point",
        }
        hint = next((f"; {advice}" for pattern, advice in hints.items() if re.search(pattern, line.split("#")[0])), "")
        raise InputError(
            f"{label} is not valid TOML: {error}" + (f" in {line[:60]!r}" if line else "") + hint
        ) from None


def _suggest_top_level(data: dict[str, Any], name: str, label: object) -> None:
    for key in data:
        if key != name and key.lower() == name:
            raise InputError(f"{label}: unknown key {key!r} (did you mean {name!r}?)")


def _explain(kind: type[BaseModel], error: ValidationError) -> str:
    """Return one problem. An unknown key comes first, since a misspelt key is also a missing one."""
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    *sections, name = problem["loc"]
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    if problem["type"] == "missing":
        return f"{where} is missing"
    if problem["type"] != "extra_forbidden":
        cause = "must be a [section]" if problem["type"] == "model_type" else problem["msg"]
        cause = cause.removeprefix("Value error, ").replace("Input should", "must")
        return f"{where} {cause}, found {arguments.brief(problem['input'])}"
    for path in _keys(kind):
        if path[-1] == name:
            home = f"in [{'.'.join(path[:-1])}]" if path[:-1] else "above the first [section]"
            return f"{where} is in the wrong place; it belongs {home}"
    inner: Any = kind
    for section in sections:
        inner = get_args(inner)[0] if isinstance(section, int) else inner.model_fields[section].annotation
    inside = f" in [{'.'.join(s for s in sections if isinstance(s, str))}]" if sections else ""
    return str(unknown(f"key{inside}", name, inner.model_fields))
