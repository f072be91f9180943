"""Where controllers are feasible, in a plane of two states."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import AccuracyWarning, InfeasibleError, InputError, InputNote, SolverError
from lmi.formulations.data import Vertex
from robustmpc.controllers.progress import working
from robustmpc.controllers.protocol import Controller, as_controller
from robustmpc.problem.definition import Problem
from robustmpc.studies import plots
from robustmpc.studies.signals import Signals, signals_of
from robustmpc.studies.trajectory import places
from robustmpc.systems import arguments
from robustmpc.systems.maximal import area_of, maximal_set, reach_along
from robustmpc.systems.models import TimeVaryingSystem

#: A region that reaches this many times further one way than the nearest edge of any is cut there.
_ENDLESS = 1e4
_SECONDS_FOR_THE_MAXIMAL_SET = 20.0


def plot_region(
    controllers: Any, states: Sequence[int | str] = (0, 1), *, rays: int = 48, ax: Any = None
) -> plots.Figure:
    """Return a Matplotlib figure of the states at which each controller is feasible, within the limits.

    The other states are at each controller's set-point, and the memory is at rest. For a plant of two states, with
    limits on both sides of each state and input, the figure also has the maximal robust control invariant set, and each
    controller's share of it. That set is for the first controller with the most vertices and the largest disturbance.

    Parameters
    ----------
    controllers : mapping of name to Controller, or one Controller
    states : pair of int or str
        By index or by name.
    rays : int
        The directions in which each region's edge is sought.
    ax : Axes, optional
        Where to draw.
    """
    named = dict(controllers) if isinstance(controllers, Mapping) else {type(controllers).__name__: controllers}
    if not named:
        raise InputError("controllers must map names to at least one controller")
    problems = [as_controller(f"controllers[{name!r}]", own, "largest_multiple").problem for name, own in named.items()]
    if len({problem.system.own_states for problem in problems}) > 1:
        raise InputError("controllers must all be for a plant with the same states")
    hardest = max(problems, key=_hardness)
    signals = signals_of(hardest, problems[0].system, hardest.system.own_states, hardest.system.n_u)
    if len(pair := places("states", states, signals.states)) != 2 or pair[0] == pair[1]:
        raise InputError("states must be two different states")
    maximal, outlines = _maximal(hardest, signals, pair), {}
    count = arguments.count("rays", rays, 8, 2000)
    with working("finding regions") as report:
        for k, (name, controller) in enumerate(named.items()):
            region = _Region(controller, pair, len(signals.states))
            outlines[name] = region.outline(
                count, maximal, lambda done, k=k: report(k * count + done, len(named) * count)
            )

    figure, (axis,) = plots.grid(1, "", height=4.4, ax=ax)
    if maximal is not None:
        axis.fill(*maximal.T, facecolor="0.9", edgecolor="0.4", linewidth=1, label="maximal set")
    for k, (name, (corners, share)) in enumerate(outlines.items()):
        label = plots.plain(name) + (": none" if not len(corners) else "" if share is None else f": {share:.0%}")
        axis.fill(*corners.T, facecolor=(f"C{k}", 0.2 / len(outlines)), edgecolor=f"C{k}", linewidth=1.4, label=label)
    plots.draw_limits(axis, signals.state_limits[:, pair[0]], upright=True)
    plots.draw_limits(axis, signals.state_limits[:, pair[1]])
    axis.set(xlabel=plots.plain(signals.states[pair[0]]), ylabel=plots.plain(signals.states[pair[1]]))
    return plots.legend(figure, axis)


def _hardness(problem: Problem) -> tuple[int, float]:
    return len(_plants(problem) or ()), 0.0 if problem.disturbance is None else float(problem.disturbance.radii.sum())


def _plants(problem: Problem) -> list[Vertex] | None:
    """Return the vertices, or the corners of a few scalar channels."""
    system, c = problem.system, problem.system.channels
    if c is None:
        return list(system.vertices)
    if max(*c.p_sizes, *c.q_sizes) > 1 or len(c.p_sizes) > 6:
        return None
    (A, B, Bw), corners = system.vertices[0], [c.H * signs for signs in product((-1, 1), repeat=len(c.p_sizes))]
    return [Vertex(A + H @ c.Cx, B + H @ c.Cu, Bw + H @ c.Cw) for H in corners]


def _maximal(problem: Problem, signals: Signals, pair: list[int]) -> Array | None:
    plants, limits = _plants(problem), (signals.state_limits, signals.input_limits)
    small = problem.system.n_x == 2 and problem.system.n_u <= 3 and not isinstance(problem.system, TimeVaryingSystem)
    if not (small and plants and all(np.isfinite(ends).all() and np.ptp(ends, axis=0).all() for ends in limits)):
        return None
    try:
        corners = maximal_set(plants, problem.disturbance, *limits, Deadline(_SECONDS_FOR_THE_MAXIMAL_SET))
    except SolverError as error:
        warnings.warn(f"the maximal set is left out: {error}", InputNote, stacklevel=3)
        return None
    return corners[:, pair] if len(corners) else None


class _Region:
    """One controller's feasible states. They are a convex set around its set-point, or nearly so."""

    def __init__(self, controller: Controller, pair: list[int], n: int) -> None:
        self._controller, self._pair, problem = controller, pair, controller.problem
        self._limits, self._centre = signals_of(problem, None, n, 0).state_limits[:, pair], controller.steady_state

    def _reach(self, way: Array) -> float:
        x, middle = self._centre.copy(), self._centre[self._pair]
        x[self._pair] += way
        with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
            warnings.simplefilter("ignore", AccuracyWarning)
            to_limits = np.where(
                way != 0, np.where(way > 0, self._limits[1] - middle, self._limits[0] - middle) / way, np.inf
            )
            return max(min(self._controller.largest_multiple(x), float(to_limits.min())), 0.0)

    def outline(self, count: int, maximal: Array | None, report: Any) -> tuple[Array, float | None]:
        """Return points on the edge, and the share of the maximal set. The rays follow the region's shape."""
        try:
            sizes = np.array([max(self._reach(way), self._reach(-way)) for way in np.eye(2)])
        except InfeasibleError:
            return np.zeros((0, 2)), None
        finite = sizes[np.isfinite(sizes) & (sizes > 0)]
        sizes = np.clip(np.where(sizes > 0, sizes, np.inf), None, _ENDLESS * finite.min(initial=1.0))
        angles, middle = 2 * np.pi * np.arange(count) / count, self._centre[self._pair]
        ways, reach = np.column_stack([np.cos(angles), np.sin(angles)]) * sizes, []
        if maximal is not None:  # its corners are likely to be the region's too
            ways = np.vstack([ways, (maximal - middle)[:: 1 + len(maximal) // 12]])
            ways = ways[np.argsort(np.arctan2(*(ways / sizes).T[::-1]))]
        for k, way in enumerate(ways):
            reach.append(min(self._reach(way), _ENDLESS))
            report(k * count // len(ways))
        corners = middle + ways * np.array(reach)[:, None]
        if maximal is None:
            return corners, None
        most = reach_along(maximal, middle, ways)
        if not (most > 0).all():
            return corners, None
        return corners, area_of(ways * np.minimum(reach, most)[:, None]) / area_of(ways * most[:, None])
