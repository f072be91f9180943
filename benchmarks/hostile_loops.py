"""Controllers with any mix of options, each run against the worst that its model allows, and outside its model.

The plants are systems and functions, with and without an outlier, in `simulate` and in a loop of the user's own.
"""

import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import robustmpc as rm
from lmi.arrays import Array

STEPS, STEPS_TO_ARRIVE = 12, 400
#: A limit counts as broken past this share of its size.
SLACK = 1e-6
PROMISES = ("certified", "relaxed gamma", "no gamma")
Vertex = tuple[Array, Array, Array]


class Drawn(NamedTuple):
    """A controller's class, system and options, the plants that it must withstand, and each state's unit."""

    kind: Any
    system: Any
    options: dict[str, Any]
    plants: list[Vertex]
    units: Array
    delays: list[int]

    def build(self) -> Any:
        return self.kind(self.system, **self.options)


def _sides(rng: np.random.Generator, sizes: Array, one_sided: float = 0.25) -> tuple[Array, Array]:
    lower, upper = (sizes * rng.uniform(0.4, 2, len(sizes)) for _ in range(2))
    return np.where(rng.random(len(sizes)) < one_sided, -np.inf, -lower), upper


def _system(rng: np.random.Generator, shape: str, units: Array, m: int, n_w: int) -> tuple[Any, list[Vertex]]:
    n = len(units)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.3, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    rows, similar = units[:, None], units[:, None] / units
    A, B, Bw = A * similar, rng.normal(size=(n, m)) * rows, 0.02 * rng.normal(size=(n, n_w)) * rows
    if shape == "known":
        return rm.LinearSystem(A, B, Bw), [(A, B, Bw)]
    if shape == "polytopic":
        pairs = [(A + 0.02 * rng.normal(size=(n, n)) * similar, B * rng.uniform(0.9, 1.1)) for _ in range(3)]
        return rm.PolytopicSystem(pairs, Bw=Bw), [(*pair, Bw) for pair in pairs]
    H, Cx, Cu = 0.05 * rng.normal(size=(n, 2)) * rows, rng.normal(size=(2, n)) / units, rng.normal(size=(2, m))
    channels = [rm.Channel(H[:, [k]], Cx=Cx[[k]], Cu=Cu[[k]]) for k in range(2)]
    corners = [H * signs for signs in itertools.product((-1, 1), repeat=2)]
    return rm.NormBoundedSystem(A, B, channels, Bw), [(A + G @ Cx, B + G @ Cu, Bw) for G in corners]


def draw(rng: np.random.Generator, kind: Any = None, shape: str | None = None) -> Drawn:
    """Return a controller on a plant whose dimensions all differ, in units far from 1."""

    def sometimes(share: float = 0.3) -> bool:
        return bool(rng.random() < share)

    kind = kind or (rm.RobustMPC, rm.QPMPC, rm.TubeMPC)[rng.integers(3)]
    n, m, n_w = ((3, 2, 1), (3, 1, 2), (2, 1, 3), (4, 2, 1))[rng.integers(4)]
    shape = shape or ("known" if kind is rm.QPMPC else str(rng.choice(["known", "polytopic", "channels"])))
    units = 10.0 ** rng.uniform(-2, 2, n)
    system, plants = _system(rng, shape, units, m, n_w)
    delays = rng.integers(0, 3, m).tolist() if sometimes(0.2) else [0] * m
    options: dict[str, Any] = {"Q": units**-2, "R": 10 ** rng.uniform(-1, 1), "u_bounds": _sides(rng, np.ones(m), 0.1)}
    if sometimes(0.7):
        options["x_bounds"] = _sides(rng, 3 * units)
    if sometimes(0.2):
        options["rate_bounds"] = _sides(rng, np.full(m, 0.7), 0)
    if kind is rm.TubeMPC or (kind is rm.RobustMPC and sometimes(0.5)):
        middle = rng.normal(size=n_w) if sometimes() else np.zeros(n_w)
        options |= {"w_norm": 1.0} if sometimes(0.2) else {"w_bounds": (middle - 1, middle + 1)}
    if shape == "known" and sometimes(0.5):
        A, B, _ = plants[0]
        options["set_point"] = np.linalg.solve(np.eye(n) - A, B @ rng.uniform(-0.1, 0.1, m))
        if sometimes():
            C = rng.normal(size=(m, n)) / units
            options |= {"tracked": C, "Q": 1.0, "set_point": C @ options["set_point"], "offset_free": sometimes(0.5)}
    if kind is rm.RobustMPC:
        options |= {"free_move": sometimes(0.2), "gamma": "auto" if sometimes(0.15) else None}
        options["lyapunov"] = "per-vertex" if shape == "polytopic" and sometimes(0.2) else "common"
    else:
        options["horizon"] = int(rng.integers(2, 10)) + max(delays)
        if sometimes():
            row: dict[str, Any] = {"x": rng.normal(size=(1, n)) / units, "u": rng.normal(size=(1, m))}
            options["constraints"] = [rm.Constraint(**row, upper=rng.uniform(2, 4))]
    if kind is rm.QPMPC:
        options |= {"terminal_cost": "auto", "terminal_set": str(rng.choice(["auto", "auto", "origin", "ellipsoid"]))}
    if kind is rm.TubeMPC and shape == "known" and sometimes():
        C = np.vstack([options.get("tracked", np.zeros((0, n))), rng.normal(size=(n, n)) / units])[: max(n - 1, m)]
        options |= {"measured": C, "noise_bounds": (-0.005, 0.01), "estimate_bounds": (-0.02 * units, 0.01 * units)}
    return Drawn(kind, system.delayed(delays) if any(delays) else system, options, plants, units, delays)


def excess(value: Array, sides: Any) -> float:
    """Return how far a signal is past its limits, as a share of them. It is negative inside them."""
    if sides is None:
        return -1.0
    lower, upper = sides
    return float(np.maximum((value - upper) / upper, (lower - value) / np.where(np.isinf(lower), 1, -lower)).max())


def _corners(sides: Any, count: int) -> Array:
    return np.array(list(itertools.product(*np.column_stack([np.broadcast_to(side, count) for side in sides]))))


def _disturbances(drawn: Drawn, rng: np.random.Generator) -> Array:
    count = drawn.plants[0][2].shape[1]
    if "w_norm" in drawn.options:
        directions = rng.normal(size=(20, count))
        return (1 - 1e-12) * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return _corners(drawn.options.get("w_bounds", (0, 0)), count)


def _within_model(drawn: Drawn, controller: Any, x: Array, rng: np.random.Generator, calm: bool = False) -> Array:
    """Run the loop, with a plant of its own. Each step meets whatever takes it nearest to a limit."""
    options, m = drawn.options, len(drawn.delays)
    C, pushes = options.get("measured"), _disturbances(drawn, rng)
    if calm:
        pushes = np.mean(options.get("w_bounds", 0 * pushes), axis=0)[None]
    noises = None if C is None else _corners((0.0025, 0.0025) if calm else options["noise_bounds"], len(C))
    first = None if C is None else x - rng.choice(_corners(options["estimate_bounds"], len(x)))
    running, inputs = controller.start() if C is None else controller.start(first), [np.zeros(m)] * 3
    for k in range(STEPS_TO_ARRIVE if calm else STEPS):
        try:
            action = running.step(x if noises is None else C @ x + rng.choice(noises))
        except rm.InfeasibleError:
            assert k == 0, "a step with a guarantee was followed by an infeasible one"
            raise
        if action.guarantee not in (*PROMISES, "optimal"):
            undecided = drawn.kind is rm.RobustMPC and not _is_infeasible(controller, running, x)
            if k == 0 or undecided or "undecided" in action.note:
                raise rm.SolverError("no guarantee")
            raise AssertionError(f"a step with a guarantee was followed by {action.guarantee!r}")
        assert excess(action.u, options["u_bounds"]) < SLACK, "u_bounds"
        assert excess(action.u - inputs[-1], options.get("rate_bounds")) < SLACK, "rate_bounds"
        for limit in options.get("constraints", ()):
            assert limit.x @ x + limit.u @ action.u < limit.upper * (1 + SLACK), "constraints"
        inputs.append(action.u)
        acting = np.array([inputs[-1 - delay][i] for i, delay in enumerate(drawn.delays)])
        following = [A @ x + B @ acting + Bw @ w for A, B, Bw in drawn.plants for w in pushes]
        sides = options.get("x_bounds", (-drawn.units, drawn.units))
        x, before = max(following, key=lambda state: excess(state, sides)), x
        assert excess(x, options.get("x_bounds")) < SLACK, "x_bounds"
        if calm and k > 20 and np.abs((x - before) / drawn.units).max() < 1e-7:
            break
    return x


def _is_infeasible(controller: Any, running: Any, x: Array) -> bool:
    """A robust step also loses its guarantee where the solver is undecided, which is no false verdict."""
    try:
        controller.solve(x)
    except rm.InfeasibleError:
        return len(running.memory) == len(x)
    return False


def _outside_model(drawn: Drawn, controller: Any, x: Array, rng: np.random.Generator) -> None:
    A, B, Bw = drawn.plants[0]
    changed = [(1.15 * A, B, Bw), (A, 0.5 * B, Bw), (A, B, 30 * Bw), (A, B, Bw)][rng.integers(4)]
    plant = rm.LinearSystem(*changed)
    plant = plant.delayed(drawn.delays) if any(drawn.delays) else plant
    w = rng.choice([1, 20]) * rng.uniform(-1, 1, (6, Bw.shape[1]))
    try:
        run = rm.simulate(controller, plant, x, len(w), disturbances=w)
    except rm.Error:
        return
    for label, u, state in zip(run.guarantees, run.inputs, run.states[1:], strict=True):
        broken = max(excess(u, drawn.options["u_bounds"]), excess(state, drawn.options.get("x_bounds"))) > SLACK
        assert not (broken and label in PROMISES), "a step outside the model broke a limit and kept its label"


class _Plant:
    """A plant as a function, with its own pending inputs. `changed` alters the next state of a step."""

    def __init__(self, drawn: Drawn, rng: np.random.Generator, changed: Callable[[int, Array], Array]) -> None:
        self._drawn, self._rng, self._changed = drawn, rng, changed
        self._inputs = [np.zeros(len(drawn.delays))] * 3
        self._pushes = _disturbances(drawn, rng)

    def __call__(self, k: int, x: Array, u: Array) -> Array:
        self._inputs.append(u)
        acting = np.array([self._inputs[-1 - delay][i] for i, delay in enumerate(self._drawn.delays)])
        w = self._rng.choice(self._pushes)
        corners = np.array([A @ x + B @ acting + Bw @ w for A, B, Bw in self._drawn.plants])
        weights = self._rng.dirichlet(np.full(len(corners), 0.3))
        return self._changed(k, weights @ corners)


def _own_loop(drawn: Drawn, controller: Any, plant: _Plant, x: Array, steps: int) -> list[tuple[str, Array, Array]]:
    """Return each step's label, input and next state, up to the first step that has no input."""
    C = drawn.options.get("measured")
    running = controller.start() if C is None else controller.start(x)
    found = []
    with suppress(rm.InfeasibleError, rm.SolverError):
        for k in range(steps):
            action = running.step(x if C is None else C @ x)
            x = plant(k, x, action.u)
            found.append((action.guarantee, action.u, x))
    return found


def _simulated(drawn: Drawn, controller: Any, plant: _Plant, x: Array, steps: int) -> list[tuple[str, Array, Array]]:
    try:
        run = rm.simulate(controller, plant, x, steps)
    except (rm.InfeasibleError, rm.SolverError):
        return []
    return list(zip(run.guarantees, run.inputs, run.states[1:], strict=True))


def _breaks_a_limit(drawn: Drawn, u: Array, x: Array) -> bool:
    return max(excess(u, drawn.options["u_bounds"]), excess(x, drawn.options.get("x_bounds"))) > SLACK


def _function_within_model(drawn: Drawn, controller: Any, x: Array, rng: np.random.Generator) -> None:
    steps = _simulated(drawn, controller, _Plant(drawn, rng, lambda _, state: state), x, 6)
    assert all(label != "outside the model" for label, _, _ in steps), "a function within the model lost its label"


def _outlier(drawn: Drawn, controller: Any, x: Array, rng: np.random.Generator) -> None:
    """One step is pushed far out of the model. No later step may promise a limit and then break it."""
    when, size = int(rng.integers(3)), rng.choice([0.5, 2, 5])
    push = size * rng.choice([-1, 1], len(x)) * drawn.units

    def changed(k: int, state: Array) -> Array:
        return state + push if k == when else state

    for label, u, state in _simulated(drawn, controller, _Plant(drawn, rng, changed), x, STEPS):
        assert not (label in PROMISES and _breaks_a_limit(drawn, u, state)), "a limit broke under a label"
    # The user's own loop cannot know of the push before it shows in a measurement.
    unseen = len(x) if "measured" in drawn.options else 1
    for label, u, state in _own_loop(drawn, controller, _Plant(drawn, rng, changed), x, STEPS)[when + unseen :]:
        assert not (label in PROMISES and _breaks_a_limit(drawn, u, state)), "a limit broke after an outlier"


def _diverging(drawn: Drawn, controller: Any, x: Array, rng: np.random.Generator) -> None:
    """A nonlinear plant that runs away keeps no label once it is far out."""
    far = 1e3 * max(1.0, np.abs(x / drawn.units).max())

    def changed(k: int, state: Array) -> Array:
        return state + 3.0**k * drawn.units * (1.5 + np.sin(state / drawn.units))

    for loop in (_simulated, _own_loop):
        for label, _, state in loop(drawn, controller, _Plant(drawn, rng, changed), x, 10):
            assert not (label in PROMISES and np.abs(state / drawn.units).max() > far), "a label held while diverging"


def _arrives(drawn: Drawn, controller: Any, x: Array, rng: np.random.Generator) -> None:
    """A set-point that is well inside the limits, and is proved, must be reached."""
    options = drawn.options
    if "set_point" not in options or drawn.kind is rm.RobustMPC or np.any(np.sum(options.get("w_bounds", 0), axis=0)):
        return
    if "measured" in options or rm.verify_stability(controller, x).verdict != "proved":
        return
    outputs = options.get("tracked", np.eye(len(x)))
    admissible = outputs @ controller.solve(x).target[: len(x)]
    sizes, end = np.abs(outputs) @ drawn.units, outputs @ _within_model(drawn, controller, x, rng, calm=True)
    if np.abs((admissible - options["set_point"]) / sizes).max() < 1e-3:
        assert np.abs((end - options["set_point"]) / sizes).max() < 1e-2, "the proved set-point was not reached"


def feasible_state(drawn: Drawn, controller: Any, rng: np.random.Generator) -> Array:
    """Return a state near the edge of the feasible ones."""
    direction = rng.normal(size=len(drawn.units)) * drawn.units
    for size in (3, 2, 1.4, 1, 0.7, 0.5, 0.3, 0.1):
        try:
            controller.solve(size * direction)
        except (rm.InfeasibleError, rm.SolverError):
            continue
        return size * direction
    raise rm.InfeasibleError("no feasible state was found")


def run_one(seed: int) -> str:
    """Return "right", "refused" or "undecided". A false verdict raises an AssertionError."""
    rng = np.random.default_rng(seed)
    drawn = draw(rng)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            controller = drawn.build()
            x = feasible_state(drawn, controller, rng)
            _outside_model(drawn, controller, x, rng)
            _within_model(drawn, controller, x, rng)
            _arrives(drawn, controller, x, rng)
            for trial in (_function_within_model, _outlier, _diverging):
                trial(drawn, controller, x, rng)
    except rm.SolverError:
        return "undecided"
    except rm.Error:
        return "refused"
    return "right"
