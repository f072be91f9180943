"""JSON objects whose missing or misshapen keys are named in the error."""

from typing import Any

from lmi.errors import InputError
from lmi.formulations.data import Bound
from robustmpc.systems import arguments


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


def read_bound(data: Fields, key: str, size: int) -> Bound:
    own = as_object(data[key], key)
    centre, radii = (arguments.vector(f"{key}.{part}", own[part], size) for part in ("centre", "radii"))
    return Bound(centre, arguments.within(f"{key}.radii", radii, 0), arguments.flag("euclidean", own["euclidean"]))
