"""A system in the form that a controller works on: with the last input and with integrators among its states."""

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from robustmpc.systems import arguments
from robustmpc.systems.base import System, pending_inputs, with_more_states, with_new_signals


class Form:
    """The state is the plant's own, any pending inputs, the last input if it is remembered, and any integrators.

    All but the first part is the controller's memory. In an `incremental` form, the input is the change of the plant's.
    `integrated` has the rows of the plant's state whose errors are summed. `spare` further states are always 0.
    """

    def __init__(
        self,
        plant: System,
        *,
        remembers: bool = False,
        incremental: bool = False,
        integrated: Array | None = None,
        spare: int = 0,
    ) -> None:
        self.plant, self.incremental, self.integrated = plant, incremental, integrated
        self.own, self.remembers = plant.own_states, remembers or incremental
        system, m, slots = plant, plant.n_u, pending_inputs(plant)
        if self.remembers:  # the newest pending input is the last one, so only the prompt inputs need a state
            prompt = [j for j in range(m) if (1, j) not in slots]
            system = with_more_states(system, np.eye(m, system.n_x + len(prompt) + m, system.n_x + len(prompt))[prompt])
            slots += [(1, j) for j in prompt]
        self.inputs_end, self._owners = system.n_x, [j for _, j in slots]
        #: The remembered inputs a step later, as rows on them and the plant's input.
        self._shift = np.hstack(system.vertices[0][:2])[self.own :, self.own :]
        if integrated is not None:
            rows = np.pad(integrated, ((0, 0), (0, system.n_x - self.own)))
            system = with_more_states(system, np.hstack([rows, np.eye(len(rows), len(rows) + m)]))
        self.system = with_more_states(system, np.zeros((spare, system.n_x + spare + m)))
        n = self.system.n_x
        #: The rows that pick the last input from the state, or zeros.
        self.last = np.zeros((m, n))
        if self.remembers:
            self.last[range(m), [self.own + slots.index((1, j)) for j in range(m)]] = 1
        if incremental:
            self.system = with_new_signals(self.system, np.block([[np.eye(n, n + m)], [self.last, np.eye(m)]]))

    @property
    def has_memory(self) -> bool:
        """Whether the state holds more than the plant's, pending inputs included."""
        return self.system is not self.plant

    @property
    def listing(self) -> str:
        """What a message adds to the number of states."""
        if self.system.n_x == self.own:
            return ""
        return f" (the plant's {self.own}, then the pending or the last input)"

    def at_rest(self, x: Array, u: Array) -> Array:
        """Return the state in which the input has long been u, and no error has been summed."""
        return frozen(np.concatenate([x[: self.own], u[self._owners], np.zeros(self.system.n_x - self.inputs_end)]))

    def state(self, x: object, memory: Array, last_input: object = None, name: str = "x") -> Array:
        """Return the whole state. What x leaves out comes from `last_input`, or else from the state `memory`."""
        if self.system.n_x == self.own and last_input is None:
            return arguments.vector(name, x, self.own)
        short = arguments.array(name, x).size == self.own
        known, state = arguments.vector(name, x, self.own if short else self.plant.n_x), memory.copy()
        if last_input is not None:
            if not self.remembers:
                raise InputError("last_input matters only with rate_bounds or rate_weight")
            state[self.last.argmax(axis=1)] = arguments.vector("last_input", last_input, self.plant.n_u, broadcast=True)
        state[: len(known)] = known
        return frozen(state)

    def input(self, state: Array, v: Array) -> Array:
        """Return the plant's input, for one state or for rows of them."""
        return state @ self.last.T + v if self.incremental else v

    def following(self, state: Array, u: Array, set_point: Array | None = None) -> Array:
        """Return a state that holds the memory after the plant's input u."""
        memory, inputs = state.copy(), slice(self.own, self.inputs_end)
        if self._owners:
            memory[inputs] = self._shift @ np.append(state[inputs], u)
        if self.integrated is not None:
            assert set_point is not None
            memory[self.inputs_end :] += self.integrated @ (state - set_point)[: self.own]
        return memory

    def rows(self, on_plant: Array) -> Array:
        """Return a matrix on the plant's state as one on the whole state."""
        return frozen(np.pad(on_plant, ((0, 0), (0, self.system.n_x - on_plant.shape[1]))))

    def weight(self, on_plant: Array) -> Array:
        return frozen(np.pad(on_plant, (0, self.system.n_x - len(on_plant))))
