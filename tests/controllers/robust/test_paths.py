"""One bank of problems, for each of the structured solver's three paths."""

import numpy as np
import pytest
from helpers import cart_pole, lags, loop, masses
from scipy.linalg import solve_discrete_are

import robustmpc as rm
from lmi.solvers import compiled
from robustmpc.controllers.robust import synthesis
from robustmpc.metro import LoopLine


def known(plant, Q, **options):
    return lambda **more: rm.RobustMPC(plant, Q, 1, **options, **more)


_, LAG_WEIGHT, LAG_STATE = lags([1, 2, 3], 0.01)
BANK = {
    "slack limits": (loop, np.linspace(0.2, 0.7, 6)),
    "binding limits": (loop, np.array([0, 0, 0, 25, 0, 0])),
    "the paper's uncertainty": (lambda **more: loop(uncertainty="paper", gamma=3.5, **more), np.linspace(2, 7, 6)),
    "masses": (known(masses(3, 0.2), 1, u_bounds=(-0.5, 0.5)), np.array([1.0, 0, 0, 0, 0, 0])),
    "cart-pole": (known(cart_pole(0.01), [1, 0, 0, 0], u_bounds=(-3, 3)), np.array([1, 0, 0.05, 0])),
    "lags": (known(lags([1, 2, 3], 0.01)[0], LAG_WEIGHT), LAG_STATE),
}


@pytest.fixture(params=["compiled", "direct", "iterative", "iterative to the end", "iterative in NumPy"])
def path(request, monkeypatch):
    name = request.param.split()[0]
    if request.param == "iterative in NumPy":
        monkeypatch.setattr(compiled, "KERNEL", None)
    elif name != "direct" and compiled.KERNEL is None:
        pytest.skip("the kernel is not built")
    if request.param == "iterative to the end":
        monkeypatch.setattr("lmi.solvers.joint.solving._LOOSE_FROM", 0)
    monkeypatch.setattr(synthesis, "paths", lambda *_: [name])
    return name


@pytest.mark.parametrize("name", BANK)
def test_a_step_has_the_cost_that_clarabel_finds(name, path):
    build, x = BANK[name]
    step = build().solve(x)
    assert (step.path, step.certificate.check(exact=True).verdict) == (path, "proved")
    assert step.cost_bound == pytest.approx(build(solver="clarabel").solve(x).cost_bound, rel=2e-5)
    assert 0 <= step.gap < (1e-3 if path == "iterative" else 1e-5)


def test_the_smallest_gamma_and_the_largest_multiple_are_the_published_ones(path):
    found = rm.min_attenuation(LoopLine(18, 14).system(), 0.1, 0.1)
    assert found.lower_bound <= found.gamma == pytest.approx(2.630, abs=1e-3)
    assert loop(18, 14, gamma=2.9).largest_multiple(np.eye(18)[10]) == pytest.approx(40.6, abs=0.05)


@pytest.mark.parametrize("uncertainty", ["per-train", "paper"])
def test_the_published_line_has_the_full_bound_on_whichever_path_it_takes(uncertainty):
    step = loop(18, 14, uncertainty, 3.2).solve(np.linspace(2, 7, 18))
    assert step.path == ("direct" if compiled.KERNEL is None else "iterative")
    assert 0 <= step.gap < 1e-5


@pytest.mark.parametrize(("size", "limit"), [(1e-9, 40), (1e-90, 40), (1, 1e12)])
def test_state_limits_that_are_far_away_cost_neither_accuracy_nor_iterations(size, limit):
    x = size * np.linspace(2, 7, 6)
    step, free = loop(x_bounds=(-limit, 2 * limit)).solve(x), loop().solve(x)
    assert step.cost_bound / free.cost_bound == pytest.approx(1, rel=1e-5)
    assert step.gap < 1e-5
    assert step.iterations < 2 * free.iterations
    assert step.certificate.check(exact=True).verdict == "proved"


def test_a_long_line_takes_the_iterative_path_and_falls_back_when_that_gives_up(monkeypatch):
    x = np.linspace(2, 7, 30)
    first = loop(30, 20, gamma=5.0).solve(x)
    monkeypatch.setattr("lmi.solvers.joint.solving._budget", lambda _: 10)
    second = loop(30, 20, gamma=5.0).solve(x)
    assert (first.path, second.path) == ("iterative", "direct")
    assert first.cost_bound == pytest.approx(second.cost_bound, rel=2e-5)


@pytest.mark.parametrize("dt", [0.3, 0.02, 0.002])
def test_a_long_chain_stays_on_the_iterative_path_however_finely_it_is_sampled(dt, monkeypatch):
    monkeypatch.setattr(synthesis, "paths", lambda *_: ["iterative"])
    plant, Q, x = masses(8, dt), np.diag(np.eye(16)[0]), np.linspace(1, 2, 16)
    A, B = plant.A, plant.B
    step = rm.RobustMPC(plant, Q, 1).solve(x)
    assert step.path == "iterative"
    assert step.lower_bound <= x @ solve_discrete_are(A, B, Q, np.eye(B.shape[1])) @ x <= step.cost_bound
    assert step.gap < 1e-3


def test_the_iterative_path_goes_on_to_a_tight_bound_where_that_is_cheap():
    rng = np.random.default_rng(0)
    A, B, x = rng.normal(size=(44, 44)) / 7, rng.normal(size=(44, 8)), rng.normal(size=44)
    step = rm.RobustMPC(rm.LinearSystem(A, B), 1, 1).solve(x)
    assert step.path == "iterative"
    assert step.lower_bound == pytest.approx(x @ solve_discrete_are(A, B, np.eye(44), np.eye(8)) @ x, rel=1e-5)
