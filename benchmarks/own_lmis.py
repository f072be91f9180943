"""Users' own LMIs: H₂ design and the H∞ norm beside cvxpy with Clarabel, and SDPLIB's control problems beside CSDP.

The two collections are not ours to ship. They are read from the folder that BENCHMARK_DATA names, if it is set.
"""

import os
import re
import subprocess
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_are

import lmi
from benchmarks.common import in_turns, installed
from lmi.arrays import Array
from lmi.solvers.path import TOLERANCE
from lmi.solvers.threads import one_thread
from robustmpc.files.output import markdown_text

_GROUPS = {"up to 5": range(6), "6 to 12": range(6, 13), "13 to 30": range(13, 31)}
_SMALL_WEIGHT = 0.01


class Plant(NamedTuple):
    """dx/dt = A·x + B·u + Bw·w and z = C·x + D·u + Dw·w."""

    A: Array
    B: Array
    Bw: Array
    C: Array
    D: Array
    Dw: Array

    def weighted(self, on_x: Array, on_u: Array) -> "Plant":
        """Return the plant with further rows of z."""
        Dw = np.pad(self.Dw, ((0, len(on_x)), (0, 0)))
        return self._replace(C=np.vstack([self.C, on_x]), D=np.vstack([self.D, on_u]), Dw=Dw)

    def closed(self) -> "Plant | None":
        """Return the loop under its H₂ gain, if that is stable."""
        A, B, _, C, D, _ = self
        with suppress(ValueError, np.linalg.LinAlgError):
            K = -np.linalg.solve(D.T @ D, B.T @ solve_continuous_are(A, B, C.T @ C, D.T @ D, s=C.T @ D) + D.T @ C)
            if np.linalg.eigvals(A + B @ K).real.max() < -1e-6:
                return self._replace(A=A + B @ K, C=C + D @ K)
        return None


def _chain(count: int) -> Plant:
    """Damped masses between two walls, each disturbed, with a force on every third. z is the state and the input."""
    springs, identity = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1), np.eye(2 * count)
    A, B = np.block([[0 * springs, np.eye(count)], [-springs, -0.1 * springs]]), identity[:, count::3]
    C, D = np.hsplit(np.eye(sum(B.shape)), [2 * count])
    return Plant(A, B, identity[:, count:], C, D, np.zeros((len(C), count)))


def _compleib(path: Path) -> Iterator[Plant]:
    """Where a plant's own z leaves the Riccati equation without a stabilising solution, it gets small weights."""
    with np.load(path) as data:
        for name in dict.fromkeys(key.split("/")[0] for key in data):
            plant = Plant(*(data[f"{name}/{key}"] for key in ("A", "B", "B1", "C1", "D12", "D11")))
            n, m = plant.B.shape
            if np.linalg.matrix_rank(plant.D) < m:
                plant = plant.weighted(np.zeros((m, n)), _SMALL_WEIGHT * np.eye(m))
            yield plant if plant.closed() else plant.weighted(_SMALL_WEIGHT * np.eye(n), np.zeros((n, m)))


def _our_design(plant: Plant) -> lmi.Problem:
    (A, B, Bw, C, D, _), (n, m) = plant, plant.B.shape
    X, Y, W = lmi.Symmetric("X", n), lmi.Matrix("Y", m, n), lmi.Symmetric("W", len(C))
    flow = A @ X + B @ Y
    rules = [-(flow + flow.T + Bw @ Bw.T), lmi.symmetric([X], [C @ X + D @ Y, W])]
    return lmi.Problem(lmi.trace(W), positive_definite=rules)


def _our_norm(loop: Plant) -> lmi.Problem:
    (A, _, Bw, C, _, Dw), P, gamma = loop, lmi.Symmetric("P", len(loop.A)), lmi.Scalar("gamma")
    real = lmi.symmetric([A.T @ P + P @ A], [Bw.T @ P, -gamma * lmi.I(Bw.shape[1])], [C, Dw, -gamma * lmi.I(len(C))])
    return lmi.Problem(gamma, positive_definite=[-real, P])


def _ours(plant: Plant, design: bool) -> bool:
    """Return whether there is a checked verdict."""
    try:
        with suppress(lmi.InfeasibleError):
            lmi.solve(_our_design(plant) if design else _our_norm(plant))
    except lmi.SolverError:
        return False
    return True


def _theirs(plant: Plant, design: bool) -> None:
    import cvxpy as cp

    (A, B, Bw, C, D, Dw), (n, m) = plant, plant.B.shape
    X = cp.Variable((n, n), symmetric=True)
    if design:
        Y, W = cp.Variable((m, n)), cp.Variable((len(C), len(C)), symmetric=True)
        flow, output = A @ X + B @ Y, C @ X + D @ Y
        cost, rules = cp.trace(W), [flow + flow.T + Bw @ Bw.T << 0, cp.bmat([[X, output.T], [output, W]]) >> 0]
    else:
        cost = cp.Variable()
        on_w, on_z = -cost * np.eye(Bw.shape[1]), -cost * np.eye(len(C))
        rules = [X >> 0, cp.bmat([[A.T @ X + X @ A, X @ Bw, C.T], [Bw.T @ X, on_w, Dw.T], [C, Dw, on_z]]) << 0]
    with suppress(cp.SolverError):  # a peer's failure takes its time too
        cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL", max_threads=1)


def _timed(plant: Plant, design: bool, repeats: int) -> tuple[float, float, bool]:
    verdicts: list[bool] = []
    ours, theirs = in_turns([lambda: verdicts.append(_ours(plant, design)), partial(_theirs, plant, design)], repeats)
    return ours, theirs, verdicts[0]


def _rows(name: str, plants: list[Plant], repeats: int) -> Iterator[list[str]]:
    for label, sizes in _GROUPS.items():
        group = [plant for plant in plants if len(plant.A) in sizes]
        loops = [loop for plant in group if (loop := plant.closed()) is not None]
        found = [_timed(plant, True, repeats) for plant in group] + [_timed(loop, False, repeats) for loop in loops]
        if found:
            ours, theirs, decided = np.transpose(found)
            cells = [f"{decided.sum():.0f} of {len(found)}", *(f"{1e3 * np.median(t):.3g}" for t in (ours, theirs))]
            yield [name, label, *cells, f"{np.median(ours / theirs):.2f}", f"{ours.max():.2g}", str((ours > 10).sum())]


def _read_sdpa(path: Path) -> tuple[Array, list[Array]]:
    """Return the cost, and each block's matrices: the constant to subtract, and then one for each unknown."""
    lines = [line for line in path.read_text().splitlines() if line.strip() and line[0] not in '"*']
    _, count, orders, cost, *entries = (re.split(r"[\s,(){}]+", line.strip(" \t,(){}")) for line in lines)
    blocks = [np.zeros((1 + len(cost), int(order), int(order))) for order in orders[: int(count[0])]]
    for *place, value in entries:
        unknown, block, row, column = map(int, place)
        blocks[block - 1][unknown, [row - 1, column - 1], [column - 1, row - 1]] = float(value)
    return np.array(cost, dtype=float), blocks


def _solve_blocks(cost: Array, blocks: list[Array]) -> None:
    y = [lmi.Scalar(f"y{k}") for k in range(len(cost))]
    rules = [sum((y[k] * F for k, F in enumerate(block[1:]) if F.any()), -block[0]) for block in blocks]
    first, *others = (cost[k] * y[k] for k in np.flatnonzero(cost))
    lmi.solve(lmi.Problem(sum(others, first), positive_semidefinite=rules))


def _sdplib_row(path: Path, repeats: int) -> list[str]:
    with TemporaryDirectory() as folder:
        Path(folder, "param.csdp").write_text(f"objtol={TOLERANCE / 2}\n")
        csdp = partial(subprocess.run, ["csdp", str(path.resolve())], cwd=folder, capture_output=True, check=False)
        ours, theirs = in_turns([partial(_solve_blocks, *_read_sdpa(path)), csdp], repeats)
    return [path.stem, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.1f}"]


def run(quick: bool = False) -> str:
    folder, repeats = None if quick else os.environ.get("BENCHMARK_DATA"), 1 if quick else 5
    collections, files = {"Masses": [_chain(count) for count in ((2,) if quick else (2, 5, 10))]}, []
    if folder:
        collections["COMPleib"] = list(_compleib(Path(folder, "compleib.npz")))
        files = sorted(Path(folder, "sdplib").glob("control[123].dat-s")) if installed("csdp") else []
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        _timed(_chain(2), True, 1)  # loads both libraries
        rows = [row for name, plants in collections.items() for row in _rows(name, plants, repeats)]
        others = [_sdplib_row(path, repeats) for path in files]
    header = ["Plants", "states", "decided", "lmi (ms)", "cvxpy (ms)", "ratio", "longest (s)", "over 10 s"]
    tables = [markdown_text(header, rows)]
    if others:
        tables.append(markdown_text(["SDPLIB", "lmi (ms)", "CSDP (ms)", "ratio"], others))
    return "\n".join(tables)
