"""Files whose claim is false, and whose evidence was edited to hide that."""

import json
from pathlib import Path

import pytest
from helpers import INTEGRATOR

import robustmpc as rm

LIMITS = {"w_bounds": (-1, 1), "u_bounds": (-1, 1), "x_bounds": (-5, 5)}


def content(item):
    rm.save(item, "honest.json", overwrite=True)
    return json.loads(Path("honest.json").read_text())


def cancelling_multipliers():
    flat = rm.Polytope([[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, -1]], [9, 9, 9, 9, 0, 0])
    qp = rm.QPMPC(INTEGRATOR, 1, 1, 1, u_bounds=(-1, 1), x_bounds=(-10, 10), terminal_cost="auto", terminal_set=flat)
    evidence = {"faces": [[4, 5]] * 6, "weights": [[1e14, 1e14]] * 6, "witness": None}
    return content(qp.solve([-12, 6]).certificate) | {
        "multipliers": dict.fromkeys(["invariance", "admissibility"], evidence)
    }


def cancelling_steady_states():
    data = content(
        rm.TubeMPC(rm.LinearSystem(0.75, 0.25, 0.01), 1, 1, 3, set_point=[0.5], **LIMITS).solve([0]).certificate
    )
    big = 2.0**40 / data["steady_states"]["basis"][0][0]
    return data | {"plan": {"state": [100.0], "wanted": [big], "inputs": [[-300, -big], [0, 0], [0, 0]]}}


def cancelling_inputs():
    total = rm.Constraint(u=[[1, 1]], lower=-1, upper=1)
    qp = rm.QPMPC(rm.LinearSystem(1, [[1, 1]]), 1, 1, 2, constraints=[total], x_bounds=(-5, 5), terminal_set="origin")
    return content(qp.solve([1]).certificate) | {"state": [100.0], "inputs": [[1e15, -1e15]] * 2}


def an_end_outside_the_limits():
    data = content(rm.TubeMPC(rm.LinearSystem(0.5, 1, 0.1), 1, 1, 1, **LIMITS).solve([-1]).certificate)
    data |= dict.fromkeys(["chain_lengths", "chain_multipliers", "disturbance"])
    return data | {
        "u_bounds": {"lower": [0.25], "upper": [1]},
        "plan": {"state": [-1], "inputs": [[0.5]], "wanted": None},
    }


def a_free_move_past_a_norm():
    system = rm.NormBoundedSystem([[0.5, 0], [0, 0.5]], [[1, 0], [0, 1]], [rm.Channel([[1], [0]], Cx=[[0, 0.5]])])
    data = content(rm.RobustMPC(system, 1, 1, free_move=True).solve([0, 10]).certificate)
    limit = {"name": "y_norm", "signal": "next state", "C": [[1, 0]], "lower": [-4], "upper": [4], "euclidean": True}
    data |= {"K": [[-0.5, 0], [0, -0.5]], "P": [[2, 0], [0, 4]], "cost_bound": 200, "u": [0, -5], "limits": [limit]}
    return data | {"multipliers": [3], "extra_multipliers": [3], "limit_multipliers": [[13]]}


@pytest.mark.parametrize("exact", ["", "--exact"])
@pytest.mark.parametrize(
    "edited",
    [
        cancelling_multipliers,
        cancelling_steady_states,
        cancelling_inputs,
        an_end_outside_the_limits,
        a_free_move_past_a_norm,
    ],
)
def test_a_false_claim_is_not_proved(cli, edited, exact):
    Path("edited.json").write_text(json.dumps(edited()))
    assert cli(f"verify edited.json --json {exact}").json["verdict"] in ("violated", "undecided")


@pytest.mark.parametrize(("radius", "verdict"), [(0.1, "proved"), (100, "undecided")])
def test_an_uncertain_tube_with_no_plan_must_bear_its_disturbance(cli, radius, verdict):
    plant = rm.PolytopicSystem([(a, 1, 1) for a in (0.9, 1.2)])
    data = content(rm.TubeMPC(plant, 1, 1, 4, w_bounds=(-0.1, 0.1), u_bounds=(-1, 1), x_bounds=(-2, 2)).solve([1]))
    data["plan"], data["disturbance"]["radii"] = None, [radius]
    Path("edited.json").write_text(json.dumps(data))
    assert cli("verify edited.json --json").json["verdict"] == verdict
