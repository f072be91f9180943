from types import SimpleNamespace

import pytest

from lmi.solvers import compiled
from robustmpc.timing.benchmark import Benchmark, Row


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
