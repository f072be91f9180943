"""The sparse SDPA format: minimise c·y over Σ yᵢ·Fᵢ - F₀ ⪰ 0."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.expressions import Matrix, Symmetric, Variable
from lmi.problem import Problem
from lmi.solvers.flat import coefficients, equations
from lmi.solvers.rewriting import with_linear_objective
from lmi.writing import write


def sdpa_text(
    cost: Array, constants: Sequence[Array], blocks: Sequence[sparse.csr_array], comments: Sequence[str] = ()
) -> str:
    """Return the file for constant + block·y ⪰ 0. A flat constant stands for a diagonal block."""
    orders = [len(C) if C.ndim == 2 else -len(C) for C in constants]
    lines = [*(f"* {comment}" for comment in comments), str(len(cost)), str(len(orders)), " ".join(map(str, orders))]
    lines.append(" ".join(map(repr, cost.tolist())))
    for k, (C, block) in enumerate(zip(constants, blocks, strict=True), 1):
        cells = sparse.coo_array(sparse.hstack([sparse.csr_array(-C.reshape(-1, 1)), block]))
        rows, columns = np.divmod(cells.row, len(C)) if C.ndim == 2 else (cells.row, cells.row)
        kept = (rows <= columns) & (cells.data != 0)
        entries = zip(*(part[kept].tolist() for part in (cells.col, rows + 1, columns + 1, cells.data)), strict=True)
        lines += [f"{unknown} {k} {i} {j} {value!r}" for unknown, i, j, value in entries]
    return "\n".join(lines) + "\n"


def write_sdpa(problem: Problem, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a problem in the sparse SDPA format, in your own units. Its comments name the unknowns and the blocks.

    The format has no strict inequalities, so F ≻ 0 becomes F ⪰ margin·I, or F ⪰ I where the scale is free. Each
    equality becomes two inequalities, and a log det the root of the determinant.

    Parameters
    ----------
    problem : Problem
    path : str or path
    overwrite : bool
        Replace an existing file.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an lmi.Problem, found {type(problem).__name__}")
    if problem.formulas:
        raise InputError("an SDPA file holds numbers alone; write the problem with values in place of its parameters")
    constant = problem.objective.constant.item()
    comments = [f"add {constant!r} to the objective"] if constant else []
    if problem.weights:
        comments = ["the objective is minus the geometric mean of the eigenvalues under log det"]
        problem, _ = with_linear_objective(problem)
    free = problem.homogeneous and not problem.cost.any()
    matrices = problem.inequalities
    constants = [
        F.constant - (float(name in problem.strict) if free else problem.shift(name)) * np.eye(F.order)
        for name, F in matrices.items()
    ]
    blocks, names = [coefficients(problem, F) for F in matrices.values()], [ascii(name) for name in matrices]
    if problem.equalities:
        E, e = equations(problem)
        constants.append(np.concatenate([e, -e]))
        blocks.append(sparse.csr_array(np.vstack([E, -E])))
        names.append("the equalities, and then their negatives")
    # The format cannot hold an unknown that nothing depends on.
    used = np.flatnonzero(abs(sparse.vstack(blocks)).sum(axis=0) + np.abs(problem.cost))
    # A symmetric variable holds half of each diagonal entry; the file has the entry itself.
    labels, units = zip(*(entry for variable in problem.variables for entry in _entries(variable)), strict=True)
    basis = sparse.csr_array(sparse.diags_array(np.array(units)))[:, used]
    comments += [f"unknown {k}: {labels[entry]}" for k, entry in enumerate(used, 1)]
    comments += [f"block {k}: {name}" for k, name in enumerate(names, 1)]
    text = sdpa_text(
        basis.T @ problem.cost, constants, [block @ basis for block in blocks], [c[:200] for c in comments]
    )
    write(Path(path), text, overwrite)


def _entries(variable: Variable) -> list[tuple[str, float]]:
    name = ascii(variable.name)
    if not isinstance(variable, Matrix | Symmetric):
        return [(f"{name}[{k}]", 1.0) for k in range(variable.size)]
    halved = isinstance(variable, Symmetric)
    return [(f"{name}[{i}, {j}]", 0.5 if halved and i == j else 1.0) for i, j in zip(*variable.pattern, strict=True)]
