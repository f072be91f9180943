"""A problem's weights, limits and options, as the rows of a printed controller."""

from typing import Any

import numpy as np

from robustmpc.problem.definition import Problem
from robustmpc.systems.readable import short


def described(problem: Problem, **options: object) -> list[list[str]]:
    """`options` are the controller's own. Those that are None or False are left out."""
    rows = [["system", repr(problem.system)], ["Q", short(problem.output_weight)], ["R", short(problem.R)]]
    limits: list[tuple[str, Any]] = [("u_bounds", problem.u_bounds), ("rate_bounds", problem.rate_bounds or ([], []))]
    limits += [(limit.name, (limit.lower, limit.upper)) for limit in problem.limits if not limit.euclidean]
    rows += [[name, f"{short(low)} to {short(high)}"] for name, (low, high) in limits if np.isfinite([low, high]).any()]
    rows += [[limit.name, short(limit.upper[0])] for limit in problem.limits if limit.euclidean]
    if (w := problem.disturbance) is not None and w.radii.size:
        box = f"{short(w.centre - w.radii)} to {short(w.centre + w.radii)}"
        rows.append(["w_norm", short(w.radii[0])] if w.euclidean else ["w_bounds", box])
    shared = ("rate_weight", "tracked", "set_point", "measured", "offset_free", "time_limit")
    for name, value in ({name: getattr(problem, name) for name in shared} | options).items():
        if value is not None and value is not False:
            rows.append([name, short(value) if isinstance(value, np.ndarray | float) else str(value)])
    return rows
