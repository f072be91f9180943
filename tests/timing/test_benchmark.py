from types import SimpleNamespace

import numpy as np
import pytest

import robustmpc as rm
from lmi.solvers import compiled
from robustmpc.metro import LoopLine
from robustmpc.timing.benchmark import Benchmark, Row
from robustmpc.timing.table import digits


@pytest.mark.parametrize(
    ("model", "solver", "sizes", "exponent"),
    [
        ("qp", "piqp", [(12, 3), (120, 3), (120, 10)], 2),
        ("loop", "structured", [(10, 4), (20, 4), (20, 16), (40, 16)], 2),
        ("loop", "structured", [(10, 4), (20, 8), (40, 16)], 5),
    ],
)
def test_the_growth_exponent_holds_the_second_size_fixed_unless_it_grows_with_the_line(model, solver, sizes, exponent):
    rows = [Row((n, m), solver, None, [SimpleNamespace(seconds=n**2 * m**3)]) for n, m in sizes]
    assert Benchmark(model, sizes, [solver], rows=rows).exponents() == pytest.approx({solver: exponent})


def test_bench_takes_a_case_and_a_sweep_over_vertices_and_names_the_path(cli):
    (row,) = cli("bench two-mass-spring --solvers structured --repeats 1 --json").json["results"]
    assert (row["states"], row["vertices"], row["cost_bound"]) == (4, 2, pytest.approx(279.653, rel=1e-4))
    assert row["path"] == ("direct" if compiled.KERNEL is None else "compiled")
    rows = cli("bench --model polytope --sizes 3x1x2:4:2 --solvers structured --repeats 1 --json").json["results"]
    assert [(row["vertices"], row["passed_check"]) for row in rows] == [(2, True), (4, True)]


@pytest.mark.parametrize("seconds", [(3, 2, 2.5), (1, 1.05, 1.1), (1, 9, 2)])
def test_there_is_no_exponent_without_a_clear_trend(seconds):
    sizes = [(4, 2), (6, 3), (8, 4)]
    rows = [Row(size, "structured", None, [SimpleNamespace(seconds=t)]) for size, t in zip(sizes, seconds, strict=True)]
    assert Benchmark("loop", sizes, ["structured"], rows=rows).exponents() == {}


def test_schemes_are_timed_side_by_side_in_a_table_for_a_paper(tmp_path):
    def mine(system, Q, R, **options):
        """My LMI, 100% & more"""
        return rm.schemes.kothare(system, Q, R, **options)

    schemes = {"mine_1": mine, "built in": rm.RobustMPC, "saturated": rm.schemes.saturated}
    table = rm.benchmark(schemes, [(4, 2), (8, 7), "two-mass-spring"], steps=2, repeats=2)
    own, other = table.rows["(4, 2)"]["mine_1"], table.rows["(4, 2)"]["built in"]
    assert own["cost_bound"] == pytest.approx(other["cost_bound"], rel=1e-5)
    assert (own["guarantees"], other["speed_up"]) == ({"certified": 4}, other["seconds"] / own["seconds"])
    assert "the limit is 6 inputs" in table.rows["(8, 7)"]["saturated"]["status"]
    latex = table.to_latex(tmp_path / "times.tex")
    for part in (
        r"\caption{",
        "repeats: 2",
        r"mine\_1: My LMI, 100\% \& more.",
        "speed-up",
        "cores",
        " & - & -",
    ):
        assert part in latex
    assert table.plot().axes[0].get_xscale() == "log"
    with pytest.raises(rm.InputError, match="exists"):
        table.to_csv(tmp_path / "times.tex")


def test_a_scheme_stops_at_the_time_limit_and_keeps_its_steps():
    (row,) = rm.benchmark({"slow": rm.RobustMPC}, [(4, 2)], steps=50, time_limit=1e-9).rows.values()
    assert (row["slow"]["steps"], row["slow"]["status"]) == (1, "the time limit came after 1 steps")


@pytest.mark.parametrize(
    ("schemes", "problems", "message"),
    [
        ([rm.RobustMPC], [(4, 2)], "schemes must map"),
        ({"a": rm.RobustMPC}, [(4, 2, 1)], "a problem must be"),
        ({"a": rm.RobustMPC}, [(4, 9)], "fewer than stations"),
        ({"a": rm.RobustMPC}, ["line14"], "a scheme needs a case"),
        ({"a": lambda system, Q, R: None}, [(4, 2)], "raised TypeError.*test_benchmark.py"),
    ],
)
def test_a_wrong_benchmark_is_refused(schemes, problems, message):
    with pytest.raises(rm.InputError, match=message):
        rm.benchmark(schemes, problems)


@pytest.mark.parametrize(("value", "shown"), [(0.012345, "0.0123"), (9.996, "10.0"), (12345, "12,300"), (np.nan, "-")])
def test_a_time_has_three_digits(value, shown):
    assert digits(value, 3) == shown


def test_the_table_says_that_the_published_times_are_for_another_lmi():
    run = Benchmark("loop", [(18, 14)], ["structured"], repeats=1)
    list(run.run())
    assert "is not theirs" in run.for_a_paper().caption
    assert run.for_a_paper().to_latex().count("&") == 6


def test_the_command_times_a_case_over_sizes_and_schemes(cli, tmp_path):
    line = "bench loop-18x14 --sizes 4x2,5x2 --repeats 1 --set R=9 --set gamma=none --json"
    found = cli(f"{line} --solvers structured").json["results"][0]
    expected = rm.RobustMPC(LoopLine(4, 2).system(), 0.1, 9, u_bounds=(-20, 25)).solve(np.linspace(2, 7, 4)).cost_bound
    assert (found["cost_bound"], found["published_seconds"]) == (pytest.approx(expected), None)
    rows = cli(f"{line} --schemes kothare,robust --out times").json["rows"]
    assert rows["(4, 2)"]["kothare"]["cost_bound"] == pytest.approx(expected, rel=1e-5)
    assert {path.suffix for path in (tmp_path / "times").iterdir()} == {".json", ".csv", ".tex", ".png"}
