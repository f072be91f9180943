"""Plans on slow, ill-conditioned and oddly scaled plants. The expected values come from high precision or by hand."""

import control
import numpy as np
import pytest
from helpers import cart_pole, lags, masses, sampled
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from robustmpc import LinearSystem

AUTO = {"terminal_cost": "auto", "terminal_set": "auto"}


def test_the_origin_is_out_of_reach_of_slow_lags_until_the_horizon_is_192():
    plant, Q, x = lags([1, 2, 3, 4], 0.01)
    report = rm.verify_stability(rm.QPMPC(plant, Q, 1, 100, u_bounds=(-2, 2), terminal_set="origin"), x)
    assert (report.verdict, report.facts["smallest_horizon"]) == ("violated", 192)


def test_a_plans_states_and_cost_are_those_of_its_inputs():
    plant, x, Q = cart_pole(0.02), np.array([0.5, 0, 0, 0]), np.diag([1.0, 0, 0, 0])
    plan = rm.QPMPC(plant, Q, 1, 100, u_bounds=(-5, 5), terminal_set="origin").solve(x)
    states = control.forced_response(plant, U=np.append(plan.inputs, 0), X0=x).states.T
    np.testing.assert_allclose(plan.states, states, atol=1e-10)
    assert plan.cost == pytest.approx(np.sum(states[:-1, 0] ** 2) + np.sum(plan.inputs**2), rel=1e-10)
    assert plan.cost == pytest.approx(251.932, rel=1e-5)


def test_an_indefinite_shortfall_is_not_hidden_by_a_large_terminal_cost():
    qp = rm.QPMPC(LinearSystem([[0, 1], [0, 0]], [0, 1]), 1, 1, 1, terminal_cost=[[4e9, -2e9], [-2e9, 1e9]])
    report = rm.verify_stability(qp)
    assert (report.verdict, report.unstable, report["Lyapunov decrease"].holds) == ("violated", True, False)


@pytest.mark.parametrize("k", [1e-9, 1, 1e6])
def test_the_unit_of_a_limit_changes_nothing(k):
    speed = rm.Constraint(x=[0, k], lower=-2 * k, upper=2 * k)
    qp = rm.QPMPC(LinearSystem([[1, 1], [0, 1]], [0.5, 1]), 1, 1, 8, u_bounds=(-1, 1), constraints=[speed], **AUTO)
    plan = qp.solve([-8, 1.5])
    assert (plan.u.item(), plan.cost) == pytest.approx((0.5, 143.66), rel=2e-5)
    assert rm.verify_stability(qp, [-30, 1.5]).verdict == "violated"


def test_a_large_state_does_not_hide_a_small_one_that_diverges():
    limits = ([-np.inf, -1], [np.inf, 1])
    qp = rm.QPMPC(LinearSystem(np.diag([0.5, 2]), np.eye(2)), 1, 1, 3, u_bounds=limits, terminal_set="origin")
    assert rm.verify_stability(qp, [1e7, 1.5]).verdict == "violated"


@pytest.mark.parametrize("far", [1e15, 1e20])
def test_a_very_wide_limit_is_as_good_as_none(far):
    system = LinearSystem([[1.2, 1], [0, 1.1]], [0.5, 1])
    qp = rm.QPMPC(system, 1, 1, 1, u_bounds=(-1, 1), x_bounds=(-far, far), **AUTO)
    assert (rm.verify_stability(qp, [-20, 8]).verdict, rm.verify_stability(qp).verdict) == ("violated", "proved")


def test_a_weak_input_still_reaches_the_origin():
    fine = rm.QPMPC(
        LinearSystem([[1, 1e-3], [0, 1]], [5e-7, 1e-3]), 1, 1, 2, u_bounds=(-2e3, 2e3), terminal_set="origin"
    )
    np.testing.assert_allclose(fine.solve([1e-3, 0]).inputs.ravel(), [-1000, 1000])
    assert rm.QPMPC(LinearSystem(1, 1e-10), 1, 1, 1, terminal_set="origin").solve([1]).u.item() == pytest.approx(-1e10)


@pytest.mark.parametrize("turn", [np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])])
def test_a_conflict_is_shown_where_the_inputs_have_no_limits(turn):
    system = LinearSystem(turn @ [[1, 0.1], [0, 1]] @ turn.T, turn @ [0.005, 0.1])
    slow = rm.Constraint(x_next=turn[:, 1], lower=-1, upper=1)
    with pytest.raises(rm.InfeasibleError, match="terminal constraint"):  # 9 steps at speed 1 cover 0.9
        rm.QPMPC(system, 1, 1, 10, constraints=[slow], terminal_set="origin").solve(turn @ [1, 0])
    with pytest.raises(rm.InfeasibleError, match="terminal constraint"):
        rm.QPMPC(system, 1, 1, 1, terminal_set="origin").solve(turn @ [1, 0])


def test_an_unstable_plant_keeps_its_plan_over_a_long_horizon():
    plan = rm.QPMPC(LinearSystem(2, 1), 1, 1, 200, u_bounds=(-5, 5), terminal_cost="auto").solve([1])
    assert plan.cost == pytest.approx(2 + np.sqrt(5))  # the Riccati equation's root
    assert abs(plan.states[-1, 0]) < 1e-12


def test_a_system_that_is_stabilisable_in_the_end_only_lacks_a_common_cost():
    report = rm.verify_stability(rm.QPMPC(rm.TimeVaryingSystem([(1.2, 0), (1.2, 1)]), 1, 1, 3, terminal_cost="auto"))
    assert report["stabilisable"].holds and not report.unstable
    assert "common to all stages" in str(report) and "not stabilisable" not in str(report)


@pytest.mark.parametrize(("h", "cost"), [(0.02, 55.4745), (0.01, 110.449)])
def test_a_sampled_transfer_function_has_its_riccati_cost(h, cost):
    plant, Q, x = lags([1, 2, 3], h, discrete_companion=True)
    twin, weight, rest = lags([1, 2, 3], h)
    assert rest @ control.dlqr(twin, weight, 1)[1] @ rest == pytest.approx(cost, rel=1e-5)
    qp = rm.QPMPC(plant, Q, 1, 10, terminal_cost="auto")
    assert (qp.solve(x).cost, rm.verify_stability(qp, x).verdict) == (pytest.approx(cost, rel=1e-5), "proved")


def test_the_riccati_cost_of_another_library_is_proved_with_a_weight_on_one_output():
    plant, Q, x = lags([1, 2, 3], 0.01)
    P = control.dlqr(plant, Q, 1)[1]
    assert rm.verify_stability(rm.QPMPC(plant, Q, 1, 5, terminal_cost=P), x).verdict == "proved"
    assert rm.verify_stability(rm.QPMPC(plant, Q, 1, 5, terminal_cost=0.999 * P), x).verdict == "violated"


def test_soft_limits_are_broken_as_little_as_possible_on_a_finely_sampled_plant():
    system = LinearSystem([[1, 0.01], [0, 1]], [5e-5, 0.01])
    qp = rm.QPMPC(system, 1, 1, 3, u_bounds=(-100, 100), x_bounds=([-1, -100], [1, 100]), soft=True)
    assert qp.solve([1.02, 0]).violations == {"x_bounds 0 (upper) at stage 0": pytest.approx(0.015, rel=1e-5)}


def test_the_polytope_of_a_finely_sampled_pendulum_closes():
    qp = rm.QPMPC(sampled([[0, 1], [10, 0]], [[0], [1]], 0.001), 1, 1, 5, u_bounds=(-15, 15), x_bounds=(-1, 1), **AUTO)
    assert rm.verify_stability(qp).verdict == "proved"


def test_the_polytope_of_five_masses_is_the_maximal_one_and_has_no_spare_face():
    from scipy.optimize import linprog

    plant = masses(5, 0.2)
    qp = rm.QPMPC(plant, 1, 1, 5, u_bounds=(-1, 1), x_bounds=(-4, 4), **AUTO)
    region, K = qp.terminal.set, -control.dlqr(plant, np.eye(10), 1)[0]
    powers = [np.linalg.matrix_power(plant.A + plant.B @ K, k) for k in range(600)]
    limits = np.vstack([K @ power for power in powers] + [power / 4 for power in powers[1:]])
    for x in np.random.default_rng(0).normal(size=(50, 10)):
        assert (region.A @ x / region.b).max() == pytest.approx(np.abs(limits @ x).max(), rel=1e-7)
    for k in range(0, len(region.b), 8):
        found = linprog(-region.A[k], region.A, region.b * (1 + np.eye(len(region.b))[k]), bounds=(None, None))
        assert -found.fun > region.b[k]
    assert rm.verify_stability(qp).verdict == "proved"


@given(st.lists(st.integers(-30, 30), min_size=4, max_size=4), st.floats(0.5, 12))
def test_units_change_no_plan_and_no_verdict(powers, position):
    T, (u, cost) = 2.0 ** np.array(powers[:2]), 2.0 ** np.array(powers[2:])

    def answer(T, u, cost):
        system = LinearSystem(T[:, None] * np.array([[1, 1], [0, 1]]) / T, T * [0.5, 1] / u)
        qp = rm.QPMPC(
            system, cost / T**2, cost / u**2, 3, u_bounds=(-u, u), x_bounds=(-T * [20, 2], T * [20, 2]), **AUTO
        )
        verdict = rm.verify_stability(qp, T * [position, 0], steps=0).verdict
        return verdict, qp.solve(T * [position, 0]).cost / cost if verdict == "proved" else 0.0

    verdict, value = answer(np.ones(2), 1.0, 1.0)
    assert verdict != "undecided" and answer(T, u, cost) == (verdict, pytest.approx(value, rel=1e-5))


def test_a_time_limit_covers_the_terminal_set():
    with pytest.raises(rm.SolverError, match="time limit"):
        rm.QPMPC(masses(10, 0.2), 1, 1, 5, u_bounds=(-1, 1), x_bounds=(-4, 4), time_limit=0.2, **AUTO).solve(
            np.zeros(20)
        )
