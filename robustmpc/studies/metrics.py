"""How good a run was, by one problem's weights and limits. `targets` has a set-point per step, if that moves."""

import numpy as np

from lmi.arrays import Array
from robustmpc.problem.definition import Problem


def _weighed_errors(problem: Problem, states: Array, targets: Array | None) -> Array:
    errors = states[:, : problem.system.own_states] @ problem.outputs.T
    if targets is not None:
        errors = errors - targets[np.minimum(np.arange(len(errors)), len(targets) - 1)]
    elif problem.set_point is not None:
        errors = errors - problem.set_point
    return np.sum(errors @ problem.output_weight * errors, axis=1)


def _changes(problem: Problem, inputs: Array) -> Array:
    return np.diff(inputs, axis=0, prepend=problem.rest_input[None])


def cost(problem: Problem, states: Array, inputs: Array, targets: Array | None) -> float:
    """Return the sum of e'Qe + u'Ru, and of any weight on the rate, where e is the error from the set-point."""
    total = _weighed_errors(problem, states[:-1], targets).sum() + np.sum(inputs @ problem.R * inputs)
    if problem.rate_weight is not None:
        total += np.sum(_changes(problem, inputs) @ problem.rate_weight * _changes(problem, inputs))
    return float(total)


def settling_steps(problem: Problem, states: Array, targets: Array | None, band: float) -> int | None:
    """Return the step from which √(e'Qe) stays within a share of its largest value. None if the run ends outside."""
    errors = _weighed_errors(problem, states, targets)
    steps = int(np.flatnonzero(errors > band**2 * errors.max()).max(initial=-1)) + 1
    return steps if steps < len(errors) else None


def limit_use(problem: Problem, states: Array, inputs: Array) -> dict[str, float]:
    """Return the largest share of each limit that a run used, which is 1 on the limit.

    Shares count from 0 or, where that is not inside, from the middle. Limits that depend on w are left out.
    """
    signals = [("u_bounds", inputs, problem.u_bounds)]
    if problem.rate_bounds is not None:
        signals.append(("rate_bounds", _changes(problem, inputs), problem.rate_bounds))
    n = min(states.shape[1], problem.system.n_x)
    for limit in problem.limits:
        if not (limit.w.any() or limit.x[:, n:].any() or limit.x_next[:, n:].any()):
            values = states[:-1, :n] @ limit.x[:, :n].T + inputs @ limit.u.T + states[1:, :n] @ limit.x_next[:, :n].T
            values = np.linalg.norm(values, axis=1, keepdims=True) if limit.euclidean else values
            signals.append((limit.name, values, (limit.lower, limit.upper)))
    found: dict[str, float] = {}
    for name, values, (lower, upper) in signals:
        if np.isfinite([lower, upper]).any():
            found[name] = max(_share(values, lower, upper), found.get(name, 0.0))
    return found


def _share(values: Array, lower: Array, upper: Array) -> float:
    with np.errstate(all="ignore"):
        # A single limit with 0 outside it has no middle, so its shares count from the run's furthest point inside.
        furthest = np.where(
            np.isfinite(lower), np.maximum(values.max(axis=0), lower), np.minimum(values.min(axis=0), upper)
        )
        middle = np.where(np.isfinite(lower + upper), (lower + upper) / 2, furthest)
        origin = np.where((lower < 0) & (upper > 0), 0.0, middle)
        shares = (values - origin) / (np.where(values > origin, upper, lower) - origin)
    return float(np.nan_to_num(np.abs(shares), nan=0.0, posinf=np.inf).max())
