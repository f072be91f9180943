"""Robust MPC and stability verification, with a check on every answer."""

from lmi.errors import Error, InfeasibleError, InputError, SolverError
from robustmpc.cases.loading import load_case
from robustmpc.controllers.qp.controller import QPMPC
from robustmpc.controllers.qp.stage import Constraint
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.controllers.robust.feasibility import min_attenuation
from robustmpc.controllers.robust.step import Step
from robustmpc.controllers.robust.table import EllipsoidTable
from robustmpc.controllers.tube.controller import TubeMPC
from robustmpc.files.certificates import load_certificate, load_table, save
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.report import Report
from robustmpc.stability.gain import analyse_gain
from robustmpc.stability.verify import verify_stability
from robustmpc.studies.phases import traffic_phases
from robustmpc.studies.simulation import simulate
from robustmpc.systems.models import (
    Channel,
    LinearSystem,
    NormBoundedSystem,
    PolytopicSystem,
    TimeVaryingSystem,
    closed_loop,
)
from robustmpc.systems.sets import Ellipsoid, Polytope

__all__ = [
    "QPMPC",
    "Certificate",
    "Channel",
    "Constraint",
    "Ellipsoid",
    "EllipsoidTable",
    "Error",
    "InfeasibleError",
    "InputError",
    "LinearSystem",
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
    "closed_loop",
    "load_case",
    "load_certificate",
    "load_table",
    "min_attenuation",
    "save",
    "simulate",
    "traffic_phases",
    "verify_stability",
]
