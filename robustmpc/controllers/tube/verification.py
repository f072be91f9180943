"""The stability report of a tube MPC. Its proof has any observer's error in it."""

from dataclasses import replace
from typing import Any

from lmi.arrays import Array
from lmi.errors import InfeasibleError, SolverError
from lmi.solvers.threads import one_thread
from robustmpc.controllers.qp.verification import of_the_steady_error, planner_report
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.controllers.uncertain.core import UncertainTube
from robustmpc.proofs.report import Condition, Report, outcome_of


def tube_report(tube: TubeMPC, x0: Any) -> Report:
    core, x = tube.core, tube.problem.initial_state(x0)
    with one_thread():
        report = _uncertain_report(core, x) if isinstance(core, UncertainTube) else planner_report(core.planner, x)
    return replace(report, conditions=(*report.conditions, *of_the_steady_error(tube.problem)))


def _uncertain_report(core: UncertainTube, x: Array | None) -> Report:
    proof, notes = core.proof, []
    try:
        if x is not None:
            proof = core.plan(core.posing.form.state(x, core.posing.rest), None, None).certificate
    except (SolverError, InfeasibleError) as error:
        notes.append(Condition("feasible at x0", outcome_of(error), None, x, str(error)))
    conditions = (*proof.check().conditions, *notes)
    return Report(conditions, False, {"tightening": core.tightening}, None if notes else proof)
