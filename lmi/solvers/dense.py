"""A small problem on the central path, with its coefficients made orthonormal at every iteration.

The Newton equations are then the identity, whatever the units and the realisation of the variables.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, lapack, qr, solve_triangular

from lmi.arrays import Array, triangle
from lmi.solvers import compiled
from lmi.solvers.flat import Flat
from lmi.solvers.path import Cone, Program

#: A combination of unknowns that moves the inequalities by less than this does not move them.
_RANK_TOLERANCE = 1e-14
#: The dual residual must be this many times smaller than the room for it.
_DUAL_ROOM = 100.0
_WELL_CONDITIONED = 1e-6  # the inverse condition number of a Gram matrix
#: After a step shorter than the first, at a relative gap above the second, both matrices grow by the third.
_SHORT, _FAR, _LIFT = 0.4, 1e-2, 100.0


class DenseProgram(Program):
    """The origin moves with the iterate, so y is always 0. Inequalities of one order and weight share a cone."""

    def __init__(self, flat: Flat, weights: list[float]) -> None:
        groups = defaultdict(list)
        for k, (rows, weight) in enumerate(zip(flat.rows, weights, strict=True)):
            groups[len(rows), weight].append(k)
        self._members, self._flat = list(groups.values()), flat
        self._shapes = [(len(members), order, order) for (order, _), members in groups.items()]
        self._rows = [np.array([flat.rows[k] for k in members])[:, :, None] for members in self._members]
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
        return self._unscaled([cone.dual_factor() for cone in self.cones])

    def lasting_dual(self) -> list[Array]:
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


class CompiledDense(compiled.Compiled, DenseProgram):
    """The same in the kernel, which keeps each matrix as one triangle, and lets the coefficients drift a little.

    Short steps towards the feasible set show that the start was too small. Up to `lifts` times, it is then raised.
    """

    correctors = 2

    def __init__(self, flat: Flat, lifts: int = 0) -> None:
        super().__init__(flat, [0.0] * len(flat.rows))
        self._data, self._basis = np.ascontiguousarray(self._data), np.asfortranarray(self._basis)
        squares, count = int(self._edges[-1]), len(self._data)
        self._factor, self._lifts = np.eye(count - 1), lifts
        self._scratch = np.empty(10_000 + 200 * (squares + len(flat.rows)) + 2 * count * (count + 20))

    @staticmethod
    def _laid_out(constant: Array, coefficients: Array) -> Array:
        """With √2 off the diagonal, a triangle has the whole matrix's inner product."""
        rows, columns = triangle(len(constant))
        whole = np.vstack([constant[rows, columns], coefficients[rows * len(constant) + columns].T])
        return whole * np.where(rows == columns, 1.0, np.sqrt(2))

    def _drop_idle_directions(self) -> None:
        """Coefficients that are far from dependent leave none, and a Cholesky factor shows that far sooner."""
        gram = self._data[1:] @ self._data[1:].T
        factor, failed = lapack.dpotrf(gram, lower=True) if len(gram) else (gram, True)
        if failed or not lapack.dpocon(factor, np.abs(gram).sum(axis=0).max(), "L")[0] > _WELL_CONDITIONED:
            super()._drop_idle_directions()
            return
        turn = lapack.dtrtri(factor, lower=True)[0]
        self._data[1:], self._basis, self.idle = turn @ self._data[1:], turn.T, np.zeros(len(self._flat.origin))

    def _blocks(self, flat: Array) -> list[Array]:
        found = []
        for count, order, _ in self._shapes:
            (rows, columns), stack = triangle(order), np.empty((count, order, order))
            own, flat = flat[: count * len(rows)].reshape(count, -1), flat[count * len(rows) :]
            stack[:, rows, columns] = stack[:, columns, rows] = own / np.where(rows == columns, 1.0, np.sqrt(2))
            found.append(stack)
        return found

    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        return cho_solve((self._factor, True), right, check_finite=False)

    def step(self, floor: float) -> tuple[float, float]:
        lengths = super().step(floor)
        now = self.standing(0.0)
        if (
            self._lifts
            and floor > 0
            and min(lengths) < _SHORT
            and not now.feasible
            and now.gap > _FAR * abs(now.linear)
        ):
            self._lifts, self._standing = self._lifts - 1, None
            for cone in self.cones:
                cone.lam *= _LIFT
        return lengths

    def _iterate(self, floor: float, cones: tuple[Any, ...]) -> Any:
        arrays = (cones, self._data, self._basis.T, self._z, self.cost, self._factor)
        found = compiled.KERNEL.iterate_explicit(
            self._scratch, floor, (*arrays, self.offset, _DUAL_ROOM, self.correctors)
        )
        self.offset = found[2][0]
        return found
