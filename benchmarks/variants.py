"""The robust step's variants beside a plain one, and a step that follows another beside one that starts cold."""

import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import robustmpc as rm
from benchmarks.common import in_turns
from benchmarks.typed_steps import coupling, sampled
from lmi.arrays import Array
from robustmpc.files.output import markdown_text
from robustmpc.metro import LoopLine
from robustmpc.timing.problems import loop_controller


def _first_step(system: rm.PolytopicSystem, **options: Any) -> Callable[[], Any]:
    return partial(rm.RobustMPC(system, 1, 0.01, u_bounds=(-2, 2), **options).solve, [0.5, 0])


def _antenna(count: int) -> rm.PolytopicSystem:
    B = np.array([0, 0.0787])
    return rm.PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], B) for a in np.linspace(0.1, 10, count)], Bw=0.4 * B)


def _variants(quick: bool) -> list[list[str]]:
    pairs: dict[str, tuple[rm.PolytopicSystem, dict[str, Any], rm.PolytopicSystem]] = {
        "The first step under w_bounds ÷ a plain one": (_antenna(2), {"w_bounds": (-1, 1)}, _antenna(2)),
        "400 vertices, of which two matter ÷ 16 such": (_antenna(400), {}, _antenna(16)),
    }
    plants = {"the antenna": _antenna(24)}
    if not quick:
        plants["a mass on a spring"] = rm.PolytopicSystem.from_parameters(
            lambda m, k: ([[0, 1], [-k / m, -0.2 / m]], [0, 1 / m]), {"m": (1, 2), "k": (0.5, 2)}, dt=0.1
        )
        plants["a motor"] = rm.PolytopicSystem.from_parameters(
            lambda a, b: ([[0, 1], [0, -a]], [0, b]), {"a": (0.1, 10), "b": (0.5, 1)}, dt=0.1
        )
    for name, system in plants.items():
        label = f"One P for each of the {len(system.vertices)} vertices of {name} ÷ one for all"
        pairs[label] = (system, {"lyapunov": "per-vertex"}, system)
    steps = {
        name: [_first_step(system, **options), _first_step(plain)] for name, (system, options, plain) in pairs.items()
    }
    if not quick:
        line, x = partial(rm.RobustMPC, LoopLine(16, 12).system(), 0.1, 0.1, u_bounds=(-20, 25)), np.linspace(2, 7, 16)
        name = "The first step under w_bounds on the loop line at (16, 12) ÷ a plain one"
        steps[name] = [partial(mpc.solve, x) for mpc in (line(w_bounds=(2, 7)), line())]
    rows = []
    for name, ways in steps.items():
        own, other = in_turns(ways, 1 if quick else 9, seconds=5)
        rows.append([name, f"{1e3 * own:.3g}", f"{own / other:.1f}"])
    return rows


def _rod() -> rm.RobustMPC:
    """A copper rod of 1 m, in 12 cells and sampled every 10 s, which is heated at one end. Its diffusivity is ±10%."""
    A, B = -1.1e-4 * 12**2 * coupling(12), 0.01 * np.eye(12, 1)
    system = rm.PolytopicSystem([sampled(share * A, B, 10) for share in (0.9, 1.1)])
    return rm.RobustMPC(system, 1, 0.1, u_bounds=(-20, 20))


def _masses() -> rm.RobustMPC:
    """Six masses, sampled at 10 Hz, with a force on every other. The springs are ±5%."""
    springs, B = coupling(6), np.eye(12)[:, 6::2]
    plants = [np.block([[0 * springs, np.eye(6)], [-share * springs, -0.1 * springs]]) for share in (0.95, 1.05)]
    return rm.RobustMPC(rm.PolytopicSystem([sampled(A, B, 0.1) for A in plants]), 1, 1, u_bounds=(-1, 1))


def _following(name: str, mpc: rm.RobustMPC, x: Array, noise: float, steps: int) -> list[str]:
    (A, B, _), rng, step, found = mpc.system.vertices[0], np.random.default_rng(0), mpc.solve(x), []
    for _ in range(steps):
        x, marks = A @ x + B @ step.u + rng.uniform(-noise, noise, len(x)), [perf_counter()]
        cold = mpc.solve(x)
        marks.append(perf_counter())
        step = mpc.solve(x, previous=step)
        found.append([*np.diff([*marks, perf_counter()]), cold.iterations, step.iterations])
    cold_time, warm_time, *iterations = np.mean(found, axis=0)
    times = (f"{1e3 * seconds:.3g}" for seconds in (cold_time, warm_time))
    return [name, *times, " and ".join(f"{count:.1f}" for count in iterations), f"{cold_time / warm_time:.2f}"]


def _monitored(steps: int) -> list[list[str]]:
    """The test is timed on its own, and then the whole step, which repeats it."""
    system, limits = _antenna(2), dict[str, Any](u_bounds=(-2, 2))
    plain, pushed = rm.RobustMPC(system, 1, 0.01, **limits), dict[str, Any](limits, w_bounds=(-1, 1))
    controllers: dict[str, Any] = {
        "RobustMPC": plain,
        "RobustMPC under w_bounds": rm.RobustMPC(system, 1, 0.01, **pushed),
        "TubeMPC, on a known plant": rm.TubeMPC(rm.LinearSystem(*system.vertices[0]), 1, 0.01, 10, **pushed),
        "TubeMPC, on an uncertain one": rm.TubeMPC(system, 1, 0.01, 10, **pushed),
        "A table": plain.tabulate([[0.6, 0], [0.2, 0]]),
    }
    rows, (A, B, _) = [], system.vertices[0]
    for name, controller in controllers.items():
        running, x, times = controller.start(), np.array([0.5, 0]), []
        action = running.step(x)
        for _ in range(steps):
            x, start = A @ x + B @ action.u, perf_counter()
            running.monitor.tested(x)
            tested = perf_counter()
            action = running.step(x)
            times.append((tested - start, perf_counter() - tested))
        test, whole = np.median(times, axis=0)
        rows.append([name, f"{1e6 * test:.2g}", f"{test / (whole - test):.0%}"])
    return rows


def run(quick: bool = False) -> str:
    loops = [("A heat rod, 12 states", _rod(), np.full(12, 20.0), 0.0)]
    if not quick:
        loops.append(("Six masses, 12 states", _masses(), np.append(np.linspace(0.2, 0.6, 6), np.zeros(6)), 0.0))
        for size in ((10, 7), (18, 14)):
            mpc = loop_controller(size, "per-train", 3.2)
            loops.append((f"The loop line at {size}", mpc, np.linspace(2, 7, size[0]), 3.0))
    rows = [_following(*loop, 2 if quick else 100) for loop in loops]
    header = ["Closed loop", "cold (ms)", "with previous (ms)", "iterations", "times faster"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a polytope is sampled
        variants = _variants(quick)
    monitored = markdown_text(["Running controller", "the test (µs)", "of a step"], _monitored(2 if quick else 40))
    return "\n".join([markdown_text(["Robust step", "ms", "ratio"], variants), markdown_text(header, rows), monitored])
