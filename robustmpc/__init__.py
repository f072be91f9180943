"""Robust MPC with a check on every answer."""

from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.feasibility import min_attenuation
from robustmpc.controllers.robust import RobustMPC
from robustmpc.systems.models import LinearSystem, NormBoundedSystem, PolytopicSystem

__all__ = [
    "InfeasibleError",
    "InputError",
    "LinearSystem",
    "NormBoundedSystem",
    "PolytopicSystem",
    "RobustMPC",
    "SolverError",
    "min_attenuation",
]
