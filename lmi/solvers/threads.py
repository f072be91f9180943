"""BLAS threads by size: one for the many small products, and the caller's own count for a large factorisation."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

#: Below this order a second thread costs a Cholesky factorisation more than it gains.
PARALLEL_ORDER = 1000


class _State:
    """The thread count is global to the process, so nested and concurrent solves share one limit."""

    lock = threading.Lock()
    depth = 0
    callers = 1
    #: The libraries that were limited, with the count that each had.
    limited: list[tuple[Any, int]] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(*, always: bool = False) -> Iterator[None]:
    """Run BLAS on one thread, and restore the caller's setting afterwards. `always` covers factorisations too."""
    with _State.lock:
        if _State.depth == 0:
            counts = [(library, library.get_num_threads()) for library in _blas().lib_controllers]
            _State.callers = min([count for _, count in counts], default=1)
            _State.limited = [pair for pair in counts if pair[1] > 1]
            for library, _ in _State.limited:
                library.set_num_threads(1)
        _State.depth += 1
        if always:
            _State.callers = 1
    try:
        yield
    finally:
        with _State.lock:
            _State.depth -= 1
            for library, count in () if _State.depth else _State.limited:
                library.set_num_threads(count)


def factorisation_threads(order: int) -> Any:
    """Inside `one_thread`, return a context that gives a large factorisation the caller's threads back."""
    return _blas().limit(limits=_State.callers) if order >= PARALLEL_ORDER and _State.callers > 1 else nullcontext()
