"""The steps of a QP-MPC that regulates to the origin, and its proof."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError
from robustmpc.controllers.qp.evidence import terminal_evidence
from robustmpc.controllers.qp.horizon import Horizon, Solved
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.qp.terminal import Terminal, synthesise
from robustmpc.controllers.setting_up import setting_up
from robustmpc.proofs.plan import Given
from robustmpc.proofs.qp_certificate import QPCertificate, stages_ahead
from robustmpc.proofs.stage import Window
from robustmpc.systems import arguments


class Regulator:
    """The system may vary in time. States here include the controller's memory."""

    def __init__(self, posing: Posing, horizon: int, first_difference: bool, asked: Terminal, max_faces: int) -> None:
        self.posing, self.horizon, self.first_difference, self.asked = posing, horizon, first_difference, asked
        self.vertices, self.stage, self.max_faces = posing.form.system.vertices, posing.stage, max_faces
        self.preview, self._seconds = bool(getattr(posing.problem.system, "preview", False)), posing.problem.time_limit

    def changed(self, *, horizon: int | None = None, free_end: bool = False) -> Regulator:
        """Return one with the same terminal ingredients, but another horizon or no terminal set."""
        other = Regulator(self.posing, horizon or self.horizon, self.first_difference, self.asked, self.max_faces)
        other.terminal = self.terminal._replace(set=None) if free_end else self.terminal
        return other

    @cached_property
    def terminal(self) -> Terminal:
        with setting_up(self._seconds) as deadline:
            return synthesise(self.vertices, self.stage, self.asked, self.horizon, self.max_faces, deadline)

    @cached_property
    def qp(self) -> Horizon:
        held = [] if self.posing.moves is None else map(self.posing.held, self.vertices)
        rest = (self.stage, self.horizon, self.first_difference, *self.terminal[:2])
        return Horizon((*self.vertices, *held), *rest, varies=len(self.vertices) > 1)

    def stages(self, time: int) -> tuple[int, ...]:
        """Return the place of each coming stage among the QP's vertices."""
        count, moves, time = len(self.vertices), self.posing.moves or self.horizon, arguments.count("time", time, 0)
        ahead = (0,) * self.horizon if count == 1 else stages_ahead(count, self.preview, time, self.horizon)
        if moves == self.horizon:
            return ahead
        return (*ahead[:moves], *(count + k for k in ahead[moves:]))

    def window(self, time: int = 0) -> Window:
        return self.qp.tools(self.stages(time)).window

    def known(self, disturbances: Any) -> Array:
        shape = (self.horizon, self.posing.problem.system.n_w)
        return np.zeros(shape) if disturbances is None else arguments.matrix("disturbances", disturbances, *shape)

    def given(self, x: Any, disturbances: Any = None) -> Given:
        return Given(arguments.vector("x", x, len(self.stage.now)), self.known(disturbances), self.qp.room)

    def solve(
        self, x: Array, time: int = 0, disturbances: Any = None, soft: bool = False
    ) -> tuple[Solved, dict[str, float]]:
        """Return the plan, and the limits that it breaks."""
        given = Given(x, self.known(disturbances), self.qp.room)
        stages, deadline = self.stages(time), Deadline(self._seconds)
        try:
            return self.qp.solve(given, stages, deadline), {}
        except InfeasibleError as error:
            if not soft:
                advice = "try soft=True" if self.terminal.set is None else "try a longer horizon"
                raise InfeasibleError(f"{error}; {advice}") from None
            return self.qp.solve_softened(given, stages, deadline)

    def furthest(self, start: Array, other: Array) -> float | None:
        """Return a guess at how many times the way from one state to the other has a plan."""
        return self.qp.furthest(self.given(start), self.given(other), self.stages(0), Deadline(self._seconds))

    @cached_property
    def proof(self) -> QPCertificate:
        if self.posing.moves is not None:
            raise InputError("a controller with a control_horizon has no certificate; verify_stability says what holds")
        terminal, own_gain = self.terminal, self.asked.gain is not None
        with setting_up(self._seconds) as deadline:
            evidence = terminal_evidence(self.vertices, self.stage, terminal, own_gain, self.horizon, deadline)
        controller = (self.vertices, self.preview, self.stage, self.horizon, self.first_difference)
        return QPCertificate(*controller, *terminal[:2], *evidence)

    def certificate(self, state: Array | None = None, inputs: Array | None = None, time: int = 0) -> QPCertificate:
        return replace(self.proof, state=state, inputs=inputs, time=time)
