"""A nonlinear plant within a box, as a family of linear ones.

Let z be the state and the input, measured from an equilibrium, and F(z) the next state. Raise the entries of z from 0
to their values one at a time. Each adds its own part to F, and that part over the entry is a column of a matrix M(z).
So F(z) = M(z)·z exactly, and a polytope that holds M over the box holds the plant.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, matrix_balance

from lmi.arrays import Array, frozen
from lmi.errors import Error, InputError, InputNote
from lmi.formulations.data import Vertex
from robustmpc.systems import arguments, sampling
from robustmpc.systems.enclosure import Enclosure, enclosing
from robustmpc.systems.readable import short

#: The most states and inputs together.
MAX_SIGNALS = 30
#: f at an equilibrium may be this share of what the box makes of it.
_AT_REST = 1e-6
#: A slope is measured over at least this share of the box. Within the smaller share, the plant is its linearisation.
_LEAST_STEP, _LINEAR = 1e-3, 1e-7
#: A step is integrated to this share of the box, in at most so many parts.
_ACCURACY, _MOST_PARTS = 1e-7, 256
#: Slopes that differ by less than this share of the box are equal but for rounding.
_NOISE = 1e-9
#: The hull grows by this share, for the extremes of a slope that lie between the samples.
_SPARE = 2e-3


class Box(NamedTuple):
    """The lower and the upper limits, as two rows, of the deviations of the state and of the input."""

    states: Array
    inputs: Array


class Nonlinear:
    """The sampled plant in deviations, as a function of (step, state, input)."""

    def __init__(self, f: Callable[..., Any], x_bounds: Any, u_bounds: Any, dt: Any, about: Any) -> None:
        if not callable(f):
            raise InputError(f"f must be a function of (x, u), found {arguments.brief(f)}")
        if about is not None and not (isinstance(about, tuple | list) and len(about) == 2):
            raise InputError(f"about must be a pair (x, u), found {arguments.brief(about)}")
        self._f, self.dt = f, None if dt is None else arguments.number("dt", dt)
        x_rest, states = _read_side("x", x_bounds, None if about is None else about[0])
        u_rest, inputs = _read_side("u", u_bounds, None if about is None else about[1])
        arguments.count("the number of states and inputs", len(x_rest) + len(u_rest), 1, MAX_SIGNALS)
        self.box, self._n = Box(states, inputs), len(x_rest)
        self._rest, self._ranges = np.append(x_rest, u_rest), np.hstack([states, inputs]).T
        self._sizes = np.abs(self._ranges).max(axis=1)
        self._at_rest = self._evaluated(0 * self._rest)
        self._slopes = self._linearisation()
        self._require_an_equilibrium()
        self._linear = self._slopes
        if self.dt is not None:
            A, B = np.hsplit(self._slopes, [self._n])
            self._linear = np.hstack(sampling.held(Vertex(A, B, B[:, :0]), self.dt))
            self._choose_parts()

    def __call__(self, k: int, x: Any, u: Any) -> Array:
        x = arguments.vector("the state", x, self._n)
        z = np.append(x, arguments.vector("the input", u, len(self._rest) - self._n))
        # In the plant's own coordinates, so small a deviation would be lost to rounding.
        return self._linear @ z if (np.abs(z) < _LINEAR * self._sizes).all() else self._following(z)

    def _evaluated(self, z: Array) -> Array:
        point = self._rest + z
        x, u = point[: self._n], point[self._n :]
        try:
            with np.errstate(all="ignore"):
                found = self._f(x, u)
            value = np.hstack(found).astype(float) if isinstance(found, list | tuple) else np.ravel(found).astype(float)
        except Error:
            raise
        except Exception as error:
            sizes = (
                "; the bounds need one entry per state and input" if isinstance(error, IndexError | ValueError) else ""
            )
            raise InputError(f"f raised {type(error).__name__} at {self._place(z)}: {error}{sizes}") from error
        if len(value) != self._n:
            raise InputError(f"f returns {len(value)} entries, and x_bounds has {self._n}")
        if not np.isfinite(value).all():
            raise InputError(f"f returns NaN or infinity at {self._place(z)}; it must be finite in and near the box")
        return value

    def _place(self, z: Array) -> str:
        return f"x = {short((self._rest + z)[: self._n])}, u = {short((self._rest + z)[self._n :])}"

    def _linearisation(self) -> Array:
        steps = 1e-4 * np.abs(self._ranges).min(axis=1)
        columns = [self._evaluated(step) - self._evaluated(-step) for step in np.diag(steps)]
        return np.transpose(columns) / (2 * steps)

    def _require_an_equilibrium(self) -> None:
        drift = self._at_rest if self.dt is not None else self._at_rest - self._rest[: self._n]
        corners = np.abs([self._evaluated(z) - self._at_rest for z in np.diag(self._ranges[:, 1])])
        for k in np.flatnonzero(np.abs(drift) > _AT_REST * corners.sum(axis=0)):
            moves = "has the derivative" if self.dt is not None else "moves in one step by"
            raise InputError(
                f"about is not an equilibrium: at {self._place(0 * self._rest)}, state {k} {moves} {drift[k]:.4g}; "
                "give about=(x, u) at which the plant rests"
            )

    def _choose_parts(self) -> None:
        """Double the parts of a step until that changes the step no more, at some of the box's corners."""
        rng = np.random.default_rng(0)
        corners = np.where(rng.random((12, len(self._rest))) < 0.5, *self._ranges.T)
        self._prepare(1)
        coarse = np.array([self._following(z) for z in corners])
        while self._parts < _MOST_PARTS:
            self._prepare(2 * self._parts)
            fine = np.array([self._following(z) for z in corners])
            # The error of a fourth-order method is a fifteenth of this change.
            if (np.abs(fine - coarse) <= 15 * _ACCURACY * self._sizes[: self._n]).all():
                return
            coarse = fine
        raise InputError(f"f cannot be integrated over dt = {self.dt:g} in {_MOST_PARTS} parts; it must be smooth")

    def _prepare(self, parts: int) -> None:
        """Set up an exponential Runge-Kutta method, which is exact in the linear part (Cox and Matthews 2002)."""
        assert self.dt is not None
        step, A = self.dt / parts, self._slopes[:, : self._n]
        half, on_half, _, _ = _exponentials(step / 2 * A)
        whole, first, second, third = _exponentials(step * A)
        weights = [first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second]
        self._parts, self._weights = parts, (half, step / 2 * on_half, whole, step * np.hstack(weights))

    def _following(self, z: Array) -> Array:
        if self.dt is None:
            return self._evaluated(z) - self._at_rest
        (x, u), A = np.split(z, [self._n]), self._slopes[:, : self._n]
        half, on_half, whole, weights = self._weights

        def rest(state: Array) -> Array:
            return self._evaluated(np.concatenate((state, u))) - self._at_rest - A @ state

        for _ in range(self._parts):
            at_start = rest(x)
            middle = half @ x + on_half @ at_start
            at_middle = rest(middle)
            at_middle_again = rest(half @ x + on_half @ at_middle)
            at_end = rest(half @ middle + on_half @ (2 * at_middle_again - at_start))
            x = whole @ x + weights @ np.concatenate((at_start, at_middle + at_middle_again, at_end))
        return x

    def _secant(self, z: Array) -> Vertex:
        """Return M(z). An entry of z that is nearly 0 is moved off it."""
        least = _LEAST_STEP * np.abs(self._ranges).min(axis=1)
        z = np.where(np.abs(z) < least, np.copysign(least, z), z)
        reached = [self._following(partial) for partial in np.tril(np.tile(z, (len(z), 1)))]
        matrix = np.diff(reached, axis=0, prepend=0).T / z
        noise = _NOISE * (self._sizes + np.abs(self._rest))[: self._n, None] / self._sizes
        return self._vertex(np.where(np.abs(matrix - self._linear) <= noise, self._linear, matrix))

    def _vertex(self, matrix: Array) -> Vertex:
        return Vertex(matrix[:, : self._n], matrix[:, self._n :], matrix[:, :0])

    def enclosure(self, most: int) -> Enclosure:
        rng = np.random.default_rng(0)

        def draw(count: int) -> Array:
            """A slope is often at its extreme on a face of the box, or where an entry is 0."""
            shape = count, len(self._rest)
            shares = np.where(rng.random(shape) < 0.4, rng.choice([0.0, 1.0, 1.0], shape), rng.random(shape))
            return shares * np.where(rng.random(shape) < 0.5, *self._ranges.T)

        points = sampling.Points(np.vstack([0 * self._rest, self._ranges.T]), draw(500), draw)
        found = enclosing(self._secant, points, most, note=False)
        caveat = f"within its box, {found.caveat}"
        warnings.warn(f"the hull of a nonlinear plant is sampled: {caveat}", InputNote, stacklevel=3)
        matrices = np.array([np.hstack(vertex) for vertex in found.vertices])
        matrices += _SPARE * (matrices - matrices.mean(axis=0))
        return Enclosure(list(map(self._vertex, matrices)), caveat, (self._vertex(self._linear),), found.coarse)


def _read_side(name: str, bounds: Any, rest: Any) -> tuple[Array, Array]:
    """Return the state or the input at rest, and the limits of its deviation."""
    is_a_pair = isinstance(bounds, tuple | list) or np.ndim(bounds) > 0
    given = [side for side in (*(bounds if is_a_pair else ()), rest) if side is not None]
    size = max([np.size(np.asarray(side, object)) for side in given], default=1)
    lower, upper = arguments.bounds(f"{name}_bounds", bounds, size, around_zero=False)
    if not np.isfinite([lower, upper]).all():
        raise InputError(f"{name}_bounds must be finite on both sides, since the model is sampled within them")
    point = arguments.vector(f"{name} of about", 0.0 if rest is None else rest, size, broadcast=True)
    for k in np.flatnonzero((point <= lower) | (point >= upper)):
        raise InputError(
            f"about must lie strictly inside {name}_bounds, but entry {k} is {point[k]:g}, and its bounds are "
            f"[{lower[k]:g}, {upper[k]:g}]"
        )
    return point, frozen(np.array([lower - point, upper - point]))


def _exponentials(X: Array) -> list[Array]:
    """Return exp(X), and the first three of its functions φ."""
    n = len(X)
    balanced, (scale, _) = matrix_balance(X, permute=False, separate=True)
    whole = np.eye(4 * n, k=n)
    whole[:n, :n] = balanced
    return [part * scale[:, None] / scale for part in np.hsplit(expm(whole)[:n], 4)]
