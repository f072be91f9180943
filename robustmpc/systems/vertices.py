"""One plant's matrices, from any of the forms in which a user may give them."""

from typing import Any

import numpy as np

from lmi.errors import InputError
from lmi.formulations.data import Vertex
from robustmpc.systems import arguments, sampling


def is_control(item: Any) -> bool:
    return hasattr(item, "isctime")  # by its methods, so that python-control is imported only by those who use it


def _is_known(item: Any) -> bool:
    """Return whether it is a `LinearSystem`."""
    return len(getattr(item, "vertices", ())) == 1 and item.channels is None


def sampled_vertex(item: Any, dt: float | None, label: str) -> Vertex:
    if not is_control(item):
        vertex = read_vertex(item, None, label)
        return vertex if dt is None or _is_known(item) else sampling.held(vertex, dt)
    if item.isdtime(strict=True):
        if dt is not None and item.dt is not True and not np.isclose(item.dt, dt, rtol=1e-9, atol=0):
            raise InputError(f"{label} has the sampling time {item.dt}, but dt is {dt}")
        return read_vertex(item, None, label)
    if dt is None or not hasattr(item, "A"):
        raise InputError(f"{label} is in continuous time, so it needs dt, and must be a StateSpace system")
    return sampling.held(read_vertex((item.A, item.B), None, label), dt)


def read_vertex(item: Any, Bw: Any, label: str) -> Vertex:
    of = f" of {label}" if label else ""
    if is_control(item):
        if item.isctime(strict=True):
            raise InputError(
                f"{label or 'the system'} is in continuous time; sample it first, with control.c2d(sys, Ts)"
            )
        if not hasattr(item, "A"):
            raise InputError(f"{label or 'the system'} has no state; convert it first, with control.ss(sys)")
        item = (item.A, item.B)
    elif _is_known(item):
        item = item.vertices[0]
    if not isinstance(item, tuple | list) or len(item) not in (2, 3):
        raise InputError(f"{label} must be (A, B), (A, B, Bw) or a StateSpace system")
    A = arguments.square(f"A{of}", item[0])
    if len(item) == 3 and item[2] is not None and getattr(item[2], "size", None) != 0:
        Bw = item[2]
    disturbance = (
        np.zeros((len(A), 0))
        if Bw is None or getattr(Bw, "size", None) == 0
        else arguments.matrix(f"Bw{of}", Bw, len(A))
    )
    return Vertex(A, arguments.matrix(f"B{of}", item[1], len(A)), disturbance)
