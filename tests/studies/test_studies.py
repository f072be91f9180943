import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import SMALL_LOOP

from robustmpc.studies import cluster
from robustmpc.studies.folder import StudyFolder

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
        by_the_clock = "operate beijing-line9-1 --controller qp --set noise=[0,4] --steps 3 --runs 2 --json"
        assert numbers(cli(by_the_clock, "--scheduler", cluster.scheduler_address)) == numbers(cli(by_the_clock))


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


def test_a_lost_local_worker_ends_the_study_with_a_message_and_keeps_its_runs(cli):
    import psutil

    line = f"simulate {SMALL_LOOP} --steps 60 --runs 200 --workers 2 --out cut"
    process = subprocess.Popen([sys.executable, "-m", "robustmpc", *line.split()], stderr=subprocess.PIPE, text=True)
    journal = Path("cut/runs.jsonl")
    while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 2):
        time.sleep(0.01)
    next(child for child in psutil.Process(process.pid).children() if "LokyProcess" in " ".join(child.cmdline())).kill()
    message = process.communicate()[1]
    assert (process.returncode, "worker process was lost" in message, "Traceback" in message) == (3, True, False)
    assert journal.read_text().count("\n") > 2


@pytest.mark.parametrize("lost", ["scheduler", "worker"])
def test_a_lost_cluster_ends_the_study_with_a_message(cli, lost, monkeypatch):
    import dask
    from distributed import LocalCluster

    monkeypatch.setattr(cluster, "LOST_WORKER_SECONDS", 0.5)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2.0)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "2s", "distributed.comm.retry.count": 0})
    with impatient, LocalCluster(n_workers=1, threads_per_worker=1, **options) as own:
        record = StudyFolder.record

        def record_and_lose(folder, outcome):
            record(folder, outcome)
            if own.workers:
                own.scale(0) if lost == "worker" else own.sync(own.scheduler.close)

        monkeypatch.setattr(StudyFolder, "record", record_and_lose)
        result = cli(f"simulate {SMALL_LOOP} --steps 100 --runs 200 --scheduler {own.scheduler_address} --out cut")
    assert (result.code, "finished runs are kept" in result.err) == (3, True)
    assert Path("cut/runs.jsonl").read_text().count("\n") > 1
