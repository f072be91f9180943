"""Lyapunov matrices for the checks to judge: one for each piece of a sampled loop, or one for all that may vary."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, solve_discrete_are

import lmi
from lmi.arrays import Array, symmetrised
from lmi.deadline import in_force
from lmi.errors import InfeasibleError, SolverError
from robustmpc.proofs.loops import quadratic, sampled
from robustmpc.proofs.loops.model import Claim, LoopModel, centre_of
from robustmpc.proofs.loops.sampled import SETTLED, Cover, finite
from robustmpc.proofs.loops.taylor import Taylor
from robustmpc.stability.loops.splitting import Probe, parameter_to_split
from robustmpc.stability.loops.witnesses import trial_positions
from robustmpc.systems.rational import Interval, exactly

#: A proof of a sampled loop is given up past this many pieces.
MAX_PIECES = 60_000
_DOUBLINGS, _MOST_ROUNDS, _ADDED = 50, 25, 4


def _power(matrices: Array, exponent: float) -> Array:
    """Return |M|^exponent of Hermitian matrices."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.abs(values)
    values = np.maximum(values, 1e-15 * values.max(axis=-1, keepdims=True) + 1e-300)
    return vectors * values[..., None, :] ** exponent @ vectors.conj().mT


def _summed(A: Array, weight: Array) -> Array:
    """Return Σ Aᵏ·weight·A'ᵏ, by doubling the number of its terms."""
    for _ in range(_DOUBLINGS):
        weight, A = weight + A @ weight @ A.mT, A @ A
        if not (finite(np.abs(A)) > 1e-12).any():
            break
    return finite(weight)


def _decreases(A: Array) -> tuple[Array, Array]:
    """Return P and its decrease Q, for a stack of loops.

    Q is the inverse of the Gramian of a disturbance on every state. Such a P bears a far larger change of the loop
    than that of Q = I.
    """
    order = A.shape[-1]
    changes = np.abs(A - np.eye(order)).mean(axis=0) + 1e-300
    scale = matrix_balance(changes, permute=False, separate=True)[1][0]
    balanced = A * scale / scale[:, None]
    half = _roots(_summed(balanced, np.eye(order)) + np.eye(order))
    inverse = np.linalg.pinv(half, rcond=1e-15)
    Q = inverse @ inverse.mT
    return _summed(balanced.mT, Q) / np.outer(scale, scale), Q / np.outer(scale, scale)


def _roots(P: Array) -> Array:
    scale = np.sqrt(np.abs(np.diagonal(P, 0, 1, 2)))[:, None] + 1e-150
    return _power(finite(P / scale / scale.mT), 0.5) * scale


def _for_a_gain(system: Array, n: int, gain: float, Q: Array) -> Array:
    """Return a solution of the bounded-real Riccati equation, with half as much of Q to spare as is possible."""
    A, B, C, D = system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]
    frequencies = np.exp(
        1j * np.concatenate([np.abs(np.angle(np.linalg.eigvals(A))), np.geomspace(1e-4, np.pi, 40), [0]])
    )
    with suppress(np.linalg.LinAlgError, ValueError):
        states = np.linalg.solve(frequencies[:, None, None] * np.eye(n) - A, B[None])
        response, R = C @ states + D, gain**2 * np.eye(B.shape[1])
        room = _power(R - response.conj().mT @ response, -0.5)
        most = np.linalg.eigvalsh(room @ states.conj().mT @ Q @ states @ room).max()
        weight = symmetrised(C.T @ C + 0.4 / most * Q)
        return solve_discrete_are(A, B, weight, D.T @ D - R, s=C.T @ D)
    return Q


@np.errstate(all="ignore")
def _own_roots(model: LoopModel, claim: Claim, loops: Taylor) -> Array:
    n, radius = model.states, model.radius(claim.rate)
    system = finite(loops.centre)
    P, Q = _decreases(system[:, :n, :n] / radius)
    if claim.gain is not None:
        P = np.array([_for_a_gain(own, n, claim.gain, weight) for own, weight in zip(system, finite(Q), strict=True)])
    return _roots(P)


def sampled_cover(model: LoopModel, claim: Claim, probe: Probe) -> Cover | None:
    """Return the pieces and their Lyapunov matrices that prove a claim, if they are found."""
    if model.variables.used > sampled.MAX_VARIABLES:
        raise SolverError(f"a sampled loop is proved for at most {sampled.MAX_VARIABLES} parameters")
    shared = None
    if model.varying:
        if (P := _common(model, claim, _some_loops(model, claim))) is None:
            return None
        shared = _roots(P[None])
    splits: list[int] = []
    roots: list[Array] = []

    def decide(boxes: list[list[Interval]], loops: Taylor) -> list[int] | None:
        own = _own_roots(model, claim, loops) if shared is None else np.repeat(shared, len(boxes), axis=0)
        holds, shares = sampled.judged(model, claim, loops, own)
        axes = [SETTLED if holds[k] else parameter_to_split(model, box, shares[k]) for k, box in enumerate(boxes)]
        failed = np.flatnonzero(~holds)
        worst = failed[np.argsort(-np.nan_to_num(shares[failed].sum(axis=1)))[:2]]
        if None in axes or len(splits) > MAX_PIECES or any(probe(centre_of(boxes[k])) for k in worst):
            return None
        splits.extend(axes)  # type: ignore[arg-type]
        roots.extend(own[holds])
        return splits[-len(axes) :]

    if not sampled.is_covered(model, claim, decide):
        return None
    return Cover(splits, np.array(roots) if shared is None else shared)


def _some_loops(model: LoopModel, claim: Claim) -> Array:
    """Return the sampled loop at points of a slightly larger box, so that a matrix for those has room between them."""
    low, high = np.array([[float(end) for end in pair] for pair in model.box(1.005 * claim.multiple)]).reshape(-1, 2).T
    points = low + (1 + trial_positions(len(low), 100)) / 2 * (high - low)
    systems = finite(sampled.loops_on(model, [[(exactly(own),) * 2 for own in point] for point in points]).centre)
    return systems if claim.gain is not None else systems[:, : model.states, : model.states]


def _slack(model: LoopModel, claim: Claim, system: Array, P: Any) -> Array:
    """Return what must be definite at a vertex, for a matrix P or for an unknown one."""
    n, width = model.states, system.shape[-1]
    on_x, motion, outputs = np.eye(n, width), system[..., :n, :], system[..., n:, :]
    constant = (claim.gain or 0.0) ** 2 * (np.eye(width) - on_x.T @ on_x) - outputs.mT @ outputs
    if model.time == "continuous":
        motion = motion + claim.rate * on_x
        return constant - on_x.T @ P @ motion - motion.mT @ P @ on_x
    change = motion - model.radius(claim.rate) * on_x
    mean = (motion + model.radius(claim.rate) * on_x) / 2
    return constant - mean.mT @ P @ change - change.mT @ P @ mean


def _common(model: LoopModel, claim: Claim, vertices: Array) -> Array | None:
    """Seek the P with the most to spare, on a growing set of the vertices that matter, in the mean loop's own scale."""
    n, width, mean = model.states, vertices.shape[-1], vertices.mean(axis=0)
    A = mean[:n, :n] + claim.rate * np.eye(n) if model.time == "continuous" else mean[:n, :n] / model.radius(claim.rate)
    if model.time == "continuous":  # Cayley's transform has the same Lyapunov matrices
        shift = np.sqrt(np.prod(np.sort(np.abs(np.linalg.eigvals(A)))[[0, -1]])) * np.eye(n)
        A = np.linalg.lstsq(shift - A, shift + A)[0]
    with np.errstate(all="ignore"):
        half = _roots(_decreases(A[None])[0])[0]
    into, out_of = np.eye(len(mean)), np.eye(width)
    into[:n, :n], out_of[:n, :n] = half, np.linalg.pinv(half, rcond=1e-15)
    if claim.gain is not None:
        turned = into @ mean @ out_of
        balance = np.sqrt(claim.gain * np.linalg.norm(turned[n:, :n]) / (np.linalg.norm(turned[:n, n:]) or 1.0)) or 1.0
        into[:n] *= balance
        out_of[:, :n] /= balance
    systems = into @ vertices @ out_of
    unit = np.abs(np.diag(_slack(model, claim._replace(gain=None), systems.mean(axis=0)[:n, :n], np.eye(n))))
    unit = np.diag(np.append(unit + 1e-12 * unit.max(), [(claim.gain or 0.0) ** 2] * (width - n)))
    scale = np.sqrt(np.outer(np.diag(unit), np.diag(unit)))
    P, short = lmi.Symmetric("P", n), lmi.Scalar("short")
    found, chosen = np.eye(n), list[int]()
    for _ in range(_MOST_ROUNDS):
        margins = np.linalg.eigvalsh(finite(_slack(model, claim, systems, found) / scale))[:, 0]
        if chosen and margins.min() > 0.5 * margins[chosen].min():
            return symmetrised(into[:n, :n].T @ found @ into[:n, :n])
        chosen += [k for k in np.argsort(margins)[:_ADDED].tolist() if k not in chosen]
        rules = [_slack(model, claim, systems[k], P) + (short - 1) * unit for k in chosen]
        rules += [P + (short - 1) * lmi.I(n), (n if claim.gain is None else 1e6) - lmi.trace(P)]
        try:
            solution = lmi.solve(lmi.Problem(short, positive_definite=[*rules, short]), time_limit=in_force().left)
        except (InfeasibleError, SolverError):
            return None
        if solution.objective >= 1:
            return None
        found = solution.value(P)
    return None


def common_matrix(model: LoopModel, claim: Claim) -> Array | None:
    """Return the one Lyapunov matrix that proves a claim for parameters that vary, if it is found."""
    if (vertices := quadratic.vertices_of(model, claim)) is None or (P := _common(model, claim, vertices)) is None:
        return None
    return P if quadratic.holds(model, claim, P, vertices) else None
