"""The offline table of nested invariant ellipsoids (Wan and Kothare 2003)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lmi.arrays import EPS, Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Design
from lmi.solution import Timing
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.robust.goals import TableEntry, certify
from robustmpc.controllers.robust.specification import problem_of, saturated
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_of
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.controllers.running import Action, Reply, Request, Running
from robustmpc.problem.memory import Form
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.report import Report
from robustmpc.proofs.table import difference, is_inside, table_report
from robustmpc.systems import arguments

MAX_ENTRIES = 200
#: A state this close to the surface of the last ellipsoid gets no smaller one of its own.
_NEAR_SURFACE = 0.999
_NO_TIME = Timing()


class EllipsoidTable(ReadOnly):
    """Checked gains on nested ellipsoids, outermost first. Build one with `RobustMPC.tabulate`.

    Attributes
    ----------
    certificates : tuple of Certificate
        One per ellipsoid.
    """

    def __init__(self, certificates: Sequence[Certificate]) -> None:
        self.certificates = tuple(certificates)
        if not (self.certificates and all(isinstance(entry, Certificate) for entry in self.certificates)):
            raise InputError("a table needs a list of certificates; build one with RobustMPC.tabulate")
        problems = [replace(entry.specification, gamma=entry.design.gamma) for entry in self.certificates]
        for k, (entry, problem) in enumerate(zip(self.certificates, problems, strict=True)):
            if part := difference(problems[0], problem):
                raise InputError(
                    f"the entries of a table must be for one problem, but 0 and {k} differ in their {part}"
                )
            if len(entry.design.lyapunov) > 1:
                raise InputError("the entries of a table must have one P each")
            if problem.disturbance is not None or problem.free_move:
                raise InputError("the entries of a table can have no bound on a disturbance, and no free move")
        self._spec, self._designs = problems[0], [entry.design for entry in self.certificates]
        self._P = np.array([design.lyapunov[0] for design in self._designs])
        self._levels = np.array([design.level for design in self._designs])
        # x'Px is rounded up by a bound on its floating-point error, so that look-ups pass the exact check too.
        rounding = 4 * (self._spec.n_x + 2) * self._spec.n_x * EPS
        self._above = self._P * (1 + rounding * np.eye(self._spec.n_x))
        self._checked = False
        self.problem = problem_of(self._spec)
        self._seal()

    def _require_proof(self) -> None:
        """A table can be put together from any certificates, so it is checked before its first look-up."""
        for condition in () if self._checked else self.check().conditions:
            if not condition.holds:
                raise InputError(f"the table fails its check: {condition}")
        self._checked = True

    def __len__(self) -> int:
        return len(self.certificates)

    def solve(self, x: object) -> Step:
        """Return the step of the innermost ellipsoid that holds a state. No solver runs.

        Parameters
        ----------
        x : array_like, shape (n_x,)

        Returns
        -------
        Step

        Raises
        ------
        InfeasibleError
            If the state is outside the table.
        """
        x = arguments.vector("x", x, self._spec.n_x)
        self._require_proof()
        deviation = x - self._spec.x_centre
        costs = self._above @ deviation @ deviation
        inside = (costs <= self._levels).nonzero()[0]
        if not len(inside) and is_inside(self._designs[0], x, self._spec.x_centre):  # on the very edge
            inside, costs = np.zeros(1, int), self._levels
        if not len(inside):
            raise InfeasibleError(
                f"the state is outside the table: {np.sqrt(costs[0] / self._levels[0]):.4g} times as far out as its "
                "largest ellipsoid; tabulate larger states, or solve this one online"
            )
        entry, cost = self._designs[inside[-1]], float(costs[inside[-1]])
        if cost < SMALLEST_COST and deviation.any():
            cost = min(SMALLEST_COST, entry.level)
        design = Design(entry.K, entry.lyapunov, cost, entry.gamma, entry.multipliers, entry.limit_multipliers)
        return step_of(certify(self._spec, design, x), "table", None, 0, np.inf, _NO_TIME)

    def start(self) -> Running:
        """Return the table, ready for a loop of `step` calls. Outside it, a step saturates the outermost gain.

        Returns
        -------
        Running
        """
        return Running(self.problem, Form(self.problem.system), self._act, ())

    def _act(self, request: Request) -> Reply:
        try:
            step = self.solve(x := request.state)
        except InfeasibleError:
            return Reply(Action(saturated(self._spec, self._designs[0].K, x), "saturated", note="outside the table"), x)
        return Reply(Action(step.u, "certified", step.cost_bound, "", step.certificate), x)

    def check(self, *, exact: bool = False) -> Report:
        """Re-check every certificate, and that the ellipsoids are nested.

        Parameters
        ----------
        exact : bool
            Use rational arithmetic throughout.

        Returns
        -------
        Report
        """
        return table_report(self.certificates, exact)

    def __repr__(self) -> str:
        return f"EllipsoidTable(entries={len(self)}, n_x={self._spec.n_x})"


def tabulate(
    workspace: Workspace, states: Array, solver: str, seconds: float | None, explain: Callable[[Array], object]
) -> EllipsoidTable:
    """Build the table from the outside in, in `seconds` per entry. `explain` raises why a state is infeasible."""
    arguments.count("the number of states", len(states), 1, MAX_ENTRIES)
    centre, V = workspace.spec.x_centre, workspace.coordinates.V
    remaining = sorted((x for x in states - centre if x.any()), key=lambda x: -float(np.linalg.norm(V @ x)))
    if not remaining:
        raise InputError("states must hold at least one state other than the set-point")
    certificates: list[Certificate] = []
    while remaining:
        extremes, outer = _extremes(remaining), certificates[-1].design if certificates else None
        search = Search(workspace, TableEntry(np.transpose(extremes), outer), Deadline(seconds)).run(solver)
        if search.best is None:
            for x in extremes:
                explain(x + centre)
            raise SolverError(
                f"ellipsoid {len(certificates)} of the table is undecided: each state is feasible alone, but none "
                f"was found that holds them all ({search.undecided()}); try smaller states"
            )
        certificates.append(search.best.certificate)
        design = search.best.certificate.design
        remaining = [x for x in remaining[1:] if x @ design.lyapunov[0] @ x < _NEAR_SURFACE * design.level]
    return EllipsoidTable(certificates)


def _extremes(states: list[Array]) -> list[Array]:
    """Drop each state that is a multiple of an earlier, larger one: an ellipsoid that holds that one holds it too."""
    kept: list[Array] = []
    for x in states:
        if not any(np.allclose(x, y * (x @ y) / (y @ y), rtol=1e-9, atol=0) for y in kept):
            kept.append(x)
    return kept
