import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmi
from lmi import I
from lmi.arrays import root

X, Y, a = lmi.Symmetric("X", 2), lmi.Matrix("Y", 1, 2), lmi.Scalar("a")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lmi.symmetric([X, Y.T], [Y, a]), "lower triangle"),
        (lambda: lmi.symmetric([X], [Y.T, a]), r"block \(1, 0\) must have shape \(1, 2\), found \(2, 1\)"),
        (lambda: lmi.symmetric([np.array([[1, 2], [0, 1]]) @ X]), "not symmetric"),
        (lambda: lmi.symmetric([X + np.array([[0, 1e-6], [0, 0]])]), "not symmetric"),
        (lambda: lmi.symmetric([1e12 * X + lmi.Matrix("G", 2, 2)]), "not symmetric"),
        (lambda: X - 1e-6, r"\* I\(n\)"),
        (lambda: lmi.symmetric([X], [Y[0], a]), r"Y\[0, :\] is that row"),
        (lambda: np.ones((2, 2)) @ Y[0].T, r"Y\[0, :\] is that row"),
        (lambda: lmi.Diagonal("d", 0), "at least one row"),
        (lambda: lmi.Matrix("G", 2.5, 1), "whole numbers"),
        (lambda: lmi.block([[X, Y]]), r"block \(0, 1\) must have shape \(2, 2\)"),
        (lambda: lmi.block([X, X]), "list of rows"),
        (lambda: lmi.kron(X, X), "not linear"),
        (lambda: np.concatenate([X, X]), "lmi.block"),
        (lambda: np.trace(X), "lmi.trace"),
        (lambda: 1 / a, "only a scalar parameter"),
        (lambda: X @ X, "not linear"),
        (lambda: X * np.ones((2, 2)), "use @"),
        (lambda: X @ np.full((2, 2), np.nan), "finite"),
        (lambda: lmi.Problem(a, positive_definite={"x": X}), "in no inequality"),
        (lambda: lmi.Problem(positive_definite={"wide": Y}), "inequality 'wide'.*square"),
    ],
)
def test_a_modelling_mistake_is_refused_with_its_cause(build, message):
    with pytest.raises(lmi.InputError, match=message):
        build()


def test_the_margin_goes_on_the_diagonal_and_the_solution_is_immutable():
    solution = lmi.solve(lmi.Problem(lmi.trace(X), positive_definite={"X": X}, margin=0.25))
    np.testing.assert_allclose(solution[X], 0.25 * I(2), atol=1e-6)
    assert solution.margins["X"] == pytest.approx(0.25, abs=1e-6)
    assert min(solution.timing.build, solution.timing.solve) > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.objective = 0
    with pytest.raises(ValueError, match="read-only"):
        solution[X][0, 0] = 1


def test_the_root_of_a_full_weight_is_not_elementwise():
    weight = np.array([[2e-8, 1], [1, 3e8]])
    np.testing.assert_allclose(root(weight).T @ root(weight), weight, rtol=1e-12)
    assert root(np.ones((3, 3))).shape == (1, 3)


M = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda X, Y: lmi.block([[M.T @ X, 0], [Y, Y]]), lambda X, Y: np.block([[M.T @ X, np.zeros((3, 2))], [Y, Y]])),
        (lambda X, Y: lmi.kron(M, Y), lambda X, Y: np.kron(M, Y)),
        (lambda X, Y: lmi.kron(Y.T + 1 * X[:, 0], M), lambda X, Y: np.kron(Y.T + X[:, :1], M)),
        (lambda X, Y: lmi.trace(M.T @ X @ M), lambda X, Y: np.trace(M.T @ X @ M)),
        (lambda X, Y: np.block([[X, Y.T], [Y @ M]]), None),
        (lambda X, Y: np.hstack([X, Y.T, M]), None),
        (lambda X, Y: np.vstack([X, Y]), None),
        (lambda X, Y: np.kron(M, X), None),
        (lambda X, Y: np.transpose(Y), None),
    ],
)
@given(st.integers(0, 10**6))
def test_joined_expressions_have_the_values_that_numpy_gives_arrays(ours, theirs, seed):
    rng = np.random.default_rng(seed)
    entries = {variable: rng.normal(size=variable.size) for variable in (X, Y)}
    expected = (theirs or ours)(X.matrix(entries[X]), Y.matrix(entries[Y]))
    np.testing.assert_allclose(ours(X, Y).evaluate(entries), np.atleast_2d(expected), atol=1e-12)


def test_a_diagonal_takes_its_order_or_its_blocks():
    assert [(own.shape, own.size) for own in (lmi.Diagonal("d", 3), lmi.Diagonal("d", [2, 1]))] == [
        ((3, 3), 3),
        ((3, 3), 2),
    ]
