import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import nnls

import robustmpc as rm
from benchmarks.margins import pendulum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOX = ([-1.5, -5], [1.5, 5]), (-20, 20)


@pytest.fixture(scope="module")
def system():
    with pytest.warns(UserWarning, match="sampled"):
        return rm.PolytopicSystem.from_nonlinear(pendulum, *BOX, dt=0.02)


def integrated(f, x, u, dt):
    return solve_ivp(lambda _, state: f(state, u), (0, dt), x, "Radau", rtol=1e-10, atol=1e-12).y[:, -1]


def test_the_bound_is_that_of_a_sector_model_by_hand_and_the_true_plant_stays_certified(system):
    mpc = rm.RobustMPC(system, 1, 0.01)
    assert mpc.solve([1, 0]).cost_bound == pytest.approx(90.3, rel=0.02)
    run = rm.simulate(mpc, lambda k, x, u: integrated(pendulum, x, u, 0.02), [1, 0], 40)
    assert set(run.guarantees) == {"certified"} and run.cost <= run.values[0]
    assert np.abs(rm.simulate(mpc, system.nonlinear, [1, 0], 40).states - run.states).max() < 1e-5


def test_true_steps_that_were_not_sampled_are_in_the_hull(system):
    for z in np.random.default_rng(1).uniform(-1, 1, (30, 3)) * [1.5, 5, 20]:
        misses = np.array([A @ z[:2] + B @ z[2:] for A, B, _ in system.vertices]) - integrated(
            pendulum, z[:2], z[2:], 0.02
        )
        assert nnls(np.vstack([misses.T, np.ones(len(misses))]), [0, 0, 1])[1] < 1e-6


def test_the_box_joins_the_limits_of_every_controller(system):
    for kind in (rm.RobustMPC, rm.schemes.kothare):
        problem = kind(system, 1, 0.01, u_bounds=(-50, 12)).problem
        assert np.ravel(problem.u_bounds).tolist() == [-20, 12]
        assert problem.limits[0].upper.tolist() == [1.5, 5]
    mpc = rm.RobustMPC(system, 1, 0.01)
    with pytest.raises(rm.InfeasibleError, match="outside the box"):
        mpc.solve([1.51, -4])
    assert rm.verify_stability(mpc, [1.51, -4]).verdict == "violated"
    assert mpc.start().step([1.51, -4]).guarantee != "certified"


def test_a_stiff_plant_off_the_origin_runs_all_the_way_to_rest():
    def motor(x, u):
        """Speed and current, against the square-law drag of a fan."""
        return [(0.05 * x[1] - 1e-6 * x[0] ** 2) / 1e-5, (u[0] - 2 * x[1] - 0.05 * x[0]) / 1e-4]

    about = ([200, 0.8], [11.6])
    system = rm.PolytopicSystem.from_nonlinear(motor, ([100, -3], [320, 5]), (0, 24), dt=2e-3, about=about)
    assert system.nonlinear(0, [50, 1], [2]) + about[0] == pytest.approx(
        integrated(motor, [250, 1.8], [13.6], 2e-3), rel=1e-5
    )
    run = rm.simulate(rm.RobustMPC(system, [1, 0], 1), system.nonlinear, [40, 0], 40)
    assert set(run.guarantees) == {"certified"} and np.abs(run.states[-1]).max() < 1e-12


def test_a_tube_takes_it_too():
    system = rm.PolytopicSystem.from_nonlinear(lambda x, u: x + 0.2 * x**3 + u, (-1, 1), (-1, 2))
    run = rm.simulate(rm.TubeMPC(system, 1, 1, 4), system.nonlinear, [0.9], 10)
    assert set(run.guarantees) == {"certified"} and abs(run.states[-1, 0]) < 1e-2


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (pendulum, {"about": ([0.3, 0], 0)}, "not an equilibrium.*state 1 has the derivative 2.899"),
        (pendulum, {"about": ([2, 0], 0)}, "strictly inside x_bounds"),
        (pendulum, {"x_bounds": (-1, 1)}, "one entry per state"),
        (pendulum, {"u_bounds": (-1, None)}, "u_bounds must be finite"),
        (lambda x, u: [x[1], np.sqrt(1 + x[0]) - 1 + u[0]], {}, r"NaN or infinity at x = \(-1"),
        (lambda x, u: [x[1]], {}, "returns 1 entries"),
    ],
)
def test_a_doubtful_plant_is_named(f, options, message):
    with pytest.raises(rm.InputError, match=message):
        rm.PolytopicSystem.from_nonlinear(f, **({"x_bounds": BOX[0], "u_bounds": BOX[1], "dt": 0.02} | options))
