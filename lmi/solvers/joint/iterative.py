"""The iterative path, for one vertex: Newton's equations by conjugate gradients, in O(N³) work a step."""

from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.solvers import compiled
from lmi.solvers.joint.complement import Complement, needed_columns
from lmi.solvers.joint.problem import JointProblem
from lmi.solvers.joint.program import JointProgram
from lmi.solvers.joint.stein import Stein, factorised, without_peak
from lmi.solvers.path import FLOOR, Stop

_MOST_STEPS = 500  # in one solve
#: The path's dual point is within this relative gap, and it tries for one in so many iterations.
BOUND_GAP, _TRIES = 9e-4, 8
#: If that point took no more steps than this, the path tries for another at the full accuracy.
_CHEAP = 12
_FURTHER_TRIES, _FURTHER_STEPS = 2, 60
#: A factorisation mends only a small error in one whole step. So from this many times the pause's gap on, the solves
#: leave only this share of their usual error.
_NEAR_THE_END, _STRICTER, _FACTOR_TRIES = 400, 0.03, 3


class IterativeProgram(JointProgram):
    """After `budget` steps in all it gives up, for the direct path would by then have been the faster.

    A feasible dual point needs ever more accurate solves as the gap closes, and a feasible primal one does not. So the
    method pauses at a gap where such solves are still cheap, and leaves its dual point behind once they are not.
    """

    def __init__(self, problem: JointProblem, stop: Stop, budget: float) -> None:
        super().__init__(problem)
        self._states, self._deadline, self._budget = problem.states, stop.deadline, budget
        self.steps, self._careful_steps, self._tolerance = 0, 0, stop.tolerance
        self._tries, self._most_careful = _TRIES, _MOST_STEPS
        self.inexact, self.pause = not stop.bounded, BOUND_GAP * stop.bounded
        self._last: tuple[Array, Array] | None = None

    def note_bound(self, proved: float, gap: float) -> None:
        self._tries -= gap < self.pause
        if self.pause > self._tolerance and 0 <= proved < self.pause and self._careful_steps <= _CHEAP:
            self.pause, self._tries, self._most_careful = self._tolerance, _FURTHER_TRIES, _FURTHER_STEPS
        elif 0 <= proved < self.pause or self._tries < 0:
            self.inexact, self.pause = True, 0.0

    def factorise(self) -> None:
        n, (L, R, *_) = self._states, self.stacks[0]
        split = np.linalg.qr(self.basis[:n].T, mode="complete")[0]
        lowered, peaks = [], []
        for stack in self.stacks[1:]:
            for factor in stack.L @ split if stack.L.shape[1] > 1 else ():
                factor = needed_columns(factor, n)
                gram, peak = without_peak(factor.T @ factor)
                lowered += [gram] * (factor.shape[1] == n)
                peaks.append(np.pad(peak, (0, self.order - len(peak))))
        factor = factorised((R[0] + L[0]) @ split[:, :n] / 2, (R[0] - L[0]) @ split / 2, lowered)
        self._turn, own = split @ factor.rotation, self.scalar_block(1)
        whole = self.scalar_block() if any(shares.any() for shares in self.shares[1:]) else own
        self._complement = Complement(self.stacks, self.shares, whole, self._turn, n)
        self._stein = Stein(self._complement, factor, np.reshape(peaks, (-1, self.order)) @ factor.rotation, own)
        self._last = None

    def _multiply(self, y: Array) -> Array:
        return self.joined(*self._complement.multiply(*self.split(y)))

    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        """A corrector starts from the predictor. A `final` one goes on until the dual cones can take its residual."""
        Xi, scalars = self.split(right)
        right = self.joined(self._turn.T @ Xi @ self._turn, scalars)
        y, image = self._last or (0 * right, 0 * right)
        y, residual = y.copy(), right - image
        direction = self._stein.solve(*self.split(residual))
        size = residual @ direction
        for _ in range(self._most_careful if final else _MOST_STEPS):
            if size <= energy and (not final or self._has_room(residual)):
                break
            if self._deadline.passed or self.steps > self._budget or not np.isfinite(size):
                raise np.linalg.LinAlgError("conjugate gradients were cut short")
            image = self._multiply(direction)
            length = size / (direction @ image)
            y += length * direction
            residual -= length * image
            following = self._stein.solve(*self.split(residual))
            size, before = residual @ following, size
            direction *= size / before
            direction += following
            self.steps += 1
            self._careful_steps += final
        self._last, (Xi, scalars) = (y, right - residual), self.split(y)
        return self.joined(self._turn @ Xi @ self._turn.T, scalars)

    def _has_room(self, residual: Array) -> bool:
        """The step itself takes some of the room that the dual cones have now."""
        Xi, scalars = self.split(residual)
        return bool(
            2 * np.linalg.norm(Xi) < self.matrix_cone.lam.min() and (8 * np.abs(scalars) < self.scalar_room()).all()
        )


class CompiledIterative(compiled.Compiled, IterativeProgram):
    """The same in the kernel. With `factor_final`, one Cholesky factorisation gives the dual point at full accuracy."""

    def __init__(self, problem: JointProblem, stop: Stop, budget: float, factor_final: bool) -> None:
        super().__init__(problem, stop, budget)
        self.stacks, self.basis = [stack.contiguous() for stack in self.stacks], np.ascontiguousarray(self.basis)
        self._factor_final, self._scratch = factor_final, np.empty(_scratch_size(problem, factor_final))
        self.correctors = 2 if factor_final else 1
        if factor_final and stop.bounded:
            self.pause, self._tries = stop.tolerance, _FACTOR_TRIES

    def _iterate(self, floor: float, cones: tuple[Any, ...]) -> Any:
        arrays, left = (cones, tuple(self.stacks), self.basis, self.y, self.cost), self._deadline.left
        near = self._factor_final and floor > 0 and self.standing(0.0).gap < _NEAR_THE_END * floor / FLOOR
        strictness = _STRICTER if near and self.pause else 1.0
        method = (self._states, self.pause > 0, self._factor_final, self.correctors, strictness)
        most = (_MOST_STEPS, self._most_careful, int(self._budget - self.steps), np.inf if left is None else left)
        found, steps, careful, seconds = compiled.KERNEL.iterate_iterative(self._scratch, floor, arrays + method + most)
        self.steps, self._careful_steps = self.steps + steps, self._careful_steps + careful
        self.factor_seconds += seconds
        return found


def _scratch_size(problem: JointProblem, factor_final: bool) -> int:
    """Return more numbers than the kernel needs. Those that it never touches take no memory."""
    p, shapes = problem.order, [stack.U.shape for stack in problem.stacks]
    count, widest = sum(shape[0] for shape in shapes), p + len(problem.cost)
    size = 10_000 + 150 * widest**2 + 4 * count * (widest**2 + count + 100)
    size += 40 * sum(copies * (rows + columns) * (p + rows + columns) for copies, rows, columns in shapes)
    return size + (problem.unknowns**2 + 4 * p**3 + 8 * count * p * p if factor_final else 0)
