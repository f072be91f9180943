import importlib.util
import os
import time

import numpy as np
import pytest
from helpers import angular, needs_csdp
from scipy.linalg import solve_discrete_lyapunov

import lmi
from lmi import I, stages
from lmi.solution import Claim
from lmi.solvers import compiled, cvxpy_adapter, path
from lmi.solvers.isolation import Worker, silenced

A = np.array([[0.5, 1.0, 0.0], [0.0, -0.4, 0.3], [0.2, 0.0, 0.1]])
P, t = lmi.Symmetric("P", 3), lmi.Scalar("t")
BANK = {
    "Lyapunov": (
        lmi.Problem(lmi.trace(P), positive_definite={"d": P - A.T @ P @ A - I(3)}),
        np.trace(solve_discrete_lyapunov(A.T, I(3))),
    ),
    "eigenvalue": (lmi.Problem(t, positive_semidefinite={"e": t * I(3) - (A + A.T)}), np.linalg.eigvalsh(A + A.T)[-1]),
    "norm": (
        lmi.Problem(t + 1, positive_semidefinite={"n": lmi.symmetric([t * I(3)], [A, t * I(3)])}),
        1 + np.linalg.norm(A, 2),
    ),
}
SOLVERS = ["structured", "clarabel", "scs", "cvxopt", "sdpa", "qics", pytest.param("csdp", marks=needs_csdp)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", BANK)
def test_every_solver_meets_the_bank(name, solver, capfd):
    problem, expected = BANK[name]
    solution = lmi.solve(problem, solver)
    assert (solution.objective, solution.solver) == (pytest.approx(expected, rel=1e-5), solver)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_an_unstable_matrix_has_no_lyapunov_matrix_not_even_a_singular_one(solver):
    unstable = np.diag([1.5, 0.5, 0.2])
    with pytest.raises(lmi.InfeasibleError):
        lmi.solve(lmi.Problem(positive_definite={"P": P, "decrease": P - unstable.T @ P @ unstable}), solver)


def test_an_unbounded_problem_is_called_so():
    with pytest.raises(lmi.SolverError, match="unbounded"):
        lmi.solve(lmi.Problem(-t, positive_definite={"t": t - 1}))


@pytest.mark.parametrize(
    "claim",
    [Claim("optimal", [np.zeros(1)]), Claim("optimal", [np.full(1, 9.0)], [I(3)]), Claim("infeasible", [], [I(3)])],
)
def test_a_status_is_not_evidence(claim, monkeypatch):
    monkeypatch.setattr(compiled, "KERNEL", None)
    monkeypatch.setattr(stages, "run", lambda *_: claim)
    with pytest.raises(lmi.SolverError, match="undecided"):
        lmi.solve(BANK["eigenvalue"][0])


def test_a_stall_falls_back_to_clarabel_and_says_so(monkeypatch):
    monkeypatch.setattr(path, "MAX_ITERATIONS", 0)
    solution, step = lmi.solve(BANK["Lyapunov"][0]), angular().solve([1, 0])
    assert (solution.solver, step.solver) == ("clarabel", "clarabel")
    assert "structured" in solution.fallback and "structured" in step.fallback
    assert step.cost_bound == pytest.approx(33.8872, rel=1e-4)


def test_a_panic_becomes_undecided_and_its_output_is_swallowed(monkeypatch, capfd):
    def panic(*_, **__):
        os.write(1, b"thread panicked")
        raise BaseException("PanicException")

    monkeypatch.setattr(cvxpy_adapter.cp.Problem, "get_problem_data", panic)
    with pytest.raises(lmi.SolverError, match="Panic"):
        angular(solver="clarabel").solve([1, 0])
    with silenced():
        print("noise")
    assert capfd.readouterr() == ("", "")


def test_a_hang_and_a_crash_are_contained():
    with Worker() as worker, pytest.raises(lmi.SolverError, match="time limit"):
        worker.call(time.sleep, 600, time_limit=0.1)
    with Worker() as worker, pytest.raises(lmi.SolverError, match="crashed"):
        worker.call(os._exit, 1)


def test_a_time_limit_gives_the_answer_or_undecided():
    assert lmi.solve(BANK["norm"][0], "clarabel", time_limit=60).objective == pytest.approx(BANK["norm"][1], rel=1e-5)
    with pytest.raises(lmi.SolverError, match="time limit"):
        angular(time_limit=1e-9).solve([1, 0])


def test_mosek_is_never_chosen_unasked_and_says_what_it_lacks():
    assert angular().solve([1, 0]).solver == "structured"
    expected = "no valid licence" if importlib.util.find_spec("mosek") else r"pip install '\.\[mosek\]'"
    try:
        angular(solver="mosek")
    except lmi.InputError as error:
        with pytest.raises(lmi.InputError, match=expected):
            raise error
    else:
        pytest.skip("MOSEK is licensed here")
