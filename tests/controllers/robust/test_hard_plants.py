"""Robust steps and gains on slow and ill-conditioned plants, and the bound from below."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import control
import numpy as np
import pytest
from helpers import INTEGRATOR, TWO_MASS, angular, cart_pole, lags, loop, two_mass

import robustmpc as rm
from robustmpc import LinearSystem
from robustmpc.metro import LoopLine, TwoWayLine


@pytest.mark.parametrize(("error", "bound"), [(0, 131.251), (0.1, 136.25)])
def test_a_finely_sampled_cart_pole_is_robustly_stabilisable(error, bound):
    plant = cart_pole(0.004)
    system = rm.PolytopicSystem([(plant.A, gain * plant.B) for gain in (1 - error, 1 + error)])
    step = rm.RobustMPC(system, [1, 0, 0, 0], 1).solve([0.5, 0, 0, 0])
    assert (step.lower_bound, step.cost_bound) == pytest.approx((bound, bound), rel=2e-5)


def test_a_plant_beyond_floats_gets_a_valid_bound_and_a_warning_with_its_gap():
    system = rm.PolytopicSystem([(3 * np.eye(10) + np.eye(10, k=1), np.eye(10)[-1])] * 2)
    with pytest.warns(UserWarning, match="gap") as caught:
        step = rm.RobustMPC(system, 1, 1).solve(np.ones(10))
    assert caught[0].filename == __file__
    assert step.certificate.check(exact=True).verdict == "proved"


@pytest.mark.parametrize("size", [1, 1.1, 1.3, 1.5, 1.7, 1.9])
def test_a_sampled_transfer_function_of_order_5_has_its_cost(size):
    plant, Q, x = lags([1, 2, 3, 4, 5], 0.01, discrete_companion=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = rm.RobustMPC(plant, Q, 1).solve(size * x)
    assert (step.cost_bound, step.u.item()) == pytest.approx((151.8 * size**2, -0.413 * size), rel=5e-3)
    assert bool(caught) == (step.gap > 1e-3)


def test_stable_chains_are_proved_under_no_feedback():
    plant, _, _ = lags([1, 2, 3, 4], 0.002)
    found = rm.analyse_gain(LinearSystem(plant.A, plant.B, plant.B), np.zeros(4), performance_output=plant.C)
    assert (found.verdict, found.gamma, found.gamma_lower_bound) == ("proved", *[pytest.approx(1, rel=1e-5)] * 2)
    assert (
        rm.analyse_gain(LinearSystem(0.9 * np.eye(8) + np.eye(8, k=1), np.eye(8)[-1]), np.zeros(8)).verdict == "proved"
    )


def test_an_entry_of_rounding_size_hides_no_input():
    A = 1.1 * np.eye(3) + np.eye(3, k=1)
    step = rm.RobustMPC(LinearSystem(A, [np.cos(np.pi / 2), 0, 1]), 1, 1).solve(np.ones(3))
    assert step.cost_bound == pytest.approx(control.dlqr(A, np.eye(3)[:, 2:], np.eye(3), 1)[1].sum(), rel=1e-5)


def test_a_fixed_mode_is_found_in_any_realisation():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    A = turn @ [[0.5, 1, 1], [0, 0.9, 1], [0, 0, 1.001]] @ turn.T
    with pytest.raises(rm.InfeasibleError, match=r"not stabilisable.*1\.001"):
        rm.RobustMPC(LinearSystem(A, turn @ [0, 1, 0]), 1, 1).solve(np.ones(3))


@pytest.mark.parametrize("h", [0.02, 0.001])
def test_a_pole_that_has_fallen_too_far_is_infeasible_with_what_was_shown(h):
    with pytest.raises(rm.InfeasibleError, match=r"too large.*1e\+12 times the nominal Riccati cost"):
        rm.RobustMPC(cart_pole(h), [1, 0, 0, 0], 1, u_bounds=(-1, 1)).solve([0, 0, 0.5, 0])


@pytest.mark.parametrize(
    ("mpc", "x", "reference"),
    [
        (angular(), [1, 0], 33.8872),
        (angular(solver="clarabel"), [1, 0], 33.8872),
        (two_mass(lyapunov="per-vertex"), [1, 1, 0, 0], 258.147),
        (two_mass(set_point=[1, 1, 0, 0]), np.zeros(4), 279.653),
        (loop(uncertainty="paper"), np.linspace(2, 7, 6), 231.611),
        (loop(x_bounds=(-50, 50), u_norm=100), np.linspace(2, 7, 6), 209.390),
        (rm.RobustMPC(LinearSystem(np.diag([2, 0.5]), [1, 1]), [1, 0], 1), [1, 1], 2 + np.sqrt(5)),
    ],
)
def test_a_saved_certificate_proves_its_bound_from_both_sides_exactly(mpc, x, reference, tmp_path):
    step = mpc.solve(x)
    rm.save(step.certificate, tmp_path / "c.json")
    loaded = rm.load_certificate(tmp_path / "c.json")
    assert loaded.check(exact=True)["lower bound"].holds and loaded.lower_bound == step.lower_bound
    assert step.lower_bound <= step.cost_bound <= step.lower_bound * (1 + 1e-5)
    assert step.lower_bound == pytest.approx(reference, rel=1e-5)
    for spoiled in (
        replace(loaded, lower_bound=step.cost_bound),
        replace(loaded, dual=replace(loaded.dual, state=1.001 * loaded.dual.state)),
        replace(loaded, dual=None),
    ):
        assert spoiled.check().verdict == spoiled.check(exact=True).verdict == "violated"


def test_the_smallest_gamma_is_bracketed():
    found = rm.min_attenuation(LoopLine(6, 4).system(), 0.1, 0.1)
    assert 2.04950 < found.lower_bound <= found.gamma < 2.04952


def test_a_table_is_for_one_problem_and_proves_nothing_about_another_plant():
    steps = [rm.RobustMPC(LinearSystem(1.2, B), 1, 1).solve([x]) for B, x in ((1, 2), (-1, 1))]
    with pytest.raises(rm.InputError, match="differ in their system"):
        rm.EllipsoidTable([step.certificate for step in steps])
    table = rm.EllipsoidTable([steps[0].certificate])
    assert set(rm.simulate(table, LinearSystem(1.2, 1), [1], 5).guarantees) == {"certified"}
    assert "certified" not in rm.simulate(table, LinearSystem(1.2, -1), [1], 5).guarantees
    between = LinearSystem(0.3 * TWO_MASS[0][0] + 0.7 * TWO_MASS[1][0], TWO_MASS[0][1])
    assert set(rm.simulate(two_mass(lyapunov="per-vertex"), between, [1, 1, 0, 0], 2).guarantees) == {"certified"}
    assert rm.simulate(loop(), LoopLine(6, 4).at(4.0), np.ones(6), 1).guarantees == ("outside the model",)


@pytest.mark.parametrize("change", ["--gamma 3", "--gamma none", "--set R=1"])
def test_a_table_is_refused_for_other_weights_or_another_gamma(cli, change):
    case = "loop-18x14 --set stations=4 --set trains=3"
    assert cli(f"tabulate {case} --entries 1 --out t.json").code == 0
    result = cli(f"simulate {case} --table t.json {change}")
    assert (result.code, "differ in their" in result.err) == (2, True)


def test_a_controller_is_read_only():
    line = rm.load_case("guangzhou")._line
    assert isinstance(line, TwoWayLine)
    built = [angular(), rm.QPMPC(INTEGRATOR, 1, 1, 3), angular().tabulate([[1, 0]]), line.controller("TR-OT")]
    for controller in built:
        for name in ("u_bounds", "set_point", "horizon", "gamma", "system", "terminal"):
            with pytest.raises(AttributeError, match="build a new controller"):
                setattr(controller, name, 2)


def test_the_time_limit_covers_gamma_auto_and_the_diagnosis():
    with pytest.raises(rm.SolverError, match="time limit"):
        loop(80, 50, gamma="auto", time_limit=0.2)
    with pytest.raises(rm.SolverError, match="time limit"):
        loop(45, 30, gamma=6.0, time_limit=0.05).solve(np.full(45, 500))


def test_the_memory_estimate_is_that_of_the_solver_in_use():
    assert loop(60, 40, gamma=6.87).gamma == 6.87
    with pytest.raises(rm.InputError, match=r"'clarabel' would need .* GB"):
        loop(60, 40, gamma=6.87, solver="clarabel")


def test_another_solver_in_two_threads_leaves_the_output_as_it_was(capfd):
    before = sys.stdout
    with ThreadPoolExecutor(2) as pool:
        bounds = list(pool.map(lambda _: angular(solver="clarabel").solve([1, 0]).cost_bound, range(6)))
    print("still here")
    assert (sys.stdout, capfd.readouterr().out) == (before, "still here\n")
    assert bounds == pytest.approx([33.8872] * 6, rel=1e-4)
