"""Both directions of a route as one loop."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import robustmpc as rm

FEEDS = ROOT.parent / "shared" / "data" / "gtfs"
CALENDAR = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"


def write_feed(back="DCBA", gaps=(240,), days="1,1,1,1,1,0,0", *, blocks=True):
    """Each way has three runs of 100 s and two stops of 20 s. The turn-backs take 320 and 200 s."""
    trips, times = ["route_id,service_id,trip_id,direction_id,block_id"], []
    for k, start in enumerate(7 * 3600 + np.cumsum(np.resize(gaps, 24))):
        for way, (stops, first) in enumerate((("ABCD", start), (back, start + 340 + 320))):
            trips.append(f"r,s,t{k}-{way},{way},{k % 5 if blocks else ''}")
            for place, stop in enumerate(stops):
                arrival = first + max(120 * place - 20, 0)
                departure = arrival + (20 if 0 < place < len(stops) - 1 else 0)
                clock = [f"{own // 3600}:{own // 60 % 60:02}:{own % 60:02}" for own in (arrival, departure)]
                times.append(f"t{k}-{way},{stop},{place},{clock[0]},{clock[1]}")
    tables = {
        "routes": ["route_id,route_short_name", "r,1"],
        "stops": ["stop_id,stop_name", *(f"{stop},{stop}" for stop in "ABCD")],
        "calendar": [f"{CALENDAR}s,{days},20260104,20261231"],
        "trips": trips,
        "stop_times": ["trip_id,stop_id,stop_sequence,arrival_time,departure_time", *times],
    }
    Path("feed").mkdir(exist_ok=True)
    for name, rows in tables.items():
        Path("feed", f"{name}.txt").write_text("\n".join(rows))


def test_the_turn_backs_and_the_fleet_come_from_the_blocks(cli):
    write_feed()
    found = cli("import-gtfs feed --route 1 --round-trip --out line.toml --json").json
    assert found["names"] == ["A", "B (to D)", "C (to D)", "D", "C (to A)", "B (to A)"]
    assert (found["dwell"], found["trains"], found["trip_time"]) == ([200, 20, 20, 320, 20, 20], 5, 1200)
    assert found["layover"] == {"A": 140, "D": 260}
    assert "ASSUMPTION" in Path("line.toml").read_text()
    assert cli("import-gtfs feed --route 1 --round-trip --turn-back 100 --json").json["layover"] == {"A": 100, "D": 220}


def test_without_blocks_a_train_takes_the_first_trip_that_it_can_and_that_is_marked(cli):
    write_feed(blocks=False)
    found = cli("import-gtfs feed --route 1 --round-trip --json").json
    assert (found["dwell"][0], found["dwell"][3], found["trains"]) == (200, 80, 4)
    assert "does not say which train" in " ".join(found["assumed"])


def test_every_command_works_on_a_round_trip_unedited(cli):
    write_feed(blocks=False)
    assert cli("import-gtfs feed --route 1 --round-trip --out line.toml").code == 0
    for command in ("verify", "simulate", "operate --controller all", "incident --station D --delay 120"):
        assert cli(command, "line.toml").code == 0, command


def test_a_stations_two_platforms_are_told_apart_by_the_trains_other_stops(cli):
    write_feed(blocks=False)
    cli("import-gtfs feed --route 1 --round-trip --out line.toml")
    rm.operate("line.toml", {"steps": 60}, delays={2: 60}).trajectories["none"].save("day.csv")
    Path("plain.csv").write_text(Path("day.csv").read_text().replace(" (to D)", "").replace(" (to A)", ""))
    assert rm.fit("plain.csv", "line.toml") == rm.fit("day.csv", "line.toml")


@pytest.mark.parametrize(
    ("back", "options", "cause"),
    [
        ("DCB", "--round-trip", "directions do not meet"),
        ("DCBA", "--round-trip --direction 0", "takes both directions"),
        ("DCBA", "--turn-back 60", "needs --round-trip"),
        ("DCBA", "--round-trip --turn-back -1", "turn-back"),
    ],
)
def test_a_wrong_round_trip_is_refused(cli, back, options, cause):
    write_feed(back)
    result = cli(f"import-gtfs feed --route 1 {options} --out line.toml")
    assert (result.code, cause in result.err, Path("line.toml").exists()) == (2, True, False)


def test_the_default_day_is_a_working_day_and_is_named(cli):
    write_feed(days="1,1,1,1,1,1,1")
    assert "Monday" in cli("import-gtfs feed --route 1").out


@pytest.mark.parametrize(("gaps", "least"), [((200,), 90), ((200, 200, 200, 70), 70)])
def test_the_least_headway_is_90_s_or_the_closest_pair(cli, gaps, least):
    write_feed(gaps=gaps)
    cli("import-gtfs feed --route 1 --out line.toml")
    assert rm.load_case("line.toml").line.min_headway == least


@pytest.mark.skipif(not FEEDS.is_dir(), reason="the real feeds are not here")
def test_a_real_line_with_two_terminals(cli):
    found = cli("import-gtfs --route A --round-trip --out line.toml --json", FEEDS / "buenos_aires_subte.zip").json
    assert (found["stations"], found["trip_time"]) == (32, found["trains"] * found["headway"])
    assert cli("incident line.toml --train 3 --delay 120").code == 0
