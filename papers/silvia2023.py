"""Silvia, Salmah and Suparwanto (2023): the headway model."""

import numpy as np
from scipy.optimize import linprog

import robustmpc as rm
from lmi.arrays import Array
from papers.claims import Findings, differs, reproduced


def least_after_two_steps(A: Array, B: Array, x: Array) -> float:
    """Return the smallest largest component that any inputs within their limits can leave."""
    reach, free, one = np.hstack([A @ B, B]), A @ A @ x, np.ones((len(x), 1))
    bounds = [(-30, 35)] * reach.shape[1] + [(0, np.inf)]
    return float(
        linprog(
            np.eye(len(bounds))[-1], np.block([[reach, -one], [-reach, -one]]), np.append(-free, free), bounds=bounds
        ).fun
    )


def reproduce(slow: bool = False) -> Findings:
    case = rm.load_case("headway-14")
    experiment = case.experiment()
    runs = {name: experiment.run(name)[0] for name in ("qp", "none")}
    ours, idle = (np.abs(run.states).max(axis=1) for run in runs.values())
    system = case.build().system
    least = least_after_two_steps(system.A, system.B, case.initial_state())
    claims = [
        differs("largest deviation after two steps", 0, ours[2], f"no admissible input gets it under {least:.2f}"),
        differs(
            "steps until every deviation is under 1",
            2,
            np.argmax(ours < 1),
            f"without control it takes {np.argmax(idle < 1)}",
        ),
        reproduced("largest deviation after 40 steps", 0, ours[-1], within=1e-6),
    ]
    return Findings(claims, experiment.figures(runs, 0))
