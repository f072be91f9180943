"""The checks of a QP-MPC's step: a plan is feasible, a plan is optimal, or there is no plan.

The evidence is the inputs and the multipliers. The states, the cost and the costates all come from the given A and B.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmi.arrays import EPS, Array
from lmi.exact import Exact
from lmi.precise import Precise, rounded, solve
from robustmpc.proofs.sizes import Scale
from robustmpc.proofs.stage import Window
from robustmpc.systems.arguments import LARGEST
from robustmpc.systems.sets import Ellipsoid, Polytope

#: A limit may be passed by this share of its own terms. The input limits hold exactly.
FEASIBILITY = 1e-8
#: The last state counts as the origin within this share of each state's largest terms along the plan.
ARRIVAL = 1e-10
#: Large numbers that cancel must earn nothing, so neither tolerance exceeds this share of the problem's own `Sizes`.
CEILING = 1e-6
#: A plan whose terms are this many times the problem's own is not rolled in floats.
_MODERATE = 1e5
#: A plan counts as optimal within this share of its own cost.
OPTIMALITY = 1e-6
_ZERO_COST = 1e-24  # a cost below this share of its terms is 0
_BITS = 1200  # kept along a recursion in high precision


class Prices(NamedTuple):
    """Multipliers of the stages' rows, of the inputs' limits (positive on the upper), and of the terminal constraint.

    The last has one entry per face of a polytope, and otherwise one per state. Any may be `Exact`.
    """

    rows: Any
    inputs: Array
    terminal: Any


class Sizes(NamedTuple):
    """From the problem alone: the size of each row of a stage, and of each terminal face or each last state."""

    rows: Array
    terminal: Array


class Given(NamedTuple):
    """The state, the known disturbances, and the room of each row at each stage.

    `sizes` is for a window whose coordinates are not the user's own. A load moves a terminal polytope's faces out
    by `eased_end`.
    """

    state: Array
    disturbances: Array
    room: Array
    sizes: Callable[[], Sizes] | None = None
    eased_end: Array | float = 0.0


def _floats(values: Any) -> Array:
    return values.rounded() if isinstance(values, Exact) else values


class Checker:
    """A window's data in one kind of number: floats, or with `precise` as many bits as a plan can need."""

    def __init__(self, window: Window, *, precise: bool = False) -> None:
        self.window, self.precise, stage = window, precise, window.stage
        self.number: Callable[[Any], Any] = Exact.of if precise else np.asarray
        distinct = {id(vertex): [self.number(matrix) for matrix in vertex] for vertex in window.systems}
        self.systems = [distinct[id(vertex)] for vertex in window.systems]
        self._steady = len(distinct) == 1
        self._terms = [np.abs(np.hstack(vertex)).T for vertex in window.systems[: 1 if self._steady else None]]
        self.n, self.m = window.systems[0].B.shape
        self._rows, self._row_terms = self.number(stage.rows), np.abs(stage.rows).T
        self._on = [self.number(part) for part in stage.parts()]
        self._R, self._R_root = self.number(stage.R), np.linalg.inv(np.linalg.cholesky(stage.R)).T
        weights = (stage.now, stage.ahead, stage.difference, window.terminal_cost)
        self._weights = [self.number(W) if W is not None and W.any() else None for W in weights]
        self.scale = Scale(window.systems[0], stage, len(self.systems))
        self._counted = np.append(float(window.first_difference), np.ones(len(self.systems) - 1))[:, None]

    @cached_property
    def law(self) -> tuple[list[Any], list[Any]]:
        return tuple(
            [Exact.of(matrix) if self.precise else rounded(matrix) for matrix in part] for part in self.window.law
        )  # type: ignore[return-value]

    def _stacked(self, parts: list[Any]) -> Any:
        return Exact.stacked(parts) if self.precise else np.array(parts)

    def _cut(self, values: Any) -> Any:
        return values.trimmed(_BITS) if self.precise else values

    def roll(self, given: Given, inputs: Array) -> Any:
        """Return the states that the inputs produce."""
        states, w = [self.number(given.state)], given.disturbances if given.disturbances.any() else None
        for k, (A, B, Bw) in enumerate(self.systems):
            following = A @ states[k] + B @ inputs[k]
            states.append(self._cut(following if w is None else following + Bw @ w[k]))
        return self._stacked(states)

    def steer(self, given: Given, moves: Any, *, real: bool) -> tuple[Any, Any]:
        """Return the states and inputs under u = K·x + M·move. Those of a `real` plan are floats within their limits.

        The feedback takes up each rounding, which an unstable plant would otherwise amplify.
        """
        states, inputs, stage = [self.number(given.state)], [], self.window.stage
        for k, ((A, B, Bw), K, M, w) in enumerate(zip(self.systems, *self.law, given.disturbances, strict=True)):
            u = self._cut(K @ states[-1] + M @ moves[k])
            inputs.append(np.clip(_floats(u), stage.u_lower, stage.u_upper) if real else u)
            states.append(self._cut(A @ states[-1] + B @ inputs[-1] + Bw @ w))
        return self._stacked(states), np.array(inputs) if real else self._stacked(inputs)

    def slack(self, given: Given, states: Any, inputs: Any) -> tuple[Array, Array, Array]:
        """Return each row's slack and the size of its terms at each stage, and the terms of each next state."""
        x, u, w = _floats(states), _floats(inputs), given.disturbances
        signals = np.abs(np.concatenate([x[:-1], u, w], axis=1))
        produced = (
            signals @ self._terms[0]
            if self._steady
            else np.array([s @ T for s, T in zip(signals, self._terms, strict=True)])
        )
        width = self.n + self.m
        sizes = np.concatenate([signals[:, :width], produced, signals[:, width:]], axis=1) @ self._row_terms
        room = np.abs(self.window.stage.room)
        # A limit through the origin has no size of its own, so it takes the largest along the plan.
        sizes = np.where(room > 0, sizes + room, sizes.max(axis=0))
        if not isinstance(states, Exact):
            return (
                given.room - np.concatenate([x[:-1], u, x[1:], w], axis=1) @ self.window.stage.rows.T,
                sizes,
                produced,
            )
        on_x, on_u, on_next, on_w = (Exact.of(part).T for part in self._on)
        values = states[:-1] @ on_x + Exact.of(inputs) @ on_u + states[1:] @ on_next + w @ on_w
        return given.room - values.rounded(), sizes, produced

    def cost(self, states: Any, inputs: Any) -> tuple[float, list[Any]]:
        """Return the cost, and half its gradient in each stage's x, u and x⁺, and in the last state."""
        (now, ahead, difference, terminal), x, after = self._weights, states[:-1], states[1:]
        on_x, on_next = (0.0 * x if W is None else signal @ W for W, signal in ((now, x), (ahead, after)))
        if difference is not None:
            pull = (after - x) @ difference * self._counted
            on_x, on_next = on_x - pull, on_next + pull
        on_u, on_last = inputs @ self._R, 0.0 * states[-1] if terminal is None else terminal @ states[-1]
        total = (on_x * x + on_next * after).sum() + (on_u * inputs).sum() + (on_last * states[-1]).sum()
        return float(_floats(total)), [on_x, on_u, on_next, on_last]

    def _cost_terms(self, x: Array, u: Array) -> float:
        """Return at least the cost in absolute values, since |Wᵢⱼ| ≤ √(Wᵢᵢ·Wⱼⱼ) in a semidefinite weight."""
        spread = np.square(np.abs(x) @ self._roots[0]).sum() + np.square(np.abs(u) @ self._roots[1]).sum()
        return float(spread + (np.abs(x[-1]) @ self._roots[2]) ** 2)

    @cached_property
    def _roots(self) -> list[Array]:
        stage, P = self.window.stage, self.window.terminal_cost
        weights = (stage.now + stage.ahead + 4 * stage.difference, stage.R, 0 * stage.now if P is None else P)
        return [np.sqrt(np.abs(np.diag(W))) for W in weights]

    def gradient(
        self, on_x: Any, on_u: Any, on_next: Any, last: Any, *, steered: bool, cut: bool = True
    ) -> tuple[Any, Any, Any]:
        """Return the gradient of a linear function of the plan in the inputs, or in the moves if `steered`.

        Return also its gradient in x₀, and the costate of each stage.
        """
        costates, slopes = [], []
        for k in reversed(range(len(self.systems))):
            A, B, _ = self.systems[k]
            costates.append(last + on_next[k])
            slopes.append(on_u[k] + costates[-1] @ B)
            last = on_x[k] + costates[-1] @ A
            if steered:
                last, slopes[-1] = last + slopes[-1] @ self.law[0][k], slopes[-1] @ self.law[1][k]
            last = self._cut(last) if cut else last
        return self._stacked(slopes[::-1]), last, costates[::-1]

    def is_feasible(self, given: Given, states: Any, inputs: Array) -> bool:
        return self._slack_if_feasible(given, states, inputs) is not None

    def _slack_if_feasible(self, given: Given, states: Any, inputs: Array) -> Array | None:
        stage, region, x = self.window.stage, self.window.terminal_set, _floats(states)
        slack, terms, produced = self.slack(given, states, inputs)
        within_box = ((inputs >= stage.u_lower) & (inputs <= stage.u_upper)).all()
        if not (within_box and produced.max() < np.inf and (slack >= -FEASIBILITY * terms).all()):
            return None
        excess, allowed = np.zeros(0), np.zeros(0)
        if isinstance(region, Polytope):
            excess = _floats(self.number(region.A) @ states[-1]) - (region.b + given.eased_end)
            own = np.where(region.b != 0, np.abs(region.A) @ np.abs(x[-1]), np.abs(region.A) @ produced.max(axis=0))
            allowed = FEASIBILITY * (own + np.abs(region.b))
        elif isinstance(region, Ellipsoid):
            last = Exact.of(states[-1])
            if (last @ region.P @ last).fraction() > region.level * (1 + 2 * FEASIBILITY):
                return None
        elif region is not None:
            excess, allowed = np.abs(x[-1]), ARRIVAL * np.maximum(produced.max(axis=0), np.abs(x[0]))
        if not (excess <= allowed).all():
            return None
        # Floats leave a doubt that grows with the plan's terms. The ceiling has to cover that too.
        doubt = 0.0 if self.precise else 16 * EPS / FEASIBILITY
        on_rows, at_end = doubt * FEASIBILITY * terms - slack, excess + doubt * allowed
        if on_rows.max(initial=0) <= 0 and at_end.max(initial=0) <= 0:
            return slack
        sizes = self._sizes(given) if given.sizes is None else given.sizes()
        return slack if (on_rows <= CEILING * sizes.rows).all() and (at_end <= CEILING * sizes.terminal).all() else None

    def _start(self, given: Given) -> Array:
        """Return the given state, and beside it the most that a known disturbance adds to a state."""
        pushed = np.abs(self.window.systems[0].Bw) @ np.abs(given.disturbances).max(axis=0)
        return given.state + np.copysign(pushed, given.state)

    def _sizes(self, given: Given) -> Sizes:
        stage, region, start = self.window.stage, self.window.terminal_set, self._start(given)
        limits, on_w = np.hsplit(stage.rows, [2 * self.n + self.m])
        rows = self.scale.of_limits(limits, stage.room, start) + np.abs(given.disturbances) @ np.abs(on_w).T
        rows = rows + np.abs(given.room - stage.room)  # a softened limit
        if isinstance(region, Polytope):
            faces = np.pad(region.A, ((0, 0), (self.n + self.m, 0)))
            return Sizes(rows, self.scale.of_limits(faces, region.b, start))
        return Sizes(rows, self.scale.signals(start)[0] if region == "origin" else np.zeros(0))

    def optimal_cost(self, given: Given, states: Any, inputs: Array, prices: Prices, *, steered: bool) -> float | None:
        """Return the plan's cost if it is feasible and the prices show it to be optimal.

        The dual function is the Lagrangian's minimum over all inputs. Its Hessian is at least 2·R in the inputs, and
        exactly 2·I in the moves, so its gradient at the plan bounds the gap.
        """
        if (slack := self._slack_if_feasible(given, states, inputs)) is None:
            return None
        stage, (cost, halves) = self.window.stage, self.cost(states, inputs)
        terms = self._cost_terms(_floats(states), inputs)
        if not self.precise and 64 * EPS * terms > OPTIMALITY * cost:
            return None
        rows = np.maximum(_floats(prices.rows), 0)
        distance = np.where(
            prices.inputs > 0, stage.u_upper - inputs, np.where(prices.inputs < 0, stage.u_lower - inputs, 0)
        )
        pull, gap = self._terminal(given, prices.terminal, states[-1])
        gap += float(np.vdot(rows, np.abs(np.where(rows > 0, slack, 0))) + np.vdot(prices.inputs, distance))
        priced, n, m = rows @ self._rows, self.n, self.m
        slopes, *_ = self.gradient(
            2.0 * halves[0] + priced[:, :n],
            2.0 * halves[1] + priced[:, n : n + m] + prices.inputs,
            2.0 * halves[2] + priced[:, n + m : 2 * n + m],
            2.0 * halves[3] + pull,
            steered=steered,
        )
        gap += float(np.square(_floats(slopes) if steered else _floats(slopes) @ self._R_root).sum()) / 4
        return max(cost, 0.0) if gap <= OPTIMALITY * cost + _ZERO_COST * terms < np.inf else None

    def _terminal(self, given: Given, price: Any, last: Any) -> tuple[Any, float]:
        """Return the terminal price's pull on the last state, and its share of the gap."""
        if self.window.terminal_set is None:
            return 0.0, 0.0
        pull, support = self._support(given, price)
        return pull, abs(float(_floats((pull * last).sum() - support)))

    def _support(self, given: Given, price: Any) -> tuple[Any, Any]:
        """Return ν, and at least the largest ν·x over the terminal set."""
        region = self.window.terminal_set
        price = self.number(price if self.precise else _floats(price))
        if isinstance(region, Polytope):
            price = price * (_floats(price) > 0)
            return price @ region.A, (price * (region.b + given.eased_end)).sum()
        if isinstance(region, Ellipsoid):
            direction = Precise(_floats(price))
            reach = float(rounded(direction.T @ solve(Precise(region.P), direction))[0, 0])
            return self.number(_floats(price)), np.sqrt(region.level * max(reach, 0.0)) * (1 + 8 * EPS)
        return price * float(region is not None), 0.0

    def refutes(self, given: Given, prices: Prices) -> bool:
        """Return whether the priced limits add up to a contradiction, in exact arithmetic (Farkas).

        What is left on each input is charged to its limits, or to the largest number that the toolbox takes.
        """
        assert self.precise
        rows = Exact.of(prices.rows) * (_floats(prices.rows) > 0)
        shown, (pull, support) = _floats(rows), self._support(given, prices.terminal)
        room = np.where(shown > 0, given.room, 0.0)
        if not np.isfinite(room).all():
            return False
        on_x, on_u, on_next, on_w = (rows @ part for part in self._on)
        slopes, first, costates = self.gradient(on_x, on_u, on_next, pull, steered=False, cut=False)
        lower, upper = self.input_box
        ends = np.where(slopes.integers > 0, lower, upper).astype(float)
        total = (first * given.state).sum() + (slopes * ends).sum() - (rows * room).sum() - support
        for k in np.flatnonzero(given.disturbances.any(axis=1)):
            total = total + ((on_w[k] + costates[k] @ self.systems[k][2]) * given.disturbances[k]).sum()
        # A conflict that a plan's own tolerance would cover is none.
        first_terms = self.slack(given, np.vstack([given.state, np.zeros((len(shown), self.n))]), 0 * ends)[1][0]
        tolerance = FEASIBILITY * (np.vdot(shown, np.abs(room)) + shown[0] @ first_terms + abs(float(_floats(support))))
        tolerance += ARRIVAL * float((abs(slopes) * np.abs(ends)).sum().rounded())
        return bool(tolerance < np.inf and total.fraction() > Fraction(tolerance))

    @cached_property
    def input_box(self) -> tuple[Array, Array]:
        """Each input's own limits, with those that were written as rows, rounded outwards."""
        stage = self.window.stage
        lower, upper = np.maximum(stage.u_lower, -LARGEST), np.minimum(stage.u_upper, LARGEST)
        on_u = stage.parts()[1]
        for k in np.flatnonzero((np.count_nonzero(stage.rows, axis=1) == 1) & on_u.any(axis=1)):
            j = int(np.abs(on_u[k]).argmax())
            end = stage.room[k] / on_u[k, j]
            if on_u[k, j] > 0:
                upper[j] = min(upper[j], np.nextafter(end, np.inf))
            else:
                lower[j] = max(lower[j], np.nextafter(end, -np.inf))
        return lower, upper


def keeps_limits(window: Window, given: Given, inputs: Array) -> bool:
    """Return whether inputs from anywhere, such as a file, keep the limits.

    They are rolled exactly. An unstable plant amplifies the rounding of inputs that were found in floats, so floats
    may roll them too, if no step can then be wrong by more than 1e-10 of the problem's own sizes.
    """
    if not (np.isfinite(inputs).all() and np.isfinite(given.state).all()):
        return False
    exact, floats = Checker(window, precise=True), Checker(window)
    states = floats.roll(given, inputs)
    moderate = (floats.slack(given, states, inputs)[2] <= _MODERATE * floats.scale.signals(given.state)[0]).all()
    if moderate and floats.is_feasible(given, states, inputs):
        return True
    return exact.is_feasible(given, exact.roll(given, inputs), inputs)
