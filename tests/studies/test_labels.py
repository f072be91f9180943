"""A step keeps its label only where the premises of that label held."""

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
