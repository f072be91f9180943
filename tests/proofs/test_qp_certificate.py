import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import INTEGRATOR

import robustmpc as rm
from lmi.formulations.data import Vertex
from robustmpc.proofs.modes import growth
from robustmpc.proofs.nodes import DenseQP
from robustmpc.proofs.plan import Checker, Given, Prices


def integrator(region="auto", system=INTEGRATOR):
    return rm.QPMPC(system, 1, 1, 6, u_bounds=(-1, 1), x_bounds=(-9, 9), terminal_cost="auto", terminal_set=region)


@pytest.mark.parametrize("region", ["auto", "ellipsoid", "origin"])
@pytest.mark.parametrize(
    "system", [INTEGRATOR, rm.TimeVaryingSystem([(s * INTEGRATOR.A, INTEGRATOR.B) for s in (1, 0.9)])]
)
def test_a_saved_proof_gives_the_same_verdict(region, system, tmp_path):
    qp = integrator(region, system)
    for k, item in enumerate(
        [qp.solve([4, 0]).certificate, rm.verify_stability(qp, [4, 0]), rm.verify_stability(qp).certificate]
    ):
        rm.save(item, tmp_path / f"{k}.json")
        assert rm.load_certificate(tmp_path / f"{k}.json").check(exact=True).verdict == "proved"


def test_checking_a_saved_proof_loads_no_solver(cli):
    assert cli("verify double-integrator --out proof.json").code == 0
    code = "import sys; from robustmpc.cli import main; assert main(['verify', 'proof.json']) == 0; "
    code += "assert not {'piqp', 'clarabel', 'highspy', 'daqp', 'cvxpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


SPOILS = {
    "Lyapunov decrease": lambda c: {"terminal_cost": 0.999 * c.terminal_cost},
    "terminal set admissible": lambda c: {"terminal_set": rm.Polytope(c.terminal_set.A, 1.001 * c.terminal_set.b)},
    "terminal set invariant": lambda c: {"vertices": (Vertex(1.001 * INTEGRATOR.A, *c.vertices[0][1:]),)},
    "feasible at x0": lambda c: {"inputs": 0 * c.inputs},
}


@pytest.mark.parametrize("name", SPOILS)
def test_a_spoiled_proof_proves_nothing(name):
    proof = integrator().solve([4, 0]).certificate
    report = replace(proof, **SPOILS[name](proof)).check()
    assert report.verdict != "proved" and not report[name].holds


def test_no_damage_to_a_saved_proof_gives_a_traceback_or_a_false_proof(cli):
    assert cli("solve double-integrator --out c.json").code == 0
    data = json.loads(Path("c.json").read_text())
    for key in data:
        for damage in ("text", [[1e99]], {"a": 1}, float("nan"), True, ...):
            Path("d.json").write_text(json.dumps({k: v for k, v in (data | {key: damage}).items() if v is not ...}))
            assert cli("verify d.json").code == 2, (key, damage)
    for damage in ({"faces": [[10**6]]}, {"weights": []}, {"faces": 3}):
        data["multipliers"]["invariance"] |= damage
        Path("d.json").write_text(json.dumps(data))
        assert cli("verify d.json").code == 3


@pytest.mark.parametrize("precise", [False, True])
def test_no_multipliers_pass_a_poor_plan_or_refute_a_feasible_problem(precise):
    window, rng = integrator("origin").solve([4, 0]).certificate.window(0), np.random.default_rng(0)
    checker, room = Checker(window, precise=precise), np.tile(window.stage.room, (6, 1))
    given, poor = Given(np.array([4.0, 0]), np.zeros((6, 0)), room), np.array([[-1.0], [0], [0], [0], [1], [0]])
    states = checker.roll(given, poor)
    assert checker.is_feasible(given, states, poor)
    for _ in range(50):
        prices = Prices(
            rng.exponential(size=room.shape) * (rng.random(room.shape) < 0.1),
            rng.normal(size=(6, 1)),
            rng.normal(size=2),
        )
        assert checker.optimal_cost(given, states, poor, prices, steered=precise) is None
        assert not (precise and checker.refutes(given, prices))


def test_a_node_bound_is_never_above_the_optimum():
    qp, sides = DenseQP(2 * np.eye(2), np.zeros(2), 0.0, np.ones((1, 2))), (np.array([2.0]), np.array([1e30]))
    bounds = [qp.bound(np.array([price]), *sides).value for price in np.linspace(-4, 1, 51)]
    assert max(bounds) == pytest.approx(2) and max(bounds) <= 2  # the nearest point with z₁ + z₂ ≥ 2 is (1, 1)


@pytest.mark.parametrize(("pole", "stable"), [(1 - 2**-6, True), (1 + 2**-6, False)])
def test_stability_is_decided_where_float_eigenvalues_cannot(pole, stable):
    A = np.eye(8, k=-1)
    A[0] = -np.poly([pole] * 8)[1:]  # exact in floats, so every eigenvalue is the pole
    assert np.abs(np.abs(np.linalg.eigvals(A)) - pole).max() > 0.005
    assert growth(A)[:2] == (stable, not stable)
