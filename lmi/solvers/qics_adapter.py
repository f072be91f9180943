"""QICS, through its own interface."""

from importlib.util import find_spec
from time import perf_counter

import numpy as np
from scipy import sparse

from lmi.errors import missing_extra
from lmi.solvers.flat import Answer, Flat
from lmi.solvers.isolation import silenced
from lmi.solvers.path import TOLERANCE


def require(solver: str) -> None:
    if find_spec("qics") is None:
        raise missing_extra(f"solver {solver!r}", "qics")


def solve(flat: Flat, _: str, precise: bool) -> Answer:
    """Pose the dual in standard form, and the scalar inequalities as one cone, which QICS is fastest on."""
    import qics

    order = sorted(range(len(flat.constants)), key=lambda k: len(flat.constants[k]) > 1)
    sizes = [len(flat.constants[k]) for k in order]
    cones = [qics.cones.NonNegOrthant(sizes.count(1))] if 1 in sizes else []
    cones += [qics.cones.PosSemidefinite(size) for size in sizes if size > 1]
    constants = np.concatenate([flat.constants[k].ravel() for k in order])[:, None]
    rows = sparse.csr_matrix(sparse.vstack([flat.coefficients[k] for k in order]).T)
    start = perf_counter()
    try:
        with silenced():
            model = qics.Model(c=constants, A=rows, b=flat.cost[:, None].copy(), cones=cones)
            found = qics.Solver(model, tol_gap=1e-9 if precise else TOLERANCE / 2, verbose=0).solve()
    except Exception as error:  # QICS raises whatever its linear algebra does
        return Answer(f"{type(error).__name__}: {str(error)[:80]}")
    parts = np.split(found["x_opt"].ravel(), np.cumsum(np.square(sizes)))
    duals = {k: part.reshape(size, size) for k, part, size in zip(order, parts, sizes, strict=False)}
    return Answer(
        found["sol_status"],
        found["y_opt"].ravel(),
        [duals[k] for k in sorted(duals)],
        found["num_iter"],
        perf_counter() - start,
    )
