"""The checks of plans, terminal sets and modes, each condition alone, on x⁺ = a·x + u with numbers by hand."""

import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from lmi.exact import Exact
from lmi.formulations.data import Vertex
from robustmpc.proofs import endless, growth, modes, polytope, qp_certificate, terminal
from robustmpc.proofs.dense_plan import DenseChecker
from robustmpc.proofs.nodes import DenseQP
from robustmpc.proofs.plan import Checker, Given, Prices, Sizes, keeps_limits
from robustmpc.proofs.qp_certificate import QPCertificate, unconstrained_law
from robustmpc.proofs.reach import Region
from robustmpc.proofs.stage import Stage, Window
from robustmpc.systems.max_affine import Branch, MaxAffineSystem
from robustmpc.systems.sets import Ellipsoid, Multipliers, Polytope

ONE, NONE = np.ones((1, 1)), np.zeros((1, 0))
INTERVAL = Polytope([[1], [-1]], [1, 1])


def array(*values):
    return np.array(values, float)


def plant(a=1.0, b=1.0):
    return Vertex(a * ONE, b * ONE, NONE)


def stage(u=(-np.inf, np.inf), most=None, Q=1.0, R=1.0):
    """`most` limits the next state from above."""
    rows, room = (np.zeros((0, 3)), array()) if most is None else (array([0, 0, 1]), array(most))
    return Stage(Q * ONE, 0 * ONE, R * ONE, 0 * ONE, array(u[0]), array(u[1]), rows, room, ("x",) * len(room))


def window(region=None, **limits):
    return Window((plant(),), stage(**limits), True, ONE, region)


def given(own, x):
    return Given(array(x), NONE, own.stage.room[None])


def is_feasible(own, x, u, precise):
    checker, start = Checker(own, precise=precise), given(own, x)
    return checker.is_feasible(start, checker.roll(start, u * ONE), u * ONE)


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize(
    ("own", "x", "good", "bad"),
    [
        (window(u=(-1, 1)), 0, 1, 1 + 1e-15),
        (window(most=1), 0, 1 + 1e-9, 1 + 1e-7),
        (window(INTERVAL), 0, 1 + 1e-9, 1 + 1e-7),
        (window(Ellipsoid(1, 1)), 0, 1 + 1e-9, 1 + 1e-7),
        (window("origin"), -1, 1 + 1e-11, 1 + 1e-9),
    ],
)
def test_a_plan_is_feasible_to_its_tolerance_and_no_further(own, x, good, bad, precise):
    assert is_feasible(own, x, good, precise)
    assert not is_feasible(own, x, bad, precise)
    assert [keeps_limits(own, given(own, x), u * ONE) for u in (good, bad)] == [True, False]


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize("own", [window(most=1), window(INTERVAL)])
def test_the_sizes_of_the_data_cap_a_plans_tolerance(own, precise):
    checker, u = Checker(own, precise=precise), (1 + 5e-9) * ONE
    for size, expected in ((1e-2, True), (1e-4, False)):
        sizes = Sizes(array(size), array(size))
        start = given(own, 0)._replace(sizes=lambda sizes=sizes: sizes)
        assert checker.is_feasible(start, checker.roll(start, u), u) == expected


def test_floats_do_not_roll_a_plan_whose_terms_cancel():
    """x⁺ is 1 + 1e17 - 1e17, which floats may call 0."""
    rows = array([0, 0, 0, 1])
    two = Stage(ONE, 0 * ONE, np.eye(2), 0 * ONE, np.full(2, -np.inf), np.full(2, np.inf), rows, array(0.5), ("x",))
    own = Window((Vertex(ONE, array([1, 1]), NONE),), two, True, ONE, None)
    inputs, states = array([1e17, -1e17]), array([1], [0])
    assert not Checker(own).is_feasible(given(own, 1), states, inputs)
    assert not keeps_limits(own, given(own, 1), inputs)


@np.errstate(all="ignore")
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_plan_that_is_not_finite_is_not_feasible(value):
    own = window()
    assert not keeps_limits(own, given(own, 0), value * ONE)
    assert not keeps_limits(own, given(own, value), ONE)
    assert not is_feasible(own, value, 0, False)


@pytest.mark.parametrize(("miss", "expected"), [(1e-4, True), (1e-2, False)])
def test_a_plan_is_optimal_only_near_the_least_cost(miss, expected):
    """1 + u² + (1 + u)² is least at u = -1/2."""
    own, u = window(), (miss - 0.5) * ONE
    checker, start, prices = Checker(own), given(own, 1), Prices(NONE, 0 * ONE, array(0))
    assert (checker.optimal_cost(start, checker.roll(start, u), u, prices, steered=False) is not None) == expected
    assert (DenseChecker(own).checked(array(u[0, 0], 1), array(), None) is not None) == expected


def test_the_dense_check_holds_a_plan_to_its_limits():
    checker = DenseChecker(window(most=0.25))
    found = [checker.checked(array(miss - 0.75, 1), array(0.25), array(1)) for miss in (0, 1e-7)]
    assert [outcome is not None for outcome in found] == [True, False]


@pytest.mark.parametrize("size", [1e5, 1e6])
def test_floats_do_not_judge_a_cost_that_cancels(size):
    """The cost of x = (size, size + 1) is 1, of terms 4·size²."""
    Q, free = array([1, -1], [-1, 1]), array(np.inf)
    own = Window((Vertex(np.eye(2), np.zeros((2, 1)), np.zeros((2, 0))),), None, True, None, None)
    own = replace(own, stage=Stage(Q, 0 * Q, ONE, 0 * Q, -free, free, np.zeros((0, 5)), array(), ()))
    start, u, prices = Given(array(size, size + 1), NONE, NONE), 0 * ONE, Prices(NONE, 0 * ONE, array(0, 0))
    checkers = Checker(own), Checker(own, precise=True)
    assert [c.optimal_cost(start, c.roll(start, u), u, prices, steered=False) for c in checkers] == [None, 1]
    assert DenseChecker(own).checked(array(0, size**2, size**2 + 1), array(), None) is None


@pytest.mark.parametrize(("x", "expected"), [(1.9, False), (2 + 1e-9, False), (2.001, True)])
def test_a_conflict_must_exceed_a_plans_tolerance(x, expected):
    own, prices = window(u=(-1, 1), most=1), Prices(ONE, 0 * ONE, array(0))
    assert Checker(own, precise=True).refutes(given(own, x), prices) == expected
    unlimited = given(own, x)._replace(room=np.inf * ONE)
    assert not Checker(own, precise=True).refutes(unlimited, prices)


@pytest.mark.parametrize("seed", range(20))
def test_bounds_on_a_node_and_on_an_ellipsoid_are_rounded_to_the_safe_side(seed):
    h, c, constant = map(float, np.random.default_rng(seed).uniform(1, 2, 3))
    found = DenseQP(h * ONE, array(c), constant, ONE).bound(array(0), array(-9), array(9))
    assert found.value <= Fraction(constant) - Fraction(c) ** 2 / (2 * Fraction(h))
    own = window(Ellipsoid(h, constant))
    support = Checker(own)._support(given(own, 0), array(c))[1]
    assert Fraction(support) ** 2 >= Fraction(constant) * Fraction(c) ** 2 / Fraction(h)


def multipliers(faces, weights, witness=None):
    return Multipliers(np.array(faces)[:, None], array(*weights)[:, None], witness)


def qp(**changes):
    """Under K = -1/2, the least terminal cost is 5/3, and |u| ≤ 1/2 just holds on |x| ≤ 1."""
    proof = QPCertificate((plant(),), False, stage(u=(-0.5, 0.5)), 1, True, 2 * ONE, Ellipsoid(1, 1), -0.5 * ONE)
    return replace(proof, **changes)


def on_interval(most, witness=None):
    evidence = terminal.SetEvidence(multipliers([0, 1], [0.5, 0.5]), multipliers([1, 0], [0.5, 0.5], witness))
    return qp(terminal_set=INTERVAL, multipliers=evidence, stage=stage(u=(-most, most)))


def open_conditions(proof):
    return {c.name: c.holds for c in proof.check().conditions if c.required and not c.holds}


VARYING = (plant(0.9), plant())
NO_END = {"terminal_cost": None, "terminal_set": None}
CASES = [
    (qp(), {}),
    (on_interval(0.5), {}),
    (qp(terminal_cost=5 / 3 * ONE), {}),
    (qp(terminal_cost=1.666 * ONE), {"Lyapunov decrease": False}),
    (qp(terminal_cost=1.666 * ONE, vertices=VARYING, preview=True), {"Lyapunov decrease": False}),
    (qp(stage=stage(u=(-0.4999, 0.5))), {"terminal set admissible": False}),
    (qp(terminal_set=None), {"terminal set admissible": False}),
    (on_interval(0.4999), {"terminal set admissible": None}),
    (on_interval(0.4999, witness=array(1)), {"terminal set admissible": False}),
    (on_interval(0.4999, witness=array(1.1)), {"terminal set admissible": None}),
    (on_interval(0.4999, witness=array(np.inf)), {"terminal set admissible": None}),
    (qp(terminal_set=INTERVAL), {"terminal set invariant": None, "terminal set admissible": None}),
    (qp(terminal_set=Polytope([[1]], [-1])), {"terminal set holds the origin": False}),
    (qp(gain=None), {"terminal ingredients": None}),
    (qp(vertices=VARYING), {"prediction is exact": None}),
    (qp(vertices=VARYING, preview=True), {}),
    (qp(terminal_set="origin", stage=stage(u=(0.1, 1))), {"origin inside the limits": False}),
    (qp(terminal_set="origin", stage=stage(Q=-1)), {"weights": False}),
    (qp(terminal_set="origin", stage=stage(R=0)), {"weights": False}),
    (qp(terminal_set="origin", stage=stage(Q=0)), {"weights": False}),
    (qp(terminal_set="origin", vertices=(plant(2, 0),)), {"stabilisable": False}),
    (qp(state=array(1.5), inputs=-0.5 * ONE), {}),
    (qp(state=array(1.6), inputs=-0.5 * ONE), {"feasible at x0": False}),
    (qp(**NO_END, horizon=2), {"terminal ingredients": None}),
    (qp(**NO_END, horizon=2, stage=stage()), {}),
    (qp(**NO_END, vertices=(plant(2),)), {"unconstrained law stable": False}),
    (qp(**NO_END, vertices=VARYING, preview=True, stage=stage()), {"unconstrained law stable": None}),
    (qp(**NO_END, stage=stage(u=(0, 1))), {"unconstrained law stable": None, "terminal ingredients": None}),
]


@pytest.mark.parametrize(("proof", "expected"), CASES)
def test_each_condition_of_a_qp_fails_alone(proof, expected):
    assert open_conditions(proof) == expected


def test_the_report_names_what_it_rests_on():
    assert qp(terminal_set="origin").check()["terminal equality"].holds
    assert qp().check()["unconstrained law stable"].holds
    assert not qp().check().unstable


def test_a_gain_must_be_stable_even_where_nothing_costs():
    found = terminal.decrease(terminal.Loop([plant(2)], stage(Q=0), 0 * ONE), 0 * ONE, None)
    assert found.holds is False
    assert "not stable" in found.detail


def test_a_shortfall_within_rounding_is_undecided():
    """P is 1e20 along a slow state, where floats cannot hold the decrease of 1."""
    slow = Vertex(array([0.5, 0], [0, 0.5]), np.zeros((2, 1)), np.zeros((2, 0)))
    own = replace(stage(), now=np.eye(2), ahead=np.zeros((2, 2)), difference=np.zeros((2, 2)), rows=np.zeros((0, 5)))
    P = 1e20 * np.ones((2, 2))
    assert terminal.decrease(terminal.Loop([slow], own, np.zeros((1, 2))), P, None).holds is None


@pytest.mark.parametrize(("a", "expected"), [(1.5, True), (1.5001, False)])
def test_an_ellipsoid_must_be_invariant(a, expected):
    loop = terminal.Loop([plant(a)], stage(), -0.5 * ONE)
    assert terminal.set_conditions(loop, Ellipsoid(1, 1), None, 1)[0].holds == expected


def test_an_unstable_law_shows_instability_only_where_it_is_the_local_one():
    def facts(own, **options):
        found = {}
        unconstrained_law(replace(own, systems=(plant(3),)), False, found, **options)
        return found.get("unstable")

    assert facts(window(u=(-1, 1))) is True
    assert facts(window(u=(-1, 1)), at_origin=False) is False
    assert facts(window(u=(0, 1)), at_origin=False) is False
    assert facts(window(Polytope([[1]], [0]))) is None
    assert facts(window(INTERVAL)) is True


def rows(values, room):
    values = array(*values)
    return polytope.Rows(values, np.abs(values), array(*room), lambda k: Exact.of(values[k]), np.abs(array(*room)))


def margin(region, limits, found):
    return polytope.margins(Region.of(region, np.full(region.n_x, 1e100)), limits, found)[0]


@np.errstate(all="ignore")
def test_multipliers_prove_a_limit_only_as_far_as_they_reach():
    limit = rows([[1]], [2])
    assert margin(INTERVAL, limit, multipliers([0], [1])) == pytest.approx(0.5)
    assert margin(INTERVAL, rows([[1]], [1 - 1e-12]), multipliers([0], [1])) == pytest.approx(-1e-12, abs=1e-13)
    assert margin(INTERVAL, limit, multipliers([2], [1])) == -np.inf
    assert margin(INTERVAL, limit, multipliers([0], [np.inf])) == -np.inf
    assert margin(Polytope([[1], [-1]], [-1, 2]), limit, multipliers([0], [1])) == -np.inf
    flat, cancelling = Polytope([[1, 1], [-1, -1], [1, 0], [-1, 0]], [0, 0, 1, 1]), array([1e17, 1e17])
    assert margin(flat, rows([[1, 1 + 2.0**-52]], [1e-20]), Multipliers(np.array([[0]]), ONE)) < -1
    assert margin(flat, rows([[1, 0]], [0.5]), Multipliers(np.array([[0, 1]]), cancelling)) < 0


@pytest.mark.parametrize("seed", range(20))
def test_a_residual_that_floats_round_away_is_charged_along_a_long_set(seed):
    a, b = np.random.default_rng(seed).uniform(1, 2, 2)
    long = Polytope([[1, a], [-1, -a], [0, 1], [0, -1]], [1, 1, 1e30, 1e30])
    assert Fraction(a) * Fraction(b) != a * b
    assert margin(long, rows([[b, a * b]], [4]), multipliers([0], [b])) < 0


def test_a_witness_must_pass_a_limit_beyond_doubt():
    assert polytope.breaks(INTERVAL, rows([[1]], [1 - 1e-9]), array(1)) is None
    assert polytope.breaks(INTERVAL, rows([[1]], [1 - 1e-6]), array(1)) is not None
    assert polytope.breaks(None, rows([[1, -1]], [0]), array(1 + 1e-6, 1)) is not None


def test_rational_multipliers_are_checked_and_not_trusted():
    faces, sides = (endless._rational(Exact.of(part)) for part in (array([1], [-1]), array(1, 1)))

    def bound(*weights):
        return endless._checked(faces, endless._rational(Exact.of(array(*weights))), faces[0], sides)

    assert [bound(1, 0), bound(0, -1), bound(0.5, 0)] == [1, None, None]


@pytest.mark.parametrize("order", [1, 32])
@pytest.mark.parametrize(("a", "stable", "unstable"), [(0.999, True, False), (1, False, False), (1.001, False, True)])
def test_a_loop_is_stable_unstable_or_on_the_circle(a, stable, unstable, order):
    found = modes.growth(a * np.eye(order))
    assert (found.stable, found.unstable, found.radius) == (stable, unstable, pytest.approx(a))


def test_a_loop_that_only_rounding_makes_stable_is_not():
    """The true loop is -4, and in floats it is 0."""
    b = 1 + 2.0**-30
    assert not modes._decays_in_floats(2.0**62 * (b * b) * ONE, b * ONE, -(2.0**62) * b * ONE)


def test_a_mode_is_fixed_only_if_all_of_its_equations_hold():
    A, B, w = np.diag([2.0, 0.5]), array([0], [1]), array(1, 0)
    assert modes._is_fixed(A, B, 2, w)
    assert not modes._is_fixed(A, B, 2, 0 * w)
    assert not modes._is_fixed(A, B, 2 + 1e-9, w)
    assert not modes._is_fixed(A, B + 1e-30, 2, w)
    assert not modes._is_fixed(A, B[::-1], 0.5, w[::-1])
    assert [modes.reach(a * ONE, 0 * ONE).unstable for a in (1, 1 + 1e-11, 2)] == [False, False, True]
    assert modes.reach(np.diag([2.0, 2.0]), array([1], [1])).stabilisable is False


def ring(*branches):
    return MaxAffineSystem([[Branch(constant, terms)] for constant, terms in branches])


def test_a_growth_rate_needs_both_of_its_bounds():
    system = ring((3.0, ((0, 1, 1.0),)))
    assert [growth.is_growth_rate(system, rate, array(0), array(1)) for rate in (2.999, 3, 3.001)] == [
        False,
        True,
        False,
    ]
    assert not growth.is_growth_rate(system, 3, array(1e17), array(1))


@pytest.mark.parametrize(
    ("system", "name"),
    [
        (ring((1, ((0, 1, 2.0), (0, 1, -1.0)))), "monotone"),
        (ring((1, ((0, 1, 0.9),))), "additively homogeneous"),
        (ring((1, ((0, 1, 1.0),)), (1, ((0, 1, 1.0),))), "strongly connected"),
        (ring((1, ((1, 1, 1.0),)), (1, ((1, 1, 1.0),))), "strongly connected"),
        (ring((1, ((1, 0, 1.0),)), (1, ((0, 0, 1.0),))), "no deadlock"),
    ],
)
def test_each_condition_of_a_growth_rate_fails_alone(system, name):
    assert [c.name for c in growth.growth_conditions(system) if not c.holds] == [name]


@pytest.mark.parametrize("inputs", list(itertools.permutations([1e17, 1, -1e17])))
def test_floats_do_not_roll_a_plan_to_an_end_that_cancellation_decides(inputs):
    free = np.full(3, np.inf)
    three = Stage(ONE, 0 * ONE, np.eye(3), 0 * ONE, -free, free, np.zeros((0, 5)), array(), ())
    own = Window((Vertex(ONE, np.ones((1, 3)), NONE),), three, True, ONE, Polytope([[1]], [0.5]))
    assert not keeps_limits(own, given(own, 0), array(inputs))


def test_what_the_tests_of_modes_leave_open_stays_open(monkeypatch):
    monkeypatch.setattr(qp_certificate, "reach", lambda *_: modes.Reach(None))
    monkeypatch.setattr(qp_certificate, "growth", lambda *_: modes.Growth(False, False, 1.0, False))
    found = open_conditions(qp(**NO_END, stage=stage(Q=0)))
    assert found == {"weights": None, "stabilisable": None, "unconstrained law stable": None}


def test_a_cost_that_is_not_convex_has_no_law():
    assert unconstrained_law(window(R=-2), False, {}).holds is None
