"""Li, Dessouky, Yang and Gao (2017): QP-MPC with passenger flow control."""

import numpy as np

import robustmpc as rm
from papers.claims import Findings, differs, reproduced

#: The readings that the tables match.
AS_TABULATED = {"first_difference": False, "through_dynamics": False, "terminal_set": "none"}
#: Stations 6 to 9, each from stage 1. The stages that are left out, up to 9, are 0.
TABLE_5 = {
    "delay, no control": [[20, 20], [35, 20, 20], [20, 35, 20, 20], [20, 20, 35, 20, 20]],
    "load, no control": [[40, 39, -8, 5], [40, 28, 35, -18, 5], [30, 44, 23, 35, -24, 5], [30, 28, 53, 9, 32, -39, 5]],
    "delay": [[20, 5], [35, 15], [20, 15, 4], [20, 6, 3]],
    "load": [[40, 14], [40, 11, 3], [30, 15, 3], [30, 7, 5]],
    "u": [[-15], [-5, -3], [-20, -11], [-14, -11, -3]],
    "p": [[-19], [-15, -3], [-22, -4], [-10, -7]],
}
#: By (Q, headway weight): the timetable and the headway deviations at stations 5 to 9.
TABLE_7 = {
    (0.01, 0.99): ([27.9, 40.7, 96.5, 66.6, 56.4], [16.9, 20.9, 61.8, 33.6, 14.2]),
    (0.04, 0.96): ([24.3, 33.2, 92.9, 59.3, 45.4], [21.2, 21.0, 62.8, 36.7, 16.8]),
    (0.08, 0.92): ([23.3, 30.1, 92.6, 58.2, 43.1], [22.6, 22.3, 63.8, 37.7, 17.8]),
    (0.10, 0.90): ([23.1, 29.2, 92.2, 57.8, 42.6], [23.3, 23.5, 64.0, 38.1, 18.3]),
    (0.50, 0.50): ([22.9, 26.6, 92.1, 57.4, 40.9], [24.9, 26.1, 64.2, 39.6, 25.2]),
}


def reproduce(slow: bool = False) -> Findings:
    first = rm.load_case("beijing-line9-1", AS_TABULATED).experiment()
    (mpc, ours), (idle, _), (_, once) = (first.run(name) for name in ("qp", "none", "one-shot"))
    computed = {
        "delay, no control": np.maximum(idle.states[:, ::2], 0).round(),
        "load, no control": idle.states[:, 1::2].round(),
        "delay": np.maximum(mpc.states[:, ::2], 0),
        "load": mpc.states[:, 1::2],
        "u": mpc.inputs[:, ::2],
        "p": mpc.inputs[:, 1::2],
    }
    claims = []
    for name, rows in TABLE_5.items():
        for station, row in enumerate(rows, 6):
            label, within = f"Table 5, station {station}, {name}", 0 if "no control" in name else 1.3
            claims.append(
                reproduced(label, np.pad(row, (0, 9 - len(row))), computed[name][:9, station - 1], within=within)
            )
    for (Q, q), published in TABLE_7.items():
        run = rm.load_case("beijing-line9-3", AS_TABULATED | {"Q": Q, "headway_weight": q}).experiment().run("qp")[0]
        delays = run.states[:, 8:18:2]
        for kind, expected, values in zip(
            ("timetable", "headway"), published, (delays, np.diff(delays, axis=0)), strict=True
        ):
            claims.append(
                reproduced(f"Table 7, ({Q}, {q}), {kind}", expected, np.linalg.norm(values, axis=0), within=1.0)
            )

    second = rm.load_case("beijing-line9-2").experiment()
    runs = {name: second.run(name)[0] for name in ("qp", "none")}
    horizon = rm.load_case("beijing-line9-3", {"terminal_set": "origin"}).verify().facts["smallest_horizon"]
    claims += [
        differs(
            "J under MPC",
            2080.4,
            ours["cost"],
            "the paper does not say which stages and terms it sums; this is (18) over all",
        ),
        differs(
            "J under dynamic programming",
            8269.7,
            once["cost"],
            "its policy is not specified; this is one open-loop plan",
        ),
        differs(
            "scenario 2, softened steps",
            0,
            runs["qp"].guarantees.count("softened"),
            "the hard problem is infeasible just after w5",
        ),
        differs(
            "scenario 2, largest delay at stage 7",
            0,
            runs["qp"].states[6, ::2].max(),
            "the headway limit lets a delay fall by 20 s a stage",
        ),
        reproduced(
            "Theorem 3.1 holds in scenario 1 at M = 3", 1, rm.load_case("beijing-line9-1").verify().verdict == "proved"
        ),
        differs(
            "horizon for Theorem 3.1 in scenario 3",
            3,
            horizon,
            "the theorem needs E(k+M) = 0, which 3 stages cannot reach",
        ),
    ]
    figures = {f"scenario1-{name}": figure for name, figure in first.figures({"qp": mpc, "none": idle}, 0).items()}
    return Findings(claims, figures | {f"scenario2-{name}": figure for name, figure in second.figures(runs, 0).items()})
