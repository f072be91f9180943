"""One step of a QP-MPC: gather proposals, the cheapest first, until one passes its check as a plan or as a conflict."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, SolverError
from lmi.exact import Exact
from lmi.formulations.data import Vertex
from robustmpc.controllers.qp import condensed, conflict, softening
from robustmpc.controllers.qp.dense_form import DenseForm
from robustmpc.controllers.qp.sparse_form import SparseForm
from robustmpc.proofs.plan import FEASIBILITY, Checker, Given, Prices
from robustmpc.proofs.stage import Stage, TerminalSet, Window, working_number
from robustmpc.systems.sets import Polytope

#: A softened limit is widened by these further shares, in turn, until the solvers find room in it.
_SPARE_WIDTHS = (1e-7, 1e-5, 1e-3)
_FEW_STATES = 20  # above this, the linear law in high precision costs more than it saves
_TIGHT = 1e-13  # PIQP's tolerance in a second try


class Solved(NamedTuple):
    """A checked plan. Its states and its cost are those that its inputs produce."""

    inputs: Array
    states: Array
    cost: float


class _Tools:
    """The checkers and the condensed form of one window, each built when first needed."""

    def __init__(self, window: Window) -> None:
        self.window, self.floats = window, Checker(window)

    @cached_property
    def exact(self) -> Checker:
        return Checker(self.window, precise=True)

    @property
    def careful(self) -> Checker:
        return self.floats if working_number(self.floats.n) is np.asarray else self.exact

    @cached_property
    def dense(self) -> DenseForm | None:
        return DenseForm.of(self.window)

    @cached_property
    def condensed(self) -> condensed.Condensed:
        return condensed.Condensed(self.careful)


class Horizon:
    """A QP-MPC's problem at every time."""

    def __init__(
        self,
        vertices: Sequence[Vertex],
        stage: Stage,
        length: int,
        first_difference: bool,
        terminal_cost: Array | None,
        terminal_set: TerminalSet,
        *,
        varies: bool = False,
    ) -> None:
        """The dense form is not worth building for a window that `varies` from step to step."""
        self._length, self._varies = length, varies
        self._vertices, self._stage, self._rest = vertices, stage, (first_difference, terminal_cost, terminal_set)
        self.room = np.tile(stage.room, (length, 1))
        self._tools: dict[tuple[int, ...], _Tools] = {}

    @cached_property
    def form(self) -> SparseForm:
        return SparseForm(self._vertices, self._stage, self._length, *self._rest)

    def tools(self, stages: tuple[int, ...]) -> _Tools:
        if stages not in self._tools:
            self._tools = {stages: _Tools(Window(tuple(self._vertices[k] for k in stages), self._stage, *self._rest))}
        return self._tools[stages]

    def solve(self, given: Given, stages: tuple[int, ...], deadline: Deadline) -> Solved:
        """Return the optimal plan. Raise `InfeasibleError` with the limits in conflict, or `SolverError`."""
        tools = self.tools(stages)
        with np.errstate(all="ignore"):
            if not self._varies and tools.dense is not None and (found := tools.dense.solve(given)) is not None:
                return Solved(*found)
        with np.errstate(all="ignore"), deadline.enforced():
            for checker, states, inputs, prices in self._proposals(tools, given, stages, deadline):
                if inputs is None:
                    self._refute(tools, given, prices)
                elif (cost := self._cost(tools, checker, given, states, inputs, prices)) is not None:
                    return Solved(inputs, states.rounded() if isinstance(states, Exact) else states, cost)
                deadline.enforce()
        raise SolverError("the QP is undecided: no solver gave a plan, or a conflict, that passes the check")

    def furthest(self, start: Given, other: Given, stages: tuple[int, ...], deadline: Deadline) -> float | None:
        """Return how many times the way from one state to the other seems to have a plan. It is not checked."""
        with np.errstate(all="ignore"):
            return self.form.furthest(start, other, stages, deadline)

    def solve_softened(
        self, given: Given, stages: tuple[int, ...], deadline: Deadline
    ) -> tuple[Solved, dict[str, float]]:
        """Return the optimal plan under the least widened limits, and by how much it violates the given ones."""
        soft, checker = softening.soft_rows(self._stage), self.tools(stages).floats
        widening = softening.least_widening(self.form, *self.form.data(given, stages), deadline) if soft.any() else None
        for spare in _SPARE_WIDTHS if widening is not None else ():
            assert widening is not None
            floor = (spare > _SPARE_WIDTHS[0]) * spare * widening.max(axis=0)
            try:
                solved = self.solve(given._replace(room=given.room + widening * (1 + spare) + floor), stages, deadline)
            except (InfeasibleError, SolverError):
                continue
            slack, sizes, _ = checker.slack(given, solved.states, solved.inputs)
            broken = np.argwhere(slack < -FEASIBILITY * sizes - 1e-6 * widening.max(axis=0))
            broken = broken if len(broken) else np.argwhere(slack < 0)
            return solved, {f"{self._stage.names[row]} at stage {k}": float(-slack[k, row]) for k, row in broken}
        self.solve(
            given._replace(room=np.where(soft, np.inf, given.room)), stages, deadline
        )  # raises if the hard ones conflict
        raise SolverError("the softened QP is undecided: no solver gave a plan that passes the check")

    def _proposals(
        self, tools: _Tools, given: Given, stages: tuple[int, ...], deadline: Deadline
    ) -> Iterator[tuple[Checker, Any, Array | None, Prices]]:
        form, floats = self.form, tools.floats
        data, size = form.data(given, stages)

        def restored(found: Any) -> Iterator[tuple[Checker, Any, Array | None, Prices]]:
            if found is not None and all(np.isfinite(part).all() for part in found if part is not None):
                inputs, prices = form.restored(found, data, size)
                yield floats, None if inputs is None else floats.roll(given, inputs), inputs, prices

        yield from restored(first := form.qp.solve(data))
        if first is not None and floats.n <= _FEW_STATES:
            yield from self._unconstrained(floats, given)
        if form.ball is not None and first is not None:
            yield from restored(form.qp.solve_conic(data, size * form.ball, deadline))
        elif first is not None:
            yield from restored(tight := form.qp.solve(data, _TIGHT))
            if tight is not None and tight.z is not None and np.isfinite(tight.z).all():
                yield from self._followed(tools, given, form.states(tight.z, size), *form.restored(tight, data, size))
        dynamics, rows = form.length * floats.n, np.arange(len(data.h))
        if (least := form.qp.least_violation(data, dynamics, rows, deadline)) is not None and least[0].any():
            yield from restored(least[1])
        if condensed.is_practical(tools.window):
            try:
                for moves, prices in tools.condensed.proposals(given):
                    states, inputs = (None, None) if moves is None else tools.careful.steer(given, moves, real=True)
                    yield tools.careful, states, inputs, prices
            except (np.linalg.LinAlgError, OverflowError):
                pass
        if form.ball is None:
            yield from restored(form.qp.solve_conic(data, None, deadline))

    @staticmethod
    def _followed(
        tools: _Tools, given: Given, states: Array, inputs: Any, prices: Prices
    ) -> Iterator[tuple[Checker, Any, Array | None, Prices]]:
        """Follow a solver's states under feedback. Over a long horizon, its inputs alone drift away from them."""
        before = np.vstack([given.state, states[:-1]])
        with suppress(np.linalg.LinAlgError, OverflowError):
            gains, factors = tools.floats.law
            moves = np.linalg.solve(factors, inputs[:, :, None] - np.array(gains) @ before[:, :, None])[:, :, 0]
            if np.isfinite(moves).all():
                yield tools.careful, *tools.careful.steer(given, moves, real=True), prices

    @staticmethod
    def _unconstrained(checker: Checker, given: Given) -> Iterator[tuple[Checker, Any, Array | None, Prices]]:
        """Near its target a plan costs too little for a solver's tolerance, but there the linear law is optimal."""
        region, moves = checker.window.terminal_set, np.zeros((len(given.room), checker.m))
        prices = Prices(
            np.zeros(given.room.shape), moves, np.zeros(len(region.b) if isinstance(region, Polytope) else checker.n)
        )
        with suppress(np.linalg.LinAlgError):
            states, inputs = checker.steer(given, moves, real=True)
            yield checker, states, inputs, prices

    @staticmethod
    def _cost(
        tools: _Tools, checker: Checker, given: Given, states: Any, inputs: Array, prices: Prices
    ) -> float | None:
        """The bound by R alone is the cheaper, and the Riccati recursion's the sharper."""
        if (
            checker is tools.floats
            and (cost := checker.optimal_cost(given, states, inputs, prices, steered=False)) is not None
        ):
            return cost
        if checker is not tools.careful or not checker.is_feasible(given, states, inputs):
            return None
        try:
            return checker.optimal_cost(given, states, inputs, prices, steered=True)
        except np.linalg.LinAlgError:
            return None

    @staticmethod
    def _refute(tools: _Tools, given: Given, prices: Prices) -> None:
        if not all(np.isfinite(part).all() for part in prices if isinstance(part, np.ndarray)):
            return
        if not tools.exact.refutes(given, prices):
            exact = conflict.cancelled(tools.window, prices)
            if exact is None or not tools.exact.refutes(given, exact):
                return
        raise InfeasibleError(conflict.explanation(tools.window, prices))
