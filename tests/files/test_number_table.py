"""States, matrices and schedules go through one reader, which says what it skipped or guessed."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import robustmpc as rm
from robustmpc.files import output
from robustmpc.files.number_table import Expected, read

NAMES = ["angle (rad)", "speed", "load"]


def noted(content, key="state", size=3, names=()):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        values = read(content, "file", Expected(key, size, [names]))
    return values.squeeze().tolist(), " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("30,45,0", ""),
        ("[30, 45, 0]", ""),
        ("[\n 30,\n 45,\n 0\n]", ""),
        ("x0 = [30; 45; 0];", ""),
        ("(30, 45, 0)", ""),
        ("30 45\n0", "line by line"),
        ("station,delay\n1,30\n2,45\n3,0\n", "numbers of the rows"),
        ("stop;delay\n1;30\n2;45\n3;0\n", "numbers of the rows"),
        (pd.DataFrame({"delay": [30, 45, 0]}).to_csv(), "numbers of the rows"),
        (pd.Series([30, 45, 0]).to_csv(), "numbers of the rows"),
        (pd.DataFrame([[30, 45, 0]]).to_csv(index=False), "numbers of the columns"),
        ("Station 1,Station 2,Station 3\n30,45,0\n", "skipped"),
        ("Delays on 3 May\n30\n45\n0\n", "3 May"),
        ("Delays on 3 May\n30 45 0\n", "3 May"),
        ("Morning report,,\n,,\na,b,c\n30,45,0\n", "are skipped"),
        ("Bank,30\nMile End,45\nStop 3,0", "names of the rows"),
        ("# times 10\n30\n45\n0", "times 10"),
        ("delay\n30,0\n45,0\n0", "decimal"),
        ("x0 =\n\n   1.0e+02 *\n\n    0.3000\n    0.4500\n         0\n", "factor 100"),
        ("x2,x0,x1\n0,30,45", "order of their names"),
    ],
)
def test_a_state_reads_the_same_however_it_was_saved(content, note):
    values, said = noted(content)
    assert values == pytest.approx([30, 45, 0])
    assert note in said if note else not said


@pytest.mark.parametrize(
    "content",
    [
        "load,Angle,speed\n3,1,2",
        "speed,2\nload,3\nangle (rad),1",
        "# speed load angle\n2 3 1",
        "name,value\nload,3\nspeed,2\nangle,1",
    ],
)
def test_the_cases_own_names_decide_the_order(content):
    assert noted(content, names=NAMES)[0] == [1, 2, 3]


def test_a_heading_with_the_cases_own_names_in_order_needs_no_note():
    assert noted("angle,speed,load\n1,2,3", names=NAMES) == ([1, 2, 3], "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,30\n2,45\n3,0", "may be one number, or the number of a row"),
        ("station,delay\n4,30\n9,45\n7,0", "has 2 columns"),
        ("0\n1.5\n2\n3", "header=False"),
        ("speed,angle,lode\n1,2,3", "make them the same"),
        ("1\n1.0e-03 *\n2\n3", "common factor"),
    ],
)
def test_an_ambiguous_state_is_refused_with_its_cause(content, cause):
    with pytest.raises(rm.InputError, match=cause):
        noted(content, names=NAMES)


def test_a_matrix_from_matlabs_window_is_scaled_and_its_blocks_are_joined():
    content = "B =\n\n  1.0e-03 *\n\n  Columns 1 through 2\n\n 0.0050  1\n 0.9950  2\n\n  Column 3\n\n 3\n 4\n"
    values, said = noted(content, "B", None)
    np.testing.assert_allclose(values, [[5e-6, 1e-3, 3e-3], [9.95e-4, 2e-3, 4e-3]])
    assert "factor 0.001" in said


@pytest.mark.parametrize(("key", "content"), [("measured", "0,1,2\n1.0,0,0\n0,0,1"), ("set_points", "0\n5\n6")])
def test_a_row_that_may_be_the_header_of_pandas_gets_a_note(key, content):
    assert "header=False" in noted(content, key, None)[1]
    assert noted("0,1\n-2.5,0.5", "A", None) == ([[0, 1], [-2.5, 0.5]], "")


def test_a_schedule_loses_its_column_of_steps_and_follows_the_names():
    assert noted("step,speed,angle,load\n0,2,1,3\n1,5,4,6", "set_points", None, NAMES)[0] == [[1, 2, 3], [4, 5, 6]]


def test_a_case_and_the_command_line_read_states_by_name(cli, tmp_path):
    system = 'A = "A.csv"\nB = [0, 0.1]\nstate_names = ["angle", "speed"]'
    (tmp_path / "c.toml").write_text(f'format = 1\nmodel = "robust"\n[system]\n{system}\n[controller]\nQ = 1\nR = 1\n')
    (tmp_path / "A.csv").write_text(",speed,angle\nspeed,0.9,0\nangle,0.1,1\n")
    (tmp_path / "s.csv").write_text("speed,angle\n-3,1\n")
    expected = rm.RobustMPC(rm.LinearSystem([[1, 0.1], [0, 0.9]], [0, 0.1]), 1, 1).solve([1, -3]).u
    for option in ("--state s.csv", "--set state=s.csv"):
        assert cli(f"solve c.toml --json {option}").json["u"] == pytest.approx(expected)


@given(
    arrays(float, st.tuples(st.integers(2, 4), st.integers(2, 12)), elements=st.floats(-1e9, 1e9)), st.integers(0, 4)
)
def test_what_numpy_and_pandas_write_reads_back(matrix, way):
    frame, saved = pd.DataFrame(matrix), io.StringIO()
    np.savetxt(saved, matrix, header="a matrix")
    content = [
        saved.getvalue(),
        frame.to_csv(),
        frame.add_prefix("c").to_csv(sep=";", decimal=",", float_format="%.17e"),
        np.array2string(matrix, floatmode="unique", precision=17),
        str(matrix.tolist()),
    ][way]
    np.testing.assert_allclose(noted(content, "M", None)[0], matrix, rtol=1e-15)


@given(st.text('a\r\n",=', min_size=1, max_size=6))
def test_any_name_is_one_cell_of_a_csv_file(name):
    rows = list(csv.reader(io.StringIO(output.csv_text([name, "b"], [[1, 2]]), newline="")))
    assert [[cell.removeprefix("'") for cell in row] for row in rows] == [[name, "b"], ["1", "2"]]


def test_greek_letters_become_commands_that_latex_knows():
    assert r"$\theta$ in $\mu$m, $\Delta$$\lambda$ A" in output.latex_text(["θ in µm, Δλ Α"], [])
    assert output.latex_text(
        ["".join(map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA)]))], []
    ).isascii()
