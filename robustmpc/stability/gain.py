"""Analysis of a given gain: robust stability, H∞ level and the states that it holds within the limits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from lmi.arrays import Array
from lmi.errors import SolverError
from lmi.formulations.data import Specification
from lmi.formulations.kothare import dimensions
from lmi.formulations.scaling import cost_estimate
from lmi.solvers import require_memory
from robustmpc.controllers.robust.feasibility import largest_multiple
from robustmpc.controllers.robust.specification import specify
from robustmpc.controllers.robust.synthesis import Search
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.modes import CIRCLE_TOLERANCE, spectral_radius
from robustmpc.systems import arguments
from robustmpc.systems.models import as_system

#: A norm-bounded system is frozen at every corner of its channels, or at this many if there are more.
MAX_CORNERS = 64


@dataclass(frozen=True, eq=False)
class GainAnalysis:
    """What is known of the loop under u = K·x.

    Attributes
    ----------
    verdict : {"proved", "violated", "undecided"}
        Whether robust stability is proved. "violated" means that no quadratic Lyapunov function exists.
    unstable : bool
        Whether some frozen vertex is unstable.
    spectral_radius : float
        The largest over the frozen vertices.
    gamma : float or None
        A guaranteed ℓ2 gain from w to the performance output. None without a disturbance or a proof of stability.
    gamma_lower_bound : float or None
        The largest frequency response of a frozen vertex. The true worst-case gain lies between the two.
    largest_multiple : float or None
        The largest multiple of `state` in an invariant ellipsoid on which the limits hold.
    certificate : Certificate or None
        The proof of `gamma`, or else of stability.
    """

    verdict: str
    unstable: bool
    spectral_radius: float
    gamma: float | None = None
    gamma_lower_bound: float | None = None
    largest_multiple: float | None = None
    certificate: Certificate | None = field(default=None, repr=False)


def analyse_gain(
    system: Any, K: Any, *, state: Any = None, performance_output: Any = None, lyapunov: str = "common", **limits: Any
) -> GainAnalysis:
    """Analyse the loop under a given gain.

    Parameters
    ----------
    system : system
    K : array_like, shape (n_u, n_x)
        The gain of u = K·x. python-control's `dlqr` returns the opposite sign.
    state : array_like, optional
        The direction for `largest_multiple`.
    performance_output, lyapunov
        As for `RobustMPC`.
    **limits
        u_bounds, u_norm, x_bounds, output, y_bounds and y_norm, as for `RobustMPC`.

    Returns
    -------
    GainAnalysis
    """
    system = as_system(system)
    for name in limits:
        arguments.choice("limit", name, ("u_bounds", "u_norm", "x_bounds", "output", "y_bounds", "y_norm"))
    K = arguments.matrix("K", K, system.n_u, system.n_x)
    x = None if state is None else arguments.vector("state", state, system.n_x)
    spec = replace(specify(system, 0, 0, performance_output=performance_output, lyapunov=lyapunov, **limits), gain=K)
    require_memory(*dimensions(spec))
    loops = list(_frozen_loops(spec, K))
    radius = max(spectral_radius(A) for A, _ in loops)
    if radius > 1 - CIRCLE_TOLERANCE:
        return GainAnalysis("violated", radius > 1 + CIRCLE_TOLERANCE, radius)
    free = replace(spec, limits=())
    estimate = cost_estimate(replace(free, Q=spec.Cz.T @ spec.Cz))
    stability = Search(free, "stability", estimate).run("structured")
    if stability.best is None:
        return GainAnalysis("violated" if stability.ray else "undecided", False, radius)
    certificate, gamma, lower = stability.best.certificate, None, None
    if any(Bw.any() for _, Bw in loops):
        search = Search(replace(free, gamma=1.0), "attenuation", estimate).run("structured")
        if search.best is None:
            raise SolverError(f"the H∞ level is undecided: {search.undecided()}")
        certificate, lower = search.best.certificate, max(_peak(A, Bw, spec.Cz) for A, Bw in loops)
        gamma = certificate.design.gamma
    multiple = None if x is None else largest_multiple(spec, x, estimate)
    return GainAnalysis("proved", False, radius, gamma, lower, multiple, certificate)


def _frozen_loops(spec: Specification, K: Array) -> Iterator[tuple[Array, Array]]:
    """Yield (A, Bw) of the closed loop at each vertex, or with each channel held at plus or minus the identity."""
    c = spec.channels
    for A, B, Bw in spec.vertices:
        if c is None:
            yield A + B @ K, Bw
            continue
        count = len(c.p_sizes)
        corners: Any = product((1, -1), repeat=count)
        if 2**count > MAX_CORNERS:
            corners = [[1] * count, [-1] * count, *np.random.default_rng(0).choice((1, -1), (MAX_CORNERS - 2, count))]
        for signs in corners:
            through = c.H @ block_diag(*(s * np.eye(p, q) for s, p, q in zip(signs, c.p_sizes, c.q_sizes, strict=True)))
            yield A + B @ K + through @ (c.Cx + c.Cu @ K), Bw + through @ c.Cw


def _peak(A: Array, B: Array, C: Array) -> float:
    """Return the largest frequency response found. Any frequency gives a valid lower bound on the H∞ norm."""

    def loss(frequency: float) -> float:
        return -float(np.linalg.norm(C @ np.linalg.solve(np.exp(1j * frequency) * np.eye(len(A)) - A, B), 2))

    grid = np.unique(np.append(np.linspace(0, np.pi, 64), np.abs(np.angle(np.linalg.eigvals(A)))).round(12))
    losses = [loss(frequency) for frequency in grid]
    k = int(np.argmin(losses))
    around = (grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)])
    return -min(losses[k], minimize_scalar(loss, bounds=around, method="bounded", options={"xatol": 1e-9}).fun)
