"""Each field of each kind of file is changed or removed in turn. What still verifies must keep its claims.

The claims are read from the edited JSON, and tried in simulations and linear programs that use none of our code.
"""

import itertools
import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import edited_files, in_c
from scipy.optimize import linprog

import robustmpc as rm
from robustmpc.files import certificates

B, BW = [[1, 0], [0, 0.2], [0, 1]], [[0.02], [0], [0.01]]
TANKS = [([[a, 0, 0], [0.1, 0.8, 0], [0, 0.1, 0.9]], B, BW) for a in (1.02, 1.05)]
KNOWN, UNCERTAIN = rm.LinearSystem(*TANKS[0]), rm.PolytopicSystem(TANKS)
CHANNELLED = rm.NormBoundedSystem(TANKS[0][0], B, [rm.Channel([[0.05], [0], [0]], Cx=[[1, 0, 0]])])
LIMITS = {"u_bounds": (-0.8, 0.5), "x_bounds": (-3, 2)}
PUSHED = LIMITS | {"w_bounds": (-1, 2)}
INTEGRATING = {"rate_bounds": (-0.3, 0.2), "offset_free": True, "tracked": [[1, 0, 0]], "set_point": [0.5]}
X = np.array([1.5, -1, 1])


def table(shares, **options):
    mpc = rm.RobustMPC(UNCERTAIN, 1, 0.1, **options)
    return mpc.tabulate([mpc.steady_state + share * X for share in shares])


HONEST = {
    "certificate": lambda: rm.RobustMPC(UNCERTAIN, 1, 0.1, gamma=1, **LIMITS).solve(X),
    "certificate under w": lambda: rm.RobustMPC(UNCERTAIN, 1, 0.1, **PUSHED).solve(X),
    "certificate with channels": lambda: rm.RobustMPC(
        CHANNELLED, 1, 0.1, output=np.eye(3)[:2], y_norm=3, **LIMITS
    ).solve(X),
    "certificate with a free move": lambda: rm.RobustMPC(UNCERTAIN, 1, 0.1, free_move=True, **LIMITS).solve(X),
    "table": lambda: table([0.2, 0.1], **PUSHED),
    "table with memory": lambda: table([0.2], u_norm=0.7, **INTEGRATING, **LIMITS),
    "qp": lambda: rm.QPMPC(KNOWN, 1, 0.1, 3, terminal_cost="auto", terminal_set="auto", **LIMITS).solve(X),
    "tube": lambda: rm.TubeMPC(KNOWN, 1, 0.1, 3, **PUSHED).solve(X),
    "tube with no plan": lambda: rm.verify_stability(rm.TubeMPC(KNOWN, 1, 0.1, 3, **PUSHED)),
    "uncertain tube": lambda: rm.TubeMPC(UNCERTAIN, 1, 0.1, 3, **PUSHED).solve(X),
    "uncertain tube with no plan": lambda: rm.verify_stability(rm.TubeMPC(UNCERTAIN, 1, 0.1, 3, **PUSHED)),
}


def plants(system):
    """Return (A, B, Bw) at each vertex, or at each corner of the channels."""
    found = []
    for vertex in system.get("vertices") or system["stages"]:
        A, B = np.array(vertex["A"]), np.array(vertex["B"])
        Bw = np.zeros((len(A), 0)) if vertex["Bw"] is None else np.array(vertex["Bw"])
        channels = [
            (np.array(c["H"]), np.array(c["Cx"]), np.array(c["Cu"] or np.zeros((1, B.shape[1]))))
            for c in system.get("channels", [])
        ]
        for signs in itertools.product((-1, 1), repeat=len(channels)):
            on_x = sum(sign * H @ Cx for sign, (H, Cx, _) in zip(signs, channels, strict=True))
            on_u = sum(sign * H @ Cu for sign, (H, _, Cu) in zip(signs, channels, strict=True))
            found.append((A + on_x, B + on_u, Bw))
    return found


def pushes(data, count):
    bound = data.get("disturbance")
    if not bound:
        return [np.zeros(count)]
    return [np.array(bound["centre"]) + sign * np.array(bound["radii"]) for sign in (-1, 1)]


def sides(limit):
    lower, upper = (np.array(limit[side], float) for side in ("lower", "upper"))
    return np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)


def assert_kept(limit, signal):
    value, (lower, upper) = np.array(limit["C"]) @ signal, sides(limit)
    if limit["euclidean"]:
        assert np.linalg.norm(value) <= upper[0] + 1e-9
    else:
        assert (lower - 1e-9 <= value).all() and (value <= upper + 1e-9).all()


def try_certificate(data):
    K, centre = np.array(data["K"]), data["set_point"]
    Q, R = (np.array(data["weights"][key]) for key in "QR")
    for A, B, Bw in plants(data["system"]):
        for w in pushes(data, Bw.shape[1]):
            x, u, cost = np.array(data["state"]), np.array(data["u"]), 0.0
            for _ in range(60):
                cost += (x - centre["x"]) @ Q @ (x - centre["x"]) + (u - centre["u"]) @ R @ (u - centre["u"])
                x = A @ x + B @ u + Bw @ w + data.get("drift", 0)
                for limit in data["limits"]:
                    assert_kept(limit, u if limit["signal"] == "input" else x)
                u = centre["u"] + K @ (x - centre["x"])
            assert cost <= data["cost_bound"] or w.any()


def printed_limits_hold(comment, signals):
    """Carry out the header's comment: each line that is a limit is read as Python."""
    lines = re.findall(r"(?:bounds|norm): (.*<=.*)", comment)
    for line in lines:
        text = re.sub(r"the norm of \((.*)\)", r"norm([\1])", line.replace("the change of u", "change"))
        text = re.sub(r"^(\S+) <=", r"\1 - 1e-9 <=", text) + " + 1e-9" * bool(re.search(r"<= [-\d.e]+$", text))
        if "x[" not in text or "x" in signals:
            assert eval(text, {"norm": np.linalg.norm, **signals}), line
    return len(lines)


def try_table(data):
    table = rm.load_table("edited.json")
    rm.export_c(table, "gains.h", overwrite=True)
    comment = Path("gains.h").read_text().split("*/")[0]
    for A, B, Bw in plants(data.get("memory", {}).get("plant") or data["system"]):
        ends = pushes(data, Bw.shape[1])
        for w, far in [*((w, False) for w in ends), (ends[0], True)]:
            running, x = table.start(), np.array(data["entries"][0]["state"][: len(A)]) + 50 * far
            states, inputs, last, is_inside = [], [], table.problem.rest_input, False
            for _ in range(12):
                action = running.step(x)
                states.append(x)
                inputs.append(action.u)
                x = A @ x + B @ action.u + Bw @ w
                is_inside = is_inside or action.guarantee == "certified"
                assert action.guarantee == ("certified" if is_inside else "saturated")
                signals = {"u": action.u, "change": action.u - last} | ({"x": x} if is_inside else {})
                count = printed_limits_hold(comment, signals)
                last = action.u
            assert count == sum(1 if limit["euclidean"] else len(limit["C"]) for limit in data["limits"])
    if shutil.which("cc"):
        assert np.abs(in_c(table, states)[1] - inputs).max() < 1e-9


def try_plan(data):
    """Under each constant plant and push, some inputs must keep the limits from the file's state, or from any state."""
    start, steps = (data.get("plan") or data).get("state"), 12
    box = sides(data["u_bounds"]) if "u_bounds" in data else None
    for A, B, Bw in plants(data["system"]):
        (n, m), room = B.shape, np.array(data["limits"]["room"])
        rows = np.reshape(data["limits"]["rows"], (len(room), 2 * n + m + Bw.shape[1]))
        size = steps * (n + m) + n
        at = [np.eye(2 * n + m, size, k * (n + m)) for k in range(steps)]
        inputs = [(None, None)] * m if box is None else list(zip(*box, strict=True))
        bounds = ([(None, None)] * n + inputs) * steps + [(None, None)] * n
        if start is not None:
            bounds[:n] = zip(start, start, strict=True)
        for w in pushes(data, Bw.shape[1]):
            found = linprog(
                np.zeros(size),
                np.vstack([rows[:, : 2 * n + m] @ own for own in at]),
                np.tile(room - rows[:, 2 * n + m :] @ w + 1e-6, steps),
                np.vstack([np.hstack([-A, -B, np.eye(n)]) @ own for own in at]),
                np.tile(Bw @ w, steps),
                bounds,
            )
            assert found.status == 0
        gains = [part["K"] for part in data["parts"]] if "parts" in data else [data["terminal_gain"]]
        if data.get("terminal_set") != "origin" and data.get("chain_lengths", []) is not None:
            assert all(np.abs(np.linalg.eigvals(A + B @ K)).max() < 1 for K in gains)
    if data["kind"] == "qp" and start is not None:
        x = np.array(start)
        for u in np.array(data["inputs"]):
            following = A @ x + B @ u
            assert (rows[:, : 2 * n + m] @ np.concatenate([x, u, following]) <= room + 1e-6).all()
            assert (box[0] <= u).all() and (u <= box[1]).all()
            x = following
        assert (np.array(data["terminal_set"]["A"]) @ x <= np.array(data["terminal_set"]["b"]) + 1e-6).all()


@pytest.mark.parametrize("kind", HONEST)
def test_an_edited_file_is_refused_or_keeps_its_claims(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore")
    rm.save(HONEST[kind](), "honest.json")
    honest, outcomes = json.loads(Path("honest.json").read_text()), []
    attempt = {"certificate": try_certificate, "table": try_table}.get(honest["kind"], try_plan)
    for edit, data in [("none", honest), *edited_files(honest)]:
        Path("edited.json").write_text(json.dumps(data))
        try:
            outcomes.append(certificates.load(Path("edited.json")).check().verdict)
        except rm.InputError:
            outcomes.append("refused")
        if outcomes[-1] == "proved" and (edit == "none" or data != honest):
            try:
                attempt(data)
            except AssertionError as error:
                pytest.fail(f"after the edit {edit}: {error}")
    assert outcomes[0] == "proved"
    assert {"refused", "violated"} <= set(outcomes)
