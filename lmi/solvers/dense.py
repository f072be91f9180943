"""A small problem on the central path, with its coefficients made orthonormal at every iteration.

The Newton equations are then the identity, whatever the units and the realisation of the variables.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from lmi.arrays import Array, triangle
from lmi.solvers import compiled
from lmi.solvers.flat import Flat
from lmi.solvers.path import Cone, Program

#: A combination of unknowns that moves the inequalities by less than this does not move them.
_RANK_TOLERANCE = 1e-14
#: The dual residual must be this many times smaller than the room for it.
_DUAL_ROOM = 100.0


class DenseProgram(Program):
    """The origin moves with the iterate, so y is always 0. Inequalities of one order and weight share a cone."""

    def __init__(self, flat: Flat, weights: list[float]) -> None:
        groups = defaultdict(list)
        for k, (rows, weight) in enumerate(zip(flat.rows, weights, strict=True)):
            groups[len(rows), weight].append(k)
        self._members, self._flat = list(groups.values()), flat
        self._shapes = [(len(members), order, order) for (order, _), members in groups.items()]
        self._edges = np.cumsum([0, *map(np.prod, self._shapes)])
        self.cones = [Cone(np.ones(shape[:2])) for shape in self._shapes]
        members = [k for group in self._members for k in group]
        #: The constant, then one row of coefficients per unknown.
        self._data = np.hstack([self._laid_out(flat.constants[k], flat.coefficients[k]) for k in members])
        self._data *= self.cones[0].G[0, 0, 0] ** 2
        self._z = np.zeros(len(flat.cost))
        self._drop_idle_directions()
        self.scale = max(float(np.linalg.norm(flat.cost @ self._basis)), *weights) or 1.0
        for cone, (_, weight) in zip(self.cones, groups, strict=True):
            cone.weight = weight / self.scale
        self.cost, self.y = flat.cost @ self._basis / self.scale, np.zeros(self._basis.shape[1])

    @staticmethod
    def _laid_out(constant: Array, coefficients: Array) -> Array:
        return np.vstack([constant.ravel(), coefficients.T])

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
        spans = zip(self._edges, self._edges[1:], self._shapes, strict=False)
        return [flat[..., start:end].reshape(*flat.shape[:-1], *shape) for start, end, shape in spans]

    def _rescale(self, changes: list[Array]) -> None:
        blocks = [G.mT @ block @ G for G, block in zip(changes, self._blocks(self._data), strict=True)]
        self._data = np.hstack([((block + block.mT) / 2).reshape(len(self._data), -1) for block in blocks])

    def constants(self) -> list[Array]:
        return self._blocks(self._data[0])

    def apply(self, y: Array) -> list[Array]:
        return self._blocks(y @ self._data[1:])

    def adjoint(self, matrices: list[Array]) -> Array:
        return self._data[1:] @ np.concatenate([matrix.ravel() for matrix in matrices])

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
        Q, R = np.linalg.qr(self._data[1:].T)
        turn = solve_triangular(R, np.eye(len(R)), check_finite=False)
        self._data[1:], self._basis, self.cost = Q.T, self._basis @ turn, self.cost @ turn

    def point(self) -> Array:
        return self._flat.origin + self._flat.basis @ self._z

    def dual(self) -> list[Array]:
        found = {}
        for members, cone in zip(self._members, self.cones, strict=True):
            for k, factor in zip(members, cone.dual_factor(), strict=True):
                found[k] = np.sqrt(self.scale) * factor / self._flat.rows[k][:, None]
        return [found[k] for k in sorted(found)]


class CompiledDense(compiled.Compiled, DenseProgram):
    """The same in the kernel, which keeps each matrix as one triangle."""

    correctors = 2

    def __init__(self, flat: Flat) -> None:
        super().__init__(flat, [0.0] * len(flat.rows))
        self._data, self._transposed_basis = np.ascontiguousarray(self._data), np.ascontiguousarray(self._basis.T)
        squares, count = int(self._edges[-1]), len(self._data)
        self._scratch = np.empty(10_000 + 200 * (squares + len(flat.rows)) + 4 * count * (count + 10))

    @staticmethod
    def _laid_out(constant: Array, coefficients: Array) -> Array:
        """With √2 off the diagonal, a triangle has the whole matrix's inner product."""
        rows, columns = triangle(len(constant))
        whole = np.vstack([constant[rows, columns], coefficients[rows * len(constant) + columns].T])
        return whole * np.where(rows == columns, 1.0, np.sqrt(2))

    def _iterate(self, floor: float, cones: tuple[Any, ...]) -> Any:
        own = (cones, self._data, self._transposed_basis, self._z, self.cost, self.offset, _DUAL_ROOM, self.correctors)
        found = compiled.KERNEL.iterate_explicit(self._scratch, floor, own)
        self.offset = found[2][0]
        return found
