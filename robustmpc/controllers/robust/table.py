"""The offline table of nested invariant ellipsoids (Wan and Kothare 2003)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmi.arrays import EPS, Array, frozen
from lmi.errors import InfeasibleError, InputError
from lmi.formulations.data import Design
from lmi.solution import Timing
from robustmpc.controllers.monitor import Monitor
from robustmpc.controllers.read_only import ReadOnly
from robustmpc.controllers.robust.goals import certify
from robustmpc.controllers.robust.saturation import require_plain_limits, saturated
from robustmpc.controllers.robust.specification import problem_of, system_of
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_of
from robustmpc.controllers.running import Action, Reply, Request, Running
from robustmpc.problem.description import described
from robustmpc.problem.memory import Form
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.report import Condition, Report
from robustmpc.proofs.table import difference, is_inside, table_report
from robustmpc.systems.readable import Readable, Rows, short

MAX_ENTRIES = 200
_NO_TIME = Timing()


class EllipsoidTable(ReadOnly, Readable):
    """Checked gains on nested ellipsoids, outermost first. Build one with `RobustMPC.tabulate`.

    Attributes
    ----------
    certificates : tuple of Certificate
        One per ellipsoid.
    """

    #: It sees no reference ahead.
    horizon = None

    def __init__(self, certificates: Sequence[Certificate], form: Form | None = None) -> None:
        """`form` says which states are the controller's memory."""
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
            if problem.free_move or entry.design.auxiliary is not None or entry.design.K.ndim > 2:
                raise InputError("the entries of a table can have no free move, and no saturated or scheduled law")
        self._spec, self._designs = problems[0], [entry.design for entry in self.certificates]
        self._P = np.array([design.lyapunov[0] for design in self._designs])
        self._levels = np.array([design.level for design in self._designs])
        # x'Px is rounded up by a bound on its floating-point error, so that look-ups pass the exact check too.
        rounding = 4 * (self._spec.n_x + 2) * self._spec.n_x * EPS
        self.shapes = self._P * (1 + rounding * np.eye(self._spec.n_x))
        self._checked = False
        self.form = form or Form(system_of(self._spec))
        require_plain_limits(self._spec, self.form)
        self.problem = problem_of(self._spec, self.form)
        self.rest = self.form.at_rest(np.zeros(self.form.own), self.problem.rest_input)
        self._seal()

    def require_proof(self) -> None:
        """A table can be put together from any certificates, so it is checked before its first look-up."""
        for condition in () if self._checked else self.check().conditions:
            if not condition.holds:
                raise InputError(f"the table fails its check: {condition}")
        self._checked = True

    def __len__(self) -> int:
        return len(self.certificates)

    def solve(self, x: object, *, previous: Step | None = None, last_input: object = None) -> Step:
        """Return the step of the innermost ellipsoid that holds a state. No solver runs.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        previous, last_input
            As for `RobustMPC.solve`.

        Returns
        -------
        Step

        Raises
        ------
        InfeasibleError
            If the state is outside the table.
        """
        if previous is not None and not (isinstance(previous, Step) and previous.K.shape[1] == len(self.rest)):
            raise InputError("previous must be a step of this table")
        memory = self.rest if previous is None or previous._memory is None else previous._memory
        return self._look_up(self.form.state(x, memory, last_input))

    def _look_up(self, x: Array) -> Step:
        self.require_proof()
        deviation = x - self._spec.x_centre
        costs = self.shapes @ deviation @ deviation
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
        if self._spec.disturbance is not None:  # only the entry's own ellipsoid is invariant
            design = entry
        step = step_of(certify(self._spec, design, x), "table", None, 0, np.inf, _NO_TIME)
        if len(x) == self.form.own:
            return step
        u = frozen(self.form.input(x, step.u))
        return replace(step, u=u, _memory=self.form.following(x, u, self._spec.x_centre))

    def largest_multiple(self, x: object) -> float:
        """Return the largest s for which the table holds s·x, measured from the set-point.

        Parameters
        ----------
        x : array_like, shape (n_x,)
        """
        deviation = self.form.state(x, self._spec.x_centre) - self._spec.x_centre
        cost = float(self.shapes[0] @ deviation @ deviation)
        return float(np.sqrt(self._levels[0] / cost) * (1 - 4 * EPS)) if cost else np.inf

    def start(self) -> Running:
        """Return the table, ready for a loop of `step` calls. Outside it, a step saturates the outermost gain.

        Returns
        -------
        Running
        """
        return Running(self.problem, self.form, self._act, (), monitor=Monitor(self.problem))

    def _act(self, request: Request) -> Reply:
        try:
            step = self._look_up(x := request.state)
        except InfeasibleError:
            u = saturated(self._spec, self.form, self._designs[0].K, x)
            return Reply(
                Action(u, "saturated", note="outside the table"), self.form.following(x, u, self._spec.x_centre)
            )
        memory = x if step._memory is None else step._memory
        return Reply(Action(step.u, "certified", step.cost_bound, "", step.certificate), memory)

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
        return table_report(self.certificates, self.form.integrated, exact)

    def verify(self, x0: object = None, *, steps: int = 20, exact: bool = False) -> Report:
        """Return what `verify_stability` does, given `x0`, `steps` and `exact`."""
        report = self.check(exact=exact)
        if x0 is None or report.verdict != "proved":
            return report
        try:
            step = self.solve(x0)
        except InfeasibleError as error:
            outside = Condition("feasible at x0", False, witness=self.problem.initial_state(x0), detail=str(error))
            return replace(report, conditions=(*report.conditions, outside))
        inside = Condition("feasible at x0", True, detail=f"the cost bound is {step.cost_bound:.6g}")
        return replace(report, conditions=(*report.conditions, inside), certificate=step.certificate)

    @property
    def steady_state(self) -> Array:
        """The state that it regulates to."""
        return self._spec.x_centre[: self.form.own]

    def _summary(self) -> tuple[str, Rows]:
        rows = [*described(self.problem, gamma=self._spec.gamma), ["cost bounds", short(self._levels)]]
        return f"EllipsoidTable(entries={len(self)}, n_x={self._spec.n_x})", rows
