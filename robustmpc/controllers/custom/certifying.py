"""From a user's K and P to a certificate: the cost bound, the multipliers, and room for a solver's tolerance."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

import lmi
from lmi.arrays import EPS, Array, frozen, symmetrised
from lmi.errors import InfeasibleError, SolverError
from lmi.formulations.data import Channels
from robustmpc.controllers.custom.inequalities import Inequality, conditions_of, least_scale, multiplier_terms
from robustmpc.controllers.robust.step import SMALLEST_COST
from robustmpc.proofs import laws
from robustmpc.proofs.certificate import Certificate, design_holds, is_harmless
from robustmpc.proofs.problem import prepared
from robustmpc.proofs.report import Condition, Report

#: A design that misses by a solver's tolerance is mended, if that raises its cost bound by no more than this share.
TOLERANCE = 1e-4
_RAISES = (1e-8, 1e-6, TOLERANCE)
#: P may then change by this share in any one direction.
_RESHAPING = 1e-2
_SECONDS_TO_RESHAPE = 10.0
_NO_SOLUTION = (InfeasibleError, SolverError, np.linalg.LinAlgError)


class Rejected(SolverError):
    """A design failed its check. `report` has each condition."""

    report: Report | None = None


def certified(draft: Certificate) -> Certificate:
    """Return the certificate of a draft, which has the law, P and the input. Raise `Rejected` if there is none."""
    with np.errstate(all="ignore"):
        first = completed(draft)
        if holds(first):
            return first
        report = first.check()
        if all(_is_near(condition) for condition in report.conditions):
            for mended in _mended(draft, first):
                if holds(mended):
                    return mended
    failed = sorted((c for c in report.conditions if not c.holds), key=_is_near)
    named = [str(replace(c, witness=None)) for c in failed if not _is_near(c) or c is failed[0]]
    error = Rejected("the design fails its check. " + "; ".join(named))
    error.report = replace(report, certificate=None)
    raise error


def holds(certificate: Certificate) -> bool:
    """Only a gain whose terms cancel can leave rounding in u that matters, so only that one needs the slower check."""
    if not design_holds(certificate):
        return False
    spec, K = certificate.specification, certificate.design.K
    x = certificate.state - spec.x_centre
    return spec.free_move or bool((np.abs(K) @ np.abs(x) <= 1e4 * np.abs(K @ x)).all()) or is_harmless(certificate)


def _is_near(condition: Condition) -> bool:
    return bool(condition.holds) or (condition.margin is not None and condition.margin > -TOLERANCE)


def _with(certificate: Certificate, **changes: object) -> Certificate:
    return replace(certificate, design=replace(certificate.design, **changes))  # type: ignore[arg-type]


def completed(draft: Certificate) -> Certificate:
    """Return a draft with its cost bound, and with the multipliers that it does not have yet."""
    spec, channels = draft.specification, draft.specification.channels
    if channels is not None and not draft.design.multipliers.size:
        scale, multipliers = _multipliers(channels, conditions_of(draft).decrease, draft.design.lyapunov)
        draft = _with(draft, lyapunov=tuple(scale * P for P in draft.design.lyapunov), multipliers=multipliers)
    draft = _after_a_move(draft) if spec.free_move else _with(draft, level=cost_of_the_state(draft))
    limits_the_state = any(limit.signal == "next state" for limit in spec.limits)
    if channels is not None and limits_the_state and draft.design.level and not draft.design.limit_multipliers.size:
        rows = [_multipliers(channels, own, draft.design.lyapunov)[1] for own in conditions_of(draft).state_limits]
        draft = _with(draft, limit_multipliers=np.array(rows))
    return draft


def cost_of_the_state(certificate: Certificate) -> float:
    """Return the largest x'Px, rounded up far enough for floats to confirm it."""
    spec, P = certificate.specification, np.array(certificate.design.lyapunov)
    x = certificate.state - spec.x_centre
    if not x.any():
        return 0.0
    terms = np.abs(P) @ np.abs(x) @ np.abs(x)
    return max(float((P @ x @ x + _rounding(certificate) * terms).max()), SMALLEST_COST)


def _rounding(certificate: Certificate) -> float:
    return 8 * EPS * prepared(certificate.specification).depth


def _after_a_move(draft: Certificate) -> Certificate:
    """The bound is the first stage's cost plus x⁺'Px⁺, under the worst plant or the worst w."""
    spec, matrices = draft.specification, list(draft.design.lyapunov)
    start = conditions_of(_with(draft, level=0.0)).start
    values = [inequality.constant + inequality.lyapunov_terms(matrices) for inequality in start]
    point = np.abs(np.append(draft.state - spec.x_centre, draft.u - spec.u_centre))
    reached = np.max([np.abs(np.hstack([A, B])) @ point for A, B, _ in spec.vertices], axis=0)
    terms = (np.abs(matrices) @ reached @ reached).max()
    level = max(-value[0, 0] for value in values)
    if start[0].outputs is not None:
        assert spec.channels is not None
        corner = np.zeros_like(values[0])
        corner[0, 0] = max(level, SMALLEST_COST)
        scale, multipliers = 1.0, np.ones(len(spec.channels.p_sizes))
        with suppress(*_NO_SOLUTION):
            scale, multipliers = least_scale(spec.channels, start, [corner] * len(start), values)
        level, draft = scale * corner[0, 0], _with(draft, extra_multipliers=multipliers)
    elif len(values[0]) > 1:
        level = max(M[0, 1:] @ np.linalg.lstsq(M[1:, 1:], M[1:, 0])[0] - M[0, 0] for M in values) * (1 + 1e-9)
    level += _rounding(draft) * (terms + abs(level))
    is_at_rest = np.array_equal(draft.state, spec.x_centre) and np.array_equal(draft.u, spec.u_centre)
    return _with(draft, level=0.0 if is_at_rest else max(float(level), SMALLEST_COST))


def _multipliers(channels: Channels, own: list[Inequality], matrices: tuple[Array, ...]) -> tuple[float, Array]:
    """Return a factor on P within the tolerance, and multipliers that then serve. If none do, return the nearest."""
    in_P = [inequality.lyapunov_terms(list(matrices)) for inequality in own]
    with suppress(*_NO_SOLUTION):
        scale, multipliers = least_scale(channels, own, in_P, [inequality.constant for inequality in own])
        if scale <= 1 + TOLERANCE:
            return scale, multipliers
    # With the supply alone scaled, and the disturbance's allowance with it, some factor always works.
    supplies = [inequality._replace(following=None).lyapunov_terms(list(matrices)) for inequality in own]
    supplies = [M + np.diag(np.diag(other.constant).clip(0)) for M, other in zip(supplies, own, strict=True)]
    rest = [M + inequality.constant - supply for M, inequality, supply in zip(in_P, own, supplies, strict=True)]
    with suppress(*_NO_SOLUTION):
        return 1.0, least_scale(channels, own, supplies, rest)[1]
    return 1.0, np.ones(len(channels.p_sizes))


def _mended(draft: Certificate, first: Certificate) -> Iterator[Certificate]:
    """Yield designs next to the user's, the nearest first. Where Q is definite, a larger P has a decrease to spare."""
    draft = _within_the_input_limits(draft, first)
    for share in _RAISES:
        yield completed(_with(draft, lyapunov=tuple((1 + share) * P for P in draft.design.lyapunov)))
    with suppress(*_NO_SOLUTION):
        yield _reshaped(completed(draft))


def _within_the_input_limits(draft: Certificate, first: Certificate) -> Certificate:
    """Scale down the gain that has to keep them, by as much as it passes them."""
    spec, design, use = draft.specification, draft.design, 1.0
    for inequality in conditions_of(first).input_limits:
        P = first.design.lyapunov[inequality.now[0]]
        use = max(use, np.linalg.eigvals(np.linalg.solve(P, -inequality.constant)).real.max() * (1 + 1e-9))
    if design.auxiliary is not None:
        return _with(draft, auxiliary=design.auxiliary / np.sqrt(use))
    draft = _with(draft, K=design.K / np.sqrt(use))
    if spec.free_move:
        return replace(draft, u=frozen(np.clip(draft.u, *laws.input_box(spec))))
    return replace(draft, u=frozen(spec.u_centre + draft.design.K @ (draft.state - spec.x_centre)))


def _reshaped(near: Certificate) -> Certificate:
    """Keep the law, raise the cost bound, and seek Lyapunov matrices near the user's with which all holds."""
    near = _with(near, level=near.design.level * (1 + TOLERANCE))
    channels, matrices, rules = near.specification.channels, list(near.design.lyapunov), []
    changes = []
    for k, P in enumerate(matrices):
        half, change, identity = np.linalg.cholesky(P), lmi.Symmetric(f"change {k}", len(P)), lmi.I(len(P))
        rules += [identity - change, identity + change]
        changes.append(_RESHAPING * half @ change @ half.T)

    conditions = conditions_of(near)
    groups = [conditions.decrease, conditions.start, conditions.input_limits, *conditions.state_limits]
    multipliers: dict[int, lmi.Diagonal] = {}
    for index, group in enumerate(groups if near.design.level else groups[:1]):
        for own in group:
            rule = symmetrised(own.constant + own.lyapunov_terms(matrices)) + own.lyapunov_terms(changes)
            if channels is not None and own.outputs is not None:
                unknown = multipliers.setdefault(index, lmi.Diagonal(f"multipliers {index}", len(channels.p_sizes)))
                rule = rule + multiplier_terms((channels.p_sizes, channels.q_sizes), unknown, own.outputs, own.first_p)
            rules.append(rule)
    found = lmi.solve(lmi.Problem(positive_definite=rules), time_limit=_SECONDS_TO_RESHAPE)

    lyapunov = tuple(symmetrised(P + found.value(change)) for P, change in zip(matrices, changes, strict=True))
    if channels is None:
        return _with(near, lyapunov=lyapunov)
    values = {index: np.diag(found.value(unknown)) for index, unknown in multipliers.items()}
    of_limits = np.array([own for index, own in values.items() if index > 2]).reshape(-1, len(channels.p_sizes))
    return _with(
        near, lyapunov=lyapunov, multipliers=values[0], extra_multipliers=values.get(1), limit_multipliers=of_limits
    )
