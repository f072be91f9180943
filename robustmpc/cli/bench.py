"""robustmpc bench"""

import re
from itertools import product
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lmi.errors import InputError
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table
from robustmpc.controllers.progress import working

if TYPE_CHECKING:
    from robustmpc.timing.benchmark import Benchmark

Size = tuple[int, ...]
_DEFAULTS: dict[str, tuple[list[Size], str]] = {
    "loop": ([(18, 14), (22, 16), (26, 18), (30, 20), (34, 22)], "structured,clarabel"),
    "qp": ([(12, 3), (30, 3), (60, 3), (120, 3), (120, 10)], "piqp,cvxpy-osqp"),
    "polytope": ([(2, 1, 2), (4, 1, 2), (4, 2, 16), (6, 2, 64), (12, 4, 4), (4, 1, 256)], "structured,cvxpy-clarabel"),
}
_FILES = ("bench.json", "bench.csv", "bench.md", "bench.tex", "bench.png")


def bench(
    case: Annotated[
        str | None,
        Argument(metavar="[CASE]", help="Time this case's controller at its state or, for a loop, at --sizes."),
    ] = None,
    sizes: Annotated[
        str | None,
        Option(
            metavar="NxM,...",
            help="Stations x trains or horizon, or states x inputs x vertices. 20:40:10x8:16:8 is a grid of ranges.",
        ),
    ] = None,
    solvers: Annotated[str | None, Option(metavar="NAMES", help="Solvers to compare, with commas.")] = None,
    model: Annotated[
        str, Option(metavar="loop|qp|polytope", help="The loop line's LMI, the open line's QP, or a polytope's LMI.")
    ] = "loop",
    repeats: Annotated[int, Option(metavar="R", help="Timed steps per solver and size.")] = 3,
    threads: Annotated[int, Option(metavar="N", help="Threads per solver; 0 leaves each its default.")] = 1,
    gamma: o.Gamma = None,
    uncertainty: o.Uncertainty = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
    schemes: Annotated[
        str | None,
        Option(metavar="NAMES", help="Compare schemes in closed loop: robust, kothare, scheduled, saturated."),
    ] = None,
) -> None:
    """Time one checked step of a case, or over a range of sizes. The time limit is 15 s by default."""
    from robustmpc.cases.loading import parse_value
    from robustmpc.controllers.robust.controller import RobustMPC
    from robustmpc.files import output
    from robustmpc.systems import arguments
    from robustmpc.timing.benchmark import Benchmark
    from robustmpc.timing.problems import loop_case

    given: dict[str, Any] = {"uncertainty": uncertainty, "gamma": gamma}
    if schemes is not None:
        if solvers is not None or model != "loop" or threads != 1:
            raise InputError(
                "--schemes times LMIs in closed loop on one thread; leave out --solvers, --model and --threads"
            )
        options = {"changes": o.case_changes(case or "", set_, seed=seed, **given), "repeats": repeats}
        return _schemes(schemes, case, sizes, options | {"time_limit": time_limit or 60.0}, out, force, json)
    if case is not None and sizes is not None and model == "loop":
        chosen, default_solvers = _sizes(sizes, model), _DEFAULTS[model][1]
        changes = o.case_changes(case, set_, **given)
        cases = {size: loop_case(size, changes, case, "auto") for size in chosen}
        with working("building the controllers"):
            given = {"loops": {size: own.build() for size, own in cases.items()}}
        given["uncertainty"] = cases[chosen[0]].controller.uncertainty
    elif case is None:
        if set_:
            raise InputError("--set changes a case, so it needs one, such as loop-18x14")
        chosen, default_solvers = _DEFAULTS[arguments.choice("model", model, _DEFAULTS)]
        chosen = chosen if sizes is None else _sizes(sizes, model)
        given = {key: parse_value(value) for key, value in given.items() if value is not None}
        given |= {"gamma": None} if (gamma or "").lower() == "none" else {}
    else:
        if model != "loop":
            raise InputError("a case has its own model; leave out --model")
        loaded = o.changed_case(case, set_, **given)
        with working("building the controller"):
            mpc, model = loaded.build(), "case"
        system = getattr(mpc, "qp", mpc).system
        chosen, given = [(system.n_x, system.n_u, len(system.vertices))], {"case": (mpc, loaded.initial_state())}
        default_solvers = "structured,clarabel" if isinstance(mpc, RobustMPC) else "piqp"
    given |= {key: value for key, value in (("time_limit", time_limit), ("seed", seed)) if value is not None}
    names = [name.strip() for name in (solvers or default_solvers).split(",")]
    run = Benchmark(model, chosen, names, repeats, threads=threads, **given)
    output.require_free([out / name for name in _FILES] if out else [], force)
    with working("timing") as progress:
        for done, row in enumerate(run.run(), 1):
            progress(done, len(run.sizes) * len(run.solvers) * repeats)
            if out:
                _save(run, out, plot=row.solver == run.solvers[-1])
    report = run.report()
    if json:
        return show_json(report)
    show_table(*run.table())
    print()
    if run.remark():
        print(run.remark())
    for solver, exponent in run.exponents().items():
        print(f"{solver}: time grows as {run.against}^{exponent:.1f}")
    print(f"{report['hardware']['processor']}, {report['hardware']['cores']} cores, threads: {threads or 'default'}")
    print(", ".join(f"{name} {number}" for name, number in report["versions"].items()))
    return None


def _schemes(
    names: str, case: str | None, sizes: str | None, options: dict[str, Any], out: Path | None, force: bool, json: bool
) -> None:
    from robustmpc.cases.base import SCHEMES
    from robustmpc.files import output
    from robustmpc.systems import arguments
    from robustmpc.timing.schemes import benchmark

    chosen = [arguments.choice("scheme", name.strip(), SCHEMES) for name in names.split(",")]
    problems: list[Any] = _DEFAULTS["loop"][0] if case is None else [case]
    if sizes is not None:
        problems = _sizes(sizes, "loop")
    output.require_free([out / name for name in _FILES] if out else [], force)
    table = benchmark({name: SCHEMES[name] for name in chosen}, problems, loop=case, **options)
    report = {"caption": table.caption, "rows": table.rows, "growth_exponents": table.exponents}
    if out:
        files = {"json": output.json_text(report), "csv": table.to_csv(), "tex": table.to_latex()}
        for suffix, content in (files | {"png": output.png(table.plot())}).items():
            output.write(out / f"bench.{suffix}", content, overwrite=True)
    if json:
        show_json(report)
    else:
        print(table)


def _sizes(given: str, model: str) -> list[Size]:
    sizes: list[Size] = []
    for item in given.split(","):
        sides = [
            re.fullmatch(r"(\d{1,6})(?::(\d{1,6})(?::([1-9]\d{0,5}))?)?", side.strip())
            for side in re.split("[xX×]", item)
        ]
        ranges = [range(int(m[1]), int(m[2] or m[1]) + 1, int(m[3] or 1)) for m in sides if m]
        if not (len(sides) == len(ranges) == 2 + (model == "polytope") and 0 < prod(map(len, ranges)) <= 10_000):
            like = ("4x2x16", "4:12:4x2x16") if model == "polytope" else ("18x14", "20:40:10x8:16:8")
            raise InputError(
                f"sizes: {item!r} must be like {like[0]}, or a small grid first:last:step such as {like[1]}"
            )
        grid = list(product(*ranges))
        sizes += [size for size in grid if size[1] < size[0] or model != "loop" or len(grid) == 1]
    return list(dict.fromkeys(sizes))


def _save(run: "Benchmark", folder: Path, *, plot: bool) -> None:
    from robustmpc.files import output

    report = run.report()
    records = report["results"]
    contents: list[str | bytes] = [
        output.json_text(report),
        output.csv_text(list(records[0]), [list(r.values()) for r in records]),
    ]
    contents += [output.markdown_text(*run.table()), run.for_a_paper().to_latex()]
    for name, content in zip(_FILES, contents + ([output.png(run.figure())] if plot else []), strict=False):
        output.write(folder / name, content, overwrite=True)
