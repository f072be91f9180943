"""Linear programs over one polytope, each starting from the basis of the last."""

from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import NEVER, Deadline
from lmi.errors import SolverError
from robustmpc.systems.sets import Multipliers, Polytope

_RANK_TOLERANCE = 1e-12
#: The programs look no further than this many times the set's own size, so that each has a point to show.
_HORIZON = 1e6
_ITERATIONS = 20_000
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_iteration_limit": _ITERATIONS,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
}


class Reach(NamedTuple):
    """The largest value of a row, a state that attains it, and the faces that bound it with their weights."""

    value: float
    state: Array
    faces: Array
    weights: Array


def round_coordinates(rows: Array, room: Array) -> Array:
    """Return T such that the set looks like a unit ball in x = T·x̃. Directions that no row feels are left out."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shown = rows[room > 0] / room[room > 0, None]
        columns = np.abs(shown).max(axis=0, initial=0)
        # A face through the origin has no distance, so it takes its size from the states that the others measure.
        cone = rows[(room == 0) & rows.any(axis=1)]
        norms = np.nan_to_num(np.abs(cone / columns), posinf=0.0).max(axis=1)
        shown = np.vstack([shown, cone / np.where(norms > 0, norms, np.abs(cone).max(axis=1))[:, None]])
    columns = np.abs(shown).max(axis=0, initial=0)
    if not columns.any():
        return np.eye(rows.shape[1])
    live = columns > 0
    _, strengths, turn = np.linalg.svd(shown[:, live] / columns[live], full_matrices=False)
    kept = strengths > _RANK_TOLERANCE * strengths[0]
    T = np.zeros((len(columns), int(kept.sum())))
    T[live] = (turn[kept].T / strengths[kept]) / columns[live, None]
    return T / np.linalg.norm(shown @ T, axis=1).max()


class Faces:
    """A growing polytope. Each program is the dual one, min b·λ over H'·λ = row and λ ≥ 0, whose basis is only n×n."""

    def __init__(self, T: Array, deadline: Deadline = NEVER) -> None:
        import highspy

        self._T, self._deadline, self._size = T, deadline, T.shape[1]
        self._solver, self._optimal = highspy.Highs(), highspy.HighsModelStatus.kOptimal
        for name, value in _OPTIONS.items():
            self._solver.setOptionValue(name, value)
        self._indices, zeros = np.arange(self._size, dtype=np.int32), np.zeros(self._size)
        self._solver.addRows(self._size, zeros, zeros, 0, self._indices, self._indices[:0], zeros[:0])
        for axis in np.vstack([np.eye(self._size), -np.eye(self._size)]):
            self._solver.addCol(_HORIZON, 0.0, np.inf, self._size, self._indices, axis)
        self._norms: list[float] = []

    def add(self, row: Array, room: float) -> None:
        scaled = row @ self._T
        self._norms.append(float(np.linalg.norm(scaled)) or 1.0)
        distance = min(room / self._norms[-1], 2 * self._size * _HORIZON)
        self._solver.addCol(distance, 0.0, np.inf, self._size, self._indices, scaled / self._norms[-1])

    def use(self, face: int, used: bool) -> None:
        self._solver.changeColBounds(2 * self._size + face, 0.0, np.inf if used else 0.0)

    def reach(self, row: Array) -> Reach:
        self._deadline.enforce()
        scaled, solver = row @ self._T, self._solver
        if not (norm := float(np.linalg.norm(scaled))):
            return Reach(0.0, 0 * row, np.zeros(0, int), np.zeros(0))
        scaled /= norm
        solver.changeRowsBounds(self._size, self._indices, scaled, scaled)
        solver.run()
        if solver.getModelStatus() != self._optimal:
            solver.clearSolver()
            solver.run()
            if solver.getModelStatus() != self._optimal:
                raise SolverError(f"a linear program over a polytope failed: {solver.getModelStatus().name}")
        solution = solver.getSolution()
        point, values = np.array(solution.row_dual), solution.col_value
        faces = [int(k) - 2 * self._size for k in solver.getBasicVariables()[1] if k >= 2 * self._size]
        weights = [values[face + 2 * self._size] * norm / self._norms[face] for face in faces]
        return Reach(norm * float(scaled @ point), self._T @ point, np.array(faces, int), np.array(weights))


class Implier:
    """Finds the multipliers by which a polytope implies limits, or a state of it that breaks one."""

    def __init__(self, region: Polytope, deadline: Deadline = NEVER) -> None:
        self._region, self._T = region, round_coordinates(region.A, region.b)
        self._faces = Faces(self._T, deadline)
        for row, room in zip(region.A, region.b, strict=True):
            self._faces.add(row, room)
        self._scaled = region.A @ self._T
        self._norms = np.linalg.norm(self._scaled, axis=1)
        self._directions = self._scaled / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        self._known: dict[bytes, Reach] = {}

    def multipliers(self, rows: Array, room: Array | None = None) -> Multipliers:
        """Stop at the first limit that is clearly broken. Without `room`, look only for multipliers."""
        width = self._T.shape[1]
        faces, weights = np.zeros((len(rows), width), int), np.zeros((len(rows), width))
        worst, witness = 0.0, None
        for k, row in enumerate(rows):
            found = self._reach(row, np.inf if room is None else room[k])
            faces[k, : len(found.faces)], weights[k, : len(found.faces)] = found.faces, found.weights
            if room is not None:
                unseen = self._unseen(row, room[k])
                if unseen is not None or found.value - room[k] > worst * room[k] + 1e-9 * found.value:
                    witness = self._inside(found.state, row, room[k]) if unseen is None else unseen
                    worst = np.inf if unseen is not None or not room[k] else found.value / room[k] - 1
                if worst > 1e-3:
                    break
        return Multipliers(faces, weights, witness)

    def _reach(self, row: Array, room: float) -> Reach:
        """A row that is itself a face, as most images of a maximal set's faces are, needs no program."""
        scaled = row @ self._T
        face = int((self._directions @ scaled).argmax())
        weight = float(np.linalg.norm(scaled) / self._norms[face]) if self._norms[face] else 0.0
        weight = 1.0 if abs(weight - 1) < 1e-12 else weight
        same = np.abs(row - weight * self._region.A[face]) <= 1e-13 * np.abs(row).max() * (row != 0)
        if room < np.inf and same.all() and weight * self._region.b[face] <= room * (1 + 1e-10):
            return Reach(0.0, 0 * row, np.array([face]), np.array([weight]))
        if (key := row.tobytes()) not in self._known:
            self._known[key] = self._polished(row, self._faces.reach(row))
        return self._known[key]

    def _polished(self, row: Array, found: Reach) -> Reach:
        """Refine the weights against the row as it was given, and drop those that are dust."""
        kept = found.weights * self._norms[found.faces] > 1e-13 * np.linalg.norm(row @ self._T)
        faces, weights = found.faces[kept], found.weights[kept]
        if len(faces):
            H = self._region.A[faces] * weights[:, None]
            terms = np.abs(H).sum(axis=0) + np.abs(row)
            terms[terms == 0] = 1.0
            weights = weights * (1 + np.linalg.lstsq((H / terms).T, (row - H.sum(axis=0)) / terms, rcond=1e-9)[0])
        return found._replace(faces=faces, weights=weights)

    def _unseen(self, row: Array, room: float) -> Array | None:
        """Return a state that breaks a limit along a direction that no face feels, if the row feels one."""
        H = self._region.A
        if self._T.shape[1] == len(row):
            return None
        columns = np.abs(H / np.where(self._norms > 0, self._norms, 1.0)[:, None]).max(axis=0)
        if (free := (columns == 0) & (row != 0)).any():
            direction = np.where(free, 1 / np.where(free, row, 1.0), 0.0)
        else:
            columns[columns == 0] = 1.0
            basis = np.linalg.qr(self._T * columns[:, None])[0]
            rest = row / columns - basis @ (basis.T @ (row / columns))
            if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(row / columns):
                return None
            direction = rest / columns
        return direction * (2 * abs(room) or 1.0) / (row @ direction)

    def _inside(self, state: Array, row: Array, room: float) -> Array:
        """Draw a state in, to just within the set, and to twice the limit if it is further out than that."""
        region, value = self._region, float(row @ state)
        filled = (region.A @ state)[region.b > 0] / region.b[region.b > 0]
        return state / max(float(filled.max(initial=1.0)) * (1 + 1e-10), value / (2 * room) if room > 0 else 1.0)
