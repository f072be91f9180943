"""Brackets of given loops, against margins that are known in closed form or from python-control."""

import json
import math
import time

import control
import numpy as np
import pytest
from scipy.optimize import brentq

import robustmpc as rm
from benchmarks import given_loops
from robustmpc.stability.loops import splitting


def cubic(gain):
    """Under u = -y, it is stable for gains from -1 to 8."""
    return {"numerator": [gain], "denominator": [1, 3, 3, 1]}


def assert_brackets(bracket, value, share):
    low, high = bracket
    assert low <= value <= high <= low + share * abs(low)


@pytest.mark.parametrize("loop", [given_loops.lead(), given_loops.masses(2), given_loops.masses(3)])
def test_the_published_margins_are_bracketed_and_the_witness_is_unstable(loop):
    found = loop.analysed()
    assert found.verdict == "proved"
    assert found.margin == pytest.approx((loop.margin, loop.margin), rel=1e-3)
    assert loop.growth(found.worst) > 0


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 10, 13, 49])
def test_a_slice_of_the_seeded_loops(seed):
    assert given_loops.judged(seed) == "right"


def test_the_decay_rate_and_the_peak_gain_are_those_of_the_worst_oscillator():
    def spring(damping, stiffness):
        return [[0, 1], [-stiffness, -damping]], [0, 1], [0, 2]

    found = rm.analyse_loop(
        spring, {"damping": (0.2, 0.5), "stiffness": (3, 5)}, [[0, -0.1]], performance_output=[1, 0]
    )
    assert_brackets(found.decay_rate, 0.15, 0.01)
    assert_brackets(found.peak_gain, 2 / (0.3 * math.sqrt(3 - 0.15**2)) * (1 + 1e-12), 0.01)
    assert found.witnesses["peak_gain"] == {"damping": 0.2, "stiffness": 3}


@pytest.mark.parametrize("dt", [0, 0.01])
def test_the_peak_gain_of_several_inputs_and_outputs_is_python_controls(dt):
    def plant(a, b):
        A = np.array([[-a, 2, 0], [-2, -0.5, b], [0, 0, -3]])
        B, C, D = np.array([[1, 0], [0, 1], [1, b]]), [[1, 0, 0], [0, 1, 1], [0, 0, a]], [[0, 0.1], [0, 0], [0.2, 0]]
        return control.ss(np.eye(3) + dt * A, dt * B, C, D, dt) if dt else control.ss(A, B, C, D)

    found = rm.analyse_loop(plant, {"a": (0.3, 1), "b": (1, 2)})
    points = [1j * np.linspace(0, 5, 3000), np.exp(1j * dt * np.linspace(0, 5, 3000))]
    worst = np.linalg.norm(plant(0.3, 2)(points[1] if dt else points[0]), 2, axis=(0, 1)).max()
    assert found.peak_gain == pytest.approx((worst, worst), rel=5e-3)
    assert found.peak_gain[1] >= worst


def test_a_discrete_loop_ends_at_the_unit_circle():
    found = rm.analyse_loop(lambda b: (0.5, b), {"b": (0.6, 1.0)}, -1, discrete=True)
    assert_brackets(found.margin, 3.5, 1e-3)
    assert_brackets(found.decay_rate, math.log(2), 0.01)
    assert "per step" in str(found)


def test_a_sampled_controller_has_the_margin_of_the_held_plant():
    def radius(gain):
        plant = control.c2d(control.tf(gain, [1, 3, 3, 1]), 0.5)
        return np.abs(control.feedback(plant, 1).poles()).max() - 1

    found = rm.analyse_loop(cubic, {"gain": (3, 4)}, control.tf(1, 1, 0.5))
    assert_brackets(found.margin, (brentq(radius, 3, 8) - 3.5) / 0.5, 0.01)
    assert_brackets(found.decay_rate, -math.log(1 + radius(4)) / 0.5, 0.01)
    assert found.verify().verdict == "proved"


def test_parameters_that_vary_have_the_margin_of_the_circle_criterion():
    """For x'' + x' + (1 + δ(t))·x = 0, one Lyapunov matrix exists up to |δ| = √3/2."""
    ranges = {"stiffness": (0.5, 1.5)}
    found = rm.analyse_loop(lambda stiffness: [[0, 1], [-stiffness, -1]], ranges, varying=True)
    assert found.margin == pytest.approx((math.sqrt(3), 2), rel=2e-3)
    assert found.margin[0] <= math.sqrt(3)
    assert found.peak_gain is None
    assert found.verify().verdict == "proved"


def helper(gain):
    A = np.zeros((3, 3))
    A[0, 1] = A[1, 2] = 1
    A[2] = [-1, -3, -3]
    return A, np.array([0, 0, gain], dtype=float)


S = control.tf("s")
WRITINGS = {
    "a transfer function": lambda gain: control.tf([gain], [1, 3, 3, 1]),
    "a formula in s": lambda gain: gain / (S + 1) ** 2 * (1 - S / (1 + S)),
    "filled arrays": lambda gain: control.ss(*helper(gain), [1, 0, 0], 0),
    "an inverse": lambda gain: {"numerator": np.linalg.inv([[1 / gain]])[0], "denominator": [1, 3, 3, 1]},
    "functions": lambda gain: cubic(math.exp(np.log(gain) / 2) * gain**0.5),
}


@pytest.mark.parametrize("writing", WRITINGS)
def test_a_plant_is_traced_however_it_is_written(writing):
    assert_brackets(rm.analyse_loop(WRITINGS[writing], {"gain": (5, 7)}, control.tf(1, 1)).margin, 2, 2e-3)


def test_an_ideal_pid_and_a_direct_feedthrough_close_as_in_python_control():
    cases = [
        (cubic, control.tf([2, 3, 2], [1, 0])),
        (lambda gain: control.tf([0.1, -gain], [1, 4]), control.tf(0.5, 1)),
    ]
    for plant, controller in cases:
        found = rm.analyse_loop(plant, {"gain": (1, 2)}, controller)
        own = plant(2.0) if plant is not cubic else control.tf(2, [1, 3, 3, 1])
        rates = [-control.feedback(own * controller).poles().real.max(), found.decay_rate[1]]
        assert found.decay_rate[0] <= min(rates) and found.verdict == "proved"
        worst = found.witnesses["decay_rate"]["gain"]
        own = plant(worst) if plant is not cubic else control.tf(worst, [1, 3, 3, 1])
        assert -control.feedback(own * controller).poles().real.max() == pytest.approx(found.decay_rate[1], rel=1e-5)


def branching(gain):
    return cubic(gain if gain < 6 else 2 * gain)


def asking(gain):
    return cubic(gain * (2 if isinstance(gain, float) else 1))


@pytest.mark.parametrize(("plant", "cause", "edge"), [(branching, "branches", 6), (asking, "other values", 4)])
def test_a_function_that_cannot_be_traced_still_gets_its_witness(plant, cause, edge, tmp_path):
    found = rm.analyse_loop(plant, {"gain": (2.5, 3.5)}, -1)
    assert (found.verdict, found.margin[0], found.worst["gain"]) == ("undecided", 0, pytest.approx(edge, rel=1e-5))
    assert cause in found.notes[0]
    with pytest.raises(rm.InputError, match="no certificate"):
        rm.save(found, tmp_path / "loop.json")


def test_an_unstable_plant_in_the_ranges_is_a_violation():
    found = rm.analyse_loop(cubic, {"gain": (4, 9)}, -1)
    assert (found.verdict, found.peak_gain) == ("violated", (np.inf, np.inf))
    assert 8 < found.worst["gain"] < 8.001
    assert found.decay_rate[0] < found.decay_rate[1] < 0
    assert rm.analyse_loop(cubic, {"gain": (8.5, 9)}, -1).margin == (0, 0)
    assert rm.analyse_loop(lambda a: [[0, 1], [0, -a]], {"a": (1, 2)}).verdict == "violated"


def test_a_range_ends_where_a_denominator_reaches_zero_or_the_plant_is_undefined():
    found = rm.analyse_loop(lambda mass: [[-1 / mass**2]], {"mass": (1, 2)})
    assert (found.margin, found.worst) == ((pytest.approx(3, rel=2e-3), np.inf), None)
    assert found.margin[0] < 3 and "mass" in found.notes[0]
    found = rm.analyse_loop(lambda mass: [[-1 - math.sqrt(mass)]], {"mass": (1, 2)})
    assert 2.99 < found.margin[0] < 3 and "not defined" in found.notes[0]
    assert rm.analyse_loop(lambda a: [[-1 - a**2]], {"a": (1, 2)}).margin[0] > 1000
    assert rm.analyse_loop(cubic, {"gain": 3}, -1).verdict == "proved"


def test_a_time_limit_or_an_interruption_leaves_the_bracket_so_far(monkeypatch):
    start = time.perf_counter()
    found = given_loops.masses(5).analysed(time_limit=0.3)
    assert time.perf_counter() - start < 5 and "time limit" in str(found.notes)
    assert found.margin[0] <= 1.22773 <= found.margin[1]

    def interrupted(model, claim, probe, proved=splitting.proved):
        if claim.multiple > 1:
            raise KeyboardInterrupt
        return proved(model, claim, probe)

    monkeypatch.setattr(splitting, "proved", interrupted)
    found = rm.analyse_loop(cubic, {"gain": (3, 5)}, -1)
    assert found.margin == (1, pytest.approx(4))
    assert "interrupted" in str(found) and "decay rate" not in str(found)


@pytest.mark.parametrize(
    ("plant", "controller", "options", "message"),
    [
        (lambda gain: control.ss(-gain, 1, 1, -1), control.tf(1, 1), {}, "algebraic cycle"),
        (lambda gain: {"numerator": [1, 0, 0], "denominator": [1, gain]}, -1, {}, "improper"),
        (lambda gain: {"num": [1]}, -1, {}, "numerator and denominator"),
        (lambda gain: "A", -1, {}, "plant must return"),
        (lambda gain: 1 / 0, -1, {}, "ZeroDivisionError.*test_loops.py"),
        (lambda gain: (np.nan, 1), -1, {}, "NaN"),
        (lambda gain: (np.eye(2), [0, 1]), control.tf(1, [1, 1]), {}, "see `measured`"),
        (lambda gain: (np.eye(2), [0, 1]), -1, {"measured": [1, 0, 0]}, "measured must have shape"),
        (cubic, control.tf(1, [1, 1]), {"discrete": True}, "c2d"),
        (cubic, control.tf(1, [1, 1], True), {}, "sampling time"),
        (cubic, control.tf([1, 0, 0, 0, 0], 1), {}, "improper"),
    ],
)
def test_a_loop_that_cannot_be_closed_is_refused(plant, controller, options, message):
    with pytest.raises(rm.InputError, match=message):
        rm.analyse_loop(plant, {"gain": (1, 2)}, controller, **options)


def test_too_many_parameters_get_a_witness_or_an_error():
    def chain(**rates):
        return np.diag(list(rates.values())) * -1 + np.eye(len(rates), k=1)

    found = rm.analyse_loop(chain, {f"a{k}": (1, 2) for k in range(20)})
    assert found.margin == (0, pytest.approx(3)) and "the limit is" in found.notes[0]
    with pytest.raises(rm.InputError, match="limit is 30"):
        rm.analyse_loop(chain, {f"a{k}": (1, 2) for k in range(31)})


def test_the_printed_ends_are_rounded_outwards_and_the_plot_marks_the_worst_plant():
    found = given_loops.lead().analysed()
    assert "stable up to 3.416 times the ranges, and not at 3.4174 times" in str(found)
    (marker,) = [line for line in found.plot(["gain", "second"]).axes[0].lines if line.get_label() == "worst plant"]
    assert marker.get_xydata().tolist() == [[found.worst["gain"], found.worst["second"]]]
    assert found.plot("first").axes[0].get_ylabel() == "decay rate"


def test_a_result_is_saved_and_verified_by_the_command(cli, tmp_path):
    found = rm.analyse_loop(lambda a: cubic(4 + np.cos(a)), {"a": (0, 2)}, -1.55)
    rm.save(found, tmp_path / "loop.json")
    result = cli("verify loop.json --json")
    assert (result.code, result.json["peak_gain"]) == (0, list(found.peak_gain))
    data = json.loads((tmp_path / "loop.json").read_text())
    data["peak_gain"]["proved"] = 0.999 * found.peak_gain[0]
    (tmp_path / "loop.json").write_text(json.dumps(data))
    assert cli("verify loop.json").code == 1
