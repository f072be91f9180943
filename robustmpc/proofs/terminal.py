"""The conditions of Mayne et al. (2000) on a terminal cost and set, under a local gain."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array, diagonal_scale
from lmi.exact import Exact, is_positive
from lmi.formulations.data import Vertex
from lmi.precise import Precise
from lmi.riccati import PRECISE_STATES
from robustmpc.proofs import polytope, reach
from robustmpc.proofs.exact import Family, Judge, Number, largest_entry, semidefinite_lift, sized
from robustmpc.proofs.modes import growth
from robustmpc.proofs.polytope import TOLERANCE, Rows
from robustmpc.proofs.report import Condition
from robustmpc.proofs.sizes import last_state_box
from robustmpc.proofs.stage import Stage
from robustmpc.systems.sets import Ellipsoid, Multipliers, Polytope

Region = Polytope | Ellipsoid | None
#: The terminal cost may fall short by this share of the stage cost: the Riccati cost meets it with equality.
DECREASE_TOLERANCE = 1e-6
#: A shortfall within this share of P's own terms could come from rounding P, and so is not called a violation.
_ROUNDING = 1e-12


class SetEvidence(NamedTuple):
    """Multipliers for a polytope: on its faces' images, and on the limits."""

    invariance: Multipliers
    admissibility: Multipliers


class Loop:
    """The stages of a system under u = K·x."""

    def __init__(self, vertices: Sequence[Vertex], stage: Stage, K: Array) -> None:
        self.vertices, self.stage, self.K = vertices, stage, K
        self._A, self._B = (np.array([vertex[k] for vertex in vertices]) for k in (0, 1))
        self._weights = [stage.now, stage.ahead, stage.difference, stage.R]
        self._lifts = [lift if (lift := semidefinite_lift(W)) is not None else 0 * W for W in self._weights]

    def matrices(self, number: Number) -> Any:
        return number(self._A) + number(self._B) @ number(self.K[None])

    def stage_cost(self, number: Number) -> Any:
        now, ahead, difference, R = (
            number(W[None]) + number(lift[None]) for W, lift in zip(self._weights, self._lifts, strict=True)
        )
        loop, K = self.matrices(number), number(self.K[None])
        change = loop + number(-np.eye(self.K.shape[1])[None])
        return now + K.mT @ R @ K + loop.mT @ ahead @ loop + change.mT @ difference @ change

    def limits(self, number: Number) -> tuple[Any, Array, list[str]]:
        """Return the limits on x, as a stack with one matrix per stage, then the room and the name of every row."""
        (rows, room, names), (m, n) = self.stage.all_limits, self.K.shape
        on_x, on_u, on_next = (number(part[None]) for part in np.hsplit(rows, [n, n + m]))
        count = len(self.vertices)
        return on_x + on_u @ number(self.K[None]) + on_next @ self.matrices(number), np.tile(room, count), names * count

    def limit_rows(self) -> Rows:
        rows, room, _ = self.limits(sized)
        values, terms = rows.reshape(2, -1, self.K.shape[1])
        return Rows(values, terms, room, lambda chosen: _flat(self.limits(Exact.of)[0])[chosen], np.abs(room))

    def image_rows(self, region: Polytope) -> Rows:
        values, terms = (sized(region.A[None]) @ self.matrices(sized)).reshape(2, -1, region.n_x)
        room = np.tile(region.b, len(self.vertices))

        def exact(chosen: Array) -> Exact:
            stages, faces = np.divmod(chosen, len(region.b))
            return (Exact.of(region.A[faces]) @ self.matrices(Exact.of))[stages, np.arange(len(chosen))]

        return Rows(values, terms, room, exact, room)

    def judge(self, write: Any, *data: Any) -> Judge:
        largest = largest_entry(self._A, self._B, self.K, self.stage.rows, *self._weights, *data)
        return Judge(write, 6 * sum(self.K.shape) + 24, largest)


def _flat(stack: Exact) -> Exact:
    return Exact(stack.integers.reshape(-1, stack.shape[-1]), stack.exponent)


def decrease(loop: Loop, P: Array, region: Region) -> Condition:
    """x⁺'Px⁺ - x'Px + stage cost ≤ 0 at every stage, and the gain is stable at the last, which holds for ever."""
    name, last = "Lyapunov decrease", growth(*loop.vertices[-1][:2], loop.K)

    def write(number: Number) -> Iterator[Family]:
        matrices, cost, terminal = loop.matrices(number), loop.stage_cost(number), number(P[None])
        yield Family(name, terminal + DECREASE_TOLERANCE * cost, cost + matrices.mT @ terminal @ matrices, False)

    judge = loop.judge(write, P)
    failing, (margins, directions) = judge.failing(0), judge.margins(0)
    margin = max(float(margins.min()), -1.0)
    if last.stable and (failing is None or _holds_on_average(loop, judge, last.radius)):
        return Condition(name, True, max(margin, 0.0))
    for k in [] if failing is None else np.argsort(margins)[:1]:
        slack = (judge.exact[0].supply - judge.exact[0].demand)[k]
        terms = (judge.families[0].supply[1] + judge.families[0].demand[1])[k]
        for x in (directions[k], _worst_direction(slack, terms)):
            if (x @ slack @ x).fraction() < -_ROUNDING * float(np.abs(x) @ terms @ np.abs(x)):
                detail = "the terminal cost does not fall by the stage cost; terminal_cost='auto' gives one that does"
                return Condition(name, False, min(margin, 0.0), _inside(region, x), detail)
    if last.settled and not last.stable:
        detail = f"the local gain is not stable: its spectral radius is {last.radius:.6g}; try terminal_cost='auto'"
        return Condition(name, False, 1 - last.radius, _inside(region, directions[-1]), detail)
    detail = (
        "it fails by no more than rounding P could cause; unless P is from terminal_cost='auto', try that, and "
        "otherwise give every state a small weight, or use a balanced realisation"
    )
    return Condition(name, None, margin, detail=detail)


def _holds_on_average(loop: Loop, judge: Judge, radius: float) -> bool:
    """A weight on one output leaves no tolerance along most states, so add that of the mean cost of the coming stages.

    Summed along a run, this tolerance is still no more than its share of the run's cost.
    """
    if len(loop.vertices) > 1 or loop.K.shape[1] > PRECISE_STATES:
        return False
    (A, B, _), law = loop.vertices[0], np.vstack([np.eye(loop.K.shape[1]), loop.K])
    power, mean = Precise(A) + Precise(B) @ loop.K, law.T @ loop.stage.weight(loop.vertices[0], Precise) @ law
    settling = max(len(A), 1 / max(1 - radius, 1e-13))
    for _ in range(int(np.log2(settling)) + 1):
        mean, power = (mean + power.T @ mean @ power) * 0.5, power @ power
    allowance = Exact.of(mean)
    slack = (judge.exact[0].supply - judge.exact[0].demand)[0]
    return is_positive(slack + (allowance + allowance.T) * (DECREASE_TOLERANCE / 2), strict=False)


def _worst_direction(slack: Exact, terms: Array) -> Array:
    scale = diagonal_scale(terms)
    return np.linalg.eigh(np.nan_to_num(slack.rounded() / np.outer(scale, scale)))[1][:, 0] / scale


def _inside(region: Region, direction: Array) -> Array:
    """Return a multiple of the direction inside the region, if it holds one."""
    if isinstance(region, Ellipsoid):
        return direction * np.sqrt(region.level / (direction @ region.P @ direction)) / 2
    for x in (direction, -direction):
        if region is not None and (values := region.A @ x).max() > 0:
            x = x * (region.b[values > 0] / values[values > 0]).min() / 2
        if x.any():
            return x
    return direction


def set_conditions(loop: Loop, region: Region, evidence: SetEvidence | None, horizon: int) -> list[Condition]:
    """Return whether the local gain keeps the set, and whether it keeps the limits on it."""
    names, limits = loop.limits(sized)[2], loop.limit_rows()
    if isinstance(region, Polytope):
        largest = last_state_box(loop.vertices, loop.stage, horizon, loop.stage.all_limits[1])
        kept = _on_polytope(region, largest, loop.image_rows(region), evidence and evidence.invariance)
        within = _on_polytope(region, largest, limits, evidence and evidence.admissibility)
    elif isinstance(region, Ellipsoid):
        kept, within = _ellipsoid_kept(loop, region), _on_ellipsoid(loop, region, limits)
    else:
        kept, within = _Finding(True), _everywhere(loop, limits)
    unproved = "no multipliers that pass the check were found; try terminal_set='ellipsoid'"
    details = {
        True: "there is no terminal set, so it is the whole space" * (region is None),
        False: "the local gain takes this state out of the set; try terminal_set='auto'",
        None: unproved,
    }
    invariant = Condition("terminal set invariant", *kept[:3], details[kept.holds])
    advice = "add a terminal set, such as" if region is None else "shrink the set, or try"
    details[True] = "there are no limits" * (not names)
    details[False] = f"the local gain breaks {names[within.row] if names else ''} here; {advice} terminal_set='auto'"
    return [invariant, Condition("terminal set admissible", *within[:3], details[within.holds])]


class _Finding(NamedTuple):
    holds: bool | None
    margin: float | None = None
    witness: Array | None = None
    row: int = 0


def _on_polytope(region: Polytope, largest: Array, limits: Rows, found: Multipliers | None) -> _Finding:
    if not len(limits.room):
        return _Finding(True)
    if found is None:
        return _Finding(None)
    if (margin := float(polytope.margins(reach.Region.of(region, largest), limits, found).min())) >= -TOLERANCE:
        return _Finding(True, margin)
    if found.witness is not None and (broken := polytope.breaks(region, limits, found.witness)) is not None:
        return _Finding(False, broken[1], found.witness, broken[0])
    return _Finding(None)


def _everywhere(loop: Loop, limits: Rows) -> _Finding:
    """On the whole space, a limit holds only if the gain leaves its signal at exactly 0."""
    if not len(limits.room):
        return _Finding(True)
    rows = loop.limits(Exact.of)[0]
    live = (rows.integers != 0).any(axis=-1).ravel()
    for k in np.flatnonzero(live | (limits.room < 0)):
        row = rows.rounded().reshape(limits.rows.shape)[k]
        return _Finding(False, -1.0, row * (2 * abs(limits.room[k]) or 1.0) / (row @ row or 1.0), int(k))
    return _Finding(True, float(np.sign(limits.room).min()))


def _ellipsoid_kept(loop: Loop, region: Ellipsoid) -> _Finding:
    def write(number: Number) -> Iterator[Family]:
        matrices, shape = loop.matrices(number), number(region.P[None])
        yield Family("invariant", (1 + TOLERANCE) * shape, matrices.mT @ shape @ matrices, False)

    failing = loop.judge(write, region.P).failing(0)
    half = _half(region)
    _, stretches, turns = np.linalg.svd(np.linalg.solve(half, loop.matrices(np.asarray) @ half))
    k = int(stretches[:, 0].argmax()) if failing is None else failing
    return _Finding(failing is None, 1 - float(stretches[k, 0]) ** 2, None if failing is None else half @ turns[k, 0])


def _on_ellipsoid(loop: Loop, region: Ellipsoid, limits: Rows) -> _Finding:
    if not len(limits.room):
        return _Finding(True)

    def write(number: Number) -> Iterator[Family]:
        rows, room, _ = loop.limits(number)
        for j, own in enumerate(np.split(room, len(loop.vertices))):
            row, side = rows[..., j, :, None, :], number(np.maximum(own, 0)[:, None, None])
            supply = (1 + 2 * TOLERANCE) * side * side * number(region.P[None])
            yield Family("admissible", supply, number(np.full((1, 1, 1), region.level)) * (row.mT @ row), False)

    judge, count = loop.judge(write, region.P, region.level, limits.room), len(limits.room) // len(loop.vertices)
    failing = [j * count + k for j in range(len(loop.vertices)) if (k := judge.failing(j)) is not None]
    failing += np.flatnonzero(limits.room < 0).tolist()
    half = _half(region)
    extent = np.linalg.norm(limits.rows @ half, axis=1)
    shares = (limits.room - extent) / np.maximum(np.maximum(np.abs(limits.room), extent), 1e-300)
    if not failing:
        return _Finding(True, float(shares.min()))
    k = int(shares.argmin()) if shares.min() < -10 * TOLERANCE else failing[0]
    return _Finding(False, float(shares[k]), half @ (limits.rows[k] @ half) / (extent[k] or 1.0), k)


def _half(region: Ellipsoid) -> Array:
    """Return the matrix that maps the unit ball onto an ellipsoid. It serves margins and witnesses, not verdicts."""
    scale = diagonal_scale(region.P)
    values, vectors = np.linalg.eigh(region.P / np.outer(scale, scale))
    return vectors * np.sqrt(region.level / np.maximum(values, 1e-16)) / scale[:, None]
