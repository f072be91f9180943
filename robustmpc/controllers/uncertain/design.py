"""From a problem to the model and the parts of its tube."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmi.arrays import Array, symmetrised
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Bound, Specification
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.robust.centre import centred
from robustmpc.controllers.uncertain import directions
from robustmpc.controllers.uncertain.directions import Shape, TooManyFacets
from robustmpc.controllers.uncertain.gains import Designer
from robustmpc.proofs.sections import MOST_CORNER_CHANNELS, Model, Part, Signals
from robustmpc.systems.sets import Multipliers

#: The default cap on one gain's facets.
MAX_FACETS = 400
#: Above this many states, a box is tried before any facets.
_FEW_STATES = 4
#: Above this many, or this many vertices, facets are out of reach.
MOST_STATES, MOST_VERTICES = 16, 64
#: Past this many facets, a smaller set with fewer of them serves better than the maximal one.
_MANY_FACETS = 80
#: The gains after the first pay this many times their cost between them, so they serve only where they are needed.
_SURCHARGE = 10.0
_ELSEWHERE = "use RobustMPC, whose ellipsoid has no facets"


def model_of(posing: Posing, horizon: int) -> Model:
    problem, form, stage = posing.problem, posing.form, posing.stage
    system, (rows, room, names) = form.system, stage.all_limits
    if (channels := system.channels) is not None and max(*channels.p_sizes, *channels.q_sizes) > 1:
        raise InputError("a tube takes only channels with one input and one output; RobustMPC takes larger blocks")
    n, m, none = system.n_x, system.n_u, np.zeros(system.n_w)
    origin = Specification(
        system.vertices, channels, form.weight(problem.Q), stage.R, np.eye(n), np.zeros(n), np.zeros(m)
    )
    spec = centred(replace(origin, disturbance=problem.disturbance), problem, form, problem.set_point)
    on_w = np.pad(stage.parts()[3][np.isfinite(stage.room)], ((0, len(room) - len(stage.room)), (0, 0)))
    return Model(
        system.vertices,
        channels,
        False,
        stage.weight(system.vertices[0]),
        np.hstack([rows, on_w]),
        room,
        tuple(names),
        np.append(spec.x_centre, spec.u_centre),
        problem.disturbance or Bound(none, none),
        horizon,
    )


def design(
    model: Model, units: Array, given: Array | None, most: int, plant_states: int
) -> tuple[Model, list[Shape], list[Part]]:
    """Return the model as the tube sees it, and a shape and a part for each gain.

    `units` are those of (x, u). The gain for a box cancels as much of the first `plant_states` as it can in one step.
    """
    (n, m), count = model.shape, 0 if model.channels is None else len(model.channels.p_sizes)
    _limits_about_the_centre(model)
    mean, shape = np.mean(model.motions(), axis=0), None
    if (given is None and n > _FEW_STATES) or (given is not None and len(given) == 1):
        scaled = (mean[:, : n + m] * units / units[:n, None])[:plant_states]
        K = -units[n:, None] * np.linalg.pinv(scaled[:, n:]) @ scaled[:, :n] / units[:n] if given is None else given[0]
        shape = directions.box(model, K, units[:n])
    small = n <= MOST_STATES and count <= MOST_CORNER_CHANNELS and len(model.vertices) <= MOST_VERTICES
    if shape is not None and (shape.bears_the_disturbance or not small):
        return model, [shape], [_alone(model, shape)]
    if not small:
        raise SolverError(
            f"no box contracts under the tube's gain, and facets are sought only for up to {MOST_STATES} states, "
            f"{MOST_VERTICES} vertices or {MOST_CORNER_CHANNELS} channels; {_ELSEWHERE}"
        )
    model = replace(model, cornered=count > 0)
    limits = _limits_about_the_centre(model)
    designer = Designer(model, units, limits)
    single = limits[np.count_nonzero(limits, axis=1) == 1, :n]
    far, shapes = designer.far_limits(np.array([(single > 0).any(axis=0), (single < 0).any(axis=0)])), list[Shape]()
    for K in designer.gains(far) if given is None else given:
        own = np.vstack([limits @ np.vstack([np.eye(n), K]), far])
        try:
            cap = min(most, 2 * _MANY_FACETS) if shapes and given is None else most  # a further gain is a luxury
            shapes.append(_shape(model, K, own[own.any(axis=1)], units[:n], cap))
        except SolverError:
            if given is not None or not shapes:
                raise
    return model, *_priced(model, shapes, designer, every=given is not None)


def _limits_about_the_centre(model: Model) -> Array:
    """Return the limits as rows on (e, u) that may reach 1."""
    n, m = model.shape
    signals = Signals(model, np.zeros((m, n)), np.eye(1, n))
    if not (signals.room > 0).all():
        name = model.names[model.limit_of[signals.room.argmin()]]
        raise InfeasibleError(
            f"{name} leaves the tube no room: the set-point and its input, with the disturbance, reach it"
        )
    return np.hstack([signals.rows, signals.on_move])[signals.limits] / signals.room[:, None]


def _shape(model: Model, K: Array, limits: Array, units: Array, most: int) -> Shape:
    too_many = False
    for maximal, cap in ((True, min(most, _MANY_FACETS)), (False, most)):
        try:
            if (found := directions.facets(model, K, limits, cap, maximal=maximal)) is not None:
                return found
        except TooManyFacets:
            too_many = True
    if (found := directions.box(model, K, units)) is not None:
        return found
    if too_many:
        raise SolverError(f"the tube's set has more than {most} facets; raise max_faces, or {_ELSEWHERE}")
    raise SolverError("the tube's gain was not found to stabilise every plant; leave it out, or try RobustMPC")


def _part(shape: Shape, move_weight: Array, P: Array | None = None, price: float = 1.0) -> Part:
    found = Multipliers(shape.bounds.faces, shape.bounds.weights)
    return Part(shape.K, shape.bounds.V, found, shape.shrinking, symmetrised(move_weight), P, price)


def _alone(model: Model, shape: Shape) -> Part:
    """A move costs what it adds to this stage and to the next state's."""
    n, m = model.shape
    B = np.mean(model.motions(), axis=0)[:, n : n + m]
    return _part(shape, model.weight[n:, n:] + B.T @ model.weight[:n, :n] @ B)


def _priced(model: Model, shapes: list[Shape], designer: Designer, every: bool) -> tuple[list[Shape], list[Part]]:
    """The prices' reciprocals add up to less than 1, so that the parts' costs bound the true one."""
    costs = []
    for shape in shapes:
        with suppress(InfeasibleError, SolverError):
            costs.append((shape, *designer.cost(shape.K)))
    if len(costs) < len(shapes) and every and len(shapes) > 1:
        raise SolverError("a tube of several gains needs a Lyapunov matrix for each, and one was not found")
    if not costs:
        return shapes[:1], [_alone(model, shapes[0])]
    others = len(costs) - 1
    prices = [1.001 / (1 - 1 / _SURCHARGE), *[_SURCHARGE * others] * others] if others else [1.0]
    parts = [
        _part(shape, 1.001 * price * moves, symmetrised(1.001 * price * P), price)
        for (shape, P, moves), price in zip(costs, prices, strict=True)
    ]
    return [shape for shape, *_ in costs], parts
