"""The proof that a tube MPC, or a QP-MPC that tracks, keeps its limits and converges, and its check."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmi.arrays import Array
from lmi.errors import SolverError
from robustmpc.proofs import polytope, terminal
from robustmpc.proofs.certificate import EQUALITY_TOLERANCE
from robustmpc.proofs.modes import growth
from robustmpc.proofs.plan import Checker
from robustmpc.proofs.qp_certificate import premises
from robustmpc.proofs.report import Condition, Report
from robustmpc.proofs.tube import Tightening, Tube
from robustmpc.systems.sets import Multipliers


@dataclass(frozen=True, eq=False, repr=False)
class TubeCertificate:
    """All that is needed to re-check such a controller with no solver.

    That is its data, the multipliers that end its chains and, for a statement about one state, a plan from it towards
    the steady state `wanted`.
    """

    tube: Tube
    multipliers: Multipliers | None
    state: Array | None = None
    inputs: Array | None = None
    wanted: Array | None = None

    @np.errstate(all="ignore")
    def check(self, *, exact: bool = False) -> Report:
        """Re-check every condition. The tightening and the terminal set are computed afresh.

        Parameters
        ----------
        exact : bool
            Has no effect: this check always works in high precision.

        Returns
        -------
        Report
        """
        tube, tightening = self.tube, Tightening(self.tube)
        found, unstable = premises((tube.vertex,), tube.stage, tube.first_difference, False)
        conditions, facts = [*found[:2], *_loops(tightening)], {}
        if all(condition.holds for condition in conditions):
            try:
                facts["tightening"] = dict(zip(tightening.names, tightening.worst.tolist(), strict=True))
                conditions += [terminal_set(tightening, self.multipliers)]
                conditions += [] if self.state is None else [_feasibility(self, tightening)]
            except SolverError as error:
                conditions.append(Condition("tightening", None, detail=str(error)))
        return Report(tuple(conditions), unstable, facts, self)

    def __repr__(self) -> str:
        n, m = self.tube.vertex.B.shape
        return f"TubeCertificate(n_x={n}, n_u={m}, horizon={self.tube.horizon})"


def _loops(tightening: Tightening) -> Iterator[Condition]:
    tube = tightening.tube
    A, B, _ = tube.vertex
    if tube.lengths is not None:
        yield terminal.decrease(terminal.Loop([tube.vertex], tube.stage, tube.gain), tube.terminal_cost, None)
    if (observer := tube.observer) is not None:
        own = len(observer.L)
        loops = {"tube gain": growth(A, B, observer.K), "observer": growth(A[:own, :own], observer.L, -observer.C)}
        for name, loop in loops.items():
            outcome = loop.stable if loop.settled else None
            yield Condition(f"{name} stable", outcome, 1 - loop.radius, detail=f"spectral radius {loop.radius:.4g}")
        yield Condition("memory is known exactly", not (A[own:, :own].any() or tube.vertex.Bw[own:].any()))
    if tube.steady is not None:
        rows, basis = np.hstack([A - np.eye(len(A)), B]), tube.steady.basis
        held = np.abs(rows @ basis) <= EQUALITY_TOLERANCE * np.abs(rows) @ np.abs(basis)
        yield Condition("steady states are equilibria", bool(held.all()))


def terminal_set(tightening: Tightening, found: Multipliers | None) -> Condition:
    tube = tightening.tube
    if tube.lengths is None:
        undisturbed = tube.disturbance is None or tube.observer is not None
        return Condition("terminal equality", undisturbed, detail="the plan ends at a steady state within the limits")
    name, region, links = "terminal set invariant", tightening.region(tube.lengths), tightening.next_links(tube.lengths)
    if region is None:
        return Condition(name, bool(not links.rows.any() and (links.room >= 0).all()), detail="no limit can bind")
    margin = -np.inf if found is None else float(polytope.margins(region, links, found).min())
    if margin >= -polytope.TOLERANCE:
        return Condition(name, True, margin, detail="the tightened limits hold on it, at every later step")
    return Condition(name, False, detail="the multipliers do not show that it implies the next tightened limits")


def _feasibility(proof: TubeCertificate, tightening: Tightening) -> Condition:
    assert proof.state is not None and proof.inputs is not None
    window, given = tightening.window(proof.tube.lengths), tightening.given(proof.state, proof.wanted)
    for precise in (False, True):
        checker = Checker(window, precise=precise)
        if checker.is_feasible(given, checker.roll(given, proof.inputs), proof.inputs):
            return Condition("feasible at x0", True)
    return Condition("feasible at x0", False, None, proof.state, "the plan's inputs do not keep the tightened limits")
