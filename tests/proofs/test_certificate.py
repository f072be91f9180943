import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import loop, two_mass
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from lmi.exact import Exact, is_positive, surely_definite
from robustmpc.files.output import plain

SPOILS = {
    "K": (lambda d: {"K": 0.5 * d.K}, "cost decrease"),
    "P": (lambda d: {"lyapunov": (0.999 * d.lyapunov[0],)}, "cost decrease"),
    "singular P": (lambda d: {"lyapunov": (0 * d.lyapunov[0],)}, "P positive definite"),
    "low bound": (lambda d: {"level": 0.9999 * d.level}, "state inside the ellipsoid"),
    "high bound": (lambda d: {"level": 100 * d.level}, "u_bounds"),
    "gamma": (lambda d: {"gamma": 2.0}, "cost decrease"),
    "multipliers": (lambda d: {"multipliers": -d.multipliers}, "cost decrease"),
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("spoil", SPOILS)
def test_the_check_rejects_a_spoiled_design(spoil, exact):
    certificate, (change, failing) = loop().solve(np.linspace(2, 7, 6)).certificate, SPOILS[spoil]
    assert certificate.check(exact=exact).verdict == "proved"
    report = replace(certificate, design=replace(certificate.design, **change(certificate.design))).check(exact=exact)
    assert (report.verdict, report[failing].holds) == ("violated", False)


def test_a_lyapunov_matrix_per_vertex_is_checked_over_pairs():
    certificate = two_mass(lyapunov="per-vertex").solve([1, 1, 0, 0]).certificate
    swapped = replace(certificate.design, lyapunov=certificate.design.lyapunov[::-1])
    assert certificate.check(exact=True).verdict == "proved"
    assert not replace(certificate, design=swapped).check()["cost decrease"].holds


def test_rounding_cannot_fool_the_exact_test():
    tiny = np.diag([0, 1e-40])
    assert is_positive(Exact.of(np.ones((2, 2))) + Exact.of(tiny), strict=True)
    assert not is_positive(Exact.of(np.ones((2, 2))) - Exact.of(tiny), strict=False)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_a_gram_matrix_is_definite_exactly_when_it_has_full_rank(seed, rows):
    half = np.random.default_rng(seed).normal(size=(rows, 3))
    gram = Exact.of(half).T @ Exact.of(half)
    assert is_positive(gram, strict=False)
    assert is_positive(gram, strict=True) == (rows >= 3)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("A", "Q", "P", "failing"),
    [
        ([[1, -1], [-1, 1]], [[0, 9e-13], [9e-13, 0]], [[1e-12, 9e-13], [9e-13, 1e-12]], "Q and R semidefinite"),
        (np.full((3, 3), 0.4), np.zeros((3, 3)), 5e-324 * np.eye(3), "cost decrease"),
    ],
)
def test_neither_an_indefinite_weight_nor_underflow_proves_an_unstable_loop(A, Q, P, failing, exact, tmp_path):
    n = len(A)
    rm.save(
        rm.RobustMPC(rm.LinearSystem(0.5 * np.eye(n), np.ones(n)), 1, 1).solve(np.zeros(n)).certificate,
        path := tmp_path / "c.json",
    )
    data = json.loads(path.read_text()) | {"K": np.zeros((1, n)), "P": P}
    data["system"]["vertices"][0] |= {"A": A, "B": np.zeros((n, 1))}
    data["weights"] |= {"Q": Q, "R": [[0]]}
    path.write_text(json.dumps(plain(data)))
    report = rm.load_certificate(path).check(exact=exact)
    assert (report.verdict, report[failing].holds) == ("violated", False)


@given(st.integers(0, 10**6), st.integers(2, 6), st.floats(-18, -12))
def test_floats_never_pass_what_rationals_refuse(seed, order, exponent):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(order - 1, order)) * 10 ** rng.uniform(-8, 8, order)
    shift = rng.choice([-1, 1]) * 10**exponent * np.diag(np.square(half).sum(axis=0))
    if surely_definite(half.T @ half + shift, np.abs(half.T) @ np.abs(half) + np.abs(shift), order, 1e-300):
        assert is_positive(Exact.of(half).T @ half + shift, strict=True)
    assert is_positive(Exact.of(half).T @ half + shift, strict=True) == (shift[0, 0] > 0)
