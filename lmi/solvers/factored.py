"""A problem on the central path in NumPy, kept as its terms. It is the engine's reference, and stands in for it.

The Schur complement comes from the Gram matrices Γ of the factors, as kernel/schur.h explains.
"""

from collections import defaultdict
from contextlib import suppress
from itertools import product
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.expressions import Symmetric
from lmi.problem import Problem
from lmi.solvers.cholesky import factorised, require_time
from lmi.solvers.layout import Inequality, Layout
from lmi.solvers.path import Cone, Program

#: The dual residual's energy must be below this share of the smallest λ².
_DUAL_ROOM = 1e-4
_MOST_RAISED = 1e-6


class Terms:
    """One inequality, as constant + Φ·(C + C')·Φ' + Σ y·dense. `cells` maps the unknowns to the entries of C."""

    def __init__(self, problem: Problem, variables: list[Any], laid_out: Inequality) -> None:
        order, width = laid_out.order, laid_out.width
        self.factors = np.vstack([np.zeros((0, order)), *laid_out.factors]).T
        self.constant = laid_out.constant
        self.dense_owners = sorted(laid_out.dense)
        self.dense = np.array([half + half.T for _, (half, _) in sorted(laid_out.dense.items())]).reshape(
            -1, order, order
        )
        #: The terms of the matrix variables, on the triangle of a symmetric one: (variable, left, right, weight).
        self.placements = []
        for index, left, right, weight in laid_out.matrix_terms:
            self.placements.append((variables[index], left, right, weight))
            if isinstance(variables[index], Symmetric):
                self.placements.append((variables[index], right, left, weight))
        entries = [np.reshape(laid_out.scalar_terms, (-1, 4))]
        for variable, left, right, weight in self.placements:
            owners, (rows, columns) = problem.slices[variable].start + np.arange(variable.size), variable.pattern
            entries.append(np.column_stack([owners, left + rows, right + columns, np.full(variable.size, weight)]))
        table = np.vstack(entries)
        owners, rows, columns = table[:, :3].T.astype(int)
        self.cells = sparse.csr_array((table[:, 3], (owners, rows * width + columns)), (problem.size, width * width))
        self.scalar_owners = sorted({owner for owner, *_ in laid_out.scalar_terms})

    def rescale(self, G: Array) -> None:
        self.factors, self.constant, self.dense = G.T @ self.factors, G.T @ self.constant @ G, G.T @ self.dense @ G

    def apply(self, y: Array) -> Array:
        width = self.factors.shape[1]
        half = self.factors @ (y @ self.cells).reshape(width, width) @ self.factors.T
        return half + half.T + np.tensordot(y[self.dense_owners], self.dense, 1)

    def adjoint(self, matrix: Array) -> Array:
        gradient = 2 * self.cells @ (self.factors.T @ matrix @ self.factors).ravel()
        gradient[self.dense_owners] += np.tensordot(self.dense, matrix)
        return gradient

    def add_scalar_rows(self, H: Array, gram: Array) -> None:
        for owner, coefficient in zip(self.dense_owners, self.dense, strict=True):
            H[owner] += self.adjoint(coefficient)
        for owner in self.scalar_owners:
            own = slice(*self.cells.indptr[owner : owner + 2])
            rows, columns = np.divmod(self.cells.indices[own], len(gram))
            half = (gram[:, rows] * self.cells.data[own]) @ gram[columns]
            H[owner] += 2 * self.cells @ (half + half.T).ravel()


def assemble(problem: Problem, inequalities: list[Terms], H: Array, deadline: Deadline) -> None:
    """Fill the lower triangle of the Schur complement."""
    H[:] = 0
    products = defaultdict(list)
    for terms in inequalities:
        gram = terms.factors.T @ terms.factors
        terms.add_scalar_rows(H, gram)
        for (V, L, R, weight), (U, L2, R2, other) in product(terms.placements, repeat=2):
            if problem.slices[U].start <= problem.slices[V].start:
                on_a, on_b = 2 * weight * other * gram[L : L + V.shape[0]], gram[R : R + V.shape[1]]
                c, d = slice(L2, L2 + U.shape[0]), slice(R2, R2 + U.shape[1])
                products[V, U].append((on_a[:, c], on_b[:, d], on_b[:, c], on_a[:, d]))
    for (V, U), pairs in products.items():
        ac, bd, bc, ad = (np.stack(side, axis=1) for side in zip(*pairs, strict=True))
        tile, (rows, columns) = H[problem.slices[V], problem.slices[U]], V.pattern
        for a in range(V.shape[0]):
            require_time(deadline)
            b = columns[rows == a]
            full = ac[a].T @ bd[b] + bc[b].mT @ ad[a]
            tile[rows == a] = full[:, U.pattern[0], U.pattern[1]]


class FactoredProgram(Program):
    correctors = 4

    def __init__(
        self,
        problem: Problem,
        rows: list[Array],
        margins: list[Array],
        cost: Array,
        weights: list[float],
        deadline: Deadline,
    ) -> None:
        """Each inequality must exceed the diagonal matrix of its `margins`. Its rows have the sizes in `rows`."""
        self._problem, self._deadline, layout = problem, deadline, Layout(problem)
        self._inequalities = [Terms(problem, layout.variables, own) for own in layout.inequalities]
        self.cones = [Cone(sizes[None]) for sizes in rows]
        for terms, margin, cone in zip(self._inequalities, margins, self.cones, strict=True):
            terms.constant = terms.constant - np.diag(margin)
            terms.rescale(cone.G[0])
        self._complement, self._raised, self._factorised = np.empty((problem.size, problem.size)), 0.0, False
        self.factorise()
        self.scale = max(float(np.sqrt(cost @ self._substitute(cost))), *weights) or 1.0
        for cone, weight in zip(self.cones, weights, strict=True):
            cone.weight = weight / self.scale
        self.cost, self.y = cost / self.scale, np.zeros(problem.size)

    def constants(self) -> list[Array]:
        return [terms.constant[None] for terms in self._inequalities]

    def apply(self, y: Array) -> list[Array]:
        return [terms.apply(y)[None] for terms in self._inequalities]

    def adjoint(self, matrices: list[Array]) -> Array:
        return np.sum([terms.adjoint(M[0]) for terms, M in zip(self._inequalities, matrices, strict=True)], axis=0)

    def factorise(self) -> None:
        """The diagonal is raised a little if rounding has made the complement indefinite."""
        diagonal = self._complement.ravel()[:: len(self._complement) + 1]
        while not self._factorised:
            if self._raised > _MOST_RAISED:
                raise np.linalg.LinAlgError("the Schur complement is not positive definite")
            assemble(self._problem, self._inequalities, self._complement, self._deadline)
            diagonal *= 1 + self._raised
            diagonal[diagonal == 0] = 1.0  # an entry that no inequality depends on
            start = perf_counter()
            self._factorised = factorised(self._complement, self._deadline)
            self.factor_seconds += perf_counter() - start
            if not self._factorised:
                self._raised = max(30 * self._raised, 1e-14)

    def _substitute(self, right: Array) -> Array:
        upper = self._complement.T
        return blas.dtrsv(upper, blas.dtrsv(upper, right, trans=1), overwrite_x=1)

    def solve(self, right: Array, energy: float, final: bool = False) -> Array:
        dy = self._substitute(right)
        return dy + self._substitute(right - self.adjoint(self.apply(dy))) if final else dy

    def dual_is_feasible(self, residual: Array) -> bool:
        """The last factorisation stands in for the present one."""
        least = min(cone.lam.min() for cone in self.cones)
        return bool(residual @ self._substitute(residual) < _DUAL_ROOM * least**2)

    def advance(self, dy: Array, changes: list[tuple[Array, Array]]) -> None:
        self.y, self._factorised = self.y + dy, False
        for terms, (change, _) in zip(self._inequalities, changes, strict=True):
            terms.rescale(change[0])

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
