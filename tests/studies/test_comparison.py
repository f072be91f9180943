import csv
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import INTEGRATOR, angular
from matplotlib.figure import Figure

import robustmpc as rm
from benchmarks.uncertain_tube import PLANTS

PLANT = rm.PolytopicSystem([(0.9, 1), (1.1, 1)], Bw=0.1)
HOSTILE = "=1 & <b>$5$_%"


def test_a_deadbeat_law_has_its_known_figures():
    plant = rm.LinearSystem(2, 1).labelled(dt=0.5)
    controllers = {"qp": rm.QPMPC(plant, 3, 2, 5, u_bounds=(-8, 1)), "deadbeat": lambda k, x: -2 * x}
    row = rm.compare(controllers, plant, [1], 6).rows["deadbeat"]
    assert (row["cost"], row["settling_time"], row["limit_use"]) == (3 + 2 * 4, 0.5, {"u_bounds": 0.25})


def test_every_controller_meets_the_same_plants_and_disturbances():
    plain, robust = rm.RobustMPC(PLANT, 1, 1), rm.RobustMPC(PLANT, 1, 1, w_bounds=(-1, 1))
    found = rm.compare({"a": plain, "tube": robust, "b": plain}, PLANT, [1], 5, runs=3, seed=4)
    assert found.rows["a"]["cost"] == found.rows["b"]["cost"]
    costs = [run.cost for run in found.runs["a"]]
    half = 4.3027 * np.std(costs, ddof=1) / 3**0.5  # Student's t for two degrees of freedom
    assert found.intervals["a"]["cost"] == pytest.approx((np.mean(costs) - half, np.mean(costs) + half), rel=1e-4)


def test_a_controller_with_no_input_is_counted_and_stops_nothing():
    tube = rm.TubeMPC(PLANT, 1, 1, 2, u_bounds=(-1, 1), w_bounds=(-1, 1))
    found = rm.compare({"tube": tube, "robust": rm.RobustMPC(PLANT, 1, 1)}, PLANT, [50], 4, runs=2)
    assert (found.rows["tube"]["failed_runs"], "failed runs" in repr(found)) == (2, True)
    assert len(found.plot().axes[0].lines) == 1


def test_names_stay_text_everywhere(cli):
    mpc = rm.RobustMPC(PLANT, 1, 1, u_bounds=(-1, 2))
    found = rm.compare({HOSTILE: mpc, rm.Math(r"$\theta$ & co"): mpc}, PLANT, [1], 5, runs=2)
    assert "<b>" not in found._repr_html_()
    assert list(csv.reader(found.to_csv().splitlines()))[1][0] == f"'{HOSTILE}"
    assert r"=1 \& $<$b$>$\$5\$\_\% & $\theta$ \& co" in found.to_latex("table.tex")
    found.plot().savefig("overlay.png")
    if shutil.which("pdflatex"):
        Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table.tex}\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True)


def test_the_region_plot_has_the_maximal_set_and_the_shares():
    plant, axis = PLANTS["chen-0.4"], Figure().subplots()
    figure = rm.plot_region({"tube": plant.controller(rm.TubeMPC, 10)}, rays=24, ax=axis)
    maximal, tube = (text.get_text() for text in axis.get_legend().get_texts()[:2])
    assert (figure, maximal) == (axis.figure, "maximal set")
    assert 80 <= int(tube.removeprefix("tube: ").removesuffix("%")) <= 85


def test_plots_draw_into_given_axes():
    run, axes = rm.simulate(angular(), angular().system, [1, 0], 3), Figure().subplots(2)
    assert run.plot([0], [0], ax=axes) is rm.plot_set(angular(), run, ax=axes[0]) is axes[0].figure
    with pytest.raises(rm.InputError, match="3 Axes"):
        run.plot(ax=axes[0])


def test_objects_read_well_and_steps_are_saved(cli):
    qp = rm.QPMPC(INTEGRATOR, [1, 2], 1, 3, u_bounds=(-1, 2), terminal_set="origin")
    plan, run = qp.solve([1, 0]), rm.simulate(qp, INTEGRATOR, [1, 0], 40)
    assert "u_bounds      -1 to 2" in repr(qp)
    assert "40 optimal" in repr(run)
    for item in (
        qp,
        plan,
        run,
        angular(),
        angular().solve([1, 0]),
        rm.verify_stability(qp),
        angular().tabulate([[1, 0]]),
    ):
        assert item._repr_html_().startswith("<table>")
        assert "\n" in repr(item)
    for k, item in enumerate((plan, angular().solve([1, 0]))):
        rm.save(item, f"{k}.json")
        assert cli(f"verify {k}.json").code == 0
