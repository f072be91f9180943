"""The pair search against the big-M model on SCIP, at states of a Monte-Carlo run."""

from time import perf_counter

import numpy as np

import robustmpc as rm
from papers import jin2022_big_m
from robustmpc.cases.two_way import TwoWayCase
from robustmpc.files.output import markdown_text


def run(quick: bool = False) -> str:
    case = rm.load_case("guangzhou", {"horizon": 1 if quick else 2})
    assert isinstance(case, TwoWayCase)
    mpc, results = case.build("TR-OQ"), []
    for x in case.experiment().run("TR-OQ")[0].states[2 : 3 if quick else None : 2]:
        start = perf_counter()
        cost = mpc.solve(x).cost
        seconds = perf_counter() - start
        theirs, proved, waited = jin2022_big_m.solve(case._line, "TR-OQ", x, mpc.horizon)
        results.append((seconds, waited, abs(cost / theirs - 1), proved))
    ours, scip, errors, proofs = np.array(results).T
    longer = rm.load_case("guangzhou", {"horizon": 3}).experiment()
    runs = [longer.run("TR-OT", 1, k)[0] for k in range(1 if quick else 30)]
    optimal, times = sum(run.guarantees.count("optimal") for run in runs), np.ravel([run.seconds for run in runs])
    rows = [
        [f"TR-OQ at L = {mpc.horizon}: search, median of {len(ours)} states", f"{1e3 * np.median(ours):.3g} ms"],
        [f"SCIP on the same, {proofs.sum():.0f} of them proved optimal", f"{np.median(scip):.3g} s"],
        ["times faster: median, and least", f"{np.median(scip / ours):.0f}, {(scip / ours).min():.0f}"],
        ["largest relative difference in cost", f"{errors.max():.0e}"],
        [f"TR-OT at L = 3: steps proved optimal in {len(runs)} runs", f"{optimal} of {len(times)}"],
        ["its time per step: median, and longest", f"{1e3 * np.median(times):.3g} ms, {1e3 * times.max():.0f} ms"],
    ]
    return markdown_text(["", "measured"], rows)
