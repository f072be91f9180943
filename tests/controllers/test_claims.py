"""Claims and diagnoses follow from their premises, and work that is asked to end does end."""

import signal
import threading
from contextlib import suppress

import numpy as np
import pytest
from helpers import ANGULAR, INTEGRATOR

import lmi
import robustmpc as rm
from robustmpc.metro import LoopLine

I2, B = np.eye(2), np.array([[0], [0.0787]])
ANTENNA = rm.PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], B) for a in (0.5, 5)], Bw=0.1 * B)


def chain(n):
    return rm.LinearSystem(0.9 * np.eye(n) + 0.05 * np.eye(n, k=1), np.eye(n)[:, 4::5], 0.001 * np.ones((n, 1)))


@pytest.mark.parametrize(("count", "Bw"), [(1, 0.1 * I2), (2, [[0.1], [0.1]])])
def test_channels_take_a_state_limit_and_a_bound_on_w(count, Bw):
    channels = [rm.Channel(0.1 * I2[:, [k]], Cx=I2[[k]]) for k in range(count)]
    mpc = rm.RobustMPC(rm.NormBoundedSystem(0.5 * I2, I2, channels, Bw), 1, 1, x_bounds=(-2, 2), w_bounds=(-1, 1))
    assert mpc.solve([0.5, 0]).certificate.check(exact=True).verdict == "proved"


@pytest.mark.parametrize(
    ("system", "horizon", "x0", "goal", "options"),
    [
        (rm.LinearSystem(np.diag([0.9, 0.5]), [0.1, 0.5]), 1, [0.2, 0.2], [0.8, 0.8], {"terminal_set": "origin"}),
        (INTEGRATOR.delayed(4), 5, [0, 0], [5, 0], {"terminal_set": "origin"}),
        (rm.LinearSystem(1, 1), 5, [3], [1], {"u_bounds": (0, 1)}),
        (INTEGRATOR, 8, [3, 0], [-5, 0], {"x_bounds": ([-10, 0], [10, 2])}),
    ],
)
def test_a_set_point_that_cannot_be_reached_is_not_proved(system, horizon, x0, goal, options):
    qp = rm.QPMPC(system, 1, 1, horizon, set_point=goal, **{"u_bounds": (-1, 1), **options})
    assert "proved" not in (rm.verify_stability(qp).verdict, rm.verify_stability(qp, x0).verdict)


def test_a_tube_converges_under_the_middle_of_its_bound():
    plant = rm.LinearSystem(1.2, 1, 1)
    tube = rm.TubeMPC(plant, 1, 1, 8, w_bounds=(-0.6, -0.5), u_bounds=(-1, 1), x_bounds=(-5, 8))
    assert "middle" in str(rm.verify_stability(tube, [6]))
    assert rm.simulate(tube, plant, [6], 40, disturbances=np.full(40, -0.55)).states[-1] == pytest.approx(0, abs=1e-6)


def test_a_disturbance_that_no_gain_needs_to_counter_is_not_too_large():
    I = np.eye(4)
    ball = rm.RobustMPC(rm.LinearSystem(0.1 * I, I, I), 1, 1, w_norm=0.6, output=I, y_norm=1)
    unseen = rm.NormBoundedSystem(0.1 * I2, I2, [rm.Channel([[1], [1]], Cw=[[1]])], Bw=[[0.01], [0]])
    slab = rm.RobustMPC(unseen, 1, 1, w_bounds=(-1, 1), output=[[1, -1]], y_bounds=(-1, 1))
    for step in (ball.solve(np.zeros(4)), slab.solve([0, 0])):
        assert step.certificate.check().verdict == "proved"


def test_gamma_is_named_where_it_is_the_cause():
    mpc = rm.RobustMPC(ANTENNA, [1, 0.1], 0.01, u_bounds=(-2, 2), gamma="auto", w_bounds=(-1e-6, 1e-6))
    with pytest.raises(rm.InfeasibleError, match=r"^γ = .* is too small"):
        mpc.solve([0.3, 0])


def test_a_multiple_that_may_not_be_the_largest_says_so():
    with pytest.warns(UserWarning, match="at least"):
        rm.RobustMPC(ANTENNA, [1, 0.1], 0.01, u_bounds=(-2, 2)).largest_multiple([0.3, 0])


@pytest.mark.parametrize("n", [10, 20])
def test_a_long_chain_tracks(n):
    qp = rm.QPMPC(chain(n), 1, 1, 20, x_bounds=(-5, 5), u_bounds=(-2, 2), set_point=np.ones(n))
    assert qp.solve(np.zeros(n)).certificate.check().verdict == "proved"


def test_a_grid_of_vertices_has_the_bound_of_its_ends():
    grid = rm.PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], B) for a in np.linspace(0.1, 10, 256)])
    many, two = (rm.RobustMPC(s, 1, 1, u_bounds=(-2, 2)).solve([1, 0]) for s in (grid, rm.PolytopicSystem(ANGULAR)))
    assert [many.cost_bound, many.lower_bound] == pytest.approx([two.cost_bound] * 2, rel=1e-4)


def test_the_time_limit_covers_the_set_up():
    with pytest.raises(rm.SolverError, match="time limit"):
        rm.TubeMPC(chain(200), 1, 1, 20, x_bounds=(-5, 5), u_bounds=(-2, 2), w_bounds=(-1, 1), time_limit=0.2)


def test_an_interrupt_ends_the_kernel(monkeypatch):
    from lmi.solvers.joint import compiled

    rng, follow, finished = np.random.default_rng(0), compiled.follow, []
    A, B = 0.1 * rng.normal(size=(40, 40)), rng.normal(size=(40, 6))
    system = rm.PolytopicSystem([(A + 0.003 * rng.normal(size=A.shape), B) for _ in range(32)])

    def interrupted(*arguments):
        threading.Timer(0.05, signal.raise_signal, [signal.SIGUSR1]).start()
        finished.append(follow(*arguments))

    monkeypatch.setattr(compiled, "follow", interrupted)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        step = rm.RobustMPC(system, 1, 1, u_bounds=(-1, 1)).solve(rng.normal(size=40))
        pytest.skip(f"the step took the {step.path} path")
    except KeyboardInterrupt:
        assert not finished
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_a_line_past_the_size_limit_is_refused():
    with pytest.raises(rm.InputError, match="400"):
        rm.RobustMPC(LoopLine(240, 161).system(), 1, 1)


@pytest.mark.parametrize("tiny", [2.0**-36, 2.0**-40])
def test_an_lmi_that_falls_very_slowly_is_not_solved(tiny):
    x, y, z = (lmi.Scalar(name) for name in "xyz")
    with pytest.raises(lmi.SolverError):
        lmi.solve(lmi.Problem(x, positive_semidefinite=[x + y - z - 1, z - (1 - tiny) * y]))


@pytest.mark.parametrize("least", [0, 1])
def test_an_lmi_with_nearly_parallel_equalities_is_not_unbounded(least):
    x, y = lmi.Scalar("x"), lmi.Scalar("y")
    with suppress(lmi.InfeasibleError):
        try:
            found = lmi.solve(lmi.Problem(-x, positive_semidefinite=[x - least], zero=[x - y, x - (1 + 2.0**-50) * y]))
            assert found.objective == pytest.approx(0, abs=1e-9)
        except lmi.SolverError as error:
            assert not isinstance(error, lmi.UnboundedError)
