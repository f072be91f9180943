"""The observer of an output-feedback tube, from the user's arguments."""

from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError
from lmi.riccati import state_weights
from robustmpc.problem.definition import Problem
from robustmpc.problem.estimator import kalman_predictor, require_detectable
from robustmpc.proofs.modes import growth
from robustmpc.proofs.tube import Observer
from robustmpc.systems import arguments

#: Every state, and every measurement, gets at least this share of a noise, so that the filter exists.
_FAINT = 1e-8


def observer_of(problem: Problem, K: Array, noise: Any, first: Any, gain: Any) -> Observer:
    """It is on the plant's own states. The others are the controller's memory, and are known."""
    (A, _, Bw), own, C, disturbance = (
        problem.system.vertices[0],
        problem.system.own_states,
        problem.measured,
        problem.disturbance,
    )
    assert C is not None
    A, Bw = A[:own, :own], Bw[:own]
    noise, first = arguments.signal_bound("noise", noise, len(C)), arguments.signal_bound("estimate", first, own)
    if noise is None or first is None:
        missing = (
            "noise_bounds, the range of the noise on y"
            if noise is None
            else "estimate_bounds, the range of x - x̂ at the start"
        )
        raise InputError(f"output needs {missing}")
    if gain is None:
        pushed = np.zeros((own, 0)) if disturbance is None else Bw * disturbance.radii
        L = _kalman_gain(A, C, pushed, noise.radii + np.abs(noise.centre), first.radii)
    else:
        L = arguments.matrix("observer", gain, own, len(C))
    if not (loop := growth(A, L, -C)).stable:
        raise InputError(f"observer must make A - L·C stable, but its spectral radius is {loop.radius:.6g}")
    return Observer(C, L, K, noise, first)


def _kalman_gain(A: Array, C: Array, pushed: Array, noise: Array, first: Array) -> Array:
    """Return the steady Kalman predictor for noises whose deviations are the bounds."""
    require_detectable(A, C, "output")
    process, measured = pushed @ pushed.T, np.diag(noise**2)
    spread = state_weights(A.T, C.T, process + np.diag(first**2), measured)
    process = process + np.diag(spread) * (_FAINT if process.any() else _FAINT**0.5)
    return kalman_predictor(A, C, process, measured + _FAINT * np.diag(C**2 @ spread + ~C.any(axis=1)))[1]
