"""The time of one step of an exported table, beside the same table in Python."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import robustmpc as rm
from robustmpc.files.output import markdown_text

_STEPS = 1_000_000
_MAIN = """#include <stdio.h>
#include <time.h>
#include "gains.h"
int main(void) {
    gains_memory memory;
    double x[2] = {0.0, 0.0}, u[1], sum = 0.0;
    clock_t start = clock();
    gains_start(&memory);
    for (int k = 0; k < STEPS; k++) {
        x[0] = (k % 1000) / 1000.0;
        sum += gains_step(&memory, x, u) + u[0];
    }
    printf("%g %g", (double)(clock() - start) / CLOCKS_PER_SEC / STEPS, sum);
    return 0;
}
"""


def run(quick: bool = False) -> str:
    if shutil.which("cc") is None:
        return "No C compiler was found."
    antenna = rm.PolytopicSystem([([[1, 0.1], [0, 1 - 0.1 * a]], [0, 0.0787]) for a in (0.1, 10)])
    rows = []
    kinds: dict[str, Any] = {
        "The antenna": (antenna, {}),
        "With a delay of 2 and a rate limit": (antenna.delayed(2), {"rate_bounds": (-1, 1)}),
    }
    for name, (system, more) in list(kinds.items())[: 1 if quick else 2]:
        table = rm.RobustMPC(system, 1, 0.01, u_bounds=(-2, 2), **more).tabulate(np.outer(0.7 ** np.arange(10), [1, 0]))
        with tempfile.TemporaryDirectory() as folder:
            rm.export_c(table, Path(folder, "gains.h"))
            Path(folder, "main.c").write_text(_MAIN.replace("STEPS", str(_STEPS)))
            subprocess.run(["cc", "-std=c99", "-O2", "main.c", "-o", "main"], cwd=folder, check=True)
            seconds = float(subprocess.run([Path(folder, "main")], capture_output=True, check=True).stdout.split()[0])
        python = np.median(rm.simulate(table, system, [1, 0], 200).seconds)
        rows.append([name, str(len(table)), f"{1e9 * seconds:.0f}", f"{1e9 * python:.0f}"])
    return markdown_text(["Table", "entries", "C (ns)", "Python (ns)"], rows)
