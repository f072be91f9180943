"""Analysis of a given gain: robust stability, H∞ level and the states that it holds within the limits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from lmi.arrays import Array
from lmi.errors import SolverError
from lmi.formulations.data import Specification, Vertex
from lmi.formulations.scaling import Coordinates
from lmi.solvers.threads import one_thread
from robustmpc.controllers.qp.multiples import announced
from robustmpc.controllers.robust.feasibility import (
    attenuation_workspace,
    is_largest,
    largest_multiple,
    stabilising,
    warn_if_loose,
)
from robustmpc.controllers.robust.goals import LeastGamma
from robustmpc.controllers.robust.specification import require_room, specify
from robustmpc.controllers.robust.synthesis import Search, Workspace
from robustmpc.problem.definition import read_problem
from robustmpc.proofs.certificate import Certificate
from robustmpc.proofs.modes import growth
from robustmpc.stability.response import peak
from robustmpc.systems import arguments
from robustmpc.systems.base import System
from robustmpc.systems.models import as_system, is_widened, true_plants

#: A norm-bounded system is frozen at every corner of its channels, or at this many if there are more.
MAX_CORNERS = 64
#: A frequency response is lowered by this share, so that its rounding does not lift it above the true gain.
_RESPONSE_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class GainAnalysis:
    """What is known of the loop under u = K·x.

    Attributes
    ----------
    verdict : {"proved", "violated", "undecided"}
        Whether robust stability is proved. "violated" means that no quadratic Lyapunov function exists.
    unstable : bool
        Whether some frozen vertex is unstable. Of a widened polytope, true plants count in the place of the vertices.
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
    system: Any,
    K: Any,
    *,
    state: Any = None,
    performance_output: Any = None,
    lyapunov: str = "common",
    performance_input: Any = None,
    **limits: Any,
) -> GainAnalysis:
    """Analyse the loop under a given gain.

    Parameters
    ----------
    system : system
    K : array_like, shape (n_u, n_x)
        The gain of u = K·x. python-control's `dlqr` returns the opposite sign.
    state : array_like, optional
        The direction for `largest_multiple`.
    performance_output, performance_input, lyapunov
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
    output = {"performance_output": performance_output, "performance_input": performance_input}
    spec = replace(specify(read_problem(system, 0, 0, **limits), lyapunov=lyapunov, **output), gain=K)
    require_room(spec)
    Workspace(spec).require_memory("structured")
    with one_thread():
        return _analysis(spec, x, _witnesses(system, K))


def _witnesses(system: System, K: Array) -> tuple[Vertex, ...] | None:
    """Return true plants in the place of widened vertices: some of all that were tried, and the least stable."""
    if not is_widened(system):
        return None
    plants = true_plants(system)
    radii = [np.abs(np.linalg.eigvals(A + B @ K)).max() for A, B, _ in plants]
    corners = min(len(system.vertices) // 2, MAX_CORNERS, len(plants) - 1)
    others = np.linspace(corners, len(plants) - 1, MAX_CORNERS // 2).astype(int)
    return tuple(plants[k] for k in sorted({*range(corners), *others.tolist(), int(np.argmax(radii))}))


def _analysis(spec: Specification, x: Array | None, witnesses: tuple[Vertex, ...] | None) -> GainAnalysis:
    """A proof is for the vertices. Whatever is said to fail must fail for the `witnesses`, if there are such."""
    plants = list(witnesses or _frozen_plants(spec))
    growths = [growth(A, B, spec.gain) for A, B, _ in plants]
    radius = max(found.radius for found in growths)
    if not all(found.stable for found in growths):
        # Freezing a channel rounds the matrices, which could carry a loop across the circle.
        sure = spec.channels is None or radius > 1 + 1e-6
        if sure and all(found.settled for found in growths):
            return GainAnalysis("violated", any(found.unstable for found in growths), radius)
    weighed = replace(spec, limits=(), gamma=1.0)  # so that the coordinates follow the performance output
    certificate, refuted = stabilising(weighed)
    if refuted is not None and witnesses is not None:
        refuted = None if spec.per_vertex else stabilising(replace(weighed, vertices=witnesses))[1]
    if certificate is None:
        return GainAnalysis("undecided" if refuted is None else "violated", False, radius)
    coordinates, gamma, lower = Coordinates.nominal(weighed), None, None
    if any(Bw.any() for *_, Bw in plants):
        known = len(plants) == 1  # the frequency response is then the bound
        search = Search(attenuation_workspace(weighed), LeastGamma(bounded=not known)).run()
        if search.best is None:
            raise SolverError(f"the H∞ level is undecided: {search.undecided()}")
        # In these coordinates the frequency response is well conditioned, whatever the realisation.
        Dz = np.zeros((len(spec.Cz), spec.n_u)) if spec.Dz is None else spec.Dz
        output = coordinates.rows(spec.Cz, Dz)[:, : spec.n_x]
        lower = max(
            peak(coordinates.rows(A, B, of_state=True)[:, : spec.n_x], coordinates.V @ Bw, output)[0]
            for A, B, Bw in plants
        )
        lower *= 1 - _RESPONSE_ROUNDING
        certificate, gamma = search.best.certificate, float(search.best.value)
        if known or search.bound:
            warn_if_loose("the H∞ level", gamma, max(lower, search.bound), 4)
    multiple = None
    if x is not None:
        multiple = largest_multiple(workspace := Workspace(spec, coordinates), x)
        announced(multiple, is_largest(workspace, x, multiple))
    return GainAnalysis("proved", False, radius, gamma, lower, multiple, certificate)


def _frozen_plants(spec: Specification) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (A, B, Bw) at each vertex, or with each channel held at plus or minus the identity."""
    c = spec.channels
    if c is None:
        yield from spec.vertices
        return
    (A, B, Bw), count = spec.vertices[0], len(c.p_sizes)
    corners: Any = product((1, -1), repeat=count)
    if 2**count > MAX_CORNERS:
        corners = [[1] * count, [-1] * count, *np.random.default_rng(0).choice((1, -1), (MAX_CORNERS - 2, count))]
    for signs in corners:
        through = c.H @ block_diag(*(s * np.eye(p, q) for s, p, q in zip(signs, c.p_sizes, c.q_sizes, strict=True)))
        yield A + through @ c.Cx, B + through @ c.Cu, Bw + through @ c.Cw
