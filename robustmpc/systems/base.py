"""What all systems share, and how a system gains states: for a delay, or for a controller's memory."""

import re
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from lmi.formulations.data import Channels, Vertex
from robustmpc.systems import arguments
from robustmpc.systems.nonlinear import Box
from robustmpc.systems.vertices import is_control, read_vertex

#: The most pending inputs of a delay.
MAX_PENDING = 400


class System:
    """What all systems share: matrices (A, B, Bw) at each of their `vertices`, and perhaps uncertain `channels`."""

    vertices: tuple[Vertex, ...]
    channels: Channels | None = None
    #: The sampling time; True if unspecified.
    dt: float | bool = True
    #: What plots and tables call the signals. See `labelled`.
    state_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    #: What is not proved of the way in which the system was built, if anything.
    caveat: str = ""
    #: Advice to append to an error, where the model that built the system offers a tighter description.
    tighter: str = ""
    #: The most steps by which an input is late. See `delayed`.
    delay: int = 0
    _delays: tuple[int, ...] = ()
    _prompt: "System | None" = None
    #: True plants without their delay, if the vertices were made up by widening. See `true_plants`.
    _witnesses: tuple[Vertex, ...] | None = None
    _coarse: tuple[Vertex, ...] | None = None
    _box: Box | None = None

    @property
    def n_x(self) -> int:
        """The number of states."""
        return len(self.vertices[0].A)

    @property
    def n_u(self) -> int:
        """The number of inputs."""
        return self.vertices[0].B.shape[1]

    @property
    def n_w(self) -> int:
        """The number of disturbances."""
        return self.vertices[0].Bw.shape[1]

    def delayed(self, steps: Any) -> Self:
        """Return the system whose inputs act so many steps late. Its state gains the pending inputs, oldest first.

        A weight, a limit or a state that is given for the first states alone leaves the pending inputs unweighted,
        unlimited and at rest.

        Parameters
        ----------
        steps : int, or one int per input
        """
        m, listed = self.n_u, isinstance(steps, list | tuple) or np.ndim(steps) == 1
        if listed and len(steps) != m:
            raise InputError(f"steps of delay must be one number, or {m} with one per input, found {len(steps)}")
        added = [arguments.count("steps of delay", own, 0) for own in (steps if listed else [steps] * m)]
        delays = tuple(map(sum, zip(added, self._delays or [0] * m, strict=True)))
        arguments.count("steps of delay, over all inputs,", sum(delays), 0, MAX_PENDING)
        if not any(added):
            return self
        plant, slots = self._prompt or self, _slots(delays)
        identity = np.eye(plant.n_x + len(slots) + m)
        signals = dict(zip([*slots, *((0, j) for j in range(m))], identity[plant.n_x :], strict=True))
        law = np.vstack([identity[: plant.n_x], *(signals[lag, j] for j, lag in enumerate(delays))])
        late = with_new_signals(plant, law, np.array([signals[lag - 1, j] for lag, j in slots]))
        late.delay, late._delays, late._prompt = max(delays), delays, plant
        return late  # type: ignore[return-value]

    def labelled(self, states: Any = None, inputs: Any = None, dt: float | None = None) -> Self:
        """Return a copy whose plots and tables have names, and time on their axis.

        Parameters
        ----------
        states, inputs : sequence of str, optional
            One name each, with its unit if it has one, such as "angle (rad)".
        dt : float, optional
            The sampling time in seconds.
        """
        other = copy(self)
        other.state_names = arguments.names("state_names", states, self.own_states) or self.state_names
        other.input_names = arguments.names("input_names", inputs, self.n_u) or self.input_names
        other.dt = self.dt if dt is None else arguments.number("dt", dt)
        return other

    def _take_names(self, item: Any) -> None:
        """python-control's own defaults, such as x[0], are no names."""
        for key, kind in (("state_names", "state_labels"), ("input_names", "input_labels")):
            labels = getattr(item, kind, None) or getattr(item, key, None)
            if labels and not all(re.fullmatch(r"[xu]\[\d+\]", label) for label in labels):
                setattr(self, key, tuple(labels))

    @property
    def own_states(self) -> int:
        """The number of states without the pending inputs."""
        return self.n_x - sum(self._delays)

    def __repr__(self) -> str:
        channels = "" if self.channels is None else f", channels={len(self.channels.p_sizes)}"
        vertices = "" if len(self.vertices) == 1 else f", vertices={len(self.vertices)}"
        return f"{type(self).__name__}(n_x={self.n_x}, n_u={self.n_u}, n_w={self.n_w}{vertices}{channels})"

    def _read(self, label: str, items: Any, Bw: Any) -> None:
        if not isinstance(items, Iterable) or is_control(items) or not (items := list(items)):
            raise InputError(f"{label} must be a non-empty list of (A, B) pairs or StateSpace systems")
        self.vertices = tuple(read_vertex(item, Bw, f"{label}[{j}]") for j, item in enumerate(items))
        for j, vertex in enumerate(self.vertices):
            for name, found, first in zip(Vertex._fields, vertex, self.vertices[0], strict=True):
                if found.shape != first.shape:
                    raise InputError(f"{name} of {label}[{j}] must have shape {first.shape}, found {found.shape}")
        periods = {
            item.dt for item in items if isinstance(getattr(item, "dt", None), float | int) and item.dt is not True
        }
        if len(periods) > 1:
            raise InputError(f"{label} have different sampling times: {sorted(periods)}")
        self.dt = periods.pop() if periods else True
        self._take_names(items[0])


def _slots(delays: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(lag, j) for lag in range(max(delays, default=0), 0, -1) for j, most in enumerate(delays) if lag <= most]


def pending_inputs(system: System) -> list[tuple[int, int]]:
    """Return, for each state after the plant's own, how many steps ago it was applied and which input it is."""
    return _slots(system._delays)


def delays_of(system: System) -> tuple[int, ...]:
    return system._delays or (0,) * system.n_u


def without_delay(system: System) -> System:
    return system._prompt or system


def with_new_signals(system: System, law: Array, rows: Array | None = None) -> System:
    """Return a copy whose former (x, u) is law·(its state, its input), and whose further states follow `rows`."""
    rows = np.zeros((0, law.shape[1])) if rows is None else rows
    other, below, n = copy(system), ((0, len(rows)), (0, 0)), system.n_x + len(rows)
    whole = [np.vstack([np.hstack([A, B]) @ law, rows]) for A, B, _ in system.vertices]
    other.vertices = tuple(
        Vertex(frozen(M[:, :n]), frozen(M[:, n:]), frozen(np.pad(vertex.Bw, below)))
        for M, vertex in zip(whole, system.vertices, strict=True)
    )
    if (c := system.channels) is not None:
        Cx, Cu = map(frozen, np.hsplit(np.hstack([c.Cx, c.Cu]) @ law, [n]))
        other.channels = replace(c, H=frozen(np.pad(c.H, below)), Cx=Cx, Cu=Cu)
    if hasattr(system, "A"):
        vars(other).update(other.vertices[0]._asdict())
    if hasattr(system, "C"):
        vars(other)["C"] = frozen(np.pad(system.C, below[::-1]))
    return other


def with_more_states(system: System, rows: Array) -> System:
    """Return the system with further states s⁺ = rows·(x, s, u), which do not act on it."""
    if not len(rows):
        return system
    return with_new_signals(
        system, np.delete(np.eye(rows.shape[1]), np.s_[system.n_x : system.n_x + len(rows)], 0), rows
    )
