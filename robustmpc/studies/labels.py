"""A label is a verdict: a step keeps its guarantee only if the premises of that guarantee held in the run."""

import numpy as np

from lmi.arrays import Array
from lmi.formulations.data import Vertex
from robustmpc.controllers.running import Action, Running
from robustmpc.proofs.table import holds_on
from robustmpc.systems.hull import covers
from robustmpc.systems.models import System

#: The labels that promise the limits.
PROMISES = ("certified", "relaxed gamma", "no gamma")


class Watch:
    """Follows one running controller. What a run does not know of its plant, such as that of a function, is trusted."""

    def __init__(self, running: Running, plant: System | None) -> None:
        self._running, self._problem, self._plant = running, running.problem, plant
        self._last_input, self._memory = running.problem.rest_input, running.memory
        #: Why an observer's error may be out of its bounds, from the first step at which a premise failed.
        self._lost = ""

    def sensed(self, noise: Array, first_error: Array | None) -> None:
        """Note one measurement's noise and, at the start, the error of the first estimate."""
        observer = self._running.observer
        if observer is not None and not (
            observer.noise.holds(noise) and (first_error is None or observer.first.holds(first_error))
        ):
            self._lost = self._lost or "the noise, or the first estimate, was outside its bounds"

    def reviewed(self, action: Action, x: Array, x_next: Array, vertex: Vertex | None, w: Array | None) -> Action:
        """Return the action of a step from x to x_next, without its guarantee if a premise failed."""
        cause = self._failed_premise(action, vertex, w) if action.guarantee in PROMISES else ""
        cause = cause or self._lost
        if action.guarantee in PROMISES and not cause and (name := self._broken_limit(action.u, x, x_next, w)):
            cause = f"the step broke {name}"
        if self._running.observer is not None:
            self._lost = cause
        self._last_input, self._memory = action.u, self._running.memory
        return Action(action.u, "outside the model", note=cause) if cause and action.guarantee in PROMISES else action

    def _failed_premise(self, action: Action, vertex: Vertex | None, w: Array | None) -> str:
        model, bound = self._problem.system, self._problem.disturbance
        pushed = w is not None and bool(w.any() if vertex is None else (vertex.Bw @ w).any())
        if vertex is not None and self._plant is not model:
            with np.errstate(all="ignore"):
                with_disturbance = pushed and (model.n_w > 0 or bound is not None)
                covered = covers(model.vertices, model.channels, vertex, with_disturbance=with_disturbance)
                if not (
                    covered or (action.certificate and not with_disturbance and holds_on(action.certificate, vertex))
                ):
                    return "the plant is not one that the controller's system allows"
        if bound is None:
            limited = pushed and self._problem.limits_the_state
            return "the disturbance has no bound, so the limits on the state are not proved" if limited else ""
        if w is None or (w.shape == bound.centre.shape and bound.holds(w) and self._enters_alike(vertex)):
            return ""
        return "" if not pushed and bound.holds(0 * bound.centre) else "the disturbance is outside its bounds"

    def _enters_alike(self, vertex: Vertex | None) -> bool:
        """A disturbance within its bound is no premise if the plant does not feel it as the model does."""
        model = self._problem.system
        return (
            vertex is None
            or self._plant is model
            or covers(model.vertices, model.channels, vertex, with_disturbance=True)
        )

    def _broken_limit(self, u: Array, x: Array, x_next: Array, w: Array | None) -> str | None:
        """Pending inputs that the run's states leave out are the controller's own."""
        system = self._problem.system
        now, following = (
            np.append(state, memory[len(state) : system.n_x])[: system.n_x]
            for state, memory in ((x, self._memory), (x_next, self._running.memory))
        )
        if w is None or len(w) != system.n_w:
            w = np.zeros(system.n_w) if self._problem.disturbance is None else self._problem.disturbance.centre
        return self._problem.broken_limit(now, u, self._last_input, following, w)
