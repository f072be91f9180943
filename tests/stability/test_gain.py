import control
import numpy as np
import pytest
from helpers import loop, random_system

import robustmpc as rm
from robustmpc.metro import LoopLine


@pytest.mark.parametrize("seed", range(3))
def test_on_a_known_system_both_bounds_equal_the_peak_of_a_frequency_sweep(seed):
    A, B = random_system(np.random.default_rng(seed), 3, 2)
    K, system = -control.dlqr(A, B, np.eye(3), np.eye(2))[0], rm.LinearSystem(control.ss(A, B, np.eye(3), 0, 0.5), Bw=B)
    closed, found = rm.closed_loop(system, K), rm.analyse_gain(system, K)
    peak = np.linalg.norm(closed(np.exp(1j * np.linspace(0, np.pi, 4000))), 2, axis=(0, 1)).max()
    assert closed.dt == 0.5
    assert (found.gamma, found.gamma_lower_bound) == pytest.approx((peak, peak), rel=1e-4)
    assert found.certificate.check(exact=True).verdict == "proved"


def test_a_synthesised_gain_is_at_least_as_good_as_its_step_claimed():
    x = np.linspace(2, 7, 6)
    found = rm.analyse_gain(LoopLine(6, 4).system(), loop().solve(x).K, state=x, u_bounds=(-20, 25))
    assert np.sqrt(3) < found.gamma_lower_bound <= found.gamma < 2.6
    assert found.largest_multiple > 1


def test_the_largest_multiple_of_a_scalar_loop_is_the_limit_over_the_gain():
    assert rm.analyse_gain(
        rm.LinearSystem(2, 1), -1.6, state=[0.5], u_bounds=(-2, 2)
    ).largest_multiple == pytest.approx(2.5, rel=1e-4)


def test_stable_vertices_whose_product_is_unstable_are_not_proved_and_not_shown_unstable():
    A = np.array([[0, 1.5], [0, 0]])
    found = rm.analyse_gain(rm.PolytopicSystem([(A, [0, 1]), (A.T, [0, 1])]), [0, 0])
    assert (found.verdict, found.unstable) == ("violated", False)
    assert rm.analyse_gain(rm.LinearSystem(2, 1), 0).unstable
