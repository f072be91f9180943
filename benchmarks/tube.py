"""A tube's set-up and step: two states beside ampyc where that is installed, and chains of masses."""

import timeit
from collections.abc import Callable
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import expm

import robustmpc as rm
from lmi.arrays import Array
from lmi.solvers.isolation import silenced
from lmi.solvers.threads import one_thread
from robustmpc.files.output import markdown_text


def double_integrator() -> tuple[rm.TubeMPC, Array]:
    """The example of Mayne et al. (2005). The other sides of its state limits are far away, but ampyc needs them."""
    system = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], 0.1 * np.eye(2))
    return rm.TubeMPC(system, 1, 0.01, 9, w_bounds=(-1, 1), u_bounds=(-1, 1), x_bounds=(-50, [50, 2])), np.array(
        [-5, -2.0]
    )


def masses(count: int) -> tuple[rm.TubeMPC, Array]:
    """Unit masses and springs between two walls, each with a force and a disturbance, sampled every 0.5 s."""
    one, none = np.eye(count), np.zeros((count, count))
    springs = 2 * one - np.eye(count, k=1) - np.eye(count, k=-1)
    whole = expm(0.5 * np.block([[none, one, none], [-springs, -0.1 * one, one], [none, none, none]]))
    A, B = np.hsplit(whole[: 2 * count], [2 * count])
    limit = np.repeat([2, np.inf], count)
    tube = rm.TubeMPC(
        rm.LinearSystem(A, B, 0.05 * B), 1, 1, 10, w_bounds=(-1, 1), u_bounds=(-0.5, 0.5), x_bounds=(-limit, limit)
    )
    return tube, np.repeat([1.0, 0.0], count)


def _ampyc(tube: rm.TubeMPC) -> Callable[[Array], float] | None:
    """Return its step on the fastest of three solvers."""
    try:
        with silenced():
            from ampyc.controllers import ConstraintTighteningRMPC
            from ampyc.utils import Polytope
    except ImportError:
        return None

    def box(upper: list[float], lower: list[float]) -> Any:
        identity = np.eye(len(upper))
        return Polytope(A=np.vstack([identity, -identity]), b=np.append(upper, np.negative(lower)))

    A, B, _ = (np.array(matrix) for matrix in tube.system.vertices[0])
    sets = {"X": box([50, 2], [-50, -50]), "U": box([1], [-1]), "W": box([0.1, 0.1], [-0.1, -0.1])}
    with silenced():
        peer = ConstraintTighteningRMPC(
            SimpleNamespace(n=2, m=1, A=A, B=B, **sets), SimpleNamespace(Q=np.eye(2), R=0.01 * np.eye(1), N=9)
        )

    def solve(x: Array, solver: str) -> float:
        peer.solve(x, solver=solver)
        return float(peer.prob.value)

    start = np.array([-5, -2.0])
    return min(
        (partial(solve, solver=name) for name in ("OSQP", "PIQP", "CLARABEL")), key=lambda f: _timed(f, start, 9)
    )


def _timed(solve: Callable[[Array], Any], x: Array, calls: int = 3) -> float:
    return float(np.median(timeit.repeat(lambda: solve(x), number=1, repeat=calls)))


def _row(build: Callable[[], tuple[rm.TubeMPC, Array]], runs: int) -> list[str]:
    start = perf_counter()
    tube, x = build()
    setup, peer = perf_counter() - start, _ampyc(tube) if len(x) == 2 else None
    trajectories = [rm.simulate(tube, tube.system, x, 12, seed=seed) for seed in range(runs)]
    states = np.vstack([run.states[:-1] for run in trajectories])
    held = np.mean([guarantee == "certified" for run in trajectories for guarantee in run.guarantees])
    ours, theirs = np.transpose([(_timed(tube.solve, s), _timed(peer, s) if peer else np.nan) for s in states])
    cells = [f"{len(x)}", f"{tube.solve(x).cost:.7g}", f"{setup:.2g}", f"{held:.0%}"]
    cells.append(f"{1e3 * np.median(ours):.2g} ({1e3 * ours.max():.2g})")
    return [
        *cells,
        f"{np.median(theirs / ours):.1f} ({1e3 * np.median(theirs):.2g} ms, V = {peer(x):.7g})" if peer else "",
    ]


def run(quick: bool = False) -> str:
    builds = [double_integrator, *([] if quick else [lambda: masses(10), lambda: masses(25)])]
    with one_thread():
        rows = [_row(build, 1 if quick else 10) for build in builds]
    header = ["States", "V", "set-up (s)", "certified", "step (ms): median (longest)", "times faster than ampyc"]
    return markdown_text(header, rows)
