"""The proof that a QP-MPC is stable, and its check."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmi.arrays import Array, diagonal_scale
from lmi.exact import Exact, is_positive
from lmi.formulations.data import Vertex
from lmi.precise import rounded
from robustmpc.proofs import terminal
from robustmpc.proofs.exact import semidefinite_lift
from robustmpc.proofs.modes import growth, reach
from robustmpc.proofs.plan import Given, keeps_limits
from robustmpc.proofs.report import Condition, Report
from robustmpc.proofs.stage import Stage, TerminalSet, Window
from robustmpc.systems.sets import Polytope


@dataclass(frozen=True, eq=False, repr=False)
class QPCertificate:
    """All that is needed to re-check a QP-MPC's stability with no solver.

    That is the controller, a local gain, the multipliers of a polytopic terminal set and, for a statement about one
    state, the inputs of a plan from it.
    """

    vertices: tuple[Vertex, ...]
    preview: bool
    stage: Stage
    horizon: int
    first_difference: bool
    terminal_cost: Array | None
    terminal_set: TerminalSet
    gain: Array | None = None
    multipliers: terminal.SetEvidence | None = None
    state: Array | None = None
    inputs: Array | None = None
    time: int = 0

    @np.errstate(all="ignore")
    def check(self, *, exact: bool = False) -> Report:
        """Re-check every condition.

        Parameters
        ----------
        exact : bool
            Has no effect: wherever floats leave doubt, this check always turns to exact arithmetic.

        Returns
        -------
        Report
        """
        conditions, unstable = premises(self.vertices, self.stage, self.first_difference, self.preview)
        facts: dict[str, Any] = {}
        conditions += _terminal(self, facts)
        if self.state is not None:
            conditions.append(_feasibility(self))
        return Report(tuple(conditions), facts.pop("unstable", False) or unstable, facts, self)

    def window(self, time: int) -> Window:
        systems = tuple(self.vertices[k] for k in stages_ahead(len(self.vertices), self.preview, time, self.horizon))
        return Window(systems, self.stage, self.first_difference, self.terminal_cost, self.terminal_set)

    def __repr__(self) -> str:
        return f"QPCertificate(n_x={len(self.stage.now)}, n_u={len(self.stage.R)}, horizon={self.horizon})"


def stages_ahead(count: int, preview: bool, time: int, horizon: int) -> tuple[int, ...]:
    return tuple(min(time + preview * j, count - 1) for j in range(horizon))


def premises(
    vertices: tuple[Vertex, ...], stage: Stage, first_difference: bool, preview: bool
) -> tuple[list[Condition], bool]:
    """Return the conditions that need no terminal ingredients, and whether no controller at all could be stable."""
    found = reach(*vertices[-1][:2])
    details = {
        True: "",
        False: f"no input moves the mode of modulus {found.modulus:.6g}",
        None: "no stabilising gain was found",
    }
    margin = 1 - found.modulus if found.stabilisable is False else None
    conditions = [
        _weights(stage, vertices[-1].A, first_difference),
        Condition("stabilisable", found.stabilisable, margin, found.direction, details[found.stabilisable]),
        _origin(stage),
    ]
    if len(vertices) > 1 and not preview:
        detail = "the prediction holds each stage over the horizon while the system changes, so no proof carries over"
        conditions.append(Condition("prediction is exact", None, detail=detail))
    return conditions, found.unstable


def _weights(stage: Stage, A: Array, first_difference: bool) -> Condition:
    semidefinite = all(semidefinite_lift(W) is not None for W in (stage.now, stage.ahead, stage.difference, stage.R))
    if not (semidefinite and is_positive(Exact.of(stage.R), strict=True)):
        return Condition("weights", False, detail="Q must be semidefinite, and R definite")
    Q = stage.now + stage.ahead
    if np.linalg.eigvalsh(Q / np.outer(diagonal_scale(Q), diagonal_scale(Q)))[0] > 1e-12 * len(Q):
        return Condition("weights", True, float(np.linalg.eigvalsh(Q)[0]), detail="Q and R are definite")
    seen = np.vstack([Q, stage.difference @ (A - np.eye(len(A)))][: 1 + first_difference])
    found = reach(A.T, seen[seen.any(axis=1)].T)
    if found.stabilisable:
        return Condition("weights", True, detail="Q is semidefinite and detectable, and R is definite")
    if found.stabilisable is None:
        return Condition(
            "weights", None, detail="the cost is not shown to see every unstable mode; give each state a weight"
        )
    detail = f"the cost does not see the mode of modulus {found.modulus:.6g}; give this state a weight"
    return Condition("weights", False, 1 - found.modulus, found.direction, detail)


def _origin(stage: Stage) -> Condition:
    name, (_, room, names) = "origin inside the limits", stage.all_limits
    if not len(room):
        return Condition(name, True, detail="there are no limits")
    margin, nearest = float(room.min()) + 0.0, names[room.argmin()]
    if margin < 0:
        return Condition(name, False, margin, np.zeros(len(stage.now)), f"{nearest} excludes x = 0, u = 0; widen it")
    return Condition(name, True, margin, detail="" if margin else f"the origin lies on {nearest}")


def _terminal(proof: QPCertificate, facts: dict[str, Any]) -> Iterator[Condition]:
    cost, region, n = proof.terminal_cost, proof.terminal_set, len(proof.stage.now)
    if isinstance(region, str):
        detail = "the plan ends at 0, so appending u = 0 to it keeps it feasible and lowers V by a stage cost"
        yield Condition("terminal equality", True, detail=detail)
        return
    law = unconstrained_law(proof.window(0), len(proof.vertices) > 1, facts)
    if cost is None and region is None:
        yield law
        if law.holds is not False and len(proof.stage.all_limits[1]):
            detail = "there are none, so nothing is proved where limits bind; "
            detail += "try terminal_set='origin', or 'auto' with terminal_cost='auto'"
            yield Condition("terminal ingredients", None, detail=detail)
        return
    facts["terminal_gain"] = proof.gain
    if isinstance(region, Polytope) and (region.b < 0).any():
        detail = "move its faces so that every entry of b is at least 0"
        yield Condition("terminal set holds the origin", False, float(region.b.min()), np.zeros(n), detail)
    elif proof.gain is None:
        yield Condition("terminal ingredients", None, detail="there is no local gain")
    else:
        loop = terminal.Loop(proof.vertices, proof.stage, proof.gain)
        yield terminal.decrease(loop, np.zeros((n, n)) if cost is None else cost, region)
        yield from terminal.set_conditions(loop, region, proof.multipliers, proof.horizon)
    yield replace(law, required=False)


def unconstrained_law(window: Window, varies: bool, facts: dict[str, Any], *, at_origin: bool = True) -> Condition:
    """Near the origin no limit binds, and the controller is the linear law of the finite-horizon Riccati recursion.

    Unless `at_origin`, it is about a set-point at which a limit may bind, so an unstable law shows no more than that.
    """
    name, region, (A, B, _) = "unconstrained law stable", window.terminal_set, window.systems[0]
    if varies:
        return Condition(name, None, detail="the system varies in time, so one spectral radius shows nothing")
    try:
        K = window.law[0][0]
    except np.linalg.LinAlgError as error:
        return Condition(name, None, detail=str(error))
    stable, unstable, radius, settled = growth(A, B, K)
    binds = (window.stage.all_limits[1] <= 0).any() or (isinstance(region, Polytope) and (region.b <= 0).any())
    if at_origin and binds:
        detail = (
            f"its spectral radius is {radius:.4g}, but a limit binds at the origin itself, so it is not the local law"
        )
        return Condition(name, None, 1 - radius, detail=detail)
    facts |= {"spectral_radius": radius, "unstable": unstable and (at_origin or not len(window.stage.all_limits[1]))}
    if stable or not settled:
        return Condition(
            name,
            stable or None,
            1 - radius,
            detail=f"spectral radius {radius:.4g}" + ": stable wherever no limit binds" * stable,
        )
    values, vectors = np.linalg.eig(np.nan_to_num(A + B @ rounded(K)))
    detail = f"spectral radius {radius:.4g}; try a longer horizon or terminal_cost='auto'"
    return Condition(name, False, 1 - radius, vectors[:, np.abs(values).argmax()].real, detail)


def _feasibility(proof: QPCertificate) -> Condition:
    """Inputs that fail say nothing about other inputs, but they do refute the certificate that holds them."""
    assert proof.state is not None and proof.inputs is not None
    w = np.zeros((proof.horizon, proof.vertices[0].Bw.shape[1]))
    given = Given(proof.state, w, np.tile(proof.stage.room, (proof.horizon, 1)))
    if keeps_limits(proof.window(proof.time), given, proof.inputs):
        return Condition("feasible at x0", True)
    return Condition("feasible at x0", False, None, proof.state, "the plan's inputs do not keep the limits")
