from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import robustmpc as rm
from benchmarks.qp_direct import masses, with_piqp
from lmi.formulations.data import Vertex
from robustmpc.controllers.qp.horizon import Horizon
from robustmpc.proofs.dense_plan import _state_errors, _states

rational = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_on_the_states_rounding_holds_in_rational_arithmetic(seed):
    """The plants oscillate, decay or grow, in coordinates so skewed that their products cancel heavily."""
    rng, length = np.random.default_rng(seed), 40
    skew = np.eye(3) + 10.0 ** (seed % 6) * np.outer(*np.linalg.qr(rng.normal(size=(3, 2)))[0].T)
    turn = rng.uniform(0.8, 1.2) * np.linalg.qr(rng.normal(size=(3, 3)))[0]
    plant = Vertex(skew @ turn @ np.linalg.inv(skew), rng.normal(size=(3, 1)), np.zeros((3, 0)))
    window = SimpleNamespace(systems=(plant,) * length)
    states = _states(window)
    exact = rational(states[0])
    for k, (found, bound) in enumerate(zip(states[1:], _state_errors(window, states)[1:], strict=True)):
        exact = rational(plant.A) @ exact
        exact[:, k] += rational(plant.B[:, 0])
        assert (abs(rational(found) - exact) <= rational(bound)).all()


def test_a_long_horizon_on_an_oscillating_plant_needs_no_slower_solver(monkeypatch):
    (A, B), x = masses(4), np.array([1.0, -2, 2, 0.5, 0, 1, 0, -1])
    P = solve_discrete_are(A, B, np.eye(8), np.eye(2))
    mpc = rm.QPMPC(
        rm.PolytopicSystem([(A, B)]), Q=1, R=1, horizon=150, terminal_cost=P, u_bounds=(-0.5, 0.5), x_bounds=(-4, 4)
    )
    monkeypatch.setattr(Horizon, "_proposals", lambda *_: ())
    plan = mpc.solve(x)
    assert plan.u == pytest.approx(with_piqp(A, B, P, 150)(x), abs=1e-5)
    assert np.abs(plan.inputs).max() == 0.5


def test_tracking_with_dead_times_needs_no_slower_solver(monkeypatch):
    """The delays make the plant large and sparse, but its terminal set is full."""
    column, limit = rm.LinearSystem(np.diag([0.9, 0.95, 0.8]), 0.1 * np.eye(3)).delayed(10), 0.3
    mpc = rm.QPMPC(column, 1, 0.1, 24, set_point=[0.2] * 3, u_bounds=(-1, limit))
    monkeypatch.setattr(Horizon, "_proposals", lambda *_: ())
    assert mpc.solve(np.zeros(3)).u == pytest.approx([limit] * 3)
