"""CSDP, as a program that reads an SDPA file."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from scipy import sparse

from lmi.errors import InputError
from lmi.solvers.flat import Answer, Flat
from lmi.solvers.path import TOLERANCE
from lmi.solvers.sdpa_file import sdpa_text

_STATUSES = {0: "optimal", 1: "unbounded", 2: "infeasible", 3: "inaccurate"}


def require(_: str) -> None:
    if shutil.which("csdp") is None:
        raise InputError("solver 'csdp' is not on the PATH; on Debian or Ubuntu, run: sudo apt-get install coinor-csdp")


def solve(flat: Flat, _: str, precise: bool, seconds: float | None = None) -> Answer:
    """Scalar inequalities share one diagonal block, which is the form that CSDP is fastest on."""
    full = [k for k, C in enumerate(flat.constants) if len(C) > 1]
    single = [k for k, C in enumerate(flat.constants) if len(C) == 1]
    constants, blocks = [flat.constants[k] for k in full], [flat.coefficients[k] for k in full]
    if single:
        constants.append(np.array([flat.constants[k][0, 0] for k in single]))
        blocks.append(sparse.csr_array(sparse.vstack([flat.coefficients[k] for k in single])))
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "problem").write_text(sdpa_text(flat.cost, constants, blocks))
        (folder / "param.csdp").write_text(f"objtol={1e-9 if precise else TOLERANCE / 2}\nprintlevel=1\n")
        start = perf_counter()
        try:
            run = subprocess.run(
                ["csdp", "problem", "answer"], cwd=folder, capture_output=True, timeout=seconds, check=False
            )
        except subprocess.TimeoutExpired:
            return Answer("time limit")
        spent = perf_counter() - start
        status = _STATUSES.get(run.returncode, f"exit code {run.returncode}")
        if not (folder / "answer").exists():
            return Answer(status)
        first, _, rest = (folder / "answer").read_text().partition("\n")
    duals, entries = [np.zeros_like(C) for C in flat.constants], np.array(rest.split(), dtype=float).reshape(-1, 5)
    for _, block, i, j, value in entries[entries[:, 0] == 2].tolist():
        k, i, j = (full[int(block) - 1], int(i) - 1, int(j) - 1) if block <= len(full) else (single[int(i) - 1], 0, 0)
        duals[k][i, j] = duals[k][j, i] = value
    return Answer(status, np.array(first.split(), dtype=float), duals, max(run.stdout.count(b"Iter:") - 1, 0), spent)
