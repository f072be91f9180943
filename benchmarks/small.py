"""Small polytopes and many vertices, beside CSDP and parametrised cvxpy."""

from benchmarks.common import alone, difference, installed, label, measure, ratio
from robustmpc.files.output import markdown_text
from robustmpc.timing.peers import PARAMETRISED

SIZES = [(2, 1, 2), (4, 1, 2), (4, 2, 16), (6, 2, 64), (12, 4, 4), (4, 1, 256)]


def run(quick: bool = False) -> str:
    sizes, peers, lines = SIZES[:1] if quick else SIZES, [*installed("csdp"), PARAMETRISED], []
    rows = measure(sizes, ["structured", *peers], "polytope", repeats=1 if quick else 6, time_limit=120)
    for size in sizes:
        ours, others = rows[size, "structured"], [rows[size, name] for name in peers]
        fastest = min(others, key=lambda peer: ratio(peer, ours))
        cells = [label(size), f"{1e3 * ours.seconds:.3g}", *(f"{1e3 * alone(peer):.3g}" for peer in others)]
        lines.append([*cells, f"{ratio(fastest, ours):.1f}", f"{difference(others[-1:], ours):.0e}"])
    header = ["(states, inputs, vertices)", "structured (ms)", *(f"{name} (ms)" for name in peers)]
    return markdown_text([*header, "times faster than the faster", "α differs from cvxpy's by"], lines)
