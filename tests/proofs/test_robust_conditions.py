"""Each condition of a robust step, alone: designs by hand for x⁺ = x + u under K = -1/2, where P = 5/3 is the least."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from helpers import loop, two_mass

from lmi.exact import surely_definite
from lmi.formulations.data import Bound, Channels, Design, DualPoint, Limit, Specification, Vertex
from robustmpc.proofs import bounds, table, variants
from robustmpc.proofs.certificate import Certificate, design_holds
from robustmpc.proofs.equilibria import exact_basis, is_held
from robustmpc.proofs.exact import Family, Judge, semidefinite_lift
from robustmpc.proofs.problem import _radii

ONE = np.ones((1, 1))


def array(*values):
    return np.array(values, float)


def limit(name, upper, lower=None):
    signal, lower = "input" if name[0] == "u" else "next state", -upper if lower is None else lower
    return Limit(name, signal, ONE, array(lower), array(upper), name.endswith("norm"))


def problem(**changes):
    return replace(Specification((Vertex(ONE, ONE, ONE),), None, ONE, ONE, ONE, array(0), array(0)), **changes)


def proof(x=1.0, u=None, P=2.0, level=2.0, design=None, **changes):
    spec = problem(**changes)
    own = Design(-0.5 * ONE, (P * ONE,), level, spec.gamma, np.zeros(0), np.zeros((0, 0)))
    u = spec.u_centre[0] - (x - spec.x_centre[0]) / 2 if u is None else u
    return Certificate(spec, array(x), array(u), replace(own, **(design or {})))


def pushed(radius, **changes):
    return proof(disturbance=Bound(array(0), array(radius)), design={"shares": array(0.5)}, **changes)


def channel(size):
    return Channels(size * ONE, ONE, 0 * ONE, 0 * ONE, (1,), (1,))


def channelled(*limits, **changes):
    multipliers = {"multipliers": array(0.5), "extra_multipliers": array(0.5), "limit_multipliers": ONE}
    return proof(P=4, level=4, channels=channel(0.1), limits=limits, design=multipliers, **changes)


def failing(certificate):
    names = {c.name for exact in (False, True) for c in certificate.check(exact=exact).conditions if not c.holds}
    assert design_holds(certificate) == (not names)
    return names


#: For each condition, a certificate with a number in it, a value at which all holds, and one at which it alone fails.
EDGES = [
    ("cost decrease", lambda P: proof(P=P), 1.6667, 1.6666),
    ("cost decrease", lambda gamma: proof(P=4, level=4, gamma=gamma), 3.2, 3.0),
    ("state inside the ellipsoid", lambda x: proof(x=x), 1, 1 + 1e-15),
    ("u = Kx", lambda miss: proof(u=-0.5 + miss), 1e-11, 1e-9),
    ("u_bounds", lambda upper: proof(limits=(limit("u_bounds", upper),)), 0.5, 0.5 - 1e-15),
    ("x_bounds", lambda upper: proof(limits=(limit("x_bounds", upper),)), 0.5, 0.5 - 1e-15),
    ("x_bounds", lambda upper: channelled(limit("x_bounds", upper)), 0.65, 0.59),
    ("invariant under the disturbance", pushed, 0.49, 0.51),
    ("set-point is an equilibrium", lambda u: proof(x=5, x_centre=array(5), u_centre=array(u)), 0, 1e-6),
    ("Q and R semidefinite", lambda R: proof(R=R * ONE), 0, -1e-9),
    ("first move", lambda u: proof(u=u, free_move=True), -0.334, -0.333),
    (
        "x_bounds at the first move",
        lambda u: proof(u=u, free_move=True, limits=(limit("x_bounds", 0.6),)),
        -0.41,
        -0.39,
    ),
    ("u_norm at the first move", lambda u: proof(u=u, free_move=True, limits=(limit("u_norm", 0.6),)), -0.59, -0.61),
    ("x_bounds at the first move", lambda u: channelled(limit("x_bounds", 0.7), u=u, free_move=True), -0.41, -0.39),
]


@pytest.mark.parametrize(("name", "build", "good", "bad"), EDGES)
def test_each_condition_fails_just_past_its_edge(name, build, good, bad):
    assert failing(build(good)) == set()
    assert failing(build(bad)) == {name}


def test_a_negative_lyapunov_matrix_decreases_along_an_unstable_loop():
    assert failing(proof(P=-2, vertices=(Vertex(3 * ONE, ONE, ONE),))) == {"P positive definite"}


def test_the_set_point_must_be_inside_the_limits():
    assert "set-point inside the limits" in failing(proof(x=0, level=0, limits=(limit("u_bounds", 1, 0.1),)))


def test_a_disturbance_needs_room_and_a_level():
    room = "the disturbance leaves room in the limits"
    assert room in failing(pushed(0.4, limits=(limit("x_bounds", 0.3),)))
    assert room in failing(pushed(0.4, x=0, level=0))


def test_channels_that_alone_pass_a_norm_limit_fail_it():
    """The radius that is left is negative, and its square would hide that."""
    design = {"multipliers": array(1), "extra_multipliers": array(1), "limit_multipliers": ONE}
    wide = proof(x=1, u=-1, free_move=True, channels=channel(1), limits=(limit("y_norm", 0.5),), design=design)
    assert "y_norm at the first move" in failing(wide)


def test_a_lyapunov_matrix_must_be_symmetric():
    good = two_mass().solve([1, 1, 0, 0]).certificate
    skewed = good.design.lyapunov[0].copy()
    skewed[0, 1] = np.nextafter(skewed[0, 1], np.inf)
    bad = replace(good, design=replace(good.design, lyapunov=(skewed,)))
    assert not bad.check()["P symmetric"].holds
    assert not design_holds(bad)


@pytest.mark.parametrize(("limits", "R", "miss"), [([1.0], 0.0, 1e-5), ([], 1.0, 1e-5), ([], 1.0, 0.0)])
def test_a_gain_whose_terms_cancel_earns_no_tolerance(limits, R, miss):
    """K·x is 0, of terms 1e6. The input reaches no state, so only its limit or its own cost can notice."""
    plant = Vertex(np.zeros((2, 2)), np.zeros((2, 1)), np.zeros((2, 0)))
    bounded = tuple(limit("u_bounds", upper) for upper in limits)
    spec = Specification((plant,), None, np.eye(2), R * ONE, np.eye(2), np.zeros(2), array(0), limits=bounded)
    K = array([1e6, -1e6])
    design = Design(K, (2 * np.eye(2) + 8 * K.T @ K,), 4.0, None, np.zeros(0), np.zeros((0, 0)))
    assert Certificate(spec, np.ones(2), array(miss), design).check()["u = Kx"].holds == (miss == 0)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_number_that_is_not_finite_proves_nothing(value):
    for certificate in (proof(P=value), proof(level=value), proof(u=value), proof(Q=value * ONE)):
        assert certificate.check().verdict == "violated"
        assert not design_holds(certificate)
    assert not is_held(ONE, array(value), ONE, array(0))
    assert not is_held(ONE, array(0), 0 * ONE, array(value))


def test_an_equilibrium_holds_to_its_tolerance_and_no_further():
    assert [is_held(ONE, array(1), ONE, array(miss - 1)) for miss in (1e-11, 1e-9)] == [True, False]
    assert not is_held(array([1, -1]), array(1, 1 + 1e-6), ONE, array(0))
    assert not is_held(ONE, array(1), array([1, 1]), array(1e12, -1e12))


def test_a_basis_of_steady_states_must_be_a_rounding_of_the_true_one():
    plant, units = Vertex(0.5 * ONE, ONE, ONE), np.ones(2)
    assert exact_basis(plant, array([2], [1]), units) is not None
    for wrong in ([2.001], [1]), ([0], [0]), ([np.nan], [1]), ([np.inf], [1]):
        assert exact_basis(plant, array(*wrong), units) is None


def test_a_weight_is_semidefinite_up_to_rounding_alone():
    assert semidefinite_lift(array([1, 1], [1, 1 - 2e-16])).max() < 1e-15
    for wrong in ([1, 5], [0, 1]), ([1, 0], [0, -1e-300]), ([1, 1], [1, 1 - 1e-10]), ([np.inf, 0], [0, 1]):
        assert semidefinite_lift(array(*wrong)) is None


@pytest.mark.parametrize("order", [1, 2, 9])
def test_a_sum_whose_sign_rounding_decides_is_judged_exactly(order):
    """In floats, 1 - 4e-17 - 4e-17 - 4e-17 - 4e-17 - (1 - 1.1e-16) is positive."""

    def write(number):
        supply, dust = number(np.eye(order)[None]), number(-4e-17 * np.eye(order)[None])
        yield Family("sum", supply + dust + dust + dust + dust, number((1 - 2.0**-53) * np.eye(order)[None]), False)

    assert Judge(write, 6, 1.0).failing(0) == 0
    assert not Judge(write, 6, 1.0).all_hold()


@pytest.mark.parametrize("seed", range(20))
def test_rooms_and_the_channels_share_are_rounded_to_the_safe_side(seed):
    a, b, c = np.random.default_rng(seed).uniform(1, 2, 3)
    bounded = Limit("x_bounds", "next state", a * ONE, array(-np.inf), array(a * b + 1e-9))
    low, high = _radii(bounded, problem(x_centre=array(b), limits=(bounded,)))
    assert low[0] <= Fraction(bounded.upper[0]) - Fraction(a) * Fraction(b) <= high[0]
    spec, u = problem(channels=Channels(ONE, a * ONE, c * ONE, 0 * ONE, (1,), (1,))), -a * b / c
    added = variants._through_channels(spec, limit("x_bounds", 1), array(b), array(u))
    assert added[0] >= abs(Fraction(a) * Fraction(b) + Fraction(c) * Fraction(u))
    assert bounds._down(Fraction(a) / Fraction(b)) <= Fraction(a) / Fraction(b)


def test_a_table_needs_one_problem_sound_entries_and_nested_ellipsoids():
    def report(*entries):
        return [c.name for c in table.table_report(entries, None, False).conditions if not c.holds]

    outer, inner = proof(), proof(x=0.5, level=0.5)
    assert report(outer, inner) == []
    assert report(inner, outer) == ["nested"]
    assert report(outer, proof(level=0.5)) == ["ellipsoid 1"]
    assert report(proof(disturbance=Bound(array(0), array(0)), drift=array(1e-3), design={"shares": array(0.5)})) == [
        "drift"
    ]
    assert table.difference(problem(), problem(Q=1.001 * ONE)) == "weights"
    assert table.difference(problem(), problem(Q=np.ones((2, 2)))) == "weights"
    assert [table.is_inside(outer.design, array(x), array(0)) for x in (1, 1 + 1e-15)] == [True, False]


def test_totals_give_a_bound_only_where_their_signs_allow():
    assert bounds.Totals(priced=-1.0, disturbed=0.0, limits=2.0, held=1.0).cost(None) == 0
    assert bounds.Totals(priced=1.0, disturbed=4.0, limits=1.0, held=0.0).gamma() == 0
    assert bounds.Totals(priced=1.0, disturbed=4.0, limits=0.0, held=0.0).gamma() == pytest.approx(2)


def dual(next_state, state, output=None, limits=(), invariance=None):
    """A dual point for a scalar plant, with one column on each of its rows."""
    rows = [next_state, *([] if output is None else [output]), 1.0, 1.0]
    return DualPoint(np.diag(rows)[None, None], state * ONE[None], limits, invariance=invariance)


def test_a_dual_point_must_meet_each_of_its_inequalities():
    x, spec = ONE, problem()
    assert bounds.totals(spec, dual(0, 1), x).cost(None) == pytest.approx(0.5)
    assert bounds.totals(spec, dual(0, 1.01), x) is None
    assert bounds.totals(problem(free_move=True), dual(0, 1), x) is None
    assert bounds.totals(problem(R=-ONE), dual(0, 1), x) is None
    assert bounds.totals(spec, dual(0, 1, output=0), x) is None
    assert bounds.totals(spec, replace(dual(0, 1), coupling=np.zeros((1, 2, 1))), x) is None

    # A channel's output may be priced only as far as what enters through it is.
    spec = problem(channels=channel(0.1))
    assert bounds.totals(spec, dual(0, 1, output=0), x) is not None
    assert bounds.totals(spec, dual(0, 1, output=1), x) is None
    spec = replace(spec, limits=(limit("x_bounds", 1),))
    priced = [(array(output, 1).reshape(1, 1, 2, 1),) for output in (0.05, 1)]
    assert [bounds.totals(spec, dual(0, 1, 0, limits), x) is None for limits in priced] == [False, True]
    spec = problem(channels=channel(0.1), disturbance=Bound(array(0), array(1)))
    priced = [array(0.1, output).reshape(1, 2, 1) for output in (0, 1)]
    assert [bounds.totals(spec, dual(0, 0.5, 0, invariance=M), x) is None for M in priced] == [False, True]


@pytest.mark.parametrize("scale", [1e-120, 1e-20, 1, 1e40])
def test_the_floats_of_a_lower_bound_never_pass_the_rationals(scale):
    found = loop().solve(np.linspace(2, 7, 6)).certificate
    point = found.dual
    point = DualPoint(scale * point.decrease, scale * point.state, tuple(scale * L for L in point.limits))
    quick, exact = (
        bounds.totals(found.specification, point, found.state[:, None], exact=flag) for flag in (False, True)
    )
    assert isinstance(exact.priced, Fraction)
    assert quick.priced >= exact.priced and quick.disturbed <= exact.disturbed
    assert quick.limits >= exact.limits and quick.held <= exact.held
    assert quick.cost(2.6) == pytest.approx(exact.cost(2.6), rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"lyapunov": "per-vertex"}])
def test_a_lower_bound_needs_its_dual_point(options):
    found = two_mass(**options).solve([1, 1, 0, 0]).certificate
    assert found.check()["lower bound"].holds
    assert not replace(found, lower_bound=1.01 * found.design.level).check()["lower bound"].holds
    raised = replace(found, dual=replace(found.dual, state=1.1 * found.dual.state))
    assert not raised.check()["lower bound"].holds


@pytest.mark.parametrize("low", [0.1, 0.2, 0.3, 0.4, 0.6, 0.7])
def test_the_stretch_of_an_invariance_is_rounded_down(low):
    """The dual inequality is 1/(1 - λ) ≥ 1 + S·S', and S·S' is 1e-19 too large for it."""
    room = 1 / (1 - Fraction(low)) - 1 + Fraction(1, 10**19)
    first = float(room) ** 0.5 * (1 - 1e-12)
    state = array(first, float(room - Fraction(first) ** 2) ** 0.5).reshape(1, 1, 2)
    spec = problem(vertices=(Vertex(ONE, 0 * ONE, ONE),), disturbance=Bound(array(0), array(1)))
    point = DualPoint(np.zeros((1, 1, 3, 1)), state, invariance=ONE[None], contractions=(low, 0.9))
    assert bounds.totals(spec, point, ONE) is None
    assert bounds.totals(spec, replace(point, state=0.999 * state), ONE) is not None


@np.errstate(all="ignore")
def test_floats_pass_no_matrix_that_is_not_finite_or_that_underflow_decides():
    assert not surely_definite(array([1, np.nan], [np.nan, 1]), np.ones((2, 2)), 1, 1e-300)
    assert not surely_definite(1e-290 * np.eye(2), 1e-290 * np.eye(2), 1, 1e-300)
