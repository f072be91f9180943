"""The computation-time table: solvers side by side, over sizes, each in a process of its own."""

from collections.abc import Iterator, Mapping, Sequence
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
from robustmpc.timing.growth import Growth, Point
from robustmpc.timing.machine import hardware, versions
from robustmpc.timing.problems import (
    JOINT_FORM,
    LOOP_UNCERTAINTIES,
    PUBLISHED,
    Size,
    default_gamma,
    kind_of_uncertainty,
    loop_controller,
    loop_state,
    polytope_controller,
    polytope_state,
)
from robustmpc.timing.samples import OWN_SOLVERS, Sample, prepare, qp_step, suited_form, timed_step
from robustmpc.timing.table import Timings, timings

#: What the entries of a size are, for each model.
SIDES: dict[str, tuple[str, ...]] = {"loop": ("stations", "trains"), "qp": ("stations", "horizon")}
SIDES |= dict.fromkeys(("polytope", "case"), ("states", "inputs", "vertices"))
#: A peer's form is chosen on a loop of at most this size.
_TRIAL_LOOP = (18, 14)
QP_SOLVERS = ("piqp", "cvxpy-osqp", "cvxpy-clarabel", "cvxpy-piqp")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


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
        }


@dataclass(eq=False)
class Benchmark:
    """`gamma` is a number, "auto", None, or "default" for one per size. `threads` of 0 leaves the libraries' own.

    The model "case" times `case`, a controller with its state, and has that controller's size. `loops` has a
    controller for each size, in place of the published loop's.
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
    loops: Mapping[Size, Any] | None = None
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
        if self.loops is not None:
            return self.loops[size]
        return loop_controller(size, self.uncertainty, gamma) if self.model == "loop" else polytope_controller(size)

    def _state(self, mpc: Any, repeat: int) -> Array:
        if self.case is not None:
            return self.case[1]
        if self.model == "loop":
            return loop_state(mpc.system.own_states, self.seed, repeat)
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
            size = min(row.size, _TRIAL_LOOP) if self.model == "loop" and self.loops is None else row.size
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

    def _growth(self) -> Growth:
        """There is a curve per horizon, or per other side in a grid. Otherwise all sizes are in one curve."""
        apart = self.model == "qp" or len({size[self._axis] for size in self.sizes}) < len(self.sizes)
        points: dict[str, list[Point]] = {solver: [] for solver in self.solvers}
        for row in self.rows:
            sides = zip(SIDES[self.model], row.size, strict=True)
            others = ", ".join(f"{name} {side}" for name, side in sides if name != self.against) if apart else ""
            if seconds := [sample.seconds for sample in row.samples]:
                points[row.solver].append(Point(row.size[self._axis], min(seconds), row.seconds, max(seconds), others))
        varied = sum(len(set(side)) > 1 for side in zip(*self.sizes, strict=True))
        return Growth(points, self.against, has_exponents=varied <= 2)

    def exponents(self) -> dict[str, float]:
        return self._growth().exponents()

    @property
    def _published(self) -> dict[Size, float]:
        if self.model != "loop" or self.loops is not None:
            return {}
        return {size: PUBLISHED[size][0] for size in sorted(self.sizes) if size in PUBLISHED}

    def remark(self) -> str:
        """Return what sets the published times apart from ours, if there are any."""
        if not self._published:
            return ""
        same = "is equivalent to theirs, but smaller" if self.uncertainty == "paper" else "is not theirs"
        return f"The times of Li et al. (2016) are for their own LMI, solver and hardware; the LMI timed here {same}."

    def for_a_paper(self) -> Timings:
        rows: dict[str, dict[str, Any]] = {}
        for row in self.rows:
            status = row.failure or ("ok" if all(s.passed for s in row.samples) else "an answer failed the check")
            figures = {"seconds": row.seconds, "gamma": row.gamma, "status": status}
            rows.setdefault(str(row.size), {})[row.solver] = figures
        published = {str(size): seconds for size, seconds in self._published.items()}
        what = [f"Median time of one checked step from a cold start (repeats: {self.repeats}).", self._form()]
        heading = f"({', '.join(SIDES[self.model])})"
        return timings(rows, self._growth(), " ".join([*what, self.remark()]).strip(), self.threads, heading, published)

    def _form(self) -> str:
        """Return which problem was timed, and in which form by each solver."""
        if (self.solvers[0] in QP_SOLVERS and self.solvers[0] != peers.PARAMETRISED) or self.model == "qp":
            return "The step is a QP, which is set up once."
        uncertainty = LOOP_UNCERTAINTIES[self.uncertainty] if self.model == "loop" else "a polytope"
        if self.case is not None:
            uncertainty = kind_of_uncertainty(self.case[0].system)
        sentences = [f"The uncertainty is {uncertainty}."]
        for solver in self.solvers:
            forms = {sample.method for row in self.rows if row.solver == solver for sample in row.samples}
            if solver == "structured":
                sentences.append(f"{solver}: {JOINT_FORM}.")
            elif solver == peers.PARAMETRISED:
                sentences.append(f"{solver}: Kothare's LMI as printed, compiled once.")
            elif forms:
                sentences.append(
                    f"{solver}: the same LMI in the form that is fastest for it ({', '.join(sorted(forms))})."
                )
        return " ".join(sentences)

    def _record(self, row: Row) -> dict[str, Any]:
        return row.record(self.model) | {"published_seconds": self._published.get(row.size)}

    def report(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "uncertainty": self.uncertainty if self.model == "loop" else None,
            "threads": self.threads,
            "seed": self.seed,
            "results": [self._record(row) for row in self.rows],
            "growth_exponents": self.exponents(),
            "hardware": hardware(),
            "versions": versions(),
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows as short text."""
        loop = self.model == "loop"
        header = ["size", "solver", "path", "median s", "range s", "build s", "solve s", "check s", "iter.", "MB"]
        header += (
            ["α", "check", "γ", "published s"]
            if loop
            else ["cost" if self.solvers[0] in QP_SOLVERS[:2] else "α", "check"]
        )
        rows = []
        for row in self.rows:
            r, value = self._record(row), row.samples[0].value if row.samples else None
            spread = f"{r['min_seconds']:.3g}-{r['max_seconds']:.3g}" if row.samples else ""
            outcome = row.failure or {True: "passed", False: "FAILED", None: "not run"}[r["passed_check"]]
            cells = [_label(row.size), row.solver, r["path"] or "", _short(r["median_seconds"]), spread]
            cells += [_short(r[key]) for key in ("build_seconds", "solve_seconds", "check_seconds", "iterations")]
            cells += [_short(r["peak_memory_mb"], ".0f"), _short(value, ".7g"), outcome]
            rows.append(cells + [_short(row.gamma, ".4g"), _short(r["published_seconds"])] * loop)
        return header, rows

    def figure(self) -> plots.Figure:
        return self._growth().figure({size[0]: seconds for size, seconds in self._published.items()})


def _label(size: Size) -> str:
    return "x".join(map(str, size))


def _short(value: float | None, form: str = ".3g") -> str:
    return "" if value is None else format(value, form)
