"""The structured solver beside the fastest peers, on the published sizes and one thread."""

from benchmarks.common import alone, difference, installed, label, measure, ratio
from robustmpc.files.output import markdown_text
from robustmpc.timing.problems import PUBLISHED


def run(quick: bool = False) -> str:
    sizes, peers, lines = [(5, 3)] if quick else list(PUBLISHED), installed("csdp", "copt", "qics", "sdpa"), []
    for uncertainty in ("per-train", "paper"):
        rows = measure(
            sizes, ["structured", *peers], repeats=1 if quick else 3, time_limit=120, uncertainty=uncertainty
        )
        for size in sizes:
            ours, others = rows[size, "structured"], [rows[size, name] for name in peers]
            fastest = min(others, key=lambda peer: ratio(peer, ours))
            cells = [label(size), uncertainty, f"{ours.seconds:.3g}", ours.record("loop")["path"]]
            cells += [f"{alone(peer):.3g}" if peer.samples else "no answer" for peer in others]
            cells += [f"{ratio(fastest, ours):.1f} ({fastest.solver})", f"{difference(others, ours):.0e}"]
            lines.append(cells)
    header = ["(N, M)", "uncertainty", "structured", "path", *(name.upper() for name in peers)]
    return markdown_text([*header, "times faster than the fastest", "α differs by"], lines)
