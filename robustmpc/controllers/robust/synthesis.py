"""Solve, map back and check, with one remedy after another, until a design is checked and shown to be near optimal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from time import perf_counter

import numpy as np

from lmi.arrays import EPS, Array
from lmi.deadline import NEVER, Deadline
from lmi.formulations import few_vertices, unseen
from lmi.formulations.data import DualPoint, Specification
from lmi.formulations.disturbed import DisturbedFormulation
from lmi.formulations.free_move import FreeMoveFormulation
from lmi.formulations.kothare import Formulation, Iterate, Posed, Proposal, Roles, dimensions
from lmi.formulations.per_vertex import PerVertexFormulation
from lmi.formulations.scaling import Coordinates
from lmi.solution import Timing
from lmi.solvers import can_fall_back, memory, require_memory
from lmi.solvers.joint.iterative import BOUND_GAP
from lmi.solvers.joint.solving import MOST_SIGNALS, Method, has_loose_bound, paths
from lmi.solvers.path import Stop
from robustmpc.controllers.robust.goals import Goal
from robustmpc.controllers.robust.step import Step, step_of
from robustmpc.proofs.certificate import Certificate, design_holds, vertex_margins

#: A design is final once its value is shown to be within this of the least, relatively.
GAP_TARGET = 1e-5
#: Room for rounding P to floats, as shares of its diagonal. The least that passes costs the least.
_ROUNDING_ROOM = (EPS, 4 * EPS, 32 * EPS, 1024 * EPS)
#: Whether a P survives its rounding to floats is chance. Scaling it by one of these draws the rounding errors anew.
_REDRAWS = tuple(1 + 37 * k * EPS for k in range(50))
#: Another solver ends on the boundary, to its own accuracy. These margins cover that, one per round.
_OTHER_MARGINS = (1e-8, 1e-8, 3e-7, 1e-5)
#: The relative accuracy of an unchecked objective that only guides a search.
GUIDING_GAP = 1e-5
#: A dual objective this far above the nominal cost, with no feasible point yet, suggests that there is none.
_SUSPECT = 1e6


class Workspace:
    """What every search on one problem shares: its coordinates, its formulations and the solver's paths."""

    def __init__(self, spec: Specification, coordinates: Coordinates | None = None) -> None:
        self.spec, self._given = spec, coordinates
        self.unknowns, self.orders = dimensions(spec)
        single = len(spec.vertices) == 1 and spec.disturbance is None and not spec.free_move
        single &= all(limit.signal == "input" or spec.channels is None for limit in spec.limits)
        self.paths = ["general"] if spec.per_vertex else paths(self.unknowns, self.orders, single)
        self._formulations: dict[tuple[Roles, bool], Formulation] = {}

    def require_memory(self, solver: str) -> None:
        too_many = self.spec.n_x + (self.spec.n_u if self.spec.gain is None else 0) > MOST_SIGNALS
        if solver != "structured" or self.spec.per_vertex or not self.paths or too_many:
            advice = f"; states and inputs may add up to {MOST_SIGNALS} at most" if too_many else ""
            require_memory(memory(solver, self.unknowns, self.orders), solver, self.unknowns, advice)

    @cached_property
    def coordinates(self) -> Coordinates:
        return self._given or Coordinates.nominal(self.spec)

    @cached_property
    def seen(self) -> Array:
        return unseen.seen_states(self.spec) | (self.spec.disturbance is not None or self.spec.free_move)

    @cached_property
    def seen_part(self) -> "Workspace | None":
        """The problem without the states that nothing feels, if there are any."""
        return Workspace(unseen.restricted(self.spec, self.seen)) if 0 < self.seen.sum() < len(self.seen) else None

    @cached_property
    def outermost(self) -> tuple[Array, "Workspace"]:
        """The vertices that a search among many starts with, and the problem on them."""
        chosen = few_vertices.outermost(self.spec)
        return chosen, self.on_vertices(chosen)

    def on_vertices(self, chosen: Array) -> "Workspace":
        return Workspace(few_vertices.restricted(self.spec, chosen), self.coordinates)

    def prepare(self, deadline: Deadline) -> None:
        """Find the coordinates, within a time limit."""
        if "coordinates" not in vars(self):
            with deadline.enforced():
                _ = self.coordinates

    def formulation(self, roles: Roles, *, sparse: bool = False) -> Formulation:
        if (roles, sparse) not in self._formulations:
            if len(self._formulations) > 8:
                self._formulations.clear()
            self._formulations[roles, sparse] = self.formulate(
                self.coordinates.sparse(self.spec) if sparse else self.coordinates, roles
            )
        return self._formulations[roles, sparse]

    def formulate(self, coordinates: Coordinates, roles: Roles) -> Formulation:
        kind = PerVertexFormulation if self.spec.per_vertex else Formulation
        if self.spec.disturbance is not None:
            kind = DisturbedFormulation
        return (FreeMoveFormulation if self.spec.free_move else kind)(self.spec, coordinates, roles)


@dataclass(frozen=True, eq=False)
class Answer:
    """A checked design, and the value of its goal."""

    certificate: Certificate
    value: float
    method: Method
    iterations: int
    waypoint: Array | None


class Search:
    """The search for one design. After `run`, `best` is the best checked answer and `bound` the best checked bound."""

    def __init__(self, workspace: Workspace, goal: Goal, deadline: Deadline = NEVER, *, whole: bool = False) -> None:
        """With `whole`, every vertex is in the problem from the start."""
        self._whole = whole or len(workspace.spec.vertices) <= few_vertices.many(workspace.spec)
        self.workspace, self.spec, self.goal, self.deadline = workspace, workspace.spec, goal, deadline
        self.best: Answer | None = None
        self.bound = 0.0
        self.dual: DualPoint | None = None
        self.failures: list[str] = []
        self.timing = Timing()
        self._roles = goal.roles(self.spec)
        #: Whether the last solve converged, and whether its design then passed the check.
        self._converged = self._passed = False
        self._method, self._solver, self._persist, self._has_made_room = Method(), "structured", True, False
        #: The formulation of the structured solver's last solve.
        self._form: Formulation
        self._last: Proposal | None = None
        #: An iterate of a nearby problem, from which the first solve starts.
        self.warm_start: Array | None = None

    @property
    def gap(self) -> float:
        return self.best.value / self.bound - 1 if self.best is not None and self.bound > 0 else np.inf

    def undecided(self) -> str:
        if self.deadline.passed:
            return f"the time limit of {self.deadline.seconds:g} s was reached"
        return "; ".join(dict.fromkeys(self.failures[-3:]))

    def after(self, previous: Step | None) -> "Search":
        """Let the first solve start where that of an earlier step passed."""
        self.warm_start = None if previous is None else previous._waypoint
        return self

    def run(self, solver: str = "structured", *, persist: bool = True) -> "Search":
        """Without `persist`, give up at the first sign that there is no design, which is quicker to show directly."""
        self._solver, self._persist, self._has_made_room = solver, persist, False
        with np.errstate(all="ignore"):
            if solver == "structured" and not self._whole and self._run_on_few_vertices():
                return self
            for stage in self._structured_stages() if solver == "structured" else self._other_stages():
                stage()
        return self

    def _structured_stages(self) -> list[Callable[[], None]]:
        """Each stage looks at what is known, and does nothing if it has no remedy for that."""
        return [
            self._follow_each_path,
            self._make_room_for_rounding,
            self._move_the_coordinates,
            self._make_room_for_rounding,
            partial(self._move_the_coordinates, again=True),
            self._make_room_for_rounding,
            self._fall_back_to_clarabel,
            self._seek_missing_bound,
        ]

    def _other_stages(self) -> list[Callable[[], None]]:
        return [partial(self._run_other, self._solver, _OTHER_MARGINS), self._seek_missing_bound]

    def _run_on_few_vertices(self) -> bool:
        """Solve on some vertices, and add those at which the design fails. Return False if that saves nothing."""
        chosen, workspace = self.workspace.outermost
        while len(chosen) <= few_vertices.most(self.spec):
            part = Search(workspace, self.goal, self.deadline, whole=True)
            part.warm_start = self.warm_start
            part.run(persist=self._persist)
            self.timing, self.failures = self.timing + part.timing, self.failures + part.failures
            if part.best is None:  # more vertices would not help
                return True
            start, proof = perf_counter(), part.best.certificate
            whole = self.spec  # the checks remember what they have prepared for this very object
            if proof.specification is not workspace.spec:
                whole = replace(proof.specification, vertices=self.spec.vertices)
            proof = replace(proof, specification=whole, design=few_vertices.extended(proof.design, whole, chosen))
            if holds := design_holds(proof):
                self.best = replace(part.best, certificate=proof)
                self._take_bound(None if part.dual is None else few_vertices.padded(part.dual, self.spec, chosen))
            else:
                margins = vertex_margins(proof)
                margins[chosen] = np.inf
                failing = np.argsort(margins)[: min(int((margins < 1e-12).sum()), max(len(chosen) // 2, 4))]
            self.timing += Timing(check=perf_counter() - start)
            if holds or not len(failing):
                return holds
            chosen = np.union1d(chosen, failing)
            workspace = self.workspace.on_vertices(chosen)
        return False

    def dual_point(self) -> DualPoint | None:
        """Return the structured solver's dual point, unchecked, and look for no design."""
        if (part := self.workspace.seen_part) is not None:
            seen = self.workspace.seen
            dual = Search(part, self.goal.restricted(seen), self.deadline).dual_point()
            return None if dual is None else unseen.padded(dual, self.spec, seen)
        form = self.workspace.formulation(self._roles)
        with np.errstate(all="ignore"):
            posed, proposal = self.goal.posed(form), None
            for path in self.workspace.paths if 0 < posed.size < np.inf else ():
                proposal = form.propose(
                    posed, Method(path=path), Stop(deadline=self.deadline, tolerance=self.goal.tolerance)
                )
                self.timing += proposal.timing
                if proposal.status in ("optimal", "time limit"):
                    break
        return None if proposal is None else proposal.dual

    def objective(self) -> float:
        """Return the solver's own least objective, unchecked, which may guide a search. Infinity if it found none."""
        form = self.workspace.formulation(self._roles)
        with np.errstate(all="ignore"):
            posed = self.goal.posed(form)._replace(waypoint=self.warm_start)
            stop = Stop(bounded=False, deadline=self.deadline, tolerance=GUIDING_GAP)
            proposal = form.propose(posed, Method(path=self.workspace.paths[0]), stop)
            self.warm_start = proposal.waypoint
            try:
                return self.goal.value(float(proposal.iterates[-1]().scalars[0]), posed)
            except (IndexError, np.linalg.LinAlgError):
                return np.inf

    def _follow_each_path(self) -> None:
        """The direct path is the most accurate, so it gets the last word on a design that fails its check."""
        self._form = self.workspace.formulation(self._roles)
        for path in self.workspace.paths:
            self._solve(self._form, Method(path=path), suspicious=not self._persist)
            if self._is_over():
                return

    def _move_the_coordinates(self, *, again: bool = False) -> None:
        """The solver stalled, so solve again in the coordinates of its last iterate."""
        if self._converged or self._is_over() or (again and self.best is None and not self._persist):
            return
        if (moved := self._moved(self._form)) is not None:
            self._form = moved
            self._solve(moved, self._method, suspicious=not self._persist)

    def _fall_back_to_clarabel(self) -> None:
        if self._persist and self.best is None and can_fall_back(self.workspace.unknowns, self.workspace.orders):
            self._run_other("clarabel", _OTHER_MARGINS[:3])

    def _seek_missing_bound(self) -> None:
        if self.best is not None and self.goal.bounded and self.gap > GAP_TARGET:
            self._seek_bound(self._solver)

    def _run_other(self, solver: str, margins: tuple[float, ...]) -> None:
        form = self.workspace.formulation(self._roles, sparse=True)
        for turn, margin in enumerate(margins):
            if self.deadline.passed or (turn > 1 and self.best is None and not self._persist):
                return
            retried = self.best is not None
            self._solve(form, Method(solver, margin=margin, precise=turn > 0))
            if self._passed and self.goal.bounded and not self.bound:
                self._seek_bound(solver)
            if self._passed and (self.gap <= 2 * GAP_TARGET or not self.goal.bounded or retried):
                return
            form = self._moved(form) or form

    def _is_over(self) -> bool:
        target = BOUND_GAP if has_loose_bound(self._method.path, self.workspace.unknowns) else GAP_TARGET
        if self._passed and self._converged and (self.gap <= target or not self._seeks_own_bound):
            return True
        return self.deadline.passed or (self._last is not None and self._last.status == "cut off")

    @property
    def _seeks_own_bound(self) -> bool:
        return self.goal.bounded and self.workspace.seen_part is None

    def _solve(
        self, form: Formulation, method: Method, margin: Array | None = None, *, suspicious: bool = False
    ) -> None:
        """Solve once, and keep whatever passes its check and improves on what is known."""
        posed = self.goal.posed(form)
        if margin is not None or self.warm_start is not None:
            posed, self.warm_start = posed._replace(margin=margin, waypoint=self.warm_start), None
        tightness = max(1.0, posed.limit_size / form.nearest_limit)
        bounded = self._seeks_own_bound and margin is None
        stop = Stop(
            self.goal.enough,
            _SUSPECT * tightness * tightness if suspicious else np.inf,
            bounded=bounded,
            deadline=self.deadline,
        )
        self._method, self._last = method, (proposal := form.propose(posed, method, stop))
        start = perf_counter()
        self._converged = proposal.status.startswith("optimal") or proposal.status == "settled"
        self._take_design(form, posed, proposal)
        if not self._passed:
            outcome = "an answer that failed the check" if proposal.iterates else "no feasible point"
            self.failures.append(f"{method.solver} ended with {proposal.status!r} and {outcome}")
        if self.goal.bounded and proposal.iterates and self.gap > GAP_TARGET:
            self._take_bound(proposal.dual)
        self.timing += proposal.timing + Timing(check=perf_counter() - start)

    def _take_design(self, form: Formulation, posed: Posed, proposal: Proposal) -> None:
        """An earlier iterate lies deeper inside and survives more rounding. It serves only where nothing else does."""
        for back, compute in enumerate(proposal.iterates[::-1]):
            if self._accepts(form, posed, compute):
                self._passed = back == 0
                return
            if self.best is not None or self.deadline.passed:
                break
        self._passed = False

    def _accepts(self, form: Formulation, posed: Posed, compute: Callable[[], Iterate], redraw: float = 1.0) -> bool:
        """Return whether an iterate's design passes its check, and keep it if it is the best so far."""
        assert self._last is not None
        try:
            iterate = compute()
            if redraw != 1:
                iterate = iterate._replace(roots=[redraw * J for J in iterate.roots])
            found = self.goal.answer(self.spec, form.design(iterate, posed), float(iterate.scalars[0]), posed)
        except np.linalg.LinAlgError:
            return False
        if found is not None and (self.best is None or found[1] < self.best.value):
            self.best = Answer(*found, self._method, self._last.iterations, self._last.waypoint)
        return found is not None

    def _take_bound(self, dual: DualPoint | None) -> None:
        if dual is not None and (bound := self.goal.bound(self.spec, dual)) > self.bound:
            self.bound, self.dual = bound, dual

    def _make_room_for_rounding(self) -> None:
        """The solver converged, but its P did not survive rounding to floats. Ask for a margin that covers that."""
        if not self._converged or self._passed or self._has_made_room:
            return
        form, self._has_made_room = self._form, True
        self._round_again(form)
        for share in _ROUNDING_ROOM:
            if self._last is None or not self._last.iterates or self._passed or self.deadline.passed:
                break
            try:
                roots = self._last.iterates[-1]().roots
            except np.linalg.LinAlgError:
                break
            diagonal = np.max([np.square(J @ form.coordinates.V).sum(axis=0) for J in roots], axis=0)
            self._solve(form, self._method, share * diagonal)
        self._converged = True

    def _round_again(self, form: Formulation) -> None:
        """A margin covers the worst rounding, which can cost far more than finding one that happens to pass."""
        assert self._last is not None
        start, posed = perf_counter(), self.goal.posed(form)
        for compute in map(cache, self._last.iterates):
            if not any(self.deadline.passed or self._accepts(form, posed, compute, draw) for draw in _REDRAWS):
                break
        self.timing += Timing(check=perf_counter() - start)

    def _moved(self, form: Formulation) -> Formulation | None:
        """Return the formulation in the coordinates of the last iterate."""
        if self._last is None or self._last.last is None:
            return None
        try:
            return self.workspace.formulate(form.centred_on(self._last.last()), self._roles)
        except np.linalg.LinAlgError:
            return None

    def _seek_bound(self, solver: str) -> None:
        """Another solver's dual point lies on the boundary, and unseen states leave ours no interior."""
        if (solver != "structured" or not self._seeks_own_bound) and not self.deadline.passed and not self.bound:
            self._take_bound(self.dual_point())

    def step(self, asked: str) -> Step | None:
        """Return the best design as a step, with its bound. `asked` is the solver that the user named."""
        if (best := self.best) is None:
            return None
        proof, solver = best.certificate, best.method.solver
        if self.dual is not None:
            proof = Certificate(proof.specification, proof.state, proof.u, proof.design, self.bound, self.dual)
        fallback, path = (
            None if solver == asked else self.failures[0],
            best.method.path if solver == "structured" else None,
        )
        return step_of(proof, solver, fallback, best.iterations, self.gap, self.timing, path, best.waypoint)
