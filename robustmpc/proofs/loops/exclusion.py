"""Zero exclusion: the proof for constant parameters, in continuous or in discrete time.

Poles move continuously with the parameters. So if the loop is stable at one point of a box, and no pole meets the
imaginary axis anywhere in it, the loop is stable throughout. The same goes for a singular value and γ.

That a polynomial is never 0 is shown on pieces of the box and of the frequencies. In each piece, its control points
must lie on one side of a line through 0. The evidence is only the order in which the pieces were split.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mpoly

from lmi.arrays import EPS, Array
from lmi.deadline import in_force
from lmi.precise import with_bits
from robustmpc.proofs.loops import bernstein, points
from robustmpc.proofs.loops.determinants import even_and_odd, gain_polynomial, polynomials_of
from robustmpc.proofs.loops.model import Claim, LoopModel, centre_of, halves
from robustmpc.systems.rational import Interval, exactly, value_of

#: In the place of an axis to split: compute the piece's control points afresh, in exact arithmetic.
REFRESH = -1
_UNDERFLOW = 1e-290


class Piece(NamedTuple):
    """`box` has the parameters' ranges, and last that of t, where ω² = scale·t/(1 - t).

    `points` has the control points of each polynomial, beside the same means in absolute values. They have an axis for
    each parameter and atom, and one for t. `roundings` is the most that are behind one of them.
    """

    box: list[Interval]
    points: Array | None
    roundings: int = 2

    @property
    def errors(self) -> Array:
        assert self.points is not None
        return EPS * (self.roundings + 4) * self.points[1] + _UNDERFLOW


#: Given a piece that may hold a zero, returns how to go on, or None to give up.
Chooser = Callable[[Piece], int | None]


class Target:
    """One or two polynomials in ω², which must not be 0 together: at any parameters, and at any ω up to infinity."""

    def __init__(self, model: LoopModel, parts: Sequence[Sequence[fmpq_mpoly]]) -> None:
        self.variables, count = model.variables, max(map(len, parts))
        zero = 0 * model.variables.one
        listed = [own for part in parts for own in (*part, *[zero] * (count - len(part)))]
        tensor = bernstein.integer_tensor(listed, self.variables.used)
        self._tensor = np.moveaxis(tensor.reshape(len(parts), count, *tensor.shape[1:]), 1, -1)
        self.scale = _typical(model, parts[0])
        used_atoms = [k for k in range(self.variables.count, self.variables.used) if tensor.shape[1 + k] > 1]
        self._feeding_atoms = {parameter for k in used_atoms for parameter in self.variables.parameters_of(k)}

    def piece(self, box: list[Interval]) -> Piece:
        """It has no points if an atom may be undefined in it."""
        if (ranges := self.variables.with_atoms(box[:-1])) is None:
            return Piece(box, None)
        start, end = ((self.scale * t, 1 - t) for t in box[-1])
        exact = bernstein.control_points(self._tensor, [*map(bernstein.ends_of, ranges), (start, end)])
        values = np.array([bernstein.as_floats(part) for part in exact])
        return Piece(box, np.array([values, np.abs(values)]))

    def split(self, piece: Piece, axis: int) -> list[Piece]:
        """`axis` is a parameter, or their number for the frequency. An atom's range shrinks with its parameters'."""
        if axis == REFRESH:
            return [self.piece(piece.box)]
        boxes = halves(piece.box, axis)
        if piece.points is None or axis in self._feeding_atoms:
            return [self.piece(box) for box in boxes]
        place = piece.points.ndim - 1 if axis == self.variables.count else axis + 2
        roundings = piece.roundings + piece.points.shape[place] + 2
        return [Piece(*pair, roundings) for pair in zip(boxes, bernstein.halved(piece.points, place), strict=True)]

    def is_excluded(self, box: list[Interval], choose: Chooser) -> bool:
        waiting = [self.piece([*box, (fmpq(0), fmpq(1))])]
        while waiting:
            in_force().enforce()
            piece = waiting.pop()
            if piece.points is not None and is_one_sided(piece.points[0], piece.errors):
                continue
            if (axis := choose(piece)) is None:
                return False
            waiting += self.split(piece, axis)
        return True


def _typical(model: LoopModel, coefficients: Sequence[fmpq_mpoly]) -> fmpq:
    """Return a power of 2 near the geometric mean of the roots, somewhere in the box. Any positive number would do."""
    ranges = model.variables.with_atoms([(low, low) for low, _ in model.box(0.0)]) or []
    first, last = (value_of(own, [low for low, _ in ranges]) for own in (coefficients[0], coefficients[-1]))
    if len(coefficients) == 1 or first == 0 or last == 0:
        return fmpq(1)
    ratio = abs(first / last)
    return fmpq(2) ** ((ratio.p.bit_length() - ratio.q.bit_length()) // (len(coefficients) - 1))


def direction_of(values: Array) -> Array:
    """Return the direction in the middle of the points, as they are seen from 0."""
    if len(values) == 1:
        return np.sign([values.sum()])
    scale = np.abs(values).reshape(2, -1).max(axis=1) + _UNDERFLOW
    points = values[0] / scale[0] + 1j * (values[1] / scale[1])
    mean = points.sum()
    angles = np.angle(points * mean.conjugate())
    middle = np.angle(mean) + (angles.min() + angles.max()) / 2
    return np.array([np.cos(middle), np.sin(middle)]) / scale * scale.min()


def is_one_sided(values: Array, errors: Array) -> bool:
    """Return whether all points surely lie on one side of a line through 0. Any direction that shows it will do."""
    direction = direction_of(values)
    reach = direction @ values.reshape(len(values), -1)
    return bool((reach > np.abs(direction) @ errors.reshape(len(values), -1) + _UNDERFLOW).all())


def _targets(model: LoopModel, claim: Claim) -> Iterator[Target]:
    if claim.gain is not None:
        yield Target(model, [gain_polynomial(model, exactly(claim.gain))])
        return
    for denominator in model.denominators:
        yield Target(model, [[denominator]])
    coefficients = points.in_continuous_time(model, polynomials_of(model).characteristic(), claim.rate)
    # A real pole crosses at 0 or through infinity, and a pair where both parts of χ(jω) are 0.
    yield Target(model, [coefficients[:1]])
    yield Target(model, [coefficients[-1:]])
    if len(coefficients) > 2:
        yield Target(model, even_and_odd(coefficients))


def holds(model: LoopModel, claim: Claim, chooser: Callable[[Target], Chooser]) -> bool:
    """Return whether a claim is proved. One about the gain presumes that the loop is stable in the same box."""
    box = model.box(claim.multiple)
    middle = centre_of(box).tolist()
    if claim.gain is None and not points.decays(model, middle, claim.rate):
        return False
    if claim.gain is not None and not _is_below_at_rest(model, middle, exactly(claim.gain)):
        return False
    return all(target.is_excluded(box, chooser(target)) for target in _targets(model, claim))


def _is_below_at_rest(model: LoopModel, point: list[float], gain: fmpq) -> bool:
    """Return whether every singular value is below γ, at one point and at ω = 0."""

    def test() -> bool:
        values = model.variables.at(point)
        sums = [value_of(own[0], values) for own in polynomials_of(model).squares(model)]
        # Its roots are the squared singular values less γ². They are real, so all are negative if it has one sign.
        polynomial = points.shifted([own * (-1) ** order for order, own in enumerate(sums)][::-1], -(gain**2))
        return all(coefficient > 0 for coefficient in polynomial)

    return with_bits(1024, test)


def replayed(splits: Sequence[int], count: int) -> Callable[[Target], Chooser]:
    """Return the chooser that repeats a search's splits, for a model with so many parameters."""
    left: Any = iter(splits)

    def choose(_: Piece) -> int | None:
        axis = next(left, None)
        return axis if axis is not None and REFRESH <= axis <= count else None

    return lambda _: choose
