import csv
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import typer
from helpers import SMALL_LOOP

from robustmpc.cases.loading import BUILT_IN
from robustmpc.cli import app


def test_the_demo_is_certified_at_every_step_and_matches_the_paper(cli):
    result = cli("simulate loop-18x14 --out demo --json").json
    assert result["guarantees"] == {"certified": 36}
    assert result["metrics"]["max_delay"] == pytest.approx(8, abs=0.5)
    assert result["reduction"] == pytest.approx(0.83, abs=0.03)
    rows = list(csv.DictReader(Path("demo/trajectory-robust.csv").read_text("utf-8").splitlines()))
    assert len(rows) == 37 and not any(row["note"] for row in rows)
    assert Path("demo/delays.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_case_is_listed_and_runs_from_its_copy(cli, name):
    assert name in cli("cases").out
    assert [cli(f"init {name}").code for _ in range(2)] == [0, 2]
    copy, original = (cli(f"simulate {case} --steps 2 --controller all --json").json for case in (f"{name}.toml", name))
    assert [s["metrics"] for s in copy["results"]] == [s["metrics"] for s in original["results"]]


def test_solve_prints_one_json_object(cli):
    step = cli("solve angular-positioning --state -1 0 --json").json
    assert {"u", "K", "P", "cost_bound", "gamma"} <= step.keys()
    assert step["cost_bound"] == pytest.approx(33.8872, rel=1e-4)
    assert cli("solve beijing-line9-1 --json").json["cost"] == pytest.approx(593.775, abs=1e-3)
    refused = cli("solve loop-18x14 --uncertainty paper --json")
    assert (refused.code, refused.json["status"]) == (1, "infeasible") and "2.944" in refused.err


def test_verify_gives_the_horizon_that_theorem_3_1_needs(cli):
    short = cli("verify beijing-line9-3 --terminal origin --horizon 3")
    assert short.code == 1 and "smallest feasible horizon is 5" in short.out
    assert cli("verify beijing-line9-3 --terminal origin --horizon 5").code == 0
    assert cli("verify beijing-line9-3").code == 3
    first = cli("verify beijing-line9-1 --json").json
    assert (first["verdict"], first["smallest_horizon"]) == ("proved", 2)
    assert first["values"][:4] == pytest.approx([593.775, 96.313, 11.195, 1.154], abs=1e-3)
    assert all(condition["holds"] for condition in first["conditions"])


def test_scenario_2_runs_to_its_end_with_one_softened_step(cli):
    assert cli("simulate beijing-line9-2 --json").json["guarantees"] == {"optimal": 19, "softened": 1}


def test_phases_and_the_monte_carlo_study_have_their_json_keys(cli):
    diagram = cli("phases line14 --demand 8 --out p --json").json
    assert (diagram["trains"][20], diagram["headway"][20]) == (21, pytest.approx(78.86, abs=0.01))
    study = cli("simulate guangzhou --controller TR-OT --runs 30 --seed 1 --workers 1 --json").json
    for name, published in (("total_timetable_deviation", 347.26), ("total_overlap_time", 148.67)):
        low, high = study["confidence_intervals"][name]
        assert low < study["metrics"][name] == pytest.approx(published, rel=0.05) and study["metrics"][name] < high


def test_a_saved_table_controls_a_simulation(cli):
    assert cli(f"tabulate {SMALL_LOOP} --entries 3 --out t.json --json").json["entries"] == 3
    assert cli("verify t.json --exact").code == 0
    assert cli(f"simulate {SMALL_LOOP} --table t.json --steps 5 --json").json["guarantees"] == {"certified": 5}
    assert "the table is for 6 states" in cli("simulate loop-18x14 --table t.json").err
    for change, part in (("arrival_rate=[0.2,0.9]", "system"), ("u_bounds=[-5,5]", "limits")):
        assert f"differ in their {part}" in cli(f"simulate {SMALL_LOOP} --table t.json --set {change}").err


@pytest.mark.parametrize("other", ["u_norm=1", "x_bounds=[-1,1]"])
def test_a_table_is_refused_for_another_kind_of_limit_with_the_same_numbers(cli, tmp_path, other):
    system = "[system]\nA = [[0.9, 0], [0, 0.9]]\nB = [[1, 0], [0, 1]]\n[controller]\nQ = 1\nR = 0.01\n"
    (tmp_path / "c.toml").write_text('format = 1\nmodel = "robust"\nstate = [5, 5]\n' + system)
    assert cli("tabulate c.toml --set u_bounds=[-1,1] --entries 1 --out t.json").code == 0
    assert cli("simulate c.toml --set u_bounds=[-1,1] --table t.json --steps 1").code == 0
    assert "differ in their limits" in cli(f"simulate c.toml --set {other} --table t.json").err


def test_bench_compares_solvers_saves_every_format_and_shows_a_failure_as_such(cli):
    result = cli("bench --sizes 6x4,7x5 --solvers structured,clarabel --gamma 2.6 --repeats 2 --out b --json").json
    assert [row["cost_bound"] for row in result["results"][:2]] == pytest.approx([209.390] * 2, rel=1e-4)
    assert result["growth_exponents"].keys() <= {"structured", "clarabel"}
    assert {path.suffix for path in Path("b").iterdir()} == {".json", ".csv", ".md", ".tex", ".png"}
    assert json.loads(Path("b/bench.json").read_text()) == result
    hurried = cli("bench --sizes 18:22:4x14 --solvers structured --time-limit 1e-4 --out c").out
    assert "time limit of" in hurried and "skipped" in hurried and "6.1" in hurried


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve loop-18x41", "did you mean 'loop-18x14'"),
        ("solve nowhere.toml", "cannot read"),
        ("solve loop-18x14 --solver clarbel", "did you mean 'clarabel'"),
        ("solve loop-18x14 --state 1,2", "18 entries"),
        ("solve loop-18x14 --gamma fast", "gamma must be"),
        ("solve loop-18x14 --set stations=400 --set trains=300", "GB"),
        ("verify beijing-line9-1 --gamma 3", "does not apply"),
        ("verify line14 --set trains=0", "between 1 and 77"),
        ("simulate loop-18x14 --steps 0", "steps"),
        ("simulate guangzhou --runs 99999999", "above the limit"),
        ("simulate guangzhou --controller TR-XT", "did you mean"),
        ("bench --sizes 18", "like 18x14"),
        ("bench --sizes 14x18", "fewer than stations"),
        ("phases loop-18x14", "segment line"),
        ("slove", "solve"),
    ],
)
def test_bad_input_exits_with_2(cli, line, message):
    result = cli(line)
    assert result.code == 2 and message in result.err and "Traceback" not in result.err


def test_an_option_means_the_same_in_every_command():
    meanings = defaultdict(set)
    for command in typer.main.get_command(app).commands.values():
        for option in command.params:
            if option.opts[0].startswith("--") and option.opts != ["--out"]:  # --out is a file or a folder
                meanings[option.opts[0]].add(option.help)
    assert len(meanings) > 20 and all(len(found) == 1 for found in meanings.values())


def test_help_and_a_plain_run_import_nothing_heavy():
    script = """
import sys
from robustmpc.cli import main
main(["--help"])
main(["simulate", "angular-positioning", "--steps", "2"])
sys.exit(" ".join({"cvxpy", "matplotlib", "control", "dask", "distributed", "pandas"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
