"""The questions that are put to the robust-MPC inequalities. Each is one class, beside its own optimisation problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from lmi.arrays import Array, frozen
from lmi.formulations.data import Design, DualPoint, Specification
from lmi.formulations.disturbed import DisturbedFormulation
from lmi.formulations.kothare import Formulation, Posed, Roles
from lmi.precise import rounded
from lmi.solvers.joint.problem import FIXED
from lmi.solvers.path import TOLERANCE
from robustmpc.controllers.robust.step import SMALLEST_COST
from robustmpc.proofs import bounds, laws
from robustmpc.proofs.certificate import Certificate, design_holds
from robustmpc.proofs.table import is_nested

_STAND_IN = 1e-9  # of the size at which a limit binds
#: An ellipsoid this much smaller than the set-point would be as thin as the rounding of that set-point.
_ROUNDING = 1e-11


def certify(spec: Specification, design: Design, state: Array) -> Certificate:
    """Return the certificate that claims `design` at a state."""
    u = spec.u_centre + (design.K @ (state - spec.x_centre) if design.move is None else design.move)
    if design.auxiliary is not None and design.move is None:
        u = np.clip(u, *laws.input_box(spec))
    u.setflags(write=False)
    return Certificate(
        spec if spec.gamma == design.gamma else replace(spec, gamma=design.gamma), frozen(state), u, design
    )


def _size(form: Formulation, states: Array) -> float:
    """Return the largest state's length in the solver's coordinates, without squaring what might overflow."""
    return float(np.hypot.reduce(form.coordinates.V @ states, axis=0, initial=0.0).max())


def _without_cost(spec: Specification) -> Specification:
    return replace(spec, Q=0 * spec.Q, R=0 * spec.R)


class Goal(ABC):
    """What to minimise, how to read a design as an answer, and what a dual point proves of the least value."""

    #: Whether the search should go on until a dual point bounds the value from below.
    bounded = True
    #: A value below this ends the search, optimal or not, in the solver's units.
    enough = -np.inf
    #: The relative gap at which a search for a dual point alone may stop.
    tolerance = TOLERANCE

    @abstractmethod
    def roles(self, spec: Specification) -> Roles: ...

    @abstractmethod
    def posed(self, form: Formulation) -> Posed: ...

    def answer(
        self, spec: Specification, design: Design, objective: float, posed: Posed
    ) -> tuple[Certificate, float] | None:
        """Return a design's certificate and its value, if it passes the check."""
        return None

    def value(self, objective: float, posed: Posed) -> float:
        """Return the value that the solver's objective stands for."""
        return objective * posed.size * posed.size

    def bound(self, spec: Specification, dual: DualPoint) -> float:
        """Return a number that no design's value is below."""
        return 0.0

    def restricted(self, seen: Array) -> "Goal":
        """Return the same question about some of the states."""
        return self


@dataclass(frozen=True, eq=False)
class LeastCost(Goal):
    """Minimise α over the ellipsoids that hold a state."""

    state: Array
    centre: Array

    def roles(self, spec: Specification) -> Roles:
        return _COST

    def posed(self, form: Formulation) -> Posed:
        x = (self.state - self.centre)[:, None]
        size = _size(form, x)
        return Posed(x, size, size)

    def answer(
        self, spec: Specification, design: Design, objective: float, posed: Posed
    ) -> tuple[Certificate, float] | None:
        certificate = certify(spec, design, self.state)
        return (certificate, design.level) if design_holds(certificate) else None

    def bound(self, spec: Specification, dual: DualPoint) -> float:
        found = bounds.totals(spec, dual, self.state[:, None], self.centre)
        return 0.0 if found is None else found.cost(spec.gamma)

    def restricted(self, seen: Array) -> Goal:
        return LeastCost(self.state[seen], self.centre[seen])


_COST = Roles(level=0, disturbance=0, widening=FIXED)


@dataclass(frozen=True, eq=False)
class VariantCost(LeastCost):
    """The same with a free move, or under a disturbance at one λ. No dual point bounds α over all λ."""

    contraction: float = 0.0
    bounded = False

    def posed(self, form: Formulation) -> Posed:
        x, size = _sized(form, self.state - self.centre, self.contraction)
        return Posed(x, size, size, contractions=(self.contraction, self.contraction))


def _sized(form: Formulation, deviation: Array, contraction: float) -> tuple[Array, float]:
    """Return a state as a column, and its ellipsoid's size. If only rounding sets one, a small state stands in."""
    x, settled = deviation[:, None], form.settled_size(contraction) if isinstance(form, DisturbedFormulation) else 0.0
    rounding = _ROUNDING * _size(form, form.spec.x_centre[:, None])
    if (size := max(_size(form, x), settled)) < max(SMALLEST_COST**0.5, rounding):
        x = rounded(form.coordinates.T).sum(axis=1, keepdims=True) * min(1.0, form.nearest_limit) * _STAND_IN
    return x, max(size, _size(form, x))


@dataclass(frozen=True, eq=False)
class TableEntry(Goal):
    """Minimise α over the ellipsoids that hold each column of `deviations`, and lie inside that of `outer`."""

    deviations: Array
    outer: Design | None
    contraction: float = 0.0
    bounded = False

    def roles(self, spec: Specification) -> Roles:
        return _COST

    def posed(self, form: Formulation) -> Posed:
        size, outer = _size(form, self.deviations), self.outer
        if isinstance(form, DisturbedFormulation):
            size = max(size, form.settled_size(self.contraction))
        shape = None if outer is None else outer.lyapunov[0] / outer.level
        return Posed(self.deviations, size, size, shape, apart=True, contractions=(self.contraction,) * 2)

    def answer(
        self, spec: Specification, design: Design, objective: float, posed: Posed
    ) -> tuple[Certificate, float] | None:
        certificates = [certify(spec, design, spec.x_centre + x) for x in self.deviations.T]
        if all(map(design_holds, certificates)) and (self.outer is None or is_nested(self.outer, design)):
            return certificates[0], design.level
        return None


@dataclass(frozen=True, eq=False)
class LeastGamma(Goal):
    """Maximise 1/γ² at α = 1. The problem's own γ only sets the unit."""

    bounded: bool = True

    def roles(self, spec: Specification) -> Roles:
        return Roles(level=FIXED, disturbance=0, widening=FIXED, sign=-1.0)

    def posed(self, form: Formulation) -> Posed:
        return Posed()

    def answer(
        self, spec: Specification, design: Design, objective: float, posed: Posed
    ) -> tuple[Certificate, float] | None:
        assert design.gamma is not None
        certificate = certify(spec, design, spec.x_centre)
        return (certificate, design.gamma) if design_holds(certificate) else None

    def bound(self, spec: Specification, dual: DualPoint) -> float:
        found = bounds.totals(spec, dual, np.zeros((spec.n_x, 1)))
        return 0.0 if found is None else found.gamma()


@dataclass(frozen=True, eq=False)
class LeastWidening(Goal):
    """Minimise the factor by which the limits must widen to hold a deviation. Its inverse is the largest multiple.

    Without γ the cost has no bearing on that, since α can always grow.
    """

    deviation: Array
    contraction: float = 0.0
    bounded = False

    def roles(self, spec: Specification) -> Roles:
        return Roles(level=None if spec.gamma is None else 1, disturbance=1, widening=0)

    def posed(self, form: Formulation) -> Posed:
        x, size = self.deviation[:, None], _size(form, self.deviation[:, None])
        if self.contraction:
            x, size = _sized(form, self.deviation, self.contraction)
        return Posed(x, size, form.nearest_limit, contractions=(self.contraction,) * 2)

    def value(self, objective: float, posed: Posed) -> float:
        return objective**0.5 * posed.size / posed.limit_size

    def answer(
        self, spec: Specification, design: Design, objective: float, posed: Posed
    ) -> tuple[Certificate, float] | None:
        widening = self.value(objective, posed)
        problem = _without_cost(spec) if spec.gamma is None else spec
        certificate = certify(problem, design, spec.x_centre + self.deviation / widening)
        return (certificate, widening) if design_holds(certificate) else None


@dataclass(frozen=True, eq=False)
class LargestMultiple(LeastWidening):
    """Under a disturbance, at one λ: maximise the multiple of a deviation that is held. The value is its inverse."""

    def roles(self, spec: Specification) -> Roles:
        return Roles(level=None if spec.gamma is None else 1, disturbance=1, widening=FIXED, sign=-1.0, reach=0)

    def posed(self, form: Formulation) -> Posed:
        x = self.deviation[:, None]
        return Posed(x, _size(form, x), form.nearest_limit, contractions=(self.contraction,) * 2)

    def value(self, objective: float, posed: Posed) -> float:
        return posed.size / posed.limit_size / objective**0.5


@dataclass(frozen=True, eq=False)
class AnyGain(Goal):
    """Find any design whose ellipsoid holds that of the columns of `axes`. The weights must be definite."""

    axes: Array
    bounded, enough = False, np.inf

    def roles(self, spec: Specification) -> Roles:
        return _COST

    def posed(self, form: Formulation) -> Posed:
        size = _size(form, self.axes)
        return Posed(self.axes, size, size)

    def answer(
        self, spec: Specification, design: Design, objective: float, posed: Posed
    ) -> tuple[Certificate, float] | None:
        certificate = certify(_without_cost(spec), design, spec.x_centre)
        return (certificate, design.level) if design_holds(certificate) else None


@dataclass(frozen=True, eq=False)
class Refutation(Goal):
    """Minimise by how much a design that holds `states` must fail: by wider limits, or else by a slower decrease.

    Without γ, α is capped at `cap`, so that the dual has an interior. With γ it has one as it is. The wider the
    gap that can be spared, the deeper inside the dual point lies, and the more rounding it survives.
    """

    states: Array
    cap: float
    size: float
    tolerance: float
    contractions: tuple[float, float] = (0.0, 1.0)

    def roles(self, spec: Specification) -> Roles:
        if spec.gamma is not None:
            return Roles(level=1, disturbance=1, widening=0)
        return Roles(FIXED, FIXED, 0 if spec.limits else FIXED, price=self.size**2 / self.cap, eased=not spec.limits)

    def posed(self, form: Formulation) -> Posed:
        limit_size = form.nearest_limit if form.spec.limits else self.size
        return Posed(self.states, self.size, limit_size, contractions=self.contractions)

    def restricted(self, seen: Array) -> Goal:
        return replace(self, states=self.states[seen])
