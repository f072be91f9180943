"""The present plant of a scheduled controller, and where it lies in the model."""

from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Vertex
from robustmpc.problem.memory import Form
from robustmpc.systems.base import delays_of
from robustmpc.systems.hull import nearest_mixture
from robustmpc.systems.models import LinearSystem, as_system
from robustmpc.systems.successors import Successors

#: A plant is in a polytope if a mixture misses each entry by less than this share of its size and of its range.
_OF_THE_SIZE, _OF_THE_RANGE = 1e-9, 1e-7


class Present(NamedTuple):
    """A plant on the controller's whole state, the weights of the vertices that come nearest to it, and if they do."""

    system: LinearSystem
    weights: Array
    is_in_the_model: bool


class Schedule:
    def __init__(self, form: Form) -> None:
        self._form, model = form, form.plant
        self._corners = np.array([np.hstack(vertex).ravel() for vertex in model.vertices])
        self._ranges = np.ptp(self._corners, axis=0)
        self._sizes = np.abs(self._corners).max(axis=0)
        self._successors = Successors(model, None)

    def read(self, plant: Any) -> Present:
        if plant is None:
            raise InputError("a scheduled controller needs the present plant: give plant=, as a LinearSystem")
        model, given = self._form.plant, as_system(plant)
        if len(given.vertices) > 1 or given.channels is not None:
            raise InputError(f"plant must be one known plant, such as a LinearSystem, found {given!r}")
        if given.n_x == model.own_states < model.n_x and given.n_u == model.n_u:
            given = given.delayed(delays_of(model))
        if (given.n_x, given.n_u) != (model.n_x, model.n_u) or given.n_w not in (0, model.n_w):
            raise InputError(f"plant must have the sizes of the model, {model!r}, found {given!r}")
        A, B, Bw = given.vertices[0]
        weights, is_inside = self._located(np.hstack([A, B, Bw]))
        if not given.n_w:
            Bw = np.tensordot(weights, [vertex.Bw for vertex in model.vertices], 1)
        return Present(LinearSystem(*self._with_memory(Vertex(A, B, Bw))), weights, is_inside)

    def _located(self, matrices: Array) -> tuple[Array, bool]:
        """`matrices` is [A B Bw], or [A B] if the plant has no Bw of its own."""
        model = self._form.plant
        if model.channels is not None:
            return np.ones(1), self._channels_give(matrices[: model.own_states, : model.n_x + model.n_u])
        given = np.zeros((model.n_x, len(self._sizes) // model.n_x), bool)
        given[:, : matrices.shape[1]] = True
        corners, ranges, sizes = (part[..., given.ravel()] for part in (self._corners, self._ranges, self._sizes))
        point, varied = matrices.ravel(), ranges > _OF_THE_SIZE * sizes
        weights = nearest_mixture(corners[:, varied], point[varied], ranges[varied] + 1e-4 * sizes[varied])
        missed = np.abs(weights @ corners - point)
        return weights, bool((missed <= _OF_THE_SIZE * sizes + _OF_THE_RANGE * ranges).all())

    def _channels_give(self, motion: Array) -> bool:
        """Each state and input alone must lead to a next state that the channels allow."""
        steps = map(self._successors.step, np.eye(motion.shape[1]), motion.T)
        return all(map(self._successors.allow, steps))

    def _with_memory(self, vertex: Vertex) -> Vertex:
        """The memory moves in the same way under every plant."""
        form = self._form
        if not form.has_memory:
            return vertex
        own, n = form.own, form.plant.n_x
        A, B, Bw = (matrix.copy() for matrix in form.system.vertices[0])
        A[:own] = form.rows(vertex.A[:own]) + vertex.B[:own] @ form.last
        B[:own], Bw[:n] = vertex.B[:own], vertex.Bw
        return Vertex(A, B, Bw)
