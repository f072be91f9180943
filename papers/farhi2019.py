"""Farhi (2019): max-plus dynamics and traffic phases. The segments are constructed, not published."""

import numpy as np

import robustmpc as rm
from papers.claims import Findings, differs, not_reproducible, reproduced
from robustmpc.cases.segments import SegmentCase
from robustmpc.studies.phases import figure

EXAMPLE_7 = {1: (3, 73), 3: (9, 63), 5: (15, 54)}


def reproduce(slow: bool = False) -> Findings:
    case = rm.load_case("line14")
    assert isinstance(case, SegmentCase)
    line, diagrams = (
        case._line,
        [rm.traffic_phases(case._line, demand) for demand in (case.phases.demands if slow else (0, 3, 5, 8))],
    )
    free = diagrams[0]
    error = np.abs(free.headway - [line.free_headway(trains) for trains in free.trains.tolist()]).max()
    experiment = case.experiment()
    (controlled, ours), (natural, theirs) = experiment.run("controlled"), experiment.run("uncontrolled")
    claims = [
        reproduced("(20) against the LP, largest gap (s)", 0, error, within=1e-6),
        reproduced("capacity (trains/h), which the segments are fitted to", 50, free.frequency.max(), within=0.01),
        reproduced("largest demand with no effect (1/s)", 6.94, line.capacity / free.headway.min(), within=0.01),
        *(
            differs(
                f"Example 7, fleet at λ = {demand}",
                published,
                line.fleet_range(demand),
                "the paper rounds 3.0237λ to 3λ",
            )
            for demand, published in EXAMPLE_7.items()
        ),
        reproduced("Example 7, no such fleet at λ = 8", 1, line.fleet_range(8) is None),
        reproduced(
            "Theorem 5: no headway below that of (20)",
            1,
            all((d.headway > free.headway - 1e-6).all() for d in diagrams),
        ),
        reproduced(
            "headway spread 55 departures after a delay, under (9)", 0, ours["final_headway_spread"], within=0.01
        ),
        reproduced("law (8) is unstable", 1, theirs["final_headway_spread"] > 100 * case.simulation.delay),
        not_reproducible("Table II's curves", "plots", "plots", "the paper gives neither its segments nor the values"),
    ]
    runs = {"controlled": controlled, "uncontrolled": natural}
    return Findings(claims, {"phases": figure(diagrams), **experiment.figures(runs, 0)})
