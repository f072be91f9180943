"""The result of one robust-MPC step."""

from dataclasses import dataclass, field

from lmi.arrays import Array
from lmi.formulations.data import Design, Specification
from lmi.solution import Timing
from robustmpc.proofs.certificate import Certificate

#: A state that costs less than this is solved for as if it cost this much, which keeps the bound from underflowing.
SMALLEST_COST = 1e-200


@dataclass(frozen=True, eq=False)
class Step:
    """An input, and the checked guarantee that comes with it.

    Attributes
    ----------
    u : ndarray
        K·x; with a set-point, its input plus K·(x - set_point).
    K : ndarray
    P : ndarray
        The Lyapunov matrix. With one per vertex, the one that is largest at x.
    cost_bound : float
        At least x'·P·x, and so at least the worst-case cost of holding K from here on.
    gamma : float or None
    certificate : Certificate
    solver : str
        What found the gain.
    fallback : str or None
        Why that is not the solver that was asked for.
    iterations : int
    gap : float
        How far `cost_bound` may be above the least one, relatively; infinity where that is not known.
    timing : Timing
        Seconds: `build`, `solve`, `check` and `total`.
    """

    u: Array
    K: Array = field(repr=False)
    P: Array = field(repr=False)
    cost_bound: float
    gamma: float | None
    certificate: Certificate = field(repr=False)
    solver: str
    fallback: str | None
    iterations: int
    gap: float
    timing: Timing = field(repr=False)


def step_at(
    spec: Specification,
    design: Design,
    x: Array,
    solver: str,
    fallback: str | None,
    iterations: int,
    gap: float,
    timing: Timing,
) -> Step:
    """Return the step that a checked design gives at a state inside its ellipsoid."""
    deviation = x - spec.x_centre
    u = spec.u_centre + design.K @ deviation
    u.setflags(write=False)
    P = max(design.lyapunov, key=lambda P: deviation @ P @ deviation)
    certificate = Certificate(spec, x, u, design)
    return Step(u, design.K, P, design.level, design.gamma, certificate, solver, fallback, iterations, gap, timing)
