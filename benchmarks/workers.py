"""The throughput of a Monte-Carlo study on two local workers against one, start-up included."""

from time import perf_counter

import robustmpc as rm
from robustmpc.files.output import markdown_text
from robustmpc.studies.monte_carlo import Study


def run(quick: bool = False) -> str:
    experiment = rm.load_case("loop-18x14", {"stations": 5, "trains": 3, "steps": 2} if quick else {}).experiment()
    study, seconds = Study([({}, experiment)], ["robust"], 2 if quick else 16, seed=0), []
    for workers in (1, 2):
        start = perf_counter()
        list(study.execute(study.tasks, workers))
        seconds.append(perf_counter() - start)
    rows = [[str(k), f"{t:.3g}", f"{seconds[0] / t:.2f}"] for k, t in enumerate(seconds, 1)]
    return markdown_text(["Workers", f"{study.runs} runs of loop-18x14 (s)", "throughput"], rows)
