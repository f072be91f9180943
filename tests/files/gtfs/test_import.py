import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT

from robustmpc.files.gtfs import feed as gtfs_feed

FEEDS = ROOT.parent / "shared" / "data" / "gtfs"
real = pytest.mark.skipif(not FEEDS.is_dir(), reason="the real feeds are not here")
TABLES = {
    "routes": "route_id,route_short_name,route_long_name\nring,R,Circle\nx1,X,East\nx2,X,West",
    "stops": "stop_id,stop_name,parent_station\na,=1+1,\na2,Other platform,a\nb,Ópera,\nc,C,\nd,D,",
    "trips": "route_id,service_id,trip_id,direction_id\nring,wk,lap,0\nring,wk,short,1\n"
    "x1,wk,e1,0\nx1,wk,e2,0\nx1,wk,e3,0",
    "calendar": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
    "wk,1,1,1,1,1,0,0,20200106,20201231",
    "frequencies": "trip_id,start_time,end_time,headway_secs\nlap,6:00:00,8:00:00,200\nlap,24:00:00,25:00:00,600",
    "stop_times": "trip_id,stop_id,stop_sequence,arrival_time,departure_time\n"
    "lap,a2,10,24:07:00,\nlap,a,1,23:59:40,24:00:00\nlap,b,2,24:01:00,24:01:30\nlap,c,3,,\nlap,d,9,24:04:30,24:05:00\n"
    "short,b,1,7:00:00,7:00:00\nshort,a,2,7:02:00,7:02:00\n"
    + "".join(
        f"e{k},{stop},{s},8:{5 * k + 2 * s:02}:00,8:{5 * k + 2 * s:02}:20\n"
        for k in (1, 2, 3)
        for s, stop in enumerate("bcd")
    ),
}


def write_feed(encoding="utf-8-sig", **changes):
    with zipfile.ZipFile("feed.zip", "w") as archive:
        for name, content in (TABLES | changes).items():
            archive.writestr(f"gtfs/{name}.txt", content.encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_loop_is_derived_from_frequencies_blank_times_and_times_past_midnight(cli, encoding):
    write_feed(encoding)
    found = cli("import-gtfs feed.zip --route r --out c.toml --json").json
    assert (found["stations"], found["loop"], found["headway"], found["trains"]) == (4, True, 200, 3)
    assert (found["names"], found["run_time"], found["dwell"]) == (
        ["=1+1", "Ópera", "C", "D"],
        [120, 60, 90, 90],
        [20, 30, 0, 30],
    )
    assert "\n'=1+1," in Path("c-stations.csv").read_text("utf-8") and "ASSUMPTION" in Path("c.toml").read_text("utf-8")
    assert (cli("verify c.toml").code, cli("simulate c.toml").code) == (0, 0)
    assert cli("import-gtfs feed.zip --route R --window 24:00-26:00 --json").json["headway"] == 600
    assert cli("import-gtfs feed.zip --route R --out c.toml").code == 2


def test_an_open_line_is_derived_from_a_folder(cli):
    write_feed()
    zipfile.ZipFile("feed.zip").extractall()
    found = cli("import-gtfs gtfs --route x1 --date 2020-03-04 --arrival-rate 0.3,0.4 --out c.toml --json").json
    assert (found["loop"], found["headway"], found["run_time"]) == (False, 300, [0, 100, 100])
    assert (cli("verify c.toml").code, cli("simulate c.toml").code) == (0, 0)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ("--route X", {}, "x1: X East\n  x2: X West"),
        ("--route rng", {}, "did you mean 'ring'"),
        ("--route R --date 2020-03-07", {}, "does not run on 2020-03-07"),
        ("--route R --direction 2", {}, "choose from 0, 1"),
        ("--route R --window 9:00-10:00", {}, "no departure"),
        ("--route R", {"trips": TABLES["trips"] + "\nring,wk,lap,0"}, "duplicate trip ids in trips.txt: 'lap'"),
        ("--route R", {"stop_times": TABLES["stop_times"].replace("24:01:00", "soon")}, "row 4, column 'arrival_time'"),
        ("--route R", {"stop_times": TABLES["stop_times"].replace("24:0", "00:0")}, "time runs backwards"),
        ("--route R", {"calendar": TABLES["calendar"].replace("wk,1", "wk,yes")}, "row 2, column 'monday'"),
        ("--route R", {"calendar": TABLES["calendar"].replace("1231", "1331")}, "row 2, column 'end_date'"),
        ("--route R", {"stops": ""}, "stops.txt is missing"),
    ],
)
def test_a_doubtful_import_names_its_cause_and_writes_nothing(cli, options, changes, message):
    write_feed(**changes)
    result = cli(f"import-gtfs feed.zip --out c.toml {options}")
    assert result.code == 2 and message in result.err
    assert [path.name for path in Path().iterdir()] == ["feed.zip"]


def test_calendar_exceptions_add_and_remove_days_also_without_a_weekly_calendar(cli):
    exceptions = "service_id,date,exception_type\nwk,20200106,2\nwk,20200307,1"
    write_feed(calendar_dates=exceptions)
    assert cli("import-gtfs feed.zip --route R --json").json["date"] == "2020-01-07"
    assert [cli(f"import-gtfs feed.zip --route R --date {day}").code for day in (20200106, 20200307)] == [2, 0]
    write_feed(calendar_dates=exceptions, calendar="")
    assert cli("import-gtfs feed.zip --route R --json").json["date"] == "2020-03-07"
    write_feed(calendar="")
    assert "its busiest service, 'wk', is used" in cli("import-gtfs feed.zip --route R").err


@pytest.mark.parametrize("library", ["pandas", "gtfs_kit"])
def test_a_missing_extra_and_an_oversized_archive_are_refused(cli, monkeypatch, library):
    write_feed()
    monkeypatch.setitem(sys.modules, library, None)
    assert "pip install '.[gtfs]'" in cli("import-gtfs feed.zip --route R").err
    monkeypatch.setattr(gtfs_feed, "MAX_UNPACKED_BYTES", 100)
    assert "above the limit" in cli("import-gtfs feed.zip --route R").err


@real
@pytest.mark.parametrize(
    ("feed", "route", "stations", "loop"),
    [("madrid_metro", "6", 28, True), ("buenos_aires_subte", "A", 17, False), ("hyderabad_metro", "Blue", 14, False)],
)
def test_real_feeds_import_verify_and_simulate(cli, feed, route, stations, loop):
    found = cli(f"import-gtfs --route {route} --out c.toml --json", FEEDS / f"{feed}.zip").json
    assert (found["stations"], found["loop"]) == (stations, loop)
    assert not loop or (found["headway"], found["trip_time"]) == (210, 3293)
    assert (cli("verify c.toml").code, cli("simulate c.toml --steps 2").code) == (0, 0)


@real
def test_hyderabad_red_is_refused_with_its_duplicate_trip_ids(cli):
    assert "'RED.WK.0.'" in cli("import-gtfs --route Red", FEEDS / "hyderabad_metro.zip").err


def test_stop_times_of_an_undefined_trip_are_noted(cli):
    write_feed(stop_times=TABLES["stop_times"].replace("lap,a2", "LAP,a2"))
    assert "row 2: 'LAP' is not defined" in cli("import-gtfs feed.zip --route x1").err


def dates(service, days, change):
    return "service_id,date,exception_type" + "".join(f"\n{service},202001{day:02},{change}" for day in days)


SUNDAYS = {
    "trips": TABLES["trips"] + "\nring,su,slow,0",
    "frequencies": TABLES["frequencies"] + "\nslow,6:00:00,8:00:00,900",
    "stop_times": TABLES["stop_times"] + "".join(f"slow,{s},{k},6:0{k}:00,6:0{k}:00\n" for k, s in enumerate("abcda")),
}
SUNDAY = "\nsu,0,0,0,0,0,0,1,20200106,20201231"


@pytest.mark.parametrize(
    ("calendar", "exceptions", "day"),
    [
        (TABLES["calendar"] + SUNDAY, dates("wk", range(6, 20), 2), "2020-01-20"),
        (TABLES["calendar"].partition("\n")[0] + SUNDAY, dates("wk", range(6, 11), 1), "2020-01-06"),
    ],
)
def test_the_busiest_ordinary_day_is_found_behind_exceptions(cli, calendar, exceptions, day):
    write_feed(**SUNDAYS, calendar=calendar, calendar_dates=exceptions)
    found = cli("import-gtfs feed.zip --route R --json").json
    assert (found["date"], found["headway"]) == (day, 200)
    assert cli("import-gtfs feed.zip --route R --date 2020-06-07 --json").json["headway"] == 900


def test_a_stop_with_no_boarding_and_no_alighting_is_passed_through(cli):
    header, *rows = TABLES["stop_times"].splitlines()
    marked = [row + (",1,1" if row.startswith("e") and ",c," in row else ",0,1") for row in rows]
    write_feed(stop_times="\n".join([f"{header},pickup_type,drop_off_type", *marked]))
    found = cli("import-gtfs feed.zip --route x1 --json").json
    assert (found["names"], found["run_time"]) == (["Ópera", "D"], [0, 220])


def test_short_turns_report_both_headways(cli):
    short = "".join(
        f"s{k},{stop},{s},8:{5 * k + 2 + 2 * s:02}:20,8:{5 * k + 2 + 2 * s:02}:20\n"
        for k in (1, 2, 3)
        for s, stop in enumerate("bc")
    )
    write_feed(
        trips=TABLES["trips"] + "".join(f"\nx1,wk,s{k},0" for k in (1, 2, 3)), stop_times=TABLES["stop_times"] + short
    )
    found = cli("import-gtfs feed.zip --route x1 --json").json
    assert (found["headway"], found["shared_headway"], found["shared_stations"]) == (300, 150, ["Ópera"])
    assert "every 150 s" in cli("import-gtfs feed.zip --route x1").out


def test_blank_optional_files_backslashes_a_terminus_named_total_and_a_route_per_direction_are_imported(cli):
    tables = TABLES | {"calendar_dates": "\r\n \r\n\r\n", "stops": TABLES["stops"].replace("d,D", "d,Total")}
    with zipfile.ZipFile("feed.zip", "w") as archive:
        for name, content in tables.items():
            archive.writestr(f"gtfs\\{name}.txt", content)
    assert cli("import-gtfs feed.zip --route X --direction 0 --out c.toml --json").json["names"][-1] == "Total"
    assert cli("verify c.toml").code == 0 and "ASSUMPTION: trains return" in cli("phases c.toml").out


@real
def test_the_advice_for_hyderabad_red_works(cli):
    refused = cli("import-gtfs --route Red --direction 0", FEEDS / "hyderabad_metro.zip")
    assert refused.code == 2 and refused.err.rstrip().endswith("use --direction 1")
    found = cli("import-gtfs --route Red --direction 1 --json", FEEDS / "hyderabad_metro.zip")
    assert found.json["stations"] == 10 and "no time at their first or last stop" in found.err
    assert "13 of 264 trips are left out" in found.err
