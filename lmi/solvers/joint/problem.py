"""The joint form, as arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import lmi
from lmi.arrays import Array
from lmi.expressions import Expression
from lmi.solution import Timing

#: The owner of a column that no scalar multiplies.
FIXED = -1


class Stack(NamedTuple):
    """Inequalities of one shape: (L·Ξ·R' + R·Ξ·L')/2 + Σ weight·s[owner]·u·u' ⪰ 0, over the columns u of U.

    Each array has one inequality per entry of its first axis. s[FIXED] is 1.
    """

    L: Array
    R: Array
    U: Array
    owners: Array
    weights: Array

    def contiguous(self) -> "Stack":
        """Return the stack with its arrays laid out as the kernel reads them."""
        return Stack(*map(np.ascontiguousarray, self))

    def scalar_part(self, k: int, scalars: list[lmi.Scalar]) -> Any:
        """Return the sum over the columns of U, for one inequality, as an expression."""
        total: Any = np.zeros((self.U.shape[1],) * 2)
        for owner in np.unique(self.owners[k]):
            own = self.owners[k] == owner
            columns, weights = self.U[k][:, own], np.diag(self.weights[k][own])
            total = total + columns @ (weights if owner == FIXED else scalars[owner] * weights) @ columns.T
        return total

    def matrix_part(self, k: int, Xi: Expression) -> Expression:
        """Return the term in Ξ of one inequality, as an expression."""
        half = self.L[k] @ Xi @ self.R[k].T / 2
        return half + half.T


class JointProblem(NamedTuple):
    """Minimise cost·s over Ξ ⪰ 0 and s ≥ 0. The dual matrices are expected to have about `dual_size`."""

    stacks: tuple[Stack, ...]
    cost: Array
    dual_size: float
    #: The order of X, the leading block of Ξ.
    states: int

    @property
    def order(self) -> int:
        return self.stacks[0].L.shape[2]

    @property
    def unknowns(self) -> int:
        return self.order * (self.order + 1) // 2 + len(self.cost)


class JointPoint(NamedTuple):
    """Ξ = factor·factor', and s."""

    factor: Array
    scalars: Array


class JointClaim(NamedTuple):
    """`points` are feasible on the solver's word, the best last. `factors` has the L of each dual matrix L·L'."""

    status: str
    points: Sequence[JointPoint]
    factors: Sequence[Array] | None
    last: JointPoint | None
    iterations: int
    timing: Timing
    #: An iterate from which the compiled path can start on a nearby problem.
    waypoint: Array | None = None
