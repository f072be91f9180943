"""The expected multiples come from a separate formulation of the same tube in cvxpy."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import ANGULAR, INTEGRATOR, TWO_MASS
from scipy.optimize import linprog

import robustmpc as rm
from benchmarks.uncertain_tube import PLANTS, maximal, share
from robustmpc.metro import LoopLine
from robustmpc.systems.maximal import area_of


@pytest.mark.parametrize(
    ("name", "area", "gains", "multiples"),
    [
        ("chen-0.1", 227.574, [-1.4, -0.89], [4.8441, 5.7198, 7.4873]),
        ("chen-0.4", 58.162, [-2.1, -0.66], [1.5731, 1.6610, 1.6847]),
        ("chen-w0.5", 158.364, [[-1.4, -0.89], [-0.43, -0.46]], [4.5255, 4.7885, 4.9617]),
    ],
)
def test_the_largest_multiples_for_given_gains(name, area, gains, multiples):
    assert area_of(maximal(PLANTS[name])) == pytest.approx(area, abs=1e-3)
    tubes = [PLANTS[name].controller(rm.TubeMPC, horizon, gain=gains) for horizon in (1, 3, 10)]
    assert [tube.largest_multiple([1, 0]) for tube in tubes] == pytest.approx(multiples, abs=1e-3)


@pytest.mark.parametrize(("name", "least"), [*zip(PLANTS, [0.98, 0.8, 0.9, 0.98, 0.98], strict=True)])
def test_its_own_gains_cover_most_of_the_maximal_set(name, least):
    assert share(PLANTS[name].controller(rm.TubeMPC, 10), PLANTS[name], 20) >= least


@pytest.mark.parametrize(
    ("size", "w", "hold", "headway", "delays"),
    [
        ((18, 14), None, 25, None, {10: 174.74, 30: 295.32}),
        ((18, 14), (2, 7), 25, None, {10: 118.75, 20: 194.27, 30: 250.68, 60: 277.8}),
        *((size, (2, 7), 25, None, {30: 250.68}) for size in [(22, 16), (26, 18), (30, 20), (34, 22), (100, 70)]),
        ((28, 16), (2, 7), 25, 210, {30: 135}),
        ((28, 16), (2, 7), 180, 210, {15: 188.41, 20: 241.89, 30: 290}),
    ],
)
def test_the_largest_delay_on_a_loop(size, w, hold, headway, delays):
    line, late = LoopLine(*size, headway=headway, min_headway=headway and 90), np.eye(size[0])[-size[1] // 2]
    for horizon, delay in delays.items():
        tube = line.tube(0.1, 0.1, horizon, u_bounds=(-20, hold), w_bounds=w)
        assert tube.largest_multiple(late) == pytest.approx(delay, abs=0.01)
    assert tube.solve(0.98 * delay * late).certificate.check().verdict == "proved"
    with pytest.raises(rm.InfeasibleError, match="too large"):
        tube.solve(1.02 * delay * late)


@pytest.mark.parametrize("options", [{}, {"rate_bounds": (-15, 15)}])
def test_a_loop_needs_no_gain_to_be_given(options):
    line = LoopLine(10, 7)
    tube = rm.TubeMPC(line.system(), 0.1, 0.1, 20, u_bounds=(-20, 25), w_bounds=(2, 7), **options)
    run = rm.simulate(tube, line.system(), 60 * np.eye(10)[6], 25, seed=1)
    assert set(run.guarantees) == {"certified"}
    assert np.abs(run.states[-1]).max() < 4


def test_a_finely_sampled_spring_reaches_a_set_point_within_uneven_limits():
    def cart(mass):
        return [[0, 1], [0, -20 / mass]], [0, 1 / mass]

    system = rm.PolytopicSystem.from_parameters(cart, {"mass": (800, 1200)}, dt=0.02).delayed(1)
    limits = {"u_bounds": (-4000, 1500), "x_bounds": ([None, -0.2], [0.31, 0.5]), "rate_bounds": (-900, 700)}
    tube = rm.TubeMPC(system, [1e4, 0], 1e-6, 25, set_point=[0.3, 0], **limits)
    run = rm.simulate(tube, system, [0.25, 0], 150, seed=2)
    assert set(run.guarantees) == {"certified"}
    assert run.states[-1] == pytest.approx([0.3, 0], abs=1e-3)
    assert rm.verify_stability(tube, [0.25, 0])["convergence"].holds


def test_the_cost_of_several_gains_bounds_that_of_any_plant():
    vertices = PLANTS["chen-0.1"].vertices
    tube = rm.TubeMPC(rm.PolytopicSystem(vertices), 10, 1, 5, x_bounds=(-8, 8), u_bounds=(-4, 4))
    for vertex in vertices:
        run = rm.simulate(tube, rm.LinearSystem(*vertex), [6, 0], 100)
        assert 10 * np.sum(run.states**2) + np.sum(run.inputs**2) <= run.values[0]
        assert np.abs(run.states[-1]).max() < 1e-4


def test_a_saved_proof_is_verified_and_a_forged_one_is_not(cli):
    rm.save(PLANTS["chen-w0.5"].controller(rm.TubeMPC, 5).solve([4.5, 0]).certificate, "proof.json")
    assert cli("verify proof.json --exact").code == 0
    data = json.loads(Path("proof.json").read_text())
    data["plan"]["state"] = [5.4, 0]  # outside the maximal set
    Path("forged.json").write_text(json.dumps(data))
    assert cli("verify forged.json").code == 1


def test_a_case_takes_a_polytope(cli):
    system = "[system]\nA = [[[1.1]], [[0.9]]]\nB = 1\nBw = 0.1\n"
    controller = "[controller]\nQ = 1\nR = 1\nhorizon = 5\nw_bounds = [-1, 1]\nu_bounds = [-1, 2]\n"
    Path("a.toml").write_text(f'format = 1\nmodel = "tube"\nstate = [4]\n{system}{controller}')
    assert [cli(f"{command} a.toml").code for command in ("verify", "solve", "simulate")] == [0, 0, 0]


@pytest.mark.parametrize(
    ("system", "options", "cause"),
    [
        (rm.PolytopicSystem(TWO_MASS), {"x_bounds": (-2, 2), "max_faces": 60}, "facets.*RobustMPC"),
        (LoopLine(6, 4).system("paper"), {}, "one input and one output; RobustMPC"),
        (LoopLine(6, 4).system(), {"offset_free": True}, "RobustMPC"),
        (rm.PolytopicSystem([(1.5, 1), (1.6, 1)], Bw=1), {"w_bounds": (-0.9, 0.9)}, "disturbance is too large"),
    ],
)
def test_what_a_tube_cannot_do_is_said(system, options, cause):
    with pytest.raises(rm.Error, match=cause):
        rm.TubeMPC(system, 1, 1, 5, u_bounds=(-1, 1), **options)


def test_the_largest_multiple_of_a_qp_is_that_of_a_linear_program():
    (A, B, _), direction = INTEGRATOR.vertices[0], np.array([1, 0.3])
    ends = np.column_stack(
        [*(np.linalg.matrix_power(A, k) @ B for k in range(6)), np.linalg.matrix_power(A, 6) @ direction]
    )
    expected = -linprog(-np.eye(7)[6], A_eq=ends, b_eq=[0, 0], bounds=[(-1, 2)] * 6 + [(0, None)]).fun
    qp = rm.QPMPC(INTEGRATOR, 1, 1, 6, u_bounds=(-1, 2), terminal_set="origin")
    assert qp.largest_multiple(direction) == pytest.approx(expected, rel=1e-4)
    assert rm.QPMPC(INTEGRATOR, 1, 1, 6, u_bounds=(-1, 2)).largest_multiple(direction) == np.inf


def test_the_largest_multiple_of_a_known_tube():
    # The first step must bring x⁺ = 1.2·x + u + w below 5 for w = 0.1.
    tube = rm.TubeMPC(rm.LinearSystem(1.2, 1, 0.1), 1, 1, 30, w_bounds=(-1, 1), u_bounds=(-2, 2), x_bounds=(-5, 5))
    assert tube.largest_multiple([1]) == pytest.approx((5 + 2 - 0.1) / 1.2, rel=1e-4)


def test_a_plan_does_not_depend_on_the_solves_before_it():
    plant = rm.PolytopicSystem(ANGULAR, Bw=0.4 * ANGULAR[0][1])
    tube = rm.TubeMPC(plant, 1, 0.01, 10, u_bounds=(-2, 2), x_bounds=([-1, -0.3], [1, 0.3]), w_bounds=(-1, 1))
    states = np.random.default_rng(0).uniform(-1, 1, (30, 2)) * [0.5, 0.2]
    backwards = [tube.solve(x).cost for x in states[::-1]]
    assert [tube.solve(x).cost for x in states] == backwards[::-1]
