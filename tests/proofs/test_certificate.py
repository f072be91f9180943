from dataclasses import replace

import numpy as np
import pytest
from examples import loop, two_mass
from hypothesis import given
from hypothesis import strategies as st

from lmi.exact import Exact, is_positive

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
