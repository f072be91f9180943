import json
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_LOOP, angular, loop, two_mass

import robustmpc as rm
from robustmpc.files.output import plain


def test_a_certificate_passes_the_exact_check_and_a_changed_or_cut_one_does_not(cli):
    assert cli("solve loop-18x14 --out c.json").code == 0
    assert cli("verify c.json --exact --json").json["verdict"] == "proved"
    text = Path("c.json").read_text()
    data = json.loads(text)
    assert {"format", "K", "P", "cost_bound"} <= data.keys()
    data["K"][3][5] += 1e-6
    Path("changed.json").write_text(json.dumps(data))
    Path("cut.json").write_text(text[: len(text) // 2])
    assert [cli(f"verify {name}").code for name in ("changed.json", "changed.json --exact", "cut.json")] == [1, 1, 2]
    assert cli("solve loop-18x14 --out c.json").code == 2
    assert Path("c.json").read_text() == text


@pytest.mark.parametrize(
    ("mpc", "x"),
    [
        (two_mass(lyapunov="per-vertex", set_point=[1, 1, 0, 0], x_bounds=(None, 4)), np.zeros(4)),
        (loop(x_bounds=(-9, 9), u_norm=30), np.linspace(2, 7, 6)),
        (loop(x_bounds=(-9, 9)), np.zeros(6)),
    ],
)
def test_a_certificate_reads_back_bit_for_bit(tmp_path, mpc, x):
    certificate = mpc.solve(x).certificate
    rm.save(certificate, tmp_path / "c.json")
    loaded = rm.load_certificate(tmp_path / "c.json")
    assert plain(loaded) == plain(certificate)
    assert loaded.check(exact=True).verdict == "proved"


def test_no_damage_to_a_certificate_gives_a_traceback_or_a_false_proof(cli):
    cli(f"solve {SMALL_LOOP} --out c.json")
    data = json.loads(Path("c.json").read_text())
    for key in data.keys() - {"P_per_vertex", "limit_multipliers"}:
        for damage in ("text", [[1e99]], {"a": 1}, float("nan"), True, ...):
            Path("d.json").write_text(json.dumps({k: v for k, v in (data | {key: damage}).items() if v is not ...}))
            assert cli("verify d.json").code == 2, (key, damage)
    Path("d.json").write_text(
        json.dumps(data | {"K": (1e99 * np.array(data["K"])).tolist(), "P": (1e90 * np.array(data["P"])).tolist()})
    )
    assert cli("verify d.json").code == 1


def test_a_table_is_saved_loaded_and_checked(tmp_path):
    table, path = angular().tabulate([[1, 0], [0.1, 0]]), tmp_path / "t.json"
    rm.save(table, path)
    np.testing.assert_array_equal(rm.load_table(path).solve([0.05, 0.1]).u, table.solve([0.05, 0.1]).u)
    data = json.loads(path.read_text())
    path.write_text(json.dumps(data | {"entries": data["entries"][::-1]}))
    with pytest.raises(rm.InputError, match="nested"):
        rm.load_table(path)
