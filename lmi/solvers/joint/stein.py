"""The iterative path's preconditioner.

Near the optimum, the complement is dominated by a Stein operator. Let F̂ and Ê be the vertex inequality's scaled
columns, with Ê zero on the inputs. The largest Ψ with Ψ + G₁'·Ψ⁻¹·G₁ = G₀ factors that operator, for G₁ = F̂'Ê and
G₀ = F̂'F̂ + Ê'Ê plus the other cones' Gram matrices on X, and C = Ψ⁻¹·G₁ is stable. In the unknown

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
_NEGLIGIBLE_POWER = 3e-2
_MOST_DOUBLINGS = 30
#: The inputs' weight in G₀. It keeps Ψ definite, and is taken off again.
_INPUT_WEIGHT = 0.1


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
    G0 = F.T @ F + np.diag(np.where(np.arange(p) < n, 1.0, _INPUT_WEIGHT))
    G0[:n, :n] += E.T @ E + sum(grams)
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
    """`complement` must be in the factor's basis. `own` is the scalars' block from the vertex and from s ≥ 0."""

    def __init__(self, complement: Complement, factor: Factor, peaks: Array, own: Array) -> None:
        self.n, (_, self.b, psi, rest) = complement.n, factor
        n, diagonal = self.n, np.append(psi, rest)
        E, F = (complement.R[:, :n] + complement.L[:, :n]) / 2, (complement.R - complement.L) / 2
        F[:, n:] -= F[:, :n] @ self.b
        solved = F.T / diagonal[:, None]  # Ψ⁻¹·F̂', in the basis of the diagonal
        C = solved @ E
        self.e, self.powers, root = C[n:], [C[:n] - self.b @ C[n:]], np.sqrt(psi)
        while len(self.powers) < _MOST_DOUBLINGS:
            square = self.powers[-1] @ self.powers[-1]
            if not np.abs(root[:, None] * square / root).max() > _NEGLIGIBLE_POWER:
                break
            self.powers.append(square)
        rest = rest - _INPUT_WEIGHT
        self.on_X, self.on_Y, self.on_Z = (
            1 / np.outer(psi, psi),
            1 / (1 + np.outer(rest, psi)),
            1 / (1 + np.outer(rest, rest)),
        )
        columns, shares = solved @ complement.U, complement.shares
        taken = shares.T @ np.square(columns.T @ (diagonal[:, None] * columns)) @ shares
        columns[:n] -= self.b @ columns[n:]
        self.scalar_terms = ScalarTerms(columns, columns, shares)
        self.scalar_inverse = _inverse(own - taken, own.diagonal())
        terms = self._large_terms(complement.singles, peaks, psi)
        self._edges = np.cumsum([n * n, len(rest) * n, len(rest) ** 2])
        self._roots = np.sqrt(np.concatenate([self.on_X, 2 * self.on_Y, self.on_Z], axis=None))
        self._scalar_root = np.linalg.cholesky((self.scalar_inverse + self.scalar_inverse.T) / 2)
        self._terms = np.empty((len(terms.rows), self._edges[-1] + len(own)))
        for half, row, scalars in zip(self._terms, *terms, strict=True):
            half[:] = self._inwards(np.outer(row, row), scalars)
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
        n, b, e, first = self.n, self.b, self.e, self.powers[0]
        matrix = matrix.copy()
        summed, Y, Z = matrix[:n, :n], matrix[n:, :n], matrix[n:, n:]
        half = e.T @ (Y @ first + Z @ e / 2)
        summed += half + half.T
        for C in self.powers:
            summed += C.T @ summed @ C
        scalars = (scalars + self.scalar_terms.adjoint(matrix)) @ self._scalar_root
        crossed = Y - b.T @ summed
        half = b.T @ (Y + crossed).T
        return np.append(np.concatenate([summed, crossed, Z - (half + half.T) / 2], axis=None) * self._roots, scalars)

    def _outwards(self, inner: Array) -> Array:
        """T', with a Stein solve."""
        n, b, e, first, (x, y, z) = self.n, self.b, self.e, self.powers[0], self._edges
        scaled, scalars = inner[:z] * self._roots, self._scalar_root @ inner[z:]
        Y, Z = scaled[x:y].reshape(-1, n) / 2, scaled[y:].reshape(len(e), len(e))
        out, moved = self.scalar_terms.apply(scalars), Y - Z @ b.T
        X = out[:n, :n] + scaled[:x].reshape(n, n) - b @ (Y + moved)
        for C in self.powers:
            X += C @ X @ C.T
        X = (X + X.T) / 2
        carried = e @ X
        Z += out[n:, n:] + carried @ e.T
        Y = (out[n:, :n] + out[:n, n:].T) / 2 + moved + carried @ first.T
        out[:n, :n], out[n:, :n], out[:n, n:], out[n:, n:] = X, Y, Y.T, (Z + Z.T) / 2
        return np.append(out, scalars)

    def solve(self, matrix: Array, scalars: Array) -> Array:
        """Return the preconditioned residual, flattened."""
        inner = self._inwards(matrix, scalars)
        return self._outwards(inner - self._core @ (self._terms @ inner) @ self._terms)


def _inverse(matrix: Array, diagonal: Array) -> Array:
    """Invert a matrix that rounding, relative to this diagonal, may have made indefinite."""
    for share in (0.0, 1e-14, 1e-10):
        try:
            return cho_solve(cho_factor(matrix + np.diag(share * diagonal)), np.eye(len(matrix)))
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise np.linalg.LinAlgError("the preconditioner is not definite")
