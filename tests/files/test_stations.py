from datetime import time, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustmpc as rm
from robustmpc.files import output
from robustmpc.files.stations import read_station_table
from robustmpc.files.text import read_state

pytestmark = pytest.mark.filterwarnings("ignore::lmi.errors.InputNote")
CLEAN = "name,run_time,dwell,arrival_rate,alighting_share\nArgüelles,90,20,0.25,0.1\nÓpera,100.5,25,0.2-0.5,0.05\n"
SAVED = {
    "clean": CLEAN.encode(),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and gaps": ("Line 6, weekdays\n\n" + CLEAN.replace("\n", "\n,,,,\n")).encode(),
    "headers": CLEAN.replace("name,run_time,dwell,arrival_rate", " Station , Run Time (s),DWELL,Arrival-Rate").encode(),
    "percent": CLEAN.replace("0.1\n", "10%\n").replace("0.05", "5 %").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_station_table(tmp_path / "t.csv", **options)


def assert_is_the_clean_table(table):
    assert output.plain(table) == {
        "names": ["Argüelles", "Ópera"],
        "run_time": [90, 100.5],
        "dwell": [20, 25],
        "arrival_rate": [[0.25, 0.25], [0.2, 0.5]],
        "alighting_share": [0.1, 0.05],
    }


@pytest.mark.parametrize("form", SAVED)
def test_each_way_of_saving_a_table_reads_the_same(tmp_path, form):
    assert_is_the_clean_table(read(tmp_path, SAVED[form]))


def test_a_workbook_reads_the_same(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Stations")
    header = ["Name", "Run time", "Dwell", "Arrival rate", "Alighting share (%)"]
    for row in (["Line 6"], [], header, ["Argüelles", 90, 20, 0.25, 0.1], ["Ópera", "100,5", 25, "0.2-0.5", 5]):
        sheet.append(row)
    sheet["E4"].number_format = "0%"
    book.save(tmp_path / "t.xlsx")
    assert_is_the_clean_table(read_station_table(tmp_path / "t.xlsx"))


@pytest.mark.parametrize("cell", ["1,200.5", "1.200,5", "1 200,5", "1200,5"])
def test_grouped_digits_are_read_where_they_leave_no_doubt(tmp_path, cell):
    assert read(tmp_path, f"name;run_time\nA;{cell}\nB;90").run_time[0] == 1200.5


def test_another_code_page_is_not_guessed(tmp_path):
    content = "name,dwell\nКиевская,20\nКурская,20\n".encode("cp1251")
    with pytest.raises(rm.InputError, match=r"line 2.*encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="cp1251").names == ("Киевская", "Курская")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;run_time\nA;1.234\nB;90", "row 2, column 'run_time': '1.234' may mean"),
        ("name,dwell\nA,20\n\nB,", "row 4, column 'dwell': the cell is empty"),
        ("name,dwell\nA,1:30\nB,20", "row 2.*clock time"),
        ("name,dwell\nA,nan\nB,20", "row 2.*not a number"),
        ("name,arrival_rate\nA,0,2\nB,0,3", "row 2: there are more cells"),
        ("name,dwell,run time (km)\nA,1,2\nB,1,2", "unit is not understood"),
        ("name,dwell,arival_rate\nA,1,2\nB,1,2", "did you mean 'arrival_rate'"),
        ("name,dwell,Dwell\nA,1,2\nB,1,2", "both give dwell"),
        ("name,alighting_share\nA,5\nB,1", "row 2.*5%"),
        ("name,dwell\nA,20\nB,20\nTotal,40", "row 4.*summary"),
        ('name,dwell\n"A,20\nB,20\nC,20', "row 2: a quotation mark"),
        ("A,20\nB,20", "no header row"),
        ("name,dwell\nÓpera,20\nArgüelles,20\n".encode() + b"caf\xe9,20", "line 4: the text is not UTF-8"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (b"x" * 5_000_001, "larger than the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_ambiguous_table_names_the_row_the_column_and_the_cause(tmp_path, content, message):
    with pytest.raises(rm.InputError, match=message):
        read(tmp_path, content)


@given(
    st.lists(
        st.text("=+-@'\",;$[]#a é", min_size=1).map(lambda s: " ".join(s.split())).filter(bool), min_size=2, max_size=5
    )
)
def test_any_name_survives_being_written_and_read(tmp_path_factory, names):
    table = read(tmp_path_factory.mktemp("t"), output.csv_text(["name", "dwell"], [[name, 20] for name in names]))
    assert list(table.names) == names


@pytest.mark.parametrize(
    "typed", ["0.5,-2,30", "[0.5, -2, 3e1]", "0.5 −2 30", "0,5;-2;30", "0,5 -2 30", "0,5, -2, 30", "0.5\n-2\n30\n"]
)
def test_a_state_can_be_typed_in_the_usual_ways(typed):
    np.testing.assert_array_equal(read_state(typed, 3), [0.5, -2, 30])


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("1,2", "3 entries, found 2"),
        ("1,,2,3", "missing"),
        ("1,nan,2", "entry 2"),
        ("1,(2),3", "entry 2"),
        ("1,234;2;3", "may mean"),
    ],
)
def test_a_doubtful_state_is_refused(typed, message):
    with pytest.raises(rm.InputError, match=message):
        read_state(typed, 3)


def written(tmp_path, content):
    (tmp_path / "s.csv").write_text(content, "utf-8")
    return read_station_table(tmp_path / "s.csv")


@pytest.mark.parametrize(
    ("header", "cells", "column", "values"),
    [
        ("Arrival rate (pax/h)", "900 1800 720", "arrival_rate", [0.25, 0.5, 0.2]),
        ("rate/min", "15 30 12", "arrival_rate", [0.25, 0.5, 0.2]),
        ("Rate [passengers per minute]", "15 30 12", "arrival_rate", [0.25, 0.5, 0.2]),
        ("Run time (min)", "1.5 2 2.25", "run_time", [90, 120, 135]),
        ("Run time (mm:ss)", "1:35 01:50 0:01:20", "run_time", [95, 110, 80]),
        ("Run time", "00:01:35 0:01:50 80s", "run_time", [95, 110, 80]),
        ("run_time", "90 100 -", "run_time", [0, 90, 100]),
    ],
)
def test_a_stated_unit_is_converted(tmp_path, header, cells, column, values):
    rows = "".join(f"\n{name},{cell}" for name, cell in zip("ABC", cells.split(), strict=True))
    assert getattr(written(tmp_path, f"Station,{header}{rows}"), column).reshape(3, -1)[:, 0] == pytest.approx(values)


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "dwell", "alighting"], ["A", time(0, 1, 35), 0.5], ["B", timedelta(seconds=20), 0.5]):
        book.active.append(row)
    book.active["C2"].number_format, book.active["C3"].number_format = '0.0"%"', "0%"
    book.save(tmp_path / "s.xlsx")
    table = read_station_table(tmp_path / "s.xlsx")
    assert (list(table.dwell), list(table.alighting_share)) == ([95, 20], [0.005, 0.5])


@pytest.mark.parametrize("last", ["Line total,80,0.8", "合計,80,0.8", "Gesamt,26.7,0.8", "Average,26.7,0.267"])
def test_a_summary_row_is_named_under_any_label(tmp_path, last):
    with pytest.raises(rm.InputError, match=r"row 5.*summary"):
        written(tmp_path, f"name,dwell,rate\nA,20,0.2\nB,30,0.3\nC,30,0.3\n{last}")


@pytest.mark.parametrize(
    ("content", "note", "names"),
    [
        ("name,rate\nA,0.2\nB,0.3\nC,0.3\nA,0.2", "row 5.*first station again", "ABC"),
        ("Station,Name,rate\nS1,A,0.2\nS2,B,0.3\nS3,C,0.3", "'Station' is not used", "ABC"),
        ("name,rate\nA,0.1\nB,0.2\nC,0.3", "row 4.*read as a station", "ABC"),
        ("name,rate\nA,0.2\nB,0.2\nTotal,0.2", "row 4.*read as a station", ["A", "B", "Total"]),
    ],
)
def test_a_doubtful_row_or_column_gets_a_note(tmp_path, content, note, names):
    with pytest.warns(UserWarning, match=note):
        assert written(tmp_path, content).names == tuple(names)


def test_a_time_that_a_spreadsheet_took_for_hours_is_refused(tmp_path):
    with pytest.raises(rm.InputError, match=r"row 2.*type 0:01:35"):
        written(tmp_path, "name,dwell (mm:ss)\nA,01:35:00\nB,0:20")
