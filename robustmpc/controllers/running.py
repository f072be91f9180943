"""A controller in a loop: it carries the memory, always gives an input if it can, and says which guarantee held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import Array
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.action import Action as Action
from robustmpc.controllers.monitor import Monitor
from robustmpc.problem import states
from robustmpc.problem.definition import Problem
from robustmpc.problem.estimator import Belief, Estimator
from robustmpc.problem.memory import Form
from robustmpc.proofs.tube import Observer
from robustmpc.systems import arguments


class Request(NamedTuple):
    """What a controller is asked: the state with its memory, the estimated load, and the user's own arguments.

    `carried` is what the controller returned at the step before, and `surprised` says that that step broke its promise.
    """

    state: Array
    time: int
    carried: Any
    load: Array | None
    set_point: Any
    reference: Any
    disturbances: Any
    opposite: Any
    plant: Any = None
    surprised: bool = False


class Reply(NamedTuple):
    """An action, the state with the memory that it leaves, and whatever the next step should get back.

    A tube with an observer adds the `nominal` state that its plan starts from.
    """

    action: Action
    memory: Array
    carried: Any = None
    nominal: Array | None = None


class Running:
    """What `start` returns. Call `step` once per sample, and apply each input that it gives."""

    def __init__(
        self,
        problem: Problem,
        form: Form,
        act: Callable[[Request], Reply],
        takes: tuple[str, ...],
        estimate: Any = None,
        estimator: Estimator | None = None,
        observer: Observer | None = None,
        monitor: Monitor | None = None,
    ) -> None:
        """`takes` names the arguments of `step` that the controller knows. A tube's `observer` gives its state."""
        self.problem, self.observer = problem, observer
        #: It tests each step's promise. A controller that promises nothing has none.
        self.monitor = monitor
        self.takes = takes
        self._form, self._act, self._estimator = form, act, estimator
        self._time, self._carried = 0, None
        self._set_point: Array | None = None
        #: The state with the controller's memory, as the last step left it.
        self.memory = form.at_rest(np.zeros(form.own), problem.rest_input)
        if estimate is not None and problem.measured is None:
            raise InputError("estimate needs a controller that measures outputs: give it `measured`")
        if estimate is None and observer is not None:
            raise InputError("this tube needs start(estimate=...), a first estimate that is within estimate_bounds")
        self._observed = None if estimate is None else states.own_state(problem.system, "estimate", estimate)
        self._belief = None if self._observed is None else Belief(self._observed, np.zeros(form.own))

    def step(
        self,
        y: Any,
        *,
        set_point: Any = None,
        reference: Any = None,
        disturbances: Any = None,
        opposite: Any = None,
        plant: Any = None,
    ) -> Action:
        """Return the input for this sample.

        The measurement also tests what the step before promised. If the plant did something that the model does not
        allow, this step's guarantee is "outside the model".

        Parameters
        ----------
        y : array_like
            The state or, for a controller with `measured`, the measurement.
        set_point : array_like, optional
            It holds from this step on.
        reference, disturbances, opposite : array_like, optional
            As in the controller's `solve`, for this step alone.
        plant : LinearSystem, optional
            The present plant, for a scheduled controller.

        Returns
        -------
        Action

        Raises
        ------
        InfeasibleError, SolverError
            If the controller has no input, and nothing to fall back on. The step then counts as not taken.
        """
        given = {"set_point": set_point, "reference": reference, "disturbances": disturbances, "opposite": opposite}
        given["plant"] = plant
        for name, value in given.items():
            if value is not None and name not in self.takes:
                raise InputError(f"this controller takes no {name}; {_WHO_TAKES[name]}")
        if set_point is None and reference is None:
            given["set_point"] = self._set_point
        measured = self.problem.measured
        y = y if measured is None else arguments.vector("y, which has one entry per row of measured,", y, len(measured))
        state, belief = self._estimated(y)
        load = belief.load if belief is not None and self.problem.offset_free else None
        monitor = self.monitor
        broken = "" if monitor is None else monitor.tested(state)
        surprised = monitor is not None and (bool(broken) or monitor.is_broken)
        try:
            reply = self._act(Request(state, self._time, self._carried, load, **given, surprised=surprised))
        except (InfeasibleError, SolverError) as error:
            cause = f" (in the step before, {broken})" if broken else ""
            error.args = (f"at step {self._time}, {error}{cause}",)
            raise
        self._predict(state, belief, y, reply.action.u, disturbances)
        self._time, self.memory, self._carried = self._time + 1, reply.memory, reply.carried
        self._set_point = None if given["set_point"] is None else self.problem.read_set_point(given["set_point"])
        if monitor is None:
            return reply.action
        if reply.nominal is not None:
            monitor.sensed(y, state, reply.nominal)
        return monitor.promised(state, reply.action, reply.memory, broken)

    def _estimated(self, y: Any) -> tuple[Array, Belief | None]:
        """Return the state to plan from, with its memory, and the estimator's belief."""
        state, belief = None, self._belief
        if self.problem.measured is None:
            state = self._form.state(y, self.memory)
            y = state[: self._form.own]
        if self._estimator is not None:
            first = belief or Belief(self._estimator.first_guess(y), np.zeros(self._form.own))
            belief = self._estimator.corrected(first, y)
        if state is None:
            own = self._observed if self.observer is not None or belief is None else belief.state
            state = self._form.state(own, self.memory)
        return state, belief

    def _predict(self, state: Array, belief: Belief | None, y: Any, u: Array, disturbances: Any) -> None:
        system, bound = self.problem.system, self.problem.disturbance
        w = np.zeros(system.n_w) if bound is None else bound.centre
        if self._estimator is not None and belief is not None:
            known = w if disturbances is None else arguments.array("disturbances", disturbances).ravel()[: system.n_w]
            self._belief = self._estimator.predicted(belief, state, u, known)
        if self.observer is not None:
            self._observed = self.observer.next_estimate(system.vertices[0], state, u, w, y)


_WHO_TAKES = {
    "set_point": "RobustMPC, CustomMPC, QPMPC and TubeMPC do",
    "plant": "a CustomMPC with scheduled=True does",
    "reference": "QPMPC and TubeMPC do",
    "disturbances": "QPMPC does",
    "opposite": "the controllers TR-OT and TR-OQ of a two-way line do",
}
