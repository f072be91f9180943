"""The conditions on a given law, in floats. They are affine in P and in the multipliers, so an LMI can seek those.

Nothing here decides anything. Whatever is found with them goes to the certificate's own check.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

import lmi
from lmi.arrays import Array
from lmi.formulations.data import Channels
from lmi.solving import Prepared
from robustmpc.proofs import laws, variants
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.problem import prepared


class Inequality(NamedTuple):
    """x'·P·x - x⁺'·P·x⁺ + constant + Σ τ·(|p|² - |q|²) ⪰ 0, on a vector that starts with x, or with 1.

    The first P is the mean of those in `now`, which may be empty. The second is number `after`. `following` gives x⁺
    and `outputs` gives q, if there are such terms. p starts at `first_p`.
    """

    now: tuple[int, ...]
    constant: Array
    following: Array | None = None
    after: int = 0
    outputs: Array | None = None
    first_p: int = 0

    def lyapunov_terms(self, matrices: list[Any]) -> Any:
        """Return the terms in P, for arrays or for expressions."""
        total = 0 * self.constant
        for k in self.now:
            on_x = np.eye(matrices[k].shape[0], len(self.constant))
            total = total + on_x.T @ matrices[k] @ on_x * (1 / len(self.now))
        if self.following is not None:
            total = total - self.following.T @ matrices[self.after] @ self.following
        return total


class Conditions(NamedTuple):
    """The inequalities of one list share their multipliers. `state_limits` has a list for each limited row."""

    decrease: list[Inequality]
    start: list[Inequality]
    input_limits: list[Inequality]
    state_limits: list[list[Inequality]]


def conditions_of(certificate: Certificate) -> Conditions:
    spec, design = certificate.specification, certificate.design
    data, n, count = prepared(spec).numbers(spec, np.asarray), spec.n_x, len(design.lyapunov)
    loops, width = laws.closed_loops(spec, design, data, np.asarray), data.width - spec.n_u
    allowance = _allowance(width, data.n_w, spec.gamma)
    found, undisturbed = Conditions([], _start(certificate), [], []), slice(width - data.n_w)
    members = []
    for j, following in enumerate(loops.following):
        law = laws.member(loops.law, j)[0]
        now = tuple({int(loops.vertices[j]) % count, int(loops.partners[j]) % count})
        outputs = None if data.outputs is None else data.outputs[0] @ law
        constant = allowance - law.T @ data.stage[0] @ law
        found.decrease.extend(Inequality(now, constant, following, k, outputs, n) for k in range(count))
        members.append((now, following[:, undisturbed], None if outputs is None else outputs[:, undisturbed]))
    for limit, groups, rooms, _ in data.limits:
        for C, price in zip(groups, design.level / rooms[:, 0, 0], strict=True):
            if limit.signal == "input":
                gains = laws.limited_gains(spec, design, limit)
                found.input_limits.extend(Inequality((k,), -price * _square(C @ K)) for K, k in gains)
            else:
                own = [Inequality(now, -price * _square(C @ F), None, 0, outputs, n) for now, F, outputs in members]
                found.state_limits.append(own)
    return found


def _square(rows: Array) -> Array:
    return rows.T @ rows


def _allowance(width: int, n_w: int, gamma: float | None) -> Array:
    """Return γ²|w|², where w is last."""
    return np.diag(np.pad(np.full(n_w, (gamma or 0.0) ** 2), (width - n_w, 0)))


def _start(certificate: Certificate) -> list[Inequality]:
    """The cost bound covers x'Px or, with a free move, the first stage and x⁺'Px⁺."""
    spec, design, plant = certificate.specification, certificate.design, certificate.plant
    matrices = range(len(design.lyapunov))
    if not spec.free_move:
        x = (certificate.state - spec.x_centre)[:, None]
        return [Inequality((), np.full((1, 1), design.level), x, k) for k in matrices]
    data = prepared(spec).numbers(spec, np.asarray)
    move = variants.move_of(spec, data, certificate.state, certificate.u, plant, np.asarray)
    law = move.law[0]
    constant = _allowance(law.shape[1], 0 if plant is None else data.n_w, spec.gamma) - law.T @ data.stage[0] @ law
    constant[0, 0] += design.level
    outputs = None if move.outputs is None else move.outputs[0] @ law
    return [Inequality((), constant, motion @ law, k, outputs, 1) for motion in move.motion for k in matrices]


def multiplier_terms(sizes: tuple[tuple[int, ...], ...], multipliers: Any, outputs: Any, first_p: int) -> Any:
    """Return Σ τ·(|p|² - |q|²) for a diagonal matrix of unknown τ. `sizes` has those of the channels' p and q."""
    p_sizes, q_sizes = sizes
    on_p = np.eye(sum(p_sizes), outputs.shape[1], first_p)
    return _weighted(multipliers, on_p, p_sizes) - _weighted(multipliers, outputs, q_sizes)


def _weighted(multipliers: Any, rows: Any, sizes: tuple[int, ...]) -> Any:
    """Take the first row of every channel, then the second of those that have one, and so on."""
    starts, terms = np.cumsum(sizes) - sizes, []
    for place in range(max(sizes)):
        picked = np.zeros((len(sizes), sum(sizes)))
        having = np.flatnonzero(np.array(sizes) > place)
        picked[having, starts[having] + place] = 1.0
        terms.append((picked @ rows).T @ multipliers @ (picked @ rows))
    return sum(terms[1:], terms[0])


def least_scale(
    channels: Channels, own: list[Inequality], scaled: list[Array], rest: list[Array]
) -> tuple[float, Array]:
    """Return the least s ≥ 1, and the τ, such that s·scaled + rest + Σ τ·(|p|² - |q|²) ≻ 0 for each inequality."""
    sizes = channels.p_sizes, channels.q_sizes
    ready, scale, multipliers = _scaling_problem(sizes, len(own), len(rest[0]), own[0].first_p)
    values = {}
    for j, inequality in enumerate(own):
        values[f"scaled {j}"] = (scaled[j] + scaled[j].T) / 2
        values[f"rest {j}"] = (rest[j] + rest[j].T) / 2
        values[f"outputs {j}"] = inequality.outputs
    found = ready.solve(values, warm=False)
    return float(found[scale]), np.diag(found.value(multipliers))


@lru_cache(16)
def _scaling_problem(sizes: Any, count: int, order: int, first_p: int) -> tuple[Prepared, lmi.Scalar, lmi.Diagonal]:
    scale, multipliers = lmi.Scalar("scale"), lmi.Diagonal("multipliers", len(sizes[0]))
    rules = []
    for j in range(count):
        scaled, rest = (lmi.Parameter(f"{name} {j}", order, order) for name in ("scaled", "rest"))
        outputs = lmi.Parameter(f"outputs {j}", sum(sizes[1]), order)
        rules.append(scale * scaled + rest + multiplier_terms(sizes, multipliers, outputs, first_p))
    problem = lmi.Problem(scale, positive_definite=rules, positive_semidefinite=[scale - 1, multipliers])
    return lmi.prepare(problem), scale, multipliers
