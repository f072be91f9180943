"""The proof that a tube MPC, or a QP-MPC that tracks, keeps its limits and converges, and its check."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lmi.arrays import Array
from lmi.errors import SolverError
from lmi.exact import Exact, is_positive
from lmi.precise import Precise, rounded, solve
from robustmpc.proofs import polytope, terminal
from robustmpc.proofs.equilibria import is_held
from robustmpc.proofs.modes import growth
from robustmpc.proofs.plan import keeps_limits
from robustmpc.proofs.qp_certificate import premises
from robustmpc.proofs.report import Condition, Report
from robustmpc.proofs.tube import Tightening, Tube
from robustmpc.systems.sets import Multipliers

#: A plan's steady states may lie this many times further out than the state and the limits. Rounding then loses 1e-10.
_MODERATE = 1e6
#: Inputs count as reaching a direction if they move it by more than the root of this, beside the others.
_UNREACHED = 1e-30


@dataclass(frozen=True, eq=False, repr=False)
class TubeCertificate:
    """All that is needed to re-check such a controller with no solver.

    That is its data, the multipliers that end its chains and, for a statement about one state, a plan from it towards
    the steady state `wanted`.
    """

    tube: Tube
    multipliers: Multipliers | None
    state: Array | None = None
    inputs: Array | None = None
    wanted: Array | None = None

    @np.errstate(all="ignore")
    def check(self, *, exact: bool = False) -> Report:
        """Re-check every condition. The tightening and the terminal set are computed afresh.

        Parameters
        ----------
        exact : bool
            Has no effect: this check works in high precision, and turns to exact arithmetic where floats leave doubt.

        Returns
        -------
        Report
        """
        tube, tightening = self.tube, Tightening(self.tube)
        found, unstable = premises((tube.vertex,), tube.stage, tube.first_difference, False)
        conditions, facts = [*found[:2], *_loops(tightening)], {}
        if all(condition.holds for condition in conditions):
            try:
                facts["tightening"] = dict(zip(tightening.names, tightening.worst.tolist(), strict=True))
                conditions += [_room(tightening), terminal_set(tightening, self.multipliers), _convergence(tightening)]
                conditions += [] if self.state is None else [_feasibility(self, tightening)]
            except SolverError as error:
                conditions.append(Condition("tightening", None, detail=str(error)))
        return Report(tuple(conditions), unstable, facts, self)

    def __repr__(self) -> str:
        n, m = self.tube.vertex.B.shape
        return f"TubeCertificate(n_x={n}, n_u={m}, horizon={self.tube.horizon})"


def _loops(tightening: Tightening) -> Iterator[Condition]:
    tube = tightening.tube
    A, B, _ = tube.vertex
    if tube.lengths is not None:
        yield terminal.decrease(terminal.Loop([tube.vertex], tube.stage, tube.gain), tube.terminal_cost, None)
    if (observer := tube.observer) is not None:
        own = len(observer.L)
        loops = {"tube gain": growth(A, B, observer.K), "observer": growth(A[:own, :own], observer.L, -observer.C)}
        for name, loop in loops.items():
            outcome = loop.stable if loop.settled else None
            yield Condition(f"{name} stable", outcome, 1 - loop.radius, detail=f"spectral radius {loop.radius:.4g}")
        yield Condition("memory is known exactly", not (A[own:, :own].any() or tube.vertex.Bw[own:].any()))
    if tube.steady is not None:
        definite = is_positive(Exact.of(tube.steady.weight), strict=True)
        yield Condition("steady states are equilibria", tightening.basis is not None and definite)
    if tube.centre is not None:
        x, u = np.split(tube.centre, [len(A)])
        held = is_held(np.hstack([A - np.eye(len(A)), tube.vertex.Bw]), np.append(x, tube.load), B, u)
        yield Condition("the centre is an equilibrium", held and tube.steady is not None)


def _room(tightening: Tightening) -> Condition:
    """A plan ends at, or converges to, a steady state, which must keep the limits whatever the disturbance does."""
    name, left = "limits leave room", tightening.centred_room - tightening.worst
    if (left >= 0).all():
        return Condition(name, True)
    tightest = tightening.names[int(left.argmin())]
    return Condition(
        name, False, float(left.min()), detail=f"the steady state breaks {tightest}, once that is tightened"
    )


def terminal_set(tightening: Tightening, found: Multipliers | None) -> Condition:
    tube = tightening.tube
    if tube.lengths is None:
        detail = "the plan ends at a steady state"
        if tube.rigid:
            detail += ", and starts where the last one led, so each step needs `previous`"
        return Condition("terminal equality", tube.disturbance is None or tube.follows_plan, detail=detail)
    name, margin = "terminal set invariant", float(link_margins(tightening, tube.lengths, found).min(initial=1))
    if margin >= -polytope.TOLERANCE and (tube.lengths >= 1).all():
        return Condition(name, True, margin, detail="the tightened limits hold on it, at every later step")
    return Condition(name, False, detail="the multipliers do not show that it implies the next tightened limits")


def link_margins(tightening: Tightening, lengths: Array, found: Multipliers | None) -> Array:
    """Return by how much the terminal set is shown to imply the link that follows each chain."""
    region, links = tightening.region(lengths), tightening.next_links(lengths)
    if region is None:
        return np.where(links.rows.any(axis=1) | (links.room < 0), -np.inf, 1.0)
    return np.full(len(lengths), -np.inf) if found is None else polytope.margins(region, links, found)


def _convergence(tightening: Tightening) -> Condition:
    """The cost falls only under the disturbance that plans count on, which the limits must allow for."""
    tube = tightening.tube
    if tube.steady is not None and (obstacle := arrival_obstacle(tightening)) is not None:
        return Condition("convergence", False, detail=f"the loop may stop short of its set-point: {obstacle}")
    unknown = {"w": tube.unforeseen, "noise": None if tube.observer is None else tube.observer.noise}
    for signal, bound in unknown.items():
        if bound is not None and not bound.holds(0 * bound.centre):
            detail = f"the plans count on {signal} = 0, which is outside its bound, so only the limits are proved"
            return Condition("convergence", None, detail=detail, required=False)
    when = "with w at the middle of its bound" if tube.load.any() else "with w = 0"
    if tube.observer is not None:
        when += " and no noise"
    if tube.steady is None:
        return Condition("convergence", True, detail=f"{when}, the state converges to the origin")
    return Condition("convergence", True, detail=f"{when}, the state reaches the nearest admissible steady state")


def arrival_obstacle(tightening: Tightening) -> str | None:
    """A plan at rest must be able to move to every steady state nearby (Limon et al. 2008). Say what prevents that."""
    tube, left = tightening.tube, tightening.centred_room - tightening.worst
    least = np.where(tightening.room == 0, polytope.TOLERANCE * tightening.limit_sizes, 0)
    for k in np.flatnonzero((left <= least) & tightening.limits.any(axis=1)):
        return f"no steady state lies strictly inside {tightening.names[k]}; widen that limit"
    if tube.lengths is None and not _moves_between_steady_states(tightening):
        return f"a horizon of {tube.horizon} is too short to go from one steady state to another; try a longer one"
    return None


def _moves_between_steady_states(tightening: Tightening) -> bool:
    """Return whether the inputs of one horizon can take the origin to each steady state."""
    assert tightening.basis is not None
    (A, B, _), n, units = tightening.tube.vertex, tightening.n, tightening.scale.units
    response, gramian = Precise(B * units[n:]), Precise(np.zeros((n, n)))
    for _ in range(min(tightening.tube.horizon, n)):
        response, gramian = A @ response, gramian + response @ response.T
    diagonal, targets = np.diag(rounded(gramian)), tightening.basis[:n].precise(gramian.bits)
    ridge = np.diag(np.where(diagonal > 0, _UNREACHED * diagonal, 1.0))
    missed = np.abs(rounded(ridge @ solve(gramian + ridge, targets))) / units[:n, None]
    return bool((missed <= 1e-8 * np.abs(tightening.basis.rounded() / units[:, None]).max(axis=0)).all())


def _feasibility(proof: TubeCertificate, tightening: Tightening) -> Condition:
    assert proof.state is not None and proof.inputs is not None
    name, inputs, wanted, m = "feasible at x0", proof.inputs.copy(), proof.wanted, tightening.m
    if proof.tube.steady is not None:
        if wanted is None:
            return Condition(name, False, detail="the plan has no steady state")
        inputs[1:, m:] = 0  # only the first stage moves the steady state
        if not _is_moderate(tightening, proof.state, np.abs(wanted) + np.abs(inputs[0, m:])):
            wanted, inputs[0, m:] = wanted + inputs[0, m:], 0  # the same plan, measured from its own steady state
            if len(tightening.room) and not _is_moderate(tightening, proof.state, np.abs(wanted)):
                return Condition(name, None, detail="the plan's steady state is too far out to check in floats")
    if keeps_limits(tightening.window(proof.tube.lengths), tightening.given(proof.state, wanted), inputs):
        return Condition(name, True)
    return Condition(name, False, None, proof.state, "the plan's inputs do not keep the tightened limits")


def _is_moderate(tightening: Tightening, x: Array, theta: Array) -> bool:
    """Return whether floats can measure a state from a steady state, and lose nothing that a limit would notice."""
    steady, centre, units = tightening.tube.steady, tightening.tube.centre, tightening.scale.units
    assert steady is not None
    terms = np.abs(steady.basis) @ (np.abs(steady.anchor) + theta) + (0.0 if centre is None else np.abs(centre))
    data = np.abs(np.append(x / units[: len(x)], tightening.scale.distances)).max()
    return bool((terms / units).max() <= _MODERATE * max(data, tightening.typical_distance))
