import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lmi.solvers.schur import Schur
from lmi.solvers.structure import Block

import lmi
from lmi import I
from lmi.arrays import root
from lmi.solvers.flat import coefficients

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


@given(st.integers(0, 10**6))
def test_all_three_forms_of_an_inequality_agree_with_plain_numpy(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5, 2)
    S, Z, G, d = (
        lmi.Symmetric("S", n),
        lmi.Symmetric("Z", m, hollow=True),
        lmi.Matrix("G", m, n),
        lmi.Diagonal("d", [1, m - 1]),
    )
    A, B, C, E = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(m, n)), rng.normal(size=(m, n))

    def blocks(S, Z, G, d, a):
        return A @ S @ A.T + B @ G + G.T @ B.T - B @ d @ B.T, C @ S + G @ A + a * E + d @ C, Z + a * I(m) + 2 * I(m)

    top, side, corner = blocks(S, Z, G, d, a)
    problem = lmi.Problem(positive_semidefinite={"F": lmi.symmetric([top], [side, corner])})
    F, y = problem.inequalities["F"], rng.normal(size=problem.size)
    values = [v.matrix(problem.split(y)[v]) for v in (S, Z, G, d, a)]
    top, side, corner = blocks(*values[:4], values[4].item())
    expected, block, flat = (
        np.block([[top, side.T], [side, corner]]),
        Block(problem, "F"),
        coefficients(problem, F).toarray(),
    )
    np.testing.assert_allclose(F.evaluate(problem.split(y)), expected, atol=1e-10)
    np.testing.assert_allclose(block.constant + block.apply(block.factors, y), expected, atol=1e-10)
    np.testing.assert_allclose(F.constant.ravel() + flat @ y, expected.ravel(), atol=1e-10)

    scaling, schur = rng.normal(size=expected.shape), Schur(problem, [block])
    schur.assemble([scaling.T @ block.factors])
    W = scaling @ scaling.T
    np.testing.assert_allclose(np.tril(schur.matrix), np.tril(flat.T @ np.kron(W, W) @ flat), rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(block.adjoint(block.factors, W), flat.T @ W.ravel(), atol=1e-9)
