"""Linear matrix inequalities: arrays in, checked matrices out.

Examples
--------
>>> import numpy as np
>>> import lmi
>>> A = np.array([[0.5, 1.0], [0.0, 0.5]])
>>> P = lmi.Symmetric("P", 2)
>>> problem = lmi.Problem(lmi.trace(P), positive_definite={"decrease": P - A.T @ P @ A - lmi.I(2)})
>>> round(lmi.solve(problem).objective, 3)
5.63
"""

from typing import TYPE_CHECKING

from lmi.lazy import on_first_use

if TYPE_CHECKING:
    from lmi.bisection import bisect
    from lmi.blocks import symmetric
    from lmi.errors import Error, InfeasibleError, InputError, SolverError, UnboundedError
    from lmi.expressions import Diagonal, I, Matrix, Parameter, Scalar, Symmetric
    from lmi.joining import block, kron
    from lmi.objective import logdet, trace
    from lmi.problem import Problem
    from lmi.solution import Solution
    from lmi.solvers.sdpa_file import write_sdpa
    from lmi.solving import prepare, solve

_HOMES = {
    "lmi.blocks": "symmetric",
    "lmi.errors": "Error InfeasibleError InputError SolverError UnboundedError",
    "lmi.expressions": "Diagonal I Matrix Parameter Scalar Symmetric",
    "lmi.objective": "logdet trace",
    "lmi.problem": "Problem",
    "lmi.solution": "Solution",
    "lmi.solvers.sdpa_file": "write_sdpa",
    "lmi.solving": "prepare solve",
    "lmi.bisection": "bisect",
    "lmi.joining": "block kron",
}
__getattr__, __dir__ = on_first_use(globals(), _HOMES)

__all__ = [
    "Diagonal",
    "Error",
    "I",
    "InfeasibleError",
    "InputError",
    "Matrix",
    "Parameter",
    "Problem",
    "Scalar",
    "Solution",
    "SolverError",
    "Symmetric",
    "UnboundedError",
    "bisect",
    "block",
    "kron",
    "logdet",
    "prepare",
    "solve",
    "symmetric",
    "trace",
    "write_sdpa",
]
