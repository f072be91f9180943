import numpy as np
import pytest
from helpers import ANGULAR, angular, loop

import robustmpc as rm

STATES = [[s, 0] for s in (0.01, 1, 0.3, 0.05)]


def test_the_ellipsoids_are_nested_and_the_outermost_is_the_online_optimum():
    table = angular().tabulate(STATES)
    shapes = [c.design.lyapunov[0] / c.design.level for c in table.certificates]
    assert len(table) == 4
    assert np.linalg.eigvalsh(np.diff(shapes, axis=0)).min() > 0
    assert table.solve([1, 0]).cost_bound == pytest.approx(33.8872, rel=1e-4)
    with pytest.raises(rm.InfeasibleError, match="outside the table: 2 times"):
        table.solve([2, 0])


def test_look_ups_are_certified_and_regulate_a_switching_plant():
    table, rng, x = angular().tabulate(STATES), np.random.default_rng(0), np.array([1.0, 0])
    for _ in range(150):
        step, (A, B) = table.solve(x), ANGULAR[rng.integers(2)]
        assert step.certificate.check(exact=True).verdict == "proved"
        x = A @ x + B @ step.u
    assert np.abs(x).max() < 1e-3


def test_every_given_state_is_inside_the_table_whatever_its_direction():
    states = np.random.default_rng(1).normal(size=(5, 6)) * np.array([[4], [3], [2], [1], [0.5]])
    table = loop().tabulate(states)
    assert all(np.abs(table.solve(x).u).max() <= 20 for x in states)
    assert table.check(exact=True).verdict == "proved"
    with pytest.raises(rm.InfeasibleError, match="too large"):
        loop().tabulate([np.full(6, 500)])
