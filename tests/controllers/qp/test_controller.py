import control
import cvxpy as cp
import numpy as np
import pytest
from helpers import INTEGRATOR, random_system, random_weight
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm


@given(
    st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from(["none", "origin", "polytope", "ellipsoid"])
)
def test_a_time_varying_plan_equals_that_of_cvxpy(seed, first, ahead, end):
    rng, n, m, M = np.random.default_rng(seed), 3, 2, 4
    stages = [(*random_system(rng, n, m, 1.0), rng.normal(size=(n, 1))) for _ in range(4)]
    Q, R, S, Pf = (random_weight(rng, size) for size in (n, m, n, n))
    x, w, on_x, on_u = rng.normal(size=n), 0.1 * rng.normal(size=(M, 1)), rng.normal(size=n), rng.normal(size=m)
    region = {
        "none": None,
        "origin": "origin",
        "polytope": rm.Polytope(-np.eye(n), 0.01),
        "ellipsoid": rm.Ellipsoid(Q, 0.01),
    }[end]
    qp = rm.QPMPC(
        rm.TimeVaryingSystem(stages), Q, R, M, u_bounds=(-0.6, 0.8), x_bounds=(None, 1.5), difference_weight=S,
        difference_bounds=(-2, None), constraints=[rm.Constraint(x=on_x, u=on_u, upper=1)], terminal_cost=Pf,
        terminal_set=region, first_difference=first, cost_on="next" if ahead else "current",
    )  # fmt: skip
    X, U = cp.Variable((M + 1, n)), cp.Variable((M, m))
    cost, limits = cp.quad_form(X[M], Pf), [X[0] == x, U >= -0.6, U <= 0.8, X[1:] <= 1.5, X[1:] - X[:-1] >= -2]
    limits += {
        "none": [],
        "origin": [X[M] == 0],
        "polytope": [X[M] >= -0.01],
        "ellipsoid": [cp.quad_form(X[M], Q) <= 0.01],
    }[end]
    for k in range(M):
        A, B, Bw = stages[min(k + 1, 3)]
        limits += [X[k + 1] == A @ X[k] + B @ U[k] + Bw @ w[k], on_x @ X[k] + on_u @ U[k] <= 1]
        cost += (
            cp.quad_form(X[k + ahead], Q) + cp.quad_form(U[k], R) + (first or k > 0) * cp.quad_form(X[k + 1] - X[k], S)
        )
    expected = cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL")
    qp.solve(np.zeros(n))  # so that the solver is updated, not set up, below
    if np.isinf(expected):
        with pytest.raises(rm.InfeasibleError, match="conflict"):
            qp.solve(x, time=1, disturbances=w)
    else:
        assert qp.solve(x, time=1, disturbances=w).cost == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("size", [1e-9, 1, 1e6])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_riccati_terminal_cost_gives_lqr_at_any_size_and_in_any_unit(size, unit):
    T, (K, P, _), x = (
        np.array([unit, 1]),
        control.dlqr(INTEGRATOR.A, INTEGRATOR.B, np.eye(2), 1),
        size * np.array([1, -2]),
    )
    system = rm.LinearSystem(T[:, None] * INTEGRATOR.A / T, T[:, None] * INTEGRATOR.B)
    plan = rm.QPMPC(system, T**-2.0, 1, 3, terminal_cost="auto", u_bounds=(-1e7, 1e7)).solve(T * x)
    np.testing.assert_allclose([*plan.u, plan.cost], [*(-K @ x), x @ P @ x], rtol=1e-6)


def test_conflicting_limits_are_named_and_soft_ones_report_the_least_violation():
    options = {"u_bounds": (-1, 1), "x_bounds": (None, [np.inf, 2])}
    with pytest.raises(rm.InfeasibleError, match=r"x_bounds 1 \(upper\) at stage 0, u_bounds 0 at stage 0"):
        rm.QPMPC(INTEGRATOR, 1, 1, 3, **options).solve([-20, 3.5])
    soft = rm.QPMPC(INTEGRATOR, 1, 1, 3, soft=True, **options)
    assert soft.solve([-20, 3.5]).violations == {"x_bounds 1 (upper) at stage 0": pytest.approx(0.5, abs=1e-5)}
    assert soft.solve([-20, 1]).violations == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**9}, "above the limit"),
        ({"R": 0}, "R must be positive definite"),
        ({"terminal_set": "orgin"}, "did you mean 'origin'"),
        ({"terminal_set": rm.Polytope([1], 1)}, "2 states"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(rm.InputError, match=message):
        rm.QPMPC(INTEGRATOR, **{"Q": 1, "R": 1, "horizon": 3, **options})
