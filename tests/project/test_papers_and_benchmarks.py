from importlib import import_module

import pytest

from benchmarks import reliability
from papers import __main__ as command
from papers import jin2022, li2017


@pytest.mark.parametrize("key", ["li2016", "li2017", "silvia2023", "farhi2019"])
def test_no_reproduced_claim_has_drifted(key):
    claims = import_module(f"papers.{key}").reproduce().claims
    assert {"reproduced", "differs"} <= {claim.status for claim in claims}
    assert [claim.name for claim in claims if claim.drifted] == []


@pytest.mark.parametrize("strategy", jin2022.TABLE_9)
def test_table_9_of_jin2022(strategy):
    runs = jin2022.SCENARIOS_WITHOUT_CONTROL if strategy == "TR-S" else jin2022.SCENARIOS
    assert not jin2022.held("", strategy, jin2022.TABLE_9[strategy], jin2022.means(strategy, runs)).drifted


def test_a_drift_fails_the_command(monkeypatch, capsys):
    monkeypatch.setitem(li2017.TABLE_5, "u", [[-10]])
    assert command.main(["li2017"]) == 1
    assert "DRIFTED" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["small", "printed", "table", "qp", "tube", "workers", "gtfs", "schemes", "margins", "lines"]
)
def test_a_benchmark_gives_a_full_table(name):
    table = import_module(f"benchmarks.{name}").run(quick=True)
    assert table.count("\n|") >= 2 and "nan" not in table


@pytest.mark.parametrize("kind", range(len(reliability.QUESTIONS)), ids=[q.__name__ for q in reliability.QUESTIONS])
def test_a_slice_of_the_reliability_benchmark_has_no_wrong_answer(kind):
    outcomes = [reliability.judge(kind + k * len(reliability.QUESTIONS)) for k in range(8)]
    assert "wrong" not in outcomes and outcomes.count("right") >= 6


def test_the_papers_tables_are_written(tmp_path):
    assert command.main(["li2017", "--out", str(tmp_path)]) == 0
    assert "reproduced" in (tmp_path / "li2017.csv").read_text("utf-8")
    assert "\\caption" in (tmp_path / "li2017.tex").read_text("utf-8")
    assert command.main(["li2017", "--out", str(tmp_path)]) == 2
