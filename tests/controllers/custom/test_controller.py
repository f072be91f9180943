"""A user's own designs: what passes, what is named when one fails, and what a run does about it."""

import copy
import pickle

import control
import cvxpy as cp
import numpy as np
import pytest
from helpers import ANGULAR, angular, cart_pole

import lmi
import robustmpc as rm
from robustmpc.controllers.custom import certifying
from robustmpc.metro import LoopLine

SYSTEM = rm.PolytopicSystem(ANGULAR)
SCALAR = rm.PolytopicSystem([(0.9, 1), (1.1, 1)])
#: Under K = -1 the loop is ±0.1, so the least P is 2/0.99.
GOOD = rm.Design(K=-1, P=2.1)


def from_the_built_in(mpc):
    def design(x):
        step = mpc.solve(x)
        return rm.Design(step.K, step.P)

    return design


def in_turn(*designs):
    """Return a design function that gives these in order, or raises them, and then repeats the last."""
    left = list(designs)

    def design(*_):
        found = left.pop(0) if len(left) > 1 else left[0]
        if isinstance(found, Exception):
            raise found
        return found

    return design


def test_a_design_that_is_right_gets_the_bound_that_it_proves():
    step = rm.CustomMPC(SCALAR, 1, 1, lambda x: GOOD, u_bounds=(-2, 3)).solve([2 - 1e-9])
    assert step.cost_bound == pytest.approx(8.4)
    assert step.u == pytest.approx([-2])
    assert step.certificate.check(exact=True).verdict == "proved"


def test_a_forgotten_vertex_is_named_with_its_condition_and_its_margin():
    forgetful = from_the_built_in(rm.RobustMPC(rm.LinearSystem(*ANGULAR[0]), [1, 0], 2e-5, u_bounds=(-2, 2)))
    mine = rm.CustomMPC(SYSTEM, [1, 0], 2e-5, forgetful, u_bounds=(-2, 2))
    with pytest.raises(rm.SolverError, match=r"cost decrease: FAILS \(margin -[\d.e-]+\). tightest at vertex 1"):
        mine.solve([1, 0])
    report = rm.verify_stability(mine, [1, 0])
    assert (report.verdict, report["cost decrease"].holds, report.certificate) == ("violated", False, None)


@pytest.mark.parametrize(
    ("design", "options", "named"),
    [
        (GOOD, {"u_bounds": (-0.9, 5)}, "u_bounds: FAILS"),
        (GOOD, {"x_bounds": (-0.05, 5)}, "x_bounds: FAILS"),
        (rm.Design(-1, -2.1), {}, "P positive definite: FAILS"),
        (rm.Design(-1, 2.0), {}, "cost decrease: FAILS"),
        (rm.Design(-1, 2.1, u=-1.6), {"u_bounds": (-1.5, 5)}, "u_bounds at the first move: FAILS"),
        (rm.Design(-1, 2.1, auxiliary=0), {"u_bounds": (-0.5, 1)}, r"vertex 1, with the inputs \[0\] saturated"),
        (rm.Design(np.nan, 1), {}, "K of the design must be finite"),
        (None, {}, "it returned None"),
    ],
)
def test_a_design_that_fails_is_named(design, options, named):
    with pytest.raises(rm.SolverError, match=named):
        rm.CustomMPC(SCALAR, 1, 1, lambda x: design, **options).solve([1])


def test_a_design_for_a_norm_bounded_plant_gets_its_multipliers_or_its_true_margin():
    system = LoopLine(5, 3).system()
    options = {"u_bounds": (-20, 25), "gamma": 2.8, "x_bounds": (-30, 9)}
    built_in, x = rm.RobustMPC(system, 0.1, 0.1, **options), np.linspace(2, 7, 5)
    step = rm.CustomMPC(system, 0.1, 0.1, from_the_built_in(built_in), **options).solve(x)
    assert step.cost_bound == pytest.approx(built_in.solve(x).cost_bound, rel=2e-4)
    assert step.certificate.check(exact=True).verdict == "proved"
    nominal = rm.RobustMPC(rm.LinearSystem(*system.vertices[0]), 0.1, 0.1, **options)
    report = rm.verify_stability(rm.CustomMPC(system, 0.1, 0.1, from_the_built_in(nominal), **options), x)
    assert -0.5 < report["cost decrease"].margin < -1e-3


def test_a_riccati_solution_that_only_just_holds_passes_on_a_fine_plant_with_one_weighted_output():
    """Its decrease is singular, and Q is too, so no multiple of P has room to spare."""
    plant, Q, x = cart_pole(1e-3), np.diag([1.0, 0, 0, 0]), np.array([0.1, 0, 0, 0])
    K, P, _ = control.dlqr(plant.A, plant.B, Q, 0.01)
    step = rm.CustomMPC(plant, Q, 0.01, lambda _: rm.Design(-K, P)).solve(x)
    assert step.certificate.check(exact=True).verdict == "proved"
    assert 1 <= step.cost_bound / (x @ P @ x) <= 1 + 1.01 * certifying.TOLERANCE


@pytest.mark.parametrize(("miss", "passes"), [(1e-7, True), (1e-5, True), (1e-3, False)])
def test_only_a_solvers_tolerance_is_mended(miss, passes):
    short, strong = rm.Design(-1, 2 / 0.99 * (1 - miss)), rm.Design(-1 - miss, 2.1)
    for design, limit in ((short, 9), (strong, 1)):
        report = rm.verify_stability(rm.CustomMPC(SCALAR, 1, 1, lambda x, d=design: d, u_bounds=(-limit, 9)), [1])
        assert (report.verdict == "proved") == passes
        assert not passes or abs(report.certificate.u[0]) <= limit


def with_cvxpy(vertices, Q, R, limit, speed):
    n, m = vertices[0][1].shape
    x, X, Y, alpha = cp.Parameter((n, 1)), cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    one, costs = np.ones((1, 1)), cp.vstack([np.sqrt(Q) @ X, R**0.5 * Y])
    rules = [cp.bmat([[one, x.T], [x, X]]) >> 0, cp.bmat([[limit**2 * one, Y], [Y.T, X]]) >> 0]
    for A, B in vertices:
        after, zero = A @ X + B @ Y, np.zeros((n + m, n))
        rules.append(cp.bmat([[X, after.T, costs.T], [after, X, zero.T], [costs, zero, alpha * np.eye(n + m)]]) >> 0)
        rules.append(cp.bmat([[speed**2 * one, after[1:]], [after[1:].T, X]]) >> 0)
    problem = cp.Problem(cp.Minimize(alpha), rules)

    def design(state):
        x.value = state[:, None]
        problem.solve("CLARABEL")
        inverse = np.linalg.inv(X.value)
        return rm.Design(Y.value @ inverse, alpha.value * inverse)

    return design


def test_designs_from_cvxpy_pass_where_limits_on_the_input_and_the_state_bind():
    options = {"u_bounds": (-2, 2), "x_bounds": ([-np.inf, -0.3], [np.inf, 0.3])}
    mine = rm.CustomMPC(SYSTEM, [1, 0], 2e-5, with_cvxpy(ANGULAR, np.diag([1, 0]), 2e-5, 2, 0.3), **options)
    for x in np.random.default_rng(0).uniform(-1, 1, (12, 2)) * [1, 0.2]:
        assert mine.solve(x).cost_bound == pytest.approx(angular(**options).solve(x).cost_bound, rel=3e-4)


@pytest.mark.parametrize(
    "bad",
    [rm.Design(1, 2.1), None, rm.SolverError("no"), cp.SolverError("no"), np.linalg.LinAlgError("Singular matrix")],
)
def test_the_last_design_takes_over_and_is_counted(bad):
    run = rm.simulate(rm.CustomMPC(SCALAR, 1, 1, in_turn(GOOD, bad, bad, GOOD)), SCALAR, [1], 5, seed=0)
    assert set(run.guarantees) == {"certified"}
    assert [note.startswith("the last design is kept") for note in run.notes] == [False, True, True, False, False]
    assert run.kept_designs == 2
    assert "last design kept" in repr(run)
    assert run.inputs == pytest.approx(-run.states[:-1])


def test_designs_that_each_hold_cannot_take_turns_to_drive_the_state_away():
    """Each of these two loops is stable, and their product is not."""
    loops = [np.array([[0, 2], [0, 0]]), np.array([[0, 0], [2, 0]])]
    designs = [rm.Design(loops[0], np.diag([2, 20])), rm.Design(loops[1], np.diag([20, 2]))]
    plant = rm.LinearSystem(np.zeros((2, 2)), np.eye(2))
    run = rm.simulate(rm.CustomMPC(plant, 1, 1, in_turn(*designs * 5)), plant, [0, 1], 8)
    assert not run.states[-1].any()
    assert "larger cost bound" in run.notes[1]


def test_with_no_design_that_holds_the_last_gain_is_saturated_and_says_why():
    mine = rm.CustomMPC(SCALAR, 1, 1, lambda x: GOOD, u_bounds=(-2, 1.5))
    running = mine.start()
    assert running.step([1]).guarantee == "certified"
    action = running.step([-10])
    assert (action.guarantee, action.u.tolist()) == ("saturated", [1.5])
    assert "u_bounds: FAILS" in action.note
    with pytest.raises(rm.SolverError, match="at step 0, the design fails"):
        mine.start().step([10])


def test_a_fault_in_the_users_code_is_pointed_to_and_the_run_so_far_is_kept():
    def design(x):
        return rm.Design(K=-1, P=2.1 + 1 / int(abs(x[0]) > 1e-3) - 1)

    with pytest.raises(
        rm.InputError, match=r"ZeroDivisionError.*in design, .*test_controller.py, line \d+: ret"
    ) as caught:
        rm.simulate(rm.CustomMPC(SCALAR, 1, 1, design), rm.LinearSystem(1.1, 1), [2], 9)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert caught.value.run.states.ravel() == pytest.approx([2, 0.2, 0.02, 0.002, 0.0002])


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (
            lambda x: rm.Design(np.ones((2, 1)), np.eye(2)),
            r"K of the design must have shape \(1, 2\).*found \(2, 1\).*line",
        ),
        (lambda x: rm.Design(np.ones((1, 2)), np.eye(3)), r"P of the design must have shape \(2, 2\)"),
        (lambda x: rm.Design(np.ones((2, 1, 2)), np.eye(2)), "use scheduled=True"),
        (lambda x: rm.Design("K", np.eye(2)), "K of the design"),
        (lambda x: (1, 2), r"must return a Design\(K, P\)"),
        (lambda x: lmi.solve(3), "design raised InputError"),
        (lambda: 1, r"a function of \(x\)"),
        (3, r"a function of \(x\)"),
    ],
)
def test_a_wrong_design_function_is_an_input_error(design, message):
    with pytest.raises(rm.InputError, match=message):
        rm.CustomMPC(SYSTEM, 1, 1, design).solve([1, 0])


def test_the_design_is_asked_about_the_distance_from_the_set_point():
    asked, plant = [], rm.LinearSystem(0.9, 1)

    def design(x):
        asked.append(x[0])
        return rm.Design(-0.9, 2, u=-0.9 * x)

    step = rm.CustomMPC(plant, 1, 1, design, set_point=[5], u_bounds=(-1, 3)).solve([6])
    assert (asked, step.u) == ([1], pytest.approx([0.5 - 0.9]))


def test_a_scheduled_step_is_promised_for_its_present_plant_alone():
    mine, (slow, fast) = rm.schemes.scheduled(SCALAR, 1, 1), (rm.LinearSystem(a, 1) for a in (0.9, 1.1))
    running = mine.start()
    u = running.step([1], plant=slow).u
    assert running.step(1.1 + u, plant=fast).guarantee == "outside the model"
    outside = rm.LinearSystem(1.11, 1)
    assert mine.start().step([1], plant=outside).guarantee == "outside the model"
    for plant, message in ((outside, "not within the model"), (None, "needs the present plant"), (SCALAR, "one known")):
        with pytest.raises(rm.InputError, match=message):
            mine.solve([1], plant=plant)
    with pytest.raises(rm.InputError, match="must know the present plant"):
        rm.simulate(mine, lambda k, x, u: x + u, [1], 3)


class Logged:
    """A user's own class that passes the protocol on."""

    def __init__(self, inner):
        self.problem, self.horizon, self.steady_state = inner.problem, inner.horizon, inner.steady_state
        self.start, self.largest_multiple, self.verify = inner.start, inner.largest_multiple, inner.verify


def test_all_that_takes_a_controller_takes_any_with_the_protocol(tmp_path):
    case = rm.load_case("angular-positioning")
    built_in = case.build()
    for controller in (built_in, built_in.tabulate([[1, 0]]), rm.QPMPC(rm.LinearSystem(1, 1), 1, 1, 2)):
        assert isinstance(controller, rm.Controller)
    mine = Logged(rm.schemes.saturated(SYSTEM, [1, 0], 2e-5, u_bounds=(-2, 2)))
    assert isinstance(mine, rm.Controller)
    assert rm.verify_stability(mine, [1, 0]).verdict == rm.verify_stability(mine).verdict == "proved"
    rm.save(mine, tmp_path / "mine.json")
    assert rm.load_certificate(tmp_path / "mine.json").check(exact=True).verdict == "proved"
    assert rm.compare({"mine": mine}, SYSTEM, [1, 0], 4).rows["mine"]["guarantees"] == {"certified": 4}
    found = rm.run_study("angular-positioning", {"steps": 3}, controllers={"mine": mine}, runs=2, workers=2)
    assert found.summaries[0].guarantees == {"certified": 6}
    with pytest.raises(rm.InputError, match="has no `verify`"):
        rm.verify_stability(lambda k, x: 0)


def test_the_region_of_a_custom_controller_is_that_of_its_lmi():
    options = {"u_bounds": (-2, 2), "x_bounds": (-3, 3)}
    mine = rm.schemes.kothare(SYSTEM, [1, 0], 2e-5, **options)
    assert mine.largest_multiple([1, 0.5]) == pytest.approx(angular(**options).largest_multiple([1, 0.5]), rel=5e-3)
    assert rm.CustomMPC(SCALAR, 1, 1, lambda x: GOOD).largest_multiple([1]) == np.inf
    assert rm.CustomMPC(SCALAR, 1, 1, lambda x: None).largest_multiple([1]) == 0


def test_compare_takes_a_function_as_the_plant_and_needs_no_controller_with_weights():
    def plant(k, x, u):
        return x + u

    assert rm.compare({"mine": rm.CustomMPC(SCALAR, 1, 1, lambda x: GOOD)}, plant, [1], 3).rows["mine"]["cost"] == 2
    assert rm.compare({"half": lambda k, x: -x / 2}, plant, [1], 2, R=4).rows["half"]["cost"] == 2.5


def test_a_study_builds_a_scheme_at_each_point_and_knows_the_published_ones(tmp_path):
    def mine(system, Q, R, u_bounds):
        return rm.schemes.kothare(system, Q, R, u_bounds=u_bounds)

    wanted = {"robust": "robust", "mine": mine, "scheduled": "scheduled", "idle": lambda k, x: [0]}
    found = rm.run_study("two-mass-spring", {"steps": 4}, controllers=wanted, sweep={"R": [1, 9]}, out=tmp_path / "a")
    costs = {(s.parameters["R"], s.controller): s.metrics["cost"] for s in found.summaries}
    assert costs[9, "mine"] == pytest.approx(costs[9, "robust"], rel=1e-3)
    assert costs[1, "mine"] < 0.99 * costs[9, "mine"]
    assert costs[1, "idle"] == costs[1, "none"]
    for wrong, message in (({"../x": mine}, "a name may have"), ({"robust": mine}, "another name")):
        with pytest.raises(rm.InputError, match=message):
            rm.run_study("two-mass-spring", controllers=wrong)


def test_a_copy_shares_no_warm_start():
    mine = rm.schemes.kothare(SYSTEM, [1, 0], 2e-5, u_bounds=(-2, 2))
    first = mine.solve([1, 0]).cost_bound
    mine.solve([0.1, 1])
    assert [own.solve([1, 0]).cost_bound for own in (copy.deepcopy(mine), pickle.loads(pickle.dumps(mine)))] == [
        first
    ] * 2
