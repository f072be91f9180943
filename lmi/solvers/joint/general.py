"""A joint problem as a general one, for other solvers. Which form of it is fastest depends on the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import lmi
from lmi.arrays import Array, factor_of
from lmi.solvers.joint.problem import JointPoint, JointProblem
from lmi.solvers.joint.program import row_sizes

#: "joint" is the form as it is. "schur" has each decrease as a Schur complement in X and Y, as Kothare et al. (1996)
#: write it. "rows" has the limits so too, and needs no Z.
FORMS = ("joint", "schur", "rows")


class General(NamedTuple):
    """The problem, the sizes of its rows, and the way back from its points. The stacks' inequalities come first."""

    problem: lmi.Problem
    rows: list[Array]
    point: Callable[[Array], JointPoint]


def general(joint: JointProblem, form: str = "joint") -> General:
    """Any form but "joint" needs each stack as E·X·E' - F·Ξ·F' with L = E - F."""
    order, states, scalars = joint.order, joint.states, [lmi.Scalar(f"s{k}") for k in range(len(joint.cost))]
    top, bottom = np.split(np.eye(order), [states], axis=1)
    if form == "joint":
        Xi: Any = lmi.Symmetric("Ξ", order)
    else:
        X = lmi.Symmetric("X", states)
        W = top @ X + bottom @ lmi.Matrix("Y", order - states, states) if states < order else X
        Xi = W @ top.T + top @ W.T - top @ X @ top.T
        if form == "schur" and states < order:
            Xi = Xi + bottom @ lmi.Symmetric("Z", order - states) @ bottom.T
    matrices, rows = [], []
    for index, stack in enumerate(joint.stacks):
        for k, sizes in enumerate(row_sizes(stack)):
            F, E = (stack.R[k] - stack.L[k]) / 2, (stack.R[k] + stack.L[k]) / 2
            if form == "joint" or (form == "schur" and index) or not F.any():
                matrices.append(stack.matrix_part(k, Xi) + stack.scalar_part(k, scalars))
                rows.append(sizes)
            else:
                matrices.append(lmi.symmetric([X], [F @ W, E @ top @ X @ (E @ top).T + stack.scalar_part(k, scalars)]))
                rows.append(np.append(np.ones(states), sizes))
    if form != "rows":
        matrices.append(Xi)
        rows.append(np.ones(order))
    problem = lmi.Problem(joint.cost[0] * scalars[0], positive_definite=[*matrices, *scalars])

    def point(values: Array) -> JointPoint:
        entries = problem.split(values)
        found = np.concatenate([entries[scalar] for scalar in scalars])
        if form == "joint":
            return JointPoint(factor_of(Xi.evaluate(entries)), found)
        return JointPoint(W.evaluate(entries) @ np.linalg.pinv(factor_of(X.evaluate(entries))).T @ top.T, found)

    return General(problem, rows + [np.ones(1)] * len(scalars), point)
