"""The tube of an uncertain plant: the share of the maximal set that it covers, and its time on the loop line."""

import warnings
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import robustmpc as rm
from lmi.arrays import Array
from lmi.deadline import NEVER
from lmi.formulations.data import Bound, Vertex
from robustmpc.files.output import markdown_text
from robustmpc.metro import LoopLine
from robustmpc.systems.maximal import maximal_set, reach_along

_A, _B = np.array([[1, 0.15], [0.1, 1]]), np.array([[0.1], [1.1]])
#: Stations, trains and the γ of Li et al. (2016).
_LINES = ((18, 14, 2.9), (22, 16, 3.7), (26, 18, 4.5), (30, 20, 5.0), (34, 22, 5.5), (100, 70, 8.35))


class Plant(NamedTuple):
    """Limits and the disturbance are symmetric. `published` has the shares of the best tube and of SLS."""

    vertices: list[tuple[Array, Array]]
    Bw: Array
    x: Array
    u: float
    w: float
    Q: float
    R: float
    published: tuple[str, str] = ("", "")

    def controller(self, kind: Any, *horizon: int, **options: Any) -> Any:
        limits = {"x_bounds": (-self.x, self.x), "u_bounds": (-self.u, self.u), "w_bounds": (-self.w, self.w)}
        return kind(rm.PolytopicSystem(self.vertices, Bw=self.Bw), self.Q, self.R, *horizon, **limits, **options)


def _chen(spread: float, w: float, *published: str) -> Plant:
    pairs = [(_A + np.diag([a, 0]), _B + np.array([[0], [b]])) for a in (spread, -spread) for b in (0.1, -0.1)]
    return Plant(pairs, np.eye(2), np.full(2, 8.0), 4, w, 10, 1, (published[0], published[1]))


def _bujarbaruah() -> Plant:
    on_A = [np.array([[0, a], [b, 0]]) for a in (0.1, -0.1) for b in (0.1, -0.1)]
    pairs = [(_A + a, _B + b[:, None]) for a in on_A for b in 0.1 * np.vstack([np.eye(2), -np.eye(2)])]
    return Plant(pairs, np.eye(2), np.full(2, 8.0), 4, 0.1, 10, 2, ("100%", "98%"))


def _antenna() -> Plant:
    B = np.array([[0], [0.0787]])
    pairs = [(np.array([[1, 0.1], [0, 1 - 0.1 * friction]]), B) for friction in (0.1, 10)]
    return Plant(pairs, 0.4 * B, np.array([1, 0.3]), 2, 1, 1, 0.01)


PLANTS = {
    "chen-0.1": _chen(0.1, 0.1, "100%", "100%"),
    "chen-0.4": _chen(0.4, 0.1, "55%", "93%"),
    "chen-w0.5": _chen(0.1, 0.5, "84%", "97%"),
    "bujarbaruah": _bujarbaruah(),
    "antenna-w": _antenna(),
}


def maximal(plant: Plant) -> Array:
    plants, w = [Vertex(*pair, plant.Bw) for pair in plant.vertices], np.full(plant.Bw.shape[1], plant.w)
    return maximal_set(plants, Bound(0 * w, w), np.array([-plant.x, plant.x]), np.array([[-plant.u], [plant.u]]), NEVER)


def share(controller: Any, plant: Plant, rays: int) -> float:
    """Return the share of the maximal set's area on which a controller is feasible. Both sets are symmetric."""
    angles = np.pi * (np.arange(rays) + 0.5) / rays
    ways = np.column_stack([np.cos(angles), np.sin(angles)]) * plant.x
    most = reach_along(maximal(plant), np.zeros(2), ways)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        reached = np.minimum([controller.largest_multiple(way) for way in ways], most)
    return float(reached @ reached / (most @ most))


def _seconds(controller: Any, states: list[Array]) -> float:
    controller.solve(states[0])
    times = []
    for x in states:
        start = perf_counter()
        controller.solve(x)
        times.append(perf_counter() - start)
    return float(np.median(times))


def run(quick: bool = False) -> str:
    shares = []
    for name, plant in list(PLANTS.items())[: 1 if quick else None]:
        controllers = plant.controller(rm.TubeMPC, 10), plant.controller(rm.RobustMPC)
        shares.append(
            [name, *(f"{share(own, plant, 1 if quick else 40):.1%}" for own in controllers), *plant.published]
        )
    times, first = [], None
    for stations, trains, gamma in [(6, 4, 2.6)] if quick else _LINES:
        line, late = LoopLine(stations, trains), np.eye(stations)[stations - trains // 2]
        tube = line.tube(w_bounds=(2, 7))
        ours = _seconds(tube, [delay * late for delay in (60, 120, 200)])
        mpc = rm.RobustMPC(line.system(), 0.1, 0.1, u_bounds=(-20, 25), gamma=gamma)
        lmi_step = _seconds(
            mpc, [scale * np.linspace(2, 7, stations) for scale in (1, 1.1, 1.2)[: 1 if stations > 50 else 3]]
        )
        first = first or (stations, ours)
        growth = f"{np.log(ours / first[1]) / np.log(stations / first[0]):.2f}" if stations > first[0] else ""
        figures = f"{tube.largest_multiple(late):.1f}", f"{ours:.3g}", f"{lmi_step:.3g}", f"{ours / lmi_step:.2f}"
        times.append([f"({stations}, {trains})", *figures, growth])
    on_plants = ["Plant", "TubeMPC", "RobustMPC", "published: best tube", "published: SLS"]
    on_lines = ["(N, M)", "largest delay (s)", "tube step (s)", "LMI step (s)", "ratio", "exponent from the first row"]
    return f"{markdown_text(on_plants, shares)}\n{markdown_text(on_lines, times)}"
