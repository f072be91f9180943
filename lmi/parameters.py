"""The values that a solve gives to a problem's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lmi.arrays import Array, has_masked_entry
from lmi.errors import InputError, unknown
from lmi.expressions import Parameter
from lmi.formulas import Formula, Known, compute


def parameters_of(formulas: Sequence[Formula]) -> list[Parameter]:
    return [formula.arguments[0] for formula in formulas if formula.function is None]


def read_values(parameters: Sequence[Parameter], values: Any) -> Known:
    """`values` maps each parameter, or its name, to its value."""
    if not isinstance(values, Mapping):
        raise InputError(f"values must be a dict from parameters to their values, found {type(values).__name__}")
    given = {_token(parameters, key): value for key, value in values.items()}
    known = Known()
    for parameter in parameters:
        if parameter.token not in given:
            raise InputError(
                f"parameter {parameter.name!r} has no value; give it as in "
                f"lmi.prepare(problem).solve({{{parameter.name}: value}})"
            )
        known[parameter.formula] = _value(parameter, given[parameter.token])
    return known


def _token(parameters: Sequence[Parameter], key: Any) -> bytes:
    """A parameter that the problem does not hold may be given all the same, so that one dict serves several."""
    if isinstance(key, Parameter):
        return key.token
    if not isinstance(key, str):
        raise InputError(f"values must have parameters or their names as keys, found {key!r}")
    named = [parameter for parameter in parameters if parameter.name == key]
    if not named:
        raise unknown("parameter", key, [parameter.name for parameter in parameters])
    if len(named) > 1:
        raise InputError(f"several parameters are named {key!r}; use the parameters themselves as keys")
    return named[0].token


def _value(parameter: Parameter, value: Any) -> Array:
    """A list or a vector will do for a row or a column."""
    name, shape = f"parameter {parameter.name!r}", parameter.shape
    try:
        matrix = np.array(value)
        if matrix.dtype.kind not in "biufO":
            raise TypeError
        matrix = matrix.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, found {repr(value)[:60]}") from None
    if matrix.shape != shape and not (matrix.ndim < 2 and min(shape) == 1 and matrix.size == max(shape)):
        raise InputError(f"{name} must have shape {shape}, found {matrix.shape}")
    if not np.isfinite(matrix).all() or has_masked_entry(value):
        raise InputError(f"{name} has an entry that is NaN, infinite or masked")
    return matrix.reshape(shape)


def compute_finite(formulas: Sequence[Formula], known: Known) -> None:
    """Add the formulas' values, and refuse parameters at which one of them has none, as 1/a has none at 0."""
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise", under="ignore"):
            compute(formulas, known)
    except FloatingPointError as error:
        names = ", ".join(repr(parameter.name) for parameter in parameters_of(formulas))
        raise InputError(f"the problem's data are not finite at these values of {names}: {error}") from None
