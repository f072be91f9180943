"""A warm start and a working set of vertices must save work, and change no answer."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import angular, cart_pole, loop, masses
from hypothesis import given, settings
from hypothesis import strategies as st

import robustmpc as rm
from lmi.formulations import few_vertices
from lmi.solvers import compiled

needs_kernel = pytest.mark.skipif(compiled.KERNEL is None, reason="the kernel is not built")


def uncertain(plant, **options):
    return rm.RobustMPC(rm.PolytopicSystem([(plant.A, gain * plant.B) for gain in (0.9, 1.1)]), **options)


LOOPS = {
    "masses": (lambda: uncertain(masses(3, 0.05), Q=1, R=1, u_bounds=(-0.5, 0.8)), [1.0, 0, 0, 0, 0, 0]),
    "cart-pole": (lambda: uncertain(cart_pole(0.01), Q=[1, 0, 0, 0], R=1, u_bounds=(-3, 5)), [1, 0, 0.05, 0]),
    "line": (loop, np.linspace(2, 7, 6)),
    "line with state limits": (lambda: loop(x_bounds=(-40, 50)), np.linspace(2, 7, 6)),
}


@needs_kernel
@pytest.mark.parametrize("name", LOOPS)
def test_a_step_after_another_has_the_same_cost_in_fewer_iterations(name):
    build, x = LOOPS[name]
    mpc, counts = build(), []
    (A, B, _), step = mpc.system.vertices[0], mpc.solve(x)
    for _ in range(10):
        x = A @ x + B @ step.u
        cold, step = mpc.solve(x), mpc.solve(x, previous=step)
        assert step.cost_bound == pytest.approx(cold.cost_bound, rel=1e-5)
        assert step.gap < 1e-5
        counts.append((step.iterations, cold.iterations))
    warm_count, cold_count = np.sum(counts, axis=0)
    assert warm_count < cold_count
    assert step.certificate.check(exact=True).verdict == "proved"


@given(st.floats(0, 2 * np.pi), st.integers(-6, 0))
def test_a_step_from_anywhere_else_changes_nothing(angle, decade):
    mpc = angular()
    earlier = pickle.loads(pickle.dumps(mpc.solve(10.0**decade * np.array([np.cos(angle), np.sin(angle)]))))
    assert mpc.solve([1, 0], previous=earlier).cost_bound == pytest.approx(33.8872, rel=1e-5)


@needs_kernel
@pytest.mark.parametrize("spoil", [np.negative, np.zeros_like, np.flip, np.diff, lambda w: w * np.nan, np.square])
def test_a_spoilt_waypoint_changes_nothing(spoil):
    mpc = angular()
    first = mpc.solve([1, 0])
    step = mpc.solve([1, 0], previous=replace(first, _waypoint=np.ascontiguousarray(spoil(first._waypoint))))
    assert (step.path, step.cost_bound) == ("compiled", pytest.approx(33.8872, rel=1e-5))


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_one_matrix_per_vertex_costs_the_same_on_a_working_set(seed):
    rng = np.random.default_rng(seed)
    draws = rng.uniform([0.1, 0.06], [10, 0.1], (8, 2))
    system = rm.PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], [0, b]) for a, b in draws])
    options = {"u_bounds": (-2, 3), "x_bounds": ([-2, -0.15], [3, 0.2]), "lyapunov": "per-vertex"}
    step = rm.RobustMPC(system, [1, 0], 0.01, **options).solve([0.5, 0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(few_vertices, "many", lambda _: 100)
        whole = rm.RobustMPC(system, [1, 0], 0.01, **options).solve([0.5, 0])
    assert len(step.certificate.design.lyapunov) == 8
    assert step.certificate.check(exact=True).verdict == "proved"
    assert step.cost_bound == pytest.approx(whole.cost_bound, rel=2e-5)
    assert (1 - 1e-4) * whole.cost_bound < step.lower_bound <= whole.cost_bound
