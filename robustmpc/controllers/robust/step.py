"""The result of one robust-MPC step."""

from dataclasses import dataclass, field

from lmi.arrays import Array
from lmi.solution import Timing
from robustmpc.proofs.certificate import Certificate
from robustmpc.systems.readable import Readable, Rows, short

#: A state that costs less than this is solved for as if it cost this much, which keeps the bound from underflowing.
SMALLEST_COST = 1e-200


@dataclass(frozen=True, eq=False, repr=False)
class Step(Readable):
    """An input, and the checked guarantee that comes with it.

    Attributes
    ----------
    u : ndarray
        The input to apply: K·x or, with a set-point, its input plus K·(x - set_point). A free move need not be that.
    K : ndarray
        On the state of the certificate, which includes the controller's memory. With a rate, it gives the change of u.
        A scheduled law has one per vertex.
    P : ndarray
        The Lyapunov matrix. With one per vertex, the one that is largest at x.
    cost_bound : float
        At least x'·P·x, and so at least the worst-case cost of holding K from here on.
    gamma : float or None
    certificate : Certificate
    solver : str
        What found the gain.
    fallback : str or None
        Why that is not the solver that was asked for, or why a `CustomMPC` kept its last design.
    iterations : int
    gap : float
        How far `cost_bound` may be above the least one, relatively; infinity where there is no `lower_bound`.
    timing : Timing
        Seconds: `build`, `solve`, `check` and `total`.
    lower_bound : float or None
        No design has a cost bound below this, by a checked dual point. None if no dual point passed the check.
    path : str or None
        The structured solver's path: "compiled", "direct", "iterative" or, with one P per vertex, "general".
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
    lower_bound: float | None = None
    path: str | None = None
    #: What the next step needs: the state with the controller's memory, λ, and for how many steps the design was held.
    _memory: Array | None = field(default=None, repr=False)
    _contraction: float | None = field(default=None, repr=False)
    _age: int = field(default=0, repr=False)
    #: λ is sought again once x'Px is below this.
    _search_below: float = field(default=0.0, repr=False)
    #: An iterate on the way to this design, from which the next solve can start.
    _waypoint: Array | None = field(default=None, repr=False)

    def _summary(self) -> tuple[str, Rows]:
        figures = {"u": self.u, "cost_bound": self.cost_bound, "lower_bound": self.lower_bound, "gamma": self.gamma}
        rows = [[name, short(value)] for name, value in figures.items() if value is not None]
        work = f"{self.solver}, {self.iterations} iterations, {1e3 * self.timing.total:.3g} ms"
        return "Step, checked", [*rows, ["solver", work], *([["fallback", self.fallback]] if self.fallback else [])]


def step_of(
    certificate: Certificate,
    solver: str,
    fallback: str | None,
    iterations: int,
    gap: float,
    timing: Timing,
    path: str | None = None,
    waypoint: Array | None = None,
) -> Step:
    design, P = certificate.design, certificate.design.lyapunov[0]
    if len(design.lyapunov) > 1:
        deviation = certificate.state - certificate.specification.x_centre
        P = max(design.lyapunov, key=lambda P: deviation @ P @ deviation)
    found = (solver, fallback, iterations, gap, timing, certificate.lower_bound, path)
    return Step(certificate.u, design.K, P, design.level, design.gamma, certificate, *found, _waypoint=waypoint)
