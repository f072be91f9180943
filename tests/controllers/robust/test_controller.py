from itertools import product

import control
import numpy as np
import pytest
from helpers import ANGULAR, TWO_MASS, angular, loop, random_system, random_weight, two_mass
from hypothesis import given
from hypothesis import strategies as st

import lmi
import robustmpc as rm
from papers.li2016_printed import printed_problem
from robustmpc.metro import LoopLine

# Reference values from outside the project: (N, M), γ, then (smallest γ, α) for the paper's and the per-train form.
LOOPS = [
    ((6, 4), 2.6, (2.25447, 231.611), (2.04951, 209.390)),
    ((18, 14), 3.2, (2.94368, 710.228), (2.62985, 572.839)),
    ((22, 16), 3.9, (3.52833, 1071.87), (3.1036, 800.211)),
    ((26, 18), 4.5, (4.05169, 1563.70), (3.5140, 1084.32)),
    ((30, 20), 5.0, (4.53381, 2211.14), (3.8812, 1426.74)),
    ((34, 22), 5.5, (4.9859, 3002.91), (4.2166, 1828.40)),
]
X18, DELAY = np.linspace(2, 7, 18), np.eye(18)[10]


def close(value):
    return pytest.approx(value, rel=1e-4, abs=0)


@pytest.mark.parametrize(("size", "gamma", "paper", "per_train"), LOOPS)
def test_the_loop_line_meets_its_reference_values(size, gamma, paper, per_train):
    forms = {"paper": paper, "per-train": per_train} | ({"vertices": per_train} if size == (6, 4) else {})
    for uncertainty, (smallest, bound) in forms.items():
        assert rm.min_attenuation(LoopLine(*size).system(uncertainty), Q=0.1, R=0.1).gamma == close(smallest)
        step = loop(*size, uncertainty, gamma).solve(np.linspace(2, 7, size[0]))
        assert (step.cost_bound, step.solver) == (close(bound), "structured")


@pytest.mark.parametrize(
    ("uncertainty", "gamma", "bound"),
    [("per-train", 2.9, 573.020), ("paper", None, 80.388), ("per-train", None, 71.702)],
)
def test_the_further_values_at_18_by_14(uncertainty, gamma, bound):
    assert loop(18, 14, uncertainty, gamma).solve(X18).cost_bound == close(bound)


def test_38_as_printed_has_the_optimum_of_the_compact_form():
    problem = printed_problem(18, 14, 3.2, X18)
    assert problem.inequalities["(38)"].order == 150
    assert lmi.solve(problem).objective == close(710.228)


def test_the_papers_gamma_is_infeasible_for_its_own_uncertainty():
    with pytest.raises(rm.InfeasibleError, match=r"2\.944.*gamma='auto' or uncertainty='per-train'"):
        loop(18, 14, "paper", 2.9).solve(X18)
    assert loop(gamma="auto").gamma == close(1.1 * 2.04951)


def test_a_large_delay_is_infeasible_and_the_advice_works():
    mpc = loop(18, 14, gamma=2.9)
    assert mpc.largest_multiple(DELAY) == close(40.5555)
    with pytest.raises(rm.InfeasibleError, match=r"at most 0\.9012 times.*gamma=5\.8 would work"):
        mpc.solve(45 * DELAY)
    assert np.abs(loop(18, 14, gamma=5.8).solve(45 * DELAY).u).max() <= 20


def test_a_per_train_step_holds_at_all_16384_vertices():
    step, n = loop(18, 14, gamma=2.9).solve(X18), 4
    K, P, gains = step.K, step.P, np.array(list(product((1 / 0.96, 1 / 0.9), repeat=14)))
    A, B, trains = np.tile(np.eye(18, k=1), (len(gains), 1, 1)), np.zeros((len(gains), 18, 14)), np.arange(n, 18)
    A[:, trains, trains], A[:, trains, (trains + 1) % 18], B[:, trains, trains - n] = gains, 1 - gains, gains
    following = np.concatenate([A + B @ K, B], axis=2)
    supply = np.diag(np.r_[np.full(18, -1.1), np.full(14, 2.9**2)])
    supply[:18, :18] += P - 0.1 * K.T @ K
    assert np.linalg.eigvalsh(supply - following.transpose(0, 2, 1) @ P @ following).min() > 0
    assert step.cost_bound >= X18 @ P @ X18
    assert (step.cost_bound * np.diag(K @ np.linalg.solve(P, K.T))).max() <= 400


@pytest.mark.parametrize("scale", [0, 1e-300])
def test_a_vanishing_state_has_a_valid_gain(scale):
    step = loop().solve(np.full(6, scale))
    assert np.abs(step.u).max() <= 10 * scale
    assert step.certificate.check(exact=True).verdict == "proved"


@pytest.mark.parametrize("solver", ["structured", "clarabel", "cvxopt"])
def test_the_textbook_values(solver):
    assert angular(solver=solver).solve([0.05, 0]).cost_bound == close(0.00971633)
    assert angular(solver=solver).solve([1, 0]).cost_bound == close(33.8872)
    assert two_mass(solver=solver).solve([1, 1, 0, 0]).cost_bound == close(279.653)
    assert two_mass(solver=solver, lyapunov="per-vertex").solve([1, 1, 0, 0]).cost_bound == close(258.147)


@pytest.mark.parametrize("solver", ["structured", "clarabel", "scs"])
@pytest.mark.parametrize("size", [1e-2, 1e-3, 1e-4, 1e-9])
def test_states_near_zero_keep_their_bound(solver, size):
    assert angular(solver=solver).solve([size, 0]).cost_bound / size**2 == pytest.approx(2.582, rel=1e-3)


@given(st.floats(-9, 6), st.lists(st.floats(-4, 4), min_size=5, max_size=5))
def test_size_and_units_do_not_change_the_answer(exponent, units):
    size, T, v = 10**exponent, 10 ** np.array(units[:4]), 10 ** units[4]
    system = rm.PolytopicSystem([(T[:, None] * A / T, T[:, None] * B / v) for A, B in TWO_MASS])
    step = rm.RobustMPC(system, T**-2, v**-2, u_bounds=(-size * v, size * v)).solve(size * T * [1, 1, 0, 0])
    assert step.cost_bound / size**2 == close(279.653)
    assert step.certificate.check(exact=True).verdict == "proved"


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3), st.floats(-9, 6))
def test_one_vertex_without_limits_costs_what_dlqr_says(seed, n, m, exponent):
    rng = np.random.default_rng(seed)
    (A, B), Q, R, x = (
        random_system(rng, n, m),
        random_weight(rng, n),
        random_weight(rng, m),
        rng.normal(size=n) * 10**exponent,
    )
    plant = control.ss(A, B, np.eye(n), 0, 0.1)
    assert rm.RobustMPC(rm.PolytopicSystem([plant]), Q, R).solve(x).cost_bound == close(
        x @ control.dlqr(plant, Q, R)[1] @ x
    )


def ellipsoid_peak(step, rows):
    return np.sqrt(step.cost_bound * np.linalg.eigvalsh(rows @ np.linalg.solve(step.P, rows.T))[-1])


@pytest.mark.parametrize("uncertainty", ["per-train", "vertices"])
@pytest.mark.parametrize("limit", ["u_norm", "x_bounds", "y_bounds", "y_norm"])
def test_each_kind_of_limit_binds_and_holds_at_every_vertex(limit, uncertainty):
    line, x, C = LoopLine(3, 2), np.array([1.0, 4, -6]), np.eye(3)[1:]
    options = {
        "u_norm": {"u_norm": 3},
        "x_bounds": {"x_bounds": (None, [np.inf, 1, 1])},
        "y_bounds": {"output": C, "y_bounds": (-1, 2)},
        "y_norm": {"output": C, "y_norm": 1},
    }
    step = rm.RobustMPC(line.system(uncertainty), 1, 1, **options[limit]).solve(x)
    rows = [C @ (A + B @ step.K) for A, B, _ in line.system("vertices").vertices]
    signals = {"u_norm": [step.K / 3], "y_norm": rows}.get(limit, np.vstack(rows)[:, None])
    assert 0.9 < max(ellipsoid_peak(step, signal) for signal in signals) <= 1
    assert step.cost_bound > 1.01 * rm.RobustMPC(line.system(uncertainty), 1, 1).solve(x).cost_bound


def test_a_set_point_shifts_the_problem_and_its_limits():
    assert two_mass(set_point=[1, 1, 0, 0]).solve(np.zeros(4)).cost_bound == close(279.653)
    step = rm.RobustMPC(rm.LinearSystem(0.5, 1), 1, 1e-3, set_point=[2], u_bounds=(0.5, 1.1)).solve([0])
    assert step.u == pytest.approx([1.1], abs=1e-4)
    with pytest.raises(rm.InputError, match="not an equilibrium"):
        two_mass(set_point=[1, 0, 0, 0])


def test_gamma_bounds_the_frequency_response_of_the_performance_output_at_each_vertex():
    system = rm.PolytopicSystem([(A, B, [0, scale]) for (A, B), scale in zip(ANGULAR, (0.1, 0.3), strict=True)])
    step = rm.RobustMPC(system, [1, 0], 1e-2, gamma="auto", performance_output=[1, 0]).solve([1, 0])
    for vertex in (0, 1):
        closed = rm.closed_loop(system, step.K, vertex=vertex, performance_output=[1, 0])
        assert 0 < np.abs(closed(np.exp(1j * np.linspace(0, np.pi, 500)))).max() < step.gamma


@pytest.mark.parametrize(
    ("vertices", "x", "message"),
    [
        ([(np.diag([2, 0.5]), [0, 1])], [0, 1], "not stabilisable"),
        ([(np.eye(2), [1, 1])], [1, 0], "not stabilisable"),
        ([(2, 1), (2, -1)], [1], "not robustly stabilisable"),
    ],
)
def test_an_unstabilisable_system_gets_that_diagnosis(vertices, x, message):
    with pytest.raises(rm.InfeasibleError, match=message):
        rm.RobustMPC(rm.PolytopicSystem(vertices), 1, 1).solve(x)


def test_a_scalar_system_is_feasible_exactly_up_to_its_analytic_limit():
    mpc = rm.RobustMPC(rm.LinearSystem(3, 1), 1, 1, u_bounds=(-1, 1))  # |K| > 2 is needed, so |x| < 1/2
    assert mpc.largest_multiple([1]) == close(0.5)
    assert mpc.solve([0.4999]).cost_bound > 0
    with pytest.raises(rm.InfeasibleError):
        mpc.solve([0.5001])
    assert rm.RobustMPC(rm.LinearSystem(0.5, 1), 1, 1, u_bounds=(-1, 1)).largest_multiple([1]) == np.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: angular().solve([1, 2, 3]), "x must have 2 entries, found 3"),
        (lambda: angular().solve([np.nan, 0]), "x must be finite"),
        (lambda: angular(solver="clarable"), "did you mean 'clarabel'"),
        (lambda: angular(u_bounds=(1, 2)), "u_bounds must have 0 strictly inside"),
        (lambda: angular(gamma=2), "needs a disturbance"),
        (lambda: loop(gamma=-1), "gamma must be"),
        (lambda: loop(250, 180), "GB, above the limit"),
        (lambda: rm.RobustMPC(rm.PolytopicSystem(ANGULAR), [[1, 2], [2, 1]], 1), "Q must be positive semidefinite"),
        (lambda: rm.RobustMPC(rm.PolytopicSystem(ANGULAR), [[1, 0.5], [0, 1]], 1), "Q must be symmetric"),
        (lambda: rm.PolytopicSystem([ANGULAR[0], TWO_MASS[0]]), r"A of vertices\[1\] must have shape \(2, 2\)"),
        (lambda: rm.PolytopicSystem([control.ss(-1, 1, 1, 0)]), "sample it"),
        (lambda: rm.PolytopicSystem([control.ss(1, 1, 1, 0, dt) for dt in (0.1, 0.2)]), "sampling times"),
    ],
)
def test_bad_input_is_a_value_error_that_names_the_field(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert isinstance(caught.value, rm.InputError)
