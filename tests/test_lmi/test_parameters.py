"""Prepared problems: parameters, warm starts, duals and bisection."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import linprog

import lmi
from lmi import I
from lmi.solvers import compiled

A, Q, x = lmi.Parameter("A", 3, 3), lmi.Parameter("Q", 3, 3), lmi.Parameter("x", 3, 1)
a, P, t = lmi.Parameter("a"), lmi.Symmetric("P", 3), lmi.Scalar("t")
STABLE = np.array([[0.5, 1.0, 0.0], [0.0, -0.4, 0.3], [0.2, 0.0, 0.1]])
#: The cost from x of the plant A/a, under the weight Q.
COST = lmi.Problem(x.T @ P @ x + lmi.trace(P) * a**2, positive_semidefinite={"decrease": P - (A / a).T @ P @ A / a - Q})
VALUES = {A: STABLE, Q: I(3), x: [1, 2, 3], a: 1.5}


def cost(values):
    least = solve_discrete_lyapunov(values[A].T / values[a], values[Q])
    return values[x] @ least @ values[x] + np.trace(least) * values[a] ** 2


@pytest.mark.parametrize("solver", ["structured", "clarabel"])
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_parameter_stands_wherever_an_array_may(solver, seed):
    rng, ready = np.random.default_rng(seed), lmi.prepare(COST, solver)
    for _ in range(3):
        root = rng.normal(size=(3, 3))
        values = {A: STABLE + 0.1 * root, Q: root @ root.T + I(3), x: rng.normal(size=3), a: rng.uniform(1.5, 3)}
        found = ready.solve(values)
        assert found.objective == pytest.approx(cost(values), rel=1e-5)
        assert found[x.T @ P @ x + lmi.trace(P) * a**2] == pytest.approx(found.objective)


def test_factors_that_are_equal_at_one_value_are_not_merged():
    b = lmi.Parameter("a")
    ready = lmi.prepare(lmi.Problem(lmi.trace(P), positive_semidefinite=[P @ (a * I(3)) + P @ (b * I(3)) - I(3)]))
    assert [ready.solve({a: 1, b: value}).objective for value in (1, 5)] == pytest.approx([1.5, 0.5], rel=1e-5)


def test_parameters_go_with_scalars_equalities_and_a_log_det():
    d = lmi.Diagonal("d", 3)
    ready = lmi.prepare(lmi.Problem(t, positive_semidefinite=[t * Q - x @ x.T, lmi.kron(a, t)]))
    assert ready.solve({Q: 2 * I(3), x: [1, 2, 2], a: 3}).objective == pytest.approx(4.5, rel=1e-5)
    ready = lmi.prepare(lmi.Problem(-lmi.logdet(d), zero=[x.T @ d @ x - a]))
    assert np.diag(ready.solve({x: [1, 2, 3], a: 3})[d]) == pytest.approx([1, 1 / 4, 1 / 9], rel=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({x: None}, "'x' must have shape"),
        ({x: [1, 2]}, r"'x' must have shape \(3, 1\), found \(2,\)"),
        ({A: np.ones(9)}, "'A' must have shape"),
        ({x: [1, np.nan, 2]}, "'x' has an entry that is NaN"),
        ({x: np.ma.masked_array([1, 2, 3], [0, 1, 0])}, "masked"),
        ({x: "123"}, "'x' must be real numbers"),
        ({x: [1j, 0, 0]}, "'x' must be real numbers"),
        ({a: 0}, "not finite at these values"),
        ({Q: np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"X": 1}, "did you mean 'x'"),
        ({P: 1}, "parameters or their names"),
    ],
)
def test_a_bad_value_is_named_and_the_problem_still_works(change, message):
    ready = lmi.prepare(COST)
    ready.solve(VALUES)
    with pytest.raises(lmi.InputError, match=message):
        ready.solve(VALUES | change)
    assert ready.solve(VALUES).objective == pytest.approx(cost(VALUES), rel=1e-5)


def test_a_parameter_with_no_value_is_named(tmp_path):
    for call in (lambda: lmi.solve(COST), lambda: lmi.prepare(COST).solve({A: STABLE})):
        with pytest.raises(lmi.InputError, match="has no value"):
            call()
    with pytest.raises(lmi.InputError, match="parameters"):
        lmi.write_sdpa(COST, tmp_path / "cost.dat-s")


@pytest.mark.skipif(compiled.KERNEL is None, reason="the kernel is not built")
def test_a_warm_start_saves_iterations_and_a_cold_one_forgets_the_past():
    ready, nearby = lmi.prepare(COST), VALUES | {x: [1, 2, 3.01]}
    first = ready.solve(nearby)
    ready.solve(VALUES)
    assert ready.solve(nearby).iterations < first.iterations
    assert ready.solve(nearby, warm=False).objective == first.objective


def test_a_prepared_problem_is_pickled_and_shared_by_threads():
    ready = lmi.prepare(COST)
    ready.solve(VALUES)
    copy, cases = pickle.loads(pickle.dumps(ready)), [VALUES | {x: np.array([1, k, -2.0])} for k in range(24)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(copy.solve, cases))
    assert [own.objective for own in found] == pytest.approx([cost(values) for values in cases], rel=1e-5)
    sent = pickle.loads(pickle.dumps(found[3]))
    assert sent[P] == pytest.approx(solve_discrete_lyapunov(STABLE.T / 1.5, I(3)), abs=1e-3)
    assert sent.duals[0] == pytest.approx(found[3].duals["decrease"])


@pytest.mark.parametrize("solver", ["structured", "clarabel"])
def test_the_dual_of_a_lyapunov_inequality_is_the_other_gramian(solver):
    found, state = lmi.prepare(COST, solver).solve(VALUES), np.array(VALUES[x])
    gramian = solve_discrete_lyapunov(STABLE / 1.5, np.outer(state, state) + 1.5**2 * I(3))
    assert found.duals["decrease"] == pytest.approx(gramian, rel=1e-3, abs=1e-4)
    assert list(found.duals) == ["decrease"]


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_program_has_the_point_and_the_prices_of_a_simplex_method(seed):
    rng, y = np.random.default_rng(seed), lmi.Matrix("y", 5, 1)
    rows, prices = rng.uniform(0.1, 1, (2, 5)), rng.uniform(1, 2, 5)
    expected = linprog(prices, A_eq=rows, b_eq=rows.sum(axis=1))
    problem = lmi.Problem(prices @ y, nonnegative={"signs": y}, zero={"demand": rows @ (y - np.ones((5, 1)))})
    found = lmi.solve(problem)
    assert found[y][:, 0] == pytest.approx(expected.x, abs=1e-3)
    assert found.duals["signs"][:, 0] == pytest.approx(expected.lower.marginals, abs=1e-4)
    assert found.duals[1][:, 0] == pytest.approx(expected.eqlin.marginals, abs=1e-4)
    assert 0 <= found.margins["signs"] < 1e-4


def test_nonnegative_is_entry_by_entry():
    Z = lmi.Symmetric("Z", 2)
    assert lmi.solve(
        lmi.Problem(Z[0, 1], nonnegative=[Z + np.ones((2, 2)), np.ones((2, 2)) - Z])
    ).objective == pytest.approx(-1, rel=1e-5)
    with pytest.raises(lmi.InfeasibleError):
        lmi.solve(lmi.Problem(nonnegative=[lmi.Diagonal("d", 2) - np.ones((2, 2))]))


def test_a_row_with_no_diagonal_gets_its_share_of_the_dual():
    s = lmi.Scalar("s")
    found = lmi.solve(lmi.Problem(t + 3 * s, positive_semidefinite=[lmi.symmetric([t - 1], [s - 2, 0 * s])]))
    assert found.objective == pytest.approx(7, rel=1e-5)
    assert found.duals[0] == pytest.approx(np.array([[1, 1.5], [1.5, 2.25]]), rel=1e-4)


def test_a_step_has_the_riccati_cost_in_every_scale_and_is_refuted_out_of_reach():
    F, G = np.array([[1, 0.1], [0.1, 1.05]]), np.array([[0], [0.1]])
    state, X, Y = lmi.Parameter("state", 2, 1), lmi.Symmetric("X", 2), lmi.Matrix("Y", 1, 2)
    decrease = lmi.symmetric([X], [F @ X + G @ Y, X], [X, 0, t * I(2)], [0.3 * Y, 0, 0, t])
    rules = [lmi.symmetric([1], [state, X]), decrease, lmi.symmetric([1], [Y.T, X])]
    ready, riccati = (
        lmi.prepare(lmi.Problem(t, positive_semidefinite=rules)),
        solve_discrete_are(F, G, I(2), 0.09 * I(1)),
    )
    for size in (1e-2, 1e-9, 30, 1e-3):
        if size > 1:  # the unstable mode grows by more than the input can take from it
            with pytest.raises(lmi.InfeasibleError):
                ready.solve({state: [size, size]})
        else:
            assert ready.solve({"state": [size, size]}).objective == pytest.approx(size**2 * riccati.sum(), rel=1e-5)


def decay(plant, objective=None):
    rules = [P - I(3), -(plant.T @ P + P @ plant + 2 * a * P)]
    return lmi.Problem(objective, positive_definite=rules)


@pytest.mark.parametrize("ends", [(0, 10), (10, 0)])
@pytest.mark.parametrize("plant", [STABLE - 2 * I(3), np.array([[0, 1, 0], [0, -5, 250], [-40, -50, -2000.0]])])
def test_bisection_brackets_the_decay_rate(plant, ends):
    edge, rate = lmi.bisect(decay(plant), a, *ends), -np.linalg.eigvals(plant).real.max()
    assert rate - 2e-4 <= edge.feasible < rate <= edge.infeasible <= rate + 5e-4
    assert np.linalg.eigvalsh(edge.solution[plant.T @ P + P @ plant + 2 * a * P]).max() < 0


def test_bisection_says_what_its_range_leaves_open():
    problem = decay(STABLE - 2 * I(3), lmi.trace(P))
    edge = lmi.bisect(problem, a, 0, 0.5)
    assert (edge.feasible, edge.infeasible) == (0.5, None)
    assert edge.solution.objective == pytest.approx(lmi.prepare(problem).solve({a: 0.5}).objective, rel=1e-5)
    with pytest.raises(lmi.InfeasibleError, match="one end of the range"):
        lmi.bisect(problem, a, 5, 6)
    assert lmi.bisect(decay(A), a, 0, 5, values={A: -I(3)}).feasible == pytest.approx(1, abs=1e-4)
    for arguments, message in [((x, 0, 1), "scalar"), ((lmi.Parameter("b"), 0, 1), "not in"), ((a, 1, 1), "different")]:
        with pytest.raises(lmi.InputError, match=message):
            lmi.bisect(problem, *arguments)
