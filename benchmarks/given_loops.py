"""Loops with real parameters: some with published or known margins, and seeded ones that are judged by brute force."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.linalg import expm, solve_continuous_are

import robustmpc as rm
from lmi.arrays import Array


class Loop(NamedTuple):
    """`plant` returns (A, B), and `controller` sees y = C·x. `margin` is the true one, where that is known."""

    plant: Callable[..., Any]
    ranges: dict[str, tuple[float, float]]
    controller: Any
    C: Any
    discrete: bool = False
    margin: float | None = None

    def analysed(self, **options: Any) -> Any:
        signals = {"measured": self.C, "performance_output": self.C}
        return rm.analyse_loop(self.plant, self.ranges, self.controller, discrete=self.discrete, **signals, **options)

    def closed(self, values: dict[str, float]) -> tuple[Array, Array, Array]:
        """Return (A, B, C) from a disturbance at the input to y, with none of the analysis's code."""
        A, B = (np.array(part, float) for part in self.plant(**values))
        B, C, law = B.reshape(len(A), -1), np.atleast_2d(self.C), self.controller
        if law.dt and not self.discrete:
            whole = expm(law.dt * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))
            A, B = np.hsplit(whole[: len(A)], [len(A)])
        loop = np.block([[A - B @ law.D @ C, -B @ law.C], [law.B @ C, law.A]])
        return loop, np.pad(B, ((0, len(law.A)), (0, 0))), np.pad(C, ((0, 0), (0, len(law.A))))

    def growth(self, values: dict[str, float]) -> float:
        poles = np.linalg.eigvals(self.closed(values)[0])
        return float(np.log(np.abs(poles).max()) / self.controller.dt if self.controller.dt else poles.real.max())

    def gain(self, values: dict[str, float]) -> float:
        (A, B, C), dt = self.closed(values), self.controller.dt
        s = 1j * np.append(0, np.geomspace(1e-3, np.pi / dt if dt else 1e6, 300))
        s = np.exp(s * dt) if dt else s
        return float(np.abs(C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None])).max())

    def at(self, position: Array) -> dict[str, float]:
        """Return the values at a position, in multiples of the ranges."""
        ends = np.array(list(self.ranges.values()))
        return dict(zip(self.ranges, (ends.mean(axis=1) + position * np.ptp(ends, axis=1) / 2).tolist(), strict=True))

    def sampled(self, dt: float) -> "Loop":
        return self._replace(controller=control.c2d(self.controller, dt, "tustin"), margin=None)


def lead() -> Loop:
    """The example of de Gaston and Safonov (1988)."""

    def plant(gain: float, first: float, second: float) -> Any:
        return [[0, 1, 0], [0, -first, 1], [0, 0, -second]], [0, 0, gain]

    ranges = {"gain": (720.0, 880.0), "first": (3.8, 4.2), "second": (5.7, 6.3)}
    return Loop(plant, ranges, control.ss(control.tf([1, 2], [1, 10])), [1, 0, 0], margin=3.41740)


def _chain(count: int, **values: float) -> tuple[Array, Array]:
    stretch = np.eye(count - 1, count, 1) - np.eye(count - 1, count)
    springs = stretch.T @ np.diag([values[f"k{i}"] for i in range(count - 1)]) @ stretch
    lightness = np.diag([1 / values[f"m{i}"] for i in range(count)])
    forces = np.hstack([-springs, -0.05 * stretch.T @ stretch])
    return np.vstack([np.eye(count, 2 * count, count), lightness @ forces]), np.append(np.zeros(count), lightness[0])


def masses(count: int, weight: float = 1.0) -> Loop:
    """Unit masses and springs, ±10%, pushed at one end and measured at the other, under an LQG controller."""
    names = [f"m{i}" for i in range(count)] + [f"k{i}" for i in range(count - 1)]
    (A, B), C, one = _chain(count, **dict.fromkeys(names, 1.0)), np.eye(1, 2 * count, count - 1), np.eye(2 * count)
    B = B[:, None]
    K = B.T @ solve_continuous_are(A, B, weight * one, 1)
    L = solve_continuous_are(A.T, C.T, one, 1) @ C.T
    margin = {2: 2.72025, 3: 1.65480, 4: 1.41752, 5: 1.22773}[count] if weight == 1 else None
    lqg = control.ss(A - B @ K - L @ C, L, K, 0)
    return Loop(partial(_chain, count), dict.fromkeys(names, (0.9, 1.1)), lqg, C, margin=margin)


def island(rng: np.random.Generator) -> Loop:
    """Ackermann's polynomial is unstable only in a small disc about (1, 1), which no corner or edge shows."""
    radius, width = 10 ** rng.uniform(-3.5, -0.7), rng.uniform(0.1, 0.5)
    middle = 1 + rng.uniform(0.3, 1, 2) * rng.permutation([1, rng.random()])

    def plant(a: float, b: float) -> Any:
        return [[0, 1, 0], [0, 0, 1], [-(radius**2) - 6 * a - 6 * b - 2 * a * b, -a - b - 3, -a - b - 1]], [0, 0, 1]

    far, near = sorted(middle - 1, reverse=True)
    reach = far - radius
    if near > reach:  # the box touches the disc with its corner
        reach = (far + near - np.sqrt(2 * radius**2 - (far - near) ** 2)) / 2
    ranges = {name: (own - width, own + width) for name, own in zip("ab", middle, strict=True)}
    return Loop(plant, ranges, control.ss([], [], [], [[1]], 0), [1, 0, 0], margin=reach / width)


def _spread(rng: np.random.Generator, nominal: dict[str, float], count: int) -> dict[str, tuple[float, float]]:
    shares = {name: rng.uniform(0.05, 0.4) for name in rng.permutation(list(nominal))[:count].tolist()}
    return {name: (nominal[name] * (1 - share), nominal[name] * (1 + share)) for name, share in shares.items()}


def motor(rng: np.random.Generator, most: int = 4) -> Loop:
    """A DC motor in SI units under a filtered PID. Its poles are up to a million times apart."""
    nominal = {"J": 10 ** rng.uniform(-6, -2), "L": 10 ** rng.uniform(-6, -3), "R": rng.uniform(0.5, 5), "k": 0.03}

    def plant(**values: float) -> Any:
        J, L, R, k = (nominal | values).values()
        return [[0, 1, 0], [0, -1e-6 / J, k / J], [0, -k / L, -R / L]], [0, 0, 1 / L]

    speed, unit = 10 ** rng.uniform(0.5, 2), nominal["J"] * nominal["R"] / nominal["k"]
    pid = control.tf(unit * np.array([2, 3 * speed, rng.uniform(0.5, 2) * speed**2]) * speed, [0.05 / speed, 1, 0])
    return Loop(plant, _spread(rng, nominal, int(rng.integers(1, most + 1))), control.ss(pid), [1, 0, 0])


def flexible(rng: np.random.Generator) -> Loop:
    return masses(2, 10 ** rng.uniform(-1, 2))._replace(ranges=_spread(rng, dict.fromkeys(["m0", "m1", "k0"], 1.0), 3))


def stepped(rng: np.random.Generator) -> Loop:
    """The same two masses in discrete time, by Euler's rule at up to 10 kHz."""
    loop, dt = flexible(rng), 10 ** rng.uniform(-4, -2)

    def plant(**values: float) -> Any:
        A, B = _chain(2, **values)
        return np.eye(4) + dt * A, dt * B

    return loop.sampled(dt)._replace(plant=plant, discrete=True)


def tilted(rng: np.random.Generator) -> Loop:
    """A pendulum about an unknown angle, with terms that are not rational."""

    def plant(angle: float, length: float) -> Any:
        return [[0, 1], [9.81 * np.cos(angle) / length, -0.3 * np.exp(-length)]], [0, 1 / length**2]

    angle, gain = rng.uniform(0, 1), rng.uniform(12, 16)
    ranges = {"angle": (angle - 0.2, angle + 0.2), "length": (0.9, rng.uniform(1, 1.4))}
    return Loop(plant, ranges, control.ss(control.tf([gain / 4, gain], [0.02, 1])), [1, 0])


def sampled_motor(rng: np.random.Generator) -> Loop:
    return motor(rng, 2).sampled(10 ** rng.uniform(-4, -3))


KINDS = (island, motor, flexible, island, motor, stepped, tilted, motor, flexible, sampled_motor)


def judged(seed: int) -> str:
    """Return "right" if all brackets are within 1%, and otherwise "loose". A false end raises an AssertionError."""
    rng = np.random.default_rng(seed)
    loop = KINDS[seed % len(KINDS)](rng)
    found, count = loop.analysed(time_limit=20), len(loop.ranges)
    (proved, witnessed), corners = found.margin, list(itertools.product((-1, 1), repeat=count))
    positions = np.vstack([corners, rng.uniform(-1.3, 1.3, (60, count)).clip(-1, 1)])
    assert not proved or all(loop.growth(loop.at(proved * own)) < 0 for own in positions), "a false proof"
    assert found.worst is None or loop.growth(found.worst) > -1e-9, "a false witness"
    assert loop.margin is None or proved <= loop.margin <= witnessed * (1 + 1e-9), "the known margin is outside"
    brackets = [found.margin]
    if found.verdict == "proved" and loop.discrete == bool(loop.controller.dt):
        brackets += [found.decay_rate, found.peak_gain]
        assert all(found.decay_rate[0] <= -loop.growth(loop.at(own)) for own in positions), "a false decay rate"
        assert all(loop.gain(loop.at(own)) <= found.peak_gain[1] for own in positions[:12]), "a false peak gain"
        assert -loop.growth(found.witnesses["decay_rate"]) <= found.decay_rate[1] * (1 + 1e-6), "a false witness"
    return "right" if all(high <= 1.01 * low or high < 1e-9 for low, high in brackets) else "loose"
