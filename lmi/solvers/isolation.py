"""Contain a foreign solver: silence what it prints, and run it in a process that can be killed."""

import ctypes
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import IO, Any

from lmi.errors import Error, SolverError

_START_SECONDS = 120.0  # for the child's imports, which the time limit does not count


class _Silence:
    """The streams belong to the process, so the first thread to come silences them and the last restores them."""

    lock = threading.Lock()
    depth = 0
    restore = ExitStack()


@contextmanager
def silenced() -> Iterator[None]:
    """Discard all that Python or compiled code writes to standard output and standard error."""
    with _Silence.lock:
        if _Silence.depth == 0:
            _Silence.restore.enter_context(_redirected())
        _Silence.depth += 1
    try:
        yield
    finally:
        with _Silence.lock:
            _Silence.depth -= 1
            if _Silence.depth == 0:
                _Silence.restore.close()


@contextmanager
def _redirected() -> Iterator[None]:
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with open(os.devnull, "w") as null, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            for descriptor in saved:
                os.dup2(null.fileno(), descriptor)
            yield
    finally:
        with suppress(OSError, TypeError, AttributeError):
            ctypes.CDLL(None).fflush(None)  # C's buffer would otherwise reach the restored descriptor
        for descriptor, copy in saved.items():
            os.dup2(copy, descriptor)
            os.close(copy)


class Worker:
    """A child interpreter that runs picklable calls, each under a time limit. Use it as a context manager."""

    def __init__(self, environment: dict[str, str] | None = None) -> None:
        path = os.pathsep.join(entry or os.getcwd() for entry in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", "from lmi.solvers.isolation import _serve; _serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": path, **(environment or {})},
        )
        self._replies: queue.Queue[tuple[str, Any]] = queue.Queue()
        self._reader = threading.Thread(target=self._read, args=(self._process.stdout,), daemon=True)
        self._reader.start()

    def _read(self, stream: IO[bytes]) -> None:
        with stream, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(stream))
        self._replies.put(("error", SolverError("the solver's process crashed")))

    def _reply(self, seconds: float | None) -> Any:
        try:
            kind, value = self._replies.get(timeout=seconds)
        except queue.Empty:
            self._process.kill()
            raise SolverError(f"time limit of {seconds:g} s reached") from None
        if kind == "error":
            raise value
        return value

    def call(self, function: Callable[..., Any], *arguments: Any, time_limit: float | None = None) -> Any:
        """Return function(*arguments). A crash or a time-out raises `SolverError` and ends the worker."""
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # the reader reports the crash
            pickle.dump((function, arguments), self._process.stdin)
            self._process.stdin.flush()
        self._reply(_START_SECONDS)
        return self._reply(time_limit)

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        self._process.wait()
        with suppress(BrokenPipeError):
            self._process.stdin.close()
        self._reader.join()


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def send(kind: str, value: Any) -> None:
        replies.write(pickle.dumps((kind, value)))
        replies.flush()

    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        send("ready", None)
        try:
            send("value", function(*arguments))
        except Error as error:
            send("error", error)
        except Exception as error:
            send("error", SolverError(f"{type(error).__name__}: {error}"))
