"""The offline table of nested invariant ellipsoids (Wan and Kothare 2003)."""

from collections.abc import Callable, Sequence

import numpy as np

from lmi.arrays import EPS, Array
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Design, Specification
from lmi.solution import Timing
from robustmpc.controllers.robust.step import SMALLEST_COST, Step, step_at
from robustmpc.controllers.robust.synthesis import Search
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.report import Condition, Report
from robustmpc.systems import arguments

MAX_ENTRIES = 200
#: A state this close to the surface of the last ellipsoid gets no smaller one of its own.
_NEAR_SURFACE = 0.999
_NO_TIME = Timing()


class EllipsoidTable:
    """Checked gains on nested ellipsoids, outermost first. Build one with `RobustMPC.tabulate`.

    Attributes
    ----------
    certificates : tuple of Certificate
        One per ellipsoid.
    """

    def __init__(self, certificates: Sequence[Certificate]) -> None:
        self.certificates = tuple(certificates)
        self._spec = certificates[0].specification
        self._designs = [certificate.design for certificate in certificates]
        self._P = np.array([design.lyapunov[0] for design in self._designs])
        self._levels = np.array([design.level for design in self._designs])
        # x'Px is rounded up by a bound on its floating-point error, so that look-ups pass the exact check too.
        rounding = 4 * (self._spec.n_x + 2) * self._spec.n_x * EPS
        self._above = self._P * (1 + rounding * np.eye(self._spec.n_x))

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
        deviation = x - self._spec.x_centre
        costs = self._above @ deviation @ deviation
        inside = (costs <= self._levels).nonzero()[0]
        if not len(inside):
            raise InfeasibleError(
                f"the state is outside the table: {np.sqrt(costs[0] / self._levels[0]):.4g} times as far out as its "
                "largest ellipsoid; tabulate larger states, or solve this one online"
            )
        entry, cost = self._designs[inside[-1]], float(costs[inside[-1]])
        if cost < SMALLEST_COST and deviation.any():
            cost = SMALLEST_COST
        design = Design(entry.K, entry.lyapunov, cost, entry.gamma, entry.multipliers, entry.limit_multipliers)
        return step_at(self._spec, design, x, "table", None, 0, np.inf, _NO_TIME)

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
        from robustmpc.proofs.exact import is_positive, rational

        conditions = []
        for k, certificate in enumerate(self.certificates):
            failed = [condition.name for condition in certificate.check(exact=exact).conditions if not condition.holds]
            conditions.append(Condition(f"ellipsoid {k}", not failed, detail=f"{failed[0]} fails" if failed else ""))
        P, levels = rational(self._P), rational(self._levels)
        nested = all(is_positive(P[k] * levels[k - 1] - P[k - 1] * levels[k], strict=False) for k in range(1, len(P)))
        return Report((*conditions, Condition("nested", nested)))

    def __repr__(self) -> str:
        return f"EllipsoidTable(entries={len(self)}, n_x={self._spec.n_x})"


def tabulate(
    spec: Specification, estimate: Array, states: Array, solver: str, explain: Callable[[Array], object]
) -> EllipsoidTable:
    """Build the table from the outside in. `explain` raises the reason why a single state is infeasible."""
    arguments.count("the number of states", len(states), 1, MAX_ENTRIES)
    remaining = sorted((x for x in states - spec.x_centre if x.any()), key=lambda x: -(x @ estimate @ x))
    if not remaining:
        raise InputError("states must hold at least one state other than the set-point")
    certificates: list[Certificate] = []
    outer = None
    while remaining:
        search = Search(spec, "cost", estimate, _extremes(remaining), outer).run(solver)
        if search.best is None:
            for x in search.states:
                explain(x + spec.x_centre)
            if search.ray:
                raise InfeasibleError("each state is feasible alone, but no one ellipsoid holds them all; shrink them")
            raise SolverError(f"ellipsoid {len(certificates)} of the table is undecided: {search.undecided()}")
        certificates.append(search.best.certificate)
        design = search.best.certificate.design
        shape = design.lyapunov[0] / design.level
        outer = np.linalg.inv(shape)
        remaining = [x for x in remaining[1:] if x @ shape @ x < _NEAR_SURFACE]
    return EllipsoidTable(certificates)


def _extremes(states: list[Array]) -> list[Array]:
    """Drop each state that is a multiple of an earlier, larger one: an ellipsoid that holds that one holds it too."""
    kept: list[Array] = []
    for x in states:
        if not any(np.allclose(x, y * (x @ y) / (y @ y), rtol=1e-9, atol=0) for y in kept):
            kept.append(x)
    return kept
