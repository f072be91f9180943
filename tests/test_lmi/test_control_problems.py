"""The LMIs that control engineers type, in the units that they have."""

import json
import subprocess

import control
import numpy as np
import pytest
from helpers import ROOT, needs_csdp
from hypothesis import given
from hypothesis import strategies as st

import lmi
from lmi import I

PLANTS = ROOT.parent / "shared" / "data" / "plants.json"
P, t = lmi.Symmetric("P", 2), lmi.Scalar("t")
TURN = np.array([[1.0, 2], [3, -1]])


def bounded_real(A, B, C, kind="positive_definite"):
    P, gamma = lmi.Symmetric("P", len(A)), lmi.Scalar("γ")
    lemma = lmi.symmetric([A.T @ P + P @ A], [B.T @ P, -gamma * I(B.shape[1])], [C, 0, -gamma * I(len(C))])
    return lmi.Problem(gamma, **{kind: [P, -lemma]})


def swept(A, B, C):
    frequencies = np.concatenate([[0], np.logspace(-5, 7, 2000), np.abs(np.linalg.eigvals(A))])
    return np.linalg.norm(C @ np.linalg.solve(1j * frequencies[:, None, None] * I(len(A)) - A, B), 2, axis=(1, 2)).max()


def outcome(problem, solver="structured"):
    try:
        return lmi.solve(problem, solver).objective
    except lmi.Error as error:
        return type(error)


@pytest.mark.parametrize("kind", ["positive_definite", "positive_semidefinite"])
@pytest.mark.parametrize("w", [1e-3, 1, 1e3, 1e4, 1e5])
def test_a_resonance_has_the_same_peak_at_every_frequency(w, kind):
    A, B, C, _ = control.ssdata(control.tf(w * w, [1, 0.2 * w, w * w]))
    found = lmi.solve(bounded_real(A, B, C, kind))
    assert found.objective - found.gap <= 1 / (0.2 * np.sqrt(0.99)) <= found.objective <= 5.02519 * (1 + 1e-5)


@pytest.mark.parametrize("poles", [[10, 20, 30], [1e-3, 1e5], [1e-3, 2e-3, 1, 1e3, 1e5], [1e4, 2e4, 5e4, 1e5]])
def test_lags_have_their_steady_gain(poles):
    A, B, C, _ = control.ssdata(control.tf(np.prod(poles, dtype=float), np.poly(-np.array(poles, float))))
    assert outcome(bounded_real(A, B, C)) == pytest.approx(1, rel=1e-4)


@given(st.integers(0, 10**6))
def test_the_norm_of_any_stable_plant_is_that_of_a_sweep(seed):
    rng = np.random.default_rng(seed)
    speed, damping = 10 ** rng.uniform(-3, 5), rng.uniform(0.1, 0.9)
    poles, zeros = -(10 ** rng.uniform(-3, 5, rng.integers(0, 4))), 10 ** rng.uniform(-3, 5, rng.integers(0, 2))
    denominator = np.polymul(np.poly(poles), [1, 2 * damping * speed, speed**2])
    numerator = np.atleast_1d(np.poly(zeros * rng.choice([-1, 1])))
    A, B, C, _ = control.ssdata(control.tf(numerator * denominator[-1] / numerator[-1], denominator))
    frequencies = 1j * np.concatenate([[0], np.logspace(-5, 7, 20000)])
    peak = np.abs(np.polyval(numerator, frequencies) / np.polyval(denominator, frequencies)).max()
    assert outcome(bounded_real(A, B, C)) == pytest.approx(peak * abs(denominator[-1] / numerator[-1]), rel=1e-3)


@pytest.mark.skipif(not PLANTS.exists(), reason="the published plants are not here")
@pytest.mark.parametrize("index", [0, 1])
def test_the_aircraft_and_the_reactor_have_their_norms(index):
    A, B, C = (np.array(json.loads(PLANTS.read_text())[index][key]) for key in "ABC")
    assert outcome(bounded_real(A, B, C)) == pytest.approx(swept(A, B, C), rel=1e-3)


@given(st.lists(st.floats(-6, 6), min_size=6, max_size=6), st.sampled_from([-0.3, -1e-3, 1e-3, 0.3]))
def test_a_change_of_units_or_of_time_scale_changes_no_verdict(exponents, pole):
    T, (speed, u, y) = 10 ** np.array(exponents[:3]), 10 ** np.array(exponents[3:])
    A, B, C = np.array([[pole, 1, 0], [0, -1, 2], [0, -2, -1]]), I(3)[:, 2:], I(3)[:1]
    found = outcome(bounded_real(speed * T[:, None] * A / T, speed * T[:, None] * B * u, y * C / T))
    assert found == (lmi.InfeasibleError if pole > 0 else pytest.approx(u * y * swept(A, B, C), rel=1e-4))


@pytest.mark.parametrize("A", [np.diag([1.001, 0.5]), TURN @ np.diag([1.001, 0.5]) @ np.linalg.inv(TURN)])
def test_a_slightly_unstable_matrix_is_refused_however_it_is_asked(A):
    decrease = P - A.T @ P @ A
    problems = [
        lmi.Problem(positive_semidefinite=[P - 1e-6 * I(2), decrease]),
        lmi.Problem(positive_definite=[P, decrease]),
        lmi.Problem(lmi.trace(P), positive_definite=[P, decrease]),
        lmi.Problem(positive_definite=[P, decrease], zero=[lmi.trace(P) - 1]),
    ]
    assert [outcome(problem) for problem in problems] == [lmi.InfeasibleError] * 4


def test_a_solution_far_from_1_is_found():
    A, V = control.ssdata(control.tf(1, np.poly([-0.01, -0.02, -0.03, -0.04])))[0], lmi.Symmetric("V", 4)
    found = lmi.solve(lmi.Problem(positive_definite=[V, -A.T @ V - V @ A]))
    assert min(found.margins.values()) > 0
    assert lmi.solve(lmi.Problem(positive_semidefinite=[t - 1e10]))[t] >= 1e10
    assert outcome(lmi.Problem(t, positive_semidefinite=[t - 1e-30])) == pytest.approx(1e-30, rel=1e-5, abs=0)


@pytest.mark.parametrize("solver", ["structured", "clarabel"])
def test_unbounded_problems_are_called_so_and_a_distant_optimum_is_not(solver):
    assert outcome(lmi.Problem(-lmi.trace(P), positive_definite=[P]), solver) is lmi.UnboundedError
    assert outcome(lmi.Problem(-lmi.logdet(P), positive_definite=[1 - P[0, 0]]), solver) is lmi.UnboundedError
    assert outcome(lmi.Problem(-t, positive_definite=[t, 1e30 - t]), solver) == pytest.approx(-1e30, rel=1e-4)


@pytest.mark.parametrize("solver", ["structured", "clarabel", "qics", pytest.param("csdp", marks=needs_csdp)])
def test_log_det_with_an_equality_and_an_entry(solver):
    problem = lmi.Problem(
        -lmi.logdet(P), positive_semidefinite={"corner": 0.1 - P[0, 0]}, zero={"unit": lmi.trace(P) - 1}
    )
    found = lmi.solve(problem, solver)
    np.testing.assert_allclose(found[P], np.diag([0.1, 0.9]), atol=1e-4)
    assert found.objective == pytest.approx(-np.log(0.09), abs=1e-4)


def test_log_det_beside_a_linear_term_gives_the_inverse():
    S = np.array([[4e6, 1], [1, 1e-6]])
    np.testing.assert_allclose(lmi.solve(lmi.Problem(lmi.trace(S @ P) - lmi.logdet(P)))[P], np.linalg.inv(S), rtol=1e-3)


def test_equalities_hold_conflict_or_come_from_a_row_with_no_diagonal():
    assert lmi.solve(lmi.Problem(t, positive_definite=[P], zero=[P - I(2), t - 2 * P[1, 1]]))[t] == pytest.approx(2)
    assert outcome(lmi.Problem(positive_definite=[P], zero=[P[0, 0] - 1, P[0, 0] - 2])) is lmi.InfeasibleError
    b, c = np.array([[1, 0.3]]), np.ones((1, 2))  # the least trace with P·b' = c' is that of c'c/(c·b')
    passive = lmi.Problem(lmi.trace(P), positive_semidefinite=[lmi.symmetric([P], [c - b @ P, 0])])
    assert outcome(passive) == pytest.approx(2 / 1.3, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "spelling"),
    [
        (lambda: {"unit": lmi.trace(P) == 1}, "zero="),
        (lambda: P > 0, r"positive_definite=.*a - b"),
        (lambda: lmi.symmetric([P]) < 0, r"positive_definite=.*b - a"),
        (lambda: I(2) >= P, "positive_semidefinite="),
        (lambda: P >> 0, "positive_semidefinite="),
        (lambda: lmi.Problem(positive_definite={"P": P, "unit": False}), "zero="),
        (lambda: lmi.Problem(lmi.logdet(P)), "concave"),
        (lambda: lmi.Problem(positive_definite=[lmi.logdet(P)]), "objective alone"),
        (lambda: P[2, 0], "does not fit"),
    ],
)
def test_a_comparison_or_a_misplaced_term_shows_the_right_spelling(build, spelling):
    with pytest.raises(lmi.InputError, match=spelling):
        build()


def test_a_pasted_constant_gets_a_note_and_a_truly_asymmetric_one_its_size():
    with pytest.warns(UserWarning, match="differ by"):
        problem = lmi.Problem(t, positive_semidefinite=[t * I(2) - np.array([[2, 0.333333333], [1 / 3, 2]])])
    assert outcome(problem) == pytest.approx(7 / 3, rel=1e-5)
    with pytest.raises(lmi.InputError, match=r"differ by 0\.017"):
        lmi.symmetric([np.array([[2, 0.3], [1 / 3, 2]])])


def test_slices_and_sums_of_block_matrices_evaluate_as_numpy_does():
    G = lmi.Matrix("G", 2, 3)
    F = 2 * lmi.symmetric([P], [G.T, t * I(3)]) - lmi.symmetric([P[1, 1] * I(2)], [0, I(3)]) + I(5)
    wanted = np.arange(6.0).reshape(2, 3) / 9
    found = lmi.solve(lmi.Problem(positive_definite=[F], zero=[G - wanted, P - I(2), t - 3]))
    np.testing.assert_allclose(found[F], np.block([[2 * I(2), 2 * wanted], [2 * wanted.T, 6 * I(3)]]))
    np.testing.assert_allclose(found[G[:, 1:]], wanted[:, 1:])
    assert (found[G[1, -1]], found[G[0][2]]) == pytest.approx((wanted[1, -1], wanted[0, 2]))


@needs_csdp
@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (bounded_real(*control.ssdata(control.tf(1, [1, 0.2, 1]))[:3]), 5.02519),
        (lmi.Problem(P[0, 1], positive_semidefinite=[P], zero=[lmi.trace(P) - 1]), -0.5),
        (lmi.Problem(-lmi.logdet(P), positive_semidefinite=[np.diag([1, 9]) - P]), -3),
    ],
)
def test_csdp_reads_the_sdpa_file_and_finds_the_optimum(problem, optimum, tmp_path):
    lmi.write_sdpa(problem, path := tmp_path / "problem.dat-s")
    printed = subprocess.run(["csdp", path], capture_output=True, text=True, check=False, cwd=tmp_path).stdout
    assert float(printed.split("Dual objective value:")[1].split()[0]) == pytest.approx(optimum, rel=1e-5)
    with pytest.raises(lmi.InputError, match="already exists"):
        lmi.write_sdpa(problem, path)


def test_a_missing_solver_gives_its_install_command(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("lmi.solvers.qics_adapter.find_spec", lambda _: None)
    for solver, command in (("csdp", "apt-get install coinor-csdp"), ("qics", r"pip install '\.\[qics\]'")):
        with pytest.raises(lmi.InputError, match=command):
            lmi.solve(lmi.Problem(positive_definite=[P]), solver)
