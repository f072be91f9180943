"""From a station table to a case, and what a terminal shows."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, SMALL_LOOP

TABLE = "name,run_time,dwell,rate\nAsh,95,30,0.2\nBirch,110,35,0.3\nCedar,85,30,0.45\nDamson,120,25,0.1\n"


@pytest.fixture(autouse=True)
def table(cli):
    Path("line.csv").write_text(TABLE)


@pytest.mark.parametrize("options", ["--trains 2", "", "--kind headway", "--kind segments", "--out cases/line.toml"])
def test_init_writes_a_case_that_runs(cli, options):
    case = cli(f"init line.csv {options} --json").json["path"]
    assert "ASSUMPTION" in Path(case).read_text("utf-8")
    assert [cli(command, case).code for command in ("verify", "simulate --steps 3", "phases")] == [0, 0, 0]
    assert cli(f"init line.csv {options}").code == 2


def test_verify_on_a_table_says_how_to_get_a_case(cli):
    result = cli("verify line.csv")
    assert result.code == 2 and "robustmpc init line.csv --trains N" in result.err


def test_the_phases_of_a_table_start_from_its_lap_and_mark_their_assumptions(cli):
    found = cli("phases line.csv --demand 0 --json").json
    assert found["headway"][:2] == pytest.approx([530, 265]) and len(found["assumptions"]) == 4


def test_a_typed_path_starts_from_the_current_folder_and_solve_names_each_train(cli):
    shown = cli("solve loop-18x14 --set table=line.csv --set trains=2 --gamma auto").out
    assert "train 2, up to leaving station Damson" in shown and shown.rstrip().endswith(" s")


def test_the_output_says_where_only_the_baseline_sheds_delay(cli):
    assert "Only under the baseline" in cli(f"simulate {SMALL_LOOP} --steps 1").out
    assert cli(f"simulate {SMALL_LOOP} --steps 1 --set terminus_margin=0 --json").json["remarks"] == []


def test_a_line_that_nothing_disturbs_stays_at_rest_and_says_so(cli):
    Path("c.toml").write_text('format = 1\nmodel = "open-line"\n[line]\ntable = "line.csv"\nalighting_share = 0.05')
    assert "Nothing disturbs this line" in cli("simulate c.toml").out and "FAILS" not in cli("verify c.toml").out
    assert cli("simulate c.toml --json").json["metrics"]["final_error"] == 0


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("--help", "numpy rich pydantic"),
        ("cases", "numpy scipy"),
        ("solve two-mass-spring", "matplotlib cvxpy piqp rich"),
    ],
)
def test_a_command_loads_only_what_it_uses(command, unused):
    code = f"import sys; from robustmpc.cli import main; main({command.split()}); "
    code += f"sys.exit(' '.join(set({unused.split()}) & set(sys.modules)) or 0)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False).stderr == ""


def test_long_work_shows_progress_only_on_a_terminal(cli, monkeypatch):
    monkeypatch.setattr("robustmpc.controllers.progress._PATIENCE", 0)
    assert cli(f"tabulate {SMALL_LOOP}").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "tabulating" in cli(f"tabulate {SMALL_LOOP}").err


def test_the_papers_print_on_a_console_without_greek():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    run = subprocess.run(
        [sys.executable, "-m", "papers", "li2017"], capture_output=True, cwd=ROOT, env=environment, check=False
    )
    assert run.returncode == 0 and b"Every reproduced claim holds" in run.stdout
