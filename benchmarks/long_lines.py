"""Sizes beyond the published ones, against the time that Clarabel takes at (18, 14)."""

from benchmarks.common import label, measure
from robustmpc.files.output import markdown_text


def run(quick: bool = False) -> str:
    small, sizes = ((5, 3), [(8, 5)]) if quick else ((18, 14), [(45, 30), (60, 40)])
    yardstick = measure([small], ["clarabel"], repeats=3, time_limit=300)[small, "clarabel"].seconds
    rows = [
        [
            label(size),
            f"{row.gamma}",
            f"{row.seconds:.3g}",
            f"{row.seconds / yardstick:.2f}",
            f"{row.record('loop')['peak_memory_mb']:.0f}",
        ]
        for (size, _), row in measure(sizes, ["structured"], repeats=3, time_limit=600).items()
    ]
    return markdown_text(["(N, M)", "γ", "step (s)", f"÷ Clarabel at {label(small)}, {yardstick:.3g} s", "MB"], rows)
