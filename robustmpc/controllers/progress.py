"""A progress bar with an estimate of the time left, on a terminal or in a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Progress is shown only for work that has taken this many seconds.
_PATIENCE = 1.0
Report = Callable[[int, int], None]
_shown: ContextVar[Report | None] = ContextVar("shown", default=None)


@contextmanager
def working(activity: str) -> Iterator[Report]:
    """Yield a function that takes the count done, and the total. Inner work reports to a bar that is already shown."""
    if _shown.get() is not None or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield _shown.get() or (lambda *_: None)
        return
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn(), progress.TextColumn(activity), progress.BarColumn()
    figures = progress.TaskProgressColumn(), progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
    bar = progress.Progress(*columns, *figures, console=Console(stderr=True), transient=True, redirect_stdout=False)
    job, timer = bar.add_task("", total=None), threading.Timer(_PATIENCE, bar.start)

    def report(done: int, total: int) -> None:
        bar.update(job, completed=done, total=total)

    timer.start()
    token = _shown.set(report)
    try:
        yield report
    finally:
        _shown.reset(token)
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
