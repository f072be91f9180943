"""The structured solver with the libraries' default threads, against one thread."""

from contextlib import ExitStack

import numpy as np

from benchmarks.common import ONE_THREAD, label
from lmi.solvers.isolation import Worker
from robustmpc.files.output import markdown_text
from robustmpc.timing.benchmark import PUBLISHED, default_gamma
from robustmpc.timing.samples import loop_step


def run(quick: bool = False) -> str:
    rows = []
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker(environment)) for environment in (ONE_THREAD, {})]
        for size in [(5, 3)] if quick else [*PUBLISHED, (45, 30)]:
            call = (size, "structured", "per-train", default_gamma(size), 0, 0)
            turns = [
                [worker.call(loop_step, *call).seconds for worker in workers] for _ in range(4 if size[0] > 40 else 16)
            ]
            one, default = np.median(turns[1:], axis=0)
            rows.append([label(size), f"{one:.3g}", f"{default:.3g}", f"{default / one:.2f}"])
    return markdown_text(["(N, M)", "one thread (s)", "default threads (s)", "ratio"], rows)
