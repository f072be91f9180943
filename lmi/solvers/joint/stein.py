"""The iterative path's preconditioner.

Near the optimum, the complement is dominated by a Stein operator. Let F̂ and Ê be the vertex inequality's scaled
columns, with Ê zero on the inputs. The largest Ψ with Ψ + G₁'·Ψ⁻¹·G₁ = G₀ factors that operator, for G₁ = F̂'Ê and
G₀ = F̂'F̂ + Ê'Ê plus a trace of the other cones' Gram matrices, and C = Ψ⁻¹·G₁ is stable. In the unknown

    Θ = dΞ - C·dΞ·C' - the scalars' share

and in a basis that makes Ψ diagonal, the complement is close to diagonal too. The state, and each limit that binds,
add a large rank-one term, which Woodbury's formula takes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, lapack

from lmi.arrays import Array
from lmi.solvers.joint.complement import Complement, RankOnes, ScalarTerms

#: The Stein equation's series is cut where its powers have shrunk to this, in the metric of Ψ.
_NEGLIGIBLE_POWER = 0.1
_MOST_DOUBLINGS = 30
#: The other cones' weight in G₀. It keeps Ψ definite, and must be faint: Ψ multiplies it by the large eigenvalues.
_FAINT = 3e-4
#: The same on the inputs, where it is taken off again.
_INPUT_WEIGHT = 0.01
#: Woodbury's terms are prepared in batches of about this many entries, which stay in the cache.
_BATCH = 40_000


def spectral_factor(G0: Array, G1: Array) -> Array:
    """Return the largest Ψ with Ψ + G₁'·Ψ⁻¹·G₁ = G₀, by cyclic reduction (Meini 2002)."""
    Psi, middle = G0, G0
    for _ in range(_MOST_DOUBLINGS):
        inverse = lapack.dtrtri(np.linalg.cholesky(middle), lower=1)[0]
        ahead, behind = inverse @ G1, inverse @ G1.T
        drop = ahead.T @ ahead
        Psi, middle, G1 = Psi - drop, middle - drop - behind.T @ behind, behind.T @ ahead
        if (drop.diagonal() < 1e-9 * Psi.diagonal()).all():
            break
    return Psi


class Factor(NamedTuple):
    """After the rotation, Ψ = [I 0; b' I]·diag(psi, rest)·[I b; 0 I]."""

    rotation: Array
    b: Array
    psi: Array
    rest: Array


def factorised(E: Array, F: Array, grams: list[Array]) -> Factor:
    """`E` has only its n columns on X, and so have the Gram matrices."""
    n, p = E.shape[1], F.shape[1]
    G0 = F.T @ F + np.diag(np.where(np.arange(p) < n, _FAINT, _INPUT_WEIGHT))
    G0[:n, :n] += E.T @ E + _FAINT * sum(grams)
    # The inputs' block takes no part in the recursion, so it is eliminated first and stays as it is.
    G1, inverse = F.T @ E, np.linalg.inv(G0[n:, n:])
    through, pulled = G0[:n, n:] @ inverse, G1[n:].T @ inverse @ G1[n:]
    Psi = spectral_factor(G0[:n, :n] - through @ G0[n:, :n] - pulled, G1[:n] - through @ G1[n:]) + through @ G0[n:, :n]
    psi, on_x = np.linalg.eigh(Psi)
    if not psi[0] > 0:
        raise np.linalg.LinAlgError("the Stein operator has no factor")
    crossed = on_x.T @ G0[:n, n:]
    rest, on_u = np.linalg.eigh(G0[n:, n:] - crossed.T @ (crossed / psi[:, None]))
    return Factor(block_diag(on_x, on_u), crossed @ on_u / psi[:, None], psi, np.maximum(rest, _INPUT_WEIGHT))


def without_peak(gram: Array) -> tuple[Array, Array]:
    """Return a Gram matrix with its largest eigenvalue lowered to the next, and the row whose square that removes."""
    values, vectors = np.linalg.eigh(gram)
    peak, values[-1] = values[-1], values[-2:][0]
    return (vectors * values) @ vectors.T, vectors[:, -1] * np.sqrt(peak)


class Stein:
    """`complement` must be in the factor's basis. `own` is the scalars' block from the vertex and from s ≥ 0.

    Below, C is [f + b·e; e] in the basis of the diagonal, and dΞ has the blocks X, Y and Z. Z stands as it is, because
    Ξ ⪰ 0 weighs it more than the vertex does. Y's share of X is e·X·h' with h = f + b·e/2, which leaves X a Stein
    equation in f alone.
    """

    def __init__(self, complement: Complement, factor: Factor, peaks: Array, own: Array) -> None:
        self.n, (_, self.b, psi, rest) = complement.n, factor
        n, b, diagonal = self.n, self.b, np.append(psi, rest)
        E, F = (complement.R[:, :n] + complement.L[:, :n]) / 2, (complement.R - complement.L) / 2
        F[:, n:] -= F[:, :n] @ b
        solved = F.T / diagonal[:, None]  # Ψ⁻¹·F̂', in the basis of the diagonal
        C = solved @ E
        f, self.e = C[:n] - b @ C[n:], C[n:]
        self.h, self.powers = (f + C[:n]) / 2, _powers(f, np.sqrt(psi))
        rest = rest - _INPUT_WEIGHT
        self.on_X, self.on_Y, self.on_Z = (
            1 / (2 + np.outer(psi, psi)),
            1 / (1 + np.outer(rest, psi)),
            1 / (1 + np.outer(rest, rest)),
        )
        columns, shares = solved @ complement.U, complement.shares
        taken = shares.T @ np.square(columns.T @ (diagonal[:, None] * columns)) @ shares
        left = np.vstack([columns[:n] - 2 * b @ columns[n:], 2 * columns[n:]])
        #: The scalars' share of X, but for its symmetrising, over twice their share of Y.
        self.scalar_terms = ScalarTerms(left, columns[:n], shares)
        self.scalar_inverse = _inverse(own - taken, own.diagonal())
        self._edges = np.cumsum([n * n, len(rest) * n, len(rest) ** 2])
        self._roots = np.sqrt(np.concatenate([self.on_X, 2 * self.on_Y, self.on_Z], axis=None))
        self._scalar_root = np.linalg.cholesky((self.scalar_inverse + self.scalar_inverse.T) / 2)
        rows, scalars = self._large_terms(complement.singles, peaks, psi)
        self._terms, batch = np.empty((len(rows), self._edges[-1] + len(own))), 1 + _BATCH // len(diagonal) ** 2
        for start in range(0, len(rows), batch):
            some = slice(start, start + batch)
            self._squares_inwards(rows[some], scalars[some], self._terms[some])
        core = np.eye(len(self._terms)) + self._terms @ self._terms.T
        self._core = _inverse(core, core.diagonal())

    def _large_terms(self, singles: RankOnes, peaks: Array, psi: Array) -> RankOnes:
        """Keep the limits whose term is larger than the rest of the complement along it."""
        on_x, on_u = np.square(singles.rows[:, : self.n]), np.square(singles.rows[:, self.n :])
        reach = 2 * ((on_u @ self.on_Y) * on_x).sum(axis=1) + ((on_u @ self.on_Z) * on_u).sum(axis=1)
        reach += (on_x @ (1 / psi)) ** 2 + ((singles.scalars @ self.scalar_inverse) * singles.scalars).sum(axis=1)
        none = np.zeros((len(peaks), singles.scalars.shape[1]))
        return RankOnes(np.vstack([singles.rows[reach > 1], peaks]), np.vstack([singles.scalars[reach > 1], none]))

    def _inwards(self, matrix: Array, scalars: Array) -> Array:
        """The preconditioner is T'·T, but for Woodbury's terms. This is T: an adjoint Stein solve, and a scaling."""
        n, columns = self.n, matrix[:, : self.n].copy()
        half = self.e.T @ (columns[n:] @ self.h)
        columns[:n] += half + half.T
        return self._finished(columns, matrix[n:, n:], scalars, self.powers, np.empty(self._terms.shape[1]))

    def _squares_inwards(self, rows: Array, scalars: Array, out: Array) -> None:
        """T of each row's square. Its series has rank 3 a term, so the first doublings work on factors."""
        n, x, u = self.n, rows[:, : self.n], rows[:, self.n :]
        factors, powers = np.stack([x, u @ self.e, x @ self.h], axis=1), list(self.powers)
        while powers and factors.shape[1] <= n:
            moved = factors.reshape(-1, n) @ powers.pop(0)
            factors = np.concatenate([factors, moved.reshape(factors.shape)], axis=1)
        swapped = factors.reshape(len(rows), -1, 3, n)[:, :, [0, 2, 1]].reshape(factors.shape)
        columns = np.concatenate([factors.mT @ swapped, u[:, :, None] * x[:, None]], axis=1)
        self._finished(columns, u[:, :, None] * u[:, None], scalars, powers, out)

    def _finished(self, columns: Array, Z: Array, scalars: Array, powers: list[Array], out: Array) -> Array:
        """The rest of T, in place, for one matrix or a stack. `columns` has the series so far over Y."""
        (x, y, z), shape = self._edges, (*scalars.shape[:-1], -1)
        summed, Y = columns[..., : self.n, :], columns[..., self.n :, :]
        for C in powers:
            summed += C.T @ summed @ C
        crossed = Y - self.b.T @ summed
        half = (Y + crossed) @ self.b
        out[..., :x], out[..., x:y] = summed.reshape(shape), crossed.reshape(shape)
        out[..., y:z] = (Z - (half + half.mT) / 2).reshape(shape)
        out[..., :z] *= self._roots
        out[..., z:] = (scalars + self.scalar_terms.adjoint(columns)) @ self._scalar_root
        return out

    def _outwards(self, inner: Array) -> Array:
        """T', with a Stein solve."""
        n, b, e, (x, y, z), p = self.n, self.b, self.e, self._edges, self.n + len(self.e)
        scaled, scalars = inner[:z] * self._roots, self._scalar_root @ inner[z:]
        Y, Z = scaled[x:y].reshape(-1, n), scaled[y:].reshape(len(e), len(e))
        shares, moved = self.scalar_terms.apply(scalars), Y - Z @ b.T
        X = shares[:n] + scaled[:x].reshape(n, n) - b @ moved
        for C in self.powers:
            X += C @ X @ C.T
        X = (X + X.T) / 2
        Y = moved + (shares[n:] - Y) / 2 + e @ X @ self.h.T
        flat = np.empty(p * p + len(scalars))
        out, flat[p * p :] = flat[: p * p].reshape(p, p), scalars
        out[:n, :n], out[n:, :n], out[:n, n:], out[n:, n:] = X, Y, Y.T, (Z + Z.T) / 2
        return flat

    def solve(self, matrix: Array, scalars: Array) -> Array:
        """Return the preconditioned residual, flattened."""
        inner = self._inwards(matrix, scalars)
        return self._outwards(inner - self._core @ (self._terms @ inner) @ self._terms)


def _powers(C: Array, metric: Array) -> list[Array]:
    """Return C, C², C⁴ and so on, as far as they matter."""
    powers = [C]
    while len(powers) < _MOST_DOUBLINGS:
        square = powers[-1] @ powers[-1]
        if not np.abs(metric[:, None] * square / metric).max() > _NEGLIGIBLE_POWER:
            break
        powers.append(square)
    return powers


def _inverse(matrix: Array, diagonal: Array) -> Array:
    """Invert a matrix that rounding, relative to this diagonal, may have made indefinite."""
    for share in (0.0, 1e-14, 1e-10):
        try:
            return cho_solve(cho_factor(matrix + np.diag(share * diagonal)), np.eye(len(matrix)))
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise np.linalg.LinAlgError("the preconditioner is not definite")
