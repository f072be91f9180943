"""What several benchmarks share."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from lmi.errors import InputError
from lmi.solvers import solver_name
from robustmpc.timing.benchmark import THREAD_VARIABLES, Benchmark, Row
from robustmpc.timing.problems import Size

ONE_THREAD = dict.fromkeys(THREAD_VARIABLES, "1")


def measure(
    sizes: Sequence[Size], solvers: Sequence[str], model: str = "loop", **options: Any
) -> dict[tuple[Size, str], Row]:
    """Run `robustmpc bench` and return its rows by size and solver."""
    return {(row.size, row.solver): row for row in Benchmark(model, sizes, solvers, **options).run()}


def in_turns(ways: Sequence[Callable[[], Any]], repeats: int, seconds: float = 1.0) -> list[float]:
    """Return the median time of each way. They take turns, and no new turn begins after `seconds`."""
    times, end = list[Any](), perf_counter() + seconds
    while len(times) < repeats and (not times or perf_counter() < end):
        marks = [perf_counter()]
        for way in ways:
            way()
            marks.append(perf_counter())
        times.append(np.diff(marks))
    return list(np.median(times, axis=0))


def label(size: Size) -> str:
    return str(size)


def installed(*solvers: str) -> list[str]:
    found = []
    for solver in solvers:
        with suppress(InputError):
            found.append(solver_name(solver))
    return found


def alone(row: Row) -> float:
    """Return the median time inside the solver itself, without building or checking. NaN if it gave no answer."""
    return float(np.median([sample.timing.solve for sample in row.samples])) if row.samples else np.nan


def ratio(peer: Row, ours: Row) -> float:
    """Return the median, over the states that both solved, of the peer's own time over that of our whole step."""
    pairs = list(zip(peer.samples, ours.samples, strict=False))
    return float(np.median([theirs.timing.solve / own.seconds for theirs, own in pairs])) if pairs else np.inf


def difference(peers: Sequence[Row], ours: Row) -> float:
    """Return the largest relative difference in α, over the peers' answers that passed the check."""
    pairs = [pair for peer in peers for pair in zip(peer.samples, ours.samples, strict=False)]
    return max((abs(theirs.value / own.value - 1) for theirs, own in pairs if theirs.passed), default=np.nan)
