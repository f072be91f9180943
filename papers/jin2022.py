"""Jin, Feng, Wang and Sun (2022): regulation with peak-power reduction."""

from dataclasses import replace
from typing import Any

import numpy as np

import robustmpc as rm
from lmi.arrays import Array
from papers.claims import Claim, Findings, differs, not_reproducible, reproduced
from robustmpc.studies.monte_carlo import Study, default_workers

SCENARIOS = 100
#: The headway deviation without control varies by 14% between scenarios, so its mean needs many more of them.
SCENARIOS_WITHOUT_CONTROL = 1000
#: Each row has the total and largest timetable deviation, the total and largest headway deviation, the overlap time,
#: the overlap quantity and the duration over 4 MW.
TABLE_8 = {
    "TR-S": (372.15, 100, 465.40, 100, 178, 94, 708),
    "TR-T": (118.36, 34, 121.75, 31, 195, 115, 753),
    "TR-OT": (157.06, 39, 154.24, 32, 175, 91, 745),
    "TR-OQ": (133.70, 40, 131.09, 37, 168, 70, 701),
}
TABLE_9 = {
    "TR-S": (1132.26, 165.43, 291.54, 58.50, 167.92, 72.37, 629.43),
    "TR-T": (330.89, 41.21, 104.38, 22.57, 191.45, 86.10, 1015.33),
    "TR-OT": (347.26, 44.26, 107.82, 23.21, 148.67, 48.57, 765.00),
    "TR-OQ": (341.02, 42.81, 106.87, 23.21, 172.24, 67.70, 894.17),
}
TABLE_10 = {
    "TR-T": (38.64, 6.36, 17.22, 3.45, 197.39, 124.23),
    "TR-OT": (80.22, 12.25, 13.95, 2.82, 109.63, 25.40),
    "TR-OQ": (70.81, 9.68, 15.19, 4.07, 145.80, 84.27),
}
#: Tables 11 to 15: the strategy, the key that varies, and its values. Cells that repeat Table 9 are left out.
SWEEPS: dict[int, tuple[str, str, dict[int, tuple[float, ...]]]] = {
    11: ("TR-T", "horizon", {
        1: (407.36, 47.21, 103.31, 22.84, 199.05, 93.2),
        3: (318.35, 40.25, 104.48, 22.54, 190.54, 85.6),
        4: (315.96, 40.07, 104.48, 22.53, 190.39, 85.57),
        5: (315.49, 40.04, 104.48, 22.53, 190.36, 85.53),
    }),
    12: ("TR-OT", "horizon", {
        1: (418.29, 50.18, 107.58, 23.74, 148.25, 47.73),
        3: (337.03, 43.42, 107.85, 23.17, 148.31, 47.87),
        4: (335.26, 43.28, 107.84, 23.17, 148.15, 47.70),
        5: (334.93, 43.25, 107.84, 23.16, 148.11, 47.70),
    }),
    13: ("TR-OQ", "horizon", {
        1: (413.89, 48.97, 106.76, 23.89, 179.68, 73.20),
        3: (330.35, 42.00, 109.31, 25.40, 171.54, 68.13),
        4: (328.88, 41.91, 109.28, 25.36, 171.50, 68.07),
        5: (328.70, 41.90, 109.23, 25.36, 171.51, 68.10),
    }),
    14: ("TR-OT", "overlap_weight", {
        10: (434.50, 59.80, 135.63, 34.61, 112.65, 27.07),
        100: (508.26, 85.43, 251.14, 66.19, 92.61, 19.17),
        1000: (572.18, 94.45, 323.63, 80.44, 85.71, 16.63),
    }),
    15: ("TR-OQ", "count_weight", {
        100: (339.09, 42.44, 106.43, 22.83, 174.13, 69.77),
        500: (341.02, 42.81, 106.87, 23.21, 172.24, 67.70),
        2000: (341.03, 42.81, 106.87, 23.21, 172.24, 67.70),
    }),
}  # fmt: skip
_SLOW = {(12, 3), (12, 4), (12, 5), (13, 4), (13, 5), (14, 10), (14, 100), (14, 1000)}


FITTED = "the window behind the last column, the count of overlaps, is fitted"


def means(strategy: str, runs: int = SCENARIOS, **changes: Any) -> Array:
    """Return the mean metrics, in the order of the tables' rows."""
    study = Study([({}, rm.load_case("guangzhou", changes).experiment())], [strategy], runs, seed=0)
    outcomes = {outcome.task: outcome for outcome in study.execute(study.tasks, default_workers(runs))}
    return np.array(list(study.summarise(outcomes)[0].metrics.values()))


def held(name: str, strategy: str, published: tuple[float, ...], computed: Array) -> Claim:
    claim = reproduced(name, published[:6], computed[:6], share=0.10 if strategy == "TR-OQ" else 0.05)
    return replace(claim, note=f"{claim.note}; {FITTED}")


def compared(name: str, strategy: str, published: tuple[float, ...], computed: Array, reason: str) -> Claim:
    """Label a cell by the tolerance of Table 9, without holding it to that."""
    claim, worst = held(name, strategy, published, computed), np.abs(computed[:6] / published[:6] - 1).max()
    return differs(name, claim.published, claim.computed, f"by up to {worst:.0%}: {reason}") if claim.drifted else claim


def reproduce(slow: bool = False) -> Findings:
    claims = [
        not_reproducible(
            f"Table 8, {s}",
            row[:6],
            means(s, 1, disturbances="preset")[:6],
            "it does not follow from Tables 6 and 7 as printed",
        )
        for s, row in TABLE_8.items()
    ]
    table_9 = {s: means(s, SCENARIOS_WITHOUT_CONTROL if s == "TR-S" else SCENARIOS) for s in TABLE_9}
    claims += [held(f"Table 9, {s}", s, row, table_9[s]) for s, row in TABLE_9.items()]
    claims += [
        compared(
            f"Table 10, {s}", s, row, means(s, known=True), "the paper's scenarios, window and rounding are not given"
        )
        for s, row in TABLE_10.items()
    ]
    for table, (strategy, key, rows) in SWEEPS.items():
        for value, row in rows.items():
            name = f"Table {table}, {key} = {value}"
            if table == 11:
                claims.append(held(name, strategy, row, means(strategy, **{key: value})))
            elif slow or (table, value) not in _SLOW:
                computed = means(strategy, 30 if (table, value) in _SLOW else SCENARIOS, **{key: value})
                claims.append(
                    compared(
                        name, strategy, row, computed, "the paper's 30 scenarios and its solver's gaps are not given"
                    )
                )
    published, durations = (
        np.array([row[6] for row in TABLE_9.values()]),
        np.array([row[6] for row in table_9.values()]),
    )
    missing = "the traction curve and substation layout are missing; ours are illustrative"
    claims += [
        not_reproducible("Table 9, seconds over 4 MW", published, durations, missing),
        not_reproducible(
            "  TR-OT and TR-OQ as shares of TR-T", published[2:] / published[1], durations[2:] / durations[1], missing
        ),
    ]
    experiment = rm.load_case("guangzhou", {"disturbances": "preset"}).experiment()
    return Findings(claims, experiment.figures({name: experiment.run(name)[0] for name in experiment.controllers}, 0))
