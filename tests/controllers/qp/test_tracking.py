import cvxpy as cp
import numpy as np
import pytest
from helpers import INTEGRATOR, cart_pole
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm

LIMITS = {"u_bounds": (-1, 1), "x_bounds": ([-10, -2], [10, 2])}
CONTROLLERS = [rm.QPMPC(INTEGRATOR, 1, 1, 4, **LIMITS, **more) for more in ({}, {"rate_bounds": (-0.3, 0.3)})]


@given(st.sampled_from(CONTROLLERS), st.lists(st.floats(-30, 30), min_size=4, max_size=4))
def test_any_change_of_the_set_point_stays_feasible_and_ends_at_the_nearest_steady_state(qp, places):
    run = rm.simulate(qp, INTEGRATOR, [0, 0], 90, set_points=np.repeat([[place, 1] for place in places], 5, axis=0))
    assert set(run.guarantees) == {"optimal"} and (np.abs(run.states) <= np.array([10, 2]) + 1e-7).all()
    assert run.states[-1] == pytest.approx([np.clip(places[-1], -10, 10), 0], abs=1e-3)


def test_a_terminal_equality_and_limits_that_exclude_the_origin_serve_too():
    qp = rm.QPMPC(rm.LinearSystem(0.9, 0.005), 1, 1e-5, 10, u_bounds=(100, 500), set_point=[30], terminal_set="origin")
    assert rm.simulate(qp, qp.system, [15], 120).states[-1].item() == pytest.approx(25, rel=1e-4)
    assert rm.verify_stability(qp, [15]).verdict == "proved"


def test_a_finely_sampled_cart_stops_at_its_wall():
    box = np.array([2, np.inf, 0.2, np.inf])
    qp = rm.QPMPC(
        cart_pole(0.02), [1, 0, 0, 0], 0.01, 20, u_bounds=(-5, 5), x_bounds=(-box, box), set_point=[3, 0, 0, 0]
    )
    run = rm.simulate(qp, qp.system, np.zeros(4), 350)
    assert (np.abs(run.states) <= box * (1 + 1e-7)).all() and run.states[-1, 0] == pytest.approx(2, abs=1e-3)


def test_a_reference_is_followed_more_closely_when_it_is_seen_ahead():
    wave = np.column_stack([5 * np.sin(np.arange(80) / 5), np.zeros(80)])
    qp = rm.QPMPC(INTEGRATOR, [1, 0], 0.01, 12, **LIMITS)
    seen, unseen = (rm.simulate(qp, INTEGRATOR, [0, 1], 60, **{key: wave}) for key in ("reference", "set_points"))
    errors = [np.abs(run.states[10:, 0] - wave[10:61, 0]).max() for run in (seen, unseen)]
    assert errors[0] < 0.02 and errors[1] > 0.5


@pytest.mark.parametrize(("R", "S", "delay"), [(0, 1, 0), (0.5, 2, 0), (0.5, None, 0), (0.5, None, 2), (0, 1, 1)])
def test_a_rate_and_a_delay_give_the_plan_of_cvxpy(R, S, delay):
    qp = rm.QPMPC(INTEGRATOR.delayed(delay), 1, R, 6, u_bounds=(-1, 0.8), rate_bounds=(-0.4, 0.5), rate_weight=S)
    last = 0.0 if delay else -0.2
    u, x, cost = cp.Variable(6), np.array([-4, 0.5]), 0
    change = cp.diff(cp.hstack([last, u]))
    for k in range(6):
        cost, x = cost + cp.sum_squares(x), INTEGRATOR.A @ x + INTEGRATOR.B[:, 0] * (u[k - delay] if k >= delay else 0)
    cost += R * cp.sum_squares(u) + (S or 0) * cp.sum_squares(change)
    best = cp.Problem(cp.Minimize(cost), [u >= -1, u <= 0.8, change >= -0.4, change <= 0.5]).solve("CLARABEL")
    plan = qp.solve([-4, 0.5], last_input=last)
    assert plan.cost == pytest.approx(best, rel=1e-6) and plan.inputs[:, 0] == pytest.approx(u.value, abs=1e-3)


def test_soft_limits_never_soften_the_input_or_its_rate():
    qp = rm.QPMPC(INTEGRATOR, 1, 1, 8, **LIMITS, rate_bounds=(-0.3, 0.3), soft=True)
    plan = qp.solve([9.5, 2])
    assert plan.u.item() == pytest.approx(-0.3) and {name.split()[0] for name in plan.violations} == {"x_bounds"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rm.QPMPC(INTEGRATOR, 1, 0, 5), "R must be positive definite"),
        (lambda: rm.QPMPC(INTEGRATOR, 1, 1, 5, set_point=[1, 0], terminal_set="ellipsoid"), "'auto' or 'origin'"),
        (lambda: CONTROLLERS[0].solve([0, 0], set_point=[1, 0], reference=np.zeros((4, 2))), "not both"),
        (lambda: CONTROLLERS[0].solve([0, 0], reference=np.zeros((7, 2))), r"shape \(4, 2\)"),
        (lambda: CONTROLLERS[1].solve([0, 0], previous=CONTROLLERS[0].solve([0, 0])), "of this controller"),
    ],
)
def test_inconsistent_arguments_are_refused(build, message):
    with pytest.raises(rm.InputError, match=message):
        build()


THREE = rm.LinearSystem(
    [[1, 0.1, 0], [0, 0.9, 0.1], [0.05, 0, 0.8]], [[0, 0.02], [0.2, 0], [0.05, 0.3]], [0.01, 0.02, 0]
)
OFF_CENTRE = {"u_bounds": ([-1, -0.5], [2, 1.5]), "x_bounds": ([-3, -1, -2], [4, 1.5, 1])}
FIRST_STATE = {"tracked": [[1, 0, 0]], "set_point": [0.5]}
#: From here the first state is at most -3.5 + 0.1 * 0.2 + 0.02 * 1.5 = -3.45 a step later, and its limit is -3.
PAST_A_LIMIT = [-3.5, 0.2, -0.3]


@pytest.mark.parametrize("tube", [False, True])
def test_a_conflict_under_tracking_names_its_limits(tube):
    kind, bound = (rm.TubeMPC, {"w_bounds": (-0.5, 1)}) if tube else (rm.QPMPC, {})
    with pytest.raises(rm.InfeasibleError, match=r"x_bounds 0 \(lower\) at stage 0"):
        kind(THREE, 1, 0.1, 8, **bound, **FIRST_STATE, **OFF_CENTRE).solve(PAST_A_LIMIT)


def test_soft_limits_are_softened_under_tracking_too():
    qp = rm.QPMPC(THREE, 1, 0.1, 8, soft=True, **FIRST_STATE, **OFF_CENTRE)
    assert qp.start().step(PAST_A_LIMIT).guarantee == "softened"
    assert qp.solve(PAST_A_LIMIT).violations["x_bounds 0 (lower) at stage 0"] == pytest.approx(0.45, rel=1e-4)


def test_a_long_horizon_is_solved_without_condensing_it(monkeypatch):
    monkeypatch.setattr("robustmpc.controllers.qp.condensed.is_practical", lambda window: False)
    plant = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], 0.1 * np.eye(2))
    options = {"w_bounds": (-0.3, 0.3), "tracked": [[1, 0]], "set_point": [3], "u_bounds": (-1, 1)}
    long, short = (rm.TubeMPC(plant, 1, 1, k, x_bounds=([-10, -2], [10, 2]), **options) for k in (1000, 40))
    assert long.solve([-8, 0]).cost == pytest.approx(short.solve([-8, 0]).cost, rel=1e-3)


def test_tracking_on_many_states_needs_no_sparse_solver(monkeypatch):
    plant = rm.LinearSystem(0.9, 1).delayed(40)
    expected = rm.QPMPC(plant, 1, 1, 45, u_bounds=(-1, 1), set_point=[5]).solve([0]).inputs
    monkeypatch.setattr("robustmpc.controllers.qp.horizon.Horizon._proposals", lambda *_: iter(()))
    np.testing.assert_allclose(rm.QPMPC(plant, 1, 1, 45, u_bounds=(-1, 1), set_point=[5]).solve([0]).inputs, expected)
    assert expected[0] == pytest.approx(1)
