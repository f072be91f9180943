import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ANGULAR, in_c

import robustmpc as rm

ANTENNA = rm.PolytopicSystem(ANGULAR, Bw=[0, 0.01]).labelled(["angle */ oops /*", "speed ??/\n\\"], ["é\x1b[0m"])
TANKS = rm.PolytopicSystem(
    [([[a, 0, 0], [0.1, 0.8, 0], [0, 0.1, 0.9]], [[1, 0], [0, 0.2], [0, 1]]) for a in (0.7, 0.75)]
)
EVERYTHING = {
    "rate_bounds": (-0.3, 0.2),
    "offset_free": True,
    "tracked": [[1, 0, 0], [0, 0, 1]],
    "set_point": [0.5, -0.4],
}
TABLES = {
    "plain": (ANTENNA, {}, [1, 0]),
    "ball": (TANKS, {"u_norm": 0.5}, [2, 0, 1]),
    "ball and rate": (TANKS, {"u_norm": 0.5, "rate_bounds": (-0.2, 0.1)}, [1, 0, 0.5]),
    "rate": (ANTENNA, {"rate_bounds": (-0.5, 0.4)}, [1, 0]),
    "delay": (ANTENNA.delayed(2), {}, [1, 0]),
    "disturbed": (ANTENNA, {"w_bounds": (-1, 2)}, [1, 0]),
    "integrator": (rm.PolytopicSystem([(0.8, 1), (0.85, 1)]), {"offset_free": True, "set_point": [2]}, [0.5]),
    "everything": (TANKS.delayed([1, 2]), EVERYTHING, [0, 0, 0]),
}


@pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
@pytest.mark.parametrize("kind", TABLES)
def test_the_header_and_a_saved_table_give_the_same_inputs(cli, kind):
    system, options, x0 = TABLES[kind]
    mpc = rm.RobustMPC(system, 1, 0.1, u_bounds=(-2, 1.5), **options)
    table = mpc.tabulate(mpc.steady_state + np.outer([1, 0.5, 0.2, 0.05], x0 - mpc.steady_state))
    rm.save(table, "table.json")
    assert cli("verify table.json").code == 0
    for scale in (1, 300):
        start = mpc.steady_state + scale * (x0 - mpc.steady_state)
        run, loaded = (rm.simulate(own, system, start, 80, seed=1) for own in (table, rm.load_table("table.json")))
        entries, inputs = in_c(table, run.states[:-1])
        assert np.abs(inputs - run.inputs).max() < 1e-12
        assert loaded.inputs.tolist() == run.inputs.tolist()
        assert (entries >= 0).tolist() == [label == "certified" for label in run.guarantees]
        assert (entries.min() >= 0) == (scale == 1)


def test_a_table_with_an_integrator_leaves_no_error():
    system, options, x0 = TABLES["integrator"]
    table = rm.RobustMPC(system, 1, 0.1, u_bounds=(-2, 1.5), **options).tabulate([x0, [1.5]])
    assert rm.simulate(table, rm.LinearSystem(0.84, 1), x0, 200).states[-1] == pytest.approx(2, abs=1e-6)


def test_a_saved_memory_must_be_the_one_that_was_proved(cli):
    rm.save(rm.RobustMPC(ANTENNA.delayed(2), 1, 1).tabulate([[1, 0]]), "table.json")
    data = json.loads(Path("table.json").read_text())
    data["memory"] |= {"delays": [1]}
    Path("edited.json").write_text(json.dumps(data))
    assert cli("verify edited.json").code == 2


def test_the_command_writes_a_header_once(cli):
    assert [cli("tabulate angular-positioning --out my-gains.h").code for _ in range(2)] == [0, 2]
    assert "my_gains_step" in Path("my-gains.h").read_text()


def test_a_tables_drift_must_be_the_one_that_it_runs_with(cli):
    mpc = rm.RobustMPC(rm.LinearSystem(1.2, 1, 1), 1, 1, u_bounds=(-1, 1), w_bounds=(-0.1, 0.1))
    rm.save(mpc.tabulate([[2.0]]), "table.json")
    data = json.loads(Path("table.json").read_text())
    data["set_point"]["x"], data["drift"] = [100.0], [-20.0]  # holding 100 would need u = -20
    data["entries"][0] |= {"state": [100.0], "u": [0.0], "shares": [*data["entries"][0]["shares"], 1e-12]}
    Path("edited.json").write_text(json.dumps(data))
    failed = [c["name"] for c in cli("verify edited.json --json").json["conditions"] if not c["holds"]]
    assert failed == ["drift"]


@pytest.mark.parametrize("w_bounds", [None, (-0.125, 0.25)])
def test_the_comment_gives_the_premise_of_a_zero_error(cli, w_bounds):
    mpc = rm.RobustMPC(rm.LinearSystem(0.9, 1, 1), 1, 1, u_bounds=(-1, 1), offset_free=True, w_bounds=w_bounds)
    rm.export_c(mpc.tabulate([[1.0]]), "gains.h")
    comment = Path("gains.h").read_text()
    assert ("If nothing disturbs it and the plant is constant" in comment) == (w_bounds is None)
    assert ("w[0] is within 0.1875" in comment) == (w_bounds is not None)
