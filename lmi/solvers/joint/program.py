"""The joint form on the central path.

At every iteration Ξ moves to the basis in which the scaling of Ξ ⪰ 0 is the identity. The Schur complement then stays
well conditioned however long and thin the ellipsoid grows, and Ξ is known as a factor, to twice the digits.
"""

from abc import ABC

import numpy as np

from lmi.arrays import Array
from lmi.solvers.joint.problem import FIXED, JointPoint, JointProblem, Stack
from lmi.solvers.path import FIRST_DUAL, FIRST_SLACK, Cone, Program


def row_sizes(stack: Stack) -> Array:
    """Return the size of each row's largest term, or 1 if that is more."""
    matrix = np.sqrt(np.abs(stack.L).max(axis=2) * np.abs(stack.R).max(axis=2))
    return np.maximum(np.maximum(matrix, np.abs(stack.U).max(axis=2, initial=0)), 1.0)


class JointProgram(Program, ABC):
    """y is Ξ, flattened, then s. The cones are those of the stacks, then Ξ ⪰ 0 and s ≥ 0."""

    def __init__(self, problem: JointProblem) -> None:
        self.order, self.count = problem.order, len(problem.cost)
        dual = FIRST_DUAL * problem.dual_size
        self.matrix_cone, self.scalar_cone = Cone(np.ones((1, self.order)), dual), Cone(np.ones((self.count, 1)), dual)
        cones = [Cone(row_sizes(stack), dual) for stack in problem.stacks]
        self.cones = [*cones, self.matrix_cone, self.scalar_cone]
        self.basis = np.linalg.inv(self.matrix_cone.G[0])
        self.stacks = [_rescaled(stack, cone.G, self.basis) for stack, cone in zip(problem.stacks, cones, strict=True)]
        #: For each stack, the weight of each column in each scalar's term.
        self.shares = [(s.owners[:, :, None] == np.arange(self.count)) * s.weights[:, :, None] for s in self.stacks]
        self.cost = self.joined(np.zeros((self.order, self.order)), problem.cost)
        self.y = self.joined(self.matrix_cone.Lambda[0], np.full(self.count, FIRST_SLACK))

    def split(self, y: Array) -> tuple[Array, Array]:
        return y[: self.order**2].reshape(self.order, self.order), y[self.order**2 :]

    @staticmethod
    def joined(Xi: Array, scalars: Array) -> Array:
        return np.concatenate([Xi.ravel(), scalars])

    @property
    def scalar_scaling(self) -> Array:
        return self.scalar_cone.G[:, 0, 0] ** 2

    def constants(self) -> list[Array]:
        found = []
        for _, _, U, owners, weights in self.stacks:
            fixed = (owners == FIXED).any(axis=0)
            found.append((U[:, :, fixed] * (weights * (owners == FIXED))[:, None, fixed]) @ U[:, :, fixed].mT)
        return [*found, np.zeros((1, self.order, self.order)), np.zeros((self.count, 1, 1))]

    def apply(self, y: Array) -> list[Array]:
        (Xi, scalars), found = self.split(y), []
        padded = np.append(scalars, 0.0)
        for L, R, U, owners, weights in self.stacks:
            total = L @ Xi @ R.mT + (U * (weights * padded[owners])[:, None, :]) @ U.mT
            found.append((total + total.mT) / 2)
        return [*found, Xi[None], (self.scalar_scaling * scalars)[:, None, None]]

    def adjoint(self, matrices: list[Array]) -> Array:
        Xi, scalars = matrices[-2][0], self.scalar_scaling * matrices[-1][:, 0, 0]
        for (L, R, U, _, _), shares, matrix in zip(self.stacks, self.shares, matrices, strict=False):
            Xi = Xi + L.reshape(-1, self.order).T @ (matrix @ R).reshape(-1, self.order)
            scalars = scalars + ((matrix @ U) * U).sum(axis=1).ravel() @ shares.reshape(-1, self.count)
        return self.joined((Xi + Xi.T) / 2, scalars)

    def scalar_block(self, stacks: int | None = None) -> Array:
        """Return the part of the Schur complement that couples the scalars, from all stacks or from the first."""
        total = np.diag(self.scalar_scaling**2)
        for stack, shares in zip(self.stacks[:stacks], self.shares, strict=False):
            if shares.any():
                total += (shares.mT @ np.square(stack.U.mT @ stack.U) @ shares).sum(axis=0)
        return total

    def scalar_room(self) -> Array:
        """Return what each scalar's dual can take of a residual. The objective's own equation only fixes a scale."""
        return np.maximum(self.scalar_cone.lam[:, 0] * self.scalar_scaling, 1e-7 * np.abs(self.split(self.cost)[1]))

    def dual_is_feasible(self, residual: Array) -> bool:
        """Ξ ⪰ 0 and s ≥ 0 have no constant, so their dual matrices take the residual at no cost to the bound."""
        Xi, scalars = self.split(residual)
        return bool((2 * scalars > -self.scalar_room()).all()) and self.matrix_cone.holds(Xi[None])

    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        turn = changes[-2][1][0]
        self.basis = self.basis @ turn
        self.stacks = [_rescaled(s, change, turn) for s, (change, _) in zip(self.stacks, changes, strict=False)]
        self.y = self.joined(self.matrix_cone.Lambda[0], self.split(self.y + dy)[1])

    def point(self) -> JointPoint:
        return JointPoint(self.basis * np.sqrt(self.matrix_cone.lam), self.split(self.y)[1].copy())

    def dual(self) -> list[Array]:
        return [cone.dual_factor() for cone in self.cones[:-2]]


def _rescaled(stack: Stack, G: Array, turn: Array) -> Stack:
    return stack._replace(L=G.mT @ (stack.L @ turn), R=G.mT @ (stack.R @ turn), U=G.mT @ stack.U)
