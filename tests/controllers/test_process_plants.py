"""Tracking as process engineers pose it. The references are written out in cvxpy, or come from the plant's gains."""

import control
import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import expm

import robustmpc as rm

GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
COLUMN_LIMITS = {"rate_weight": 1, "u_bounds": (-0.5, 0.5), "rate_bounds": (-0.05, 0.05)}


def column(scale=1.0, dead_time=((1, 3), (7, 3))):
    """Wood and Berry (1973), in minutes."""
    G = control.tf([[[scale * k] for k in row] for row in GAINS], [[[t, 1] for t in row] for row in LAGS])
    return rm.LinearSystem.from_transfer(G, dt=1, dead_time=dead_time)


def settling(outputs, goal):
    return int(np.flatnonzero(np.abs(outputs - goal).max(axis=1) > 0.02 * np.abs(goal).max())[-1]) + 1


def ordinary_offset_free(model, plant, goal, steps):
    """The model runs beside the plant, and the difference of their outputs is taken to be a constant bias."""
    x, u = cp.Variable((31, model.n_x)), cp.Variable((30, 2))
    now, last, wanted = cp.Parameter(model.n_x), cp.Parameter((1, 2)), cp.Parameter((30, 2))
    moves = u - cp.vstack([last, u[:-1]])
    limits = [x[0] == now, x[1:] == x[:-1] @ model.A.T + u @ model.B.T, cp.abs(u) <= 0.5, cp.abs(moves) <= 0.05]
    qp = cp.Problem(cp.Minimize(cp.sum_squares(x[1:] @ model.C.T - wanted) + cp.sum_squares(moves)), limits)
    state, now.value, last.value, outputs = np.zeros(plant.n_x), np.zeros(model.n_x), np.zeros((1, 2)), []
    for _ in range(steps):
        outputs.append(plant.C @ state)
        wanted.value = np.tile(goal - outputs[-1] + model.C @ now.value, (30, 1))
        qp.solve(solver="CLARABEL", canon_backend="SCIPY")
        state, now.value = plant.A @ state + plant.B @ u.value[0], model.A @ now.value + model.B @ u.value[0]
        last.value = u.value[:1]
    return np.array(outputs)


@pytest.mark.parametrize("goal", [[0.8, 0.0], [0.0, 0.5]])
def test_a_column_with_more_gain_than_its_model_settles_like_an_ordinary_mpc(goal):
    model, plant = column(), column(1.2)
    options = {"tracked": model.C, "measured": model.C, "offset_free": True, "set_point": goal}
    running, x, outputs = rm.QPMPC(model, 1, 0, 30, **options, **COLUMN_LIMITS).start(), np.zeros(plant.n_x), []
    for _ in range(150):
        outputs.append(plant.C @ x)
        x = plant.A @ x + plant.B @ running.step(outputs[-1]).u
    assert outputs[-1] == pytest.approx(goal, abs=1e-3)
    assert settling(np.array(outputs), goal) <= 1.5 * settling(ordinary_offset_free(model, plant, goal, 150), goal)


def test_a_fresh_robust_controller_holds_the_column_and_brings_it_there_briskly():
    model, goal = column(dead_time=[[1, 2], [2, 1]]), np.array([0.8, 0])
    mpc = rm.RobustMPC(model, 1, 0, tracked=model.C, set_point=goal, offset_free=True, **COLUMN_LIMITS)
    holding = np.linalg.solve(GAINS, goal)
    at_rest = np.linalg.solve(np.eye(model.n_x) - model.A, model.B @ holding)
    assert mpc.solve(at_rest, last_input=holding).u == pytest.approx(holding, abs=1e-6)
    run = rm.simulate(mpc, model, np.zeros(model.n_x), 60)
    outputs = run.states @ model.C.T
    assert set(run.guarantees) == {"certified"}
    assert settling(outputs, goal) <= 30
    assert outputs.max() < 1.15 * 0.8


def test_a_motor_of_uncertain_inertia_follows_two_set_points_and_rejects_a_load():
    def motor(inertia):  # the speed in rad/s and the current in A, from volts and a load in N·m
        rates = np.array([[-0.1, 0.01, 0, -1], [-0.01, -1, 1, 0]]) / [[inertia], [0.5]]
        held = expm(0.05 * np.vstack([rates, np.zeros((2, 4))]))[:2]
        return held[:, :2], held[:, 2:3], held[:, 3:]

    system = rm.PolytopicSystem([motor(0.005), motor(0.02)])
    mpc = rm.RobustMPC(system, 1, 1e-3, tracked=[1, 0], set_point=[0], offset_free=True, u_bounds=(-48, 48))
    goals, load = np.repeat([1.0, 2.0, 2.0], 60), np.repeat([0, 0, 0.02], 60)
    for inertia in (0.005, 0.02):
        plant = rm.LinearSystem(*motor(inertia))
        speed = rm.simulate(mpc, plant, [0, 0], 180, set_points=goals, disturbances=load).states[:, 0]
        assert speed[[60, 120, 180]] == pytest.approx([1, 2, 2], abs=0.01)
        assert max(speed[:60].max() - 1, speed[60:120].max() - 2) < 0.15


def test_a_known_load_leaves_a_building_at_its_set_point():
    flow = [[-362.5, 22.5, 40], [22.5, -91, 68.5], [40, 68.5, -108.5]]
    heat = [[0.8, -0.05, -0.05], [0.1, 0.8, 0.05], [0.1, 0.15, 0.9]]
    rates = np.hstack([flow, heat, np.eye(3)]) / [[4.2e6], [3.9e5], [1.3e5]]
    plant = rm.LinearSystem(*np.hsplit(expm(60 * np.vstack([rates, np.zeros((6, 9))]))[:3], 3))
    load, spread, goal = np.array([3900.0, 0, 0]), np.array([500, 200, 50]), np.array([25, -42, -18.5])
    limits = {"u_bounds": ([0, -7500, -1500], [15000, 0, 0]), "x_bounds": ([22, -45, -19], [27, -39, -17])}
    qp = rm.QPMPC(plant, 1e5, 1, 30, set_point=goal, **limits)
    tube = rm.TubeMPC(plant, 1e5, 1, 30, set_point=goal, w_bounds=(load - spread, load + spread), **limits)
    holding = np.linalg.solve(plant.B, goal - plant.A @ goal - plant.Bw @ load)
    for plan in (qp.solve(goal, disturbances=np.tile(load, (30, 1))), tube.solve(goal)):
        assert plan.u == pytest.approx(holding, rel=1e-4)
        assert plan.target == pytest.approx(goal)


def test_throttle_and_brake_do_not_fight():
    car, R = rm.LinearSystem([[1, 0.2], [0, 0.97]], [[0, 0], [0.1, 0.1]]), np.array([0.5, 0.2])
    limits = {"u_bounds": ([0, -1], [0.5, 0]), "x_bounds": ([-100, -0.8], [100, 0.8]), "rate_weight": R}
    inputs = rm.simulate(rm.QPMPC(car, [10, 0], R, 20, set_point=[7, 0], **limits), car, [0.1, 0.2], 300).inputs
    assert np.count_nonzero(np.minimum(inputs[:, 0], -inputs[:, 1]) > 0.02) <= 1
    assert (inputs**2 @ R).sum() == pytest.approx(4.12, abs=0.02)


@pytest.mark.parametrize("kind", ["qp", "robust", "tube", "measured tube"])
def test_a_tank_follows_its_set_points_under_an_unknown_load(kind):
    poles = np.exp(-2 / np.array([18, 8]))
    B = (1 - poles)[:, None] * [[1.9, 1.9], [-0.74, 0.74]]
    tank, goals, load = rm.LinearSystem(np.diag(poles), B, B[:, 1:]), np.zeros((220, 2)), np.zeros((220, 1))
    goals[50:], goals[100:], load[150:] = [0, 5], [4, 0], -20 if kind in ("qp", "robust") else -0.5
    options = {"rate_weight": 0.1, "x_bounds": ([-2, None], None), "set_point": [0, 0], "offset_free": True}
    if kind == "measured tube":
        options |= {"measured": np.eye(2), "noise_bounds": (-0.01, 0.01), "estimate_bounds": (-0.01, 0.01)}
    if kind == "robust":
        controller = rm.RobustMPC(tank, 1, 0, **options)
    elif kind == "qp":
        controller = rm.QPMPC(tank, 1, 0, 10, **options)
    else:
        controller = rm.TubeMPC(tank, 1, 0, 10, w_bounds=(-0.5, 0.5), **options)
    run = rm.simulate(controller, tank, [0, 0], 220, set_points=goals, disturbances=load)
    assert run.states[-1] == pytest.approx([4, 0], abs=1e-3)
    if "tube" in kind:
        assert set(run.guarantees) == {"certified"}
        assert rm.verify_stability(controller, [0, 0]).verdict == "proved"


@pytest.mark.parametrize("moves", [1, 3, 8])
def test_a_textbook_mpc_is_typed_as_it_is(moves):
    rng = np.random.default_rng(moves)
    plant, C, x0 = rm.LinearSystem(0.4 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2))), [[1, 0, 2]], [1, 0, -1]
    options = {"tracked": C, "set_point": [3], "rate_weight": 0.3, "u_bounds": (-0.4, 0.9), "cost_on": "next"}
    qp = rm.QPMPC(plant, 2, 0, 8, terminal_set="free", control_horizon=moves, **options)
    x, u = cp.Variable((9, 3)), cp.Variable((8, 2))
    limits = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T, u >= -0.4, u <= 0.9]
    cost = 2 * cp.sum_squares(x[1:] @ np.array(C).T - 3) + 0.3 * (cp.sum_squares(u[0]) + cp.sum_squares(u[1:] - u[:-1]))
    cp.Problem(cp.Minimize(cost), limits + [u[k] == u[k - 1] for k in range(moves, 8)]).solve(solver="CLARABEL")
    assert qp.solve(x0).inputs == pytest.approx(u.value, abs=1e-4)
    assert rm.verify_stability(qp).verdict != "proved"


@pytest.mark.parametrize("dead_time", [0, 2, 2.4, 0.3])
def test_a_dead_time_shifts_the_step_response(dead_time):
    plant = rm.LinearSystem.from_transfer(control.tf(2, [10, 1]), dt=1, dead_time=dead_time)
    outputs = rm.simulate(lambda k, x: [1.0], plant, np.zeros(plant.n_x), 8).states @ plant.C[0]
    assert outputs == pytest.approx(2 * (1 - np.exp(-np.maximum(np.arange(9) - dead_time, 0) / 10)), abs=1e-12)


def test_each_input_has_its_own_delay():
    plant = rm.LinearSystem(np.zeros((3, 3)), np.eye(3, 2)).delayed([1, 3])
    states = rm.simulate(lambda k, x: [k + 1.0, k + 11.0], plant, np.zeros(3), 5).states
    assert states[:, :2].T.tolist() == [[0, 0, 1, 2, 3, 4], [0, 0, 0, 0, 11, 12]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"measured": [0, 1]}, "not detectable"),
        ({"tracked": np.eye(2), "offset_free": True}, "over-specified"),
        ({"tracked": [1, 0], "measured": [1, 1], "offset_free": True}, "only what is measured"),
        ({"control_horizon": 2, "terminal_set": "auto"}, "control_horizon needs"),
    ],
)
def test_a_choice_that_cannot_work_is_refused_with_its_cause(options, cause):
    with pytest.raises(rm.Error, match=cause):
        rm.QPMPC(rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1]), 1, 1, 5, **options)
