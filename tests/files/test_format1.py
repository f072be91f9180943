"""Files of format 1, as each release wrote them. They are never edited."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from robustmpc.cases.fingerprint import fingerprint
from robustmpc.cases.loop import LoopKeys

STORED = Path(__file__).parent / "format1"


@pytest.mark.parametrize("path", sorted([*STORED.glob("*.toml"), *STORED.glob("*.json")]), ids=lambda path: path.name)
def test_cases_certificates_and_tables_keep_opening(cli, path):
    assert cli("verify --json", path).json["verdict"] == "proved"


@pytest.mark.parametrize("journal", sorted(STORED.glob("journals/*")), ids=lambda path: path.stem)
def test_an_unfinished_journal_resumes_and_keeps_its_runs(cli, journal):
    Path("study").mkdir()
    shutil.copy(journal, "study/runs.jsonl")
    case = [STORED / f"{journal.stem}.toml", *["--controller", "TR-T"] * (journal.stem == "guangzhou")]
    if journal.stem == "table":
        case = ["angular-positioning", "--table", STORED / "table.json"]
    result = cli("simulate --steps 3 --runs 2 --workers 1 --out study", *case)
    assert (result.code, "resuming, with 3 of 4 runs done" in result.err) == (0, True)
    (_, controller, run), metrics, *_ = json.loads(journal.read_text().splitlines()[3])
    rows = {(row["controller"], row["run"]): row for row in csv.DictReader(Path("study/runs.csv").read_text().split())}
    assert len(rows) == 4
    assert {name: float(rows[controller, str(run)][name]) for name in metrics} == metrics


def test_a_later_key_changes_the_fingerprint_only_when_it_is_used():
    class Later(LoopKeys):
        depots: int = 1

    assert fingerprint(Later(trains=3)) == fingerprint(LoopKeys(trains=3)) != fingerprint(Later(trains=3, depots=2))
