"""Disturbances, a free move, integrators, rates and delays. The values are from Clarabel and CVXOPT, with no margin."""

from dataclasses import replace

import control
import numpy as np
import pytest
from helpers import ANGULAR, cart_pole, loop
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from robustmpc.controllers.robust.goals import LargestMultiple, VariantCost
from robustmpc.controllers.robust.synthesis import Search

B = ANGULAR[0][1]
SPEED = ([None, -0.3], [None, 0.3])
CRUISE = rm.PolytopicSystem([(0.98, 0.0005), (0.97, 0.0005)])


def close(value):
    return pytest.approx(value, rel=1e-4)


def antenna(Bw=None, delay=0, **options):
    return rm.RobustMPC(rm.PolytopicSystem(ANGULAR, Bw).delayed(delay), 1, 0.01, **{"u_bounds": (-2, 2), **options})


def greedy_worst(system, disturbances, row):
    """Return the plant that drives one state as far out as it can at each step."""
    return lambda _, x, u: max(
        (A @ x + B @ u + Bw @ w for A, B, Bw in system.vertices for w in disturbances), key=lambda x: abs(x[row])
    )


@pytest.mark.parametrize(
    ("Bw", "bound", "x", "contraction", "alpha"),
    [
        (0.4 * B, {"w_norm": 1}, [0.5, 0], 0.01, 19.2252),
        (0.4 * B, {"w_norm": 1}, [0, 0], 0.01, 5.2415),
        (0.4 * B, {"w_norm": 1}, [0, 0], 0.015, 0.30732),
        (np.diag([0.001, 0.02]), {"w_bounds": (-1, 1)}, [0.5, 0], 0.01, 12.6307),
    ],
)
def test_the_cost_at_a_fixed_contraction_is_the_reference_and_the_search_does_no_worse(
    Bw, bound, x, contraction, alpha
):
    mpc = antenna(Bw, x_bounds=SPEED, **bound)
    fixed = Search(mpc.core.workspace(None), VariantCost(np.array(x, float), np.zeros(2), contraction)).run()
    step = mpc.solve(x)
    assert fixed.best.value == close(alpha) and step.cost_bound <= alpha * 1.0001
    assert step.certificate.check(exact=True)["invariant under the disturbance"].holds


def test_the_largest_state_under_a_disturbance_is_the_reference():
    mpc = antenna(0.4 * B, x_bounds=SPEED, w_norm=1)
    assert 1 / Search(mpc.core.workspace(None), LargestMultiple(np.eye(2)[0], 0.01)).run().best.value == close(0.5123)
    largest = mpc.largest_multiple([1, 0])
    assert largest >= 0.5123 and mpc.solve([0.999 * largest, 0]).cost_bound > 0


def test_the_worst_disturbance_breaks_kothares_limit_and_not_this_one():
    runs = [antenna(0.4 * B, x_bounds=SPEED, **bound) for bound in ({}, {"w_norm": 1})]
    plain, kept = (rm.simulate(mpc, greedy_worst(mpc.system, [[-1], [1]], 1), [0.5, 0], 40) for mpc in runs)
    assert np.abs(plain.states[:, 1]).max() > 0.31 > 0.3 >= np.abs(kept.states[:, 1]).max()
    assert set(kept.guarantees) == {"certified"} and (np.diff(kept.values) <= 0).all()


@given(st.integers(0, 10**6))
def test_random_disturbances_and_models_break_no_limit(seed):
    mpc = antenna(np.diag([0.001, 0.02]), x_bounds=SPEED, w_bounds=([-1, -0.5], [1, 1]))
    run = rm.simulate(mpc, mpc.system, [0.4, 0], 12, seed=seed)
    assert set(run.guarantees) == {"certified"}
    assert np.abs(run.states[:, 1]).max() <= 0.3 and np.abs(run.inputs).max() <= 2


def test_a_disturbance_that_is_too_large_is_told_a_size_that_works():
    with pytest.raises(rm.InfeasibleError, match=r"too large.* up to 2\.39 from") as caught:
        antenna(0.4 * B, x_bounds=SPEED, w_norm=3).solve([0.1, 0])
    assert antenna(0.4 * B, x_bounds=SPEED, w_norm=2.39).solve([0.1, 0]) and "widen" in str(caught.value)


def test_a_scalar_plant_is_called_infeasible_exactly_where_no_input_could_hold_it():
    # x⁺ = 2x + u + w with |w| ≤ 1 stays within r ≥ 1 only if the limit is at least r + 1.
    plant = rm.LinearSystem(2, 1, 1)
    assert (
        rm.RobustMPC(plant, 1, 1, u_bounds=(-2.05, 2.05), w_norm=1).solve([0]).certificate.check().verdict == "proved"
    )
    with pytest.raises(rm.InfeasibleError):
        rm.RobustMPC(plant, 1, 1, u_bounds=(-1.9, 1.9), w_norm=1).solve([0])


def test_the_loop_cancels_the_mean_and_is_proved_under_the_papers_disturbance(cli):
    found = cli("simulate loop-18x14-disturbed --steps 3 --json").json
    assert (found["guarantees"], found["baseline"]["controller"]) == ({"certified": 3}, "plain")
    mpc = loop(w_bounds=(2, 7), x_bounds=(-30, 30))
    assert mpc.solve(np.zeros(6)).u == pytest.approx(np.full(4, -4.5))
    run = rm.simulate(mpc, mpc.system, np.full(6, 5.0), 6, disturbances=[[7, 2, 7, 2]] * 5 + [[8] * 4])
    assert run.guarantees == ("certified",) * 5 + ("outside the model",)


def test_a_finely_sampled_cart_pole_keeps_its_limits_under_a_push():
    plant = cart_pole(0.005)
    system = rm.LinearSystem(plant.A, plant.B, plant.B)
    mpc = rm.RobustMPC(system, [1, 0, 0, 0], 0.01, u_bounds=(-10, 10), w_bounds=(-0.5, 0.5))
    run = rm.simulate(mpc, greedy_worst(system, [[-0.5], [0.5]], 2), [0.3, 0, 0.02, 0], 30)
    assert set(run.guarantees) == {"certified"} and np.abs(run.inputs).max() <= 10


@pytest.mark.parametrize(
    ("options", "x", "alpha", "u"),
    [
        ({"free_move": True}, [1, 0], 36.4093, -2),
        ({"free_move": True}, [1, 0.5], 55.5098, -2),
        ({"free_move": True, "u_bounds": (-3, 2)}, [1, 0], 36.0031, -3),
        ({"rate_bounds": (-0.5, 0.5), "rate_weight": 0.01}, [1, 0], 86.4212, None),
        ({"delay": 1}, [1, 0], 41.7258, None),
        ({"delay": 2}, [1, 0], 49.3002, None),
        ({"delay": 2}, [1, 0, 0, 0], 49.3002, None),
    ],
)
def test_the_reference_values_of_a_free_move_a_rate_and_a_delay(options, x, alpha, u):
    step = antenna(**options).solve(x)
    assert step.cost_bound == close(alpha) and (u is None or step.u.item() == close(u))
    assert step.certificate.check(exact=True).verdict == "proved"


def test_a_free_move_on_a_norm_bounded_system_lowers_the_bound_by_the_stage_cost_at_each_step():
    limits, x = {"gamma": None, "x_bounds": (-9, 12)}, np.linspace(2, 7, 6)
    mpc = loop(free_move=True, **limits)
    run = rm.simulate(mpc, mpc.system, x, 5, seed=1)
    spent = 0.1 * (np.square(run.states[:-1]).sum(axis=1) + np.square(run.inputs).sum(axis=1))
    assert run.values[0] <= loop(**limits).solve(x).cost_bound and (np.diff(run.values) <= -spent[:-1] * 0.9999).all()


def test_a_rate_and_a_delay_hold_in_closed_loop_on_the_plants_own_signals():
    mpc = antenna(delay=2, rate_bounds=(-0.5, 0.5))
    run = rm.simulate(mpc, mpc.system, [1, 0], 60, seed=2)
    assert run.states.shape == (61, 2) and (run.states[:3] == [1, 0]).all() and set(run.guarantees) == {"certified"}
    assert np.abs(np.diff(run.inputs, axis=0, prepend=0)).max() <= 0.5 and abs(run.states[-1, 0]) < 0.5
    assert antenna(rate_bounds=(-0.5, 0.5)).solve([0, 0], last_input=1.5).u.item() >= 1


@pytest.mark.parametrize(
    "limits", [{}, {"u_bounds": (0, 2000)}, {"u_bounds": (-500, 2500), "rate_bounds": (-600, 600)}]
)
@pytest.mark.parametrize("drag", [0.97, 0.973, 0.98])
def test_offset_free_reaches_the_set_point_for_any_constant_drag(drag, limits):
    mpc = rm.RobustMPC(CRUISE, 1, 1e-5, set_point=[20], offset_free=True, **limits)
    run = rm.simulate(mpc, rm.LinearSystem(drag, 0.0005), [15], 150)
    assert (run.states[-1].item(), run.inputs[-1].item()) == (close(20), close(20 * (1 - drag) / 0.0005))
    assert set(run.guarantees) == {"certified"}


@pytest.mark.parametrize(("drag", "start"), [(0.97, 0), (0.97, 19), (0.98, 0), (0.98, 19)])
def test_offset_free_stops_changing_its_gain_when_the_transient_ends(drag, start):
    mpc = rm.RobustMPC(CRUISE, 1, 1e-4, set_point=[20], offset_free=True)
    x, steps = np.array([float(start)]), [None]
    for _ in range(500):
        steps.append(mpc.solve(x, previous=steps[-1]))
        x = drag * x + 0.0005 * steps[-1].u
    assert all(np.array_equal(step.K, steps[-1].K) for step in steps[200:])
    assert x.item() == pytest.approx(20, abs=1e-6)


def test_a_performance_output_with_the_input_in_it_has_the_norm_of_a_frequency_sweep():
    plant = rm.LinearSystem(*ANGULAR[1], B)
    K, Cz, Dz = np.array([[-5.0, -3.0]]), np.array([[1.0, 0], [0, 0]]), np.array([[0.2], [0.3]])
    closed = control.ss(plant.A + plant.B @ K, B, Cz + Dz @ K, 0, True)
    norm = np.linalg.norm(closed(np.exp(1j * np.linspace(0, np.pi, 4000))), axis=0).max()
    found = rm.analyse_gain(plant, K, performance_output=Cz, performance_input=Dz)
    assert (found.gamma, found.gamma_lower_bound) == (close(norm), close(norm))
    step = antenna(B, gamma="auto", performance_output=Cz, performance_input=Dz).solve([0.1, 0])
    assert step.gap < 1e-5 and step.certificate.check(exact=True).verdict == "proved"


def test_an_output_per_vertex_is_limited_for_each_of_them():
    both = antenna(output=[[[0, 1]], [[0, 2]]], y_bounds=(-0.6, 0.6)).solve([0.5, 0])
    assert both.cost_bound == close(11.9059)


@pytest.mark.parametrize(
    "mpc",
    [
        lambda: loop(w_bounds=(2, 7), x_bounds=(-30, 30)),
        lambda: loop(free_move=True, x_bounds=(-12, 15)),
        lambda: rm.RobustMPC(CRUISE, 1, 1e-5, set_point=[20], offset_free=True, rate_weight=1e-5, u_bounds=(-1e3, 4e3)),
    ],
)
def test_a_saved_proof_holds_and_a_stronger_claim_does_not(mpc, tmp_path):
    mpc = mpc()
    rm.save(rm.verify_stability(mpc, np.full(mpc.system.n_x, 6.0)), tmp_path / "proof.json")
    proof = rm.load_certificate(tmp_path / "proof.json")
    assert proof.check(exact=True).verdict == "proved"
    spec, bound = proof.specification, proof.specification.disturbance
    if bound is None:
        spoiled = replace(proof, u=proof.u + 1)
    else:
        drift = None if spec.drift is None else spec.drift + 5
        spoiled = replace(
            proof, specification=replace(spec, disturbance=replace(bound, radii=2 * bound.radii), drift=drift)
        )
    assert spoiled.check().verdict == "violated"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: antenna(w_norm=1), "needs a disturbance"),
        (lambda: antenna(B, w_norm=1, w_bounds=(-1, 1)), "not both"),
        (lambda: antenna(B, w_bounds=(0, None)), "finite"),
        (lambda: antenna(B, w_norm=1, free_move=True), "cannot be combined"),
        (lambda: antenna(free_move=True, lyapunov="per-vertex"), "cannot be combined"),
        (lambda: antenna(rate_bounds=(1, 2)), "must contain 0"),
        (lambda: antenna(offset_free=True), "offset_free=C"),
        (lambda: antenna(B, free_move=True).tabulate([[1, 0]]), "tabulate"),
        (lambda: antenna().solve([1, 0], last_input=1), "last_input"),
        (lambda: antenna(output=[[[0, 1]]] * 3, y_norm=1), "one per vertex"),
        (lambda: antenna(performance_input=[1]), "needs performance_output"),
        (lambda: rm.RobustMPC(CRUISE, 1, 1, set_point=[20]), "offset_free"),
        (lambda: rm.RobustMPC(rm.PolytopicSystem([(0.5, 1)] * 5000), 1, 1), "limit is 4,096.*NormBoundedSystem"),
    ],
)
def test_inconsistent_arguments_are_refused(build, message):
    with pytest.raises(rm.InputError, match=message):
        build()


@pytest.mark.parametrize(
    "options", [{"offset_free": True}, {"offset_free": True, "set_point": [2]}, {"w_bounds": (0, 0)}]
)
def test_a_known_plant_with_nothing_left_to_withstand_rests_and_converges(options):
    mpc = rm.RobustMPC(plant := rm.LinearSystem(0.5, 1, 1), 1, 1, u_bounds=(-3, 3), **options)
    target = options.get("set_point", [0])
    assert mpc.solve(target).u == pytest.approx(np.multiply(target, 0.5))
    run = rm.simulate(mpc, plant, [1], 60)
    assert set(run.guarantees) == {"certified"} and run.states[-1] == pytest.approx(target, abs=1e-4)
