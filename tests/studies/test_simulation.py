import numpy as np
import pytest
from scipy import stats

import robustmpc as rm
from robustmpc.studies.monte_carlo import interval


def test_a_delay_of_180_seconds_is_recovered_within_the_input_limits():
    run, metrics = rm.load_case("loop-18x14", {"state": 180 * np.eye(18)[10], "steps": 18}).experiment().run("robust")
    assert (run.guarantees[0], run.guarantees[-1]) == ("relaxed gamma", "certified")
    assert metrics["final_delay"] < 9
    assert run.inputs.min() >= -20 and run.inputs.max() <= 25


def test_the_policy_drops_gamma_and_then_saturates():
    slow = rm.LinearSystem(0.9999, 1, 1)  # at x = 10000 the limit allows |K| < 1e-4, so that γ > 5000
    run = rm.simulate(rm.RobustMPC(slow, 1, 1, u_bounds=(-1, 1), gamma=2), slow, [1e4], 1)
    assert run.guarantees == ("no gamma",)
    system = rm.LinearSystem(2, 1)
    lost = rm.simulate(rm.RobustMPC(system, 1, 1, u_bounds=(-1, 3)), system, [5.0], 2)
    assert (lost.guarantees, lost.inputs.tolist()) == (("saturated",) * 2, [[-1], [-1]])


def test_each_station_has_its_own_rate_in_the_plant_and_the_controller_covers_their_hull():
    rates = np.linspace(0.2, 0.5, 6)
    changes = {
        "stations": 6,
        "trains": 4,
        "gamma": 2.6,
        "arrival_rate": np.column_stack([rates, rates]),
        "disturbance": [0, 0],
    }
    case = rm.load_case("loop-18x14", changes)
    x = case.initial_state()
    assert case.build().solve(x).cost_bound == pytest.approx(209.390, rel=1e-4)
    load = 0.2 * rates[3:]
    np.testing.assert_allclose(case.experiment().run("none")[0].states[1, 2:5], (x[2:5] - load * x[3:]) / (1 - load))


def test_controllers_meet_the_same_disturbances_and_the_seed_fixes_them():
    experiment = rm.load_case("loop-18x14", {"stations": 6, "trains": 4, "steps": 1, "state": np.zeros(6)}).experiment()
    first = [experiment.run(name, seed=3)[0].states[1] for name in ("robust", "lqr", "qp", "none")]
    np.testing.assert_allclose([x[:5] for x in first], [first[0][:5]] * 4, atol=1e-7)
    assert not np.allclose(experiment.run("lqr", seed=4)[0].states[1], first[0])


def test_either_direction_can_be_regulated_against_the_other():
    for changes in (
        {"direction": "down"},
        {"other_direction": "regulated"},
        {"direction": "down", "other_direction": "regulated"},
    ):
        experiment = rm.load_case("guangzhou", changes).experiment()
        plain, careful = (experiment.run(name)[1]["total_overlap_time"] for name in ("TR-T", "TR-OT"))
        assert careful < 0.9 * plain


def test_tr_ot_at_horizon_3_is_proved_optimal_at_every_step():
    assert set(rm.load_case("guangzhou", {"horizon": 3}).experiment().run("TR-OT")[0].guarantees) == {"optimal"}


def test_the_interval_is_students():
    values = np.random.default_rng(0).normal(size=7)
    assert interval(values) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval()))
