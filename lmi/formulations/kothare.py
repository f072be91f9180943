"""Robust MPC as matrix inequalities: Kothare, Balakrishnan and Morari (1996), with the H∞ terms of Li et al. (2016).

The unknowns are X = α·P⁻¹, Y = K·X, the level α and a multiplier ε per channel. With one Lyapunov matrix per vertex
(Mao 2003) there is an X for each, Y = K·G for a slack G, and the decrease is imposed on every pair of vertices.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

import lmi
from lmi import I
from lmi.arrays import Array, root, symmetrised
from lmi.blocks import BlockMatrix
from lmi.expressions import Expression, as_expression
from lmi.formulations.data import Design, Limit, Specification, Vertex
from lmi.problem import MARGIN

#: cost: the least bound α at the state. attenuation: the least γ. reach: the least squared widening of the limits
#: that makes the state feasible. stability: any robustly stabilising gain.
Goal = Literal["cost", "attenuation", "reach", "stability"]


def dimensions(spec: Specification) -> tuple[int, list[int]]:
    """Return an upper estimate of the number of unknowns and of the inequalities' orders, without building them."""
    n, m, count = spec.n_x, spec.n_u, len(spec.vertices)
    matrices = count if spec.per_vertex else 1
    q = 0 if spec.channels is None else len(spec.channels.Cx)
    unknowns = matrices * n * (n + 1) // 2 + m * n + q + (n * n if spec.per_vertex else 0)
    orders = [3 * n + m + q] * (count * matrices)
    for limit in spec.limits:
        rows, copies = len(limit.C), matrices if limit.signal == "input" else count
        unknowns += copies * rows * (rows - 1) // 2 + (rows * q if limit.signal == "next state" else 0)
        orders += [n + rows] * copies
    return unknowns, orders


class Formulation:
    """The problem for one goal, and the way back from its solution to a gain.

    `spec` must be scaled, with limits of 1. The ellipsoid must hold each of `states`, and lie inside that of `outer`.
    """

    def __init__(
        self,
        spec: Specification,
        goal: Goal,
        states: Sequence[Array] = (),
        outer: Array | None = None,
        margin: float = MARGIN,
    ) -> None:
        self.spec, self.goal = spec, goal
        n = spec.n_x
        self.X = [lmi.Symmetric(f"X{j}", n) for j in range(len(spec.vertices) if spec.per_vertex else 1)]
        self.G: Expression = lmi.Matrix("G", n, n) if spec.per_vertex else self.X[0]
        self.Y: Expression = lmi.Matrix("Y", spec.n_u, n) if spec.gain is None else spec.gain @ self.G
        # G + G' - X ⪯ G'·X⁻¹·G stands in for X where there is a slack.
        self._corners = [self.G + self.G.T - X for X in self.X] if spec.per_vertex else [self.G]
        self._epsilon = self._multipliers("ε")
        self._limit_epsilons: list[lmi.Diagonal] = []
        # Without γ the cost has no bearing on feasibility: α can always grow.
        self.costed = goal == "cost" or (goal != "stability" and spec.gamma is not None)
        self.alpha = lmi.Scalar("α") if self.costed and goal != "attenuation" else as_expression(1.0)
        self._disturbance = lmi.Scalar("1/γ²") if goal == "attenuation" else self.alpha
        self._widening = lmi.Scalar("widening") if goal == "reach" else as_expression(1.0)
        self._roots = [root(spec.state_weight), root(spec.R)]

        inequalities = {}
        for j, vertex in enumerate(spec.vertices):
            for k, X_next in enumerate(self.X):
                inequalities[f"cost decrease {j}, {k}"] = self._decrease(vertex, self._corner(j), X_next)
        for j, X in enumerate(self.X):
            for k, x in enumerate(states):
                inequalities[f"state {k} inside {j}"] = lmi.symmetric([1], [x[:, None], X])
            if outer is not None:
                inequalities[f"nested {j}"] = lmi.symmetric([outer - X])
        for limit in spec.limits:
            for k, matrix in enumerate(self._limit(limit)):
                inequalities[f"{limit.name} {k}"] = matrix
        if goal == "attenuation":
            inequalities["γ finite"] = lmi.symmetric([self._disturbance])
        objective = {"cost": self.alpha, "attenuation": -self._disturbance, "reach": self._widening}.get(goal)
        self.problem = lmi.Problem(objective, positive_definite=inequalities, margin=margin)

    def _corner(self, vertex: int) -> Expression:
        return self._corners[vertex if self.spec.per_vertex else 0]

    def _multipliers(self, name: str) -> lmi.Diagonal | None:
        return None if self.spec.channels is None else lmi.Diagonal(name, self.spec.channels.q_sizes)

    def _decrease(self, vertex: Vertex, corner: Expression, X_next: Expression) -> BlockMatrix:
        A, B, Bw = vertex
        G, Y, c = self.G, self.Y, self.spec.channels
        # The next state and the channel outputs form one block, because the disturbance couples them.
        column, D, v = A @ G + B @ Y, X_next, Bw
        if c is not None and self._epsilon is not None:
            top, bottom = np.split(I(len(A) + len(c.Cx)), [len(A)], axis=1)
            column = top @ column + bottom @ (c.Cx @ G + c.Cu @ Y)
            spread = top @ c.H
            D = (
                top @ D @ top.T
                - spread @ self._epsilon.repeated(c.p_sizes) @ spread.T
                + bottom @ self._epsilon @ bottom.T
            )
            v = np.vstack([Bw, c.Cw])
        if self.spec.gamma is not None and self.goal != "stability":
            D = D - v @ (self._disturbance * I(v.shape[1])) @ v.T
        rows: list[list[Any]] = [[corner], [column, D]]
        for half, signal in zip(self._roots, (G, Y), strict=True):
            if self.costed and len(half):
                rows.append([half @ signal, *[0] * (len(rows) - 1), self.alpha * I(len(half))])
        return lmi.symmetric(*rows)

    def _limit(self, limit: Limit) -> list[BlockMatrix]:
        G, Y, C, c = self.G, self.Y, limit.C, self.spec.channels
        if limit.signal == "input":
            return [lmi.symmetric([corner], [C @ Y, self._ceiling(limit)]) for corner in self._corners]
        if c is None:
            return [
                lmi.symmetric([self._corner(j)], [C @ (A @ G + B @ Y), self._ceiling(limit)])
                for j, (A, B, _) in enumerate(self.spec.vertices)
            ]
        (A, B, _), matrices = self.spec.vertices[0], []
        for row in [C] if limit.euclidean else C[:, None, :]:
            epsilon = self._multipliers("limit ε")
            assert epsilon is not None
            self._limit_epsilons.append(epsilon)
            room = self._widening * I(len(row)) - row @ c.H @ epsilon.repeated(c.p_sizes) @ (row @ c.H).T
            matrices.append(lmi.symmetric([G], [c.Cx @ G + c.Cu @ Y, epsilon], [row @ (A @ G + B @ Y), 0, room]))
        return matrices

    def _ceiling(self, limit: Limit) -> Expression:
        """A Euclidean limit bounds the whole matrix by I. A componentwise one bounds only its diagonal."""
        ceiling = self._widening * I(len(limit.C))
        return ceiling if limit.euclidean else ceiling + lmi.Symmetric("Z", len(limit.C), hollow=True)

    def design(self, solution: lmi.Solution) -> Design:
        """Return K = Y·G⁻¹, P = α·X⁻¹ and the multipliers α/ε."""
        alpha, widening = (float(solution.value(e)[0, 0]) for e in (self.alpha, self._widening))
        gamma = self.spec.gamma
        if self.goal == "attenuation":
            gamma = float(solution.value(self._disturbance)[0, 0] ** -0.5)
        count = 0 if self._epsilon is None else self._epsilon.size
        limits = [alpha / solution.entries[epsilon] for epsilon in self._limit_epsilons]
        return Design(
            K=np.linalg.solve(solution.value(self.G).T, solution.value(self.Y).T).T,
            lyapunov=tuple(symmetrised(alpha * np.linalg.inv(solution.value(X))) for X in self.X),
            level=alpha / widening,
            gamma=gamma,
            multipliers=np.zeros(0) if self._epsilon is None else alpha / solution.entries[self._epsilon],
            limit_multipliers=np.reshape(limits, (len(limits), count)),
        )
