"""From what a plant function returns, and a controller, to the loop. The entries are floats or rational functions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from lmi.errors import InputError
from robustmpc.proofs.loops.model import Parts
from robustmpc.systems import arguments
from robustmpc.systems.models import LinearSystem
from robustmpc.systems.rational import NotRational, is_zero, solved
from robustmpc.systems.tracing import StateSpace, Transfer
from robustmpc.systems.vertices import is_control

#: Turns an array into one of floats, or of rational functions.
Numbers = Callable[[Any], Any]
_FORMS = '(A, B), (A, B, Bw), {"numerator": ..., "denominator": ...} or a python-control system'


class Plant(NamedTuple):
    """`flow` is [A B Bw]. `outputs` is on the same (x, u, w), if the plant has outputs of its own."""

    flow: Any
    inputs: int
    outputs: Any = None
    has_disturbance: bool = False


class Law(NamedTuple):
    """[A B; C D] of a controller, from y and its derivatives to u. Its sign is that of u = K·y."""

    matrix: Any
    states: int = 0
    derivatives: int = 0


def _shaped(name: str, value: Any, numbers: Numbers, rows: int | None = None) -> Any:
    try:
        found = numbers(value)
    except NotRational:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be real numbers in rows of equal length, found {arguments.brief(value)}"
        ) from None
    found = np.asarray(found)
    if found.ndim < 2:
        found = found.reshape((1, -1) if rows in (None, 1) else (-1, 1))
    if found.ndim != 2 or rows not in (None, len(found)):
        raise InputError(f"{name} must have {rows or 'its'} rows, found shape {found.shape}")
    return found


def _realised(numerator: Any, denominator: Any, numbers: Numbers) -> tuple[StateSpace, list[Any]]:
    """Return a transfer function's proper part in companion form, and the factors of s, s² and so on."""
    top, bottom = (
        list(_shaped(name, part, numbers).flat)
        for name, part in (("numerator", numerator), ("denominator", denominator))
    )
    for part in (top, bottom):
        while len(part) > 1 and is_zero(part[0]):
            del part[0]
    if is_zero(bottom[0]):
        raise InputError("the denominator is 0")
    n, lead = len(bottom) - 1, bottom[0]
    top = [0 * lead] * (n + 1 - len(top)) + [entry / lead for entry in top]
    bottom = [entry / lead for entry in bottom]
    quotient = []
    while len(top) > n:
        quotient.append(top[0])
        top = [entry - top[0] * other for entry, other in zip(top, bottom + [0] * len(top), strict=False)][1:]
    A = numbers(np.eye(n, k=-1))
    A[:1] = [-entry for entry in bottom[1:]]
    return StateSpace(A, numbers(np.eye(n, 1)), numbers([top]), numbers([quotient[-1:]])), quotient[-2::-1]


def _state_space(name: str, item: Any, numbers: Numbers) -> tuple[StateSpace, list[Any]]:
    if isinstance(item, Mapping):
        if set(item) != {"numerator", "denominator"}:
            raise InputError(f"{name} as a dict needs the keys numerator and denominator, found {list(item)}")
        return _realised(item["numerator"], item["denominator"], numbers)
    if isinstance(item, Transfer):
        return _realised(item.numerator, item.denominator, numbers)
    if not hasattr(item, "A"):
        if not hasattr(item, "den"):
            raise InputError(f"{name} must be a StateSpace or a TransferFunction, found {type(item).__name__}")
        return (
            _realised(item.num[0][0], item.den[0][0], numbers)
            if item.issiso()
            else (_entrywise(name, item, numbers), [])
        )
    A = np.atleast_2d(numbers(item.A))
    n = A.shape[0] if A.size else 0
    if not n:
        D = _shaped("D", item.D, numbers)
        return StateSpace(A[:0, :0], D[:0], D[:, :0], D), []
    B, C = _shaped("B", item.B, numbers, n), np.reshape(numbers(item.C), (-1, n))
    D = numbers(item.D)
    D = np.broadcast_to(D, (len(C), B.shape[1])) if np.size(D) == 1 else np.reshape(D, (len(C), B.shape[1]))
    return StateSpace(A, B, C, D), []


def _entrywise(name: str, item: Any, numbers: Numbers) -> StateSpace:
    """Each entry gets states of its own. That adds no hidden mode if no two in a row or a column have any."""
    entries = {
        index: _realised(item.num[index[0]][index[1]], item.den[index[0]][index[1]], numbers)
        for index in np.ndindex(item.noutputs, item.ninputs)
    }
    orders = np.reshape([len(own.A) for own, _ in entries.values()], (item.noutputs, item.ninputs))
    if max(np.count_nonzero(orders, axis=k).max() for k in (0, 1)) > 1 or any(more for _, more in entries.values()):
        raise InputError(f"{name} has several inputs or outputs, and must be given as a StateSpace system")
    n, first = int(orders.sum()), 0
    whole = numbers(np.zeros((n + item.noutputs, n + item.ninputs)))
    for (i, j), ((A, B, C, D), _) in entries.items():
        own = slice(first, first := first + len(A))
        whole[own, own], whole[own, n + j], whole[n + i, own], whole[n + i, n + j] = A, B[:, 0], C[0], D[0, 0]
    return StateSpace(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])


def read_plant(item: Any, numbers: Numbers, *, is_closed: bool) -> Plant:
    """A plant with no Bw is disturbed at its input. If the loop `is_closed`, it may also be the matrix A alone."""
    if isinstance(item, LinearSystem):
        item = item.vertices[0]
    if isinstance(item, Mapping | Transfer | StateSpace) or is_control(item):
        (A, B, C, D), derivatives = _state_space("the plant", item, numbers)
        if derivatives:
            raise InputError("the plant is improper: its numerator has a higher degree than its denominator")
        return Plant(np.hstack([A, B, B]), B.shape[1], np.hstack([C, D, D]), has_disturbance=True)
    if is_closed and not isinstance(item, tuple):
        with suppress(InputError):
            A = _shaped("A", item, numbers)
            if len(A) == A.shape[1]:
                return Plant(A, 0)
    if not isinstance(item, tuple | list) or len(item) not in (2, 3):
        raise InputError(f"plant must return {_FORMS}, found {arguments.brief(item)}")
    A = _shaped("A", item[0], numbers)
    if len(A) != A.shape[1]:
        raise InputError(f"A must be square, found shape {A.shape}")
    B = _shaped("B", item[1], numbers, len(A))
    has_disturbance = len(item) == 3 and item[2] is not None and getattr(item[2], "size", 1) > 0
    Bw = _shaped("Bw", item[2], numbers, len(A)) if has_disturbance else B
    return Plant(np.hstack([A, B, Bw]), B.shape[1], None, has_disturbance)


def read_law(controller: Any, inputs: int, numbers: Numbers) -> Law | None:
    """python-control's controller acts in negative feedback."""
    if controller is None:
        return None
    if not is_control(controller):
        return Law(numbers(arguments.matrix("controller", controller, inputs)))
    (A, B, C, D), derivatives = _state_space("controller", controller, numbers)
    if len(D) != inputs:
        raise InputError(f"controller has {len(D)} outputs, and the plant has {inputs} inputs")
    upper = np.hstack([A, B, numbers(np.zeros((len(A), len(derivatives))))])
    lower = np.hstack([C, D, numbers(np.reshape(np.array(derivatives, object), (len(D), len(derivatives))))])
    return Law(np.vstack([upper, -lower]), len(A), len(derivatives))


def _on_all(name: str, rows: Any, plant: Plant, numbers: Numbers) -> Any:
    """Return the user's matrix on the state, or else the plant's outputs or its state, as rows on (x, u, w)."""
    n, width = plant.flow.shape
    if rows is None:
        return numbers(np.eye(n, width)) if plant.outputs is None else plant.outputs
    return numbers(arguments.matrix(name, rows, None, n) @ np.eye(n, width))


def closed(plant: Plant, law: Law | None, measured: Any, performance: Any, numbers: Numbers) -> Parts:
    (n, width), m = plant.flow.shape, plant.inputs
    y = _on_all("measured", measured, plant, numbers)
    matrix, states, derivatives = law or Law(numbers(np.zeros((m, len(y)))))
    if n + states == 0:
        raise InputError("the loop has no state")
    for _ in range(derivatives):
        if not all(map(is_zero, y[-1, n:])):
            raise InputError("controller is improper, and differentiates a signal that the input reaches at once")
        y = np.vstack([y, y[-1:, :n] @ plant.flow])
    if matrix.shape[1] != states + len(y):
        found = matrix.shape[1] - states - derivatives
        raise InputError(
            f"controller has {found} inputs, and {len(y) - derivatives} signals are measured; see `measured`"
        )

    identity = numbers(np.eye(width - m + states))
    x, own, w = np.split(identity, [n, n + states])
    seen = y[:, :n] @ x + y[:, n + m :] @ w
    u = matrix[states:] @ np.vstack([own, seen])
    cycle = matrix[states:, states:] @ y[:, n : n + m]
    if not all(map(is_zero, cycle.flat)):
        u = solved(numbers(np.eye(m)) - cycle, u)
    signals = np.vstack([x, u, w])
    rest = [
        matrix[:states] @ np.vstack([own, y @ signals]),
        _on_all("performance_output", performance, plant, numbers) @ signals,
    ]
    return Parts(plant.flow, signals, np.vstack(rest), n + states)
