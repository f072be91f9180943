import subprocess
import sys
import time
from pathlib import Path

import pytest
from examples import SMALL_LOOP

STUDY = f"simulate {SMALL_LOOP} --steps 4 --runs 3 --seed 5 --controller robust,qp --sweep R=0.1,1 --json"


def numbers(result):
    assert result.code == 0, result.err
    return [(s["parameters"], s["controller"], s["metrics"], s["confidence_intervals"]) for s in result.json["results"]]


def test_results_depend_on_the_seed_alone_on_local_cores_and_on_dask(cli):
    from distributed import LocalCluster

    serial = numbers(cli(f"{STUDY} --workers 1"))
    assert len(serial) == 6
    assert numbers(cli(f"{STUDY} --workers 2")) == serial
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert numbers(cli(f"{STUDY} --scheduler {cluster.scheduler_address}")) == serial


def test_a_study_killed_halfway_and_resumed_equals_an_uninterrupted_one(cli):
    line = f"simulate {SMALL_LOOP} --steps 8 --runs 12 --workers 1 --json --out"
    process, journal = (
        subprocess.Popen([sys.executable, "-m", "robustmpc", *line.split(), "cut"]),
        Path("cut/runs.jsonl"),
    )
    while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 8):
        time.sleep(0.01)
    process.kill()
    process.wait()
    with journal.open("a") as stream:
        stream.write('[[0, "robust", 11], {"total_')
    assert "other settings" in cli(f"{line} cut --seed 9").err
    resumed = cli(f"{line} cut")
    assert "resuming" in resumed.err
    assert numbers(resumed) == numbers(cli(f"{line} whole"))
    for name in ("runs.csv", "summary.csv", "trajectory-robust.csv"):
        assert Path("cut", name).read_text() == Path("whole", name).read_text()
    assert "already exists" in cli(f"{line} cut").err


@pytest.mark.parametrize(
    "line",
    [
        "beijing-line9-3 --set noise=[0,3] --sweep horizon=2,4",
        "headway-14 --set noise=[0,3] --sweep Q=1,5",
        "line14 --set noise=[0,3] --sweep demand=5,12",
        "guangzhou --sweep overlap_weight=0,3",
        "angular-positioning --sweep R=1e-4,1",
        f"{SMALL_LOOP} --sweep arrival_rate=[0.2,0.3],[0.2,0.6]",
    ],
)
def test_every_model_takes_runs_and_a_sweep(cli, line):
    (_, _, first, intervals), _, (_, _, second, _), _ = numbers(
        cli(f"simulate {line} --steps 8 --runs 2 --workers 1 --json")
    )
    name = next(iter(first))
    assert intervals[name][0] < first[name] < intervals[name][1]
    assert first[name] != second[name]
