"""The paper's big-M model of one TR-OT or TR-OQ step, on SCIP: the oracle for the pair search.

It is written from the timetable in absolute times, and shares no matrices with `TwoWayLine.controller`.
"""

from typing import Any

import numpy as np
from pyscipopt import Model, quicksum

from lmi.arrays import Array
from robustmpc.metro import TwoWayLine
from robustmpc.metro.two_way import WINDOW_MARGIN

_BIG = 500.0


def solve(
    line: TwoWayLine, strategy: str, x: Array, horizon: int, time_limit: float = 120.0
) -> tuple[float, bool, float]:
    """Return the best cost at the paper's weights and limits, whether it is proved optimal, and SCIP's seconds."""
    model, n, H, up, down = Model(), line.stations, line.headway, line.up, line.down
    model.hideOutput()
    model.setParam("limits/time", time_limit)
    model.setParam("limits/gap", 1e-7)

    def timetable(way: Any, stage: int) -> Array:
        return (
            way.first_departure + np.append(0, np.cumsum((way.run_time + way.dwell)[1:])) + H * (stage - np.arange(n))
        )

    squares, counts, t = [], [], list(timetable(up, 0) + x)
    for stage in range(1, horizon + 1):
        planned, opposite, before = timetable(up, stage), timetable(down, stage), t
        t = [model.addVar(lb=None) for _ in range(n)]
        for i in range(n):
            dwell = model.addVar(lb=max(-20, up.min_dwell[i] - up.dwell[i]), ub=20)
            arrival = planned[0] - up.dwell[0]
            if i:
                run = model.addVar(lb=max(-30, up.min_run_time[i] - up.run_time[i]), ub=30)
                arrival = before[i - 1] + up.run_time[i] + run
                model.addCons(arrival - before[i] >= line.min_interval)  # (15)
                squares.append(run)
            model.addCons(t[i] == arrival + up.dwell[i] + dwell)  # (4)
            squares += [dwell, t[i] - planned[i], t[i] - before[i] - H]
        pairs = [(t[i] - t[i + 1], up.acceleration[i], up.acceleration[i + 1]) for i in range(n - 1)]
        pairs += [(t[i] - opposite[n - 1 - i], up.acceleration[i], down.acceleration[n - 1 - i]) for i in range(n)]
        for gap, a, b in pairs:
            if strategy == "TR-OT":
                squares.append(_overlap_time(model, gap, a, b))
            else:  # (37) to (40)
                apart, reach = gap + (a - b) / 2, line.window + WINDOW_MARGIN
                counts.append(_both(model, _at_most_zero(model, apart - reach), _at_most_zero(model, -apart - reach)))
    costs = []
    for term in squares:  # SCIP takes a linear objective
        value, cost = model.addVar(lb=None), model.addVar()
        model.addCons(value == term)
        model.addCons(value * value <= cost)
        costs.append(cost)
    model.setObjective(quicksum(costs) + 1000 * quicksum(counts))
    model.optimize()
    return model.getPrimalbound(), model.getStatus() in ("optimal", "gaplimit"), model.getSolvingTime()


def _at_most_zero(model: Model, value: Any) -> Any:
    flag = model.addVar(vtype="B")
    model.addCons(value <= _BIG * (1 - flag))
    model.addCons(value >= -_BIG * flag)
    return flag


def _both(model: Model, first: Any, second: Any) -> Any:
    flag = model.addVar(vtype="B")
    for constraint in (flag <= first, flag <= second, flag >= first + second - 1):
        model.addCons(constraint)
    return flag


def _overlap_time(model: Model, gap: Any, a: float, b: float) -> Any:
    """(17) to (24)."""
    e1, e2, e3, e4 = (_at_most_zero(model, gap + shift) for shift in (0, -b, a, a - b))
    together, overlap = _both(model, e2, 1 - e3), model.addVar()
    for first, second, length in ((1 - e1, e4, a), (e1, 1 - e4, b), (e1, e4, gap + a), (1 - e1, 1 - e4, b - gap)):
        model.addCons(_BIG * (together + _both(model, first, second) - 2) + length <= overlap)
    return overlap
