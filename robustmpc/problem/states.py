"""Arguments that speak of a plant's state. For a delayed plant they may cover the pending inputs, or leave them out."""

from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from robustmpc.systems import arguments
from robustmpc.systems.base import System


def _width(plant: System, name: str, value: Any) -> int:
    """Return how many states an argument speaks of: the plant's own, unless it has room for the pending inputs."""
    if not plant.delay or value is None:
        return plant.own_states
    shape = np.shape(value) if np.ndim(np.asarray(value, object)) == 1 else arguments.array(name, value).shape
    return plant.n_x if plant.n_x in shape[-1:] else plant.own_states


def weight(plant: System, name: str, value: Any) -> Array:
    found = arguments.weight(name, value, _width(plant, name, value))
    return frozen(np.pad(found, (0, plant.n_x - len(found))))


def rows(plant: System, name: str, value: Any, count: int | None = None) -> Array:
    """Return a matrix on the plant's state. None stands for the identity on its own states."""
    found = (
        np.eye(plant.own_states) if value is None else arguments.matrix(name, value, count, _width(plant, name, value))
    )
    return frozen(np.pad(found, ((0, 0), (0, plant.n_x - found.shape[1]))))


def own_rows(plant: System, name: str, value: Any) -> Array:
    """Return a matrix on the plant's own states alone."""
    own, pending = np.hsplit(rows(plant, name, value), [plant.own_states])
    if pending.any():
        raise InputError(f"{name} can speak only of the plant's own {plant.own_states} states, not of pending inputs")
    return own


def own_state(plant: System, name: str, value: Any) -> Array:
    """Return a state without its pending inputs."""
    size = plant.own_states if arguments.array(name, value).size == plant.own_states else plant.n_x
    return arguments.vector(name, value, size)[: plant.own_states]


def bounds(plant: System, name: str, pair: Any) -> tuple[Array, Array, Array]:
    """Return limits on the plant's state as (rows, lower, upper)."""
    sides = pair if isinstance(pair, tuple | list | np.ndarray) and np.ndim(np.asarray(pair, object)) else ()
    width = max([_width(plant, name, side) for side in sides], default=plant.own_states)
    return np.eye(width, plant.n_x), *arguments.bounds(name, pair, width, around_zero=False)
