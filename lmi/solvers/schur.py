"""The Schur complement H[i, j] = Σ trace(Fᵢ·W·Fⱼ·W), assembled from the Gram matrices Γ = Φ'WΦ.

For placements (L, R) of V and (L₂, R₂) of U in one inequality,

    H[V_ab, U_cd] = 2·(Γ[L_a, L₂_c]·Γ[R_b, R₂_d] + Γ[R_b, L₂_c]·Γ[L_a, R₂_d]).

Summed over the pairs of placements, row (a, b) of H is one small matrix product. Only the lower triangle is filled,
in place, a cache-sized batch of rows at a time.
"""

from collections import defaultdict
from collections.abc import Sequence
from time import perf_counter

import numpy as np
from scipy.linalg import blas

from lmi.arrays import Array
from lmi.deadline import NEVER, Deadline
from lmi.expressions import Diagonal, Matrix, Symmetric
from lmi.problem import Problem
from lmi.solvers.cholesky import factorised
from lmi.solvers.structure import Block

_BATCH_NUMBERS = 60_000  # a batch's temporaries stay in the level-2 cache


class _Tile:
    """The part of H that couples two matrix variables."""

    def __init__(self, V: Matrix | Symmetric, U: Matrix | Symmetric, pairs: list[tuple[float, ...]], H: Array) -> None:
        table = np.array(pairs)
        start, width, L, R, L2, R2 = table[:, :6].astype(np.intp).T
        self._weights = 2 * table[:, 6, None]
        (p, q), (p2, q2) = V.shape, U.shape
        gram_rows = start + width * np.concatenate([L + np.arange(p)[:, None], R + np.arange(q)[:, None]])
        self._left = (gram_rows + L2)[:, :, None] + np.arange(p2)
        self._right = (gram_rows + R2)[:, :, None] + np.arange(q2)

        a, b = V.pattern
        c, d = U.pattern
        batch = max(4, _BATCH_NUMBERS // (2 * len(pairs) * (p2 + q2) + p2 * q2))
        self._batches = []
        for first in range(0, V.size, batch):
            rows = slice(first, first + batch)
            height = int(a[rows].max()) + 1 if V is U else p2
            count = int(np.searchsorted(c, height))
            picks = np.column_stack([a[rows], p + b[rows]])
            out = H[rows, :count]
            if isinstance(U, Matrix):
                length, cells, out = q2, None, out.reshape(-1, height, q2)
                assert np.may_share_memory(out, H)
            else:
                length, cells = height, c[:count] * height + d[:count]
            self._batches.append((picks, picks[:, ::-1].copy(), height, length, cells, out))

    def fill(self, grams: Array) -> None:
        left_table, right_table = grams.take(self._left) * self._weights, grams.take(self._right)
        for picks, swapped, height, length, cells, out in self._batches:
            count = len(picks)
            left = left_table.take(picks, axis=0).reshape(count, -1, left_table.shape[2])[:, :, :height]
            right = right_table.take(swapped, axis=0).reshape(count, -1, right_table.shape[2])[:, :, :length]
            if cells is None:
                np.matmul(left.transpose(0, 2, 1), right, out=out)
            else:
                out[:] = (left.transpose(0, 2, 1) @ right).reshape(count, -1).take(cells, axis=1)


class _ScalarRows:
    """One inequality's share of the rows of H that belong to scalars."""

    def __init__(self, problem: Problem, block: Block, gram: Array) -> None:
        self._block, self._gram, self._slices = block, gram, problem.slices
        self._rows, owner = np.unique(block.unit_owners, return_inverse=True)
        self._weights = np.zeros((len(self._rows), len(owner)))
        self._weights[owner, np.arange(len(owner))] = block.unit_weights
        # Scalars with equally many unit vectors form one batched product.
        counts = np.bincount(owner)
        self._groups = []
        for count in np.unique(counts):
            members = np.flatnonzero(counts == count)
            units = np.array([np.flatnonzero(owner == member) for member in members])
            self._groups.append((self._rows[members], units + block.split, 2 * block.unit_weights[units][:, :, None]))

    def add(self, H: Array) -> None:
        k, gram = self._block.split, self._gram
        H[np.ix_(self._rows, self._rows)] += self._weights @ np.square(gram[k:, k:]) @ self._weights.T
        for rows, units, weights in self._groups:
            cross = gram[units, :k]
            weighted = (cross * weights).transpose(0, 2, 1)
            for variable, left, right, weight in self._block.placements:
                p, q = variable.shape
                product = weighted[:, left : left + p] @ cross[:, :, right : right + q]
                H[rows, self._slices[variable]] += weight * product[:, variable.pattern[0], variable.pattern[1]]


class Schur:
    """Assembles, factorises and solves with H, in one array that is allocated once."""

    def __init__(self, problem: Problem, blocks: Sequence[Block], deadline: Deadline = NEVER) -> None:
        self._deadline = deadline
        self.matrix = np.zeros((problem.size, problem.size))
        self.factor_seconds = 0.0
        self._regularisation = 0.0
        widths = [block.factors.shape[1] for block in blocks]
        starts = np.cumsum([0] + [width * width for width in widths])
        self._buffer = np.empty(starts[-1])
        self._grams = [self._buffer[starts[k] : starts[k + 1]].reshape(w, w) for k, w in enumerate(widths)]

        span = problem.slices
        pairs: dict[tuple[Matrix | Symmetric, Matrix | Symmetric], list[tuple[float, ...]]] = defaultdict(list)
        for block, start, width in zip(blocks, starts, widths, strict=False):
            for V, L, R, weight in block.placements:
                for U, L2, R2, weight2 in block.placements:
                    if span[U].start <= span[V].start:
                        pairs[V, U].append((start, width, L, R, L2, R2, weight * weight2))
        self._tiles = [_Tile(V, U, found, self.matrix[span[V], span[U]]) for (V, U), found in pairs.items()]
        self._scalar_rows = [
            _ScalarRows(problem, block, gram)
            for block, gram in zip(blocks, self._grams, strict=True)
            if len(block.unit_owners)
        ]
        # The factorisation fills these in, and no tile overwrites them.
        matrices = [v for v in problem.variables if not isinstance(v, Diagonal)]
        self._cleared = [self.matrix[sum(v.size for v in matrices) :]] + [
            self.matrix[span[V], span[U]] for k, V in enumerate(matrices) for U in matrices[:k] if (V, U) not in pairs
        ]

    def assemble(self, factors: Sequence[Array]) -> None:
        """Fill the lower triangle of `matrix`, given each inequality's scaled factors G'Φ."""
        for factor, gram in zip(factors, self._grams, strict=True):
            np.matmul(factor.T, factor, out=gram)
        for part in self._cleared:
            part[:] = 0
        for tile in self._tiles:
            tile.fill(self._buffer)
        for rows in self._scalar_rows:
            rows.add(self.matrix)

    def factorise(self, factors: Sequence[Array]) -> None:
        """Assemble and factorise H. Its diagonal is raised a little if rounding has made it indefinite."""
        diagonal = self.matrix.ravel()[:: len(self.matrix) + 1]
        while self._regularisation < 1e-6:
            self.assemble(factors)
            diagonal *= 1 + self._regularisation
            diagonal[diagonal == 0] = 1.0  # an entry that no inequality depends on
            start = perf_counter()
            definite = factorised(self.matrix, self._deadline)
            self.factor_seconds += perf_counter() - start
            if definite:
                return
            self._regularisation = max(30 * self._regularisation, 1e-14)
        raise np.linalg.LinAlgError("the Schur complement is not positive definite")

    def solve(self, rhs: Array) -> Array:
        upper = self.matrix.T
        return blas.dtrsv(upper, blas.dtrsv(upper, rhs, trans=1), overwrite_x=1)
