"""The kernel's steps on explicit coefficients, beside their reference in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmi
from lmi import I
from lmi.solvers import compiled
from lmi.solvers.dense import CompiledDense, DenseProgram
from lmi.solvers.flat import flatten
from lmi.solvers.path import Stop, follow

pytestmark = pytest.mark.skipif(compiled.KERNEL is None, reason="the kernel is not built")


def planted(seed, orders, count):
    """Return a problem that is built around a slack and a dual matrix whose product is 0, and so its optimum."""
    rng, y = np.random.default_rng(seed), [lmi.Scalar(f"y{k}") for k in range(count)]
    best, cost, rules = rng.normal(size=count), np.zeros(count), []
    for order in orders:
        F, turn = rng.normal(size=(count, order, order)), np.linalg.qr(rng.normal(size=(order, order)))[0]
        F, binds = F + F.mT, np.arange(order) == 0
        F[0] = I(order)  # raising y0 leads inside
        cost += np.tensordot(F, turn * binds @ turn.T)
        constant = turn * ~binds @ turn.T - np.tensordot(best, F, 1)
        rules.append(sum((v * part for v, part in zip(y, F, strict=True)), (constant + constant.T) / 2))
    rules += [side * (v - centre) + 5 for v, centre in zip(y, best, strict=True) for side in (1, -1)]
    return lmi.Problem(sum(c * v for c, v in zip(cost, y, strict=True)), positive_semidefinite=rules), cost @ best


def flat(problem):
    rows = [np.ones(F.order) for F in problem.inequalities.values()]
    return flatten(problem, rows, [0.0] * len(rows), problem.cost, dense=True)


@given(st.integers(0, 10**6), st.lists(st.sampled_from([1, 2, 3, 7, 26]), min_size=1, max_size=4), st.integers(1, 6))
def test_the_kernel_and_numpy_both_reach_a_planted_optimum(seed, orders, count):
    problem, least = planted(seed, orders, count)
    for program in (CompiledDense(flat(problem)), DenseProgram(flat(problem), [0.0] * len(problem.inequalities))):
        assert problem.cost @ follow(program, Stop()).points[-1] == pytest.approx(least, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("count", [compiled.MOST_STACKS, compiled.MOST_STACKS + 1])
def test_more_orders_than_the_kernel_takes_are_solved_all_the_same(count):
    problem, least = planted(0, range(1, count + 1), 3)
    solution = lmi.solve(problem)
    assert (solution.solver, solution.objective) == ("structured", pytest.approx(least, rel=1e-5))


def test_the_lasting_dual_point_keeps_only_the_directions_that_bind():
    t = lmi.Scalar("t")
    program = CompiledDense(flat(lmi.Problem(t, positive_semidefinite=[t * I(3) - np.diag([1, 2, 1.99])])))
    follow(program, Stop())
    (L,) = program.lasting_dual()
    assert L.shape == (3, 1)
    assert pytest.approx(np.diag([0, 1, 0]), abs=1e-3) == L @ L.T


@pytest.mark.parametrize("room", [0, 40, 150])
def test_too_little_scratch_memory_is_an_error_and_nothing_beyond_it_is_written(room):
    program, memory = CompiledDense(flat(planted(0, [3, 2], 2)[0])), np.full(1000, 7.0)
    program._scratch = memory[:room]
    with pytest.raises(MemoryError):
        program.step(0.0)
    assert (memory[room:] == 7).all()


@pytest.mark.parametrize("name", ["_data", "_z", "cost", "_factor"])
@pytest.mark.parametrize("spoil", [lambda array: array[1:], lambda array: array.astype(np.float32)])
def test_arrays_that_do_not_fit_are_refused(name, spoil):
    program = CompiledDense(flat(planted(0, [3, 2], 2)[0]))
    setattr(program, name, spoil(getattr(program, name)))
    with pytest.raises(ValueError, match="do not fit"):
        program.step(0.0)
