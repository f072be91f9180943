"""The offline table against the online step: time, and what it costs in control quality."""

import numpy as np

import robustmpc as rm
from robustmpc.files.output import markdown_text


def run(quick: bool = False) -> str:
    experiment = rm.load_case("loop-18x14", {"stations": 5, "trains": 3, "steps": 3} if quick else {}).experiment()
    rows, medians = [], {}
    for name, title in (("robust", "online"), ("table", "table")):
        runs = [experiment.run(name, run=k) for k in range(3)]
        medians[name] = np.median([trajectory.seconds for trajectory, _ in runs])
        means = [np.mean([metrics[key] for _, metrics in runs]) for key in ("total_delay", "max_delay", "cost")]
        certified = np.mean([guarantee == "certified" for trajectory, _ in runs for guarantee in trajectory.guarantees])
        speed = f"{medians['robust'] / medians[name]:.0f}"
        rows.append(
            [title, f"{medians[name] * 1e3:.3g}", speed, *(f"{mean:.4g}" for mean in means), f"{certified:.0%}"]
        )
    return markdown_text(
        ["", "step (ms)", "times faster", "total delay (s)", "largest delay (s)", "cost", "certified"], rows
    )
