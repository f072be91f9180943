"""A small problem on the central path, with its coefficients made orthonormal at every iteration.

The Newton equations are then the identity, whatever the units and the realisation of the variables.
"""

from collections import defaultdict
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from lmi.arrays import Array, packed, unpacked
from lmi.solvers.flat import Flat
from lmi.solvers.path import Cone, Program

#: A combination of unknowns that moves the inequalities by less than this does not move them.
_RANK_TOLERANCE = 1e-14
#: The dual residual must be this many times smaller than the room for it.
_DUAL_ROOM = 100.0
#: A Cholesky factor whose diagonal spreads wider than this would leave too much rounding.
_WIDEST_SPREAD = 100.0


class DenseProgram(Program):
    """The origin moves with the iterate, so y is always 0. Inequalities of one order and weight share a cone."""

    correctors = 2

    def __init__(self, flat: Flat, weights: list[float]) -> None:
        groups = defaultdict(list)
        for k, (rows, weight) in enumerate(zip(flat.rows, weights, strict=True)):
            groups[len(rows), weight].append(k)
        self._members, self._flat = list(groups.values()), flat
        self._shapes = [(len(members), order, order) for (order, _), members in groups.items()]
        self._rows = [np.array([flat.rows[k] for k in members])[:, :, None] for members in self._members]
        self._edges = [0, *accumulate(count * order * (order + 1) // 2 for count, order, _ in self._shapes)]
        self.cones = [Cone(np.ones(shape[:2])) for shape in self._shapes]
        members = [k for group in self._members for k in group]
        stacks = [np.vstack([flat.constants[k].ravel(), flat.coefficients[k].T]) for k in members]
        #: The constant, then one row of coefficients per unknown, each as packed triangles.
        self._data = np.hstack(
            [packed(own.reshape(-1, *flat.constants[k].shape)) for k, own in zip(members, stacks, strict=True)]
        )
        self._data *= self.cones[0].G[0, 0, 0] ** 2
        self._z = np.zeros(len(flat.cost))
        self._drop_idle_directions()
        self.scale = max(float(np.linalg.norm(flat.cost @ self._basis)), *weights) or 1.0
        for cone, (_, weight) in zip(self.cones, groups, strict=True):
            cone.weight = weight / self.scale
        self.cost, self.y = flat.cost @ self._basis / self.scale, np.zeros(self._basis.shape[1])

    def _drop_idle_directions(self) -> None:
        size = len(self._z)
        Q, R, order = qr(self._data[1:].T, mode="economic", pivoting=True)
        rank = int((np.abs(np.diag(R)) > _RANK_TOLERANCE * np.abs(R).max(initial=0)).sum())
        self._basis = np.zeros((size, rank))
        self._basis[order[:rank]] = solve_triangular(R[:rank, :rank], np.eye(rank))
        self._data = np.vstack([self._data[:1], Q[:, :rank].T])
        idle = np.eye(size)[:, order[rank:]] - self._basis @ R[:rank, rank:]
        #: A direction that no inequality feels, and along which the objective falls if any such does.
        self.idle = -self._flat.basis @ (idle @ (self._flat.cost @ idle))

    def _blocks(self, flat: Array) -> list[Array]:
        return [
            unpacked(flat[..., start:end].reshape(*flat.shape[:-1], count, -1), order)
            for (start, end), (count, order, _) in zip(pairwise(self._edges), self._shapes, strict=True)
        ]

    def _rescale(self, changes: list[Array]) -> None:
        blocks = [G.mT @ block @ G for G, block in zip(changes, self._blocks(self._data), strict=True)]
        self._data = np.hstack([packed(block).reshape(len(self._data), -1) for block in blocks])

    def constants(self) -> list[Array]:
        return self._blocks(self._data[0])

    def apply(self, y: Array) -> list[Array]:
        return self._blocks(y @ self._data[1:])

    def adjoint(self, matrices: list[Array]) -> Array:
        return self._data[1:] @ np.concatenate([packed(matrix).ravel() for matrix in matrices])

    def factorise(self) -> None:
        pass

    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        return right

    def dual_is_feasible(self, residual: Array) -> bool:
        return all(cone.holds(_DUAL_ROOM * part) for cone, part in zip(self.cones, self.apply(residual), strict=True))

    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        self._data[0] += dy @ self._data[1:]
        self._z, self.offset = self._z + self._basis @ dy, self.offset + float(self.cost @ dy)
        self._rescale([change for change, _ in changes])
        self._orthonormalise()

    def _orthonormalise(self) -> None:
        """One step changes the scaling only a little, so the Cholesky factor of the Gram matrix mostly serves."""
        rows = self._data[1:]
        upper, failed = lapack.dpotrf(rows @ rows.T) if len(rows) else (np.eye(0), True)
        if failed or np.diag(upper).max() > _WIDEST_SPREAD * np.diag(upper).min():
            Q, upper = np.linalg.qr(rows.T)
            turn = solve_triangular(upper, np.eye(len(upper)), check_finite=False)
            self._data[1:] = Q.T
        else:
            turn = lapack.dtrtri(upper)[0]
            self._data[1:] = turn.T @ rows
        self._basis, self.cost = self._basis @ turn, self.cost @ turn

    def point(self) -> Array:
        return self._flat.origin + self._flat.basis @ self._z

    def dual(self) -> list[Array]:
        return self._unscaled([cone.dual_factor() for cone in self.cones])

    def binding_dual(self) -> list[Array]:
        """Return the dual matrices without the directions that a whole Newton step would more than halve.

        Those vanish at the optimum. No scaling of the problem can mislead this test, as it can one by size.
        """
        found = []
        for cone, ahead in zip(self.cones, self.apply(self.solve(self.cost, 0.0)), strict=True):
            relative = ahead / np.sqrt(cone.lam[:, :, None] * cone.lam[:, None, :])
            shares, vectors = np.linalg.eigh(np.nan_to_num(relative).clip(-1e100, 1e100))
            found.append(cone.dual_factor() @ vectors * np.sqrt(np.where(shares > 0.5, shares, 0.0))[:, None, :])
        return [L[:, L.any(axis=0)] if L.any() else L[:, :1] for L in self._unscaled(found)]

    def _unscaled(self, stacks: list[Array]) -> list[Array]:
        found: dict[int, Array] = {}
        for members, rows, stack in zip(self._members, self._rows, stacks, strict=True):
            found.update(zip(members, np.sqrt(self.scale) * stack / rows, strict=True))
        return [found[k] for k in sorted(found)]
