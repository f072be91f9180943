"""Robust MPC whose ellipsoid is invariant under a bounded disturbance (quadratic boundedness; Alessandri et al. 2004).

For a fixed λ in (0, 1), the joint form gains, at each vertex and with multipliers ε of its own,

    blockdiag(X - Σ εᵢ·HᵢHᵢ', εᵢ·I) - Σ vₖ·vₖ'/λₖ - F·Ξ·F'/(1 - λ) ⪰ 0,        Σ λₖ ≤ λ

where vₖ is what group k of the disturbances adds to the next state and to the channels' outputs. The unknowns are the
1/λₖ, in which the sum's bound is the inequality diag(1/λₖ) ⪰ 1·1'/λ.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from lmi.formulations.data import Design, DualPoint, Specification
from lmi.formulations.kothare import Formulation, Iterate, Posed, Proposal, Roles, tiled
from lmi.formulations.scaling import Coordinates
from lmi.solvers.joint.problem import FIXED, Stack
from lmi.solvers.joint.solving import Method
from lmi.solvers.path import Stop


class DisturbedFormulation(Formulation):
    """Its further stacks are the invariance, and the bound on the sum."""

    def __init__(self, spec: Specification, coordinates: Coordinates, roles: Roles) -> None:
        super().__init__(spec, coordinates, roles)
        n, q, groups = self.n, len(self._outputs), spec.groups()
        identity, used = np.eye(n + q), np.zeros(0, bool)
        self._columns = identity[:, :0], np.zeros(0, int), np.zeros(0)
        if spec.channels is not None:
            entering = identity[:, :n] @ coordinates.V @ spec.channels.H
            self._columns = self._multiplier_columns(entering, identity[:, n:])
            used = self._columns[1][:q] != FIXED
        self._into_solver = block_diag(coordinates.V, np.diag(used / self._q_unit))
        self._pushes = self._into_solver @ spec.pushes() * np.sqrt(len(groups))
        self._difference = np.array([np.vstack([change, used[:, None] * self._outputs]) for change in self.changes])
        self._shares = self._scalars + np.arange(len(groups))
        self._owners = self._shares[groups.argmax(axis=0)]
        self._scalars += len(groups)

    def settled_size(self, contraction: float) -> float:
        """Return about the size of the least invariant ellipsoid."""
        push = float(np.linalg.norm(self._pushes[:, : self.n], axis=(1, 2)).max() or np.abs(self._pushes).max())
        return push * np.sqrt(max(self.coordinates.memory / len(self._shares), 1.0) / contraction)

    def _further(self, posed: Posed) -> list[Stack]:
        (low, high), (U, owners, weights), count = posed.contractions, self._columns, len(self._shares)
        kept, E = np.sqrt(1 - low), np.eye(self._difference.shape[1], self.n) @ self._E
        # F/√(1 - λ) - E, in a form whose terms do not cancel on a slow plant
        difference = (self._difference + low / (1 + kept) * E) / kept
        pushes = self._pushes / (posed.limit_size if self.roles.widening == FIXED else posed.size) / np.sqrt(high)
        columns = np.concatenate([np.tile(U, (len(pushes), 1, 1)), pushes], axis=2)
        rest = tiled(len(pushes), np.append(owners, self._owners), np.append(weights, -np.ones(len(self._owners))))
        nothing, ones = np.zeros((1, count, self.p)), np.hstack([np.eye(count), np.ones((count, 1))])
        summed = tiled(1, np.append(self._shares, FIXED), np.append(np.ones(count), -1 / count))
        return [Stack(-difference, difference + 2 * E, columns, *rest), Stack(nothing, nothing, ones[None], *summed)]

    def propose(self, posed: Posed, method: Method, stop: Stop) -> Proposal:
        found = super().propose(posed, method, stop)
        return found._replace(dual=found.dual and replace(found.dual, contractions=posed.contractions))

    def design(self, iterate: Iterate, posed: Posed) -> Design:
        design, shares = super().design(iterate, posed), iterate.scalars[self._shares]
        return replace(self._with_extra_multipliers(design), shares=posed.contractions[1] / len(shares) / shares)

    def dual(self, factors: Sequence[Array], coupling: Array | None = None) -> DualPoint:
        return replace(super().dual(factors[:-2]), invariance=self._into_solver.T @ factors[-2])
