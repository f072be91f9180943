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
        f"operate {SMALL_LOOP.partition(' --gamma')[0]} --controller all,revised --train 2 --delay 30 --out day",
        "bench --sizes 6x4 --solvers structured",
    ],
)
def test_a_command_runs(cli, line):
    assert cli(line).code == 0


def test_an_incident_with_no_plan_gets_remedies(cli):
    result = cli("incident beijing-line9-1 --station Keyilu --delay 100 --json")
    assert (result.code, bool(result.json["remedies"])) == (1, True)


def test_a_simulated_day_is_fitted_and_replayed(cli):
    assert cli("operate loop-18x14 --controller none --out day").code == 0
    assert cli("fit day/departures-none.csv loop-18x14 --out fitted.toml").code == 0
    assert cli("operate fitted.toml --replay day/departures-none.csv").code == 0


@pytest.mark.parametrize("line", ["solve", "import-gtfs", "solve two-mass-spring --stat 1"])
def test_a_wrong_command_line_exits_with_2(cli, line):
    assert cli(line).code == 2
