"""Plants like those that people have, and their exact answers in 400 bits. This shares no code with the product."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx
from scipy.linalg import expm, matrix_balance

from lmi.arrays import Array

KINDS = ("lags", "integrators", "resonance", "non-minimum-phase", "unstable")
REALISATIONS = ("companion", "cascade", "rotated", "discrete companion")
#: A sampled transfer function keeps its poles in floats only up to about this (samples per time constant)^order.
_COMPANION_LIMIT = 1e6


def exact(matrix: Any) -> arb_mat:
    return arb_mat(np.atleast_2d(matrix).tolist())


def floats(matrix: arb_mat) -> Array:
    return np.array([float(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), -1)


def _solve(matrix: arb_mat, right: arb_mat) -> arb_mat:
    return matrix.mid().solve(right.mid(), algorithm="approx")


@dataclass(frozen=True, eq=False)
class Plant:
    """x⁺ = A·x + B·u, y = C·x, with weights and a state. `ratio` is the samples per slowest time constant."""

    kind: str
    realisation: str
    ratio: float
    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    x: Array

    def in_units(self, rng: np.random.Generator) -> "Plant":
        """Return the same plant in other units. They are powers of two, so no answer changes by even a rounding."""
        T, u = 2.0 ** rng.integers(-14, 15, len(self.A)), 2.0 ** int(rng.integers(-14, 15))
        A, B = T[:, None] * self.A / T, T[:, None] * self.B / u
        return Plant(
            self.kind,
            self.realisation,
            self.ratio,
            A,
            B,
            self.C / T,
            self.Q / np.outer(T, T),
            self.R / u**2,
            T * self.x,
        )

    def regulator(self, price: float = 1.0) -> tuple[arb_mat, Array]:
        """Return the Riccati solution and gain for R times `price`, by doubling."""
        with ctx.workprec(400):
            A, B, R, one = exact(self.A), exact(self.B), exact(self.R) * price, exact(np.eye(len(self.A)))
            power, reach, P = A, B * _solve(R, B.transpose()), exact(self.Q)
            for _ in range(64):
                onward, spread = _solve(one + reach * P, power), _solve(one + reach * P, reach)
                P, reach = (
                    (P + power.transpose() * P * onward).mid(),
                    (reach + power * spread * power.transpose()).mid(),
                )
                power = (power * onward).mid()
                if np.abs(floats(power)).max() < 1e-60:
                    break
            return P, -floats(_solve(R + B.transpose() * P * B, B.transpose() * P * A))

    def level(self, P: arb_mat, vector: Array | None = None) -> float:
        with ctx.workprec(400):
            row = exact(self.x if vector is None else vector)
            return float((row * P * row.transpose())[0, 0])

    def largest_input(self, P: arb_mat, K: Array) -> float:
        """Return the largest |K·z| over the level set of P through x."""
        with ctx.workprec(400):
            return float((exact(K) * _solve(P, exact(K.T)))[0, 0] * self.level(P)) ** 0.5

    @cached_property
    def cost(self) -> float:
        return self.level(self.regulator()[0])

    def steady_gain(self, K: Array) -> float:
        """Return the response of y to a constant w that adds to u, under u = K·x."""
        with ctx.workprec(400):
            loop = exact(np.eye(len(self.A))) - exact(self.A) - exact(self.B) * exact(K)
            return abs(float((exact(self.C) * _solve(loop, exact(self.B)))[0, 0]))

    def least_energy(self, steps: int) -> Array:
        """Return the inputs of least energy that reach the origin."""
        with ctx.workprec(800):
            columns, end = [exact(self.B)], exact(self.x[:, None])
            for _ in range(steps):
                columns, end = [(exact(self.A) * columns[0]).mid(), *columns], (exact(self.A) * end).mid()
            reach = arb_mat([column.entries() for column in columns[1:]])
            return -floats(reach * _solve(reach.transpose() * reach, end))

    def least_limit(self) -> float:
        """Return the input limit below which the most unstable mode, which is real, runs away from x."""
        with ctx.workprec(400):
            power = exact(self.A)
            for _ in range(40):
                power = (power * power).mid()
                power = (power / sum(map(abs, power.entries()), arb(0))).mid()
            w = exact(np.ones(len(self.A))) * power
            rate = (w * exact(self.A) * w.transpose())[0, 0] / (w * w.transpose())[0, 0]
            return abs(float((rate - 1) * (w * exact(self.x[:, None]))[0, 0] / (w * exact(self.B))[0, 0]))

    def end(self, inputs: Array) -> float:
        """Return how far the inputs leave the last state from 0, each state against its largest value on the way."""
        with ctx.workprec(800):
            states = [exact(self.x[:, None])]
            for u in inputs:
                states.append((exact(self.A) * states[-1] + exact(self.B) * exact(u)).mid())
            path = np.abs([floats(state)[:, 0] for state in states])
        return float((path[-1] / path.max(axis=0)).max())


def _poles_and_zeros(kind: str, order: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The slowest mode that is no integrator has modulus 1, and the others are up to 300 times faster."""
    poles = -np.append(1.0, np.sort(10 ** rng.uniform(0.05, rng.choice([1.0, 2.5]), order - 1))).astype(complex)
    if kind == "integrators":
        poles[1 : 1 + int(rng.integers(1, 4))] = 0
    if kind == "resonance":
        damping = 10 ** rng.uniform(-3, -0.5)
        poles[:2] = -damping + np.array([1j, -1j]) * np.sqrt(1 - damping**2)
    if kind == "unstable":
        poles[0] = 1
    return poles, np.array([10 ** rng.uniform(-0.5, 1)] if kind == "non-minimum-phase" else [])


def _cascade(poles: Array) -> tuple[Array, Array]:
    """Return first-order sections in series, each of gain 1, after a second-order one for a complex pair."""
    sizes = np.where(poles == 0, 1.0, np.abs(poles))
    A = np.diag(poles.real) + np.diag(sizes[:-1], 1)
    if poles[0].imag:
        A[:2, :2] = [[0, 1], [-1, 2 * poles[0].real]]
    return A, np.eye(len(poles))[:, -1:] * sizes[-1]


def continuous(kind: str, realisation: str, order: int, rng: np.random.Generator) -> tuple[Array, Array, Array, float]:
    """Return (A, B, C) and the slowest mode, from 0.01 to 1,000 rad/s."""
    (poles, zeros), speed = _poles_and_zeros(kind, order, rng), 10 ** rng.uniform(-2, 3)
    if realisation == "companion":  # as python-control realises a transfer function
        A, B = np.eye(order, k=-1), np.eye(order)[:, :1]
        A[0] = -np.poly(speed * poles).real[1:]
        C = np.eye(order)[-1:] * np.prod(speed * np.where(poles == 0, 1.0, np.abs(poles)))
    else:
        A, B = (speed * part for part in _cascade(poles))
        C = np.eye(order)[:1]
    for zero in zeros:
        C = C - C @ A / (speed * zero)
    if realisation == "rotated":
        turn = np.linalg.qr(rng.normal(size=(order, order)))[0]
        A, B, C = turn @ A @ turn.T, turn @ B, C @ turn.T
    return A, B, C, speed


def draw(rng: np.random.Generator, kinds: tuple[str, ...] = KINDS, fastest: float = 1e4) -> Plant:
    """Return a plant of order 2 to 5, sampled 3 to `fastest` times per slowest time constant."""
    kind, realisation, order = str(rng.choice(kinds)), str(rng.choice(REALISATIONS)), int(rng.integers(2, 6))
    if realisation == "discrete companion":
        fastest = min(fastest, _COMPANION_LIMIT ** (1 / order))
    ratio = 3 * (fastest / 3) ** rng.random()
    A, B, C, speed = continuous(kind, realisation, order, rng)
    balanced, (units, _) = matrix_balance(np.block([[A, B], [np.zeros((1, order + 1))]]), permute=False, separate=True)
    whole = units[:, None] * expm(balanced / (speed * ratio)) / units
    # Natural sizes: the k-th derivative of a signal is speed^k times as large.
    sizes = speed ** np.arange(order)[::-1] / np.abs(C[0, -1]) if realisation == "companion" else np.ones(order)
    A, B, x = whole[:order, :order], whole[:order, order:], sizes * rng.normal(size=order)
    if realisation == "discrete companion":
        denominator = np.poly(A)
        response = [(C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(order)]
        A, B, C = np.eye(order, k=-1), np.eye(order)[:, :1], np.convolve(denominator, response)[None, :order]
        A[0] = -denominator[1:]
        sizes = np.full(order, 1 / np.abs(C).sum())
        x = sizes * np.polyval(rng.normal(size=order), np.arange(order) / ratio)  # a smooth past
    Q = C.T @ C if rng.random() < 0.5 else np.diag(sizes**-2.0)
    return Plant(kind, realisation, ratio, A, B, C, Q, 10 ** rng.uniform(-3, 2, (1, 1)), x)
