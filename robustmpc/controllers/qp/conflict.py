"""Multipliers that show a QP-MPC's limits to conflict: making them exact, and saying which limits they are."""

import numpy as np

from lmi.arrays import Array
from lmi.exact import Exact
from lmi.precise import Precise, rounded, solve, stacked
from robustmpc.proofs.plan import Prices
from robustmpc.proofs.stage import Window
from robustmpc.systems.sets import Polytope

_NAMES_SHOWN = 6
_DUST = 1e-9  # of the largest multiplier of its kind
_BITS = 2400
_MOST_WORK = 3e7
#: The projection's ridge, which is far below any pivot and far above the precision.
_RIDGE = 1e-280


def _floats(values: object) -> Array:
    return Exact.of(values).rounded()


def explanation(window: Window, prices: Prices) -> str:
    """Return the limits in conflict, each row's multiplier being weighed by its row."""
    stage = window.stage
    rows = _floats(prices.rows) * np.abs(stage.rows).max(axis=1, initial=0)
    names = ["the terminal constraint"] * bool(_floats(prices.terminal).any())
    names += [f"{stage.names[row]} at stage {k}" for k, row in np.argwhere(rows > _DUST * rows.max(initial=0))]
    inputs = np.abs(prices.inputs)
    names += [f"{stage.box} {j} at stage {k}" for k, j in np.argwhere(inputs > _DUST * inputs.max(axis=0))]
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return f"these limits conflict: {', '.join(names[:_NAMES_SHOWN])}{more}"


def cancelled(window: Window, prices: Prices) -> Prices | None:
    """Return the nearest multipliers that leave nothing on the inputs whose limits take no part.

    An input with no limit, or a very wide one, can make up for any residual, so floats are not enough there.
    """
    rows, terminal = _floats(prices.rows), _floats(prices.terminal)
    (n, m), region = window.systems[0].B.shape, window.terminal_set
    weighed = rows * np.abs(window.stage.rows).max(axis=1, initial=0)
    stages, members = np.nonzero(weighed > _DUST**1.5 * weighed.max(initial=0))
    ends = np.flatnonzero(terminal) if region != "origin" else np.arange(n * terminal.any())
    count, idle = len(stages) + len(ends), prices.inputs == 0
    if not (count and idle.any()) or count**2 * (count + idle.size) > _MOST_WORK:
        return None
    # Each column is one multiplier, at its present size. The recursion gives its effect on each input.
    values = np.append(
        rows[stages, members], np.where(terminal[ends] != 0, terminal[ends], np.abs(terminal).max(initial=0))
    )
    directions = region.A[ends].T if isinstance(region, Polytope) else np.eye(n)[:, ends]
    last, effects = Precise(np.hstack([np.zeros((n, len(stages))), directions]), _BITS), []
    for k, (A, B, _) in reversed(list(enumerate(window.systems))):
        own = np.hstack(
            [window.stage.rows[members].T * (stages == k), np.zeros((window.stage.rows.shape[1], len(ends)))]
        )
        costate = last + own[n + m : 2 * n + m]
        if idle[k].any():
            effects.append(np.eye(m)[idle[k]] @ (B.T @ costate + own[n : n + m]))
        last = A.T @ costate + own[:n]
    effect = stacked(effects) @ np.diag(values)
    sizes = np.abs(rounded(effect)).max(axis=1)
    effect = np.diag(1 / np.where(sizes > 0, sizes, 1.0)) @ effect
    present = Precise(np.append(np.ones(len(stages)), terminal[ends] != 0), _BITS)
    shares = solve(effect.T @ effect + _RIDGE * np.eye(count), present * _RIDGE)
    found = Exact.of(np.diag(values) @ shares)[:, 0].trimmed(_BITS // 2)
    new_rows, new_terminal = np.zeros(rows.shape, object), np.zeros(terminal.shape, object)
    new_rows[stages, members], new_terminal[ends] = np.split(found.integers, [len(stages)])
    return Prices(Exact(new_rows, found.exponent), prices.inputs, Exact(new_terminal, found.exponent))
