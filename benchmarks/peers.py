"""The structured solver beside Clarabel, SCS, SDPA and CVXOPT, on the same compact, scaled problem and one thread."""

import numpy as np

from benchmarks.common import label, measure
from robustmpc.files.output import markdown_text
from robustmpc.timing.benchmark import PUBLISHED, Row

SLOW_PEERS = ("clarabel", "cvxopt", "scs")


def _cell(row: Row) -> str:
    if not row.samples:
        return str(row.failure)
    alone = np.median([sample.timing.solve for sample in row.samples])
    return f"{row.seconds:.3g} ({alone:.3g})" + ("" if all(s.passed for s in row.samples) else " †")


def _agreement(row: Row, ours: Row) -> float:
    return max(abs(theirs.value / own.value - 1) for theirs, own in zip(row.samples, ours.samples, strict=False))


def run(quick: bool = False) -> str:
    sizes = [(5, 3)] if quick else list(PUBLISHED)
    # SDPA is the nearest rival, so it takes turns with us over five states. The others get the first of them.
    rows = measure(sizes, ["structured", "sdpa"], repeats=1 if quick else 5, time_limit=300)
    rows |= measure(sizes, SLOW_PEERS[:1], repeats=1, time_limit=300)
    rows |= measure(sizes, SLOW_PEERS[1:], repeats=1, time_limit=60)
    looser = measure(sizes, ["structured", "sdpa"], repeats=3, time_limit=300, uncertainty="paper")
    looser |= measure(sizes, ["scs"], repeats=1, time_limit=30, uncertainty="paper")
    times, ratios = [], []
    for size in sizes:
        ours, peers = rows[size, "structured"], [rows[size, name] for name in ("sdpa", *SLOW_PEERS)]
        published = f"{PUBLISHED[size][0]}" if size in PUBLISHED else ""
        times.append([label(size), f"{ours.seconds:.3g}", *(_cell(peer) for peer in peers), published])
        finished, record = [peer for peer in peers if peer.samples], ours.record("loop")
        fastest, clarabel = min(finished, key=lambda peer: peer.seconds), rows[size, "clarabel"]
        checked = [_agreement(peer, ours) for peer in finished if all(s.passed for s in peer.samples)]
        rival = min(
            (looser[size, name] for name in ("sdpa", "scs")), key=lambda row: np.nan_to_num(row.seconds, nan=np.inf)
        )
        ratios.append(
            [
                label(size),
                f"{fastest.seconds / ours.seconds:.1f} ({fastest.solver})",
                f"{rival.seconds / looser[size, 'structured'].seconds:.1f} ({rival.solver})",
                f"{clarabel.seconds / ours.samples[0].seconds:.0f}",
                f"{max(checked, default=np.nan):.0e}",
                f"{ours.samples[0].value:.6g}",
                f"{record['iterations']:.0f}",
                f"{np.median([s.seconds / s.timing.factor for s in ours.samples]):.2f}",
                f"{record['peak_memory_mb']:.0f}",
            ]
        )
    first = ["(N, M)", "structured", "SDPA", "Clarabel", "CVXOPT", "SCS", "published, other hardware"]
    second = [
        "(N, M)",
        "times faster than the fastest peer",
        "the same, paper's uncertainty",
        "than Clarabel",
        "α differs by",
        "α",
        "iterations",
        "step ÷ Cholesky",
        "MB",
    ]
    return f"{markdown_text(first, times)}\n{markdown_text(second, ratios)}"
