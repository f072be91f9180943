"""By how much to widen the limits on states, where they conflict: as little in total as possible."""

import numpy as np
from scipy import sparse

from lmi.arrays import Array
from lmi.deadline import Deadline
from robustmpc.controllers.qp.solvers import Data, SparseQP
from robustmpc.controllers.qp.sparse_form import SparseForm
from robustmpc.proofs.stage import Stage

#: The prices of a violation that are tried, where the state and the weights have size 1.
_PENALTIES = (1e4, 1e7)
#: These limits are on the input, even where a controller's memory makes them rows on its state.
_HARD = ("u_bounds", "rate_bounds")
_SAME_TOTAL = 1e-6


def soft_rows(stage: Stage) -> Array:
    """Return which rows limit a state. Limits on the input alone and the terminal constraint stay hard."""
    on_x, _, on_next, _ = stage.parts()
    hard = np.array([name.startswith(_HARD) for name in stage.names], bool)
    return np.hstack([on_x, on_next]).any(axis=1) & ~hard


def least_widening(form: SparseForm, data: Data, size: float, deadline: Deadline) -> Array | None:
    """Return the widening of each row at each stage, in the user's units.

    A linear program gives the least total. Of the widenings with that total, a penalised QP picks the cheapest.
    """
    qp, eased = form.qp, np.flatnonzero(np.tile(soft_rows(form.stage), form.length))
    count, least = len(eased), qp.least_violation(data, len(data.b), eased, deadline)
    slack = sparse.identity(len(data.h), format="csc")[:, eased]
    penalised = SparseQP(
        sparse.block_diag([qp.H, sparse.identity(count)], "csc"),
        sparse.hstack([qp.A, sparse.csc_matrix((qp.A.shape[0], count))], "csc"),
        sparse.hstack([qp.G, -slack], "csc"),
    )
    ball = (
        None
        if form.ball is None
        else sparse.hstack([size * form.ball, sparse.csc_matrix((form.ball.shape[0], count))], "csc")
    )
    # The linear program knows nothing of an ellipsoid, so there the highest penalty has the last word.
    best = None if least is None or ball is not None else least[0]
    for penalty in _PENALTIES:
        ends = {"lower": np.append(data.lower, np.zeros(count)), "upper": np.append(data.upper, np.full(count, np.inf))}
        priced = data._replace(c=np.append(data.c, np.full(count, penalty)), **ends)
        found = penalised.solve(priced) if ball is None else penalised.solve_conic(priced, ball, deadline)
        if found is None or found.z is None:
            break
        widening = np.maximum(qp.G @ found.z[: form.size] - data.h, 0)[eased]
        if least is not None and abs(widening.sum() - least[0].sum()) <= _SAME_TOTAL * least[0].sum():
            best = widening
            break
        if least is None or ball is not None:
            best = widening
    if best is None:
        return None
    whole = np.zeros(form.length * len(form.stage.room))
    whole[eased] = size * best * form.row_units[eased]
    return whole.reshape(form.length, -1)
