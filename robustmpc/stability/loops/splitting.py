"""Where to split, in a proof by zero exclusion. A poor choice costs time, and nothing else."""

from collections.abc import Callable

import numpy as np

from lmi.arrays import Array
from robustmpc.proofs.loops import exclusion
from robustmpc.proofs.loops.exclusion import REFRESH, Piece
from robustmpc.proofs.loops.model import Claim, LoopModel, centre_of
from robustmpc.systems.rational import Interval, below

#: Told of a point near which a proof is in trouble, it returns whether the claim fails there.
Probe = Callable[[Array], bool]
#: A range is not split below this share of the whole.
_NARROWEST = 2.0**-34
#: A point of every so manyth piece is probed.
_PROBED = 12


def widest(model: LoopModel, box: list[Interval], parameters: list[int]) -> int:
    """A range that nears 0 counts as wide, since the plant may divide by it."""

    def width(k: int) -> float:
        low, high = map(below, box[k])
        has_one_sign = model.ranges[k].prod() > 0 and low * high > 0
        return abs(np.log(high / low)) if has_one_sign else _share(model, box, k)

    return max(parameters, key=width)


def _share(model: LoopModel, box: list[Interval], parameter: int) -> float:
    return below(box[parameter][1] - box[parameter][0]) / float(np.ptp(model.ranges[parameter]))


def parameter_to_split(model: LoopModel, box: list[Interval], scores: Array) -> int | None:
    """Return the parameter of the variable with the highest score, unless that is too narrow. NaN means the widest."""
    variables = model.variables
    among = list(range(variables.count))
    if len(scores) and np.isfinite(scores).all():
        among = variables.parameters_of(int(scores.argmax())) or among
    if not among:
        return None
    parameter = widest(model, box, among)
    return parameter if _share(model, box, parameter) > _NARROWEST else None


class _Chooser:
    def __init__(self, model: LoopModel, probe: Probe, splits: list[int]) -> None:
        self._model, self._probe, self._splits = model, probe, splits

    def __call__(self, piece: Piece) -> int | None:
        axis = self._axis(piece)
        is_probed = axis is None or len(self._splits) % _PROBED == _PROBED - 1
        if is_probed and self._probe(self._suspect(piece)):
            return None
        if axis is not None:
            self._splits.append(axis)
        return axis

    def _suspect(self, piece: Piece) -> Array:
        """Return the middle of a piece or, for one polynomial, the place of its worst control point."""
        box = piece.box[:-1]
        if piece.points is None or len(piece.points[0]) > 1:
            return centre_of(box)
        index, shape = _worst(piece.points), piece.points.shape[2:]
        shares = [index[k] / (shape[k] - 1) if shape[k] > 1 else 0.5 for k in range(len(box))]
        return np.array(
            [below(low) + share * below(high - low) for (low, high), share in zip(box, shares, strict=True)]
        )

    def _axis(self, piece: Piece) -> int | None:
        variables, box = self._model.variables, piece.box
        if piece.points is None:
            scores = np.zeros(variables.used)
            feeding = {own for k in range(variables.count, variables.used) for own in variables.parameters_of(k)}
            scores[widest(self._model, box, sorted(feeding)) if feeding else slice(0)] = 1
            return parameter_to_split(self._model, box, scores)
        values = piece.points[0]
        is_blurred = (piece.errors > 1e-3 * np.abs(values)).all(axis=0).mean() > 0.3
        if piece.roundings > 2 and (is_blurred or exclusion.is_one_sided(values, 0 * values)):
            return REFRESH
        scores = _bends(piece.points, range(variables.count, variables.used)) if len(values) == 1 else _turns(values)
        if not scores.max() > 0:
            return None
        if scores.argmax() < len(scores) - 1:
            return parameter_to_split(self._model, box, scores[:-1])
        low, high = box[-1]
        return variables.count if below(high - low) > max(2.0**-50 * below(min(high, 1 - low)), 1e-60) else None


def _worst(points: Array) -> tuple[int, ...]:
    """The sign that most control points have is taken for the right one."""
    values = points[0, 0] * (1 if (points[0] > 0).mean() >= 0.5 else -1) / (points[1, 0] + 1e-300)
    return tuple(map(int, np.unravel_index(values.argmin(), values.shape)))


def _bends(points: Array, atoms: range) -> Array:
    """Control points miss the values by their second differences. Along an atom, the whole change may be too much."""
    index, values = _worst(points), points[0, 0]
    scores = np.zeros(values.ndim)
    for axis in range(values.ndim):
        line = values[(*index[:axis], slice(None), *index[axis + 1 :])]
        if axis in atoms:
            scores[axis] = np.ptp(line)
        elif 0 < index[axis] < len(line) - 1:
            scores[axis] = np.abs(np.diff(line, 2)).max() * len(line)
    return scores


def _turns(values: Array) -> Array:
    """Return how far the points turn about 0 along each axis."""
    scale = np.abs(values).reshape(2, -1).max(axis=1) + 1e-300
    angles = np.arctan2(values[1] / scale[1], values[0] / scale[0])
    scores = np.zeros(angles.ndim)
    for axis, count in enumerate(angles.shape):
        if count > 1:
            steps = np.abs(np.diff(angles, axis=axis))
            scores[axis] = np.minimum(steps, 2 * np.pi - steps).mean() * (count - 1)
    return scores


def proved(model: LoopModel, claim: Claim, probe: Probe) -> list[int] | None:
    """Return the splits that prove a claim, if they are found."""
    splits: list[int] = []
    return splits if exclusion.holds(model, claim, lambda _: _Chooser(model, probe, splits)) else None
