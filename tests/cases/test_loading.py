import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import TWO_MASS
from scipy.io import savemat

import robustmpc as rm
from robustmpc.cases.loading import BUILT_IN
from robustmpc.files import output

LOOP = BUILT_IN["loop-18x14"].read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_case_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(LOOP.replace("\n", "\r\n").encode(encoding))
    assert rm.load_case(tmp_path / "c.toml").contents() == rm.load_case("loop-18x14").contents()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma =", "gama =", "did you mean 'gamma'"),
        ("[line]", "[Line]", "did you mean 'line'"),
        ("trains = 14", "", "line.trains is missing"),
        ("trains = 14", "trains = 14.5", "line.trains must be a valid integer"),
        ("trains = 14", "trains = 18", "trains must be fewer"),
        ("trains = 14", "trains = 14\nsteps = 3", "belongs in [simulation]"),
        ("gamma = 2.9", "gamma = 2,9", "decimal point"),
        ("gamma = 2.9", "gamma = “auto”", "straight quotation marks"),
        ("Q = 0.1", "Q = nan", "Q must be finite"),
        ("Q = 0.1", "Q = -1", "Q must be positive semidefinite"),
        ("[-20, 25]", "[5, 25]", "u_bounds must have 0 strictly inside"),
        ("format = 1", "format = 2", "upgrade robustmpc"),
        ('"loop"', '"lop"', "did you mean 'loop'"),
    ],
)
def test_a_bad_case_gets_one_message_and_exit_code_2(cli, old, new, message):
    Path("c.toml").write_text(LOOP.replace(old, new), "utf-8")
    result = cli("solve c.toml")
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


@pytest.mark.parametrize("name", ["plant.npz", "plant.mat"])
def test_matrices_come_from_numpy_and_matlab_files(cli, name):
    A, B = np.array([A for A, _ in TWO_MASS]), TWO_MASS[0][1]
    np.savez("plant.npz", A=A, input=B, Q=np.ones(4))
    savemat("plant.mat", {"A": np.moveaxis(A, 0, 2), "input": B, "Q": np.ones(4)})
    case = f'format = 1\nmodel = "robust"\n[system]\nA = "{name}"\nB = "{name}:input"\n'
    case += f'[controller]\nQ = "{name}"\nR = 1\nu_bounds = [-1, 1]'
    Path("c.toml").write_text(case)
    assert cli("solve c.toml --state 1 1 0 0 --json").json["cost_bound"] == pytest.approx(279.653, rel=1e-4)
    assert "did you mean 'input'" in cli(f"solve c.toml --set B={name}:inputs").err
    Path(name).write_bytes(b"damaged")
    assert cli("solve c.toml").code == 2


def test_station_names_stay_text_in_every_output(cli):
    names = ["=1+1", "[bold]", "$x_1$ & co", r"$\broken{$"]
    Path("s.csv").write_text("name,arrival_rate,alighting_share\n" + "".join(f"{name},0.3,0.1\n" for name in names))
    Path("c.toml").write_text('format = 1\nmodel = "open-line"\ndescription = "[bold]x"\n[line]\ntable = "s.csv"')
    assert "[bold]x" in cli("simulate c.toml --steps 3 --out o").out
    header = next(csv.reader(Path("o/trajectory-qp.csv").read_text("utf-8").splitlines()))
    assert "delay at =1+1" in header and not any(cell.startswith("=") for cell in header)
    assert "headway at station [bold]" in cli("verify c.toml --state 0,0,90,0,0,0,0,0").out
    experiment = rm.load_case("c.toml", {"steps": 2}).experiment()
    assert r"Station 3: \$x_1\$ & co" in [
        axis.get_title() for axis in experiment.figures({"qp": experiment.run("qp")[0]}, 0)["delays"].axes
    ]
    assert output.csv_text(names[:1], [[-1.5]]) == "'=1+1\n-1.5\n"
    assert r"=1+1 & {[}bold{]} & \$x\_1\$ \& co \\" in output.latex_text(names[:3], [])
    assert r"| \[bold\] | \$x\_1\$ \& co |" in output.markdown_text(names[:3], [])


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(rm.InputError, match="No space left"):
        output.write(tmp_path / "a", "new", overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
