"""Linear programs over one polytope, each starting from the basis of the last."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import NEVER, Deadline
from lmi.errors import SolverError
from robustmpc.systems.sets import Multipliers, Polytope, round_coordinates

#: The programs look no further than this many times the set's own size, so that each has a point to show.
_HORIZON = 1e6
_MATCHED = 1e-13  # of its terms: what weights may leave of a row
_REFINEMENTS = 2
_NEAR = 1e-9
_AFFORDABLE = 1e-3  # of a limit's slack: a residual that is not worth refining
_CLEARLY_BROKEN = 1e-3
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


class Faces:
    """A growing polytope. Each program is the dual one, min b·λ over H'·λ = row and λ ≥ 0, whose basis is only n×n."""

    def __init__(self, T: Array, deadline: Deadline = NEVER) -> None:
        import highspy

        self._T, self._deadline, self._size = T, deadline, T.shape[1]
        self._solver: Any = highspy.Highs()
        self._optimal = highspy.HighsModelStatus.kOptimal
        for name, value in _OPTIONS.items():
            self._solver.setOptionValue(name, value)
        self._indices, zeros = np.arange(self._size, dtype=np.int32), np.zeros(self._size)
        self._solver.addRows(self._size, zeros, zeros, 0, self._indices, self._indices[:0], zeros[:0])
        for axis in np.vstack([np.eye(self._size), -np.eye(self._size)]):
            self._solver.addCol(_HORIZON, 0.0, np.inf, self._size, self._indices, axis)
        self._norms: list[float] = []

    def add(self, row: Array, room: float) -> None:
        self._deadline.enforce()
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
        self.region, self._T = region, round_coordinates(region.A, region.b)
        self._faces = Faces(self._T, deadline)
        for row, room in zip(region.A, region.b, strict=True):
            self._faces.add(row, room)
        self._scaled = region.A @ self._T
        self._norms = np.linalg.norm(self._scaled, axis=1)
        self._directions = self._scaled / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        self._known: dict[bytes, Reach] = {}

    def multipliers(self, rows: Array, terms: Array, room: Array) -> Multipliers:
        """`terms` has the rows in absolute values. The search stops at the first limit that is clearly broken."""
        width = (1 + _REFINEMENTS) * self._T.shape[1]
        faces, weights = np.zeros((len(rows), width), int), np.zeros((len(rows), width))
        worst, witness = 0.0, None
        for k, row in enumerate(rows):
            found, unseen = self._reach(row, terms[k], room[k]), self._unseen(row, room[k])
            faces[k, : len(found.faces)], weights[k, : len(found.faces)] = found.faces, found.weights
            if unseen is not None or found.value - room[k] > worst * room[k] + 1e-9 * found.value:
                witness = self._inside(found.state, row, room[k]) if unseen is None else unseen
                worst = np.inf if unseen is not None or not room[k] else found.value / room[k] - 1
            if worst > _CLEARLY_BROKEN:
                break
        used = max(int(np.flatnonzero(weights.any(axis=0)).max(initial=0)) + 1, 1)
        return Multipliers(faces[:, :used], weights[:, :used], witness)

    def seems_implied(self, row: Array, room: float) -> bool:
        """Return the linear program's own word on whether a limit holds on the set."""
        return self._unseen(row, room) is None and self._faces.reach(row).value <= room + _NEAR * (
            room or np.linalg.norm(row @ self._T)
        )

    def _reach(self, row: Array, terms: Array, room: float) -> Reach:
        """A row that is itself a face, as most images of a maximal set's faces are, needs no program."""
        scaled = row @ self._T
        face = int((self._directions @ scaled).argmax())
        ratio = float(np.linalg.norm(scaled) / self._norms[face]) if self._norms[face] else 0.0
        for weight in (1.0, ratio):
            found = Reach(0.0, 0 * row, np.array([face]), np.array([weight]))
            if weight * self.region.b[face] <= room * (1 + 1e-10) and self._missed(row, terms, found) is None:
                return found
        if (key := row.tobytes()) not in self._known:
            found = self._faces.reach(row)
            # In these coordinates the set is near a unit ball, so this is about what the residual will be charged.
            charge = np.linalg.norm((row - found.weights.clip(0) @ self.region.A[found.faces]) @ self._T)
            affordable = charge < _AFFORDABLE * max(room - found.value, _NEAR * room) and self._T.shape[1] == len(row)
            self._known[key] = found if affordable else self._refined(row, terms, found)
        return self._known[key]

    def _missed(self, row: Array, terms: Array, found: Reach) -> Array | None:
        """Return what the weights leave of a row, unless that is rounding."""
        H = self.region.A[found.faces]
        residual = row - found.weights @ H
        return None if (np.abs(residual) <= _MATCHED * (terms + found.weights @ np.abs(H))).all() else residual

    def _refined(self, row: Array, terms: Array, found: Reach) -> Reach:
        """Fit the weights to the row as it was given. What they still miss is bounded over the set by further ones."""
        for turn in range(_REFINEMENTS + 1):
            kept = found.weights * self._norms[found.faces] > 1e-15 * np.linalg.norm(row @ self._T)
            found = found._replace(faces=found.faces[kept], weights=found.weights[kept])
            if (residual := self._missed(row, terms, found)) is None:
                break
            if kept.any():
                H = self.region.A[found.faces] * found.weights[:, None]
                sizes = np.abs(H).sum(axis=0) + terms + (terms == 0) * ~H.any(axis=0)
                shares = np.linalg.lstsq((H / sizes).T, residual / sizes, rcond=1e-7)[0]
                found = found._replace(weights=found.weights * np.maximum(1 + shares, 0))
            if (residual := self._missed(row, terms, found)) is None or turn == _REFINEMENTS:
                break
            more = self._faces.reach(residual)
            found = found._replace(
                faces=np.append(found.faces, more.faces), weights=np.append(found.weights, more.weights)
            )
        return found

    def _unseen(self, row: Array, room: float) -> Array | None:
        """Return a state that breaks a limit along a direction that no face feels, if the row feels one."""
        if self._T.shape[1] == len(row):
            return None
        felt, columns, basis = self._felt_directions
        if (free := ~felt & (row != 0)).any():
            direction = np.where(free, 1 / np.where(free, row, 1.0), 0.0)
        else:
            rest = row / columns - basis @ (basis.T @ (row / columns))
            if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(row / columns):
                return None
            direction = rest / columns
        return direction * (2 * abs(room) or 1.0) / (row @ direction)

    @cached_property
    def _felt_directions(self) -> tuple[Array, Array, Array]:
        """Which states some face feels, a unit for each state, and in those units a basis of all that is felt."""
        H = self.region.A / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        felt = np.abs(H).max(axis=0) > 0
        columns = np.where(felt, np.abs(H).max(axis=0), 1.0)
        return felt, columns, np.linalg.svd(H / columns, full_matrices=False)[2][: self._T.shape[1]].T

    def _inside(self, state: Array, row: Array, room: float) -> Array:
        """Draw a state in: half of the way from the set's edge to the limit, and to twice the limit at most."""
        region = self.region
        filled = (region.A @ state)[region.b > 0] / region.b[region.b > 0]
        state = state / float(filled.max(initial=1.0))
        beyond = float(row @ state) / room if room > 0 else 2.0
        return state / max(np.sqrt(max(beyond, 1.0)), beyond / 2)
