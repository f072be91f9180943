"""The computation-time table: solvers side by side, over sizes, each in a process of its own."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmi.arrays import Array
from lmi.errors import Error, InputError
from lmi.solvers import solver_name
from lmi.solvers.isolation import Worker
from robustmpc.controllers.robust.controller import RobustMPC
from robustmpc.metro.stations import MAX_STATIONS
from robustmpc.studies import plots
from robustmpc.systems import arguments
from robustmpc.timing import peers
from robustmpc.timing.machine import hardware, versions
from robustmpc.timing.problems import Size, loop_controller, loop_state, polytope_controller, polytope_state
from robustmpc.timing.samples import OWN_SOLVERS, Sample, prepare, qp_step, suited_form, timed_step

#: What the entries of a size are, for each model.
SIDES: dict[str, tuple[str, ...]] = {"loop": ("stations", "trains"), "qp": ("stations", "horizon")}
SIDES |= dict.fromkeys(("polytope", "case"), ("states", "inputs", "vertices"))
#: A peer's form is chosen on a loop of at most this size.
_TRIAL_LOOP = (18, 14)
#: An exponent is given only if the time grows by this factor, and the line explains this share of its variance.
_LEAST_GROWTH, _EXPLAINED = 2.0, 0.8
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
            **dict(zip(SIDES[model], self.size, strict=True)),
            "solver": self.solver,
            "path": ", ".join(dict.fromkeys(s.method for s in samples)) or None,
            "status": self.failure or ("ok" if samples else "not run"),
            "repeats": len(samples),
            "median_seconds": median(totals),
            "min_seconds": min(totals, default=None),
            "max_seconds": max(totals, default=None),
            **parts,
            "iterations": median([s.iterations for s in samples if s.iterations]),
            "peak_memory_mb": max((s.memory / 1e6 for s in samples), default=None),
            "cost" if model == "qp" or self.solver == "piqp" else "cost_bound": samples[0].value if samples else None,
            "passed_check": all(s.passed for s in samples) if samples else None,
            "gamma": self.gamma,
            "published_seconds": PUBLISHED[self.size][0] if model == "loop" and self.size in PUBLISHED else None,
        }


@dataclass(eq=False)
class Benchmark:
    """`gamma` is a number, "auto", None, or "default" for one per size. `threads` of 0 leaves the libraries' own.

    The model "case" times `case`, a controller with its state, and has that controller's size.
    """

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
    case: tuple[Any, Array] | None = None
    _forms: dict[tuple[str, Size], str] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        arguments.choice("model", self.model, ("loop", "qp", "polytope") if self.case is None else ("case",))
        arguments.count("repeats", self.repeats, 1, 1000)
        arguments.count("threads", self.threads, 0, 1024)
        arguments.count("seed", self.seed, 0)
        arguments.count("the number of sizes", len(self.sizes), 1, 400)
        arguments.number("time_limit", self.time_limit)
        if self.gamma not in ("default", "auto", None):
            arguments.number("gamma", self.gamma)
        if self.model != "loop" and (self.gamma, self.uncertainty) != ("default", "per-train"):
            raise InputError("gamma and uncertainty apply only to the loop")
        self.solvers = list(dict.fromkeys(map(self._known, self.solvers)))
        for size in self.sizes:  # refuse a bad or oversized size before any other is run
            if self.model == "qp":
                arguments.count("stations", size[0], 1, MAX_STATIONS)
                arguments.count("horizon", size[1], 1, 200)
            elif peers.PARAMETRISED in self.solvers:
                peers.require_plain(self._controller(size, None).core.spec)
            else:
                self._controller(size, None)

    def _known(self, solver: str) -> str:
        if self.model == "qp":
            return arguments.choice("solver", solver, QP_SOLVERS)
        if self.case is not None and not isinstance(self.case[0], RobustMPC):
            return arguments.choice("solver", solver, QP_SOLVERS[:1])
        return solver if solver == peers.PARAMETRISED else solver_name(solver)

    def _controller(self, size: Size, gamma: Any) -> Any:
        if self.case is not None:
            return self.case[0]
        return loop_controller(size, self.uncertainty, gamma) if self.model == "loop" else polytope_controller(size)

    def _state(self, mpc: Any, repeat: int) -> Array:
        if self.case is not None:
            return self.case[1]
        if self.model == "loop":
            return loop_state(mpc.system.n_x, self.seed, repeat)
        return polytope_state(mpc, self.seed, repeat)

    def run(self) -> Iterator[Row]:
        """Yield a row each time it gains a sample. Solvers take turns, so that a change in load affects all alike."""
        environment = dict.fromkeys(THREAD_VARIABLES, str(self.threads)) if self.threads else {}
        for size in self.sizes:
            gamma = default_gamma(size) if (self.model, self.gamma) == ("loop", "default") else self.gamma
            mpc = None if self.model == "qp" else self._controller(size, gamma)
            gamma = getattr(mpc, "gamma", None)
            rows = [Row(size, solver, gamma, failure=self._hopeless(size, solver)) for solver in self.solvers]
            self.rows += rows
            with ExitStack() as stack:
                workers = {row.solver: stack.enter_context(Worker(environment)) for row in rows if not row.failure}
                for repeat in range(self.repeats):
                    x = None if mpc is None else self._state(mpc, repeat)
                    for row in rows:
                        if not row.failure:
                            self._measure(row, workers[row.solver], mpc, x, repeat)
                        yield row

    def _hopeless(self, size: Size, solver: str) -> str | None:
        for row in self.rows:
            if row.solver == solver and "time limit" in (row.failure or "") and np.less_equal(row.size, size).all():
                return f"skipped: time limit at {_label(row.size)}"
        return None

    def _prepare(self, row: Row, worker: Worker, mpc: Any, x: Array | None) -> None:
        form, seconds, trial, state = "", 120 + 4 * self.time_limit, mpc, x
        if row.solver not in (*OWN_SOLVERS, peers.PARAMETRISED):
            size = min(row.size, _TRIAL_LOOP) if self.model == "loop" else row.size
            if size != row.size:
                trial, state = loop_controller(size, self.uncertainty, default_gamma(size)), loop_state(size[0], 0, 0)
            if (row.solver, size) not in self._forms:
                self._forms[row.solver, size] = worker.call(suited_form, trial, state, row.solver, time_limit=seconds)
            form = self._forms[row.solver, size]
        worker.call(prepare, mpc, row.solver, form, x, time_limit=seconds)

    def _measure(self, row: Row, worker: Worker, mpc: Any, x: Array | None, repeat: int) -> None:
        try:
            if mpc is None:
                sample = worker.call(qp_step, row.size, row.solver, self.seed, repeat, time_limit=self.time_limit)
            else:
                if repeat == 0:
                    self._prepare(row, worker, mpc, x)
                sample = worker.call(timed_step, x, time_limit=self.time_limit)
        except Error as error:
            row.failure = str(error)
            return
        if np.isfinite(sample.value):
            row.samples.append(sample)
        else:
            row.failure = "the solver gave no answer"

    @property
    def _axis(self) -> int:
        """Which entry of the size the time is drawn against: the first that varies."""
        return next((k for k, side in enumerate(zip(*self.sizes, strict=True)) if len(set(side)) > 1), 0)

    @property
    def against(self) -> str:
        return SIDES[self.model][self._axis]

    def _curves(self, solver: str) -> dict[str, list[Row]]:
        """Return a solver's finished rows: per horizon, per other side in a grid, and otherwise all in one curve."""
        apart = self.model == "qp" or len({size[self._axis] for size in self.sizes}) < len(self.sizes)
        curves: dict[str, list[Row]] = {}
        for row in sorted(self.rows, key=lambda row: row.size):
            if row.solver == solver and row.samples:
                sides = zip(SIDES[self.model], row.size, strict=True)
                others = ", ".join(f"{name} {side}" for name, side in sides if name != self.against)
                curves.setdefault(others * apart, []).append(row)
        return curves

    def exponents(self) -> dict[str, float]:
        """Return each solver's p in time ∝ sizeᵖ: one least-squares slope for all of its curves."""
        fitted: dict[str, float] = {}
        mixed = self.model == "polytope" and sum(len(set(side)) > 1 for side in zip(*self.sizes, strict=True)) > 2
        for solver in () if mixed else self.solvers:
            curves = [
                np.log([(row.size[self._axis], row.seconds) for row in rows]) for rows in self._curves(solver).values()
            ]
            if centred := [points - points.mean(axis=0) for points in curves if len(points) > 1]:
                stations, seconds = np.vstack(centred).T
                slope = float(stations @ seconds / (stations @ stations))
                explained = slope * (stations @ seconds) >= _EXPLAINED * (seconds @ seconds)
                fitted |= {solver: slope} if explained and slope * np.ptp(stations) > np.log(_LEAST_GROWTH) else {}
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
        header = ["size", "solver", "path", "median s", "range s", "build s", "solve s", "check s", "iter.", "MB"]
        header += (
            ["α", "check", "γ", "published s (other hardware)"]
            if loop
            else ["cost" if self.solvers[0] in QP_SOLVERS[:2] else "α", "check"]
        )
        rows = []
        for row in self.rows:
            r, value = row.record(self.model), row.samples[0].value if row.samples else None
            spread = f"{r['min_seconds']:.3g}-{r['max_seconds']:.3g}" if row.samples else ""
            outcome = row.failure or {True: "passed", False: "FAILED", None: "not run"}[r["passed_check"]]
            cells = [_label(row.size), row.solver, r["path"] or "", _short(r["median_seconds"]), spread]
            cells += [_short(r[key]) for key in ("build_seconds", "solve_seconds", "check_seconds", "iterations")]
            cells += [_short(r["peak_memory_mb"], ".0f"), _short(value, ".7g"), outcome]
            rows.append(cells + [_short(row.gamma, ".4g"), _short(r["published_seconds"])] * loop)
        return header, rows

    def figure(self) -> plots.Figure:
        figure, (axis,) = plots.grid(1, "Time per checked step")
        exponents = self.exponents()
        for k, solver in enumerate(self.solvers):
            label = solver + (f" (slope {exponents[solver]:.1f})" if solver in exponents else "")
            for name, rows in self._curves(solver).items():
                x, records = [row.size[self._axis] for row in rows], [row.record(self.model) for row in rows]
                low, y, high = np.transpose(
                    [(r["min_seconds"], r["median_seconds"], r["max_seconds"]) for r in records]
                )
                axis.errorbar(x, y, [y - low, high - y], marker="o", capsize=2, color=f"C{k}", label=label)
                label = ""
                if name:
                    axis.annotate(name, (x[-1], y[-1]), (7, -3), textcoords="offset points", fontsize=8, color=f"C{k}")
                    axis.margins(x=0.15)
        if self.model == "loop" and (known := sorted(PUBLISHED.keys() & set(self.sizes))):
            axis.plot(
                [size[0] for size in known],
                [PUBLISHED[size][0] for size in known],
                "k:x",
                label="published (other hardware)",
            )
        stations = sorted({size[self._axis] for size in self.sizes})
        axis.set(xlabel=self.against, ylabel="seconds")
        if axis.has_data():
            axis.set(xscale="log", yscale="log")
            axis.set_xticks(stations, map(str, stations))
            axis.set_xticks([], minor=True)
            figure.legend(loc="outside lower center", ncols=3, frameon=False)
        return figure


def _label(size: Size) -> str:
    return "x".join(map(str, size))


def _short(value: float | None, form: str = ".3g") -> str:
    return "" if value is None else format(value, form)
