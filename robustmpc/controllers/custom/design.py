"""What a user's design function is given and returns, and how it is called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array, root
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Specification, Vertex
from robustmpc.proofs import laws
from robustmpc.systems import arguments
from robustmpc.systems.models import Channel
from robustmpc.systems.user_code import fault


@dataclass(frozen=True, eq=False)
class Design:
    """What a design function returns. `CustomMPC` derives the cost bound and any multipliers, and checks it all.

    Like the function's x, an input here is measured from its value at the set-point.

    Parameters
    ----------
    K : array_like
        The gain of u = K·x, or one per vertex for a scheduled law.
    P : array_like
        The Lyapunov matrix, such that x'·P·x bounds the cost; or one per vertex.
    u : array_like, optional
        A first move other than K·x.
    auxiliary : array_like, optional
        The law is then K·x saturated at the limits, and this gain keeps those limits on the ellipsoid.
    """

    K: Any
    P: Any
    u: Any = None
    auxiliary: Any = None


class Room(NamedTuple):
    """|C·s| ≤ room, for the input or the next state s. An input `saturates` at a limit that is on it alone."""

    C: Array
    room: float
    saturates: bool


@dataclass(frozen=True, eq=False)
class DesignData:
    """A controller's problem in the terms that an LMI needs. All signals are measured from the set-point.

    With a rate, the state includes the last input, and the input is the change of the plant's.

    Attributes
    ----------
    vertices : tuple of (A, B, Bw)
        Without γ, Bw has no columns.
    channels : tuple of Channel
        Those of a norm-bounded plant.
    C, D : ndarray
        The stage cost is |C·x + D·u|². With γ, it includes the performance output.
    gamma : float or None
    input_limits, state_limits : tuple of (C, room, saturates)
        Each says |C·u| ≤ room, or |C·x⁺| ≤ room. Of a limit with two sides, it is the nearer one. `saturates` is true
        for a limit on one input.
    u_bounds : (lower, upper)
        Both sides of those, for a first move.
    """

    vertices: tuple[Vertex, ...]
    channels: tuple[Channel, ...]
    C: Array
    D: Array
    gamma: float | None
    input_limits: tuple[Room, ...]
    state_limits: tuple[Room, ...]
    u_bounds: tuple[Array, Array]


def data_of(spec: Specification) -> DesignData:
    n_w = 0 if spec.gamma is None else spec.vertices[0].Bw.shape[1]
    half = block_diag(root(spec.state_weight), root(spec.R))
    if spec.gamma is not None and spec.Dz is not None:
        output = np.hstack([spec.Cz, spec.Dz])
        half = root(block_diag(spec.Q, spec.R) + output.T @ output)
    channels: tuple[Channel, ...] = ()
    if (c := spec.channels) is not None:
        entering = np.hsplit(c.H, np.cumsum(c.p_sizes)[:-1])
        leaving = (np.vsplit(rows, np.cumsum(c.q_sizes)[:-1]) for rows in (c.Cx, c.Cu, c.Cw[:, :n_w]))
        channels = tuple(map(Channel, entering, *leaving))
    lower, upper = laws.input_box(spec)
    return DesignData(
        tuple(Vertex(A, B, Bw[:, :n_w]) for A, B, Bw in spec.vertices),
        channels,
        half[:, : spec.n_x],
        half[:, spec.n_x :],
        spec.gamma,
        _rooms(spec, "input"),
        _rooms(spec, "next state"),
        (lower - spec.u_centre, upper - spec.u_centre),
    )


def _rooms(spec: Specification, signal: str) -> tuple[Room, ...]:
    found = []
    for limit in spec.limits:
        if limit.signal == signal:
            radii = limit.groups(limit.radii(spec.x_centre, spec.u_centre)[:, None])[:, 0, 0]
            saturates = laws.saturates(limit)
            found += [Room(C, float(room), saturates) for C, room in zip(limit.groups(limit.C), radii, strict=True)]
    return tuple(found)


def called(name: str, function: Callable[..., Any], *given: Any) -> Any:
    """Call the user's code. A solver's failure stays one, and any other exception is a fault that is pointed to."""
    try:
        return function(*given)
    except (InfeasibleError, SolverError) as error:
        raise type(error)(f"{name} found no design: {error}") from None
    except Exception as error:
        if _is_a_solvers(error):
            raise SolverError(f"{name} found no design: {type(error).__name__}: {error}") from None
        raise fault(name, function, error) from error


def _is_a_solvers(error: Exception) -> bool:
    """cvxpy and other packages have a SolverError of their own. A failed solve also leaves matrices with no inverse."""
    if isinstance(error, np.linalg.LinAlgError):
        return "square" not in str(error)
    return any(kind.__name__ == "SolverError" for kind in type(error).__mro__)


def read_design(found: Any, spec: Specification) -> Design:
    """Return a design with arrays of the right shapes: P as a stack, and K as one if there is one per vertex."""
    if found is None:
        raise SolverError("design found no design: it returned None")
    if not isinstance(found, Design):
        raise InputError(f"design must return a Design(K, P), found {arguments.brief(found)}")
    n, m, count = spec.n_x, spec.n_u, len(spec.vertices)
    K, P = _matrices("K", found.K, (m, n), count), _matrices("P", found.P, (n, n), count)
    u = None if found.u is None else arguments.vector("u of the design", _numbers("u", found.u), m)
    auxiliary = None if found.auxiliary is None else _matrices("auxiliary", found.auxiliary, (m, n), 1)[0]
    return Design(K if len(K) > 1 else K[0], (P + P.mT) / 2, u, auxiliary)


def _numbers(name: str, value: Any) -> Array:
    """NaN and overflow are what a failed solve leaves, and no fault of the code."""
    try:
        return arguments.array(f"{name} of the design", value)
    except InputError as error:
        if "must be real numbers" in str(error):
            raise
        raise SolverError(str(error)) from None


def _matrices(name: str, value: Any, shape: tuple[int, int], count: int) -> Array:
    """Return one matrix, or one per vertex, as a stack."""
    found = _numbers(name, value)
    accepted = [shape, (1, *shape), (count, *shape)]
    if min(shape) == 1:  # a row or a column may be flat
        accepted.append((max(shape),))
    if shape == (1, 1):
        accepted.append(())
    if found.shape in accepted:
        return found.reshape(-1, *shape)
    each = f", or be {count} such matrices with one per vertex" if count > 1 else ""
    raise InputError(f"{name} of the design must have shape {shape}{each}, found {found.shape}")
