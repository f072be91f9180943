from types import SimpleNamespace

import pytest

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
