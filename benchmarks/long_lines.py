"""Sizes beyond the published ones, beside CSDP as far as it can go."""

import numpy as np

from benchmarks.common import alone, installed, label, measure
from robustmpc.files.output import markdown_text


def run(quick: bool = False) -> str:
    published, sizes = ((5, 3), [(6, 4), (8, 5)]) if quick else ((34, 22), [(45, 30), (60, 40), (100, 70), (200, 140)])
    (peer,) = installed("csdp") or ["clarabel"]
    yardstick = alone(measure([published], [peer], repeats=3, time_limit=600)[published, peer])
    rows = measure(sizes[:3], ["structured"], repeats=3, time_limit=600)
    rows |= measure(sizes[3:], ["structured"], repeats=1, time_limit=3600) if sizes[3:] else {}
    theirs = alone(measure(sizes[1:2], [peer], repeats=1, time_limit=3600)[sizes[1], peer])
    lines, first = [], rows[sizes[0], "structured"].samples[0].seconds
    for (size, _), row in rows.items():
        seconds = row.samples[0].seconds
        growth = f"{np.log(seconds / first) / np.log(size[0] / sizes[0][0]):.1f}" if size != sizes[0] else ""
        faster = f"{theirs / seconds:.0f} ({theirs:.3g} s)" if size == sizes[1] else ""
        cells = [label(size), f"{row.gamma}", f"{row.seconds:.3g}", f"{row.seconds / yardstick:.2f}", faster, growth]
        lines.append([*cells, f"{row.record('loop')['peak_memory_mb']:.0f}"])
    header = ["(N, M)", "γ", "step (s)", f"÷ {peer} at {label(published)}, {yardstick:.3g} s"]
    return markdown_text([*header, f"times faster than {peer}", f"exponent from {label(sizes[0])}", "MB"], lines)
