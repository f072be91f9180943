"""The gains of a tube, and their costs, by LMIs. Floats and solvers only propose here: the proof is checked later."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import block_diag, eigh

import lmi
from lmi.arrays import Array, root, symmetrised
from lmi.deadline import in_force
from lmi.errors import SolverError
from lmi.precise import rounded
from lmi.riccati import regulator
from lmi.solving import propose
from robustmpc.proofs.sections import Model

#: Every state and input costs at least this share of its natural unit, so that each cost is definite.
_FAINT = 1e-6
#: A state with no limit gets one this many times further out than the cheap gain's ellipsoid reaches.
_FAR = 30.0
#: The gain of the largest region may be this many times slower than the cheap one.
_SLOWER = 20.0
#: The shares of the cheap gain's speed that are tried for the largest region that also holds the disturbance.
_SPEEDS = (0.3, 0.6, 1.0)
_MOST_PUSHES = 16


def _least(problem: lmi.Problem) -> lmi.Solution:
    return propose(problem, in_force())


class Designer:
    """Works with z = T⁻¹·e and v = U⁻¹·u, in which the mean plant's least cost is |z|² and a move's is |v|²."""

    def __init__(self, model: Model, units: Array, limits: Array) -> None:
        """`limits` are rows on (e, u) that may reach 1."""
        (n, m), motions = model.shape, np.array(model.motions())
        weight, mean = model.weight + _FAINT * np.diag(units**-2.0), motions.mean(axis=0)
        try:
            P = rounded(regulator(mean[:, :n], mean[:, n : n + m], weight[:n, :n], weight[n:, n:])[0])
            self._T = np.linalg.inv(np.linalg.cholesky(P)).T
            self._U = np.linalg.inv(
                np.linalg.cholesky(weight[n:, n:] + mean[:, n : n + m].T @ P @ mean[:, n : n + m])
            ).T
        except np.linalg.LinAlgError:
            raise SolverError("no gain was found that stabilises the mean plant; RobustMPC says why") from None
        both, self._back = block_diag(self._T, self._U), np.linalg.inv(self._T)
        self._motions = [np.hsplit(self._back @ motion[:, : n + m] @ both, [n]) for motion in motions]
        self._weight, self._limits = symmetrised(both.T @ weight @ both), limits @ both
        self._pushes = self._back @ motions[:, :, n + m :] * model.disturbance.radii
        self._n, self._m = n, m

    def _gain(self, found: lmi.Solution, S: lmi.Symmetric, Y: lmi.Matrix) -> Array:
        return np.linalg.solve(found.value(S), found.value(Y).T).T

    @cached_property
    def _cheapest(self) -> tuple[Array, Array]:
        """The gain with the least bound on the worst-case cost, and that bound's matrix."""
        n, m = self._n, self._m
        S, P, Y = lmi.Symmetric("S", n), lmi.Symmetric("P", n), lmi.Matrix("Y", m, n)
        on_z, on_v = np.hsplit(root(self._weight), [n])
        cost = on_z @ S + on_v @ Y
        falls = [lmi.symmetric([S], [A @ S + B @ Y, S], [cost, 0, lmi.I(len(on_z))]) for A, B in self._motions]
        try:
            found = _least(lmi.Problem(lmi.trace(P), positive_definite=[*falls, lmi.symmetric([P], [lmi.I(n), S])]))
        except SolverError:
            in_force().enforce()
            raise SolverError("no gain was found that stabilises all of these plants; RobustMPC says why") from None
        return self._gain(found, S, Y), np.linalg.inv(found.value(S))

    def _outside(self, gain: Array) -> Array:
        return self._U @ gain @ self._back

    def _inside(self, K: Array) -> Array:
        return np.linalg.solve(self._U, K @ self._T)

    @cached_property
    def contraction(self) -> float:
        """By how much the cheap gain shrinks its ellipsoid in a step, at least."""
        gain, P = self._cheapest
        return max(eigh((A + B @ gain).T @ P @ (A + B @ gain), P)[0][-1] for A, B in self._motions) ** 0.5

    @cached_property
    def _size(self) -> float:
        """The radius of the largest ball in z on which the cheap gain keeps the limits; else one far above w's push."""
        rows = self._limits @ np.vstack([np.eye(self._n), self._cheapest[0]])
        if rows.any():
            return float(1 / np.linalg.norm(rows, axis=1).max())
        return float(np.abs(self._pushes).sum(axis=2).max(initial=0) / (1 - self.contraction)) * self._n or 1.0

    def far_limits(self, limited: Array) -> Array:
        """Return rows on e for the sides of the states that have no limit. `limited` has those that do, as 2 × n."""
        reach = _FAR * self._size * np.linalg.norm(self._T, axis=1)
        return np.vstack([np.diag(1 / reach)[~limited[0]], -np.diag(1 / reach)[~limited[1]]])

    def gains(self, far: Array) -> Iterator[Array]:
        """Yield the gains of the least cost, of the largest invariant ellipsoid, and of the largest one under w."""
        yield self._outside(self._cheapest[0])
        if not self._limits.any():
            return
        limits, speed = np.vstack([self._limits, np.pad(far @ self._T, ((0, 0), (0, self._m)))]), 1 - self.contraction
        corners = np.array(list(product((-1, 1), repeat=min(self._pushes.shape[2], 5))))
        choices = [[(1 - speed / _SLOWER, np.zeros((0, self._n)))]]
        if self._pushes.any() and len(corners) <= _MOST_PUSHES:
            pushes = np.unique(np.vstack(corners[: len(corners) // 2] @ self._pushes.mT), axis=0)
            choices.append([(1 - share * speed, pushes) for share in _SPEEDS])
        for trials in choices:
            found = []
            for rate, pushes in trials:
                with suppress(SolverError):
                    found.append(self._largest_ellipsoid(limits * self._size, rate, pushes / self._size))
            if found:
                yield self._outside(min(found, key=lambda item: item[0])[1])

    def _largest_ellipsoid(self, limits: Array, rate: float, pushes: Array) -> tuple[float, Array]:
        S, Y = lmi.Symmetric("S", self._n), lmi.Matrix("Y", self._m, self._n)
        signs = np.sign(limits[np.arange(len(limits)), np.abs(limits).argmax(axis=1)])
        halves = np.unique(limits * signs[:, None], axis=0)[:, None]
        rules = [lmi.symmetric([S], [row[:, : self._n] @ S + row[:, self._n :] @ Y, lmi.I(1)]) for row in halves]
        rules += [lmi.symmetric([rate * S], [A @ S + B @ Y, rate * S]) for A, B in self._motions]
        rules += [lmi.symmetric([S], [push[None] / (1 - rate), lmi.I(1)]) for push in pushes]
        found = _least(lmi.Problem(-lmi.logdet(S), positive_definite=rules))
        return found.objective, self._gain(found, S, Y)

    def cost(self, K: Array) -> tuple[Array, Array]:
        """Return P and Γ such that e'Pe + c'Γc exceeds e⁺'Pe⁺ and the stage cost, under u = K·e + c."""
        n, m = self._n, self._m
        law, (on_z, on_c) = np.block([[np.eye(n, n + m)], [self._inside(K), np.eye(m)]]), np.split(np.eye(n + m), [n])
        P, moves, stage = lmi.Symmetric("P", n), lmi.Symmetric("moves", m), symmetrised(law.T @ self._weight @ law)
        steps = [np.hstack(motion) @ law for motion in self._motions]
        falls = [on_z.T @ P @ on_z + on_c.T @ moves @ on_c - step.T @ P @ step - stage for step in steps]
        # A move is of use for about as many steps as the loop remembers, and so it counts for that much less.
        price = lmi.trace(P) + (1 - self.contraction) * lmi.trace(moves)
        found, inputs = _least(lmi.Problem(price, positive_definite=[P, *falls])), np.linalg.inv(self._U)
        return self._back.T @ found.value(P) @ self._back, inputs.T @ found.value(moves) @ inputs
