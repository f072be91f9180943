"""What several benchmarks share."""

from collections.abc import Sequence
from typing import Any

from robustmpc.timing.benchmark import THREAD_VARIABLES, Benchmark, Row, Size

ONE_THREAD = dict.fromkeys(THREAD_VARIABLES, "1")


def measure(
    sizes: Sequence[Size], solvers: Sequence[str], model: str = "loop", **options: Any
) -> dict[tuple[Size, str], Row]:
    """Run `robustmpc bench` and return its rows by size and solver."""
    return {(row.size, row.solver): row for row in Benchmark(model, sizes, solvers, **options).run()}


def label(size: Size) -> str:
    return f"({size[0]}, {size[1]})"
