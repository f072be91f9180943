"""Kothare's LMI as a user types it, beside the built-in controller and cvxpy; and many multipliers, beside CSDP."""

import subprocess
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

import lmi
import robustmpc as rm
from benchmarks.common import in_turns, installed
from lmi.arrays import Array
from lmi.solvers.path import TOLERANCE
from lmi.solvers.threads import one_thread
from robustmpc.files.output import markdown_text

#: cvxpy takes seconds for a large step, so it gets no new step after this many.
_PEER_SECONDS = 4.0


class Plant(NamedTuple):
    """Two vertices with Q = I, the weight and the limit of each input, and a state at which that limit binds."""

    name: str
    vertices: list[tuple[Array, Array]]
    weight: float
    limit: float
    start: Array


def sampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    whole = expm(dt * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))
    return whole[: len(A), : len(A)], whole[: len(A), len(A) :]


def coupling(count: int) -> Array:
    return 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)


def masses(count: int) -> Plant:
    """Damped unit masses between two walls, on springs of 0.5 or 2 N/m, with a force on every other one, at 10 Hz."""
    zero, one = np.zeros((count, count)), np.eye(count)
    B = np.vstack([zero, one])[:, np.linspace(0, count - 1, max(1, count // 2)).astype(int)]
    soft, stiff = (sampled(np.block([[zero, one], [-k * coupling(count), -one]]), B, 0.1) for k in (0.5, 2))
    return Plant("Masses", [soft, (stiff[0], soft[1])], 0.01, 0.5, np.append(np.cos(np.arange(count)), np.zeros(count)))


def rod(cells: int) -> Plant:
    """A copper rod of 1 m, sampled every 10 s and heated at one end. Its diffusivity is ±10%."""
    A, B = -1.1e-4 * cells**2 * coupling(cells), 0.01 * np.eye(cells, 1)
    return Plant("A heat rod", [sampled(share * A, B, 10) for share in (0.9, 1.1)], 0.1, 5.0, np.full(cells, 20.0))


def motor() -> Plant:
    """A DC motor's angle, speed and current in SI units, at 1 kHz. Its inertia is ±20%."""
    models = [np.array([[0, 1, 0], [0, -0.5 * k, 250 * k], [0, -50, -2000]]) for k in (0.8, 1.2)]
    vertices = [sampled(A, np.array([[0], [0], [1000.0]]), 1e-3) for A in models]
    return Plant("A motor", vertices, 0.01, 2.0, np.array([3.0, 0, 0]))


def typed(plant: Plant) -> Callable[[Array], float]:
    (n, m), I = plant.vertices[0][1].shape, lmi.I
    x, X, Y, alpha = lmi.Parameter("x", n, 1), lmi.Symmetric("X", n), lmi.Matrix("Y", m, n), lmi.Scalar("alpha")
    rules = [lmi.symmetric([1], [x, X]), *(lmi.symmetric([plant.limit**2], [Y[i, :].T, X]) for i in range(m))]
    for A, B in plant.vertices:
        inputs = [plant.weight**0.5 * Y, 0, 0, alpha * I(m)]
        rules.append(lmi.symmetric([X], [A @ X + B @ Y, X], [X, 0, alpha * I(n)], inputs))
    ready = lmi.prepare(lmi.Problem(alpha, positive_semidefinite=rules))
    return lambda state: ready.solve({x: state}).objective


def with_cvxpy(plant: Plant) -> Callable[[Array], Any]:
    import cvxpy as cp

    (n, m), one = plant.vertices[0][1].shape, np.ones((1, 1))
    x, X, Y, alpha = cp.Parameter((n, 1)), cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    rules = [cp.bmat([[one, x.T], [x, X]]) >> 0]
    rules += [cp.bmat([[plant.limit**2 * one, Y[[i]]], [Y[[i]].T, X]]) >> 0 for i in range(m)]
    for A, B in plant.vertices:
        after, costs = A @ X + B @ Y, cp.vstack([X, plant.weight**0.5 * Y])
        zero = np.zeros((n + m, n))
        rules.append(cp.bmat([[X, after.T, costs.T], [after, X, zero.T], [costs, zero, alpha * np.eye(n + m)]]) >> 0)
    problem = cp.Problem(cp.Minimize(alpha), rules)
    x.value = plant.start[:, None]
    problem.get_problem_data("CLARABEL")

    def step(state: Array) -> Any:
        x.value = state[:, None]
        return problem.solve("CLARABEL", max_threads=1)

    return step


def _timed(step: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = perf_counter()
    found = step(*arguments, **options)
    return perf_counter() - start, found


def _closed_loop(plant: Plant, steps: int) -> list[str]:
    """All three get the states of one run, on a plant that drifts between the vertices."""
    mpc = rm.RobustMPC(rm.PolytopicSystem(plant.vertices), 1, plant.weight, u_bounds=(-plant.limit, plant.limit))
    ours, peer, x, previous = typed(plant), with_cvxpy(plant), plant.start, None
    own_times, built_in_times, peer_times, differences = [], [], list[float](), []
    for k in range(steps):
        seconds, previous = _timed(mpc.solve, x, previous=previous)
        built_in_times.append(seconds)
        seconds, bound = _timed(ours, x)
        own_times.append(seconds)
        differences.append(abs(bound / previous.cost_bound - 1))
        if sum(peer_times) < _PEER_SECONDS:
            peer_times.append(_timed(peer, x)[0])
        share = (1 + np.cos(0.3 * k)) / 2
        A, B = (share * first + (1 - share) * second for first, second in zip(*plant.vertices, strict=True))
        x = A @ x + B @ previous.u
    own, built_in, theirs = (float(np.median(times)) for times in (own_times, built_in_times, peer_times))
    cells = [f"{1e3 * own:.3g}", f"{own / built_in:.1f}", f"{theirs / own:.0f}", f"{max(differences):.0e}"]
    return [plant.name, str(len(x)), *cells]


def from_data(samples: int) -> lmi.Problem:
    """A step of data-driven min-max MPC on a reactor, with one multiplier for each noisy sample (Xie et al. 2024)."""
    A, B, noise = np.array([[0.9749, -0.0135], [0.0004, 0.9888]]), 1e-4 * np.array([0.041, 5.934]), 1e-3
    rng, x, weights, E = np.random.default_rng(0), np.zeros(2), lmi.Diagonal("weights", samples), np.eye(5)
    data = np.zeros((5, samples))
    for k in range(samples):
        u, w = rng.uniform(-10, 10), rng.normal(size=2)
        after = A @ x + B * u + w * noise * rng.uniform() ** 0.5 / np.linalg.norm(w)
        data[:, k], x = [*after, *-x, -u], after
    consistent = lmi.trace(weights) * (noise**2 * E[:, :2] @ E[:2]) - data @ weights @ data.T
    X, Y, alpha = lmi.Symmetric("X", 2), lmi.Matrix("Y", 1, 2), lmi.Scalar("alpha")
    law = E[:, 2:4] @ X + E[:, 4:] @ Y
    decrease = lmi.symmetric(
        [E[:, :2] @ X @ E[:2] - consistent], [-law.T, X], [0, -X, alpha * lmi.I(2)], [0, -0.01 * Y, 0, alpha]
    )
    rules = [lmi.symmetric([1], [np.array([[-0.01], [-0.04]]), X]), decrease, lmi.symmetric([100], [Y.T, X])]
    return lmi.Problem(alpha, positive_semidefinite=rules, nonnegative=[weights])


def _multipliers(samples: int) -> Iterator[list[str]]:
    with TemporaryDirectory() as folder:
        lmi.write_sdpa(from_data(samples), Path(folder, "problem.dat-s"))
        Path(folder, "param.csdp").write_text(f"objtol={TOLERANCE / 2}\n")
        csdp = partial(subprocess.run, ["csdp", "problem.dat-s"], cwd=folder, capture_output=True, check=False)
        ours, theirs = in_turns([lambda: lmi.solve(from_data(samples)), csdp], 1)
    yield [f"{samples:,}", f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.1f}"]


def run(quick: bool = False) -> str:
    plants = [masses(1)] if quick else [*map(masses, (1, 2, 4, 6, 10)), motor(), *map(rod, (4, 8, 12, 20))]
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # cvxpy's, that an answer may be inaccurate
        loops = [_closed_loop(plant, 2 if quick else 30) for plant in plants]
        multipliers = list(_multipliers(50 if quick else 1000)) if installed("csdp") else []
    header = ["Plant", "states", "typed (ms)", "typed ÷ RobustMPC", "cvxpy ÷ typed", "α differs by"]
    tables = [markdown_text(header, loops)]
    if multipliers:
        tables.append(markdown_text(["Multipliers", "lmi (s)", "CSDP (s)", "ratio"], multipliers))
    return "\n".join(tables)
