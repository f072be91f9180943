"""The plans of a tube for an uncertain plant: propose, the cheapest way first, until one passes its check."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.deadline import Deadline
from lmi.errors import InfeasibleError, InputError, SolverError
from robustmpc.controllers.qp.horizon import Solved
from robustmpc.controllers.qp.multiples import BEYOND
from robustmpc.controllers.qp.plan import Plan, plan_of
from robustmpc.controllers.qp.stage import Posing
from robustmpc.controllers.setting_up import setting_up
from robustmpc.controllers.uncertain.design import design, model_of
from robustmpc.controllers.uncertain.program import Program
from robustmpc.problem.definition import Aim
from robustmpc.proofs.uncertain_tube import Course, UncertainTubeCertificate
from robustmpc.systems import arguments


class UncertainTube:
    """States here include the controller's memory."""

    observer = estimator = sight = None

    def __init__(self, posing: Posing, horizon: int, gain: Any, most_facets: int) -> None:
        self.posing, problem, system = posing, posing.problem, posing.form.system
        for name, asked in (("output", problem.measured is not None), ("offset_free", problem.offset_free)):
            if asked:
                other = "; RobustMPC takes it on an uncertain one" if name == "offset_free" else ""
                raise InputError(f"a tube with {name} needs a known system{other}")
        with setting_up(problem.time_limit) as deadline:
            units = posing.stage.natural_units(system.vertices[0])
            model, given = model_of(posing, horizon), self._read(gain)
            self.model, self._shapes, parts = design(model, units, given, most_facets, problem.system.n_x)
            self.proof = UncertainTubeCertificate(self.model, tuple(parts))
            for condition in self.proof.design_conditions():
                if condition.required and not condition.holds:
                    raise SolverError(f"the tube is undecided, since it failed its check: {condition}; try RobustMPC")
            self._checker, self.centre = self.proof.checker, self.model.centre[: system.n_x]
            self._program, self._splits = Program(self._checker), self._cheapest_splits()
            self._at_rest = self._rest(deadline)

    def _read(self, gain: Any) -> Array | None:
        """One gain, or several in a stack. With one input, the rows of a matrix are gains."""
        if gain is None:
            return None
        (n, m), name = self.posing.form.system.vertices[0].B.shape, f"gain{self.posing.form.listing}"
        given = arguments.array(name, gain)
        several = given.ndim == 3 or (given.ndim == 2 and m == 1 and given.shape[1] == n)
        arguments.count("the number of gains", len(given) if several else 1, 1, 8)
        return np.array([arguments.matrix(name, K, m, n) for K in (given if several else [given])])

    @property
    def gain(self) -> Array:
        return self.proof.parts[0].K

    @property
    def tightening(self) -> dict[str, float]:
        """What the disturbance takes of each limit at the centre."""
        model, taken = self.model, np.zeros(len(self.model.room))
        np.maximum.at(taken, model.limit_of, self._checker.roll(self.centre, self._at_rest).used[-1])
        return dict(zip(model.names, taken.tolist(), strict=True))

    def _cheapest_splits(self) -> list[Array]:
        """Return the matrices that split a state among the gains at the least cost, where no limit binds."""
        costs = [part.P for part in self.proof.parts if part.P is not None]
        if len(costs) < 2:
            return [np.eye(len(self.centre))]
        units = np.diag(costs[0]) ** -0.5
        inverses = [np.linalg.inv(P * np.outer(units, units)) for P in costs]
        return [inverse @ np.linalg.inv(sum(inverses)) * units[:, None] / units for inverse in inverses]

    def _rest(self, deadline: Deadline) -> list[Course]:
        """Return a plan at the centre: with no moves, if one gain bears all of the disturbance."""
        for bearer in np.eye(len(self._shapes)).tolist():
            if self._checker.holds(self.centre, plan := self._unmoved(self.centre, bearer)):
                return plan
        for plan in chain(*(self._solved(self.centre, deadline, again=again) for again in (False, True))):
            if self._checker.holds(self.centre, plan):
                return plan
        whole = np.append(0 * self.centre, 1.0)
        found = self._program.furthest(0 * whole, whole, deadline)
        if found is None or not self._program.rules_out(whole, found[2]):
            raise SolverError("the tube is undecided: no plan at the set-point passed the check; try RobustMPC")
        raise InfeasibleError(
            f"the disturbance is too large for {self._program.tightest(found[2], self.model)} in this tube: about "
            f"{max(found[0], 0):.3g} times it would do"
        )

    def _unmoved(self, x: Array, shares: Sequence[float]) -> list[Course]:
        """Return the plan with no moves. It ends in the least section that maps into itself, widened to hold it."""
        moves = np.zeros((self.model.horizon, self.model.shape[1]))
        plan = [
            Course(split @ (x - self.centre), share, moves, x)
            for split, share in zip(self._splits, shares, strict=True)
        ]
        plan, ended = self._checker.completed(x, plan), []
        for index, (shape, course) in enumerate(zip(self._shapes, plan, strict=True)):
            stages = self._checker.sections(index, x, plan)
            reached, settled = [next(stages)[0] for _ in range(len(moves) + 1)][-1], course.share * shape.settled
            last = settled + 1.000001 * ((reached - settled) / shape.shrinking).max(initial=0) * shape.shrinking
            ended.append(course._replace(last=shape.bounds.closed(shape.shrinking, last, course.share)))
        return ended

    def _solved(self, x: Array, deadline: Deadline, *, again: bool = False) -> Iterator[list[Course]]:
        if (plan := self._program.solve(x - self.centre, deadline, again=again)) is not None:
            yield self._checker.completed(x, plan)

    def _proposals(self, x: Array, previous: Plan | None, deadline: Deadline) -> Iterator[list[Course]]:
        """A plan with no moves is optimal where it is feasible. Raise `InfeasibleError` if none is shown to exist."""
        if self._may_need_no_moves(x):
            yield self._unmoved(x, [course.share for course in self._at_rest])
        yield from self._solved(x, deadline)
        yield from self._shifted(x, previous)
        found = self._furthest(x - self.centre, deadline)
        if found is not None and self._program.rules_out(np.append(x - self.centre, 1.0), found[2]):
            raise InfeasibleError(
                f"the state is too large for {self._program.tightest(found[2], self.model)} in this tube: about "
                f"{max(found[0], 0):.4g} times it is feasible; try a longer horizon"
            )
        yield from self._solved(x, deadline, again=True)

    def _shifted(self, x: Array, previous: Plan | None) -> Iterator[list[Course]]:
        """With one gain, the rest of the plan before is feasible wherever that plan's premises held."""
        proof, rest = None if previous is None else previous.certificate, self._at_rest
        if len(rest) == 1 and isinstance(proof, UncertainTubeCertificate) and proof.plan is not None:
            _, _, moves, last = proof.plan[0]
            if moves.shape == rest[0].moves.shape and last.shape == rest[0].last.shape:
                yield [Course(x - self.centre, 1.0, np.vstack([moves[1:], 0 * moves[:1]]), last)]

    def _may_need_no_moves(self, x: Array) -> bool:
        used = sum(
            bounds.signals.rows[bounds.signals.limits] @ (split @ (x - self.centre))
            for bounds, split in zip(self._checker.bounds, self._splits, strict=True)
        )
        return bool(((used <= self._checker.room) | self.model.on_next_alone[self.model.limit_of]).all())

    def plan(
        self, x: Array, aim: Aim | None, previous: Plan | None, load: Array | None = None, surprised: bool = False
    ) -> Plan:
        """Each plan starts from the state, so it needs neither a `load` nor to know whether it was `surprised`."""
        own = self.posing.problem.set_point
        if aim is not None and (aim.reference is not None or np.any(aim.set_point != (0 if own is None else own))):
            raise InputError("a tube for an uncertain system has one fixed set_point; RobustMPC takes one that changes")
        with setting_up(self.posing.problem.time_limit) as deadline:
            for plan in self._proposals(x, previous, deadline):
                if self._checker.holds(x, plan):
                    prove = partial(replace, self.proof, state=x, plan=tuple(plan))
                    return plan_of(
                        self.posing, self._nominal(plan), prove, None, None if own is None else self.centre, x
                    )
        raise SolverError("the tube's QP is undecided: no solver gave a plan, or a conflict, that passes the check")

    def _nominal(self, plan: Sequence[Course]) -> Solved:
        """Return what a plan does to the mean plant, with w at its middle, and the plan's cost."""
        (n, m), mean = self.model.shape, np.mean(self.model.motions(), axis=0)
        A, B, cost = mean[:, :n], mean[:, n : n + m], 0.0
        drift = mean @ np.append(self.model.centre, self.model.disturbance.centre) - self.centre
        states, inputs = (
            np.tile(self.centre, (self.model.horizon + 1, 1)),
            np.tile(self.model.centre[n:], (self.model.horizon, 1)),
        )
        for part, course in zip(self.proof.parts, plan, strict=True):
            e = course.start
            cost += np.sum(course.moves @ part.move_weight * course.moves) + (0 if part.P is None else e @ part.P @ e)
            states[0] += e
            for k, move in enumerate(course.moves):
                u = part.K @ e + move
                e = A @ e + B @ u + course.share * drift
                inputs[k] += u
                states[k + 1] += e
        return Solved(inputs, states, float(cost))

    def _furthest(self, deviation: Array, deadline: Deadline) -> Any:
        return self._program.furthest(np.append(0 * deviation, 1.0), np.append(deviation, 0.0), deadline)

    def largest_multiple(self, x: Array) -> tuple[float, bool]:
        """Return a multiple of the distance to the centre that has a checked plan, and whether 1% more is ruled out."""
        deviation = x - self.centre
        if not (deviation.any() and len(self.model.room)):
            return np.inf, True
        with setting_up(self.posing.problem.time_limit) as deadline:
            if (found := self._furthest(deviation, deadline)) is None:
                raise SolverError("the largest multiple is undecided: its linear program failed")
            multiple, plan, prices = found
            for share in (1.0, 1 - 1e-5, 1 - 1e-3):
                state = self.centre + share * multiple * deviation
                plans = [plan] if share == 1 else self._solved(state, deadline)
                if any(self._checker.holds(state, own) for own in plans):
                    beyond = np.append(BEYOND * share * multiple * deviation, 1.0)
                    return share * multiple, self._program.rules_out(beyond, prices)
        raise SolverError("the largest multiple is undecided: no plan passed the check")
