"""Each condition and charge of the checks of `lmi`, alone, on evidence that is made by hand."""

from fractions import Fraction

import numpy as np
import pytest

import lmi
from lmi import I, evidence, interior, residuals
from lmi.evidence import Dual, Refutation
from lmi.exact import Exact

s, t = lmi.Scalar("s"), lmi.Scalar("t")
ONE = np.ones((1, 1))


def dual(*factors, prices=()):
    return Dual([Exact.of(np.atleast_2d(L) * 1.0) for L in factors], [Exact.of(price * ONE) for price in prices])


def broken(problem, *point, lenient=False, size=1.0):
    sizes = {name: np.full(F.shape, size) for name, F in (problem.inequalities | problem.equalities).items()}
    return evidence.failures(problem, np.array(point, float), lambda: sizes, lenient=lenient)


def test_a_point_is_judged_exactly_and_has_a_tolerance_only_where_it_is_lenient():
    weak, strict = lmi.Problem(positive_semidefinite={"F": t - 1}), lmi.Problem(positive_definite={"F": t - 1})
    assert [broken(weak, value) for value in (1, 1 - 1e-15, np.nan)] == [[], ["F"], ["F"]]
    assert [broken(weak, value, lenient=True) for value in (1 - 1e-12, 1 - 1e-10)] == [[], ["F"]]
    assert broken(weak, 1 - 1e-12, lenient=True, size=1e-5) == broken(strict, 1, lenient=True) == ["F"]
    equal = lmi.Problem(positive_semidefinite=[t], zero={"E": t - 1})
    assert [broken(equal, value) for value in (1 + 1e-12, 1 + 1e-10)] == [[], ["E"]]


def test_only_a_problem_with_no_constants_and_a_strict_inequality_has_a_free_scale():
    for rules in ({"positive_definite": [t - 1e-30]}, {"positive_semidefinite": [t]}):
        assert broken(lmi.Problem(**rules, zero={"E": t - s}), 1e12, 1e12 + 1) == ["E"]
    assert broken(lmi.Problem(positive_definite=[t], zero={"E": t - s}), 1e12, 1e12 + 1) == []


@pytest.mark.parametrize("seed", range(30))
def test_bounds_in_floats_are_rounded_down(seed):
    """The least of c·t over a·t ≥ b, from a dual point that is exact up to rounding."""
    a, b, c, constant = map(float, np.random.default_rng(seed).uniform(1, 2, 4))
    for offset in (0.0, 1e6 * constant):
        problem, L = lmi.Problem(c * t + offset, positive_semidefinite=[a * t - b]), np.sqrt(c / a) * ONE
        least = Fraction(c) * Fraction(b) / Fraction(a) + Fraction(offset)
        assert least * (1 - 1e-12) < interior.lower_bound(problem, [L], np.array([b / a])) <= least
    found = evidence.balance(problem, dual(L), problem.cost, exact=False)
    square = Fraction(L.item()) ** 2
    assert found.residual[0] >= abs(Fraction(c) - square * Fraction(a))
    assert found.bound <= square * Fraction(b)


@pytest.mark.parametrize("seed", range(30))
def test_an_inner_bound_charges_coefficients_that_cancel(seed):
    """Along L the coefficient is 1e-9 of its terms."""
    a, b, size = np.random.default_rng(seed).uniform(1, 2, 3)
    F, L = np.array([[a, -a], [-a, a + 1e-9 * b]]), np.array([[1, 1e-9], [1, -1e-9]]) * size
    problem = lmi.Problem(np.trace(L.T @ F @ L) * t, positive_semidefinite=[t * F - F])
    assert interior.lower_bound(problem, [L], np.ones(1)) <= problem.cost[0]


def test_an_inner_bound_needs_a_plain_problem_and_room_for_its_residual():
    problem = lmi.Problem(t, positive_semidefinite=[t - 1])
    assert interior.lower_bound(problem, [0.8 * ONE], np.ones(1)) == pytest.approx(1)
    assert interior.lower_bound(problem, [0.7 * ONE], np.ones(1)) == -np.inf
    assert interior.lower_bound(problem, [np.array([[0.6, 0.8]])], np.ones(1)) == -np.inf
    assert interior.lower_bound(problem, [ONE], np.full(1, 1e40)) == -np.inf
    with_log_det = lmi.Problem(t - lmi.logdet(t), positive_semidefinite=[t - 1])
    assert not interior.applies(with_log_det)
    assert interior.lower_bound(with_log_det, [ONE], np.ones(1)) == -np.inf
    assert not interior.applies(lmi.Problem(t, positive_semidefinite=[t + s]))


@pytest.mark.parametrize("slope", [1e-16, 1e-14, 1e-9])
def test_nearly_dependent_coefficients_give_no_inner_bound(slope):
    """Along s = -t, the objective falls for ever."""
    problem = lmi.Problem(t + (1 + 1e-15) * s, positive_semidefinite=[(t + s) * I(2) - slope * s * np.diag([1, 0])])
    assert interior.lower_bound(problem, [I(2) / np.sqrt(2)], np.zeros(2)) == -np.inf


@pytest.mark.parametrize("seed", range(10))
def test_an_inner_bound_prices_the_equalities(seed):
    a, b = map(float, np.random.default_rng(seed).uniform(1, 2, 2))
    problem = lmi.Problem(s, positive_semidefinite=[t - 1], zero=[b * s - a * t])
    least = Fraction(a) / Fraction(b)
    assert least * (1 - 1e-8) < interior.lower_bound(problem, [np.sqrt(a / b) * ONE], np.array([1, a / b])) <= least


def bound(problem, point):
    found = evidence.balance(problem, point, problem.cost)
    return evidence.Judge(problem).lower_bound(point, found, np.ones(problem.size))


def test_a_residual_is_cancelled_or_charged():
    problem = lmi.Problem(t, positive_semidefinite=[t - 1])
    assert bound(problem, dual(1)) == (1, 0, False)
    assert 1 - 1e-7 < bound(problem, dual(1 + 1e-12))[0] <= 1
    assert bound(problem, dual(1.1))[0] < 0
    # Nothing prices s, so what the cost has on it stays, however small.
    sloping = lmi.Problem(t - 1e-40 * s, positive_semidefinite=[t - 1, s])
    assert bound(sloping, dual(1, 0)) == (pytest.approx(1), 0, True)
    assert not residuals.Room(sloping, [ONE, 0 * ONE], []).cancels(np.array([0, 1e-300]), 0.5)


def test_the_room_of_a_dual_point_is_that_of_its_least_eigenvalue():
    problem = lmi.Problem(positive_semidefinite=[t * np.diag([1, -1]) + s * np.ones((2, 2))])
    room = residuals.Room(problem, [I(2)], [])
    assert [room.cancels(np.full(2, size), 0.5) for size in (0.1, 0.6, 10)] == [True, False, False]
    for flat in (np.ones((2, 1)), np.ones((2, 2)), np.array([[1, 1], [1, 1 + 1e-15]])):
        assert not residuals.Room(problem, [flat], []).cancels(np.full(2, 1e-100), 0.5)
    dependent = lmi.Problem(positive_semidefinite=[(0.1 * t + 0.3 * s) * np.array([[1, 0.7], [0.7, 3]])])
    assert not residuals.Room(dependent, [I(2)], []).cancels(np.full(2, 1e-100), 0.5)


def refutes(problem, point):
    found, rows = evidence.balance(problem, point, np.zeros(problem.size)), [np.ones(1)] * len(point.factors)
    return evidence.Judge(problem).refutes(point, found, rows, np.ones(problem.size))


def test_a_ray_must_show_a_conflict_beyond_tolerance_and_residual():
    def between(low, high):
        return lmi.Problem(positive_semidefinite=[t - low, high - t])

    assert refutes(between(2, 1), dual(1, 1)) is Refutation.WHOLE
    assert refutes(between(1, 2), dual(1, 1)) is Refutation.NONE
    assert refutes(between(1 + 1e-11, 1), dual(1, 1)) is Refutation.NONE
    assert refutes(between(1, 2), dual(2, 1)) is Refutation.NONE
    assert refutes(between(1e-17, 0), dual(1, 1)) is Refutation.NONE
    far = lmi.Problem(positive_semidefinite=[t - 2 + 1e-30 * s, 1 - t, s])
    assert refutes(far, dual(1, 1, 0)) is Refutation.QUALIFIED
    assert refutes(lmi.Problem(positive_semidefinite=[t, -t]), dual(1, 1)) is Refutation.NONE
    assert refutes(lmi.Problem(positive_definite=[t, -t]), dual(1, 1)) is Refutation.WHOLE


def test_a_direction_must_keep_every_constraint_and_lower_the_objective():
    def is_unbounded(objective, direction, **rules):
        return evidence.is_unbounded_along(lmi.Problem(objective, **rules), [np.array(direction, float)])

    assert is_unbounded(-t, [1], positive_semidefinite=[t])
    assert is_unbounded(-lmi.logdet(t), [1])
    assert not is_unbounded(-t, [np.inf], positive_semidefinite=[t])
    assert not is_unbounded(t, [1], positive_semidefinite=[t])
    assert not is_unbounded(-t, [1], positive_semidefinite=[1 - t])
    assert not is_unbounded(-t, [1], positive_semidefinite=[t], zero=[t - 1])
    assert not is_unbounded(t - lmi.logdet(t), [1])
    assert not is_unbounded(s, [1, 0], positive_semidefinite=[t, s])
