"""Each command and controller once. CI also runs this file on the lowest versions that are allowed, with no extras."""

import pytest
from helpers import SMALL_LOOP


@pytest.mark.parametrize(
    "line",
    [
        "cases",
        "solve two-mass-spring",
        "solve two-mass-spring --solver clarabel",
        "verify double-integrator",
        "verify double-integrator-tube",
        "tabulate angular-positioning --out table.json",
        "simulate double-integrator --steps 3 --set set_point=[1,0] --set offset_free=true",
        "simulate double-integrator-tube --steps 3 --out run",
        "simulate guangzhou --steps 2 --controller TR-OT",
        f"simulate {SMALL_LOOP} --steps 2 --runs 2",
        "phases line14",
        f"incident {SMALL_LOOP.partition(' --gamma')[0]} --train 2 --delay 30 --out report",
        "bench --sizes 6x4 --solvers structured",
    ],
)
def test_a_command_runs(cli, line):
    assert cli(line).code == 0


@pytest.mark.parametrize("line", ["solve", "import-gtfs", "solve two-mass-spring --stat 1"])
def test_a_wrong_command_line_exits_with_2(cli, line):
    assert cli(line).code == 2
