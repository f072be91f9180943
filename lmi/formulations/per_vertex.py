"""Robust MPC with one Lyapunov matrix per vertex, over all pairs of vertices (Mao 2003).

Each vertex has its own Xⱼ and Ξⱼ. They share one gain K = Y·G⁻¹ through [G + G' - Xⱼ, W'; W, Ξⱼ] ⪰ 0 with W = [G; Y],
which implies Ξⱼ ⪰ [I; K]·Xⱼ·[I; K]'. Every other inequality is that of the joint form.
"""

from functools import partial
from itertools import product
from time import perf_counter
from typing import Any

import numpy as np

import lmi
from lmi.arrays import Array
from lmi.blocks import BlockMatrix
from lmi.formulations.kothare import Formulation, Iterate, Posed, Proposal
from lmi.solution import Timing
from lmi.solvers import Settings, run
from lmi.solvers.joint.program import row_sizes
from lmi.solvers.joint.solving import Method
from lmi.solvers.path import Stop


class PerVertexFormulation(Formulation):
    def propose(self, posed: Posed, method: Method, stop: Stop) -> Proposal:
        start, joint, n, count = perf_counter(), self.problem(posed), self.n, len(self.spec.vertices)
        X, Xi = (
            [lmi.Symmetric(f"{name}{j}", order) for j in range(count)] for name, order in (("X", n), ("Ξ", self.p))
        )
        W, scalars = lmi.Matrix("W", self.p, n), [lmi.Scalar(f"s{k}") for k in range(len(joint.cost))]
        (decrease, *others), E = joint.stacks, np.eye(self.p, n)
        above, F = np.eye(decrease.U.shape[1], n), (decrease.R - decrease.L) / 2
        # Each half of a pair's inequality is made once, since there are far more pairs than vertices.
        stored, sizes = [lmi.symmetric([above @ own @ above.T]) for own in X], row_sizes(decrease)
        spent = [lmi.symmetric([decrease.scalar_part(j, scalars) - F[j] @ Xi[j] @ F[j].T]) for j in range(count)]
        groups: list[list[tuple[Any, Array]]] = [
            [
                (BlockMatrix(spent[j].constant, stored[k].halves + spent[j].halves), sizes[j])
                for j, k in product(range(count), repeat=2)
            ]
        ]
        for index, stack in enumerate(others):
            members = list(product(range(count), range(len(stack.U))))
            if index < len(self.spec.limits) and self.spec.limits[index].signal == "next state":
                members = [(k * count // len(stack.U), k) for k in range(len(stack.U))]
            unknowns = Xi if index < len(self.spec.limits) else [E @ own @ E.T for own in X]
            groups.append(
                [
                    (stack.matrix_part(k, unknowns[j]) + stack.scalar_part(k, scalars), row_sizes(stack)[k])
                    for j, k in members
                ]
            )
        G = E.T @ W
        groups.append([(lmi.symmetric([G + G.T - X[j]], [W, Xi[j]]), np.ones(n + self.p)) for j in range(count)])
        # The decrease implies Xⱼ ≻ 0. If stated, it would take a share of the dual point that no check counts.
        groups.append([(scalar, np.ones(1)) for scalar in scalars])
        matrices, rows = map(list, zip(*(pair for group in groups for pair in group), strict=True))
        problem = lmi.Problem(joint.cost[0] * scalars[0], positive_definite=matrices)
        built = Timing(build=perf_counter() - start)
        # This solver sizes the objective itself, so a cutoff would mean nothing to it.
        stop = stop._replace(cutoff=1e30 if stop.cutoff < np.inf else np.inf)
        claim = run(problem, method.solver, Settings(rows, [method.margin] * len(rows), stop, precise=method.precise))

        def iterate(point: Array) -> Iterate:
            entries = problem.split(point)
            whole, roots = (
                W.matrix(entries[W]),
                [np.linalg.inv(np.linalg.cholesky(own.matrix(entries[own]))) for own in X],
            )
            return Iterate(
                np.linalg.solve(whole[:n].T, whole[n:].T).T, roots, np.concatenate([entries[s] for s in scalars])
            )

        dual = None
        if claim.factors is not None:
            remaining = iter(claim.factors)
            *stacks, links = (np.array([next(remaining) for _ in group]) for group in groups[:-1])
            coupling = (links[:, n:] + E @ links[:, :n]) @ links[:, :n].mT
            dual = self.dual(stacks, coupling[:-1])
        iterates = [partial(iterate, point) for point in claim.points if np.isfinite(point).all()]
        return Proposal(
            claim.status, iterates, iterates[-1] if iterates else None, dual, claim.iterations, built + claim.timing
        )
