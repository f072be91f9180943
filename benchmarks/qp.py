"""A QP-MPC step against the same QP as a parametrised cvxpy problem, and its growth with the stations."""

from benchmarks.common import label, measure
from robustmpc.files.output import markdown_text
from robustmpc.timing.benchmark import QP_SOLVERS


def run(quick: bool = False) -> str:
    sizes, solvers = ([(12, 3)], QP_SOLVERS[:2]) if quick else ([(12, 3), (120, 3), (120, 10)], QP_SOLVERS)
    found, rows = measure(sizes, solvers, "qp", repeats=1 if quick else 15, time_limit=120), []
    for size in sizes:
        ours, *peers = (found[size, solver].seconds for solver in solvers)
        growth = ours / found[sizes[0], "piqp"].seconds
        rows.append(
            [label(size), *(f"{1e3 * t:.3g}" for t in (ours, *peers)), f"{min(peers) / ours:.1f}", f"{growth:.1f}"]
        )
    header = ["(stations, horizon)", "QPMPC (ms)", *(f"{name} (ms)" for name in solvers[1:])]
    return markdown_text([*header, "times faster than the fastest", "÷ first row"], rows)
