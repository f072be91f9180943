"""The search for λ, in which the invariance under a disturbance is not convex, and the evidence that none will do."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import Error, InfeasibleError, SolverError
from lmi.formulations import shares
from lmi.formulations.data import Specification
from robustmpc.controllers.robust.feasibility import refutation
from robustmpc.controllers.robust.goals import LargestMultiple, LeastWidening, VariantCost
from robustmpc.controllers.robust.synthesis import GUIDING_GAP, Search, Workspace
from robustmpc.proofs.problem import prepared

#: The search steps by this much in log(λ/(1 - λ)), and ends on an interval of the second length.
_STRIDE, _ACCURACY = 0.7, 0.01
_MOST_STRIDES = 24
#: A solve starts from that of another λ within this distance.
_WARM_DISTANCE = 0.3
#: It also ends where a further solve promises less than this share of the value.
_WORTH_A_SOLVE = 2e-5
#: "Infeasible" may take this many dual points, each for a range of λ.
_MOST_RANGES = 60
_GOLDEN = (3 - 5**0.5) / 2
#: A lower rank is better: a feasible λ by its value, then one that wider limits would admit, then the rest.
Rank = tuple[int, float]


def _odds(contraction: float) -> float:
    return math.log(contraction / (1 - contraction))


def _from_odds(logarithm: float) -> float:
    return 1 / (1 + math.exp(-logarithm))


def _beats(new: Rank, old: Rank) -> bool:
    """Where the value is flat in λ, the solver's noise would otherwise lead the search to the end of the flat part."""
    return new < (old[0], old[1] * (1 - GUIDING_GAP))


def _parabola(points: Sequence[tuple[float, float]]) -> tuple[float, float] | None:
    """Return where the parabola through three points is lowest, and how far that is below the first one."""
    (best, _), ((a, left), (b, middle), (c, right)) = points[0], sorted(points)
    falling, rising = (middle - left) / (b - a), (right - middle) / (c - b)
    curvature = (rising - falling) / (c - a)
    if not curvature > 0:
        return None
    lowest = (a + b) / 2 - falling / (2 * curvature)
    return lowest, curvature * (lowest - best) ** 2


def _best(rank: Callable[[float], Rank], start: float, deadline: Deadline) -> tuple[float, Rank]:
    """Walk downhill from a λ until the rank rises. Then close in by parabolas, or else by golden sections (Brent)."""
    known: dict[float, Rank] = {}

    def at(point: float) -> Rank:
        point = round(point, 12)
        if point not in known:
            deadline.enforce()
            known[point] = rank(_from_odds(point))
        return known[point]

    middle = _odds(start)
    stride = _STRIDE if at(middle)[0] == 0 and _beats(at(middle + _STRIDE), at(middle)) else -_STRIDE
    if stride < 0 and not _beats(at(middle - _STRIDE), at(middle)):
        stride = _STRIDE
    for _ in range(_MOST_STRIDES):
        if not _beats(at(middle + stride), at(middle)):
            break
        middle += stride
    low, high = middle - _STRIDE, middle + _STRIDE
    while high - low > _ACCURACY and at(middle)[0] < 2:
        trial = middle + _GOLDEN * (high - middle if high - middle > middle - low else low - middle)
        # A widening near 1 decides whether there is a design at all, so it gets the full search.
        nearest = sorted(known, key=lambda point: abs(point - middle))[:3]
        if at(low)[0] == at(high)[0] == 0 and all(known[point][0] == 0 for point in nearest):
            lowest, gain = _parabola([(point, known[point][1]) for point in nearest]) or (np.inf, np.inf)
            is_worth_a_solve = gain >= _WORTH_A_SOLVE * abs(at(middle)[1])
            if not is_worth_a_solve and max(nearest) - min(nearest) < 1.9 * _STRIDE:
                break
            if is_worth_a_solve and low + _ACCURACY / 4 < lowest < high - _ACCURACY / 4:
                trial = lowest
        if _beats(at(trial), at(middle)):
            middle, trial = trial, middle
        low, high = (low, trial) if trial > middle else (trial, high)
    return _from_odds(round(middle, 12)), at(middle)


def _guess(workspace: Workspace) -> float:
    return 0.5 / max(workspace.coordinates.memory, 1.0)


def _widening(workspace: Workspace, deviation: Array, contraction: float, deadline: Deadline) -> Rank:
    goal = LeastWidening(deviation, contraction)
    value = Search(workspace, goal, deadline).objective() if workspace.spec.limits else np.inf
    return (1, value) if value < np.inf else (2, contraction)


class Contraction(NamedTuple):
    """A λ, whether it seems to have a design, and an iterate from which the solve for that can start."""

    value: float
    seems_feasible: bool
    warm_start: Array | None


def best_contraction(workspace: Workspace, x: Array, deadline: Deadline, near: float | None = None) -> Contraction:
    """Return the λ with the least cost bound at a state, or else the nearest one."""
    centre, waypoints = workspace.spec.x_centre, dict[float, Array | None]()

    def rank(contraction: float) -> Rank:
        search = Search(workspace, VariantCost(x, centre, contraction), deadline)
        distances = {other: abs(_odds(other) - _odds(contraction)) for other in waypoints}
        if min(distances.values(), default=np.inf) < _WARM_DISTANCE:
            search.warm_start = waypoints[min(distances, key=distances.__getitem__)]
        if (cost := search.objective()) == np.inf:
            return _widening(workspace, x - centre, contraction, deadline)
        waypoints[contraction] = search.warm_start
        return 0, cost

    contraction, (kind, widening) = _best(rank, near or _guess(workspace), deadline)
    return Contraction(contraction, kind == 0 or (kind == 1 and widening < 1), waypoints.get(contraction))


def largest_multiple(workspace: Workspace, deviation: Array, deadline: Deadline) -> tuple[float, float] | None:
    """Return the largest multiple that a checked design holds and its λ, or None if none holds even the set-point."""
    start, (kind, widening) = _best(
        lambda value: _widening(workspace, 0 * deviation, value, deadline), _guess(workspace), deadline
    )
    if kind > 1 or widening >= 1:
        return None

    def rank(contraction: float) -> Rank:
        value = Search(workspace, LargestMultiple(deviation, contraction), deadline).objective()
        return (0, value) if value < np.inf else (1, abs(contraction - start))

    contraction = _best(rank, start, deadline)[0]
    best = Search(workspace, LargestMultiple(deviation, contraction), deadline).run().best
    if best is None:
        raise SolverError("the largest multiple is undecided: no design passed the check")
    return 1 / best.value, contraction


def _scaled(spec: Specification, share: float) -> Specification:
    assert spec.disturbance is not None
    return replace(spec, disturbance=replace(spec.disturbance, radii=share * spec.disturbance.radii))


def largest_share(workspace: Workspace, x: Array, deadline: Deadline) -> float | None:
    """Return a share of the disturbance's range, within 1% of the largest, at which a checked design holds a state."""
    spec, contraction = workspace.spec, _guess(workspace)

    def works(share: float, *, at_any_contraction: bool) -> bool:
        nonlocal contraction
        if not prepared(smaller := _scaled(spec, share)).has_room:
            return False
        other = Workspace(smaller, workspace.coordinates)
        rank = partial(_widening, other, x - spec.x_centre, deadline=deadline)
        deadline.enforce()
        found, (kind, widening) = (
            _best(rank, contraction, deadline) if at_any_contraction else (contraction, rank(contraction))
        )
        if kind > 1 or widening >= 1:
            return False
        contraction = found
        return Search(other, VariantCost(x, spec.x_centre, found), deadline).run(persist=False).best is not None

    # The search for λ is what takes time. So each round bisects at one λ, and then asks if another would do better.
    low = next((share for share in (0.5, 0.1, 1e-2, 1e-4, 1e-6) if works(share, at_any_contraction=True)), None)
    while low is not None:
        high = 1.0
        while high > 1.01 * low:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if works(middle, at_any_contraction=False) else (low, middle)
        if 1.01 * low >= 1 or not works(1.01 * low, at_any_contraction=True):
            break
        low *= 1.01
    return low


def refuted(workspace: Workspace, x: Array, nearest: float, deadline: Deadline) -> str | None:
    """Return a qualification, perhaps empty, if dual points rule out every λ between them. Otherwise None."""
    deviation = x - workspace.spec.x_centre
    kind, widening = _widening(workspace, deviation, nearest, deadline)
    if kind > 1 or widening <= 1:
        return None
    ranges, qualification = [(0.0, nearest), (nearest, 1.0)], ""
    for _ in range(_MOST_RANGES):
        low, high = ranges.pop()
        if (found := refutation(workspace, deviation[:, None], deadline, widening, (low, high))) is not None:
            qualification = qualification or found
        elif low > 1 - 1e-9:
            return None
        else:
            middle = (
                high / 3 if low == 0 else _from_odds(_odds(low) + 1 if high == 1 else (_odds(low) + _odds(high)) / 2)
            )
            ranges += [(low, middle), (middle, high)]
        if not ranges:
            return qualification
    return None


def _takes_up_a_limit(spec: Specification) -> bool:
    """Return whether some disturbance alone is known to use all the room of a limit in one step."""
    return any((shares.radii(spec, limit, ample=True) <= 0).any() for limit in spec.limits)


def failure(
    workspace: Workspace, x: Array, nearest: float | None, deadline: Deadline, remedy: Callable[[], str]
) -> Error:
    """Return the error for a state at which no λ gave a design. It blames only what a checked design shows to matter.

    `remedy` says which γ would work, if any.
    """
    spec, names = workspace.spec, workspace.spec.limit_names
    assert spec.disturbance is not None
    if nearest is None:
        qualification = "" if _takes_up_a_limit(spec) else None
    else:
        qualification = refuted(workspace, x, nearest, deadline)
    share, reach, other_gamma = None, None, ""
    with suppress(SolverError):  # the time limit may cut the advice short
        other_gamma = remedy()
        share = largest_share(workspace, x, deadline) if spec.limits and spec.disturbance.radii.any() else None
        if nearest is not None and spec.limits and (x != spec.x_centre).any():
            reach = largest_multiple(workspace, x - spec.x_centre, deadline)
    advice = [other_gamma] if other_gamma else []
    if share is not None:
        radius = share * spec.disturbance.radii.max()
        advice.append(f"{share:.3g} times its range would do, which is up to {radius:.3g} from its middle")
    if reach is not None:
        advice.append(f"at most {reach[0]:.4g} times the state is feasible")
    details = "".join(f"; {part}" for part in advice)
    if qualification is None:
        return SolverError(f"the step is undecided: no λ gave a design that passes the check{details}")

    where = "" if reach is None else " at this state"
    if share is not None or (nearest is None and spec.disturbance.radii.any()):
        cause = f"the disturbance is too large for {names}{where}" + (
            f" at γ = {spec.gamma:.4g}" if other_gamma else ""
        )
    elif other_gamma:
        cause = f"γ = {spec.gamma:.4g} is too small for {names}{where}"
    elif spec.drift is not None:
        cause = f"{names} leave too little room for the state and for the range of the input that holds the set-point"
    elif reach is not None:
        cause = f"the state is too large for {names}"
    else:
        cause = f"no design keeps {names} at this state under the disturbance"
    return InfeasibleError(f"{cause}{qualification}{details}; or widen {names}")
