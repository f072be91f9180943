"""Scale, solve, map back and check, in rounds, until a design has passed its check and is shown to be near optimal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from lmi.arrays import Array, diagonal_scale, frozen, symmetrised
from lmi.formulations.data import Design, Specification
from lmi.formulations.kothare import Formulation, Goal
from lmi.formulations.scaling import Scaling
from lmi.problem import MARGIN
from lmi.solution import Solution, Timing
from lmi.solvers import FALLBACK_LIMIT, attempt
from robustmpc.proofs.certificate import Certificate

#: A design is final once its objective is shown to be within this of the optimum, relatively.
GAP_TARGET = 2e-5
_ROUNDS = 4
#: Past this condition number of the estimated P, scaling each state alone is not enough.
_ROUND_ABOVE = 1e3


@dataclass(frozen=True, eq=False)
class Answer:
    """A checked design. `value` is the goal's objective: α, γ² or the limits' squared widening, within `gap`."""

    certificate: Certificate
    value: float
    gap: float
    solver: str
    iterations: int


@dataclass(eq=False)
class Search:
    """The search for one design. After `run`, `best` is the best checked answer, if there is any.

    `states` are deviations from the set-point, and `estimate` is a guess at P that sets the first coordinates.
    An answer whose value is below `enough` ends the search, optimal or not.
    """

    spec: Specification
    goal: Goal
    estimate: Array
    states: Sequence[Array] = ()
    outer: Array | None = None
    deadline: float | None = None
    enough: float = 0.0
    best: Answer | None = None
    ray: bool = False
    #: The last solver run's level and iteration count, checked or not.
    claimed: tuple[float, int] = (np.nan, 0)
    failures: list[str] = field(default_factory=list)
    timing: Timing = field(default_factory=Timing)

    def run(self, solver: str, *, rounds: int = _ROUNDS, persist: bool = True, fall_back: bool = True) -> "Search":
        """Try the solver, and Clarabel if the structured one gets nowhere.

        Without `persist`, give up as soon as the structured solver finds no feasible point: the problem is then most
        likely infeasible, which is quicker to show directly.
        """
        spec, states, margin, unknowns = self.spec, list(self.states), MARGIN, 0
        start = perf_counter()
        spec, states, scaling = self._first_coordinates(spec, states)
        for turn in range(rounds):
            left = None if self.deadline is None else self.deadline - start
            if left is not None and left <= 0:
                self.failures.append("the time limit was reached")
                return self
            inverse = scaling.T_inverse
            outer = None if self.outer is None else symmetrised(inverse @ self.outer @ inverse.T)
            form = Formulation(scaling.apply(spec), self.goal, [inverse @ x for x in states], outer, margin)
            self.timing += Timing(build=perf_counter() - start)
            result = attempt(form.problem, solver, left, precise=turn > 0)
            self.timing += result.timing
            self.ray, found, unknowns = result.infeasible, result.candidate, form.problem.size
            if result.failure is not None:
                self.failures.append(result.failure)
            if self.ray or (result.failure and solver == "structured" and not persist):
                return self
            if found is None:
                break
            self.claimed = (scaling.cost * float(found.value(form.alpha)[0, 0]), found.iterations)
            if result.failure is None:
                if not self._accept(form, found, spec, states, scaling):
                    margin *= 30
                elif self.best is not None and (self.best.gap <= GAP_TARGET or self.best.value < self.enough):
                    return self
                elif solver == "structured" and turn > 0:  # slow dynamics make even a small margin expensive
                    margin /= 30
            elif solver != "structured" and turn > 0:  # the margin has to cover what this solver's accuracy leaves
                margin = min(max(10 * margin, -3 * min(found.margins.values())), 1e-4)
            start = perf_counter()
            try:
                spec, states, scaling = self._next_coordinates(form, found, spec, states, scaling)
            except np.linalg.LinAlgError:
                break
        if self.best is None and solver == "structured" and fall_back and unknowns <= FALLBACK_LIMIT:
            self.run("clarabel", rounds=2)
        return self

    def _first_coordinates(
        self, spec: Specification, states: list[Array]
    ) -> tuple[Specification, list[Array], Scaling]:
        P = self.estimate
        balanced = P / np.outer(diagonal_scale(P), diagonal_scale(P))
        # The second term gives a scale to a state that the cost does not see.
        cost = max((float(x @ P @ x + 1e-8 * np.diag(P) @ x**2) for x in states), default=1.0)
        if self.goal == "attenuation":
            through = max(float(np.linalg.eigvalsh(Bw.T @ P @ Bw)[-1]) for *_, Bw in spec.vertices)
            spec = replace(spec, gamma=np.sqrt(through) or 1.0)
        if self.goal == "reach":  # start from the multiple of the state at which the nearest limit begins to bind
            free = Scaling.diagonal(replace(spec, limits=()), P, cost)
            shrink = 1 / (max(float(np.abs(limit.C).max()) for limit in free.apply(spec).limits) or 1.0)
            states, cost = [shrink * x for x in states], shrink**2 * cost
        scaling = Scaling.diagonal(spec, P, cost)
        values, vectors = np.linalg.eigh(balanced)
        if values[-1] > _ROUND_ABOVE * values[0]:
            scaling = scaling.rounded(spec, (vectors / np.maximum(values, 1e-8)) @ vectors.T, cost)
        return spec, states, scaling

    def _next_coordinates(
        self, form: Formulation, found: Solution, spec: Specification, states: list[Array], scaling: Scaling
    ) -> tuple[Specification, list[Array], Scaling]:
        """Return the coordinates in which the last iterate has a unit ball, and an objective of 1."""
        X = np.mean([found.value(X) for X in form.X], axis=0)
        cost, objective = scaling.cost * abs(float(found.value(form.alpha)[0, 0])), abs(found.objective)
        if not (X.any() and 0 < cost < 1e250 and (objective > 0 or self.goal == "stability")):
            raise np.linalg.LinAlgError("the iterate gives no scale")
        if self.goal == "attenuation" and spec.gamma is not None:
            spec = replace(spec, gamma=spec.gamma / np.sqrt(objective))
        if self.goal == "reach":
            states, X, cost = [x / np.sqrt(objective) for x in states], X / objective, cost / objective
        return spec, states, scaling.rounded(spec, X, cost)

    def _accept(
        self, form: Formulation, found: Solution, spec: Specification, states: list[Array], scaling: Scaling
    ) -> bool:
        """Check a solution in the user's coordinates, and keep it if it is the best so far."""
        start = perf_counter()
        design = scaling.restore(form.design(found), spec)
        x = self.states[0] if self.states else np.zeros(spec.n_x)
        value = design.level
        if self.goal == "attenuation" and design.gamma is not None:
            value = design.gamma**2
        if self.goal == "reach":  # the scaled problem was posed for a multiple of the state
            value = found.objective * (np.abs(x).max() / np.abs(states[0]).max()) ** 2
            x = x / np.sqrt(value)
        if not form.costed:
            spec = replace(spec, Q=0 * spec.Q, R=0 * spec.R)
        certificate = certify(spec, design, x + spec.x_centre)
        report = certificate.check()
        self.timing += Timing(check=perf_counter() - start)
        if report.verdict != "proved":
            failed = next(condition.name for condition in report.conditions if not condition.holds)
            self.failures.append(f"the answer of {found.solver} failed the check of {failed!r}")
            return False
        gap = (found.gap + found.margin_cost) / abs(found.objective) if found.objective else 0.0
        if self.best is None or value * (1 + min(gap, 1.0)) < self.best.value * (1 + min(self.best.gap, 1.0)):
            self.best = Answer(certificate, value, gap, found.solver, found.iterations)
        return True

    def undecided(self) -> str:
        return "; ".join(dict.fromkeys(self.failures[-3:]))


def certify(spec: Specification, design: Design, state: Array) -> Certificate:
    """Return the certificate that claims `design` at a state."""
    u = spec.u_centre + design.K @ (state - spec.x_centre)
    return Certificate(replace(spec, gamma=design.gamma), frozen(state), frozen(u), design)
