"""The point that a robust MPC regulates to, and the input that holds it."""

from dataclasses import replace

import numpy as np

from lmi.arrays import Array, block_sums, frozen, root
from lmi.errors import InputError
from lmi.formulations.data import Bound, Specification
from lmi.riccati import state_weights
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.problem.targets import Priorities
from robustmpc.proofs.problem import equilibrium_equations, is_equilibrium
from robustmpc.systems.base import without_delay

#: An ellipsoid needs room, so a steady input that has a choice stays this share of its range inside its limits.
_INSIDE = 0.1
_DUST = 1e-13


def centred(spec: Specification, problem: Problem, form: Form, set_point: Array | None) -> Specification:
    """Return the problem about a set-point. Where no one input holds that, what is left becomes a disturbance."""
    if set_point is None and problem.disturbance is None and form.integrated is None:
        return spec
    plant = without_delay(form.plant)
    own = replace(spec, vertices=plant.vertices, channels=plant.channels)
    x, u = _steady(own, problem, set_point)
    exact = form.integrated is None and is_equilibrium(replace(own, x_centre=x, u_centre=u))
    if not exact and form.integrated is None:
        undisturbed = replace(own, disturbance=None)
        x_alone, u_alone = _steady(undisturbed, problem, set_point)
        if not is_equilibrium(replace(undisturbed, x_centre=x_alone, u_centre=u_alone)):
            raise InputError(
                "set_point is not an equilibrium: no constant input holds it for every value of the uncertainty; "
                "in a RobustMPC with offset_free=True, an integrator finds the input"
            )
    spec = replace(spec, x_centre=form.at_rest(x, u), u_centre=frozen(0 * u if form.incremental else u))
    if exact and (spec.disturbance is None or spec.disturbance.radii.any()):
        return spec
    drift, none = np.zeros(spec.n_x), np.zeros(plant.n_w)  # a known disturbance leaves only its rounding to bound
    if form.integrated is not None:
        drift[form.inputs_end :] = -form.integrated @ x
    return replace(spec, drift=drift, disturbance=spec.disturbance or Bound(none, none))


def _steady(spec: Specification, problem: Problem, set_point: Array | None) -> tuple[Array, Array]:
    """Return the (x, u) that has the set-point, comes nearest to staying put, and then has the cheapest input."""
    (F, G, W), (A, B, _), (n, m) = equilibrium_equations(spec), spec.vertices[0], spec.vertices[0].B.shape
    sizes = np.sqrt(state_weights(A, B, spec.Q[:n, :n], np.eye(m)))
    weights = np.tile(sizes, len(spec.vertices))
    if (c := spec.channels) is not None:  # the channels' outputs count as what they can add
        entering = block_sums(np.square(sizes[:, None] * c.H).sum(axis=0), c.p_sizes)
        weights = np.append(weights, np.repeat(np.sqrt(entering), c.q_sizes))
    equations, load = weights[:, None] * np.hstack([F, G]), np.zeros(len(F))
    if spec.disturbance is not None:
        load = weights * (W @ spec.disturbance.centre)

    # The unknown is what the set-point leaves free of the state, and the input, each scaled to move the equations by 1.
    x, free = _with_outputs(problem.tracked if set_point is not None else None, set_point, 1 / sizes)
    moves = np.block([[free, np.zeros((n, m))], [np.zeros((m, free.shape[1])), np.eye(m)]])
    lengths = np.linalg.norm(equations @ moves, axis=0)
    moves = moves / np.where(lengths > 0, lengths, 1.0)
    priced, (lower, upper) = root(problem.R) @ moves[n:], problem.u_bounds
    priorities = Priorities([equations @ moves, priced, np.eye(moves.shape[1])])
    wanted = [-load - equations[:, :n] @ x, np.zeros(len(priced)), np.zeros(moves.shape[1])]
    found = priorities.unlimited(wanted)
    if (choice := priorities.stages[0][2]).size:  # several inputs hold it
        margin = _INSIDE * np.nan_to_num(upper - lower, posinf=0.0)
        rows, room = np.vstack([moves[n:], -moves[n:]]), np.append(upper - margin, -lower - margin)
        kept = np.isfinite(room) & (np.abs(rows @ choice).max(axis=1) > 1e-9 * np.abs(rows).max(axis=1))
        inside = priorities.best(wanted, rows[kept], room[kept]) if wanted[0].any() else None
        if inside is not None and np.allclose(
            equations @ moves @ (inside - found), 0, atol=1e-6 * np.abs(wanted[0]).max()
        ):
            found = found + choice @ ((inside - found) @ choice)
    found = found + priorities.unlimited([wanted[0] - equations @ moves @ found, 0 * wanted[1], wanted[2]])
    point = np.append(x, np.zeros(m)) + moves @ np.where(np.abs(found) > _DUST * np.abs(found).max(), found, 0.0)
    if free.size:
        point[:n] *= np.abs(point[:n] * sizes) > _DUST * np.abs(point[:n] * sizes).max()
    return frozen(point[:n]), frozen(point[n:])


def _with_outputs(tracked: Array | None, set_point: Array | None, units: Array) -> tuple[Array, Array]:
    """Return a state that has the set-point, and as columns the changes of it that keep that."""
    if tracked is None:
        return np.zeros(len(units)) if set_point is None else set_point, np.zeros((len(units), 0))
    assert set_point is not None
    lengths = np.linalg.norm(tracked * units, axis=1) + ~tracked.any(axis=1)
    outputs = Priorities([tracked * units / lengths[:, None]])
    return units * outputs.unlimited([set_point / lengths]), units[:, None] * outputs.stages[0][2]
