"""The steady state that a set-point asks for: the nearest one under the load, held by the cheapest input."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from lmi.arrays import Array, root
from lmi.errors import InputError
from lmi.precise import Precise
from robustmpc.problem.definition import Problem
from robustmpc.problem.memory import Form
from robustmpc.proofs.equilibria import completed
from robustmpc.systems.least_distance import nearest

#: A wish is (M, r), and asks for the least |M·z - r|.
Wish = tuple[Array, Array]
#: A wish that moves by less than this share of its terms along a direction does not care about it.
_INDIFFERENT = 1e-9
#: While one wish is brought within the limits, the directions that it does not care about count this much.
_FAINT = 1e-4


class Priorities:
    """Wishes in order: each is met as well as those before it allow. The last must care about every direction."""

    def __init__(self, matrices: Sequence[Array], terms: Sequence[float] | None = None) -> None:
        """`terms` has the size of each matrix before any cancellation."""
        self._matrices, free = matrices, np.eye(matrices[0].shape[1])
        #: For each wish: the directions that it decides, scaled to move it by 1, how it moves, and those that are left.
        self.stages: list[tuple[Array, Array, Array]] = []
        for k, M in enumerate(matrices):
            left, strengths, right = np.linalg.svd(M @ free)
            size = np.abs(M).max(initial=0) if terms is None else terms[k]
            rank = int((strengths > _INDIFFERENT * size).sum())
            decided, free = free @ right[:rank].T / strengths[:rank], free @ right[rank:].T
            self.stages.append((decided, left[:, :rank], free))

    def unlimited(self, wanted: Sequence[Array]) -> Array:
        return self._onward(np.zeros(self._matrices[0].shape[1]), wanted, 0)

    def best(self, wanted: Sequence[Array], rows: Array, room: Array) -> Array | None:
        """Return the best z with rows·z ≤ room, or None if none is found."""
        z, inside = self.unlimited(wanted), None
        for k, (decided, _, free) in enumerate(self.stages):
            if (rows @ z <= room).all():
                return z
            if not decided.size:
                continue
            moves = np.hstack([decided, free * np.linalg.norm(decided, 2) / _FAINT])
            if (step := _least_step(rows @ moves, room - rows @ z)) is None:
                break
            inside = z + moves @ step
            z = self._onward(inside, wanted, k + 1)
        return inside

    def _onward(self, z: Array, wanted: Sequence[Array], first: int) -> Array:
        for (decided, turn, _), M, r in list(zip(self.stages, self._matrices, wanted, strict=True))[first:]:
            z = z + decided @ ((r - M @ z) @ turn)
        return z


def _least_step(rows: Array, slack: Array) -> Array | None:
    norms = np.linalg.norm(rows, axis=1)
    felt = norms > 1e-13 * norms.max(initial=0)
    found = nearest(rows[felt] / norms[felt, None], slack[felt] / norms[felt])
    return next((point.step for point in found if point.step is not None), None)


class SteadyStates:
    """The (state, input) of a form that stay put are basis·θ, plus the response to a constant push on the state."""

    def __init__(self, problem: Problem, form: Form, units: Array) -> None:
        """`units` has the natural size of each state and input."""
        self._vertex, self._units = form.system.vertices[0], units
        (n, m), own, C = self._vertex.B.shape, form.own, problem.outputs
        scaled = np.hstack([self._vertex.A - np.eye(n), self._vertex.B]) * units
        sizes = np.abs(scaled).max(axis=1, keepdims=True)
        self._free = qr(scaled / np.where(sizes > 0, sizes, 1.0), mode="r", pivoting=True)[1][n:]
        try:
            self.basis = completed(self._vertex, self._free, np.diag(units[self._free]), units).rounded()
        except np.linalg.LinAlgError:
            raise InputError("a set-point needs inputs that move every integrating mode of the system") from None

        outputs = C / _lengths(C * units[:own])
        #: Gives a state that has some outputs.
        self.preimage = units[:own, None] * np.linalg.pinv(outputs * units[:own]) / _lengths(C * units[:own]).T
        on_state, on_input = np.eye(own, n + m), np.hstack([form.last * form.incremental, np.eye(m)])
        weighed = root(problem.output_weight)
        # Each wish is a matrix on the steady (x, u), with one on the set-point.
        wishes = [(weighed @ C @ on_state, weighed)]
        if problem.held is not None:
            held = problem.held / _lengths(problem.held * units[:own])
            wishes.insert(0, (held @ on_state, held @ self.preimage))
        #: What the state weight sees of θ, and what the input weight sees.
        self.seen, self.priced = wishes[-1][0] @ self.basis, root(problem.R) @ on_input @ self.basis
        wishes.append((outputs @ on_state, outputs @ self.preimage))
        wishes.append((root(problem.R) @ on_input, np.zeros((len(self.priced), len(C)))))
        wishes.append((np.diag(1 / units), np.zeros((n + m, len(C)))))
        self._wishes = wishes
        terms = [float((np.abs(M) @ np.abs(self.basis)).max(initial=0)) for M, _ in wishes]
        self._priorities = Priorities([M @ self.basis for M, _ in wishes], np.maximum(terms, 1e-3).tolist())

    def under(self, push: Array) -> Array:
        """Return a steady (x, u) of x⁺ = A·x + B·u + push."""
        return self._response @ push

    @cached_property
    def _response(self) -> Array:
        n, m = self._vertex.B.shape
        return completed(self._vertex, self._free, np.zeros((m, n)), self._units, Precise(np.eye(n))).rounded()

    def exactly_under(self, Bw: Array, w: Array) -> Array:
        """The same for a known disturbance, with each entry right to its last digit."""
        return completed(
            self._vertex, self._free, np.zeros((len(self._free), 1)), self._units, Precise(Bw) @ w
        ).rounded()[:, 0]

    def nearest(self, set_point: Array, base: Array, rows: Array, room: Array) -> Array:
        """Return the θ whose base + basis·θ suits a set-point best: within rows·θ ≤ room, if any θ is."""
        wanted = [on_point @ set_point - M @ base for M, on_point in self._wishes]
        felt = rows.any(axis=1)
        found = self._priorities.best(wanted, rows[felt], room[felt])
        return self._priorities.unlimited(wanted) if found is None else found


def _lengths(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)
