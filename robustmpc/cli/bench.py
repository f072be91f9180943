"""robustmpc bench"""

import re
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from lmi.errors import InputError
from robustmpc.cases.loading import parse_value
from robustmpc.cli import options as o
from robustmpc.cli.printing import progress_bar, show_json, show_table
from robustmpc.files import output
from robustmpc.timing.benchmark import PUBLISHED, Benchmark, Size

_DEFAULTS = {
    "loop": (list(PUBLISHED), "structured,clarabel"),
    "qp": ([(12, 3), (30, 3), (60, 3), (120, 3), (120, 10)], "piqp,cvxpy-osqp"),
}
_FILES = ("bench.json", "bench.csv", "bench.md", "bench.tex", "bench.png")


def bench(
    sizes: Annotated[
        str | None,
        Option(metavar="NxM,...", help="Stations x trains (or horizon). 20:40:10x8:16:8 is a grid of ranges."),
    ] = None,
    solvers: Annotated[str | None, Option(metavar="NAMES", help="Solvers to compare, with commas.")] = None,
    model: Annotated[str, Option(metavar="loop|qp", help="The loop line's LMI, or the open line's QP.")] = "loop",
    repeats: Annotated[int, Option(metavar="R", help="Timed steps per solver and size.")] = 3,
    threads: Annotated[int, Option(metavar="N", help="Threads per solver; 0 leaves each its default.")] = 1,
    gamma: o.Gamma = None,
    uncertainty: o.Uncertainty = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Time one checked step over a range of sizes. The time limit is 15 s by default."""
    default_sizes, default_solvers = _DEFAULTS.get(model, _DEFAULTS["loop"])
    given: dict[str, Any] = {"uncertainty": uncertainty, "time_limit": time_limit, "seed": seed}
    given = {key: value for key, value in given.items() if value is not None}
    if gamma is not None:
        given["gamma"] = None if gamma.lower() == "none" else parse_value(gamma)
    names = [name.strip() for name in (solvers or default_solvers).split(",")]
    run = Benchmark(
        model, default_sizes if sizes is None else _sizes(sizes, model), names, repeats, threads=threads, **given
    )
    output.require_free([out / name for name in _FILES] if out else [], force)
    with progress_bar() as bar:
        for row in bar.track(run.run(), total=len(run.sizes) * len(run.solvers) * repeats):
            if out:
                _save(run, out, plot=row.solver == run.solvers[-1])
    report = run.report()
    if json:
        return show_json(report)
    show_table(*run.table())
    print()
    for solver, exponent in run.exponents().items():
        print(f"{solver}: time grows as stations^{exponent:.1f}")
    print(f"{report['hardware']['processor']}, {report['hardware']['cores']} cores, threads: {threads or 'default'}")
    print(", ".join(f"{name} {number}" for name, number in report["versions"].items()))
    return None


def _sizes(given: str, model: str) -> list[Size]:
    sizes: list[Size] = []
    for item in given.split(","):
        sides = [
            re.fullmatch(r"(\d{1,6})(?::(\d{1,6})(?::([1-9]\d{0,5}))?)?", side.strip())
            for side in re.split("[xX×]", item)
        ]
        ranges = [range(int(m[1]), int(m[2] or m[1]) + 1, int(m[3] or 1)) for m in sides if m]
        if len(sides) != 2 or len(ranges) != 2 or not 0 < len(ranges[0]) * len(ranges[1]) <= 10_000:
            raise InputError(
                f"sizes: {item!r} must be like 18x14, or a small grid first:last:step such as 20:40:10x8:16:8"
            )
        grid = list(product(ranges[0], ranges[1]))
        sizes += [(n, m) for n, m in grid if m < n or model == "qp" or len(grid) == 1]
    return list(dict.fromkeys(sizes))


def _save(run: Benchmark, folder: Path, *, plot: bool) -> None:
    report = run.report()
    records = report["results"]
    contents: list[str | bytes] = [
        output.json_text(report),
        output.csv_text(list(records[0]), [list(r.values()) for r in records]),
    ]
    contents += [output.markdown_text(*run.table()), output.latex_text(*run.table())]
    for name, content in zip(_FILES, contents + ([output.png(run.figure())] if plot else []), strict=False):
        output.write(folder / name, content, overwrite=True)
