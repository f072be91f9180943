"""The controllers and the states that a benchmark times."""

from typing import Any

import numpy as np

from lmi.arrays import Array
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.metro import LoopLine
from robustmpc.systems import arguments
from robustmpc.systems.models import MAX_VERTICES, PolytopicSystem

#: Stations and trains, stations and horizon, or states, inputs and vertices.
Size = tuple[int, ...]
#: A polytope's states are these shares of the largest feasible multiple, in turn. The limits bind at the larger ones.
_SHARES = (0.8, 0.1, 0.5)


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
