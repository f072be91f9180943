"""How far from its set-point a QP-MPC or a tube still has a plan."""

import warnings
from collections.abc import Callable

import numpy as np

from lmi.arrays import Array
from lmi.errors import AccuracyWarning, InfeasibleError, SolverError
from robustmpc.controllers.qp.plan import Plan
from robustmpc.controllers.qp.planner import STEADY_MARGIN, Planner
from robustmpc.controllers.qp.stage import Posing

_ACCURACY = 1e-5
_SMALLEST, _LARGEST = 1e-9, 1e9
#: A multiple is the largest if this many times it is shown to be infeasible.
BEYOND = 1.01


def steady_state(posing: Posing, planner: Planner | None) -> Array:
    """Return the plant's own state at which a controller comes to rest, with no load that it does not know."""
    if planner is None or planner.steady is None or posing.problem.set_point is None:
        return np.zeros(posing.form.own)
    found = planner.tightening
    base, room = found.steady_point(np.zeros(found.m)), (1 - 2 * STEADY_MARGIN) * (found.centred_room - found.worst)
    wanted = planner.steady.nearest(posing.problem.set_point, base, found.on_steady, room)
    return (base + planner.steady.basis @ wanted)[: posing.form.own]


def largest(
    posing: Posing,
    steady: Array,
    x: Array,
    solve: Callable[[Array], Plan],
    guess: Callable[[Array, Array], float | None],
) -> tuple[float, bool]:
    """Return a multiple of the distance from the set-point that has a plan, and whether 1% more is ruled out.

    The states with a plan are a convex set. The memory is at rest throughout. Where the `guess` of a linear
    program is not confirmed, bisection decides.
    """
    centre = np.append(steady, posing.rest[len(steady) :])
    deviation = x - centre
    solve(centre)

    def outcome(multiple: float) -> bool | None:
        try:
            solve(centre + multiple * deviation)
        except InfeasibleError:
            return False
        except SolverError:
            return None
        return True

    if not deviation.any():
        return np.inf, True
    if (seeming := guess(centre, x)) is not None and seeming < _LARGEST:
        low = (1 - _ACCURACY / 10) * seeming
        if outcome(low) and (beyond := outcome(BEYOND * low)) is not True:
            return low, beyond is False
    low, high = 0.0, 1.0
    while outcome(high):
        low, high = high, 8 * high
        if low > _LARGEST:
            return low, False
    while high > max(low * (1 + _ACCURACY), _SMALLEST):
        middle = (low + high) / 2 if low else high / 8
        low, high = (middle, high) if outcome(middle) else (low, middle)
    return low, outcome(BEYOND * low or 1e-3) is False


def announced(multiple: float, is_largest: bool) -> float:
    if not is_largest:
        message = f"the largest multiple is at least {multiple:.6g}; a larger one is not ruled out"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return multiple
