"""A large problem on the central path, with each variable kept in the form L·V·R' in which it was written."""

from contextlib import suppress

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.problem import Problem
from lmi.solvers.path import Cone, Program
from lmi.solvers.schur import Schur
from lmi.solvers.structure import Block

#: The dual residual's energy must be below this share of the smallest λ².
_DUAL_ROOM = 1e-4


class FactoredProgram(Program):
    correctors = 4

    def __init__(
        self,
        problem: Problem,
        rows: list[Array],
        shifts: list[float],
        cost: Array,
        weights: list[float],
        deadline: Deadline,
    ) -> None:
        """Each inequality's rows are divided by `rows`, and it must then exceed its shift times I."""
        self._blocks = [Block(problem, name) for name in problem.inequalities]
        self.schur = Schur(problem, self._blocks, deadline)
        self.cones = [Cone(sizes[None]) for sizes in rows]
        self._factors = [block.factors for block in self._blocks]
        self._constants = [
            block.constant - np.diag(shift * sizes**2)
            for block, shift, sizes in zip(self._blocks, shifts, rows, strict=True)
        ]
        self._rescale([cone.G[0] for cone in self.cones])
        self._factorised = False
        self.factorise()
        self.scale = max(float(np.sqrt(cost @ self.schur.solve(cost))), *weights) or 1.0
        for cone, weight in zip(self.cones, weights, strict=True):
            cone.weight = weight / self.scale
        self.cost, self.y = cost / self.scale, np.zeros(problem.size)

    def _rescale(self, changes: list[Array]) -> None:
        self._factors = [G.T @ factors for G, factors in zip(changes, self._factors, strict=True)]
        self._constants = [G.T @ constant @ G for G, constant in zip(changes, self._constants, strict=True)]

    def constants(self) -> list[Array]:
        return [constant[None] for constant in self._constants]

    def apply(self, y: Array) -> list[Array]:
        return [block.apply(factors, y)[None] for block, factors in zip(self._blocks, self._factors, strict=True)]

    def adjoint(self, matrices: list[Array]) -> Array:
        parts = zip(self._blocks, self._factors, matrices, strict=True)
        return np.sum([block.adjoint(factors, matrix[0]) for block, factors, matrix in parts], axis=0)

    def factorise(self) -> None:
        if not self._factorised:
            self.schur.factorise(self._factors)
            self.factor_seconds = self.schur.factor_seconds
        self._factorised = True

    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        dy = self.schur.solve(right)
        return dy + self.schur.solve(right - self.adjoint(self.apply(dy))) if final else dy

    def dual_is_feasible(self, residual: Array) -> bool:
        """The last factorisation stands in for the present one."""
        return bool(
            residual @ self.schur.solve(residual) < _DUAL_ROOM * min(cone.lam.min() for cone in self.cones) ** 2
        )

    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        self.y, self._factorised = self.y + dy, False
        self._rescale([change[0] for change, _ in changes])

    def point(self) -> Array:
        return self.y

    def dual(self) -> list[Array]:
        """Return the dual point with what is left of its residual absorbed, where there is room for that."""
        factors = [cone.dual_factor() for cone in self.cones]
        with suppress(np.linalg.LinAlgError):
            self.factorise()
            residual = self.cost - self.adjoint([cone.Lambda for cone in self.cones])
            changes = zip(self.cones, self.apply(self.solve(residual, 0.0, final=True)), strict=True)
            factors = [cone.G @ np.linalg.cholesky(cone.Lambda + change) for cone, change in changes]
        return [np.sqrt(self.scale) * L[0] for L in factors]
