import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import robustmpc as rm
from benchmarks import lines
from robustmpc.metro import LoopLine

pytestmark = pytest.mark.filterwarnings("ignore:.*does not use")

#: The size and the headway of Madrid's line 6.
RING = {"stations": 28, "trains": 16, "headway": 210, "min_headway": 90, "u_bounds": [-20, 180]}
RING_OPTIONS = "loop-18x14 --set stations=28 --set trains=16 --set headway=210 --set min_headway=90"


@pytest.mark.parametrize("seed", range(4))
def test_no_headway_falls_below_the_least_on_drawn_and_hostile_plants(seed):
    rng, line = np.random.default_rng(seed), LoopLine(28, 16, headway=210, min_headway=90)
    running, x = line.tube(0.1, 0.1, 30, u_bounds=(-20, 180), w_bounds=(2, 7)).start(), 240 * np.eye(28)[20]
    for _ in range(32):
        u, ahead = running.step(x).u, np.roll(x, -1)[12:]
        closing = x[12:] - ahead + u < -4.5
        rates, w = rng.uniform(0.2, 0.5, 16), rng.uniform(2, 7, 16)
        if seed < 2:  # whatever closes a gap further or, for the other seed, keeps trains late
            rates, w = (np.full(16, 0.5), np.where(closing, 2, 7)) if seed else (np.where(closing, 0.2, 0.5), 7)
        x = np.append(x[1:13], ahead + (x[12:] - ahead + u + w) / (1 - 0.2 * rates))
        assert (210 + x[12:] - ahead).min() >= 90
        assert -20 <= u.min() <= u.max() <= 180
    assert np.abs(x[12:]).max() < 4


def test_the_train_behind_is_held_for_as_long_as_the_headway_needs():
    found = rm.incident(rm.load_case("loop-18x14", RING), {8: 240})
    orders = {order.train: order for order in found.orders}
    assert (found.verdict, orders[8].action, orders[9].action) == ("proved", "hurry", "hold")
    assert orders[9].seconds >= 240 - 120 * (1 - 0.2 * 0.5) - 2
    assert found.largest_delay == pytest.approx(290, abs=0.01)
    assert found.least_headway >= 90
    assert found.typical_recovery_steps <= found.recovery_steps


@pytest.mark.parametrize("seed", range(10))
def test_a_seeded_incident_is_carried_out_as_printed(seed):
    assert lines.run_incident(seed) in ("carried out", "no plan")


@pytest.mark.parametrize(
    ("changes", "delays"),
    [
        ({}, {8: 240}),
        ({"stations": 12, "trains": 7}, {4: 280}),
        ({"stations": 14, "trains": 8, "arrival_rate": [0.2, 0.48]}, {4: 110.4}),
        ({"stations": 10, "trains": 6, "w_bounds": [[2, 2, 2, 2, 2, -15], [7] * 6]}, {3: 200}),
        ({"stations": 10, "trains": 6}, {1: 150, 4: 40}),
    ],
)
def test_every_order_is_after_now_and_the_printed_recovery_holds(changes, delays):
    case = rm.load_case("loop-18x14", RING | changes)
    found = rm.incident(case, delays)
    assert all(order.time > 0 and 1 <= order.train <= case.line.trains for order in found.timetable)
    assert set(found.orders) <= set(found.timetable)
    assert found.typical_recovery_steps <= found.recovery_steps
    lines.carry_out(case.service(), delays, found.timetable, str(found), np.random.default_rng(0))


def test_the_simulator_notices_a_hold_that_is_cut_short():
    case = rm.load_case("loop-18x14", RING | {"stations": 12, "trains": 7})
    found = rm.incident(case, {4: 240})
    short = [replace(o, time=o.time - 5, delay=o.delay - 5) if o == found.orders[0] else o for o in found.timetable]
    with pytest.raises(AssertionError):
        lines.carry_out(case.service(), {4: 240}, short, str(found), np.random.default_rng(0))


def test_the_delay_that_could_be_absorbed_is_proved_and_so_is_each_remedy():
    line = RING | {"stations": 12, "trains": 7, "u_bounds": [-20, 25]}
    found = rm.incident(rm.load_case("loop-18x14", line), {4: 150})
    said = int(re.search(r"up to (\d+) s could", str(found))[1])
    hold, headway = (int(re.search(rf"{words} of (\d+) s", str(found))[1]) for words in ("holds", "headway"))
    assert found.verdict == "violated"
    for changes, delay in (({}, said), ({"u_bounds": [-20, hold]}, 150), ({"min_headway": headway}, 150)):
        assert rm.incident(rm.load_case("loop-18x14", line | changes), {4: delay}).verdict == "proved"


def test_layover_shortens_the_recovery():
    line = RING | {"stations": 12, "trains": 8}
    plain = rm.incident(rm.load_case("loop-18x14", line), {4: 200})
    with_layover = rm.incident(rm.load_case("loop-18x14", line | {"layover": {"1": 100, "7": 100}}), {4: 200})
    assert with_layover.recovery_minutes < 0.7 * plain.recovery_minutes


def test_an_open_line_gives_orders_only_to_its_own_trains():
    found = rm.incident(rm.load_case("beijing-line9-1", {"trains": 10, "min_headway": 90}), {10: 100})
    assert found.verdict == "proved"
    assert {order.train for order in found.timetable} == set(range(1, 11))


def test_a_key_that_an_incident_ignores_gets_a_note(cli):
    result = cli(f"incident {RING_OPTIONS} --train 8 --delay 9 --set terminus_margin=90 --set gamma=3")
    assert "does not use" in result.err and "terminus_margin" in result.err and "gamma" in result.err


def test_with_no_plan_the_command_says_what_would_do(cli):
    result = cli(f"incident {RING_OPTIONS} --train 8 --delay 240 --json --out report")
    assert (result.code, result.json["remedies"][0]) == (1, "allow holds of 130 s")
    assert result.json["largest_delay"] == pytest.approx(135, abs=0.01)
    assert sorted(path.name for path in Path("report").iterdir()) == ["incident.json", "time-distance.png"]


def test_stations_are_found_by_name_and_the_proof_is_saved(cli):
    result = cli(
        "incident beijing-line9-1 --delay 30 --delay 10 --out report", "--station", "keyilu", "--station", "Military"
    )
    assert (result.code, "has left Keyilu, 30 s late" in result.out) == (0, True)
    assert json.loads(Path("report/incident.json").read_text())["least_headway"] >= 160 - 1e-5
    assert cli("verify report/certificate.json").code == 0


def test_a_station_of_a_loop_may_be_any():
    assert rm.incident("loop-18x14", {"1": 30, "17": 20}).late[0].endswith("has left station 1, 30 s late")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("loop-18x14 --train 15 --delay 9", "train"),
        ("loop-18x14 --train 1 --delay -9", "delay"),
        ("loop-18x14 --train 1", "--delay"),
        ("loop-18x14 --train 1 --train 1 --delay 9", "twice"),
        ("beijing-line9-1 --station Keyiloo --delay 9", "did you mean 'Keyilu'"),
        ("line14 --train 1 --delay 9", "'loop' or 'open-line'"),
        ("loop-18x14 --train 1 --delay 9 --set min_headway=90", "needs headway"),
    ],
)
def test_a_wrong_incident_is_refused(cli, line, cause):
    result = cli(f"incident {line}")
    assert (result.code, cause in result.err) == (2, True)


def test_signals_hold_trains_apart_under_any_controller():
    case = rm.load_case("loop-18x14", RING | {"stations": 8, "trains": 5, "gamma": "none", "state": 240 * np.eye(8)[5]})
    metrics = {name: case.experiment().run(name)[1] for name in ("none", "lqr", "tube")}
    assert all(own["least_headway"] >= 90 - 1e-6 for own in metrics.values())
    assert (metrics["none"]["signal_holds"] > 0, metrics["tube"]["signal_holds"]) == (True, 0)
