"""Calls to a user's own code. An exception there becomes an error that points to the user's line."""

import traceback
from collections.abc import Callable
from pathlib import Path
from sysconfig import get_paths
from typing import Any

import lmi
from lmi.errors import Error, InputError
from robustmpc.systems import arguments

#: The folders of Python's own modules and of installed packages.
LIBRARIES = [Path(get_paths()[kind]) for kind in ("stdlib", "purelib", "platlib")]
_NOT_THE_USERS = [Path(lmi.__file__).parent, Path(__file__).parents[1], *LIBRARIES]


def call(name: str, function: Callable[..., Any], /, *given: Any, **options: Any) -> Any:
    """Return what a user's function does. Our own errors pass as they are."""
    try:
        return function(*given, **options)
    except Error:
        raise
    except Exception as error:
        raise fault(name, function, error) from error


def fault(name: str, function: Callable[..., Any], error: Exception) -> InputError:
    """Return the error for an exception that was just caught from the user's code."""
    return InputError(f"{name} raised {type(error).__name__}: {error}{_where(error, function)}")


def _where(error: Exception, function: Callable[..., Any]) -> str:
    """Return the innermost line of the user's own code on the way to an exception."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if not any(map(Path(frame.filename).is_relative_to, _NOT_THE_USERS))]
    if not frames:
        return defined_at(function)
    frame = own[-1] if own else frames[0]
    return f" (in {frame.name}, {frame.filename}, line {frame.lineno}{f': {frame.line}' if frame.line else ''})"


def defined_at(function: Callable[..., Any]) -> str:
    if (code := getattr(function, "__code__", None)) is None:
        return f" (in {arguments.brief(function)})"
    return f" (in {code.co_name}, {code.co_filename}, line {code.co_firstlineno})"
