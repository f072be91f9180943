"""A system in the form that a controller works on: with the last input and with integrators among its states."""

from typing import Any

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from robustmpc.systems import arguments
from robustmpc.systems.models import System


class Form:
    """The state is the plant's own, any pending inputs, the last input if it is remembered, and any integrators.

    All but the first part is the controller's memory. In an `incremental` form, the input is the change of the plant's.
    `integrated` has the rows of the plant's state whose errors are summed.
    """

    def __init__(
        self, plant: System, *, remembers: bool = False, incremental: bool = False, integrated: Array | None = None
    ) -> None:
        self.plant, self.incremental, self.integrated = plant, incremental, integrated
        system, m = plant, plant.n_u
        self.own, self.remembers = plant.own_states, remembers or incremental
        if self.remembers and not plant.delay:  # otherwise the newest pending input is the last one
            system = system._extended(np.eye(m, system.n_x + 2 * m, system.n_x + m), np.eye(m, 2 * m, m))
        self.inputs_end = system.n_x
        if integrated is not None:
            count = len(integrated)
            rows = np.hstack([np.pad(integrated, ((0, 0), (0, system.n_x - self.own))), np.eye(count, count + m)])
            system = system._extended(rows, np.eye(m, count + m, count))
        n = system.n_x
        #: The rows that pick the last input from the state, or zeros.
        self.last = np.eye(m, n, self.inputs_end - m) * self.remembers
        if incremental:
            system = system._changed(np.block([[np.eye(n, n + m)], [self.last, np.eye(m)]]), np.zeros((0, n + m)), n)
        self.system = system

    @property
    def has_memory(self) -> bool:
        """Whether the state holds more than the plant's, pending inputs included."""
        return self.system is not self.plant

    @property
    def listing(self) -> str:
        """What a message adds to the number of states."""
        return f" (the plant's {self.own}, then the pending or the last input)" * (self.system.n_x > self.own)

    def at_rest(self, x: Array, u: Array) -> Array:
        """Return the state in which the input has long been u, and no error has been summed."""
        inputs = np.tile(u, (self.inputs_end - self.own) // len(u))
        return frozen(np.concatenate([x[: self.own], inputs, np.zeros(self.system.n_x - self.inputs_end)]))

    def state(self, x: Any, memory: Array, last_input: Any = None, name: str = "x") -> Array:
        """Return the whole state. What x leaves out comes from `last_input`, or else from the state `memory`."""
        if self.system.n_x == self.own and last_input is None:
            return arguments.vector(name, x, self.own)
        short = arguments.array(name, x).size == self.own
        known, state = arguments.vector(name, x, self.own if short else self.plant.n_x), memory.copy()
        if last_input is not None:
            if not self.remembers:
                raise InputError("last_input matters only with rate_bounds or rate_weight")
            last = arguments.vector("last_input", last_input, self.plant.n_u, broadcast=True)
            state[self.inputs_end - len(last) : self.inputs_end] = last
        state[: len(known)] = known
        return frozen(state)

    def own_state(self, name: str, x: Any) -> Array:
        """Return a state of the plant without its pending inputs."""
        return self.state(x, np.zeros(self.system.n_x), name=name)[: self.own]

    def input(self, state: Array, v: Array) -> Array:
        """Return the plant's input, for one state or for rows of them."""
        return state @ self.last.T + v if self.incremental else v

    def following(self, state: Array, u: Array, set_point: Array) -> Array:
        """Return a state that holds the memory after the plant's input u."""
        memory, m = state.copy(), len(u)
        if self.inputs_end > self.own:
            memory[self.own : self.inputs_end] = np.append(state[self.own + m : self.inputs_end], u)
        if self.integrated is not None:
            memory[self.inputs_end :] += self.integrated @ (state - set_point)[: self.own]
        return memory

    def _width(self, name: str, value: Any) -> int:
        """Return how many states an argument speaks of: the plant's own, unless it has room for the pending inputs."""
        if not self.plant.delay or value is None:
            return self.own
        shape = np.shape(value) if np.ndim(np.asarray(value, object)) == 1 else arguments.array(name, value).shape
        return self.plant.n_x if self.plant.n_x in shape[-1:] else self.own

    def weight(self, name: str, value: Any) -> Array:
        weight = arguments.weight(name, value, self._width(name, value))
        return frozen(np.pad(weight, (0, self.system.n_x - len(weight))))

    def rows(self, name: str, value: Any, count: int | None = None) -> Array:
        """Return a matrix on the plant's state as one on the whole state. None stands for the identity."""
        rows = np.eye(self.own) if value is None else arguments.matrix(name, value, count, self._width(name, value))
        return frozen(np.pad(rows, ((0, 0), (0, self.system.n_x - rows.shape[1]))))

    def bounds(self, name: str, pair: Any) -> tuple[Array, Array, Array]:
        """Return limits on the plant's state as (rows, lower, upper)."""
        sides = pair if isinstance(pair, tuple | list | np.ndarray) and np.ndim(np.asarray(pair, object)) else ()
        width = max([self._width(name, side) for side in sides], default=self.own)
        return np.eye(width, self.system.n_x), *arguments.bounds(name, pair, width, around_zero=False)
