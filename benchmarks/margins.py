"""The brackets of given loops, beside one Lyapunov matrix and a Monte-Carlo search; and two nonlinear plants."""

import warnings
from collections import Counter
from time import perf_counter
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import robustmpc as rm
from benchmarks import given_loops
from benchmarks.given_loops import Loop
from benchmarks.reliability import judge_hostile
from lmi.arrays import Array
from lmi.solvers.threads import one_thread
from robustmpc.files.output import markdown_text


def pendulum(x: Array, u: Array) -> Any:
    return [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]]


def cart_pole(x: Array, u: Array) -> Any:
    """A cart of 1 kg, and 0.2 kg on a pole of 0.5 m."""
    sine, cosine = np.sin(x[2]), np.cos(x[2])
    acceleration = (u[0] + 0.2 * sine * (0.5 * x[3] ** 2 - 9.81 * cosine)) / (1 + 0.2 * sine**2)
    return [x[1], acceleration, x[3], (9.81 * sine - acceleration * cosine) / 0.5]


#: Each has its box, its first state, and the cost bound that the mean-value form of its plant gives.
NONLINEAR = {
    "A pendulum": (pendulum, [1.5, 5], 20, [1, 0], 90.5),
    "A cart-pole": (cart_pole, [2, 3, 0.5, 2], 15, [0, 0, 0.1, 0], 9.05),
}


def _monte_carlo(loop: Loop, seconds: float) -> float:
    """Return the least multiple at which a drawn plant is unstable. Each is drawn within the best box so far."""
    rng, best, end = np.random.default_rng(0), 8.0, perf_counter() + seconds
    while perf_counter() < end:
        position = best * rng.uniform(-1, 1, len(loop.ranges))
        if loop.growth(loop.at(position)) >= 0:
            best = float(np.abs(position).max())
    return best


def _timed(found: Any, name: str) -> str:
    start = perf_counter()
    low, high = getattr(found, name)
    return f"{high / low - 1:.1%} in {perf_counter() - start:.2g} s"


def _row(name: str, loop: Loop) -> list[str]:
    start = perf_counter()
    found = loop.analysed()
    seconds, (proved, witnessed) = perf_counter() - start, found.margin
    cells = [name, str(len(loop.ranges)), f"{witnessed:.5f}", f"{witnessed / proved - 1:.2%}", f"{seconds:.2g}"]
    is_small = len(loop.ranges) <= 5
    quadratic = f"{loop.analysed(varying=True).margin[0] / witnessed:.0%}" if is_small else ""
    others = [_timed(found, own) if is_small else "" for own in ("decay_rate", "peak_gain")]
    return [*cells, quadratic, f"{_monte_carlo(loop, seconds) / witnessed:.0%}", *others]


def _nonlinear(name: str, steps: int) -> list[str]:
    f, states, limit, x0, reference = NONLINEAR[name]
    start = perf_counter()
    system = rm.PolytopicSystem.from_nonlinear(f, (-np.array(states), states), (-limit, limit), dt=0.02)
    seconds = perf_counter() - start
    run = rm.simulate(rm.RobustMPC(system, 1, 0.01), system.nonlinear, x0, steps)
    certified = f"{run.guarantees.count('certified')} of {steps}"
    return [name, str(len(system.vertices)), f"{seconds:.2g}", f"{run.values[0]:.4g}", f"{reference:g}", certified]


def run(quick: bool = False) -> str:
    loops = {"A lead": given_loops.lead()}
    if not quick:
        loops |= {f"{count} masses": given_loops.masses(count) for count in (2, 3, 4, 5)}
        loops |= {
            "A lead at 100 Hz": loops["A lead"].sampled(0.01),
            "2 masses at 10 Hz": loops["2 masses"].sampled(0.1),
        }
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        rows = [_row(*pair) for pair in loops.items()]
        plants = [_nonlinear(name, 3 if quick else 200) for name in list(NONLINEAR)[: 1 if quick else 2]]
    count = 2 if quick else 1000
    outcomes = Parallel(1 if quick else -1)(delayed(judge_hostile)(given_loops.judged, seed) for seed in range(count))
    header = ["Loop", "parameters", "margin", "bracket", "seconds", "one P proves", "Monte Carlo finds"]
    tables = [markdown_text([*header, "decay rate", "peak gain"], rows)]
    counts = [f"{Counter(outcomes)[own]:,}" for own in ("right", "loose", "wrong")]
    tables.append(markdown_text(["Seeded loops", "within 1%", "wider", "wrong"], [[f"{count:,}", *counts]]))
    tables.append(
        markdown_text(["Nonlinear plant", "vertices", "seconds", "cost bound", "reference", "certified"], plants)
    )
    return "\n".join(tables)
