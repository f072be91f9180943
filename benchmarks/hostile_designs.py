"""Custom controllers whose design functions are faulty in every way, and forged proofs of their laws.

Both are judged by simulations of their own, with the true saturation and the true mixture of the gains.
"""

import json
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import robustmpc as rm
from benchmarks import hostile_loops
from benchmarks.hostile_loops import SLACK, Drawn, excess
from lmi.arrays import Array
from robustmpc import schemes

STEPS, EDITS_PER_FILE = 15, 25
_BUILDERS = (schemes.kothare_design, schemes.saturated_design, schemes.scheduled_design)
_OPTIONS = ("Q", "R", "u_bounds", "x_bounds", "rate_bounds", "set_point", "tracked", "gamma")


def _drawn(rng: np.random.Generator, builder: Any, shape: str | None = None) -> Drawn:
    drawn = hostile_loops.draw(rng, rm.RobustMPC, shape)
    options = {key: value for key, value in drawn.options.items() if key in _OPTIONS}
    return drawn._replace(options=options | {"scheduled": builder is schemes.scheduled_design})


def _spoiled(design: rm.Design, rng: np.random.Generator) -> Any:
    """Return a design with one fault, which may be tiny or vast."""
    size = 10.0 ** rng.choice([-7, -5, -3, -1, 0, 2, 12])
    name = rng.choice([key for key, value in vars(design).items() if value is not None])
    value = np.array(getattr(design, name))
    noise = rng.normal(size=value.shape)
    ways = [value * (1 + size), value / (1 + size), value * (1 + size * noise), -value, 0 * value, np.nan * value]
    return replace(design, **{name: ways[rng.integers(len(ways))]})


def _faulty(builder: Any, rng: np.random.Generator, data: rm.DesignData) -> Callable[..., Any]:
    """The first design is sound. Each later one may come from a mistyped LMI, from another state, or from nowhere."""
    sound, given = builder(data), list[rm.Design]()
    typos = [
        replace(data, vertices=(data.vertices[0],) * len(data.vertices), channels=()),
        replace(data, input_limits=(), state_limits=(), u_bounds=(data.u_bounds[0] - 9, data.u_bounds[1] + 9)),
        replace(data, C=0.3 * data.C),
        replace(data, D=30 * data.D),
    ]
    mistyped = builder(typos[rng.integers(len(typos))])

    def design(x: Array, *plant: Any) -> Any:
        way = rng.integers(8) if given else 0
        if way == 1:
            return None
        if way == 2:
            raise rm.SolverError("it failed")
        if way == 3:
            return mistyped(x, *plant)
        if way == 4:
            return given[rng.integers(len(given))]
        if way == 5:
            return sound(x * rng.choice([-1, 0.3, 1.5], len(x)), *plant)
        given.append(sound(x, *plant))
        return given[-1] if way == 0 else _spoiled(given[-1], rng)

    return design


def _controller(drawn: Drawn, builder: Any) -> rm.CustomMPC:
    return rm.CustomMPC.from_builder(drawn.system, builder=builder, **drawn.options)


def _state(drawn: Drawn, builder: Any, rng: np.random.Generator) -> Array:
    """Return a state at which a limit is near."""
    sound, direction = _controller(drawn, builder), rng.normal(size=len(drawn.units)) * drawn.units
    for size in (3, 1.5, 0.7, 0.2):
        if sound.verify(x := sound.steady_state + size * direction).verdict == "proved":
            return x
    raise rm.InfeasibleError("no feasible state was found")


def _loop(drawn: Drawn, controller: rm.CustomMPC, x: Array, rng: np.random.Generator) -> None:
    options, running = drawn.options, controller.start()
    inputs, bound = [np.zeros(len(drawn.delays))] * 3, np.inf
    for _ in range(STEPS):
        weights = rng.dirichlet(np.full(len(drawn.plants), 0.2))
        present = tuple(np.tensordot(weights, part, 1) for part in zip(*drawn.plants, strict=True))
        action = running.step(x, **({"plant": rm.LinearSystem(*present)} if options["scheduled"] else {}))
        assert action.guarantee == "certified", f"a step within the model was {action.guarantee!r}: {action.note}"
        assert action.certificate is not None and action.certificate.check().verdict == "proved", "a false label"
        assert action.value <= bound * (1 + 1e-9), "the cost bound rose"
        assert excess(action.u, options["u_bounds"]) < SLACK, "u_bounds"
        assert excess(action.u - inputs[-1], options.get("rate_bounds")) < SLACK, "rate_bounds"
        error = x - controller.steady_state
        outputs = options.get("tracked", np.eye(len(x))) @ error
        bound = action.value - float(np.sum(options["Q"] * outputs**2))
        assert bound >= 0, "the cost passed its bound"
        inputs.append(action.u)
        acting = np.array([inputs[-1 - delay][i] for i, delay in enumerate(drawn.delays)])
        following = [A @ x + B @ acting for A, B, _ in ([present] if options["scheduled"] else drawn.plants)]
        x = max(following, key=lambda state: excess(state, options.get("x_bounds", (-drawn.units, drawn.units))))
        assert excess(x, options.get("x_bounds")) < SLACK, "x_bounds"


def run_loop(seed: int) -> str:
    """Return "right", "refused" or "undecided". A false label or a broken limit raises an AssertionError."""
    rng, builder = np.random.default_rng([seed, 2]), _BUILDERS[seed % len(_BUILDERS)]
    drawn = _drawn(rng, builder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            x, controller = _state(drawn, builder, rng), _controller(drawn, partial(_faulty, builder, rng))
            _loop(drawn, controller, x, rng)
        except rm.SolverError as error:
            assert str(error).startswith("at step 0") or not str(error).startswith("at step"), "the run was lost"
            return "undecided"
        except rm.InfeasibleError as error:
            assert not str(error).startswith("at step"), "the run was lost"
            return "refused"
        except rm.InputError as error:
            assert "set-point strictly inside" in str(error), error
            return "refused"
    return "right"


@lru_cache(maxsize=1)
def _honest_file(seed: int) -> str:
    rng, builder = np.random.default_rng([seed, 3]), _BUILDERS[1 + seed % 2]
    while True:
        drawn = _drawn(rng, builder, "polytopic")
        with suppress(rm.Error), tempfile.TemporaryDirectory() as folder:
            rm.save(_controller(drawn, builder).verify(_state(drawn, builder, rng)), Path(folder, "proof.json"))
            return Path(folder, "proof.json").read_text()


def _forged(data: dict[str, Any], rng: np.random.Generator) -> None:
    """Change one number of the claim or of the law, or drop a key. A larger P and bound may hide that."""
    vertex = data["system"]["vertices"][rng.integers(len(data["system"]["vertices"]))]
    places: list[tuple[Any, str]] = [
        (data, key) for key in ("K", "K", "auxiliary", "u", "state", "cost_bound", "P") if key in data
    ]
    places += [(holder, key) for holder in (vertex, data.get("plant", vertex)) for key in "AB"]
    places += [(limit, "upper") for limit in data["limits"]]
    holder, key = places[rng.integers(len(places))]
    value = np.array(holder[key], float)
    value.flat[rng.integers(value.size)] *= 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 0.5)
    holder[key] = np.where(np.isnan(value), None, value).tolist()  # type: ignore[call-overload]
    if rng.random() < 0.1:
        data.pop(rng.choice(["auxiliary", "plant", "free_move"]), None)
    if rng.random() < 0.7:
        factor = 1 + 10 ** rng.uniform(-2, 1)
        data["P"], data["cost_bound"] = (factor * np.array(data["P"])).tolist(), factor * data["cost_bound"]


def carry_out(data: dict[str, Any], rng: np.random.Generator) -> None:
    """Apply a saved polytopic law from its state, and from all over its ellipsoid, and test what the file claims."""
    plants = np.array([np.hstack([vertex["A"], vertex["B"]]) for vertex in data["system"]["vertices"]])
    K, P, level, centre = np.array(data["K"]), np.array(data["P"]), data["cost_bound"], data["set_point"]
    Q, R = (np.array(data["weights"][key]) for key in "QR")
    box = np.tile([[-np.inf], [np.inf]], len(R))
    sides = [np.array([own["lower"], own["upper"]], float) for own in data["limits"]]
    sides = [np.where(np.isnan(pair), [[-np.inf], [np.inf]], pair) for pair in sides]
    for limit, pair in zip(data["limits"], sides, strict=True):
        if limit["signal"] == "input" and "auxiliary" in data:
            box[:, np.argmax(limit["C"], axis=1)] = pair

    def cost_after(x: Array, u: Array, plant: Array) -> float:
        following, error, move = plant @ np.append(x, u), x - centre["x"], u - centre["u"]
        for limit, (lower, upper) in zip(data["limits"], sides, strict=True):
            value = limit["C"] @ (u if limit["signal"] == "input" else following)
            assert (lower * (1 + 1e-9) <= value).all() and (value <= upper * (1 + 1e-9)).all(), limit["name"]
        return float(error @ Q @ error + move @ R @ move + (following - centre["x"]) @ P @ (following - centre["x"]))

    for plant in [np.hstack([data["plant"]["A"], data["plant"]["B"]])] if "plant" in data else plants:
        assert cost_after(np.array(data["state"]), np.array(data["u"]), plant) <= level * (1 + 1e-9), "the first step"
    for direction in rng.normal(size=(100, len(P))):
        error = np.linalg.solve(np.linalg.cholesky(P).T, direction) * np.sqrt(level / (direction @ direction))
        weights = rng.dirichlet(np.full(len(plants), 0.3))
        u = np.clip(centre["u"] + (np.tensordot(weights, K, 1) if K.ndim == 3 else K) @ error, *box)
        assert cost_after(centre["x"] + error, u, np.tensordot(weights, plants, 1)) <= level * (1 + 1e-9), "decrease"


def run_proof(seed: int) -> str:
    """Return "right", or "refused" for a file that is not read. A false verdict raises an AssertionError."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", UserWarning)
        data = json.loads(_honest_file(seed // EDITS_PER_FILE))
        _forged(data, rng)
        Path(folder, "proof.json").write_text(json.dumps(data))
        try:
            verdict = rm.load_certificate(Path(folder, "proof.json")).check().verdict
        except rm.InputError:
            return "refused"
    if verdict == "proved":
        carry_out(data, rng)
    return "right"
