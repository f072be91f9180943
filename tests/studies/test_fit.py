"""`fit`, and the reader of recorded departures."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from benchmarks import lines
from robustmpc.files import departures

CASE = """format = 1
model = "loop"

[line]
stations = 12  # a comment stays
trains = 6
headway = 240
min_headway = 90
arrival_rate = [0.3, 0.5]
"""
#: The default boarding time, times the mean arrival rate. The losses are 2 to 7 s.
RATE = 0.2 * 0.4
HEADER = "date,train,station,scheduled,actual\n"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    (folder / "line.toml").write_text(CASE)
    lines.recorded(folder / "line.toml", folder / "days.csv", 6, np.random.default_rng(0), steps=30)
    return list(csv.reader((folder / "days.csv").read_text().splitlines()))


def fit(rows, delimiter=",", encoding="utf-8", **options):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter).writerows(rows)
    Path("days.csv").write_bytes(stream.getvalue().encode(encoding))
    Path("line.toml").write_text(CASE)
    return rm.fit("days.csv", "line.toml", **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_planted_rate_is_recovered_among_incidents(seed):
    assert abs(lines.planted(seed)[0]) < 0.1


def test_the_fitted_case_has_the_rate_and_the_losses(cli, recorded):
    found = fit(recorded)
    assert found.delay_rate_interval[0] < RATE < found.delay_rate_interval[1] < 1.1 * RATE
    assert found.w_bounds == pytest.approx((2, 7), abs=0.5)
    assert 0.97 < found.coverage < 1
    Path("wrong.toml").write_text(CASE + "boarding_time = 0.05\n")
    assert cli("fit days.csv wrong.toml --out fitted.toml").code == 0
    service = rm.load_case("fitted.toml").service()
    assert service.boarding_time == pytest.approx(0.2, rel=0.1)
    assert service.loss[0] == pytest.approx(found.w_bounds)
    assert "# a comment stays" in Path("fitted.toml").read_text()
    assert cli("incident fitted.toml --train 3 --delay 60").code == 0
    assert cli("fit days.csv wrong.toml --out fitted.toml").code == 2


def later(time, hours, wrap):
    hour = int(time[:2]) + hours
    return f"{hour % 24 if wrap else hour}{time[2:]}"


SAVED = {
    "semicolons": lambda rows: fit([[cell.replace(".", ",") for cell in row] for row in rows], ";"),
    "tabs in UTF-16": lambda rows: fit(rows, "\t", "utf-16"),
    "a title": lambda rows: fit([["Line 6"], [], *rows], encoding="utf-8-sig"),
    "other columns": lambda rows: fit([["remark", *row[::-1]] for row in rows]),
    "other names": lambda rows: fit([["Service date", "Vehicle", "Stop", "Planned", "Actual time"], *rows[1:]]),
    "any order": lambda rows: fit([rows[0], *np.random.default_rng(0).permutation(rows[1:]).tolist()]),
    "past 24:00": lambda rows: fit([rows[0], *([*r[:3], later(r[3], 17, 0), later(r[4], 17, 0)] for r in rows[1:])]),
    "past midnight": lambda rows: fit([rows[0], *([*r[:3], later(r[3], 17, 1), later(r[4], 17, 1)] for r in rows[1:])]),
    "doubled rows": lambda rows: fit(rows + rows[:200]),
}


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_is_saved(cli, recorded, way):
    plain, found = fit(recorded), SAVED[way](recorded)
    assert (found.departures, found.delay_rate) == pytest.approx((plain.departures, plain.delay_rate), rel=1e-4)


def test_missing_rows_blank_times_and_short_trips_cost_rows_and_not_the_answer(cli, recorded):
    rng = np.random.default_rng(0)
    rows = [row for row in recorded[1:] if rng.random() > 0.05 and not (row[1] == "3" and int(row[2]) > 8)]
    rows = [[*row[:4], ""] if rng.random() < 0.03 else row for row in rows]
    with pytest.warns(UserWarning, match="no actual time"):
        found = fit([recorded[0], *rows])
    assert found.delay_rate == pytest.approx(RATE, rel=0.1)
    assert found.departures < 0.9 * fit(recorded).departures


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty|missing"),
        (HEADER, "no rows"),
        ("date,train,station,scheduled\n1,1,1,7:00", "'actual' is missing"),
        (HEADER.replace("\n", ",actual\n"), "two columns"),
        (HEADER + "d,1,1,7:00,soon", "row 2, column 'actual'"),
        (HEADER + "d,1,1,7:00:00,5,7:00:09,5", "row 2: there are more cells"),
        (HEADER + "d,1,Atlantis,7:00,7:01", "no station 'Atlantis'"),
        (HEADER + "d,1,1,7:00,7:01", "a fit needs 30"),
    ],
)
def test_a_wrong_file_names_its_cause_and_writes_nothing(cli, content, cause):
    Path("days.csv").write_text(content)
    result = cli("fit days.csv loop-18x14 --out fitted.toml")
    assert (result.code, Path("fitted.toml").exists()) == (2, False)
    assert re.search(cause, result.err)


def test_an_oversized_file_is_refused(cli, monkeypatch):
    monkeypatch.setattr(departures, "MAX_BYTES", 10)
    Path("days.csv").write_text(HEADER)
    assert "limit" in cli("fit days.csv loop-18x14").err


@given(st.integers(0, 86_399), st.integers(-3000, 3000), st.sampled_from(["clock", "am/pm", "stamp"]))
def test_a_delay_is_read_whatever_the_clock_shows(tmp_path_factory, scheduled, delay, style):
    def shown(seconds):
        hour, rest = (seconds // 3600) % 24, f"{seconds // 60 % 60:02}:{seconds % 60:02}"
        if style == "am/pm":
            return f"{hour % 12 or 12}:{rest} {'AM' if hour < 12 else 'PM'}"
        return f"{'2026-03-01T' if style == 'stamp' else ''}{hour:02}:{rest}"

    path = tmp_path_factory.mktemp("clock") / "day.csv"
    path.write_text(f"{HEADER}2026-03-01,1,A,{shown(scheduled)},{shown(scheduled + delay)}\n")
    rows = departures.read_departures(path)
    assert (rows.scheduled[0], rows.actual[0]) == (scheduled, scheduled + delay)
