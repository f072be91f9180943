import ast
import inspect

import numpy as np
import pytest
from helpers import ANGULAR, cart_pole
from scipy.signal import cont2discrete

import lmi
import robustmpc as rm
from robustmpc.metro import LoopLine

SCHEMES = [rm.schemes.kothare, rm.schemes.saturated, rm.schemes.scheduled]


def three_masses():
    stiffness, one = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1), np.eye(3)
    B = np.eye(6)[:, [3, 5]]
    pairs = [cont2discrete((np.block([[0 * one, one], [-k * stiffness, -one]]), B, 0, 0), 0.1)[:2] for k in (0.5, 2)]
    return [(A, pairs[0][1]) for A, _ in pairs]


def first_step(mine, x):
    is_scheduled = "plant" in mine.start().takes
    return mine.solve(x, plant=rm.LinearSystem(*mine.system.vertices[0]) if is_scheduled else None)


@pytest.mark.parametrize(
    ("vertices", "R", "limit", "x", "bounds"),
    [
        (ANGULAR, 2e-5, 2, [1, 0], [35.8966, 35.8966, 33.7887]),
        (three_masses(), 0.01, 0.5, [1, 0, -1, 0, 1, 0], [312.588, 312.588, 167.541]),
    ],
)
def test_the_bounds_are_those_that_cvxpy_gives_for_the_printed_lmis(vertices, R, limit, x, bounds, tmp_path):
    for scheme, bound in zip(SCHEMES, bounds, strict=True):
        step = first_step(scheme(rm.PolytopicSystem(vertices), 1, R, u_bounds=(-limit, limit)), x)
        assert step.cost_bound == pytest.approx(bound, rel=1e-5)
        rm.save(step, tmp_path / "step.json", overwrite=True)
        assert rm.load_certificate(tmp_path / "step.json").check(exact=True).verdict == "proved"


@pytest.mark.parametrize("uncertainty", ["per-train", "paper", "vertices"])
def test_kothare_is_the_built_in_controller_on_the_loop_line_with_its_level(uncertainty):
    system, x = LoopLine(5, 2).system(uncertainty), np.linspace(2, 7, 5)
    built_in, typed = (kind(system, 0.1, 0.1, u_bounds=(-20, 25), gamma=3.2) for kind in (rm.RobustMPC, SCHEMES[0]))
    assert typed.solve(x).cost_bound == pytest.approx(built_in.solve(x).cost_bound, rel=2e-5)


@pytest.mark.parametrize("uncertainty", ["per-train", "paper", "vertices"])
def test_scheduled_uses_the_measured_demand_on_the_loop_line(uncertainty):
    line, x = LoopLine(5, 2), np.linspace(2, 7, 5)
    mine = rm.schemes.scheduled(line.system(uncertainty), 0.1, 0.1, u_bounds=(-20, 25), gamma=3.2)
    quiet, busy = (mine.solve(x, plant=line.at(rate)) for rate in (0.2, 0.5))
    assert np.abs(quiet.u - busy.u).max() > 1e-2
    with pytest.raises(rm.InputError, match="not within the model"):
        mine.solve(x, plant=line.at(3))
    changes = {"stations": 5, "trains": 2, "gamma": 3.2, "steps": 4, "uncertainty": uncertainty}
    assert rm.run_study("loop-18x14", changes, controllers="scheduled").summaries[0].guarantees == {"certified": 4}


def test_a_saturated_law_uses_the_side_of_a_limit_that_kothares_cannot():
    system = rm.PolytopicSystem(ANGULAR)
    plain, saturated = (
        rm.simulate(scheme(system, 1, 2e-5, u_bounds=(-2, 1)), system, [1, 0], 5) for scheme in SCHEMES[:2]
    )
    assert plain.inputs.min() >= -1 > saturated.inputs.min() >= -2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_scheme_follows_set_points_with_a_delay_a_rate_and_limits_off_centre(scheme):
    B = [[1, 0], [0, 0.2], [0, 1]]
    tanks = rm.PolytopicSystem([([[0.9, 0, 0], [0.1, 0.8, 0], [0, 0.1, 0.9]], B)]).delayed([1, 0])
    options = {"u_bounds": (-0.3, 0.5), "rate_bounds": (-0.2, 0.1), "x_bounds": (-1, 4), "u_norm": 0.55}
    mine = scheme(tanks, 1, 0.1, tracked=[[1, 0, 0]], **options)
    run = rm.simulate(mine, tanks, [0, 0, 0], 70, set_points=[0] * 2 + [3] * 40 + [1])
    assert set(run.guarantees) == {"certified"}
    assert run.states[[42, 70], 0] == pytest.approx([3, 1], abs=0.02)
    assert -0.2 <= np.diff(run.inputs, axis=0).min() <= np.diff(run.inputs, axis=0).max() <= 0.1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_scheme_runs_a_fine_plant_that_is_weighted_on_one_output(scheme):
    plant, Q, x = cart_pole(2e-3), [1, 0, 0, 0], [0.2, 0, 0, 0]
    run = rm.simulate(scheme(plant, Q, 0.01, u_bounds=(-1, 3)), plant, x, 10)
    assert (set(run.guarantees), run.kept_designs) == ({"certified"}, 0)
    assert run.values[0] <= 1.0001 * rm.RobustMPC(plant, Q, 0.01, u_bounds=(-1, 3)).solve(x).cost_bound


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_scheme_stays_certified_all_the_way_to_rest(scheme):
    system = rm.PolytopicSystem([(0.9, 1), (1.1, 1.2)])
    run = rm.simulate(scheme(system, 1, 1e-3, u_bounds=(-2, 1)), system, [1], 40, seed=0)
    assert set(run.guarantees) == {"certified"}
    assert abs(run.states[-1, 0]) < 1e-25
    assert first_step(scheme(system, 1, 1), [0]).u == [0]


def test_the_schemes_use_public_names_only():
    tree, public = ast.parse(inspect.getsource(rm.schemes)), {"rm": rm.__all__, "lmi": lmi.__all__}
    used = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    assert all(node.attr in public.get(getattr(node.value, "id", ""), [node.attr]) for node in used)
    assert not any(node.attr.startswith("_") for node in used)
    assert not any(
        node.module.startswith(("lmi", "robustmpc")) for node in tree.body if isinstance(node, ast.ImportFrom)
    )


def test_an_option_that_a_scheme_lacks_is_named():
    with pytest.raises(rm.InputError, match="takes no w_bounds"):
        rm.schemes.kothare(rm.LinearSystem(1, 1, 1), 1, 1, w_bounds=(-1, 1))
