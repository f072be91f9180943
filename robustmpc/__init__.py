"""Robust MPC and stability verification, with a check on every answer."""

from typing import TYPE_CHECKING

from lmi.lazy import on_first_use

if TYPE_CHECKING:
    from lmi.errors import Error, InfeasibleError, InputError, SolverError
    from robustmpc import schemes
    from robustmpc.cases.fit import fit
    from robustmpc.cases.incident import incident
    from robustmpc.cases.loading import load_case
    from robustmpc.cases.operate import operate
    from robustmpc.cases.study import run_study
    from robustmpc.controllers.custom.controller import CustomMPC
    from robustmpc.controllers.custom.design import Design, DesignData
    from robustmpc.controllers.protocol import Controller
    from robustmpc.controllers.qp.controller import QPMPC
    from robustmpc.controllers.robust.controller import RobustMPC
    from robustmpc.controllers.robust.feasibility import min_attenuation
    from robustmpc.controllers.robust.step import Step
    from robustmpc.controllers.robust.table import EllipsoidTable
    from robustmpc.controllers.tube.controller import TubeMPC
    from robustmpc.files.c_header import export_c
    from robustmpc.files.certificates import load_certificate, load_table, save
    from robustmpc.problem.limits import Constraint
    from robustmpc.proofs.certificate import Certificate
    from robustmpc.proofs.report import Report
    from robustmpc.stability.gain import analyse_gain
    from robustmpc.stability.verify import verify_stability
    from robustmpc.studies.comparison import compare
    from robustmpc.studies.loop_analysis import analyse_loop
    from robustmpc.studies.phases import traffic_phases
    from robustmpc.studies.regions import plot_region
    from robustmpc.studies.set_plots import plot_set
    from robustmpc.studies.simulation import simulate
    from robustmpc.systems.closed import closed_loop
    from robustmpc.systems.labels import Math
    from robustmpc.systems.models import (
        Channel,
        LinearSystem,
        NormBoundedSystem,
        PolytopicSystem,
        TimeVaryingSystem,
    )
    from robustmpc.systems.sets import Ellipsoid, Polytope
    from robustmpc.timing.schemes import benchmark

_HOMES = {
    "lmi.errors": "Error InfeasibleError InputError SolverError",
    "robustmpc.cases.incident": "incident",
    "robustmpc.cases.operate": "operate",
    "robustmpc.cases.fit": "fit",
    "robustmpc.studies.comparison": "compare",
    "robustmpc.studies.regions": "plot_region",
    "robustmpc.files.c_header": "export_c",
    "robustmpc.systems.labels": "Math",
    "robustmpc.systems.closed": "closed_loop",
    "robustmpc.cases.loading": "load_case",
    "robustmpc.cases.study": "run_study",
    "robustmpc.controllers.custom.controller": "CustomMPC",
    "robustmpc.controllers.custom.design": "Design DesignData",
    "robustmpc.controllers.protocol": "Controller",
    "robustmpc.timing.schemes": "benchmark",
    "robustmpc.controllers.qp.controller": "QPMPC",
    "robustmpc.problem.limits": "Constraint",
    "robustmpc.controllers.robust.controller": "RobustMPC",
    "robustmpc.controllers.robust.feasibility": "min_attenuation",
    "robustmpc.controllers.robust.step": "Step",
    "robustmpc.controllers.robust.table": "EllipsoidTable",
    "robustmpc.controllers.tube.controller": "TubeMPC",
    "robustmpc.files.certificates": "load_certificate load_table save",
    "robustmpc.proofs.certificate": "Certificate",
    "robustmpc.proofs.report": "Report",
    "robustmpc.stability.gain": "analyse_gain",
    "robustmpc.stability.verify": "verify_stability",
    "robustmpc.studies.loop_analysis": "analyse_loop",
    "robustmpc.studies.phases": "traffic_phases",
    "robustmpc.studies.set_plots": "plot_set",
    "robustmpc.studies.simulation": "simulate",
    "robustmpc.systems.models": "Channel LinearSystem NormBoundedSystem PolytopicSystem TimeVaryingSystem",
    "robustmpc.systems.sets": "Ellipsoid Polytope",
}
__getattr__, __dir__ = on_first_use(globals(), _HOMES)

__all__ = [
    "QPMPC",
    "Certificate",
    "Channel",
    "Constraint",
    "Controller",
    "CustomMPC",
    "Design",
    "DesignData",
    "Ellipsoid",
    "EllipsoidTable",
    "Error",
    "InfeasibleError",
    "InputError",
    "LinearSystem",
    "Math",
    "NormBoundedSystem",
    "Polytope",
    "PolytopicSystem",
    "Report",
    "RobustMPC",
    "SolverError",
    "Step",
    "TimeVaryingSystem",
    "TubeMPC",
    "analyse_gain",
    "analyse_loop",
    "benchmark",
    "closed_loop",
    "compare",
    "export_c",
    "fit",
    "incident",
    "load_case",
    "load_certificate",
    "load_table",
    "min_attenuation",
    "operate",
    "plot_region",
    "plot_set",
    "run_study",
    "save",
    "schemes",
    "simulate",
    "traffic_phases",
    "verify_stability",
]
