"""A steady Kalman filter on a plant's own states and, with `offset_free`, on a constant load that pushes them.

A bias on the outputs needs no model of its own: it is a push whose change also moves the state.
"""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array, root
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.precise import rounded
from lmi.riccati import regulator, state_weights
from robustmpc.problem.definition import Problem
from robustmpc.proofs.modes import fixed_mode, growth
from robustmpc.systems.base import without_delay

#: With the whole state measured, the load's estimate takes up this share of each step's surprise.
_LOAD_GAIN = 0.5
#: The filter settles in about this share of the horizon, once a load has reached the outputs.
_SHARE_OF_HORIZON = 0.15
#: Every state gets at least this share of a noise, so that the filter exists.
_FAINT = 1e-8
_INDEPENDENT = 1e-7


class Belief(NamedTuple):
    """The plant's own states, and the constant push on them that the model lacks."""

    state: Array
    load: Array


class Estimator:
    """Without `measured`, the whole state is known, and only the load is estimated."""

    def __init__(self, problem: Problem, horizon: int) -> None:
        system, own = problem.system, problem.system.own_states
        self._vertex, self.C = system.vertices[0], np.eye(own) if problem.measured is None else problem.measured
        if problem.measured is None:
            self._on_state, self._on_load = np.eye(own), _LOAD_GAIN * np.eye(own)
            return
        A, B, Bw = without_delay(system).vertices[0]
        require_detectable(A, self.C, "measured")
        units = state_weights(A, B, problem.Q[:own, :own], problem.R) ** -0.5
        # The design is in natural units, in which each output has a row of length 1.
        lengths = np.linalg.norm(self.C * units, axis=1) + ~self.C.any(axis=1)
        scaled = A * units / units[:, None], np.hstack([Bw, B]) / units[:, None], self.C * units / lengths[:, None]
        on_state, on_load = _gains(*scaled, problem.offset_free, _SHARE_OF_HORIZON * horizon)
        self._on_state, self._on_load = (units[:, None] * gain / lengths for gain in (on_state, on_load))
        self._units = units

    def first_guess(self, y: Array) -> Array:
        """Return a state that explains a measurement: of those, one as near to rest as there is."""
        A, B, _ = self._vertex
        own = len(self._on_state)
        if np.array_equal(self.C, np.eye(own)):
            return y
        moving = np.hstack([A - np.eye(len(A)), B])
        units = np.append(self._units, np.ones(moving.shape[1] - own))
        moving, seen = moving * units, np.pad(self.C, ((0, 0), (0, len(units) - own))) * units
        moving /= np.abs(moving).max(axis=1, keepdims=True) + ~moving.any(axis=1, keepdims=True)
        lengths = np.linalg.norm(seen, axis=1) + ~seen.any(axis=1)
        rows = np.vstack([1e4 * seen / lengths[:, None], moving])
        return (units * np.linalg.lstsq(rows, np.append(1e4 * y / lengths, np.zeros(len(A))), rcond=None)[0])[:own]

    def corrected(self, belief: Belief, y: Array) -> Belief:
        surprise = y - self.C @ belief.state
        return Belief(belief.state + self._on_state @ surprise, belief.load + self._on_load @ surprise)

    def predicted(self, belief: Belief, x: Array, u: Array, w: Array) -> Belief:
        """`x` is the plant's state with its pending inputs, and `w` the disturbance that is known."""
        (A, B, Bw), own = self._vertex, len(belief.state)
        pending = x[own : len(A)]
        return Belief((A @ np.append(belief.state, pending) + B @ u + Bw @ w)[:own] + belief.load, belief.load)


def estimator_of(problem: Problem, horizon: int) -> Estimator | None:
    """Return the estimator that a problem needs, if it needs one."""
    if not problem.offset_free and problem.measured is None:
        return None
    if len(problem.system.vertices) > 1:
        raise InputError(
            "offset_free and measured need a system that does not vary in time; "
            "RobustMPC takes offset_free on one that does"
        )
    if problem.offset_free:
        _require_holdable(problem)
    return Estimator(problem, horizon)


def require_detectable(A: Array, C: Array, name: str) -> None:
    if (mode := fixed_mode(A.T, C.T)).stabilisable is False:
        raise InfeasibleError(
            f"the system is not detectable: {name} does not see its mode of modulus {mode.modulus:.6g}"
        )


def kalman_predictor(A: Array, C: Array, process: Array, noise: Array) -> tuple[Array, Array]:
    """Return the steady covariance of the predicted state, and the gain L of x̂⁺ = A·x̂ + L·(y - C·x̂)."""
    try:
        covariance, gain = regulator(A.T, C.T, process, noise)
    except np.linalg.LinAlgError:
        raise SolverError("no observer was found: the outputs barely see a mode; measure more of the state") from None
    return rounded(covariance), -gain.T


def _require_holdable(problem: Problem) -> None:
    """Each output with no steady error takes an input, and has to be measured."""
    measured = np.eye(problem.system.own_states) if problem.measured is None else problem.measured
    name, held = "offset_free", problem.held
    if held is None and problem.tracked is not None:
        name, held = "tracked", root(problem.output_weight) @ problem.tracked
    if held is None or not len(held):
        return
    columns = np.abs(np.vstack([held, measured])).max(axis=0)
    held, measured = (_normalised(rows / np.where(columns > 0, columns, 1.0)) for rows in (held, measured))
    if (count := _rank(held)) > problem.system.n_u:
        raise InputError(
            f"offset_free is over-specified: it can hold one output per input, which is {problem.system.n_u}, "
            f"and {name} has {count}; give the rows that must be held as offset_free=C"
        )
    if _rank(np.vstack([measured, held])) > _rank(measured):
        raise InputError(
            f"offset_free can hold only what is measured, and a row of {name} is no combination of the rows of measured"
        )


def _normalised(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + ~rows.any(axis=1, keepdims=True))


def _rank(rows: Array) -> int:
    return int(np.linalg.matrix_rank(rows, tol=_INDEPENDENT))


def _load_directions(A: Array, entries: Array, C: Array) -> Array:
    """Return one push per independent output, such that the outputs at rest tell them apart.

    Those of the disturbances and of the inputs come first.
    """
    moving = np.eye(len(A)) - A
    scale = np.abs(moving).max() or 1.0  # a slow plant moves little in one step
    basis = np.linalg.svd(np.vstack([moving / scale, C]))[0][:, len(A) :]  # of what no state at rest explains
    chosen = np.zeros((0, len(A)))
    for push in _normalised(np.vstack([entries.T, np.eye(len(A))])):
        trial = np.vstack([chosen, push])
        if len(chosen) < _rank(C) and _rank(trial @ basis[: len(A)]) == len(trial):
            chosen = trial
    return chosen.T


def _evenly_felt(A: Array, C: Array, entries: Array, steps: float) -> Array:
    """Return a noise through these entries that moves the outputs as much as their own, within so many steps.

    The steps count from when the noise first reaches them.
    """
    responses, moved, reached = list[Array](), entries, 0
    while reached < steps and len(responses) < len(A) + steps:
        responses.append(C @ moved)
        moved = A @ moved
        reached += bool(np.vstack(responses).any(axis=0).all())
    _, strengths, turn = np.linalg.svd(np.vstack(responses), full_matrices=False)
    felt = strengths > 1e-6 * strengths.max(initial=0)
    return entries @ turn[felt].T / strengths[felt]


def _gains(A: Array, entries: Array, C: Array, with_load: bool, steps: float) -> tuple[Array, Array]:
    """Return the filter's gains from a surprise to the state and to the load."""
    n, steps, entries = len(A), max(steps, 2), _normalised(entries[:, entries.any(axis=0)].T).T
    E = _load_directions(A, entries, C) if with_load else np.zeros((n, 0))
    count = E.shape[1]
    whole, seen = np.block([[A, E], [np.zeros((count, n)), np.eye(count)]]), np.pad(C, ((0, 0), (0, count)))
    sources = [np.pad(entries, ((0, count), (0, 0))), np.eye(n + count)[:, n:]]
    if count and growth(A).stable:  # a bias on the outputs
        sources.append(np.vstack([np.linalg.solve(np.eye(n) - A, E), np.eye(count)]))
    noise = np.hstack([np.zeros((n + count, 0)), *(_evenly_felt(whole, seen, G, steps) for G in sources if G.size)])
    process = noise @ noise.T
    process += _FAINT * np.diag(np.append(np.ones(n), np.diag(process)[n:] + _FAINT))
    covariance, _ = kalman_predictor(whole, seen, process, np.eye(len(C)))
    gain = np.linalg.solve(seen @ covariance @ seen.T + np.eye(len(C)), seen @ covariance).T
    return gain[:n], E @ gain[n:]
