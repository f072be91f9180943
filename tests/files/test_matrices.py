import numpy as np
import pandas as pd
import pytest
from helpers import INTEGRATOR
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

import robustmpc as rm
from robustmpc.files.matrices import resolve

A = np.array([[1, 0.125], [-0.5, 0.99]])


def read(folder, reference):
    return resolve(reference, folder.joinpath, "A")


@pytest.mark.parametrize(
    "content",
    [
        "1,0.125\r\n-0.5,0.99\r\n",
        "\ufeff1;0,125\n−0,5;0,99\n;\n",
        "1\t0.125\n-0.5\t0.99",
        "# A\n 1.0e+00   1.25e-01\n-5.0e-01 9.9e-01\n",
        "Plant,,\n,p,v\np,1,0.125\nv,-0.5,0.99",
        ',,\n,"1","0.125"\n,"-0.5","0.99"',
        'sep=,\n1,"0,125"\n"-0,5","0,99"',
        pd.DataFrame(A).to_csv(),
        pd.DataFrame(A, columns=["p", "v"]).to_csv(index=False),
    ],
)
def test_each_way_of_saving_a_matrix_as_text_reads_the_same(tmp_path, content):
    (tmp_path / "A.csv").write_text(content, "utf-8")
    assert (read(tmp_path, "A.csv") == A).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3", "row 2: it has 1 entries"),
        ("1,\n3,4", "row 1, column 2.*empty"),
        ("0,05\n1,5", "look decimal"),
        ("#DIV/0!,2\n3,4", "row 1, column 1"),
        ("", "no numbers"),
    ],
)
def test_a_doubtful_text_matrix_names_its_row(tmp_path, content, message):
    (tmp_path / "A.csv").write_text(content)
    with pytest.raises(rm.InputError, match=message):
        read(tmp_path, "A.csv")


def test_matlabs_cells_and_structs_and_numpys_single_arrays_are_read(tmp_path):
    cell, structs = np.empty((1, 2), object), np.zeros((1, 2), [("A", object)])
    cell[0, 0], cell[0, 1], structs[0, 0], structs[0, 1] = A, 2 * A, (A,), (2 * A,)
    savemat(tmp_path / "p.mat", {"cell": cell, "sys": {"A": A, "inner": {"A": cell}}, "all": structs, "name": "x"})
    np.save(tmp_path / "A.npy", A)
    for reference in ("p.mat:cell", "p.mat:all.A", "p.mat:sys.inner.A"):
        assert (read(tmp_path, reference) == [A, 2 * A]).all()
    assert (read(tmp_path, "p.mat:sys.A") == A).all() and (read(tmp_path, "A.npy") == A).all()
    for reference, message in (
        ("p.mat:sys", "is a struct"),
        ("p.mat:sys.B", "unknown field"),
        ("p.mat:name", "not a real"),
    ):
        with pytest.raises(rm.InputError, match=message):
            read(tmp_path, reference)


@given(
    arrays(float, st.tuples(st.integers(2, 4), st.integers(2, 4)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from([" ", ", "]),
)
def test_a_matrix_in_matlabs_notation_reads_back(matrix, gap):
    text = "[" + "; ".join(gap.join(map(repr, row)) for row in matrix.tolist()) + "]"
    assert (matrix == rm.Polytope(text, 1).A).all() and (rm.Polytope(text + "'", 1).A == matrix.T).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("eye(2)", r"plant\.mat:sys\.A"),
        ("[1 - 2; 3 4]", "'-' is not a number"),
        ("[1 2; 3]", "row 2"),
        ("[1,5 2,5]", "decimal"),
    ],
)
def test_other_text_is_refused_with_the_forms_that_are_read(text, message):
    with pytest.raises(rm.InputError, match=message):
        rm.LinearSystem(text, [0, 1])


def test_what_has_two_readings_keeps_its_reading_and_gets_a_note(tmp_path):
    np.savez(tmp_path / "p.npz", A=np.dstack([A, 2 * A]))
    with pytest.warns(UserWarning, match="first axis"):
        assert (read(tmp_path, "p.npz") == np.dstack([A, 2 * A])).all()
    with pytest.warns(UserWarning, match=r"lie in \[-2, -1\] and \[1, 2\]"):
        qp = rm.QPMPC(rm.LinearSystem(np.eye(2), np.eye(2)), 1, 1, 5, u_bounds=[[-2, 1], [-1, 2]])
    assert qp.solve([0, 0]).u == pytest.approx([-1, 1])


def test_none_in_a_list_of_limits_is_no_limit():
    plans = [
        rm.QPMPC(INTEGRATOR, 1, 1, 5, x_bounds=([-2, low], [2, high])).solve([2, 1])
        for low, high in ((None, None), (-99, 99))
    ]
    assert plans[0].cost == pytest.approx(plans[1].cost)
