"""A step keeps its label only where the premises of that label held."""

import control
import numpy as np
import pytest

import robustmpc as rm

LIMITS = {"w_bounds": (-1, 1), "u_bounds": (-5, 5), "x_bounds": (-1, 1)}


def test_the_pending_inputs_of_plant_and_controller_start_alike():
    plant = rm.LinearSystem(0.5, 1, 0.01).delayed(2)
    tube = rm.TubeMPC(plant, 1, 1, 8, w_bounds=(-1, 1), u_bounds=(1, 3), x_bounds=(1.5, 6), set_point=[3])
    run = rm.simulate(tube, plant, [3], 6)
    assert (set(run.guarantees), run.states.min() >= 1.5) == ({"certified"}, True)


@pytest.mark.parametrize(("Bw", "w"), [(1.5, [1]), ([[0.1, 0]], [15, 0])])
@pytest.mark.parametrize("horizon", [[], [5]])
def test_another_way_in_for_the_disturbance_is_outside_the_model(Bw, w, horizon):
    controller = (rm.TubeMPC if horizon else rm.RobustMPC)(rm.LinearSystem(0.9, 1, 0.1), 1, 1, *horizon, **LIMITS)
    run = rm.simulate(controller, rm.LinearSystem(0.9, 1, Bw), [0], 4, disturbances=np.outer([1, -1, 1, -1], w))
    assert "certified" not in run.guarantees


@pytest.mark.parametrize("fault", [{"estimate": [-9, 0]}, {"noise": -3 * np.eye(8, 1)}])
def test_an_observer_that_was_once_misled_certifies_no_later_step(fault):
    plant = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], 0.1 * np.eye(2))
    sensing = {"output": [1, 0], "noise_bounds": (-0.02, 0.02), "estimate_bounds": (-0.05, 0.05)}
    tube = rm.TubeMPC(plant, 1, 0.01, 15, w_bounds=(-0.3, 0.3), u_bounds=(-1, 1), x_bounds=(None, [None, 2]), **sensing)
    assert set(rm.simulate(tube, plant, [-12, 0], 8, **fault).guarantees) == {"outside the model"}


@pytest.mark.parametrize(("limits", "label"), [({}, "certified"), ({"x_bounds": (-9, 9)}, "outside the model")])
def test_a_disturbance_with_no_bound_spoils_only_limits_on_the_state(limits, label):
    plant = rm.LinearSystem(0.9, 1, 0.1)
    run = rm.simulate(rm.RobustMPC(plant, 1, 1, u_bounds=(-2, 2), **limits), plant, [1], 3, disturbances=[1, 1, 1])
    assert set(run.guarantees) == {label}


OUTSIDE = "outside the model"
SCALAR = rm.PolytopicSystem([(0.8, 1), (0.9, 1)])
PUSHED = rm.PolytopicSystem([(0.8, 1), (0.9, 1)], Bw=1)
UNSTABLE = rm.LinearSystem([[1.5, 0.1], [0, 0.9]], [1, 0.3], [1, 0])


def own_loop(controller, plant, x, steps, measure=lambda x: x, **start):
    running, x, actions, states = controller.start(**start), np.array(x, float), [], []
    for k in range(steps):
        actions.append(running.step(measure(x)))
        x = plant(k, x, actions[-1].u)
        states.append(x)
    return [action.guarantee for action in actions], np.array(states)


def promising(system):
    return [
        rm.RobustMPC(system, 1, 1),
        rm.RobustMPC(system, 1, 1).tabulate([[1e9]]),
        rm.TubeMPC(system, 1, 1, 3, x_bounds=(-1e9, 1e9)),
    ]


@pytest.mark.parametrize("system", [SCALAR, PUSHED])
@pytest.mark.parametrize("kind", range(3))
def test_a_function_that_diverges_is_never_certified(system, kind):
    controller = promising(system)[kind]
    assert set(rm.simulate(controller, lambda k, x, u: 2 * x + u, [1.0], 10).guarantees) == {OUTSIDE}
    assert own_loop(controller, lambda k, x, u: 2 * x + u, [1.0], 10)[0] == ["certified"] + [OUTSIDE] * 9


@pytest.mark.parametrize("kind", range(3))
def test_a_nonlinear_function_within_the_polytope_stays_certified(kind):
    def plant(k, x, u):
        return (0.85 + 0.05 * np.sin(7 * x)) * x + u

    controller = promising(SCALAR)[kind]
    assert set(rm.simulate(controller, plant, [1.0], 60).guarantees) == {"certified"}
    assert set(own_loop(controller, plant, [1.0], 60)[0]) == {"certified"}


def test_an_unknown_disturbance_with_no_bound_keeps_the_label_while_the_loop_stays_bounded():
    for options in ({}, {"gamma": "auto"}):
        mpc = rm.RobustMPC(PUSHED, 1, 1, **options)
        assert set(rm.simulate(mpc, lambda k, x, u: 0.9 * x + u + 0.1, [1.0], 20).guarantees) == {"certified"}
    from_rest = rm.simulate(mpc, lambda k, x, u: 0.9 * x + u + 0.1, [0.0], 20)
    assert set(from_rest.guarantees) == {"certified"}  # γ speaks of a disturbance of any size
    assert rm.simulate(mpc, lambda k, x, u: 3 * x + u, [1.0], 20).guarantees[-12:] == (OUTSIDE,) * 12


def test_a_disturbance_with_no_bound_explains_only_what_enters_through_bw():
    system = rm.PolytopicSystem([(np.diag([0.5, a]), np.eye(2)) for a in (0.4, 0.5)], Bw=[1, 0])
    mpc = rm.RobustMPC(system, 1, 1, gamma="auto")
    for push, label in (([3, 0], "certified"), ([0, 3], OUTSIDE)):
        assert rm.simulate(mpc, lambda k, x, u, push=push: 0.5 * x + u + push, [1, 1], 1).guarantees == (label,)
    limited = rm.RobustMPC(system, 1, 1, gamma="auto", x_bounds=(-9, 9))
    assert "no bound" in rm.simulate(limited, lambda k, x, u: 0.5 * x + u + [3, 0], [1, 1], 1).notes[0]


def test_a_plant_outside_the_polytope_keeps_the_label_only_if_the_cost_falls_and_the_limits_hold():
    assert rm.simulate(rm.RobustMPC(SCALAR, 1, 1), rm.LinearSystem(0.7, 1), [1.0], 5).guarantees == ("certified",) * 5
    assert rm.simulate(rm.RobustMPC(SCALAR, 1, 1), rm.LinearSystem(0.91, 1), [1.0], 1).guarantees == (OUTSIDE,)
    mpc = rm.RobustMPC(rm.LinearSystem(np.diag([0.5, 0]), [1, 0]), [1, 1e-6], 1, x_bounds=([-9, -0.1], [9, 0.1]))
    labels, _ = own_loop(mpc, lambda k, x, u: np.array([0, 0.2]), [1, 0], 2)
    assert labels == ["certified", OUTSIDE]


@pytest.mark.parametrize(("pole", "doubted"), [(0.7, 2), (0.85, 0)])
def test_after_broken_promises_a_plant_outside_the_polytope_must_keep_three_in_a_row(pole, doubted):
    run = rm.simulate(rm.RobustMPC(SCALAR, 1, 1), lambda k, x, u: (2 if k < 4 else pole) * x + u, [1.0], 8)
    assert run.guarantees == (OUTSIDE,) * (4 + doubted) + ("certified",) * (4 - doubted)


@pytest.mark.parametrize("horizon", [[], [5]])
def test_one_outlier_costs_one_label_where_each_step_has_its_own_proof(horizon):
    controller = (rm.TubeMPC if horizon else rm.RobustMPC)(rm.LinearSystem(0.9, 1, 0.1), 1, 1, *horizon, **LIMITS)

    def plant(k, x, u):
        return 0.9 * x + u + 0.1 * (1.01 if k == 2 else (-1) ** k)

    assert rm.simulate(controller, plant, [0.5], 5).guarantees == ("certified",) * 2 + (OUTSIDE,) + ("certified",) * 2
    assert own_loop(controller, plant, [0.5], 5)[0] == ["certified"] * 3 + [OUTSIDE, "certified"]


@pytest.mark.filterwarnings("ignore:plans end at a steady state")
@pytest.mark.parametrize("options", [{}, {"rate_weight": 0.1}])
def test_a_rigid_tube_is_certified_again_only_once_a_plan_starts_near_the_state(options):
    tube = rm.TubeMPC(UNSTABLE, 1, 1, 8, w_bounds=(-0.1, 0.1), u_bounds=(-1, 1), max_faces=1, **options)

    def pushed_by(size):
        return lambda k, x, u: UNSTABLE.A @ x + UNSTABLE.B @ u + [size if k == 2 else 0.1 * (-1) ** (k // 3), 0]

    lost = rm.simulate(tube, pushed_by(3), [0.2, 0], 20)
    assert set(lost.guarantees[2:]) == {OUTSIDE}
    assert set(own_loop(tube, pushed_by(3), [0.2, 0], 20)[0][3:]) == {OUTSIDE}
    regained = rm.simulate(tube, pushed_by(1.4), [0.2, 0], 40).guarantees
    assert regained[2:4] == (OUTSIDE, OUTSIDE)
    assert set(regained[-10:]) == {"certified"}


SENSING = {"output": [[1]], "noise_bounds": (-0.01, 0.01), "estimate_bounds": (-0.01, 0.01)}


def test_a_push_with_no_bound_ends_an_observers_proof():
    tube = rm.TubeMPC(rm.LinearSystem(1.5, 1), 1, 1, 5, u_bounds=(-1, 1), **SENSING)
    run = rm.simulate(tube, rm.LinearSystem(1.5, 1, 1), [0.5], 12, disturbances=3 * np.eye(12)[2])
    assert run.guarantees == ("certified",) * 2 + (OUTSIDE,) * 10
    labels, _ = own_loop(tube, lambda k, x, u: 1.5 * x + u + 3 * (k == 2), [0.5], 12, estimate=[0.5])
    assert labels == ["certified"] * 3 + [OUTSIDE] * 9


def test_an_observer_notices_a_wrong_first_estimate_in_the_users_own_loop():
    tube = rm.TubeMPC(rm.LinearSystem(1.5, 1, 1), 1, 1, 5, u_bounds=(-1, 1), w_bounds=(-0.1, 0.1), **SENSING)
    assert tube.start([0.5]).step([0.519]).guarantee == "certified"
    assert tube.start([0.5]).step([0.521]).guarantee == OUTSIDE


def test_an_observer_notices_a_load_that_each_measurement_alone_would_hide():
    sensing = SENSING | {"noise_bounds": (-0.1, 0.1)}
    tube = rm.TubeMPC(rm.LinearSystem(1.05, 1, 1), 1, 30, 5, u_bounds=(-1, 1), w_bounds=(-0.01, 0.01), **sensing)
    labels, _ = own_loop(tube, lambda k, x, u: 1.05 * x + u + 0.03, [0], 80, estimate=[0])
    assert labels[-1] == OUTSIDE


def test_a_step_that_fails_leaves_the_promise_before_it_standing():
    plant = rm.LinearSystem(0.9, 1, 0.1)
    running = rm.TubeMPC(plant, 1, 1, 5, **LIMITS).start()
    u = running.step([0.5]).u
    with pytest.raises(rm.InfeasibleError, match="in the step before, the state went where no plant"):
        running.step([99])
    assert running.step(0.45 + u).guarantee == "certified"


@pytest.mark.filterwarnings("ignore:plans end at a steady state")
def test_a_first_set_point_never_makes_a_step_infeasible():
    dt = 1e-3
    plant = rm.LinearSystem([[1, dt], [0, 1]], [dt * dt / 2, dt], [dt * dt / 2, dt])
    limits = {"u_bounds": (-1, 1), "x_bounds": (-2, 2)}
    tube = rm.TubeMPC(plant, 1, 1, 10, w_bounds=(-0.05, 0.05), **limits)
    qp = rm.QPMPC(plant, 1, 1, 10, terminal_cost="auto", terminal_set="origin", **limits)
    for controller, x, label in ((tube, np.array([0.3, 0.1]), "certified"), (qp, np.array([0, 0]), "optimal")):
        running = controller.start()
        x_next = plant.A @ x + plant.B @ running.step(x).u
        assert running.step(x_next, set_point=[0, 0]).guarantee == label
    first = tube.solve([0.3, 0.1])
    with pytest.warns(UserWarning, match="not taken up yet"):
        tube.solve(first.states[1], previous=first, set_point=[0, 0])


def test_a_function_may_return_a_step_or_a_plan_but_gets_no_label_from_it():
    plant = rm.LinearSystem(1.2, 1)
    for mpc in (rm.RobustMPC(plant, 1, 1), rm.QPMPC(plant, 1, 1, 3)):
        run = rm.simulate(lambda k, x, mpc=mpc: mpc.solve(x), plant, [1.0], 3)
        np.testing.assert_allclose(run.states, rm.simulate(mpc, plant, [1.0], 3).states, rtol=1e-4)
        assert set(run.guarantees) == {"none"}
    with pytest.raises(rm.InputError, match="must return an input"):
        rm.simulate(lambda k, x: {"u": 1}, plant, [1.0], 3)
    with pytest.raises(rm.InputError, match="python-control system"):
        rm.simulate(control.ss(1, 0.1, -0.5, -0.5, 0.1), plant, [1.0], 3)
