"""Li, De Schutter, Yang and Gao (2016): robust MPC on a loop line."""

import numpy as np

import lmi
import robustmpc as rm
from papers.claims import Findings, differs, not_reproducible, reproduced
from papers.li2016_printed import printed_problem
from robustmpc.metro import LoopLine
from robustmpc.studies.experiments import Experiment
from robustmpc.timing.problems import PUBLISHED, loop_controller, loop_state

#: The saving is a mean over this many seeds, or over the second number in a slow run.
SEEDS, MANY_SEEDS = 3, 50


def _saved_for_train_1(experiment: Experiment, seed: int) -> float:
    """The paper's 83% is for train 1 alone, which is the last entry of the state."""
    ours, idle = (np.maximum(experiment.run(name, seed)[0].states[1:, -1], 0).sum() for name in ("robust", "none"))
    return float(100 * (1 - ours / idle))


def reproduce(slow: bool = False) -> Findings:
    experiment = rm.load_case("loop-18x14").experiment()
    (robust, ours), (idle, baseline) = experiment.run("robust"), experiment.run("none")
    saved = [_saved_for_train_1(experiment, seed) for seed in range(MANY_SEEDS if slow else SEEDS)]
    smallest = rm.min_attenuation(LoopLine(18, 14).system("paper"), 0.1, 0.1).gamma
    x = loop_state(18, 0, 0)
    compact = loop_controller((18, 14), "paper", 3.2).solve(x).cost_bound
    printed = lmi.solve(printed_problem(18, 14, 3.2, x)).objective
    seconds = [
        loop_controller(size, "paper", gamma).solve(loop_state(size[0], 0, 0)).timing.total
        for size, (_, gamma) in PUBLISHED.items()
    ]
    claims = [
        reproduced("largest delay under control (s)", 8, ours["max_delay"], within=0.5),
        differs(f"delay saved for train 1 (%), mean of {len(saved)} seeds", 83, np.mean(saved), "it is one run there"),
        not_reproducible("the same, least and most", 83, [min(saved), max(saved)], "its disturbances are not given"),
        reproduced("delays pass 50 s without control", 1, baseline["max_delay"] > 50),
        differs("a feasible γ for (38)", 2.9, smallest, "this is the smallest; 2.9 needs the per-train description"),
        reproduced("α of (38) as printed, against the compact form", printed, compact, within=0.007),
        not_reproducible(
            "Table 1, seconds per step",
            [t for t, _ in PUBLISHED.values()],
            seconds,
            "other hardware and solver; no γ is given per size",
        ),
    ]
    return Findings(claims, experiment.figures({"robust": robust, "none": idle}, 0))
