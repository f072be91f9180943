"""The bound from an inner dual point must hold whatever that point is, and be close for a good one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

import lmi
from lmi import I, interior
from lmi.solvers import Settings, run
from lmi.solvers.balance import balanced_rows


def lyapunov(rng, decades):
    """Return the least trace(W·P) with P - A'·P·A ⪰ W⁻¹, in units that span so many decades, and its optimum."""
    n = int(rng.integers(1, 5))
    A, units = rng.normal(size=(n, n)), 2.0 ** rng.integers(-3 * decades, 3 * decades + 1, n)
    A *= rng.uniform(0.3, 0.99) / np.abs(np.linalg.eigvals(A)).max()
    P, scaled = lmi.Symmetric("P", n), A * units[:, None] / units
    rule = P - scaled.T @ P @ scaled - np.diag(units**-2)
    problem = lmi.Problem(lmi.trace(np.diag(units**2) @ P), positive_semidefinite=[rule])
    return problem, np.trace(solve_discrete_lyapunov(A.T, I(n)))


def eigenvalue(rng, decades):
    A, t = rng.normal(size=(4, 4)) * 10.0 ** rng.integers(-decades, decades + 1), lmi.Scalar("t")
    return lmi.Problem(t, positive_semidefinite=[t * I(4) - (A + A.T)]), np.linalg.eigvalsh(A + A.T)[-1]


def claimed(problem):
    claim = run(problem, "structured", Settings(balanced_rows(problem), [0.0] * len(problem.inequalities)))
    return claim.factors, claim.points[-1]


@pytest.mark.parametrize("pose", [lyapunov, eigenvalue])
@given(seed=st.integers(0, 10**6), decades=st.integers(0, 4))
def test_the_solvers_dual_point_gives_a_close_bound(pose, seed, decades):
    problem, least = pose(np.random.default_rng(seed), decades)
    assert least - 1e-4 * abs(least) < interior.lower_bound(problem, *claimed(problem)) <= least + 1e-12 * abs(least)


@pytest.mark.parametrize("pose", [lyapunov, eigenvalue])
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), decades=st.integers(0, 4))
def test_no_forged_dual_point_gives_a_bound_above_the_optimum(pose, seed, decades):
    rng = np.random.default_rng(seed)
    problem, least = pose(rng, decades)
    (L,), point = claimed(problem)
    for size in 10.0 ** np.arange(-12, 2):
        noise = size * rng.normal(size=L.shape)
        for forged in (L * (1 + size), L * (1 + noise), L + L @ noise, L * (np.arange(len(L)) > 0), noise):
            for y in (point, point * (1 + size), point * (1 + size * rng.normal(size=len(point)))):
                assert interior.lower_bound(problem, [forged], y) <= least + 1e-12 * abs(least)


@pytest.mark.parametrize("slope", [1.0, 1e-9, 1e-17, 1e-200])
def test_an_unbounded_problem_has_no_bound_however_gently_it_falls(slope):
    a, b = lmi.Scalar("a"), lmi.Scalar("b")
    problem = lmi.Problem(a - slope * b, positive_semidefinite=[a - 1, b])
    for dual in (1.0, 1e-5, 1e-20, 1e-160, 0.0):
        assert interior.lower_bound(problem, [np.eye(1), dual * np.eye(1)], np.ones(2)) == -np.inf


@pytest.mark.parametrize("entry", [np.nan, np.inf, 1e200])
def test_wild_numbers_give_no_bound(entry):
    problem, _ = eigenvalue(np.random.default_rng(0), 0)
    factors, point = claimed(problem)
    assert interior.lower_bound(problem, [np.full((4, 4), entry)], point) == -np.inf
    assert interior.lower_bound(problem, factors, np.full(1, entry)) == -np.inf
