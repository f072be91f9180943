import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ANGULAR

import robustmpc as rm

MAIN = """#include <stdio.h>
#include "gains.h"
int main(void) {
    gains_memory memory;
    double x[GAINS_STATES], u[GAINS_INPUTS];
    gains_start(&memory);
    for (;;) {
        for (int i = 0; i < GAINS_STATES; i++) if (scanf("%lf", x + i) != 1) return 0;
        printf("%d", gains_step(&memory, x, u));
        for (int i = 0; i < GAINS_INPUTS; i++) printf(" %.17g", u[i]);
        printf("\\n");
    }
}
"""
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
    "rate": (ANTENNA, {"rate_bounds": (-0.5, 0.4)}, [1, 0]),
    "delay": (ANTENNA.delayed(2), {}, [1, 0]),
    "disturbed": (ANTENNA, {"w_bounds": (-1, 2)}, [1, 0]),
    "integrator": (rm.PolytopicSystem([(0.8, 1), (0.85, 1)]), {"offset_free": True, "set_point": [2]}, [0.5]),
    "everything": (TANKS.delayed([1, 2]), EVERYTHING, [0, 0, 0]),
}


def in_c(table, states):
    rm.export_c(table, "gains.h", overwrite=True)
    Path("main.c").write_text(MAIN)
    subprocess.run(["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "main.c", "-o", "main"], check=True)
    lines = " ".join(map(repr, np.ravel(states).tolist()))
    printed = subprocess.run(["./main"], input=lines, text=True, capture_output=True, check=True).stdout
    found = np.array([line.split() for line in printed.splitlines()], float)
    return found[:, 0], found[:, 1:]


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
