import numpy as np
import pytest
from helpers import ANGULAR, INTEGRATOR, angular

import robustmpc as rm

NAMED = rm.PolytopicSystem(ANGULAR).labelled(["angle (rad)", "speed $ (rad/s)"], ["voltage (V)"], dt=0.1)


def heights(axis, label):
    return sorted(line.get_ydata()[0] for line in axis.lines if line.get_label() == label)


def test_a_run_is_drawn_with_its_names_time_limits_and_set_point_and_written_out(tmp_path):
    mpc = rm.RobustMPC(NAMED, 1, 0.01, u_bounds=(-2, 3), x_bounds=([None, -0.3], [None, 0.4]), set_point=[0.5, 0])
    run = rm.simulate(mpc, NAMED, [0, 0], 20, seed=1)
    angle, speed, voltage = run.plot().axes
    assert (angle.get_ylabel(), voltage.get_xlabel(), angle.lines[0].get_xdata()[-1]) == ("angle (rad)", "time (s)", 2)
    assert [heights(angle, "set-point"), heights(speed, "limit"), heights(voltage, "limit")] == [
        [0.5],
        [-0.3, 0.4],
        [-2, 3],
    ]
    assert len(run.plot(states=["angle"], inputs=[]).axes) == 1
    run.save(tmp_path / "run.csv")
    assert np.genfromtxt(tmp_path / "run.csv", delimiter=",")[1:, 4:6] == pytest.approx(run.states)
    with pytest.raises(rm.InputError, match="already exists"):
        run.save(tmp_path / "run.csv")


def test_the_seed_decides_the_drawn_uncertainty():
    first, same, other = (rm.simulate(angular(), NAMED, [1, 0], 5, seed=seed).states for seed in (1, 1, 2))
    assert (first == same).all() and (first != other).any()


def outline(figure, k=0):
    return figure.axes[0].patches[k].get_xy()


def test_each_drawn_outline_lies_on_its_set():
    step = angular().solve([1, 0])
    points = outline(rm.plot_set(step, states=(1, 0)))[:, ::-1]
    assert (points @ step.P * points).sum(axis=1) == pytest.approx(step.cost_bound)
    qp = rm.QPMPC(INTEGRATOR, 1, 1, 5, u_bounds=(-1, 1), terminal_cost="auto", terminal_set="auto")
    assert (outline(rm.plot_set(qp)) @ qp.terminal.set.A.T / qp.terminal.set.b).max(axis=1) == pytest.approx(1)
    assert len(rm.plot_set(angular().tabulate([[1, 0], [0.5, 0]])).axes[0].patches) == 2
    with pytest.raises(rm.InputError, match="unbounded"):
        rm.plot_set(rm.Polytope([[1, 0], [-1, 0]], 1))


def test_a_tube_is_one_disturbance_wide_after_one_step():
    tube = rm.load_case("double-integrator-tube").build()
    figure = rm.plot_set(tube, rm.simulate(tube, tube.system, [-5, -2], 9, seed=0))
    assert np.ptp(outline(figure, 1), axis=0) == pytest.approx([0.2, 0.2])


def test_a_study_in_python_equals_the_command_and_plots_every_train(cli):
    changes = {"stations": 6, "trains": 4, "gamma": 2.6, "steps": 3}
    found = rm.run_study("loop-18x14", changes, runs=2, controllers=["lqr"], sweep={"R": np.array([0.1, 1])})
    typed = " ".join(f"--set {key}={value}" for key, value in changes.items())
    printed = cli(f"simulate loop-18x14 {typed} --runs 2 --controller lqr --sweep R=0.1,1 --workers 1 --json").json
    assert [summary.metrics for summary in found.summaries] == [result["metrics"] for result in printed["results"]]
    figures = found._study.points[0][1].figures(found.trajectories, 0)
    assert [axis.get_title() for axis in figures["delays"].axes] == [f"Train {k}" for k in (1, 2, 3, 4)]


def test_a_name_with_no_font_gets_a_note():
    system = INTEGRATOR.labelled(["\U00016f00\U000e0100\U0001e100", "v"])
    with pytest.warns(UserWarning, match="no installed font"):
        rm.simulate(lambda *_: 0, system, [1, 0], 2).plot()


def test_the_phase_diagram_marks_its_phases_and_its_best_fleet():
    line = rm.metro.SegmentLine([20] * 12, [0, 0, 20] * 4, 30)
    axis = rm.traffic_phases(line).plot().axes[0]
    assert [text.get_text() for text in axis.texts] == ["free flow", "capacity", "congestion"]
    assert axis.lines[-1].get_xdata()[0] == 5
