"""From a matrix of transfer functions with dead times to a sampled system."""

from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.formulations.data import Vertex
from robustmpc.systems import arguments
from robustmpc.systems.sampling import held

#: A dead time this near to a whole number of samples is one.
_WHOLE = 1e-9
_DEPENDENT = 1e-10


def realised(G: Any, dt: Any, dead_time: Any, most_pending: int) -> tuple[Array, Array, Array, float | bool]:
    """Return A, B, C and the sampling time. The channels of one input share its past values."""
    period, continuous = _sampling_time(G, dt)
    shape = (G.noutputs, G.ninputs)
    times = arguments.array("dead_time", dead_time)
    times = np.full(shape, times) if times.ndim == 0 else arguments.matrix("dead_time", times, *shape)
    lags = arguments.within("dead_time", times, 0) / period
    lags = np.where(np.abs(lags - lags.round()) <= _WHOLE * np.maximum(lags, 1), lags.round(), lags)
    if not continuous and (lags % 1).any():
        raise InputError("dead_time must be a whole number of samples for a discrete-time G")
    live = [(i, j) for i, j in np.ndindex(shape) if np.any(G.num[i][j])]
    depths = [int(min(max((np.ceil(lags[k]) for k in live if k[1] == j), default=0), 1e9)) for j in range(shape[1])]
    arguments.count("dead_time in samples, over all inputs,", sum(depths), 0, most_pending)

    channels = {place: _channel(G, *place) for place in live}
    own = sum(len(A) for A, *_ in channels.values())
    n = own + sum(depths)
    if not n:
        raise InputError("G has no dynamics and no dead time, so it has no state")

    def past(j: int, lag: int) -> int:
        """Return the column of [A B] that holds input j as it was so many steps ago."""
        return n + j if lag == 0 else own + sum(depths[:j]) + lag - 1

    motion, outputs, first = np.zeros((n, n + shape[1])), np.zeros((shape[0], n)), 0
    for j, depth in enumerate(depths):
        for lag in range(depth):
            motion[past(j, lag + 1), past(j, lag)] = 1
    for (i, j), (A, B, C, D) in channels.items():
        span, (whole, part) = slice(first, first + len(A)), divmod(float(lags[i, j]), 1)
        first = span.stop
        if D and not lags[i, j]:
            raise InputError(f"G[{i}, {j}] passes its input straight through; give it a dead time or a lag")
        if D:
            outputs[i, past(j, int(np.ceil(lags[i, j])))] += D
        if len(A):
            A, newer, older = _sampled(A, B, period, part) if continuous else (A, B, 0 * B)
            outputs[i, span], motion[span, span], motion[span, past(j, int(whole))] = C, A, newer[:, 0]
            if part:
                motion[span, past(j, int(whole) + 1)] = older[:, 0]
    return *_without_repeated_modes(motion[:, :n], motion[:, n:], outputs), period


def _sampling_time(G: Any, dt: Any) -> tuple[float | bool, bool]:
    if not (hasattr(G, "isctime") and hasattr(G, "num")):
        raise InputError(f"G must be a control.TransferFunction, found {type(G).__name__}; try control.tf(G)")
    dt = None if dt is None else arguments.number("dt", dt)
    if not G.isdtime(strict=True):
        if dt is None:
            raise InputError("G is in continuous time, so it needs dt")
        return dt, True
    if dt is not None and G.dt is not True and not np.isclose(G.dt, dt, rtol=1e-9, atol=0):
        raise InputError(f"G has the sampling time {G.dt}, but dt is {dt}")
    return dt or G.dt, False


def _channel(G: Any, i: int, j: int) -> tuple[Array, Array, Array, float]:
    """Return a balanced realisation in observer form, whose first state is in the output's unit."""
    name = f"G[{i}, {j}]"
    above, below = (np.trim_zeros(arguments.array(name, part[i][j]), "f") for part in (G.num, G.den))
    if len(above) > len(below):
        raise InputError(f"{name} is improper: its numerator has the higher degree")
    above, below, order = np.pad(above, (len(below) - len(above), 0)) / below[0], below / below[0], len(below) - 1
    A, B = np.eye(order, k=1) - np.outer(below[1:], np.eye(1, order)), (above - above[0] * below)[1:, None]
    scale = matrix_balance(A, permute=False, separate=True)[1][0] if order else np.ones(1)
    scale = scale[:order] / scale[0]
    return A * scale / scale[:, None], B / scale[:, None], np.eye(1, order)[0], float(above[0])


def _sampled(A: Array, B: Array, dt: float, late: float) -> tuple[Array, Array, Array]:
    """Return Φ, and what the newer and the older input add, where each arrives this share of a sample late."""
    plant = Vertex(A, B, B[:, :0])
    after, before = held(plant, (1 - late) * dt), held(plant, late * dt)
    return held(plant, dt).A, after.B, after.A @ before.B


def _without_repeated_modes(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Channels that share an integrator or an unstable pole leave copies that no input moves or no output sees."""
    if (np.abs(np.linalg.eigvals(A)) > 1 - 1e-7).sum() < 2:
        return A, B, C
    moved = _span(A, B)
    A, B, C = (A, B, C) if moved is None else (moved.T @ A @ moved, moved.T @ B, C @ moved)
    seen = _span(A.T, C.T)
    return (A, B, C) if seen is None else (seen.T @ A @ seen, seen.T @ B, C @ seen)


def _span(A: Array, B: Array) -> Array | None:
    """Return an orthonormal basis of all that B, A·B, ... reach, or None if that is everything."""
    change, basis = A - np.eye(len(A)), np.zeros((len(A), 0))
    waiting = [column / np.linalg.norm(column) for column in B.T if column.any()]
    while waiting and basis.shape[1] < len(A):
        column = waiting.pop(0)
        for _ in range(2):
            column = column - basis @ (column @ basis)
        if (length := np.linalg.norm(column)) > _DEPENDENT:
            basis = np.column_stack([basis, column / length])
            waiting.append(change @ basis[:, -1] / (np.abs(change).max() or 1.0))
    return None if basis.shape[1] == len(A) else basis
