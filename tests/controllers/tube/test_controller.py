"""The values are from QPs with explicit sets, solved by Clarabel and by DAQP."""

import json
from itertools import product

import numpy as np
import pytest
from helpers import cart_pole
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from benchmarks.tube import masses

PLANT = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], 0.1 * np.eye(2))
LIMITS = {"u_bounds": (-1, 1), "x_bounds": (None, [None, 2])}
MEASURED = {"output": [1, 1], "noise_bounds": (-0.05, 0.05), "estimate_bounds": (-0.1, 0.1)}


def tube(system=PLANT, **options):
    return rm.TubeMPC(system, 1, 0.01, 9, **{"w_bounds": (-1, 1), **LIMITS, **options})


def measured(**options):
    system = rm.LinearSystem([[1, 1], [0, 1]], [1, 1], 0.1 * np.eye(2))
    return rm.TubeMPC(system, 1, 0.01, 20, w_bounds=(-1, 1), u_bounds=(-3, 3), x_bounds=(-50, 3), **MEASURED, **options)


def test_the_reference_tube():
    plan = (mpc := tube()).solve([-5, -2])
    assert (plan.cost, plan.u.item()) == pytest.approx((247.0716, 1), rel=1e-6)
    assert list(mpc.tightening.values()) == pytest.approx([0.25, 0.297383, 0.297383], rel=1e-5)
    assert mpc.gain == pytest.approx(np.array([[-0.660853, -1.326059]]))


def test_twenty_states():
    mpc, x = masses(10)
    assert mpc.solve(x).cost == pytest.approx(40.28403, rel=1e-6)
    assert max(mpc.tightening.values()) == pytest.approx(0.14184, rel=1e-4)


@pytest.mark.parametrize("corner", list(product((-1, 1), repeat=2)))
def test_a_constant_corner_breaks_no_limit(corner):
    run = rm.simulate(tube(), PLANT, [-5, -2], 25, disturbances=[corner] * 25)
    assert run.states[:, 1].max() <= 2 and np.abs(run.inputs).max() <= 1 and set(run.guarantees) == {"certified"}


def test_the_same_run_breaks_the_limit_without_the_tube():
    plain = rm.QPMPC(PLANT, 1, 0.01, 9, terminal_cost="auto", terminal_set="auto", **LIMITS)
    tops = [
        rm.simulate(mpc, PLANT, [-5, -2], 25, disturbances=[[0, 1]] * 25).states[:, 1].max() for mpc in (plain, tube())
    ]
    assert tops == pytest.approx([2.1, 2], abs=1e-5)


VARIANTS = [
    tube(w_bounds=([-0.2, 0.1], [1, 0.8])),
    tube(w_bounds=None, w_norm=1),
    tube(w_bounds=(-0.3, 0.3), rate_bounds=(-0.6, 0.6)),
    tube(w_bounds=(-0.3, 0.3), rate_bounds=(-0.6, 0.6), rate_weight=1),
    tube(PLANT.delayed(1), w_bounds=(-0.5, 0.5)),
    tube(w_bounds=(-0.2, 0.2), output=[1, 0], noise_bounds=(-0.02, 0.02), estimate_bounds=(-0.02, 0.02), rate_weight=1),
]


@given(st.integers(0, 10**6), st.sampled_from(VARIANTS))
def test_extreme_disturbances_and_new_set_points_break_no_limit_of_any_variant(seed, mpc):
    rng, bound = np.random.default_rng(seed), mpc.problem.disturbance
    w = bound.centre + bound.radii * rng.choice([-1, 1], (30, 2)) / (2**0.5 if bound.euclidean else 1)
    targets = np.repeat(rng.uniform(-20, 20, (3, 2)), 10, axis=0)
    run = rm.simulate(mpc, mpc.system, [-3, 0], 30, disturbances=w, set_points=targets, seed=seed)
    assert run.states[:, 1].max() <= 2 and np.abs(run.inputs).max() <= 1 and set(run.guarantees) == {"certified"}
    if any("rate" in name for name in mpc.tightening):
        assert np.abs(np.diff(run.inputs, axis=0, prepend=0)).max() <= 0.6


def test_the_reference_output_feedback():
    mpc = measured(gain=[-1, -1], observer=[1, 1])
    plan = mpc.solve([-3, -8])
    assert (plan.cost, plan.u.item()) == pytest.approx((3015.937, 1.5), rel=1e-6)
    assert list(mpc.tightening.values()) == pytest.approx([0.55, 0.9, 0.55, 0.9, 1.5, 1.5])


@pytest.mark.parametrize("gains", [{"gain": [-1, -1], "observer": [1, 1]}, {}])
def test_output_feedback_keeps_the_true_limits_under_extreme_noise(gains):
    mpc, rng, tops = measured(**gains), np.random.default_rng(0), []
    for _ in range(12):
        w, noise, error = (
            size * rng.choice([-1, 1], shape) for size, shape in ((1, (25, 2)), (0.05, (25, 1)), (0.1, 2))
        )
        run = rm.simulate(
            mpc, mpc.system, np.array([-3, -8]) + error, 25, disturbances=w, noise=noise, estimate=[-3, -8]
        )
        assert set(run.guarantees) == {"certified"}
        tops.append(run.states.max())
    assert 2.7 < max(tops) <= 3 + 1e-7


def test_a_finely_sampled_cart_pole_in_other_units_has_the_same_tube():
    plant, costs = cart_pole(0.01), []
    for units in (np.ones(4), np.array([1e3, 1e-2, 57.3, 1e4])):
        A, B = plant.A * units[:, None] / units, plant.B * units[:, None]
        box = units * [2, np.inf, 0.2, np.inf]
        Q = [units[0] ** -2, 0, 0, 0]
        mpc = rm.TubeMPC(
            rm.LinearSystem(A, B, B), Q, 0.01, 30, w_bounds=(-0.3, 0.3), u_bounds=(-5, 5), x_bounds=(-box, box)
        )
        costs.append(mpc.solve(units * [0.5, 0, 0, 0]).cost)
        assert rm.verify_stability(mpc, units * [0.5, 0, 0, 0]).verdict == "proved"
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize("build", [tube, measured, lambda: tube(set_point=[3, 0])])
def test_a_saved_proof_holds_and_fails_for_a_larger_disturbance(build, cli, tmp_path):
    rm.save(build().solve([-5, -2]).certificate, path := tmp_path / "tube.json")
    assert cli("verify tube.json").code == 0
    data = json.loads(path.read_text())
    path.write_text(json.dumps(data | {"disturbance": data["disturbance"] | {"radii": [2.5, 2.5]}}))
    assert cli("verify tube.json").code == 1
    path.write_text(json.dumps(data | {"chain_lengths": [1e9] * len(data["chain_lengths"])}))
    assert cli("verify tube.json").code == 2


def test_the_built_in_case_keeps_the_limit_that_its_baseline_breaks(cli):
    found = cli("simulate double-integrator-tube --runs 7 --json").json
    assert found["metrics"]["state_limit_excess"] == 0 < found["baseline"]["metrics"]["state_limit_excess"]
    assert [cli(f"{command} double-integrator-tube").code for command in ("solve", "verify")] == [0, 0]


@pytest.mark.parametrize(
    ("build", "kind", "message"),
    [
        (lambda: tube(w_bounds=(-5, 5)), rm.InfeasibleError, "at most 0.673 times"),
        (lambda: tube().solve([-50, -2]), rm.InfeasibleError, "once they are tightened"),
        (lambda: tube(w_bounds=None), rm.InputError, "give w_bounds or w_norm"),
        (lambda: tube(output=[1, 0]), rm.InputError, "needs noise_bounds"),
        (lambda: tube(noise_bounds=(-1, 1)), rm.InputError, "need `output`"),
        (lambda: tube(**MEASURED | {"output": [0, 1]}), rm.InfeasibleError, "not detectable"),
        (lambda: measured(observer=[0, 0]), rm.InputError, "stable"),
        (lambda: tube(gain=[0, 0]), rm.InfeasibleError, "does not stabilise"),
        (lambda: tube(rm.TimeVaryingSystem([(1, 1, 1), (2, 1, 1)])), rm.InputError, "use QPMPC"),
    ],
)
def test_what_cannot_work_says_why(build, kind, message):
    with pytest.raises(kind, match=message):
        build()
