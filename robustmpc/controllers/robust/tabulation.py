"""Building the entries of an offline table, from the outside in."""

from collections.abc import Callable

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InputError, SolverError
from lmi.formulations.data import Design
from robustmpc.controllers.progress import working
from robustmpc.controllers.robust.contraction import best_contraction
from robustmpc.controllers.robust.goals import TableEntry
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.proofs.certificate import Certificate

#: A state this close to the surface of the last ellipsoid gets no smaller one of its own.
_NEAR_SURFACE = 0.999


def with_memory(workspace: Workspace, rows: Array, rest: Array) -> Array:
    """Return whole states. The largest has its memory at rest, and the others have it on the way to the set-point."""
    centre, given = workspace.spec.x_centre, rows.shape[1]
    sizes = np.linalg.norm((rows - centre[:given]) @ workspace.coordinates.V[:, :given].T, axis=1)
    shares = sizes / sizes.max() if sizes.any() else np.ones(len(rows))
    return np.hstack([rows, (centre + np.outer(shares, rest - centre))[:, given:]])


def entries(
    workspace: Workspace, states: Array, solver: str, seconds: float | None, explain: Callable[[Array], object]
) -> list[Certificate]:
    """Each entry may take `seconds`. `explain` raises why a state is infeasible.

    Under a disturbance no ellipsoid can be small, so the table ends where none fits inside the last.
    """
    centre, V, found = workspace.spec.x_centre, workspace.coordinates.V, list[Certificate]()
    remaining = sorted((x for x in states - centre if x.any()), key=lambda x: -float(np.linalg.norm(V @ x)))
    if not remaining:
        raise InputError("states must hold at least one state other than the set-point")
    with working("tabulating") as report:
        while remaining:
            report(len(states) - len(remaining), len(states))
            extremes, outer = _extremes(remaining), found[-1].design if found else None
            search = _entry(workspace, extremes, outer, solver, Deadline(seconds))
            if search.best is None and outer is not None and workspace.spec.disturbance is not None:
                break
            if search.best is None:
                for x in extremes:
                    explain(x + centre)
                raise SolverError(
                    f"ellipsoid {len(found)} of the table is undecided: each state is feasible alone, but none "
                    f"was found that holds them all ({search.undecided()}); try smaller states"
                )
            found.append(search.best.certificate)
            design = found[-1].design
            remaining = [x for x in remaining[1:] if x @ design.lyapunov[0] @ x < _NEAR_SURFACE * design.level]
    return found


def _entry(
    workspace: Workspace, extremes: list[Array], outer: Design | None, solver: str, deadline: Deadline
) -> Search:
    """Under a disturbance, λ is that of the largest state alone, or else that of the ellipsoid outside."""
    contractions = [0.0]
    if workspace.spec.disturbance is not None:
        best = best_contraction(workspace, workspace.spec.x_centre + extremes[0], deadline).value
        contractions = [best, best / 2 if outer is None or outer.shares is None else float(outer.shares.sum())]
    for contraction in contractions:
        goal = TableEntry(np.transpose(extremes), outer, contraction)
        search = Search(workspace, goal, deadline).run(solver, persist=outer is None or not contraction)
        if search.best is not None:
            break
    return search


def _extremes(states: list[Array]) -> list[Array]:
    """Drop each state that is a multiple of an earlier, larger one: an ellipsoid that holds that one holds it too."""
    kept: list[Array] = []
    for x in states:
        if not any(np.allclose(x, y * (x @ y) / (y @ y), rtol=1e-9, atol=0) for y in kept):
            kept.append(x)
    return kept
