"""Invariant sets of a closed loop."""

from collections.abc import Sequence

import numpy as np

from lmi.arrays import Array
from lmi.deadline import NEVER, Deadline
from lmi.errors import SolverError
from lmi.precise import Precise, rounded, solve
from lmi.riccati import PRECISE_STATES
from robustmpc.systems.faces import Faces
from robustmpc.systems.sets import Polytope, round_coordinates

#: The default cap on a maximal polytope's faces.
MAX_FACES = 5000
#: A row counts as implied within this share of its room, well inside what the check allows.
_IMPLIED = 1e-10
_MOST_ENTRIES = 2_000_000  # of the consecutive images that outline a set
_REMEMBERED = 64  # states at which earlier programs ended; one that breaks a row saves a program


class _Growing:
    """A polytope under construction. Where it is `mirrored`, each row stands for its negative too."""

    def __init__(self, T: Array, mirrored: bool, deadline: Deadline) -> None:
        self._faces, self._signs = Faces(T, deadline), (1.0, -1.0) if mirrored else (1.0,)
        self._rows, self._room = np.zeros((64, len(T))), np.zeros(64)
        self._used, self._count = np.zeros(64, bool), 0
        self._states, self._turn = np.zeros((_REMEMBERED, len(T))), 0
        self._T = T

    def __len__(self) -> int:
        return int(self._used.sum()) * len(self._signs)

    def offer(self, row: Array, room: float) -> bool:
        """Add a row unless the set implies it. Return whether it was added."""
        if self._values(row).max() <= room * (1 + 1e-6) or not room:
            reach = self._faces.reach(row)
            self._states[self._turn % _REMEMBERED], self._turn = reach.state, self._turn + 1
            if self._implies(reach.value, row, room):
                return False
        if self._count == len(self._room):
            self._rows, self._room, self._used = (
                np.concatenate([a, np.zeros_like(a)]) for a in (self._rows, self._room, self._used)
            )
        self._rows[self._count], self._room[self._count], self._used[self._count] = row, room, True
        self._count += 1
        for sign in self._signs:
            self._faces.add(sign * row, room)
        values = self._values(row)
        self._states *= np.divide(room, values, out=np.ones(_REMEMBERED), where=values > room)[:, None]
        return True

    def _values(self, row: Array) -> Array:
        values = self._states @ row
        return np.abs(values) if len(self._signs) > 1 else values

    def _implies(self, value: float, row: Array, room: float) -> bool:
        return value <= room * (1 + _IMPLIED) if room else value <= _IMPLIED * float(np.linalg.norm(row @ self._T))

    def prune(self) -> None:
        """Drop every face that the others imply. Neighbours in a chain of images go together, which keeps the basis."""
        for k in self._chained(np.flatnonzero(self._used)):
            self._set(k, False)
            value = self._faces.reach(self._rows[k]).value
            if not self._implies(value * (1 + 0.9 * _IMPLIED), self._rows[k], self._room[k]):
                self._set(k, True)

    def _chained(self, faces: Array) -> list[int]:
        directions = self._rows[faces] @ self._T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        left, order = np.ones(len(faces), bool), [0]
        while len(order) < len(faces):
            left[order[-1]] = False
            order.append(int(np.where(left, directions @ directions[order[-1]], -2.0).argmax()))
        return faces[order].tolist()

    def _set(self, k: int, used: bool) -> None:
        self._used[k] = used
        for side in range(len(self._signs)):
            self._faces.use(len(self._signs) * k + side, used)

    def polytope(self) -> Polytope:
        rows, room = self._rows[self._used], self._room[self._used]
        return Polytope(np.vstack([sign * rows for sign in self._signs]), np.tile(room, len(self._signs)))


def maximal_polytope(
    loops: Sequence[Array], F: Array, g: Array, max_faces: int = MAX_FACES, deadline: Deadline = NEVER
) -> Polytope:
    """Return the largest subset of {F·x ≤ g} that every loop maps into itself (Gilbert and Tan 1991), pruned."""
    limits = dict.fromkeys(map(tuple, np.column_stack([F, g]).tolist()))
    mirrored = all((*(-entry for entry in limit[:-1]), limit[-1]) in limits for limit in limits)
    halves = [limit for limit in limits if not mirrored or limit[:-1] > tuple(-entry for entry in limit[:-1])]
    chains = [(np.array(limit[:-1]), limit[-1]) for limit in halves]
    T = _coordinates(loops, F, g)
    chains.sort(key=lambda chain: chain[1] / (np.linalg.norm(chain[0] @ T) or 1e-300))  # the nearest limits first
    region, added, pruned_at = _Growing(T, mirrored, deadline), 0, max_faces
    while chains:
        kept = [(row, room) for row, room in chains if region.offer(row, room)]
        chains, added = [(row @ loop, room) for row, room in kept for loop in loops], added + len(kept)
        if len(region) > pruned_at and chains:
            region.prune()
            pruned_at = max(max_faces, 2 * len(region))
            if len(region) > max_faces or added > 4 * max_faces:
                break
    if not chains:
        region.prune()
    if chains or len(region) > max_faces:
        unbounded = ", or limit every state on both sides" * bool(not (g > 0).all() or not mirrored)
        raise SolverError(
            f"the maximal invariant polytope did not converge within {max_faces:,} faces; terminal_set='ellipsoid' "
            f"would serve, or raise max_faces{unbounded}"
        )
    return region.polytope()


def _coordinates(loops: Sequence[Array], F: Array, g: Array) -> Array:
    """The limits after 0, 1, 2, 3, 4, 6, 8, 12, ... steps outline the set on every time scale."""
    rows, power = [F], loops[-1]
    for _ in range(24):
        rows += [F @ power, F @ power @ power @ power]
        power = power @ power
        if not np.abs(power).max() < 1e100:
            break
    step = F
    for _ in range(min(F.shape[1], _MOST_ENTRIES // F.size)):
        rows.append(step := step @ loops[-1])
    rows += [F @ loop for loop in loops]
    stacked, room = np.vstack(rows), np.tile(g, len(rows))
    faded = np.abs(stacked).max(axis=1) < 1e-30 * np.tile(np.abs(F).max(axis=1), len(rows))
    return round_coordinates(stacked[~faded], room[~faded])


def largest_level(P: Array, F: Array, g: Array) -> float:
    """Return the largest level at which the ellipsoid of P lies inside {F·x ≤ g}. No row of F may be zero."""
    reach = (
        np.diag(rounded(F @ solve(Precise(P), F.T)))
        if len(P) <= PRECISE_STATES
        else np.einsum("ij,ji->i", F, np.linalg.solve(P, F.T))
    )
    return float((g**2 / reach).min())
