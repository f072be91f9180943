"""Plants, paths and marks that several test modules use."""

import copy
import shutil
import subprocess
from pathlib import Path

import control
import numpy as np
import pytest

import robustmpc as rm
from robustmpc.metro import LoopLine

ROOT = Path(__file__).parent.parent
ANGULAR = [(np.array([[1, 0.1], [0, 1 - 0.1 * a]]), np.array([[0], [0.0787]])) for a in (0.1, 10)]
TWO_MASS = [
    (
        np.array([[1, 0, 0.1, 0], [0, 1, 0, 0.1], [-0.1 * k, 0.1 * k, 1, 0], [0.1 * k, -0.1 * k, 0, 1]]),
        np.array([[0], [0], [0.1], [0]]),
    )
    for k in (0.5, 10)
]
INTEGRATOR = rm.LinearSystem([[1, 1], [0, 1]], [0.5, 1])
SMALL_LOOP = "loop-18x14 --set stations=6 --set trains=4 --gamma 2.6"
needs_csdp = pytest.mark.skipif(shutil.which("csdp") is None, reason="CSDP is not installed")


def angular(**options):
    return rm.RobustMPC(rm.PolytopicSystem(ANGULAR), [1, 0], 2e-5, **{"u_bounds": (-2, 2), **options})


def two_mass(**options):
    return rm.RobustMPC(rm.PolytopicSystem(TWO_MASS), 1, 1, **{"u_bounds": (-1, 1), **options})


def loop(stations=6, trains=4, uncertainty="per-train", gamma=2.6, **options):
    system = LoopLine(stations, trains).system(uncertainty)
    return rm.RobustMPC(system, 0.1, 0.1, u_bounds=(-20, 25), gamma=gamma, **options)


def random_system(rng, n, m, radius=1.2):
    A = rng.normal(size=(n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, m))


def random_weight(rng, n):
    half = rng.normal(size=(n, n))
    return half @ half.T + 0.1 * np.eye(n)


def at_rest(plant):
    """Return the state at which a sampled plant rests at y = 1."""
    n = len(plant.A)
    return np.linalg.solve(np.block([[plant.A - np.eye(n), plant.B], [plant.C, plant.D]]), np.eye(n + 1)[n])[:n]


def lags(poles, h, *, discrete_companion=False):
    """Return lags in series, sampled, with the weight on their output and the state at rest at y = 1."""
    transfer = control.tf(np.prod(poles), np.poly(-np.array(poles, float)))
    plant = control.ss(control.c2d(transfer, h)) if discrete_companion else control.c2d(control.ss(transfer), h)
    return plant, plant.C.T @ plant.C, at_rest(plant)


def sampled(A, B, h):
    return control.c2d(control.ss(A, B, np.eye(len(A)), 0), h)


def cart_pole(h):
    return sampled([[0, 1, 0, 0], [0, 0, -0.981, 0], [0, 0, 0, 1], [0, 0, 10.79, 0]], [[0], [1], [0], [-1]], h)


def masses(count, h):
    """Return unit masses and springs between two walls, with a force on the first."""
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    return sampled(np.block([[0 * springs, np.eye(count)], [-springs, 0 * springs]]), np.eye(2 * count)[:, [count]], h)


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


def in_c(table, states):
    rm.export_c(table, "gains.h", overwrite=True)
    Path("main.c").write_text(MAIN)
    subprocess.run(["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "main.c", "-o", "main"], check=True)
    lines = " ".join(map(repr, np.ravel(states).tolist()))
    printed = subprocess.run(["./main"], input=lines, text=True, capture_output=True, check=True).stdout
    found = np.array([line.split() for line in printed.splitlines()], float)
    return found[:, 0], found[:, 1:]


REMOVED = object()


def fields(value, path=()):
    """Yield the path to each field, and to each object of a list."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield (*path, key)
            yield from fields(inner, (*path, key))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for k in range(len(value)):
            yield (*path, k)
            yield from fields(value[k], (*path, k))


def changes(value, rng):
    yield from (REMOVED, None)
    if isinstance(value, bool):
        yield not value
    elif isinstance(value, str):
        yield from ("input", "next state", "u_bounds", "rate_bounds", "u_norm", "origin")
    elif value is not None and not isinstance(value, dict):
        try:
            numbers = np.array(value, float)
        except (TypeError, ValueError):
            return
        one = np.zeros(numbers.shape)
        if one.size:
            one.flat[rng.integers(one.size)] = 1
        for changed in (-numbers, numbers * 0.3, numbers * 1.3, numbers * 300, numbers + 0.2 * one, numbers + 30 * one):
            yield np.where(np.isnan(changed), None, changed).tolist() if not isinstance(value, int) else int(changed)


def edited_files(data):
    rng = np.random.default_rng(0)
    for *parents, key in fields(data):
        holder = data
        for step in parents:
            holder = holder[step]
        for change in changes(holder[key], rng):
            edited = inner = copy.deepcopy(data)
            for step in parents:
                inner = inner[step]
            if change is REMOVED:
                del inner[key]
            else:
                inner[key] = change
            yield (*parents, key, change), edited
