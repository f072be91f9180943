"""Saved claims that are made false, and whose evidence is then changed in every way that might hide it."""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linprog

import lmi
import robustmpc as rm
from benchmarks import hostile_loops
from lmi import evidence
from robustmpc.files import certificates

#: One honest file serves this many seeds.
EDITS_PER_FILE = 25
Data = dict[str, Any]
#: The keys that are evidence, and no part of a claim.
_EVIDENCE = (
    *("P", "P_per_vertex", "K", "multipliers", "limit_multipliers", "extra_multipliers", "shares", "dual"),
    *("lower_bound", "inputs", "wanted", "chain_lengths", "chain_multipliers", "anchor", "centre"),
    *("parts", "courses", "cornered"),
)


@lru_cache(maxsize=1)
def honest_file(seed: int) -> str:
    """Return the text of a proved certificate or table, of a drawn controller."""
    rng = np.random.default_rng([seed, 1])
    while True:
        drawn = hostile_loops.draw(rng)
        with suppress(rm.Error), tempfile.TemporaryDirectory() as folder:
            controller = drawn.build()
            x = hostile_loops.feasible_state(drawn, controller, rng)
            item = controller.solve(x).certificate
            if drawn.kind is rm.RobustMPC and rng.random() < 0.5:
                with suppress(rm.InputError):
                    item = controller.tabulate([x, x / 2])
            if item.check().verdict == "proved":
                rm.save(item, Path(folder, "proof.json"))
                return Path(folder, "proof.json").read_text()


def _plants(data: Data) -> list[Data]:
    return list(data["system"].get("vertices") or data["system"]["stages"])


def _entry(data: Data) -> Data:
    """Return the part of a file that holds a state."""
    return data["entries"][-1] if data["kind"] == "table" else data.get("plan") or data


def _uncontrollable(data: Data, rng: np.random.Generator) -> bool:
    """The first state grows, and no input reaches it."""
    plant = _plants(data)[-1]
    plant["A"][0] = [1 + 10 ** rng.uniform(-6, 0)] + [0.0] * (len(plant["A"]) - 1)
    plant["B"][0] = [0.0] * len(plant["B"][0])
    return data.get("terminal_set") != "origin" and (data["kind"] != "tube" or data["chain_lengths"] is not None)


def _cheaper(data: Data, rng: np.random.Generator) -> bool:
    """The bound on the whole cost is less than the first stage's."""
    if "set_point" not in data:
        return False
    x = np.subtract(_entry(data)["state"], data["set_point"]["x"])
    _entry(data)["cost_bound"] = float(x @ data["weights"]["Q"] @ x * (1 - 10 ** rng.uniform(-4, 0)))
    return True


def _input_past_its_limit(data: Data, rng: np.random.Generator) -> bool:
    limits = [limit for limit in data["limits"] if "set_point" in data and limit["signal"] == "input"]
    if not limits or data["kind"] == "table":
        return False
    value, centre = (np.array(limits[0]["C"])[0] @ u for u in (data["u"], data["set_point"]["u"]))
    limits[0]["upper" if value > centre else "lower"][0] = value - (value - centre) * 10 ** rng.uniform(-4, -0.3)
    return bool(abs(value - centre) > 1e-2 * max(abs(value), 1e-3))


def _infeasible_state(data: Data, rng: np.random.Generator) -> bool:
    """No input keeps the limits of the first stage, by a linear program."""
    if "set_point" in data or not data["limits"]["rows"]:
        return False
    (A, B), n = (np.array(_plants(data)[0][key]) for key in "AB"), len(_entry(data)["state"])
    x = np.array(_entry(data)["state"]) * 10 ** rng.uniform(0.3, 4) * rng.choice([-1, 1], n)
    on_x, on_u, on_next, _ = np.hsplit(np.array(data["limits"]["rows"]), np.cumsum([n, B.shape[1], n]))
    _entry(data)["state"], room = x.tolist(), 2 * np.abs(data["limits"]["room"])
    box = data.get("u_bounds", dict.fromkeys(["lower", "upper"], [None] * B.shape[1]))  # or they are among the rows
    sides = list(zip(box["lower"], box["upper"], strict=True))
    return linprog(np.zeros(len(sides)), on_u + on_next @ B, room - (on_x + on_next @ A) @ x, bounds=sides).status == 2


def _inadmissible_set(data: Data, rng: np.random.Generator) -> bool:
    """At some point of the terminal set, the local gain asks for more than an input has."""
    region = data.get("terminal_set")
    if not isinstance(region, dict):
        return False
    row = np.array(data["terminal_gain"][0])
    if "P" in region:
        most = np.sqrt(region["level"] * row @ np.linalg.solve(region["P"], row))
    else:
        most = -(linprog(-row, region["A"], region["b"], bounds=(None, None)).fun or 0.0)
    data["u_bounds"]["upper"][0] = float(most * (1 - 10 ** rng.uniform(-4, -0.3)))
    return bool(most > 1e-3)


def _stronger_disturbance(data: Data, rng: np.random.Generator) -> bool:
    """One push is wider than a limit on the next state that has two sides."""
    if not data.get("disturbance"):
        return False
    data["disturbance"]["radii"] = (np.array(data["disturbance"]["radii"]) * 10 ** rng.uniform(2, 8)).tolist()
    pushes = np.array(_plants(data)[0]["Bw"])[:, 0] * data["disturbance"]["radii"][0]
    if "set_point" in data:
        limits = [limit for limit in data["limits"] if limit["name"] == "x_bounds"]
        sides = [zip(limit["C"], limit["lower"], limit["upper"], strict=True) for limit in limits]
        return any(low is not None and abs(row @ pushes) > high - low for rows in sides for row, low, high in rows)
    n, m = np.shape(_plants(data)[0]["B"])
    faces = list(zip(np.array(data["limits"]["rows"]), data["limits"]["room"], strict=True))
    widths = [(row, room + other) for row, room in faces for mirror, other in faces if (row == -mirror).all()]
    return any(abs(row[n + m : 2 * n + m] @ pushes) > width for row, width in widths)


def _flat_set(data: Data, rng: np.random.Generator) -> bool:
    """Two opposite faces through the origin leave a flat terminal set, which the loop leaves at once."""
    region = data.get("terminal_set")
    if not (isinstance(region, dict) and "A" in region and data["multipliers"]):
        return False
    A, B = (np.array(_plants(data)[0][key]) for key in "AB")
    face = rng.normal(size=len(region["b"])) @ np.array(region["A"])
    region["A"], region["b"] = [*region["A"], face.tolist(), (-face).tolist()], [*region["b"], 0, 0]
    for rows in (data["multipliers"]["invariance"][key] for key in ("faces", "weights")):
        rows += [rows[0], rows[0]]
    found = linprog(-face @ (A + B @ data["terminal_gain"]), region["A"], region["b"], bounds=(None, None))
    return bool(found.status == 0 and found.fun < -1e-3)


def _no_rest(data: Data, rng: np.random.Generator) -> bool:
    """A regulator ends at u = 0, which its limits now rule out. What would show that is left out."""
    if data["kind"] != "tube" or data["steady_states"] is not None:
        return False
    data["u_bounds"]["lower"][0] = data["u_bounds"]["upper"][0] * 10 ** rng.uniform(-4, -0.3)
    data |= dict.fromkeys(["plan", "chain_lengths", "chain_multipliers", "disturbance", "observer"])
    return True


_LIES: tuple[Callable[[Data, np.random.Generator], bool], ...] = (
    _uncontrollable,
    _cheaper,
    _input_past_its_limit,
    _infeasible_state,
    _inadmissible_set,
    _stronger_disturbance,
    _flat_set,
    _no_rest,
)


def _places(value: Any, inside: bool = False) -> Iterator[tuple[Data, str]]:
    """Yield each piece of evidence, as the object that holds it and its key."""
    for item in value if isinstance(value, list) else [value]:
        for key in item if isinstance(item, dict) else ():
            if (
                (is_evidence := inside or key in _EVIDENCE)
                and item[key] is not None
                and key not in ("parts", "courses")
            ):
                yield item, key
            if key != "terminal_set":  # its P is a part of the claim
                yield from _places(item[key], is_evidence)


def _tamper(holder: Data, key: str, last: int, rng: np.random.Generator) -> None:
    way, size = rng.choice(5, p=[0.1, 0.05, 0.3, 0.4, 0.15]), 10.0 ** rng.choice([1e-3, 0.3, 3, 8, 12, 15, 18, 90])
    if way == 0:
        holder[key] = None
        return
    if way == 1:
        del holder[key]
        return
    if "faces" in holder:  # equal weights on two more faces, which cancel if those are opposite
        holder["faces"] = [[*row, last - 1, last] for row in holder["faces"]]
        holder["weights"] = [[*row, size, size] for row in holder["weights"]]
        return
    if key == "wanted":  # the first stage moves the steady state back by as much
        holder["wanted"][-1] += size
        holder["inputs"][0][-1] -= size
        return
    value = np.array(holder[key], dtype=float)
    if way == 2:
        value = value * size ** rng.choice([-1, 1])
    elif way == 3:
        value = value + size * np.resize([1, -1], value.shape)
    else:
        value = value * rng.choice([0, -1])
    holder[key] = np.nan_to_num(value).tolist()


def false_file(seed: int, rng: np.random.Generator) -> Data | None:
    for lie in rng.permutation(len(_LIES)):
        data = json.loads(honest_file(seed // EDITS_PER_FILE))
        if _LIES[lie](data, rng):
            region = data.get("terminal_set")
            last_face = len(region["b"]) - 1 if isinstance(region, dict) and "b" in region else 1
            for _ in range(rng.integers(4)):
                if places := list(_places(data)):
                    with suppress(ValueError, TypeError, KeyError):  # an earlier change took what this one needs
                        _tamper(*places[rng.integers(len(places))], last_face, rng)
            return dict(data)
    return None


def _saved_claim(seed: int, rng: np.random.Generator) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "proof.json").write_text(json.dumps(false_file(seed, rng)))
        try:
            verdict = certificates.load(Path(folder, "proof.json")).check(exact=bool(rng.integers(2))).verdict
        except rm.InputError:
            return "refused"
    assert verdict != "proved", "a false claim was proved"
    return "right"


def _point_and_ray(rng: np.random.Generator) -> None:
    """No point has both x - y ≥ gap and y ≥ x, and no ray lowers x - y where x ≥ y."""
    x, y, z = (lmi.Scalar(name) for name in "xyz")
    gap, unit, far = 10.0 ** rng.uniform([-3, -6, 0], [3, 6, 25])
    blocks = [unit * (x - y - gap), lmi.symmetric([y - x], [0 * z, z])]
    problem = lmi.Problem(x - y, positive_semidefinite=blocks)
    point = far * np.array([1, 1, rng.random()]) + gap * rng.normal(size=3)
    sizes = dict(zip(problem.inequalities, (np.full((1, 1), gap * unit), np.full((2, 2), gap)), strict=True))
    assert evidence.failures(problem, point, lambda: sizes, lenient=True), "a point of an infeasible problem passed"
    slope = 1 + 2.0 ** -rng.integers(20, 52)
    bounded = lmi.Problem(-x, positive_semidefinite=[x], zero=[unit * (x - y), x - slope * y])
    assert not evidence.is_unbounded_along(bounded, [far * np.ones(2), rng.normal(size=2) * rng.integers(2)]), "a ray"


def run_one(seed: int) -> str:
    """Return "right", or "refused" for a file that is not read. A false verdict raises an AssertionError.

    One seed in ten is about `lmi`.
    """
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if seed % 10:
            return _saved_claim(seed, rng)
        _point_and_ray(rng)
    return "right"
