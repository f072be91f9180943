"""A Dask cluster that is watched, so that a study never waits without a word for workers that are gone."""

import logging
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from lmi.errors import InputError, missing_extra

CONNECT_SECONDS = 10.0
#: How long a cluster may have no worker: at the start, and after its last one was lost.
FIRST_WORKER_SECONDS, LOST_WORKER_SECONDS = 60.0, 20.0
_POLL_SECONDS = 1.0


def failures() -> tuple[type[BaseException], ...]:
    """Return what Dask raises when it loses a scheduler or a worker."""
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    return KilledWorker, ClosedClientError, CancelledError, OSError


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("a Dask scheduler", "cluster") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"scheduler: no Dask scheduler answers at {address!r}; start one with `dask scheduler`"
        ) from None
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)  # it would print a traceback for each lost connection
    try:
        try:
            client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"scheduler: {address!r} has no workers; start one with `dask worker {address}`") from None
        yield client
    finally:
        with suppress(*failures()):
            client.close(timeout=CONNECT_SECONDS)
        logger.setLevel(level)


def results(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """Yield each result as it ends. Raise `ConnectionError` if the scheduler or every worker is gone."""
    done: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left, alone_since = len(futures), None
    while left:
        try:
            future = done.get(timeout=_POLL_SECONDS)
        except Empty:
            if client.status != "running":
                raise ConnectionError("its scheduler was lost") from None
            if client.sync(client.scheduler.ncores, callback_timeout=6 * CONNECT_SECONDS):
                alone_since = None
            elif alone_since is None:
                alone_since = monotonic()
                print(
                    f"note: the cluster has no worker left; waiting {LOST_WORKER_SECONDS:g} s for one", file=sys.stderr
                )
            elif monotonic() - alone_since > LOST_WORKER_SECONDS:
                raise ConnectionError("its last worker was lost") from None
            continue
        left -= 1
        yield future.result(timeout=6 * CONNECT_SECONDS)
