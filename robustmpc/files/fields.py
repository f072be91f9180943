"""JSON objects whose missing or misshapen keys are named in the error."""

from typing import Any

from lmi.errors import InputError


class Fields(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise InputError(f"the key {key!r} is missing")


def as_object(value: Any, name: str) -> Fields:
    if not isinstance(value, Fields):
        raise InputError(f"{name} must be a JSON object")
    return value


def objects(data: Fields, key: str) -> list[Fields]:
    if not isinstance(data[key], list):
        raise InputError(f"{key} must be a list")
    return [as_object(item, f"each of {key}") for item in data[key]]


def sides(data: Fields, lower: str = "lower", upper: str = "upper") -> list[Any]:
    """Return a pair of limits, in which JSON's null stands for infinity."""
    return [
        [end if entry is None else entry for entry in data[key]] if isinstance(data[key], list) else data[key]
        for key, end in ((lower, -float("inf")), (upper, float("inf")))
    ]
