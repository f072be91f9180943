import warnings

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import robustmpc as rm


def spring(mass, stiffness=4.0):
    return np.array([[0, 1], [-stiffness / mass, -0.2 / mass]]), np.array([[0], [1 / mass]])


def sampled(dt, **values):
    return control.c2d(control.ss(*spring(**values), np.eye(2), 0), dt)


def distance(system, plant):
    """Return how far a plant is from the hull, in its largest entry, by a linear program."""
    corners = np.array([np.hstack(vertex[:2]).ravel() for vertex in system.vertices])
    offsets, ones = (corners - np.hstack([plant.A, plant.B]).ravel()).T * 1e3, np.ones((6, 1))
    rows = np.block([[offsets, -ones], [-offsets, -ones]])
    count = len(corners)
    return linprog(np.eye(count + 1)[-1], rows, np.zeros(12), [[1] * count + [0]], [1]).fun / 1e3


with warnings.catch_warnings(record=True) as NOTES:
    warnings.simplefilter("always")
    WIDE = rm.PolytopicSystem.from_parameters(spring, {"mass": (0.5, 2), "stiffness": (2, 9)}, dt=0.3)


@given(st.floats(0.5, 2), st.floats(2, 9))
def test_the_widened_hull_holds_plants_that_were_not_sampled(mass, stiffness):
    assert distance(WIDE, sampled(0.3, mass=mass, stiffness=stiffness)) < 1e-9


def test_the_corners_alone_would_miss_and_the_user_is_told_that_the_hull_is_sampled():
    corners = rm.PolytopicSystem([sampled(0.3, mass=m, stiffness=k) for m in (0.5, 2) for k in (2, 9)])
    assert distance(corners, sampled(0.3, mass=1, stiffness=9)) > 1e-3 and "not proved" in str(NOTES[0].message)
    assert "not proved" in str(rm.verify_stability(rm.RobustMPC(WIDE, 1, 1)))


def test_an_affine_plant_keeps_its_corners_and_a_state_space_its_names():
    system = rm.PolytopicSystem.from_parameters(
        lambda a, b: ([[1, 0.1], [0, a]], [0, 1 / b]), {"a": (0, 1), "b": (1, 3)}
    )
    assert len(system.vertices) == 4 and system.dt is True
    named = rm.PolytopicSystem.from_parameters(
        lambda mass: control.ss(*spring(mass), np.eye(2), 0, states=["p", "v"]), {"mass": 1.5}, dt=0.1
    )
    assert (named.state_names, named.dt) == (("p", "v"), 0.1)
    assert pytest.approx(sampled(0.1, mass=1.5).A) == named.vertices[0].A


def test_a_case_takes_continuous_matrices_and_names(cli, tmp_path):
    (tmp_path / "c.toml").write_text(
        'format = 1\nmodel = "robust"\nstate = [1, 0]\n[system]\ncontinuous = true\ndt = 0.1\nA = "[0 1; -4 -0.2]"\n'
        'B = "[0; 1]"\nstate_names = ["position (m)", "=speed"]\ninput_names = ["force (N)"]\n'
        "[controller]\nQ = 1\nR = 1"
    )
    P = control.dlqr(sampled(0.1, mass=1), np.eye(2), 1)[1]
    assert cli("solve c.toml --json").json["cost_bound"] == pytest.approx(P[0, 0], rel=1e-5)
    assert "force (N)" in cli("solve c.toml").out and cli("simulate c.toml --steps 2 --out run").code == 0
    assert "position (m),'=speed,force (N),time (s)" in (tmp_path / "run" / "trajectory-robust.csv").read_text()


@pytest.mark.parametrize(
    ("plant", "ranges", "dt", "message"),
    [
        (spring, {"mass": (2, 1)}, 0.1, "low, high"),
        (spring, {"weight": (1, 2)}, 0.1, "do not fit"),
        (lambda **_: (1, 1), dict.fromkeys("abcdefghijklmnop", (0, 1)), None, "limit is 10.*NormBoundedSystem"),
        (lambda mass: control.ss(*spring(mass), np.eye(2), 0), {"mass": (1, 2)}, None, "needs dt"),
        (lambda mass: sampled(0.2, mass=mass), {"mass": (1, 2)}, 0.1, "sampling time 0.2"),
    ],
)
def test_a_doubtful_model_is_refused(plant, ranges, dt, message):
    with pytest.raises(rm.InputError, match=message):
        rm.PolytopicSystem.from_parameters(plant, ranges, dt)


def bicycle(speed):
    front, rear = 1.2 * 8e4, 1.6 * 8e4
    sliding = [0, -16e4 / 1500 / speed, 0, (rear - front) / 1500 / speed - speed]
    turning = [0, (rear - front) / 2500 / speed, 0, -(1.2 * front + 1.6 * rear) / 2500 / speed]
    return [[0, 1, speed, 0], sliding, [0, 0, 0, 1], turning], [0, 8e4 / 1500, 0, front / 2500]


def even(angle):
    return [[0, 1], [9.81 * np.sinc(angle / np.pi), 0]], [0, np.cos(angle)]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("plant", "ranges"), [(bicycle, {"speed": (3, 40)}), (even, {"angle": (-1.3, 1.3)})])
def test_a_curved_family_costs_hardly_more_than_a_fine_grid(plant, ranges):
    ((name, ends),) = ranges.items()
    system = rm.PolytopicSystem.from_parameters(plant, ranges, 0.05)
    grid = [rm.PolytopicSystem.from_parameters(plant, {name: own}, 0.05).vertices[0] for own in np.linspace(*ends, 41)]
    x = 0.1 * np.eye(system.n_x)[0]
    ours, fine = (rm.RobustMPC(own, 1, 1).solve(x).cost_bound for own in (system, rm.PolytopicSystem(grid)))
    assert 0.999 * fine <= ours <= 1.1 * fine


def test_a_long_list_of_vertices_gives_way_to_a_short_one_where_each_needs_a_matrix():
    with pytest.warns(UserWarning, match="widened"):
        system = rm.PolytopicSystem.from_parameters(bicycle, {"speed": (1, 50)}, 0.1).delayed(1)
    coarse = rm.RobustMPC(system, 1, 1, lyapunov="per-vertex").system
    assert len(system.vertices) > 32 >= len(coarse.vertices) and coarse.n_x == 5


def test_a_failure_names_the_widening():
    with pytest.raises(rm.InfeasibleError, match=r"the widening may be the cause$"):
        rm.RobustMPC(WIDE, 1, 1, u_bounds=(-0.01, 0.01)).solve([9, 0])
