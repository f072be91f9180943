"""The sets behind a guarantee, as their shadows on any two states."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.precise import rounded
from robustmpc.controllers.custom.controller import CustomMPC
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.controllers.uncertain.core import UncertainTube
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.response import support
from robustmpc.proofs.uncertain_tube import UncertainTubeCertificate
from robustmpc.studies import plots
from robustmpc.studies.signals import signals_of
from robustmpc.studies.trajectory import Trajectory, places
from robustmpc.systems.faces import Faces
from robustmpc.systems.sets import Ellipsoid, Polytope, round_coordinates

_ANGLES = np.linspace(0, 2 * np.pi, 361)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
#: A set that reaches this many times its usual size is taken to be unbounded.
_UNBOUNDED = 1e4
_MOST_SECTIONS = 40


def plot_set(
    item: Any, run: Trajectory | None = None, states: Sequence[int | str] = (0, 1), *, ax: Any = None
) -> plots.Figure:
    """Return a Matplotlib figure of a set's shadow on two states, with a run and the limits.

    Parameters
    ----------
    item : Step, Certificate, RobustMPC, CustomMPC, EllipsoidTable, QPMPC, TubeMPC, Polytope or Ellipsoid
        A step has its ellipsoid, a table its nested ones, and a QP-MPC its terminal set. A robust MPC has the
        ellipsoid, and a tube MPC the tube, from the first state of the run.
    run : Trajectory, optional
    states : pair of int or str
        By index or by name.
    ax : Axes, optional
        Where to draw.

    Examples
    --------
    >>> import robustmpc as rm
    >>> step = rm.RobustMPC(rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1]), 1, 1).solve([1, 0])
    >>> rm.plot_set(step).axes[0].get_xlabel()
    'x0'
    """
    if run is not None and not isinstance(run, Trajectory):
        raise InputError(f"run must be the result of simulate, found {type(run).__name__}")
    if isinstance(item, RobustMPC | CustomMPC | TubeMPC) and run is None:
        raise InputError(f"the set of a {type(item).__name__} depends on the state, so it needs a run")
    signals = signals_of(getattr(item, "problem", None), None, _states(item), 0) if run is None else run.signals
    if len(pair := places("states", states, signals.states)) != 2 or pair[0] == pair[1]:
        raise InputError("states must be two different states")
    if max(pair) >= _states(item):
        raise InputError(f"the set has only {_states(item)} states")
    figure, (axis,) = plots.grid(1, "", height=4.4, ax=ax)
    for label, outline in _outlines(item, pair, run):
        if label == "plan":
            axis.plot(*outline.T, "x--", color="C2", linewidth=0.8, markersize=4, label=label)
        else:
            axis.fill(*outline.T, facecolor=("C0", 0.1), edgecolor="C0", linewidth=1, label=label)
    if run is not None:
        axis.plot(*run.states[:, pair].T, ".-", color="C1", markersize=4, linewidth=1, label="run")
        axis.plot(*run.states[0, pair], "o", color="C1")
    plots.draw_limits(axis, signals.state_limits[:, pair[0]], upright=True)
    plots.draw_limits(axis, signals.state_limits[:, pair[1]])
    axis.set(xlabel=plots.plain(signals.states[pair[0]]), ylabel=plots.plain(signals.states[pair[1]]))
    return plots.legend(figure, axis)


def _states(item: Any) -> int:
    if isinstance(item, RobustMPC | CustomMPC | QPMPC | TubeMPC):
        return item.system.n_x
    if isinstance(item, Polytope | Ellipsoid):
        return item.n_x
    if isinstance(item, Step | Certificate | EllipsoidTable):
        return len(_certificates(item)[0].state)
    raise InputError(f"item must be a step, a table, a controller or a set, found {type(item).__name__}")


def _certificates(item: Step | Certificate | EllipsoidTable) -> tuple[Certificate, ...]:
    return item.certificates if isinstance(item, EllipsoidTable) else (getattr(item, "certificate", item),)  # type: ignore[arg-type]


def _outlines(item: Any, pair: list[int], run: Trajectory | None) -> Iterator[tuple[str, Array]]:
    if isinstance(item, RobustMPC) and run is not None:
        item = item.solve(run.states[0])
    if isinstance(item, CustomMPC) and run is not None:
        report = item.verify(run.states[0])
        if (item := report.certificate) is None:
            raise InputError(f"no design holds at the first state of the run: {report}")
    if isinstance(item, TubeMPC) and run is not None:
        yield from _tube(item, pair, run)
    elif isinstance(item, QPMPC):
        yield "terminal set", _terminal(item, pair)
    elif isinstance(item, Polytope | Ellipsoid):
        yield "set", _shadow(item, pair)
    else:
        for proof in _certificates(item):
            for P in proof.design.lyapunov:
                yield "invariant ellipsoid", proof.specification.x_centre[pair] + _ellipse(P, proof.design.level, pair)


def _terminal(qp: QPMPC, pair: list[int]) -> Array:
    if not isinstance(region := qp.terminal.set, Polytope | Ellipsoid):
        raise InputError("this controller has no terminal set to draw; try terminal_set='auto'")
    if qp.problem.set_point is None or (steady := qp.tracker.planner().tube.steady) is None:
        return _shadow(region, pair)
    assert isinstance(region, Polytope)
    on_steady = steady.basis[pair]  # the set is on x less its steady state, and on θ
    rows = np.hstack([np.eye(region.n_x - len(steady.anchor))[pair], on_steady])
    return _polygon(region, rows) + on_steady @ steady.anchor


def _shadow(region: Polytope | Ellipsoid, pair: list[int]) -> Array:
    if isinstance(region, Ellipsoid):
        return _ellipse(region.P, region.level, pair)
    return _polygon(region, np.eye(region.n_x)[pair])


def _ellipse(P: Array, level: float, pair: list[int]) -> Array:
    scale = np.sqrt(np.diag(P))
    inverse = np.linalg.inv(P / np.outer(scale, scale))[np.ix_(pair, pair)]
    values, vectors = np.linalg.eigh(inverse)
    return _CIRCLE * np.sqrt(level * np.maximum(values, 0)) @ vectors.T / scale[pair]


def _polygon(region: Polytope, rows: Array) -> Array:
    """Return the points of a polytope's shadow that reach furthest in each direction."""
    if (region.b < 0).any():
        raise InputError("only a polytope that holds the origin can be drawn")
    T = round_coordinates(region.A, region.b)
    faces, sizes = Faces(T), np.linalg.norm(rows @ T, axis=1)
    for row, room in zip(region.A, region.b, strict=True):
        faces.add(row, room)
    points = np.array([rows @ faces.reach(way / sizes @ rows).state for way in _CIRCLE]) if sizes.all() else None
    if points is None or (np.abs(points) > _UNBOUNDED * sizes).any():
        raise InputError("the set is unbounded in these states; choose others, or limit them")
    return points


def _corners(ways: Array, reach: Array) -> Array:
    """Each corner is where two neighbouring supporting lines meet."""
    lines, sides = np.stack([ways, np.roll(ways, 1, axis=0)], axis=1), np.column_stack([reach, np.roll(reach, 1)])
    return np.linalg.solve(lines, sides[:, :, None])[:, :, 0]


def _sections(proof: UncertainTubeCertificate, pair: list[int]) -> Iterator[tuple[str, Array]]:
    """A section of the whole tube is the sum of those of its parts, so their reaches add up."""
    assert proof.state is not None and proof.plan is not None
    (n, _), count, V = proof.model.shape, proof.model.horizon + 1, proof.parts[0].V
    ways, every = _CIRCLE[:-1:5] * np.abs(V[:, pair]).max(axis=0), 1 + count // _MOST_SECTIONS
    reach = np.zeros((len(range(1, count, every)), len(ways)))
    for index, part in enumerate(proof.parts):
        stages, T = (
            proof.checker.sections(index, proof.state, proof.plan),
            round_coordinates(part.V, np.ones(len(part.V))),
        )
        for total, (offsets, _) in zip(reach, islice(stages, 1, count, every), strict=True):
            faces = Faces(T)
            for row, room in zip(part.V, offsets + 1e-8, strict=True):
                faces.add(row, room)
            total += [faces.reach(way).value for way in ways @ np.eye(n)[pair]]
    for total in reach:
        yield "tube", proof.model.centre[pair] + _corners(ways, total)


def _tube(tube: TubeMPC, pair: list[int], run: Trajectory) -> Iterator[tuple[str, Array]]:
    """Around each state of the first plan lies all that the local gain lets the disturbance add by then."""
    targets = run.signals.targets
    plan = tube.solve(run.states[0], set_point=None if targets is None else targets[0])
    if isinstance(tube.core, UncertainTube):
        yield from _sections(plan.certificate, pair)
        yield "plan", plan.states[:, pair]
        return
    state, _, loop, sources, start = tube.core.planner.tightening.errors
    signals, power = [(rounded(G), bound) for G, bound in sources], state[pair]
    sizes = sum(
        np.abs(state[pair] @ np.linalg.matrix_power(rounded(loop), k) @ G).sum(axis=1)
        for G, _ in signals
        for k in range(len(state))
    )
    ways = _CIRCLE[:-1] / np.where(np.asarray(sizes) > 0, sizes, 1.0)
    reach, every = np.zeros(len(ways)), 1 + len(plan.states) // _MOST_SECTIONS
    for k, centre in enumerate(plan.states[:, pair]):
        own = reach + (0 if start is None else support(ways @ power @ rounded(start[0]), start[1]))
        if k % every == 0:
            yield "tube", centre + _corners(ways, own)
        reach = reach + sum(support(ways @ power @ G, bound) for G, bound in signals)
        power = power @ rounded(loop)
    yield "plan", plan.states[:, pair]
