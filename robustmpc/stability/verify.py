"""Is this controller proved stable? If not, which condition fails, where, and what would mend it?"""

from typing import Any

from robustmpc.controllers.protocol import Controller, as_controller
from robustmpc.proofs.report import Condition, Report


def verify_stability(controller: Controller, x0: Any = None, *, steps: int = 20, exact: bool = False) -> Report:
    """Check the sufficient conditions for a controller's closed-loop stability.

    Parameters
    ----------
    controller : Controller
    x0 : array_like, optional
        The initial state. Without it, "proved" speaks of every state at which the problem is feasible.
    steps : int
        The length of the undisturbed run from x0 that is given as evidence, for a QP-MPC.
    exact : bool
        Check a robust MPC's certificate in rational arithmetic throughout.

    Returns
    -------
    Report

    Examples
    --------
    >>> import robustmpc as rm
    >>> qp = rm.QPMPC(rm.LinearSystem(1.2, 1), 1, 1, horizon=2, u_bounds=(-1, 1), terminal_set="origin")
    >>> report = rm.verify_stability(qp, [2.0])
    >>> report.verdict, report.facts["smallest_horizon"]
    ('violated', 3)
    """
    checked = as_controller("controller", controller, "verify")
    x = None if x0 is None else checked.problem.initial_state(x0)
    if x is not None and (cause := checked.problem.outside_the_box(x)):
        return Report((Condition("feasible at x0", False, witness=x, detail=cause),))
    return checked.verify(x0, steps=steps, exact=exact)
