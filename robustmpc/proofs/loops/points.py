"""What holds of a loop at one value of its parameters: in fractions where it is rational, and otherwise in balls."""

from collections.abc import Sequence
from contextlib import suppress
from math import comb
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, fmpq, fmpq_mat

from lmi.precise import with_bits
from robustmpc.proofs.loops.model import LoopModel
from robustmpc.systems.rational import exactly

_BITS = (256, 4096)


def _matrix(entries: Any, values: list[Any], kind: Any) -> Any:
    return kind(*entries.shape, [entry.at(values) for entry in entries.flat])


def _system_at(model: LoopModel, point: Sequence[float]) -> list[list[Any]]:
    """Return the rows of [A B; C D]."""
    values = model.variables.at(point)
    kind = arb_mat if model.variables.atoms or model.time == "sampled" else fmpq_mat
    flow, law, rest = (_matrix(part, values, kind) for part in model.parts[:3])
    if model.time == "sampled":
        square = arb_mat(flow.tolist() + [[0] * flow.ncols()] * (flow.ncols() - flow.nrows()))
        flow = arb_mat((square * arb(model.dt)).exp().tolist()[: flow.nrows()])
    return (flow * law).tolist() + rest.tolist()


def shifted(coefficients: list[Any], rate: Any) -> list[Any]:
    """Return the coefficients of χ(s - rate), lowest power first. Its roots are those of χ, moved right."""
    if rate == 0:
        return coefficients
    powers = range(len(coefficients))
    return [sum(coefficients[k] * (comb(k, j) * (-rate) ** (k - j)) for k in powers[j:]) for j in powers]


def bilinear(coefficients: list[Any], radius: Any) -> list[Any]:
    """Return those of (1 - s)ⁿ·χ(radius·(1 + s)/(1 - s)). It maps the disc of that radius to the left half-plane."""
    n = len(coefficients) - 1

    def weight(k: int, j: int) -> int:
        return sum(comb(k, i) * comb(n - k, j - i) * (-1) ** (j - i) for i in range(j + 1))

    scaled = [coefficient * radius**k for k, coefficient in enumerate(coefficients)]
    return [sum(scaled[k] * weight(k, j) for k in range(n + 1)) for j in range(n + 1)]


def in_continuous_time(model: LoopModel, coefficients: list[Any], rate: float) -> list[Any]:
    """Return a polynomial whose roots are all in the left half-plane exactly if the loop decays faster than a rate."""
    if model.time == "continuous":
        return shifted(coefficients, exactly(rate))
    return bilinear(coefficients, exactly(model.radius(rate)))


def is_hurwitz(coefficients: list[Any]) -> bool | None:
    """Routh's test: the first column of his table must have one strict sign. None if balls cannot tell."""
    upper, lower = coefficients[::-2], coefficients[-2::-2]
    first = upper[0]
    if first == 0:
        return False
    while lower:
        if lower[0] * first <= 0:
            return False
        if not lower[0] * first > 0:
            return None
        following = [a - upper[0] / lower[0] * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)]
        upper, lower = lower, following
    return True


def decays(model: LoopModel, point: Sequence[float], rate: float = 0.0) -> bool | None:
    """Return whether the loop at a point decays faster than a rate. None if that is open, or it is undefined there."""

    def test() -> bool | None:
        rows = [row[: model.states] for row in _system_at(model, point)[: model.states]]
        polynomial = (fmpq_mat if isinstance(rows[0][0], fmpq) else arb_mat)(rows).charpoly()
        return is_hurwitz(in_continuous_time(model, polynomial.coeffs(), rate))

    for bits in _BITS:
        with suppress(ZeroDivisionError):
            if (found := with_bits(bits, test)) is not None:
                return found
    return None


def gain_at(model: LoopModel, point: Sequence[float], frequency: float) -> float:
    """Return a number that the loop's gain at a point and a frequency is not below. Infinity is a frequency too."""

    def least() -> float:
        rows, n = _system_at(model, point), model.states
        A, B, C, response = (
            acb_mat([[acb(entry) for entry in row[columns]] for row in part])
            for part in (rows[:n], rows[n:])
            for columns in (slice(n), slice(n, None))
        )
        if frequency < np.inf:
            s = acb(0, frequency) if model.time == "continuous" else (acb(0, frequency) * model.dt).exp()
            response += C * (acb_mat(np.eye(n, dtype=int).tolist()) * s - A).solve(B)
        elif model.time != "continuous":
            return 0.0
        rounded = np.array([[complex(entry) for entry in row] for row in response.tolist()])
        w = acb_mat([[entry] for entry in np.linalg.svd(rounded)[2][0].conj().tolist()])
        sizes = [sum((abs(entry) ** 2 for entry in vector.entries()), arb(0)) for vector in (response * w, w)]
        return float(np.nextafter(float((sizes[0] / sizes[1]).sqrt().lower()), 0))

    with suppress(ZeroDivisionError, np.linalg.LinAlgError):
        return max(0.0, with_bits(_BITS[0], least))
    return 0.0
