"""What an error or a report says is the cause, and what it advises, must be true."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ANGULAR
from scipy.linalg import block_diag, expm

import robustmpc as rm
from robustmpc.controllers.qp import multiples

pytestmark = pytest.mark.filterwarnings("ignore:inner values lay outside")


def widened(plant, ranges, dt=None):
    return rm.PolytopicSystem.from_parameters(plant, ranges, dt)


def test_a_vertex_that_widening_made_up_is_no_witness():
    below_one = widened(lambda p: ([[0.99 * np.cos(p)]], [1]), {"p": (-1, 1)})
    found = rm.analyse_gain(below_one, [[0]])
    assert (found.unstable, found.verdict != "violated", found.spectral_radius) == (False, True, pytest.approx(0.99))
    assert not rm.analyse_gain(below_one.delayed(1), [[0, 0]]).unstable
    gain = rm.analyse_gain(widened(lambda p: ([[0.9 * np.cos(p)]], [1], [1]), {"p": (-1, 1)}), [[0]])
    assert 9.99 < gain.gamma_lower_bound <= 1 / (1 - 0.9) <= gain.gamma


def test_a_true_plant_between_the_corners_is_a_witness():
    assert rm.analyse_gain(widened(lambda p: ([[1.01 * np.cos(p)]], [1]), {"p": (-1, 1)}), [[0]]).unstable


def test_a_design_that_fails_on_a_widened_polytope_says_that_it_was_widened():
    system = widened(lambda p: (np.diag([0.99 * np.cos(p), 0.5]), [0, 1]), {"p": (-1, 1)})
    report = rm.verify_stability(rm.RobustMPC(system, 1, 1))
    assert not report.unstable
    assert report.verdict == "proved" or "widening may be the cause" in report["inequalities feasible"].detail


def test_a_disturbance_that_is_too_large_is_named_and_so_is_the_tube_that_would_do():
    changes = {"stations": 6, "trains": 3, "gamma": "auto", "w_bounds": [-12, 14]}
    report = rm.load_case("loop-18x14", changes).verify()
    assert report["gamma above the smallest"].holds
    assert "a tube" in report["feasible under the disturbance"].detail
    plant = rm.LinearSystem(0.5, 1, 1)
    off_centre = {"u_bounds": (-1, 9), "x_bounds": (-1.9, 9), "w_bounds": (-0.9, 0.9)}
    hopeless = rm.verify_stability(rm.RobustMPC(plant, 1, 1, **off_centre | {"w_bounds": (-3, 3)}), [0])
    assert (hopeless.verdict, "a tube" in str(hopeless)) == ("violated", False)
    assert "a tube" in str(rm.verify_stability(rm.RobustMPC(plant, 1, 1, **off_centre), [-15]))


def test_an_uncertain_tube_advises_no_option_that_it_refuses():
    car = rm.PolytopicSystem([(0.98, 0.0005), (0.97, 0.0005)])
    with pytest.raises(rm.InputError, match="RobustMPC with offset_free=True"):
        rm.TubeMPC(car, 1, 1e-5, 10, set_point=[20], u_bounds=(0, 2000), x_bounds=(0, 40))


def test_compare_refuses_set_points_that_a_function_would_never_get():
    plant = rm.LinearSystem(0.9, 1)
    both = {"mine": lambda k, x: -0.5 * x, "QP": rm.QPMPC(plant, 1, 1, 5, set_point=[0])}
    with pytest.raises(rm.InputError, match="'mine' is a function"):
        rm.compare(both, plant, [0], 10, set_points=[[0.5]] * 10)


def test_threads_that_share_an_uncertain_tube_get_their_own_plans():
    plant = rm.PolytopicSystem(ANGULAR, Bw=0.4 * ANGULAR[0][1])
    tube = rm.TubeMPC(plant, 1, 0.01, 10, u_bounds=(-2, 2), x_bounds=([-1, -0.3], [1, 0.3]), w_bounds=(-1, 1))
    states = np.random.default_rng(0).uniform(-1, 1, (200, 2)) * [0.5, 0.2]
    with ThreadPoolExecutor(4) as pool:
        shared = [plan.cost for plan in pool.map(tube.solve, states)]
    np.testing.assert_allclose(shared, [tube.solve(x).cost for x in states], rtol=1e-3)


def test_the_contraction_follows_the_state_down():
    A = np.array([[1, 0.1, 0], [0, 0.9, 0.1], [0.05, 0, 0.8]])
    B, Bw = np.array([[0, 0.02], [0.2, 0], [0.05, 0.3]]), np.array([0.01, 0.02, 0])
    system = rm.PolytopicSystem([(A, B), (A + np.diag([0, 0.05, -0.05]), B)], Bw=Bw)
    limits = {"u_bounds": ([-1, -0.5], [2, 1.5]), "x_bounds": ([-3, -1, -2], [4, 1.5, 1])}
    mpc = rm.RobustMPC(system, 1, 0.1, w_bounds=(-0.5, 1), **limits)
    run = rm.simulate(mpc, lambda k, x, u: A @ x + B @ u + 0.25 * Bw, [2.5, 0.5, 0.3], 200)
    assert (np.diff(run.values) <= 0).all()
    assert run.values[-1] < 1.1 * mpc.solve(run.states[-2]).cost_bound


def test_the_riccati_cost_of_a_lightly_damped_plant_in_a_poor_realisation_is_proved():
    rng, n = np.random.default_rng(1), 55
    modes = zip(np.geomspace(1, 300, 27), rng.uniform(-0.002, 0.05, 27), strict=True)
    A = block_diag(*([[0, 1], [-w * w, -2 * damping * w]] for w, damping in modes), [[-2e-3]])
    T = np.eye(n) + 0.45 * np.triu(rng.normal(size=(n, n)), 1)
    B = T @ rng.normal(size=(n, 2)) * np.append(np.ones(n - 1), 1e-6)[:, None]
    C = rng.normal(size=(2, n)) @ np.linalg.inv(T)
    held = expm(0.01 * np.block([[T @ A @ np.linalg.inv(T), B], [np.zeros((2, n + 2))]]))
    qp = rm.QPMPC(rm.LinearSystem(held[:n, :n], held[:n, n:]), C.T @ C, 1, 2, terminal_cost="auto")
    assert rm.verify_stability(qp).verdict == "proved"


@pytest.mark.parametrize("options", [{"terminal_set": "origin"}, {"set_point": [1, 0]}, {"terminal_set": "ellipsoid"}])
def test_one_linear_program_finds_the_multiple_that_bisection_does(monkeypatch, options):
    plant = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1])
    qp = rm.QPMPC(plant, 1, 1, 5, u_bounds=(-1, 2), x_bounds=([-10, -2], [12, 3]), terminal_cost="auto", **options)
    largest, solves = multiples.largest, []

    def counting(posing, steady, x, solve, guess):
        return largest(posing, steady, x, lambda state: solves.append(state) or solve(state), guess)

    monkeypatch.setattr(multiples, "largest", counting)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = qp.largest_multiple([2, 1])
    assert len(solves) == 3
    monkeypatch.setattr(multiples, "largest", lambda *given: largest(*given[:4], lambda *_: None))
    assert found == pytest.approx(qp.largest_multiple([2, 1]), rel=2e-5)


def test_a_masked_measurement_is_refused_like_nan():
    tube = rm.TubeMPC(rm.LinearSystem(0.9 * np.eye(2), [1, 1], [1, 0]), 1, 1, 3, w_bounds=(-1, 1))
    missing = np.ma.masked_values([-9999.0, 0], -9999.0)
    for given in (missing, [missing]):
        with pytest.raises(rm.InputError, match="masked"):
            tube.start().step(given)
    assert tube.start().step(np.ma.masked_values([1.0, 0], -9999.0)).guarantee == "certified"
