"""The published schemes, each through `CustomMPC` and its check, beside the built-in controller."""

from typing import Any

import numpy as np

import robustmpc as rm
from benchmarks.typed_steps import Plant, masses, motor, rod
from robustmpc.files.output import markdown_text

SCHEMES: dict[str, Any] = {"RobustMPC": rm.RobustMPC} | {name: getattr(rm.schemes, name) for name in rm.schemes.__all__}


def _row(name: str, states: int, seconds: dict[str, float]) -> list[str]:
    built_in, *others = (seconds.get(scheme, np.nan) for scheme in SCHEMES)
    return [
        name,
        str(states),
        f"{1e3 * built_in:.3g}",
        *("" if np.isnan(own) else f"{own / built_in:.1f}" for own in others),
    ]


def _on_a_plant(plant: Plant, steps: int, repeats: int) -> list[str]:
    system, limits = rm.PolytopicSystem(plant.vertices), (-plant.limit, plant.limit)
    controllers = {name: scheme(system, 1, plant.weight, u_bounds=limits) for name, scheme in SCHEMES.items()}
    runs = rm.compare(controllers, system, plant.start, steps, runs=repeats).runs
    seconds = {name: float(np.median([run.seconds for run in own if run])) for name, own in runs.items()}
    return _row(plant.name, system.n_x, seconds)


def run(quick: bool = False) -> str:
    steps, repeats = (2, 1) if quick else (30, 3)
    plants = [masses(1)] if quick else [*map(masses, (1, 2, 3, 4)), motor(), rod(4), rod(8)]
    rows = [_on_a_plant(plant, steps, repeats) for plant in plants]
    for size in [(4, 2)] if quick else [(4, 2), (8, 5), (18, 14)]:
        (row,) = rm.benchmark(SCHEMES, [size], steps=min(steps, 12), repeats=repeats, time_limit=8).rows.values()
        rows.append(_row(f"The loop line at {size}", size[0], {name: own["seconds"] for name, own in row.items()}))
    return markdown_text(["Plant", "states", "RobustMPC (ms)", *list(SCHEMES)[1:]], rows)
