"""One step of a running controller, with the label that says what holds."""

from typing import NamedTuple

import numpy as np

from lmi.arrays import Array
from robustmpc.proofs.certificate import Certificate

#: The labels that promise the limits, and a set for the next state.
PROMISES = ("certified", "relaxed gamma", "no gamma")
OUTSIDE = "outside the model"
#: How the note of a step starts at which a custom controller did not take the new design.
KEPT = "the last design is kept"


class Action(NamedTuple):
    """One step of a running controller.

    Attributes
    ----------
    u : ndarray
        The input to apply.
    guarantee : str
        What holds, such as "certified", "optimal" or "saturated". It is "outside the model" where the measurements
        show that the plant did not do what the model allows.
    value : float
        The cost or the cost bound; NaN where there is none.
    note : str
        The detail of any shortfall.
    certificate : Certificate or None
        That of a robust step.
    """

    u: Array
    guarantee: str = "none"
    value: float = np.nan
    note: str = ""
    certificate: Certificate | None = None


def without_guarantee(action: Action, cause: str) -> Action:
    """Return the same input with its promise withdrawn, if there is a cause."""
    if cause and action.guarantee in PROMISES:
        return Action(action.u, OUTSIDE, note=cause)
    return action
