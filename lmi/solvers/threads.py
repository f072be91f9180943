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
    limiter: Any = None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(*, always: bool = False) -> Iterator[None]:
    """Run BLAS on one thread, and restore the caller's setting afterwards. `always` covers factorisations too."""
    with _State.lock:
        if _State.depth == 0:
            _State.callers = min((library.num_threads for library in _blas().lib_controllers), default=1)
            _State.limiter = _blas().limit(limits=1)
        _State.depth += 1
        if always:
            _State.callers = 1
    try:
        yield
    finally:
        with _State.lock:
            _State.depth -= 1
            if _State.depth == 0:
                _State.limiter.restore_original_limits()


def factorisation_threads(order: int) -> Any:
    """Inside `one_thread`, return a context that gives a large factorisation the caller's threads back."""
    return _blas().limit(limits=_State.callers) if order >= PARALLEL_ORDER and _State.callers > 1 else nullcontext()
