"""Files that other programs write, or will read."""

import struct
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import INTEGRATOR
from scipy.io import loadmat, savemat

import robustmpc as rm
from lmi.errors import InputNote
from robustmpc.files import matrices, output, stations, text


def element(kind, *parts):
    content = b"".join(parts)
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_an_object_in_a_mat_file_spoils_no_matrix(tmp_path):
    savemat(path := tmp_path / "plant.mat", {"A": np.eye(2)})
    flags, shape = (element(6, struct.pack("<II", kind, 0)) for kind in (17, 13))
    handle = element(14, shape, element(5, struct.pack("<ii", 1, 1)), element(1), element(6, bytes(4)))
    path.write_bytes(path.read_bytes() + element(14, flags, *(element(1, w) for w in (b"sys", b"MCOS", b"ss")), handle))
    assert matrices.resolve("plant.mat:A", lambda _: path).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(rm.InputError, match="is a MATLAB object"):
        matrices.resolve("plant.mat:sys", lambda _: path)


def test_a_run_is_saved_in_the_format_that_its_name_has(tmp_path):
    run = rm.simulate(rm.QPMPC(INTEGRATOR, 1, 1, 3), INTEGRATOR, [1, 0], 4)
    for suffix in ("mat", "xlsx", "tex"):
        run.save(tmp_path / f"run.{suffix}")
    saved = loadmat(tmp_path / "run.mat")
    assert (saved["states"].tolist(), saved["inputs"].tolist()) == (run.states.tolist(), run.inputs.tolist())
    assert openpyxl.load_workbook(tmp_path / "run.xlsx").active["G2"].value == pytest.approx(run.inputs[0, 0])
    assert (tmp_path / "run.tex").read_text().startswith(r"\begin{tabular}")
    with pytest.raises(rm.InputError, match=r"cannot be saved as \.npz"):
        run.save(tmp_path / "run.npz")


@pytest.mark.parametrize("content", ["# x0\n1.5\n-2\n", "position (m),speed (m/s)\n1.5,-2\n", "x\r\n1.5\r\n-2"])
def test_a_state_file_may_have_a_heading(tmp_path, content):
    (tmp_path / "x.csv").write_text(content)
    assert text.read_state(str(tmp_path / "x.csv"), 2) == [1.5, -2]


@pytest.mark.parametrize("content", ["#N/A\n1\n2", "nan\n1\n2", "1\nspeed\n2"])
def test_a_bad_entry_of_a_state_is_no_heading(tmp_path, content):
    (tmp_path / "x.csv").write_text(content)
    with pytest.raises(rm.InputError, match="is not a number"):
        text.read_state(str(tmp_path / "x.csv"), 2)


def test_run_times_that_look_like_minutes_get_a_note(tmp_path):
    Path(tmp_path, "line.csv").write_text("name,run_time\nA,1.5\nB,2\nC,1.25\n")
    with pytest.warns(InputNote, match="minutes"):
        stations.read_station_table(tmp_path / "line.csv")


def test_labels_stay_plain_text(tmp_path):
    assert output.csv_text(["\x1b[31m=red\x07"], []) == "'=red\n"
    (tmp_path / "a.xlsx").write_bytes(output.xlsx(["=1+1\x1b"], []))
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A1"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
