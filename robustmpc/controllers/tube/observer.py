"""The observer of an output-feedback tube, from the user's arguments."""

from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from lmi.formulations.data import Bound, Vertex
from lmi.riccati import regulator, state_weights
from robustmpc.proofs.modes import fixed_mode, growth
from robustmpc.proofs.tube import Observer
from robustmpc.systems import arguments

#: Every state, and every measurement, gets at least this share of a noise, so that the filter exists.
_FAINT = 1e-8


def observer_of(
    vertex: Vertex, own: int, K: Array, disturbance: Bound | None, output: Any, noise: Any, first: Any, gain: Any
) -> Observer:
    """`own` is the number of the plant's own states. The others are the controller's memory, and are known."""
    A, Bw, C = vertex.A[:own, :own], vertex.Bw[:own], arguments.matrix("output", output, None, own)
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
    if (mode := fixed_mode(A.T, C.T)).stabilisable is False:
        raise InfeasibleError(
            f"the system is not detectable: output does not see its mode of modulus {mode.modulus:.6g}"
        )
    process, measured = pushed @ pushed.T, np.diag(noise**2)
    spread = state_weights(A.T, C.T, process + np.diag(first**2), measured)
    process = process + np.diag(spread) * (_FAINT if process.any() else _FAINT**0.5)
    try:
        return -regulator(A.T, C.T, process, measured + _FAINT * np.diag(C**2 @ spread + ~C.any(axis=1)))[1].T
    except np.linalg.LinAlgError:
        raise SolverError("no observer was found; give its gain as observer=L") from None
