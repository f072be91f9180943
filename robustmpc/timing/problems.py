"""The controllers and the states that a benchmark times."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from robustmpc.cases.base import Case
from robustmpc.cases.loading import load_case
from robustmpc.cases.loop import LoopCase
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.metro import LoopLine
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import MAX_VERTICES, PolytopicSystem

#: Stations and trains, stations and horizon, or states, inputs and vertices.
Size = tuple[int, ...]
#: A polytope's states are these shares of the largest feasible multiple, in turn. The limits bind at the larger ones.
_SHARES = (0.8, 0.1, 0.5)
#: Seconds per step in Li et al. (2016), on their hardware, and a γ that is feasible there under every description.
PUBLISHED: dict[Size, tuple[float, float]] = {
    (18, 14): (6.1, 3.2),
    (22, 16): (14.2, 3.9),
    (26, 18): (24.1, 4.5),
    (30, 20): (42.6, 5.0),
    (34, 22): (74.2, 5.5),
}
JOINT_FORM = "Kothare's LMI in its joint form, with one matrix [X Y'; Y Z] for all unknowns"
LOOP_UNCERTAINTIES = {
    "per-train": "norm-bounded, with one multiplier per train",
    "paper": "norm-bounded, in the three blocks of Li et al. (2016)",
    "vertices": "a polytope, with a vertex for each extreme of every train's demand",
}


def default_gamma(size: Size) -> float:
    """No controller gets below about √(N - M + 1), and 1.5 times that is feasible per train."""
    return PUBLISHED[size][1] if size in PUBLISHED else round(1.5 * max(size[0] - size[1] + 1, 1) ** 0.5, 2)


def loop_case(size: Size, changes: Mapping[str, Any], source: Any, gamma: float | str) -> LoopCase:
    """Return a loop's case at another size. Its own γ suits only its own size, so `gamma` stands in for it."""
    case = load_case(source or "loop-18x14", changes)
    if not isinstance(case, LoopCase):
        raise InputError(f"sizes need the case of a loop line, and {source} is of the model {case.model!r}")
    if (case.n_x, case.line.trains) == size and source is not None:
        return case
    changed = {key.rpartition(".")[2] for key in changes}
    resized: dict[str, Any] = {"stations": size[0], "trains": size[1]}
    if "state" not in changed:
        resized["state"] = "none"
    if "gamma" not in changed and isinstance(case.controller.gamma, int | float):
        resized["gamma"] = gamma
    return cast(LoopCase, load_case(source or "loop-18x14", {**changes, **resized}))


def uncertainty_of(case: Case) -> str:
    if isinstance(case, LoopCase):
        return LOOP_UNCERTAINTIES[case.controller.uncertainty]
    return kind_of_uncertainty(case.robust_arguments()[0])


def kind_of_uncertainty(system: System) -> str:
    if system.channels is not None:
        return "norm-bounded"
    return "a polytope" if len(system.vertices) > 1 else "none"


def loop_controller(size: Size, uncertainty: str, gamma: Any) -> RobustMPC:
    """Return the controller of Li et al. (2016) on a loop of another size."""
    return RobustMPC(LoopLine(size[0], size[1]).system(uncertainty), 0.1, 0.1, u_bounds=(-20, 25), gamma=gamma)


def loop_state(stations: int, seed: int, repeat: int) -> Array:
    """The first state is the same for every seed; the others are delays of 2 to 7 s."""
    return np.random.default_rng([seed, repeat]).uniform(2, 7, stations) if repeat else np.linspace(2, 7, stations)


def polytope_controller(size: Size) -> RobustMPC:
    """Return the antenna of Kothare et al. (1996) at its own size, and otherwise a seeded, slightly unstable plant."""
    n, m = arguments.count("states", size[0], 1, 300), arguments.count("inputs", size[1], 1, 300)
    count = arguments.count("vertices", size[2], 1, MAX_VERTICES)
    if size == (2, 1, 2):
        antenna = PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], [0, 0.0787]) for a in (0.1, 10)])
        return RobustMPC(antenna, [1, 0], 2e-5, u_bounds=(-2, 2))
    rng = np.random.default_rng(size[:2])
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    vertices = [(A + 0.02 / n * rng.normal(size=(n, n)), B + 0.01 * rng.normal(size=(n, m))) for _ in range(count)]
    return RobustMPC(PolytopicSystem(vertices), 1, 1, u_bounds=(-1, 1))


def polytope_state(mpc: RobustMPC, seed: int, repeat: int) -> Array:
    direction = np.random.default_rng([seed * bool(repeat), repeat]).normal(size=mpc.system.n_x)
    return direction * _SHARES[repeat % len(_SHARES)] * min(mpc.core.largest_multiple(direction)[0], 10.0)
