"""The throughput of a Monte-Carlo study on two local workers against one, start-up included."""

from statistics import fmean
from time import perf_counter

import robustmpc as rm
from robustmpc.files.output import markdown_text
from robustmpc.studies.monte_carlo import Study

BATCH = 8


def run(quick: bool = False) -> str:
    experiment = rm.load_case("loop-18x14", {"stations": 5, "trains": 3, "steps": 2} if quick else {}).experiment()
    study, seconds = Study([({}, experiment)], ["robust"], 2 if quick else 32, seed=0), {1: 0.0, 2: 0.0}
    steps: dict[int, list[float]] = {1: [], 2: []}
    busy = {1: 0.0, 2: 0.0}
    # The two take turns, so that a drift in the machine's speed affects them alike.
    for first in range(0, study.runs, BATCH):
        for workers in seconds:
            start = perf_counter()
            for outcome in study.execute(study.tasks[first : first + BATCH], workers):
                steps[workers].append(outcome.seconds)
                busy[workers] += outcome.seconds * sum(outcome.guarantees.values())
            seconds[workers] += perf_counter() - start
    rows = [
        [str(k), f"{t:.3g}", f"{seconds[1] / t:.2f}", f"{1e3 * fmean(steps[k]):.3g}", f"{busy[k] / (k * t):.1%}"]
        for k, t in seconds.items()
    ]
    header = ["Workers", f"{study.runs} runs of loop-18x14 (s)", "throughput", "step (ms)", "time spent in steps"]
    return markdown_text(header, rows)
