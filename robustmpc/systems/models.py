"""Discrete-time linear systems: known, time-varying, polytopic and norm-bounded."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, frozen
from lmi.errors import InputError
from lmi.formulations.data import Channels, Vertex
from robustmpc.systems import arguments, enclosure, sampling, transfer
from robustmpc.systems.base import MAX_PENDING, System, delays_of, without_delay
from robustmpc.systems.nonlinear import Box, Nonlinear
from robustmpc.systems.vertices import is_control, read_vertex, sampled_vertex

#: A step's time and memory grow with the vertices. Past this many, norm-bounded channels serve better.
MAX_VERTICES = 4096


class LinearSystem(System):
    """x⁺ = A·x + B·u + Bw·w.

    Parameters
    ----------
    A : array_like or control.StateSpace
        A discrete-time StateSpace system gives both A and B.
    B : array_like
    Bw : array_like, optional
        How the disturbance enters. H∞ attenuation needs it.
    """

    C: Array

    def __init__(self, A: Any, B: Any = None, Bw: Any = None) -> None:
        self.vertices = (read_vertex(A if is_control(A) else (A, B), Bw, ""),)
        self.A, self.B, self.Bw = self.vertices[0]
        self.dt = getattr(A, "dt", None) or True
        self._take_names(A)

    @classmethod
    def from_transfer(cls, G: Any, dt: float | None = None, dead_time: Any = 0) -> "LinearSystem":
        """Return a matrix of transfer functions under a zero-order hold. Its outputs are y = `C`·x.

        The state has that of each channel, and then the past inputs that the dead times need. It is 0 at rest.

        Parameters
        ----------
        G : control.TransferFunction
        dt : float
            The sampling time, in G's own unit of time. A discrete-time G has its own.
        dead_time : float or array_like, shape (outputs, inputs)
            In the same unit. For a continuous-time G it need not be a whole number of samples.

        Examples
        --------
        >>> import control, robustmpc as rm
        >>> rm.LinearSystem.from_transfer(control.tf(2, [10, 1]), dt=1, dead_time=2.5)
        LinearSystem(n_x=4, n_u=1, n_w=0)
        """
        A, B, C, period = transfer.realised(G, dt, dead_time, MAX_PENDING)
        system = cls(A, B)
        system.dt, system.C = period, frozen(C)
        return system


class PolytopicSystem(System):
    """A system whose matrices move, at any speed, within the convex hull of its vertices.

    Parameters
    ----------
    vertices : sequence
        Each is (A, B), (A, B, Bw), a `LinearSystem` or a discrete-time python-control StateSpace.
    Bw : array_like, optional
        The disturbance matrix of every vertex that has none of its own.
    """

    #: Of a system from `from_nonlinear`, the true plant as a function of (step, state, input).
    nonlinear: Callable[[int, Array, Array], Array] | None = None

    def __init__(self, vertices: Iterable[Any], Bw: Any = None) -> None:
        self._read("vertices", vertices, Bw)

    @classmethod
    def from_parameters(
        cls, plant: Callable[..., Any], parameters: Mapping[str, Any], dt: float | None = None
    ) -> "PolytopicSystem":
        """Return a polytope that holds a plant for the values of its parameters that were tried.

        The corners of the ranges give the first vertices. Sampling is not affine, and the plant need not be, so inner
        values are tested too, and the polytope is widened where they fall outside. That is sampled, and not proved.

        Parameters
        ----------
        plant : function
            Takes the parameters, and returns (A, B), (A, B, Bw) or a python-control StateSpace.
        parameters : mapping of name to (low, high) or to one value
        dt : float, optional
            With it, the matrices are in continuous time, and are sampled with a zero-order hold.

        Examples
        --------
        >>> import robustmpc as rm
        >>> rm.PolytopicSystem.from_parameters(lambda mass: (0, 1 / mass), {"mass": (1, 2)}, dt=0.1)
        PolytopicSystem(n_x=1, n_u=1, n_w=0, vertices=2)
        """
        dt = None if dt is None else arguments.number("dt", dt)
        evaluate, ranges = sampling.read_parameters(plant, parameters)
        first = evaluate(ranges[:, 0])

        def vertex(values: Array) -> Vertex:
            return sampled_vertex(
                evaluate(values), dt, f"the plant at {dict(zip(parameters, values.tolist(), strict=True))}"
            )

        system = polytope_of(enclosure.enclosing(vertex, sampling.box_points(ranges), MAX_VERTICES), cls)
        system._take_names(first)
        system.dt = dt or getattr(first, "dt", None) or True
        return system

    @classmethod
    def from_nonlinear(
        cls, f: Callable[..., Any], x_bounds: Any, u_bounds: Any, dt: float | None = None, about: Any = None
    ) -> "PolytopicSystem":
        """Return a polytope that holds a nonlinear plant within a box. That is sampled, and not proved.

        The system's state and input are deviations from `about`. The box joins the limits of every controller, and
        `nonlinear` is the true plant for `simulate`.

        Parameters
        ----------
        f : function
            f(x, u) is the derivative of the state or, if `dt` is None, the next state. x and u are flat arrays.
        x_bounds, u_bounds : (lower, upper)
            The box, in the plant's own coordinates. It must be finite.
        dt : float, optional
            The sampling time of a zero-order hold.
        about : (x, u), optional
            An equilibrium inside the box; the origin by default.

        Examples
        --------
        >>> import robustmpc as rm
        >>> rm.PolytopicSystem.from_nonlinear(lambda x, u: x**3 + u, (-1, 1), (-2, 2))
        PolytopicSystem(n_x=1, n_u=1, n_w=0, vertices=2)
        """
        plant = Nonlinear(f, x_bounds, u_bounds, dt, about)
        system = polytope_of(plant.enclosure(MAX_VERTICES), cls)
        system.nonlinear, system._box, system.dt = plant, plant.box, plant.dt or True
        return system


class TimeVaryingSystem(System):
    """A known sequence of systems, one per time step. The last one holds for ever after.

    Parameters
    ----------
    stages : sequence
        In the same forms as the vertices of a `PolytopicSystem`.
    preview : bool
        Whether a `QPMPC` sees the coming stages. If not, it holds the present one over its horizon.
    """

    def __init__(self, stages: Iterable[Any], *, preview: bool = True) -> None:
        self._read("stages", stages, None)
        self.preview = bool(preview)


class Channel(NamedTuple):
    """One uncertainty: it adds H·p to the next state, for any p with |p| ≤ |Cx·x + Cu·u + Cw·w|. None is zero."""

    H: Any
    Cx: Any = None
    Cu: Any = None
    Cw: Any = None


class NormBoundedSystem(System):
    """x⁺ = A·x + B·u + Bw·w + Σ Hᵢ·pᵢ, with |pᵢ| ≤ |Cxᵢ·x + Cuᵢ·u + Cwᵢ·w|.

    Parameters
    ----------
    A, B : array_like
        The nominal system.
    channels : sequence of Channel or of (H, Cx, Cu, Cw)
        Each gets a multiplier of its own.
    Bw : array_like, optional
    """

    channels: Channels

    def __init__(self, A: Any, B: Any, channels: Iterable[Any], Bw: Any = None) -> None:
        self.vertices = (read_vertex((A, B), Bw, ""),)
        self.A, self.B, self.Bw = self.vertices[0]
        if not isinstance(channels, Iterable) or not (channels := list(channels)):
            raise InputError("channels must be a non-empty list of Channel(H, Cx, Cu, Cw)")
        H, *outputs = zip(*(self._channel(item, f"channels[{k}]") for k, item in enumerate(channels)), strict=True)
        Cx, Cu, Cw = (frozen(np.vstack(parts)) for parts in outputs)
        sizes = tuple(part.shape[1] for part in H), tuple(len(part) for part in outputs[0])
        self.channels = Channels(frozen(np.hstack(H)), Cx, Cu, Cw, *sizes)

    def _channel(self, item: Any, label: str) -> list[Array]:
        if not isinstance(item, tuple | list) or not 2 <= len(item) <= 4:
            raise InputError(f"{label} must be a Channel(H, Cx, Cu, Cw)")
        channel, widths = Channel(*item), {"Cx": self.n_x, "Cu": self.n_u, "Cw": self.n_w}
        given: dict[str, Array] = {}
        rows = None
        for name, width in widths.items():
            if getattr(channel, name) is not None:
                given[name] = arguments.matrix(f"{name} of {label}", getattr(channel, name), rows, width)
                rows = len(given[name])
        if rows is None:
            raise InputError(f"{label} needs at least one of Cx, Cu and Cw")
        H = arguments.matrix(f"H of {label}", channel.H, self.n_x)
        return [H, *(given.get(name, np.zeros((rows, width))) for name, width in widths.items())]


def polytope_of(found: enclosure.Enclosure, kind: type[PolytopicSystem] = PolytopicSystem) -> PolytopicSystem:
    system = kind(found.vertices)
    system.caveat, system._witnesses, system._coarse = found.caveat, found.witnesses, found.coarse
    return system


def with_at_most(system: System, count: int) -> System:
    """Return the system, with its coarser polytope if it has one and only that has few enough vertices."""
    if system._coarse is None or not len(system._coarse) <= count < len(system.vertices):
        return system
    prompt = copy(without_delay(system))
    prompt.vertices = system._coarse
    return prompt.delayed(delays_of(system)).labelled(system.state_names, system.input_names)


def box_of(system: System) -> Box | None:
    """Return the states and inputs for which the model holds, if it does not hold for all."""
    return system._box


def is_widened(system: System) -> bool:
    return system._witnesses is not None


def true_plants(system: System) -> tuple[Vertex, ...]:
    """Return plants that the user's own model produces. Only those can show that something fails."""
    if system._witnesses is None:
        return system.vertices
    return PolytopicSystem(system._witnesses).delayed(delays_of(system)).vertices


def as_system(system: Any) -> System:
    """Return a system as it is, and convert a python-control one."""
    if is_control(system):
        return LinearSystem(system)
    if not isinstance(system, System):
        raise InputError(
            "system must be a LinearSystem, PolytopicSystem, NormBoundedSystem, TimeVaryingSystem or a python-control "
            f"StateSpace, found {type(system).__name__}"
        )
    return system


def output_matrix(system: System, value: Any, name: str = "performance_output") -> Array:
    """Return the user's output matrix, or the identity."""
    return frozen(np.eye(system.n_x)) if value is None else arguments.matrix(name, value, None, system.n_x)
