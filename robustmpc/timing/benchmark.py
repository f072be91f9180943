"""The computation-time table: solvers side by side, over sizes, each in a process of its own."""

import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from lmi.errors import Error, InputError
from lmi.solvers import solver_name
from lmi.solvers.isolation import Worker
from robustmpc.metro.stations import MAX_STATIONS
from robustmpc.studies import plots
from robustmpc.systems import arguments
from robustmpc.timing.samples import Sample, loop_controller, loop_step, qp_step

Size = tuple[int, int]
#: Seconds per step in Li et al. (2016), on their hardware, and a γ that is feasible there under every description.
PUBLISHED: dict[Size, tuple[float, float]] = {
    (18, 14): (6.1, 3.2),
    (22, 16): (14.2, 3.9),
    (26, 18): (24.1, 4.5),
    (30, 20): (42.6, 5.0),
    (34, 22): (74.2, 5.5),
}
QP_SOLVERS = ("piqp", "cvxpy-osqp", "cvxpy-clarabel", "cvxpy-piqp")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


def default_gamma(size: Size) -> float:
    """No controller gets below about √(N - M + 1), and 1.5 times that is feasible per train."""
    return PUBLISHED[size][1] if size in PUBLISHED else round(1.5 * np.sqrt(size[0] - size[1] + 1), 2)


@dataclass
class Row:
    """One solver at one size. Times are medians in seconds; `value` is the cost bound at the first state."""

    size: Size
    solver: str
    gamma: float | None
    samples: list[Sample] = field(default_factory=list)
    failure: str | None = None

    @property
    def seconds(self) -> float:
        return float(np.median([sample.seconds for sample in self.samples])) if self.samples else np.nan

    def record(self, model: str) -> dict[str, Any]:
        def median(values: list[float]) -> float | None:
            return float(np.median(values)) if values else None

        samples, totals = self.samples, [sample.seconds for sample in self.samples]
        parts = {
            f"{part}_seconds": median([getattr(s.timing, part) for s in samples])
            for part in ("build", "solve", "check", "factor")
        }
        return {
            "stations": self.size[0],
            "trains" if model == "loop" else "horizon": self.size[1],
            "solver": self.solver,
            "status": self.failure or ("ok" if samples else "not run"),
            "repeats": len(samples),
            "median_seconds": median(totals),
            "min_seconds": min(totals, default=None),
            "max_seconds": max(totals, default=None),
            **parts,
            "iterations": median([s.iterations for s in samples if s.iterations]),
            "peak_memory_mb": max((s.memory / 1e6 for s in samples), default=None),
            "cost_bound" if model == "loop" else "cost": samples[0].value if samples else None,
            "passed_check": all(s.passed for s in samples) if samples else None,
            "gamma": self.gamma,
            "published_seconds": PUBLISHED[self.size][0] if model == "loop" and self.size in PUBLISHED else None,
        }


@dataclass(eq=False)
class Benchmark:
    """`gamma` is a number, "auto", None, or "default" for one per size. `threads` of 0 leaves the libraries' own."""

    model: str
    sizes: Sequence[Size]
    solvers: Sequence[str]
    repeats: int = 3
    time_limit: float = 15.0
    threads: int = 1
    seed: int = 0
    uncertainty: str = "per-train"
    gamma: Any = "default"
    rows: list[Row] = field(default_factory=list)

    def __post_init__(self) -> None:
        arguments.choice("model", self.model, ("loop", "qp"))
        arguments.count("repeats", self.repeats, 1, 1000)
        arguments.count("threads", self.threads, 0, 1024)
        arguments.count("seed", self.seed, 0)
        arguments.count("the number of sizes", len(self.sizes), 1, 400)
        arguments.number("time_limit", self.time_limit)
        if self.gamma not in ("default", "auto", None):
            arguments.number("gamma", self.gamma)
        if self.model == "qp" and (self.gamma, self.uncertainty) != ("default", "per-train"):
            raise InputError("gamma and uncertainty do not apply to the QP-MPC")
        known = solver_name if self.model == "loop" else lambda name: arguments.choice("solver", name, QP_SOLVERS)
        self.solvers = list(dict.fromkeys(map(known, self.solvers)))
        for size in self.sizes:  # refuse a bad or oversized size before any other is run
            if self.model == "loop":
                loop_controller(size, self.uncertainty, None)
            else:
                arguments.count("stations", size[0], 1, MAX_STATIONS)
                arguments.count("horizon", size[1], 1, 200)

    def run(self) -> Iterator[Row]:
        """Yield a row each time it gains a sample. Solvers take turns, so that a change in load affects all alike."""
        environment = dict.fromkeys(THREAD_VARIABLES, str(self.threads)) if self.threads else {}
        for size in self.sizes:
            gamma = None if self.model == "qp" else default_gamma(size) if self.gamma == "default" else self.gamma
            if gamma == "auto":
                gamma = loop_controller(size, self.uncertainty, gamma).gamma
            rows = [Row(size, solver, gamma, failure=self._hopeless(size, solver)) for solver in self.solvers]
            self.rows += rows
            with ExitStack() as stack:
                workers = {row.solver: stack.enter_context(Worker(environment)) for row in rows if not row.failure}
                for repeat in range(self.repeats):
                    for row in rows:
                        if not row.failure:
                            self._measure(row, workers[row.solver], repeat)
                        yield row

    def _hopeless(self, size: Size, solver: str) -> str | None:
        for row in self.rows:
            if row.solver == solver and "time limit" in (row.failure or "") and np.less_equal(row.size, size).all():
                return f"skipped: time limit at {row.size[0]}x{row.size[1]}"
        return None

    def _measure(self, row: Row, worker: Worker, repeat: int) -> None:
        try:
            if self.model == "qp":
                sample = worker.call(qp_step, row.size, row.solver, self.seed, repeat, time_limit=self.time_limit)
            else:
                if repeat == 0:  # a warm-up on a small line pays for imports and first calls
                    worker.call(loop_step, (3, 2), row.solver, self.uncertainty, 10.0, 0, 0, time_limit=120)
                call = (row.size, row.solver, self.uncertainty, row.gamma, self.seed, repeat)
                sample = worker.call(loop_step, *call, time_limit=self.time_limit)
        except Error as error:
            row.failure = str(error)
            return
        if np.isfinite(sample.value):
            row.samples.append(sample)
        else:
            row.failure = "the solver gave no answer"

    def _curves(self, solver: str) -> dict[int | None, list[Row]]:
        """Return a solver's finished rows: per horizon, per fleet in a grid, and otherwise all in one curve."""
        apart = self.model == "qp" or len({stations for stations, _ in self.sizes}) < len(self.sizes)
        curves: dict[int | None, list[Row]] = {}
        for row in sorted(self.rows, key=lambda row: row.size):
            if row.solver == solver and row.samples:
                curves.setdefault(row.size[1] if apart else None, []).append(row)
        return curves

    def exponents(self) -> dict[str, float]:
        """Return each solver's p in time ∝ stationsᵖ: one least-squares slope for all of its curves."""
        fitted = {}
        for solver in self.solvers:
            curves = [np.log([(row.size[0], row.seconds) for row in rows]) for rows in self._curves(solver).values()]
            if centred := [points - points.mean(axis=0) for points in curves if len(points) > 1]:
                stations, seconds = np.vstack(centred).T
                fitted[solver] = float(stations @ seconds / (stations @ stations))
        return fitted

    def report(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "uncertainty": self.uncertainty if self.model == "loop" else None,
            "threads": self.threads,
            "seed": self.seed,
            "results": [row.record(self.model) for row in self.rows],
            "growth_exponents": self.exponents(),
            "hardware": hardware(),
            "versions": versions(),
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows as short text."""
        loop = self.model == "loop"
        header = ["size", "solver", "median s", "range s", "build s", "solve s", "check s", "iter.", "MB"]
        header += ["α", "check", "γ", "published s (other hardware)"] if loop else ["cost", "check"]
        rows = []
        for row in self.rows:
            r, value = row.record(self.model), row.samples[0].value if row.samples else None
            spread = f"{r['min_seconds']:.3g}-{r['max_seconds']:.3g}" if row.samples else ""
            outcome = row.failure or {True: "passed", False: "FAILED", None: "not run"}[r["passed_check"]]
            cells = [f"{row.size[0]}x{row.size[1]}", row.solver, _short(r["median_seconds"]), spread]
            cells += [_short(r[key]) for key in ("build_seconds", "solve_seconds", "check_seconds", "iterations")]
            cells += [_short(r["peak_memory_mb"], ".0f"), _short(value, ".7g"), outcome]
            rows.append(cells + [_short(row.gamma, ".4g"), _short(r["published_seconds"])] * loop)
        return header, rows

    def figure(self) -> plots.Figure:
        figure, (axis,) = plots.grid(1, "Time per checked step")
        exponents = self.exponents()
        for k, solver in enumerate(self.solvers):
            label = solver + (f" (slope {exponents[solver]:.1f})" if solver in exponents else "")
            for second, rows in self._curves(solver).items():
                x, records = [row.size[0] for row in rows], [row.record(self.model) for row in rows]
                low, y, high = np.transpose(
                    [(r["min_seconds"], r["median_seconds"], r["max_seconds"]) for r in records]
                )
                axis.errorbar(x, y, [y - low, high - y], marker="o", capsize=2, color=f"C{k}", label=label)
                label = ""
                if second is not None:
                    name = f"horizon {second}" if self.model == "qp" else f"{second} trains"
                    axis.annotate(name, (x[-1], y[-1]), (7, -3), textcoords="offset points", fontsize=8, color=f"C{k}")
                    axis.margins(x=0.15)
        if self.model == "loop" and (known := sorted(PUBLISHED.keys() & set(self.sizes))):
            axis.plot(
                [n for n, _ in known], [PUBLISHED[size][0] for size in known], "k:x", label="published (other hardware)"
            )
        stations = sorted({size[0] for size in self.sizes})
        axis.set(xlabel="stations", ylabel="seconds")
        if axis.has_data():
            axis.set(xscale="log", yscale="log")
            axis.set_xticks(stations, map(str, stations))
            axis.set_xticks([], minor=True)
            figure.legend(loc="outside lower center", ncols=3, frameon=False)
        return figure


def _short(value: float | None, form: str = ".3g") -> str:
    return "" if value is None else format(value, form)


def hardware() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return {"processor": processor, "cores": os.cpu_count(), "system": platform.system()}


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in (
        "robustmpc",
        "numpy",
        "scipy",
        "cvxpy",
        "clarabel",
        "scs",
        "sdpa-python",
        "cvxopt",
        "piqp",
        "daqp",
        "pyscipopt",
    ):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
