"""Problems with no interior on one side, and problems that the rounding of their data would decide."""

import itertools

import control
import numpy as np
import pytest

import lmi
from lmi import I


@pytest.mark.parametrize("n", [3, 4, 6, 7, 12])
def test_a_shared_null_vector_does_not_hide_the_connectivity_of_a_path(n):
    edges, g = np.diff(I(n), axis=0), lmi.Scalar("g")
    rule, right = edges.T @ edges - g * (I(n) - 1 / n), 2 - 2 * np.cos(np.pi / n)
    assert -lmi.solve(lmi.Problem(-g, positive_semidefinite=[rule])).objective == pytest.approx(right, rel=1e-5)
    assert lmi.solve(lmi.Problem(positive_semidefinite=[rule, g - right / 2]))[g] <= right


@pytest.mark.parametrize("n", [3, 6, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_rounding_alone_neither_bounds_nor_refutes(n, sign):
    """Where the rows of the projection add up to a few 1e-16, exact arithmetic sees a definite or indefinite matrix."""
    g, projection = lmi.Scalar("g"), I(n) - 1 / n + sign * 2e-16 * I(n)
    found = lmi.solve(lmi.Problem(-g, positive_semidefinite=[g * projection, 1 - g]))
    assert found.objective == pytest.approx(-1, rel=1e-5)
    assert lmi.solve(lmi.Problem(positive_semidefinite=[g * projection, g - 1]))[g] >= 1


def test_equalities_that_force_a_singular_matrix_are_solved():
    """Of all weights with one sum, equal ones give a complete graph its largest connectivity."""
    n, level, slack = 4, lmi.Scalar("level"), lmi.Symmetric("slack", 4)
    edges = np.array([I(n)[i] - I(n)[j] for i, j in itertools.combinations(range(n), 2)])
    weights = lmi.Diagonal("weights", len(edges))
    tied = [slack - edges.T @ weights @ edges + level * (I(n) - 1 / n), lmi.trace(weights) - 6]
    problem = lmi.Problem(-level, positive_semidefinite=[slack], nonnegative=[weights], zero=tied)
    assert lmi.solve(problem).objective == pytest.approx(-4, rel=1e-5)


def test_a_zero_that_equalities_imply_empties_its_row():
    """The least c for which s² - 2s + c is a sum of squares, in a basis with two needless powers."""
    gram, c = lmi.Symmetric("gram", 4), lmi.Scalar("c")
    powers = [sum(gram[i, k - i] for i in range(4) if 0 <= k - i < 4) for k in range(7)]
    rules = [power - wanted for power, wanted in zip(powers, [c, -2, 1, 0, 0, 0, 0], strict=True)]
    assert lmi.solve(lmi.Problem(c, positive_semidefinite=[gram], zero=rules)).objective == pytest.approx(1, rel=1e-5)


def test_a_stiff_stable_loop_has_a_lyapunov_matrix():
    carts = control.ss([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]], [[0], [0], [1], [0]], I(4)[1:2], 0)
    A, P = control.feedback(carts * control.ss(100 * control.tf([1, 1], [0.001, 1]) ** 3), 1).A, lmi.Symmetric("P", 7)
    assert min(lmi.solve(lmi.Problem(positive_definite=[P, -(A.T @ P + P @ A)])).margins.values()) > 0
